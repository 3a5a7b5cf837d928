"""The ids of the latest totals, so that none is counted twice."""

from collections.abc import Sequence
from hashlib import blake2b
from itertools import islice
from typing import Any

import numpy as np

from ..errors import EventError
from ..support.arrays import Floats
from ..support.saving import Stateful
from .total_validation import Total

MOST_RECEIPTS = 50_000


class Restated(EventError):
    """An id came again with other figures. `events` and `sum` are the changes."""

    def __init__(self, total: Total, events: float, sum_: float) -> None:
        super().__init__(
            "conflicting_id",
            f"The id {total.id!r:.80} has been counted with other figures, and a total cannot be "
            "replaced. Send each one only when it is final, and give further events a new id.",
        )
        self.events, self.sum = events, sum_


class TotalIds(Stateful):
    """For each id's hash: a hash of its figures, its count, its sum and its time.

    Ids up to the time `_forgotten` may have been dropped.
    """

    saved = ("_table",)

    def __init__(self) -> None:
        self._known: dict[float, list[float]] = {}
        self._forgotten = -np.inf
        self._table: Floats = np.zeros((0, 5))

    def dump(self) -> dict[str, Any]:
        rows = [[key, *receipt] for key, receipt in self._known.items()]
        self._table = np.array([[self._forgotten] * 5, *rows])
        return super().dump()

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        (self._forgotten, *_), *rows = self._table.tolist()
        self._known = {key: receipt for key, *receipt in rows}

    def new(self, totals: Sequence[Total]) -> list[Total]:
        """Those that are no repeats. This changes nothing."""
        fresh, seen = list[Total](), dict[float, list[float]]()
        for total in totals:
            if total.id is not None:
                key, receipt = _receipt(total)
                if known := self._known.get(key) or seen.get(key):
                    if known[0] != receipt[0]:
                        raise Restated(total, receipt[1] - known[1], receipt[2] - known[2])
                    continue
                if total.time is not None and total.time <= self._forgotten:
                    raise EventError(
                        "late_event",
                        f"The total {total.id!r:.80} may be a repeat: only the latest "
                        f"{MOST_RECEIPTS:,} ids are remembered, and it is older.",
                    )
                seen[key] = receipt
            fresh.append(total)
        return fresh

    def add(self, totals: Sequence[Total]) -> None:
        self._known.update(_receipt(total) for total in totals if total.id is not None)
        for key in list(islice(self._known, max(len(self._known) - MOST_RECEIPTS, 0))):
            self._forgotten = max(self._forgotten, self._known.pop(key)[3])


def _receipt(total: Total) -> tuple[float, list[float]]:
    # A database that sums in parallel gives other last digits each time.
    figures = [f"{value:.9g}" for value in total.tallies.ravel().tolist()]
    content = _hash(f"{total.arm} {total.time} {total.count} {figures}")
    time = -np.inf if total.time is None else total.time
    return _hash(total.id), [content, total.count, total.sum, time]


def _hash(text: str | None) -> float:
    """53 bits, which a float holds."""
    digest = blake2b(ascii(text).encode(), digest_size=8).digest()
    return float(int.from_bytes(digest) >> 11)
