"""Giving a live engine its totals, and keeping account of those that it refuses."""

import copy
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from pslb_stream import Engine, EventError, Experiment
from pslb_stream.diagnostics.losses import Losses
from pslb_stream.diagnostics.rejections import Rejections
from pslb_stream.stats.total_ids import Restated
from pslb_stream.stats.total_validation import read_count

from ..ingest.counters import Counters, RefusedTotal
from ..ingest.validation import RecordReader
from .history import History

# Beyond this many, the oldest refusal can no longer be made good.
_MOST_REFUSED = 1000


class _Total(NamedTuple):
    time: float
    position: int
    keys: dict[str, Any]


def apply_totals(
    records: Sequence[Any], reader: RecordReader, engine: Engine, history: History, now: float
) -> tuple[int, dict[int, EventError]]:
    """Return how many of the totals were new, and the errors by position.

    They go in by time, so that the chart gets its points.
    """
    totals, errors = list[_Total](), dict[int, EventError]()
    for position, record in enumerate(records):
        try:
            keys = reader.total(record, now)
            totals.append(_Total(keys.get("time") or 0, position, keys))
        except EventError as error:
            errors[position] = error
    added = 0
    for group in _balanced_groups(sorted(totals)):
        try:
            added += engine.observe_totals([total.keys for total in group])
        except EventError:
            for total in group:
                try:
                    added += engine.observe_totals([total.keys])
                except EventError as error:
                    errors[total.position] = error
        if engine.events >= history.due and (status := engine.status()).events >= history.due:
            history.add(status)
    return added, dict(sorted(errors.items()))


def book_refusals(
    records: Sequence[Any],
    errors: dict[int, EventError],
    reader: RecordReader,
    experiment: Experiment,
    counters: Counters,
) -> None:
    """Remember each refused total, which stays among the losses until its id is accepted."""
    refused = counters.refused_totals
    for position, record in enumerate(records):
        given, error = record if type(record) is dict else {}, errors.get(position)
        if given.get("id") is None:
            if error is not None:  # It cannot be told from its correction, so it is no loss.
                counters.rejections.count(error.cause)
            continue
        key = str(given["id"])[:300]
        if error is None:
            if key in refused and refused[key].cause != "conflicting_id":
                del refused[key]
            continue
        index = reader.arms.find(str(given.get("arm")))
        arm = None if index is None else experiment.names[index]
        if isinstance(error, Restated):
            refused[key] = RefusedTotal(error.cause, arm, error.events, error.sum)
        else:
            refused[key] = RefusedTotal(error.cause, arm, read_count(given.get("count")) or 0, None)
    while len(refused) > _MOST_REFUSED:
        _count(refused.pop(next(iter(refused))), experiment, counters.rejections)


def all_rejections(counters: Counters, experiment: Experiment) -> Rejections:
    """Return the rejections with the refused totals among them, each counted as its events."""
    counts = {cause: count for cause, count in counters.rejected.items() if count > 0}
    losses = copy.deepcopy(counters.losses) if counters.refused_totals else counters.losses
    rejections = Rejections(counts, losses, waiting_units=counters.assigned - counters.matured)
    for refused in counters.refused_totals.values():
        _count(refused, experiment, rejections)
    return rejections


def _balanced_groups(totals: list[_Total]) -> Iterator[list[_Total]]:
    """Yield runs of whole times in which each arm has as many totals."""
    counts = Counter(dict.fromkeys(map(_arm, totals), 0))
    run: list[_Total] = []
    for _, same_time in groupby(totals, lambda total: total.time):
        group = list(same_time)
        run += group
        counts.update(map(_arm, group))
        if len(set(counts.values())) == 1:
            yield run
            run = []
    if run:
        yield run


def _arm(total: _Total) -> str:
    return str(total.keys.get("arm"))


def _count(refused: RefusedTotal, experiment: Experiment, rejections: Rejections) -> None:
    rejections.count(refused.cause, max(int(abs(refused.events)), 1))
    if refused.arm is not None:
        size = max(map(abs, experiment.reward_range))
        losses = rejections.losses.setdefault(experiment.metric, Losses())
        losses.add_total(refused.arm, refused.events, refused.sum, size)
