"""The ids of the latest totals, so that none is counted twice."""

from collections.abc import Sequence
from hashlib import blake2b
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..errors import EventError
from ..support.saving import Stateful, decode_array, encode_array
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
        self.events = events
        self.sum = sum_


class _TotalReceipt(NamedTuple):
    """What is remembered of a total. `digest` is a hash of all its figures."""

    digest: float
    events: float
    sum: float
    time: float

    @classmethod
    def of(cls, total: Total) -> "_TotalReceipt":
        time = -np.inf if total.time is None else total.time
        return cls(_hash(total.figures), total.count, total.sum, time)


class TotalIds(Stateful):
    """Keeps a receipt for each of the latest totals, under the hash of its id."""

    def __init__(self) -> None:
        self._receipts: dict[float, _TotalReceipt] = {}
        self._forgotten_until = -np.inf

    def dump(self) -> dict[str, Any]:
        """Store one table: a row that repeats `_forgotten_until`, then each key and receipt."""
        heading = np.full(1 + len(_TotalReceipt._fields), self._forgotten_until)
        rows = [[key, *receipt] for key, receipt in self._receipts.items()]
        return {"table": encode_array(np.array([heading, *rows]))}

    def load(self, state: dict[str, Any]) -> None:
        heading, *rows = decode_array(state["table"]).tolist()
        self._forgotten_until = heading[0]
        self._receipts = {key: _TotalReceipt(*fields) for key, *fields in rows}

    def new(self, totals: Sequence[Total]) -> list[Total]:
        """Return the totals that are no repeats, without remembering them.

        Raises `EventError` for one that restates another, or is too old to be told from a repeat.
        """
        fresh: list[Total] = []
        in_this_call: dict[float, _TotalReceipt] = {}
        for total in totals:
            if total.id is not None:
                key, receipt = _hash(total.id), _TotalReceipt.of(total)
                if known := self._receipts.get(key) or in_this_call.get(key):
                    if known.digest != receipt.digest:
                        raise Restated(total, total.count - known.events, total.sum - known.sum)
                    continue
                if total.time is not None and total.time <= self._forgotten_until:
                    raise EventError(
                        "late_event",
                        f"The total {total.id!r:.80} may be a repeat: only the latest "
                        f"{MOST_RECEIPTS:,} ids are remembered, and it is older.",
                    )
                in_this_call[key] = receipt
            fresh.append(total)
        return fresh

    def add(self, totals: Sequence[Total]) -> None:
        """Remember these totals, and forget the oldest beyond `MOST_RECEIPTS`."""
        for total in totals:
            if total.id is not None:
                self._receipts[_hash(total.id)] = _TotalReceipt.of(total)
        surplus = max(len(self._receipts) - MOST_RECEIPTS, 0)
        for key in list(islice(self._receipts, surplus)):
            self._forgotten_until = max(self._forgotten_until, self._receipts.pop(key).time)


def _hash(text: str) -> float:
    """Return a hash of 53 bits, which a float holds exactly."""
    digest = blake2b(ascii(text).encode(), digest_size=8).digest()
    return float(int.from_bytes(digest) >> 11)
