"""Totals as JSON objects, and what becomes of those that are refused."""

import copy
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from pslb_stream import Engine, EventError, Experiment
from pslb_stream.diagnostics.losses import Losses
from pslb_stream.stats.total_ids import Restated
from pslb_stream.stats.total_validation import read_count

from ..ingest.counters import Counters, Refused
from ..ingest.validation import RecordReader, read_key
from .history import History

# Beyond this many, the oldest refusal can no longer be made good.
_MOST_REFUSED = 1000

Row = dict[str, Any]
# Its time, its position in the batch, and itself.
Item = tuple[float, int, Row]


def read_total(record: Any, reader: RecordReader, now: float) -> Row:
    """In the form that `Engine.observe_totals` takes, which checks the rest."""
    if type(record) is not dict:
        raise EventError("malformed", "A total must be a JSON object.")
    if record.get("id") is None:
        raise EventError("malformed", "A total needs an id, so that a retry cannot count twice.")
    row = {key: value for key, value in record.items() if key != "type"}
    row["id"] = read_key(row["id"], "id")
    if row.get("arm") is not None:  # A number here is an arm's name, never its position.
        row["arm"] = str(row["arm"])
    if row.get("time") is not None:
        # A midnight with no offset is that date, in the calendar's time zone.
        given = re.sub(r"[T ]00:00(:00(\.0+)?)?$", "", t) if type(t := row["time"]) is str else t
        row["time"] = reader.time(given, now, now)
    return row


def apply_totals(
    rows: Sequence[Row | EventError], engine: Engine, history: History
) -> tuple[int, dict[int, EventError]]:
    """How many were new, and the errors by position. They go in by time, to draw the chart."""
    errors = {i: row for i, row in enumerate(rows) if isinstance(row, EventError)}
    usable = [(row.get("time") or 0, i, row) for i, row in enumerate(rows) if isinstance(row, dict)]
    added = 0
    for group in _rounds(sorted(usable, key=lambda item: item[:2])):
        try:
            added += engine.observe_totals([row for *_, row in group])
        except EventError:
            for _, index, row in group:
                try:
                    added += engine.observe_totals([row])
                except EventError as error:
                    errors[index] = error
        if engine.events >= history.due and (status := engine.status()).events >= history.due:
            history.add(status)
    return added, dict(sorted(errors.items()))


def _rounds(items: list[Item]) -> Iterator[list[Item]]:
    """Runs of whole times in which each arm has as many totals."""
    counts, run = (
        Counter(dict.fromkeys((str(row.get("arm")) for *_, row in items), 0)),
        list[Item](),
    )
    for _, found in groupby(items, lambda item: item[0]):
        run += (group := list(found))
        counts.update(str(row.get("arm")) for *_, row in group)
        if len(set(counts.values())) == 1:
            yield run
            run = []
    yield from [run] if run else ()


def book(
    records: Sequence[Any], errors: dict[int, EventError], experiment: Experiment,
    counters: Counters,
) -> None:  # fmt: skip
    """A refused total stays among the losses until its id is accepted."""
    names = {name.strip().casefold(): name for name in experiment.names}
    names |= {name: name for name in experiment.names}
    for index, record in enumerate(records):
        given, error = record if type(record) is dict else {}, errors.get(index)
        key = None if given.get("id") is None else str(given["id"])[:300]
        before = counters.refused_totals.get(key or "")
        if error is None:
            if before and before.cause != "conflicting_id":
                del counters.refused_totals[key or ""]
            continue
        name = str(given.get("arm"))
        arm = names.get(name) or names.get(name.strip().casefold())
        refused = Refused(error.cause, arm, read_count(given.get("count")) or 0, None)
        if isinstance(error, Restated):
            refused = Refused(error.cause, arm, error.events, error.sum)
        if key is None:  # It cannot be told from its correction, so it is no loss.
            counters.reject(error.cause)
        else:
            counters.refused_totals[key] = refused
    while len(counters.refused_totals) > _MOST_REFUSED:
        oldest = counters.refused_totals.pop(next(iter(counters.refused_totals)))
        _count(oldest, experiment, counters.rejected, counters.losses)


def with_refused(
    counters: Counters, experiment: Experiment
) -> tuple[dict[str, int], dict[str, Losses]]:
    """All the rejections and losses. A total counts as its events."""
    if not counters.refused_totals:
        return counters.rejected, counters.losses
    rejected, losses = dict(counters.rejected), copy.deepcopy(counters.losses)
    for refused in counters.refused_totals.values():
        _count(refused, experiment, rejected, losses)
    return rejected, losses


def _count(
    refused: Refused, experiment: Experiment, rejected: dict[str, int], losses: dict[str, Losses]
) -> None:
    rejected[refused.cause] = rejected.get(refused.cause, 0) + max(int(abs(refused.events)), 1)
    if refused.arm is not None:
        size = max(map(abs, experiment.reward_range))
        lost = losses.setdefault(experiment.metric, Losses())
        lost.add_total(refused.arm, refused.events, refused.sum, size)
