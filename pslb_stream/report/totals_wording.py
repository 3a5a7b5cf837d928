"""What a status says only of totals."""

from collections.abc import Iterator

from ..design import Design
from ..stats.clock import NEVER
from ..status import Notice
from ..support.times import iso, spoken
from ..totals_aggregator import TotalsAggregator

NO_CALENDAR = "Totals give a long-run decision only under a [calendar], with a time for each."


def waiting(design: Design, totals: TotalsAggregator) -> Iterator[Notice]:
    if pieces := totals.incomplete:
        first, events = pieces[0], sum(piece.events for piece in pieces)
        arm = int((first.counts * design.inverse(design.weights) + ~design.used * 1e30).argmin())
        when = "" if first.last == NEVER else f" for {spoken(iso(first.last, design.zone))}"
        yield Notice(
            "totals_waiting",
            f"Totals of {design.names[arm]} are missing{when}, so {events:,} events are not "
            "counted "
            "yet, and no decision can come. Send every arm's totals for each time, with a count of "
            "0 where it had no events.",
        )
