"""Putting a log's events in the order in which they happened."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pslb_stream.findings import Finding
from pslb_stream.spec.metrics import Metric
from pslb_stream.support.arrays import Ints

from .commentary import Commentary
from .loading import SpooledTable
from .shape.delays import ConversionDelayCheck
from .spool import Chunk, ChunkReader, Spool
from .survey import Survey

if TYPE_CHECKING:
    from .reshape.reporting import ReportingCheck

# Neighbours are grouped by arm if they switch arms less than this part as often as chance would.
# Without times, a log that is merely bursty should keep its order.
_GROUPED_WITH_TIMES = 0.8
_GROUPED_WITHOUT_TIMES = 0.1


@dataclass(frozen=True)
class LogEvents:
    """What a log's rows come to: `count` events, singly or as totals.

    Totals bring their own `survey`. The rest concerns units: `outcomes_end` is the Unix time up to
    which the log has their outcomes, `delays` is set where some may be still to come, and
    `reporting` where they take the service's defaults.
    """

    chunks: ChunkReader
    count: int
    timed: bool
    in_order: bool = False
    survey: Survey | None = None
    delays: ConversionDelayCheck | None = None
    reporting: "ReportingCheck | None" = None
    outcomes_end: float | None = None


@dataclass(frozen=True)
class OrderedEvents:
    """Events in order. They are `dated` if their times are dates that can be read in one way only.

    If `no_order` is set, the log shows no order, and this one is random.
    """

    chunks: ChunkReader
    survey: Survey
    timed: bool
    dated: bool
    no_order: Finding | None = None


def with_thresholds(chunk: Chunk, metrics: Mapping[str, Metric]) -> Chunk:
    """Return single events with 0 or 1 for each metric that has a threshold, as the engine will."""
    if "count" in chunk:
        return chunk
    limited = {role: m for role, m in metrics.items() if m.threshold is not None and role in chunk}
    return chunk | {role: metric.transform(chunk[role]) for role, metric in limited.items()}


def order_events(
    events: LogEvents, table: SpooledTable, stack: ExitStack, commentary: Commentary
) -> OrderedEvents:
    """Sort the events by time if need be, and shuffle those whose order is plainly artificial."""

    def surveyed(chunks: ChunkReader) -> Survey:
        scaled = (with_thresholds(chunk, table.reader.metrics) for chunk in chunks())
        return Survey(scaled, len(table.names), events.count)

    times = table.reader.times
    dated = events.timed and times.is_calendar and not times.ambiguous
    if events.survey is not None:
        return OrderedEvents(events.chunks, events.survey, events.timed, dated)

    chunks = events.chunks
    if events.timed and not events.in_order:
        in_order = _is_sorted(chunk["time"] for chunk in chunks())
        if times.ambiguous:
            commentary.findings.append(_check_ambiguous_dates(table, in_order))
        if not in_order:
            chunks = _sorted(events.chunks, stack, shuffle_ties=False)
            column = table.reader.columns["time"]
            commentary.detail(f"The rows were out of order, and were sorted by {column} (--time).")
    survey = surveyed(chunks)

    if survey.grouped_by_arm(_GROUPED_WITH_TIMES if events.timed else _GROUPED_WITHOUT_TIMES):
        arrangement = "grouped by arm"
    elif survey.sorted_by_reward:
        arrangement = "sorted by reward"
    else:
        if not events.timed:
            commentary.detail("No time column is in use, so the rows keep their order (--time).")
        return OrderedEvents(chunks, survey, events.timed, dated)

    chunks = _sorted(events.chunks, stack, shuffle_ties=True)
    if events.timed:
        commentary.detail(f"Rows with equal times were {arrangement}, and were shuffled.")
        return OrderedEvents(chunks, surveyed(chunks), events.timed, dated)
    no_order = Finding(
        "no_order",
        f"The rows are {arrangement} and there is no time column, so the log carries no order. "
        "The answer assumes a constant split of traffic: that the arms ran at the same time, in "
        "the same shares throughout.",
    )
    return OrderedEvents(chunks, surveyed(chunks), events.timed, dated, no_order)


def _is_sorted(times: Iterable[Ints]) -> bool:
    last = np.iinfo(np.int64).min
    for column in times:
        if column[0] < last or (column[1:] < column[:-1]).any():
            return False
        last = column[-1]
    return True


def _check_ambiguous_dates(table: SpooledTable, in_order: bool) -> Finding:
    """Ask whether the day comes first, unless both readings put the rows in the same order."""
    question = table.reader.times.question()
    day_first = (chunk.get("day_first", chunk["time"]) for chunk in table.spool.chunks())
    if not (in_order and _is_sorted(day_first)):
        raise question
    message = f"{question.problem} The order is the same either way, but no dates can be shown."
    return Finding("ambiguous_dates", message)


def _sorted(chunks: ChunkReader, stack: ExitStack, shuffle_ties: bool) -> ChunkReader:
    """Sort events by time, on disk. Ties keep their order, or get a fixed random one."""
    from .database import as_arrow, fetch, workspace  # A sorted log does without it.

    roles, random = list(next(iter(chunks()))), np.random.default_rng(0)

    def with_tie_breaks() -> Iterator[Chunk]:
        seen = 0
        for chunk in chunks():
            count = len(chunk["arm"])
            tie = random.integers(2**62, size=count) if shuffle_ties else seen + np.arange(count)
            # A role may hold a metric's name, which must not get into the query.
            yield {f"c{place}": chunk[role] for place, role in enumerate(roles)} | {"tie": tie}
            seen += count

    order = f"c{roles.index('time')}, tie" if "time" in roles else "tie"
    spool = stack.enter_context(closing(Spool()))
    with workspace() as db:
        db.register("events", as_arrow(with_tie_breaks()))
        for chunk in fetch(db, f"SELECT * EXCLUDE (tie) FROM events ORDER BY {order}"):
            spool.append(dict(zip(roles, chunk.values(), strict=True)))
    return spool.chunks
