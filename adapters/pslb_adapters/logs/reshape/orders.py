"""Summing a list of orders into a table of visitor counts."""

from collections.abc import Iterator
from datetime import tzinfo

import numpy as np

from pslb_stream.spec.attribution import AttributionPolicy
from pslb_stream.support.arrays import Ints

from ...attribution.duckdb_executor import NEVER, AttributedUnits, DuckDbAttribution
from ...errors import InputError
from ...formats.timestamps import DAY
from ..commentary import Commentary
from ..database import as_arrow, workspace
from ..dates import TimeSpan
from ..keys import NO_KEY
from ..ledger import Places
from ..loading import LoadedTables
from ..spool import Chunk, keep
from .sums import squares_role
from .units import COMBINED_AS

# Multiplying by this spreads the visitors' keys so far apart that a row's number can be added.
_SPREAD = 0x61C8864680B583EB


class OrderJoin:
    """Adds to `totals` the sums and squares of what each visitor bought.

    The totals have one count for each bucket and arm, and lie `step` apart. A buyer is a unit whose
    exposure is the total that its orders fall in. `extremes` has each metric's least and largest
    value for one visitor.
    """

    def __init__(self, totals: Chunk, step: int, tables: LoadedTables, zone: tzinfo) -> None:
        self._totals = totals
        self._step = step
        self._ledger = tables.ledger
        self._orders = tables.outcomes
        self._metrics = tables.outcomes.reader.metrics
        self.extremes = dict.fromkeys(self._metrics, (0.0, 0.0))
        # The last bucket is for the times that have none.
        self._row_of = np.full((int(totals["bucket"].max()) + 2, len(self._orders.names)), -1)
        self._row_of[totals["bucket"], totals["arm"]] = np.arange(len(totals["arm"]))
        self._unplaced = 0
        self._zone = zone
        # Totals with only dates take their orders by the local date.
        self._order_span = None
        if "time" in totals and not (totals["time"] % DAY).any():
            self._order_span = TimeSpan.of(self._orders.chunks)

    def add_orders(self, policy: AttributionPolicy, commentary: Commentary) -> None:
        totals = self._totals
        buyers = np.zeros(len(totals["arm"]))
        for role in self._metrics:
            totals[role], totals[squares_role(role)] = np.zeros((2, len(buyers)))
        with workspace() as db:
            attribution = DuckDbAttribution(db, policy, "ignored")
            attribution.enrol(lambda: as_arrow(self._buyers()), [NEVER])
            attribution.attribute(as_arrow(self._placed_orders()))
            for units in attribution.units():
                self._add(units)
                buyers += np.bincount(units.times, minlength=len(buyers))
        self._ledger.left_out.update(attribution.rejected)
        overfull = int((buyers > totals["count"]).sum())
        if overfull or not buyers.any():
            raise InputError(
                f"The orders do not fit the visitors: {overfull:,} rows would have more buyers "
                f"than visitors, and {self._unplaced:,} orders have no row for their arm and time. "
                "Check --count, --unit and --outcome-time."
            )
        if unit := self._orders.reader.columns.get("unit"):
            combined = COMBINED_AS[next(iter(policy.metrics.values())).combine]
            commentary.note(
                f"Each {unit} counts once for each time in the table of visitors, with "
                f"{combined} of its orders (--unit, --per-unit)."
            )
        else:
            commentary.note("Each order is taken to be by another visitor (--unit).")
        if self._unplaced:
            commentary.note(f"Left out: {self._unplaced:,} orders at times with no visitors.")

    def _buyers(self) -> Iterator[Chunk]:
        """Yield the orders as exposures, with the number of their total in place of a time."""
        for orders in self._placed_orders():
            yield {role: orders[role] for role in ("unit", "arm", "row")} | {
                "time": orders["total"]
            }

    def _placed_orders(self) -> Iterator[Chunk]:
        """Yield the orders that fall in some total, each with the number of that."""
        seen = self._unplaced = 0
        for chunk in self._orders.chunks():
            rows = seen + np.arange(len(chunk["arm"]))
            seen += len(rows)
            times = chunk.get("time", rows)
            visitors = chunk.get("unit", np.full(len(rows), NO_KEY))
            visitors = np.where(visitors == NO_KEY, NO_KEY // 2 + rows, visitors)
            span = self._order_span
            local_times = times if span is None else span.on_wall_clock(times, self._zone)
            total = self._row_of[self._buckets(local_times), chunk["arm"]]
            self._unplaced += int((total < 0).sum())
            orders: Chunk = {"unit": visitors * _SPREAD + total, "total": total}
            orders |= {"arm": chunk["arm"], "time": times, "row": rows}
            orders |= {f"value_{place}": chunk[role] for place, role in enumerate(self._metrics)}
            yield keep(orders, total >= 0)

    def _buckets(self, times: Ints) -> Ints:
        """Return the bucket of each time, or -1."""
        if "time" not in self._totals:
            return np.zeros(len(times), int)
        buckets, first_rows = np.unique(self._totals["bucket"], return_index=True)
        starts = self._totals["time"][first_rows]
        found = np.searchsorted(starts, times, side="right") - 1
        inside = (found >= 0) & ((times < starts[found] + self._step) | (self._step == 0))
        return np.where(inside, buckets[found], -1)

    def _add(self, buyers: AttributedUnits) -> None:
        totals, rows = self._totals, buyers.times
        places = totals["time"][rows] if "time" in totals else rows
        self._ledger.add_units(Places.at(places), buyers, self._orders.names)
        for (role, metric), columns in zip(self._metrics.items(), buyers.metrics, strict=True):
            values = metric.transform(columns.value)
            np.add.at(totals[role], rows, values)
            np.add.at(totals[squares_role(role)], rows, values**2)
            low, high = self.extremes[role]
            self.extremes[role] = float(values.min(initial=low)), float(values.max(initial=high))
