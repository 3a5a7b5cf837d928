"""The ramps, pauses, drops and end that an export records or that `--steering` states."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import tzinfo
from typing import Any

import numpy as np
from msgspec.structs import replace

from pslb_stream import Batch, ConfigError, Engine, Source
from pslb_stream.spec.experiment import split_without
from pslb_stream.spec.steering import Steering, SteeringChange
from pslb_stream.stats.event_validation import EventValidator, as_positions
from pslb_stream.support.arrays import Flags, Floats
from pslb_stream.support.config import suggest

from ..errors import InputError
from ..formats.steering_text import BEFORE_ALL, SteeringText, read_steering
from ..ingest.names import KnownNames
from ..ingest.settings import ServiceSettings
from ..ingest.steering import SteeredSource, propensities_at
from .infer.declared import provisional_experiment
from .tables.table import LogTable

NEEDS_TIMES = (
    "The steering says when things changed, but the rows have no dates or times. In a log, name "
    "their column with --time."
)


def stated_steering(
    texts: Sequence[str], declared: Mapping[str, Any], names: Sequence[str], zone: tzinfo
) -> SteeringText:
    """Return the steering in some texts, with each dropped arm spelled as in `names`."""
    exposure = ServiceSettings.of_file(declared).exposure if "service" in declared else 1.0
    stated, arms = read_steering(texts, exposure, zone), KnownNames(names)

    def respelled(change: SteeringChange) -> SteeringChange:
        if change.drop is None:
            return change
        if (arm := arms.find(change.drop)) is None:
            remedy = suggest(change.drop, names[:20])
            raise InputError(f"The steering drops {change.drop!r:.80}, which is no arm. {remedy}")
        return replace(change, drop=names[arm])

    def is_gone(change: SteeringChange) -> bool:
        """Return whether this drops, at the start, an arm that is no longer among `names`."""
        return change.time == BEFORE_ALL and arms.find(change.drop or "") is None

    steering = stated.steering
    steering.changes = [respelled(change) for change in steering.changes if not is_gone(change)]
    # As in the service, a drop that leaves nothing to compare ends the experiment.
    remaining = set(names)
    for place, change in enumerate(steering.changes):
        if change.drop is not None:
            remaining.discard(change.drop)
        if len(remaining) < 2:
            steering.changes[place:] = [replace(change, drop=None, state="ended")]
            break
    return stated


def without_earlier_drops(
    declared: dict[str, Any], table: LogTable, stated: Sequence[str]
) -> dict[str, Any]:
    """Return the declarations without the arms that the steering drops at the `start`.

    That is how the service begins a new phase. The steering is the table's own, if it is an export,
    and the `stated` one.
    """
    experiment = provisional_experiment(declared)  # A mistake shows before the table is opened.
    changes = read_steering([*table.first_steering(), *stated]).steering.changes
    gone = [change.drop for change in changes if change.drop and change.time == BEFORE_ALL]
    if not gone or "arms" not in declared:
        return declared
    arms = KnownNames(experiment.names)
    places = [arms.find(name) for name in gone]
    dropped = [experiment.names[place] for place in places if place is not None]
    split = split_without(experiment, dropped)
    if len(split["arms"]) < 2:
        return declared
    return declared | {key: value for key, value in split.items() if key in declared}


def needs_times(steering: Steering) -> bool:
    """Return whether some change can be placed only by its time. An export also counts rows."""
    return any(change.events is None for change in steering.changes)


def end_of_input(steering: Steering) -> float | None:
    """Return the time from which rows are left out because the experiment had ended.

    An export has none, since the service counted all its rows, whatever their times.
    """
    states = [change for change in steering.changes if change.state is not None]
    if states and states[-1].state == "ended" and states[-1].events is None:
        return states[-1].time
    return None


def by_time_alone(steering: Steering) -> Steering:
    """Return an export's steering for a selection of its rows, to which its counts do not apply."""
    changes = [c if c.state == "ended" else replace(c, events=None) for c in steering.changes]
    return replace(steering, changes=changes)


class SteeredReplay:
    """Feeds an engine from any source as the service would have under some steering.

    An event without a propensity gets the one that its arm had then. `left_out` counts by cause
    the events from after the end, and those whose arm had been dropped.
    """

    def __init__(self, source: Source, engine: Engine, steering: Steering, window: float) -> None:
        self.left_out: Counter[str] = Counter()
        self._source = source
        self._engine = engine
        self._steering = steering
        self._window = window
        self._validator = EventValidator(engine.experiment)

    def batches(self, position: Any = None) -> Iterator[Batch]:
        if not self._steering.changes:
            if self._steering.latest.share < 1:
                self._engine.set_exposure(self._steering.latest.share)
            yield from self._source.batches(position)
            return
        admitted = _Converted(self._source, self._admit)
        steered = SteeredSource(admitted, self._engine, self._steering, self._window)
        try:
            yield from steered.batches(position)
        except ConfigError as error:
            raise InputError(f"The steering cannot be followed. {error}") from None

    def _admit(self, batch: Batch) -> Batch:
        if batch.totals:
            return self._admit_totals(batch)
        events = self._validator.many(batch.arms, batch.rewards, batch.propensities)
        arms, logged = events.arms, events.propensities
        if not len(arms):
            return batch
        times = self._validator.times(batch.times, len(arms))
        if times is None:
            if needs_times(self._steering):
                raise InputError(NEEDS_TIMES)
            return batch
        shares = np.full(len(arms), np.nan) if logged is None else logged
        kept, shares = self._judge(arms, times, shares, np.ones(len(arms)))
        metrics = {name: np.asarray(values)[kept] for name, values in (batch.metrics or {}).items()}
        return dataclasses.replace(
            batch,
            arms=as_positions(arms[kept]),
            rewards=np.asarray(batch.rewards)[kept],
            propensities=None if np.isnan(shares).all() else shares[kept],
            times=times[kept],
            metrics=metrics,
        )

    def _admit_totals(self, batch: Batch) -> Batch:
        totals, validator = batch.totals, self._validator
        if any(total.get("time") is None for total in totals):
            raise InputError(NEEDS_TIMES)
        arms = np.array([validator.arm(total["arm"]) for total in totals])
        times = np.array([validator.time(total["time"]) for total in totals])
        logged = np.array([total.get("propensity") for total in totals], float)
        counts = np.array([total["count"] for total in totals])
        kept, shares = self._judge(arms, times, logged, counts)
        admitted = []
        for row in np.flatnonzero(kept).tolist():
            share = None if np.isnan(shares[row]) else float(shares[row])
            admitted.append({**totals[row], "time": float(times[row]), "propensity": share})
        return dataclasses.replace(batch, totals=admitted)

    def _judge(
        self, arms: Any, times: Floats, logged: Floats, counts: Floats
    ) -> tuple[Flags, Floats]:
        """Return the rows to keep, and their propensities, where NaN leaves it to the engine."""
        end = end_of_input(self._steering)
        kept = np.ones(len(arms), bool) if end is None else times < end
        self.left_out["cut_short"] += int(counts[~kept].sum())
        if not self._steering.drops or self._engine.experiment.sampler == "adaptive":
            return kept, logged
        planned = propensities_at(self._steering, self._engine, arms, times)
        shares = np.where(np.isnan(logged), planned, logged)
        self.left_out["arm_dropped"] += int(counts[kept & (shares == 0)].sum())
        return kept & (shares > 0), shares


@dataclasses.dataclass(frozen=True)
class _Converted:
    """A source with a function applied to each of its batches."""

    source: Source
    convert: Callable[[Batch], Batch]

    def batches(self, position: Any = None) -> Iterator[Batch]:
        return map(self.convert, self.source.batches(position))
