"""The engine: events in, next arm and status out."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .design import Design
from .design.sampler import Sampler
from .diagnostics.engine_holds import engine_holds
from .errors import ConfigError, EventError, StateError
from .guardrails import Guardrails
from .report.comparisons import Measured
from .report.dropped import Dropped
from .report.status_builder import StatusBuilder, read_decision
from .rule_set import RuleSet
from .rules.learned import learning_window
from .spec.experiment import MIN_EXPOSURE, Experiment, revised
from .stats.backlog import Backlog
from .stats.cells import COUNT, SPREAD, Scorer, estimate
from .stats.clock import NEVER
from .stats.event_validation import EventValidator
from .stats.reward_transform import RewardTransform
from .stats.side_metrics import SideMetrics
from .stats.total_validation import dropped_already, not_both
from .status import Decision, Status
from .support.arrays import Floats, Ints
from .support.saving import Stateful, seal, unseal
from .timekeeper import Timekeeper
from .totals_aggregator import TotalsAggregator

# Events that may wait before they are worked through, unless someone looks sooner.
_LAZY = 4096
# Cells and events worked through at once. Fewer would spend the time on calls.
_CHUNK_CELLS, _CHUNK_EVENTS = 4096, 1_048_576
# Events by which the timekeeper may be ahead of the cells.
_TIMED = 2**21
# The parts that format 1 lacks.
_ADDED = ("timekeeper", "gauge", "metrics", "guardrails", "totals", "dropped")


class Engine:
    """Runs one experiment on a stream of events, in constant memory.

    Results do not depend on how the stream is cut into batches, or on saving and restoring in
    between. An engine is not thread-safe. `seed` fixes the arms that it recommends.

    >>> keys = {"arms": ["a", "b"], "epsilon": 0.1, "target": "observed"}
    >>> engine = Engine(Experiment.from_dict(keys), seed=1)
    >>> while engine.decision is None:
    ...     arm = engine.next_arm()
    ...     engine.observe(arm, 0.7 if arm == "b" else 0.4)
    >>> engine.decision.arm, engine.decision.events
    ('b', 256)
    """

    def __init__(self, experiment: Experiment, seed: int | None = None) -> None:
        if not isinstance(experiment, Experiment):
            raise ConfigError("Engine takes an Experiment. Build one with Experiment.from_dict.")
        if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
            raise ConfigError(f"The seed must be a whole number from 0 up, not {seed!r}.")
        self._experiment = experiment
        self._build(Design.of(experiment), None if seed is None else int(seed))
        # The latest single events, if they have times, until the timekeeper gets them.
        self._timed: list[tuple[int, float, float, float]] = []
        self._events = 0
        self._status: Status | None = None
        self._holds: list[str] | None = None

    @property
    def experiment(self) -> Experiment:
        return self._experiment

    @property
    def events(self) -> int:
        """How many events have been observed, singly or in totals."""
        return self._events + self._totals.events

    @property
    def dropped(self) -> tuple[str, ...]:
        """The arms that `drop_arm` has taken out."""
        return tuple(self._dropped.names)

    @property
    def takes_totals(self) -> bool:
        """Whether it has had totals, and so refuses single events."""
        return self._totals.taken

    @property
    def allocation(self) -> dict[str, float]:
        """The probability with which `next_arm` picks each arm at present."""
        return dict(zip(self._design.names, self._sampler.weights.tolist(), strict=True))

    @property
    def decision(self) -> Decision | None:
        """The same as `status().decision`, and much quicker."""
        if self.held:
            return None
        return read_decision(self._design, self._rule_set, self._timekeeper)

    @property
    def held(self) -> tuple[str, ...]:
        """The codes of the warnings that keep back a decision which the rules have reached."""
        self._catch_up()
        if self._rule_set.decider is None:
            return ()
        if self._holds is None:
            found = engine_holds(self._design, self._rule_set, self._timekeeper, answered=True)
            self._holds = [notice.code for notice in found]
        return tuple(code for code in self._holds if code not in self._experiment.accept_warnings)

    def accept_warnings(self, codes: Iterable[str]) -> None:
        """Replace the experiment's list of the warnings that may not hold a decision back."""
        listed = [codes] if isinstance(codes, str) else list(codes)
        self._experiment, self._status = revised(self._experiment, accept_warnings=listed), None

    def next_arm(self) -> str:
        """Draw the arm for the next event. The engine goes on exploring after a decision."""
        return self._sampler.next_name()

    def next_arms(self, count: int) -> Ints:
        """The next `count` draws, as indices into `experiment.names`."""
        return self._check.positions(self._sampler.next_indices(count))

    def observe(
        self,
        arm: str | int,
        reward: float,
        propensity: float | None = None,
        time: float | date | np.datetime64 | None = None,
        metrics: Mapping[str, float] | None = None,
    ) -> None:
        """Add one event. Without a `propensity` it counts as drawn from the current allocation.

        `time` is when its arm was assigned, in Unix seconds or as a datetime. A calendar needs it.
        `metrics` has a value for each table under `[metrics]`.
        A bad event raises `EventError` and changes nothing.
        """
        if self._totals.taken:
            raise not_both("totals")
        event = self._check.one(arm, reward, propensity)
        if propensity is None and self._has_dropped:
            self._refuse_dropped(np.array(event[:1]), None)
        if propensity is None and self._design.adaptive:
            self._check_draws(1)
        seconds = self._check.time(time) if time is not None or self._check.needs_time else None
        if metrics is not None or self._side.each:
            values = self._side.check.one(metrics)
            if values:
                self._side.add_one(event[0], values)
        if self._check.adjusts:
            event = event[0], self._gauge.one(*event[:2]), event[2]
        if seconds is not None:
            self._timed.append((*event, seconds))
        elif self._timed:
            self._pass_times()
        self._backlog.singles.append(event)
        self._events += 1
        if self._events - self._scorer.events >= _LAZY or self._events >= self._sampler.revise_at:
            self._catch_up()

    def observe_many(
        self,
        arms: ArrayLike,
        rewards: ArrayLike,
        propensities: ArrayLike | None = None,
        times: ArrayLike | Sequence[date] | None = None,
        metrics: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        """Add events in stream order. One bad event raises `EventError`, and none is added."""
        indices, values, logged = self._check.many(arms, rewards, propensities)
        if self._has_dropped:
            self._refuse_dropped(indices, logged)
        if len(indices) and self._totals.taken:
            raise not_both("totals")
        seconds = self._check.times(times, len(indices))
        others = self._side.check.many(metrics, len(indices))
        if self._design.adaptive and len(indices) and (logged is None or np.isnan(logged).any()):
            self._check_draws(len(indices))
        if self._check.adjusts:
            values = self._gauge.many(indices, values)
        self._pass_times()
        sampler, part = self._sampler, slice(0)
        while part.stop < len(indices):
            part = slice(part.stop, part.stop + min(_TIMED, sampler.revise_at - self._events))
            columns = indices[part], values[part], None if logged is None else logged[part]
            if seconds is not None:
                self._timekeeper.add(self._events, *columns, seconds[part], sampler.weights)
            self._fill_cells(*columns, [column[part] for column in others])
        self._side.keep()

    def observe_totals(self, totals: Iterable[Mapping[str, Any]]) -> int:
        """Add events that are known only by their sums, and return how many totals were new.

        Each total has an `arm`, a `count` and a `sum`, and may have `squares`, `time`,
        `propensity`, `metrics` and an `id`. One whose id is known is skipped. One bad total raises
        `EventError`, and none is added. An engine takes either events or totals.

        >>> keys = {"arms": ["a", "b"], "epsilon": 0.005, "target": "observed"}
        >>> engine = Engine(Experiment.from_dict(keys))
        >>> a = {"id": 1, "arm": "a", "count": 6000, "sum": 240}
        >>> b = {"id": 2, "arm": "b", "count": 6100, "sum": 366}
        >>> engine.observe_totals([a, b]), engine.observe_totals([b]), engine.decision.arm
        (2, 0, 'b')
        """
        if self._events:
            raise not_both("single events")
        if self._design.adaptive:
            raise EventError("bad_propensity", "The adaptive sampler needs single events.")
        added = self._totals.add(totals)
        if added:
            self._status = self._holds = None
        return added

    def drop_arm(self, arm: str) -> None:
        """Stop drawing an arm. The others share its traffic and keep their evidence, and the answer
        is then about them. Raises `ConfigError` where their evidence rests on it."""
        design, index = self._design, self._check.one(arm, self._experiment.reward_range[0])[0]
        if design.dropped[index]:
            return
        status = self.status()
        reason = (
            "it is the control" if index == design.control
            else "only one arm would be left" if design.used.sum() <= 2
            else "the arms share features" if design.mixing is not None
            else self._rule_set.why_not_drop(index)
        )  # fmt: skip
        if reason is not None:
            raise ConfigError(f"{arm!r:.80} cannot be dropped: {reason}. Start afresh without it.")
        self._backlog.pin(self._sampler.weights)
        self._dropped.add(design.names[index], status)
        self._load(unseal(self.save()))
        self._sampler.leave_out_dropped()
        self._rule_set.drop(index)
        self._status = self._holds = None

    def set_exposure(self, share: float, time: float | date | np.datetime64 | None = None) -> None:
        """Say that from `time` on, or from the start, only this random share of the traffic enters.
        0 is a pause. A calendar needs to know, to weigh its periods."""
        if not (isinstance(share, int | float) and (share == 0 or MIN_EXPOSURE <= share <= 1)):
            raise ConfigError(
                f"exposure must be 0, or a share from 0.0001 to 1, not {share!r:.40}."
            )
        since = NEVER if time is None else self._check.time(time)
        self._catch_up()
        if share < 1:
            self._rule_set.thin(self._events)
            self._status = None
        if self._timekeeper.table is not None:
            self._timekeeper.table.exposure.change(float(share), since)

    def complete_until(self, time: float | date | np.datetime64) -> None:
        """Say that every event before `time` is in, so that its periods close without a wait."""
        self._close(self._check.time(time))

    def finish(self) -> None:
        """Say that no more events will come, so that every whole period closes without a wait.

        The last period stays open, and uncounted, if it was cut short. Without a calendar, totals
        that were waiting for another arm's are scored. Calling it again changes nothing.
        """
        self._catch_up()
        table, totals = self._timekeeper.table, self._totals
        if table is not None:
            summed = totals.open_periods if totals.taken else None
            until = table.whole_until(self._timekeeper.clock.latest, summed)
            if until is not None:
                self._close(until)
        elif totals.taken:
            self._close(np.inf)

    def status(self) -> Status:
        """Where the experiment stands. Reading changes nothing."""
        if self._status is None or (self._events and self._status.events != self._events):
            self._catch_up()
            scorer, weights = copy.copy(self._scorer), self._sampler.weights
            arms, rewards, logged = self._backlog.peek()
            rest = scorer.score(arms, self._design.rescale(rewards), logged, weights, len(arms))
            unfinished = next(rest) if len(arms) else None
            others = self._side.peek(unfinished, weights)
            if self._totals.taken:
                scorer, *beside = self._totals.peek()
                others = [each.sums for each in beside]
            reading = StatusBuilder(
                self._design, self._rule_set, self._timekeeper, self._totals, scorer, weights
            )
            measured = list(self._measured(scorer.sums, others))
            cleared, accepted = self._guardrails.cleared, self._experiment.accept_warnings
            self._status = reading.status(measured, cleared, accepted, self._dropped)
        return self._status

    def save(self) -> bytes:
        """The whole engine, as JSON that `restore` reads in this and every later release."""
        self._catch_up()
        parts = {name: part.dump() for name, part in self._parts().items()}
        return seal({"experiment": self.experiment, **parts})

    @classmethod
    def restore(cls, saved: bytes) -> "Engine":
        """Continue exactly where `save` left off, or raise `StateError`."""
        state = unseal(saved)
        try:
            engine = cls(Experiment.from_dict(state["experiment"]))
            engine._load(state)
        except (KeyError, TypeError, ValueError) as error:
            raise StateError(f"The saved state is incomplete: {error}.") from None
        if not engine.takes_totals:
            engine._events = engine._scorer.events + len(engine._backlog)
        return engine

    def _build(self, design: Design, seed: int | None) -> None:
        self._design, experiment = design, self._experiment
        self._check, self._dropped = EventValidator(experiment), Dropped()
        self._gauge, self._side = RewardTransform(experiment), SideMetrics(self._design)
        self._guardrails = Guardrails(self._design, self._side)
        self._sampler = Sampler(self._design, seed)
        self._backlog = Backlog()
        self._scorer = Scorer(self._design)
        self._rule_set = RuleSet(self._design)
        self._timekeeper = Timekeeper(self._design, self._rule_set)
        scorers = [self._scorer, *(metric.scorer for metric in self._side.each)]
        self._totals = TotalsAggregator(
            self._design, scorers, self._rule_set, self._timekeeper, self._guardrails
        )
        self._has_dropped = bool(design.dropped.any())

    def _load(self, state: dict[str, Any]) -> None:
        if learning_window(self._design) and "learned" not in state["panel"]["rules"]:
            self._build(self._design.without_learning(), 0)
        if names := [row["arm"]["name"] for row in state.get("dropped", {}).get("arms", ())]:
            self._build(self._design.without(list(map(self._design.names.index, names))), 0)
        for name, part in self._parts().items():
            if name in state or name not in _ADDED:
                part.load(state[name])

    def _close(self, until: float) -> None:
        self._catch_up()
        if self._totals.taken:
            self._totals.close(until)
        else:
            self._timekeeper.close(until, self._events)
        self._status = self._holds = None

    def _refuse_dropped(self, arms: Ints, logged: Floats | None) -> None:
        """With its propensity, such an event still counts as one that the other arms did not
        get."""
        gone = self._design.dropped[arms] & (True if logged is None else np.isnan(logged))
        if gone.any():
            raise dropped_already(self._design.names[arms[gone][0]])

    def _parts(self) -> dict[str, Stateful]:
        return {
            "sampler": self._sampler,
            "backlog": self._backlog,
            "scorer": self._scorer,
            "panel": self._rule_set,
            "timekeeper": self._timekeeper,
            "gauge": self._gauge,
            "metrics": self._side,
            "guardrails": self._guardrails,
            "totals": self._totals,
            "dropped": self._dropped,
        }

    def _measured(self, main: Floats, others: list[Floats]) -> Iterator[Measured]:
        """Each metric, given its sums."""
        experiment, versus = self._experiment, iter(self._guardrails.versus)
        yield Measured(
            self._design, "main", experiment.epsilon, main, self._gauge.cuts, next(versus, None)
        )
        for side, metric, sums in zip(
            self._side.each, experiment.metrics.values(), others, strict=True
        ):
            role = "guardrail" if metric.tolerance else "shown"
            yield Measured(
                side.design, role, metric.tolerance, sums, side.gauge.cuts, next(versus, None)
            )

    def _check_draws(self, count: int) -> None:
        """Refuse to credit events to weights other than those they were drawn from."""
        sampler = self._sampler
        crossing = min(sampler.drawn, self._events + count) > sampler.revise_at
        if crossing or self._events < sampler.stale_until:
            raise EventError(
                "bad_propensity",
                "The adaptive sampler changes its weights between the draw of these events and "
                "their arrival. Pass each event's propensity, read from `allocation` at the draw.",
            )

    def _fill_cells(
        self, arms: Ints, rewards: Floats, logged: Floats | None, others: list[Floats]
    ) -> None:
        cell = self._design.cell
        chunk = cell * max(1, min(_CHUNK_CELLS, _CHUNK_EVENTS // cell))
        for begin in range(0, len(arms), chunk):
            part = slice(begin, begin + chunk)
            self._events += len(arms[part])
            shares = None if logged is None else logged[part]
            self._side.add(arms[part], [column[part] for column in others])
            waiting = self._backlog.joined(arms[part], rewards[part], shares)
            if len(waiting[0]) >= _LAZY or self._events >= self._sampler.revise_at:
                self._work(*waiting)
            else:
                self._backlog.keep(*waiting)

    def _pass_times(self) -> None:
        if self._timed:
            rows = np.fromiter(chain.from_iterable(self._timed), float).reshape(-1, 4)
            arms, rewards, logged, times = rows.T
            self._timed = []
            self._timekeeper.add(
                self._events - len(arms), arms.astype(np.intp), rewards, logged, times,
                self._sampler.weights,
            )  # fmt: skip

    def _catch_up(self) -> None:
        self._pass_times()
        if self._events - self._scorer.events >= self._design.cell:
            self._work(*self._backlog.peek())

    def _work(self, arms: Ints, rewards: Floats, logged: Floats | None) -> None:
        """Work through the whole cells among all the unprocessed events, and keep the rest."""
        design, scorer, sampler = self._design, self._scorer, self._sampler
        while size := min(
            len(arms) // design.cell * design.cell, sampler.revise_at - scorer.events
        ):
            shares = None if logged is None else logged[:size]
            rescaled = design.rescale(rewards[:size])
            for cells in scorer.score(arms[:size], rescaled, shares, sampler.weights, design.cell):
                self._rule_set.update(cells)
                if self._side.each:
                    running = self._side.score(cells, sampler.weights)
                    self._guardrails.update(running, cells.shrink, self._rule_set.decider)
            if scorer.events == sampler.revise_at:
                sums = scorer.sums
                sampler.revise(scorer.events, sums[COUNT], estimate(design, sums), sums[SPREAD])
            arms, rewards = arms[size:], rewards[size:]
            logged = None if logged is None else logged[size:]
        self._backlog.keep(arms, rewards, logged)
        self._timekeeper.date_findings(scorer.events)
        self._holds = None
