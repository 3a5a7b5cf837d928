"""The arm that each unit was given, and the ids that `assign` hands out."""

import hmac
import sqlite3
from hashlib import blake2b
from typing import Literal, NamedTuple

# An enrolled unit has an assignment. An untracked one has an arm, but is not followed up. One that
# is outside was kept out by a ramp or a pause, and an unexposed one counts once it is exposed.
UnitStatus = Literal["enrolled", "untracked", "outside", "unexposed"]

# In storage, these stand in the place of an assignment's number. That of an unexposed unit is
# lower by one for each arm that had been dropped when it was given its own.
_UNTRACKED, _OUTSIDE, _UNEXPOSED = -1, -2, -3


class UnitRecord(NamedTuple):
    """What is known of one unit.

    An enrolled unit has the `number` of its assignment. One that is `held_back` goes on exploring
    during a rollout. `drops_before` tells whether an unexposed unit's propensity still holds.
    """

    status: UnitStatus
    arm: int
    propensity: float
    held_back: bool = False
    number: int | None = None
    drops_before: int = 0


class UnitTable:
    """The units of the phase with the row `key`, by their hashes."""

    def __init__(self, db: sqlite3.Connection, key: int) -> None:
        self._db, self._key = db, key

    def find(self, unit: bytes) -> UnitRecord | None:
        """Return what is stored about a unit."""
        query = (
            "SELECT number, arm, propensity, held_back FROM units WHERE experiment = ? AND unit = ?"
        )
        row = self._db.execute(query, (self._key, unit)).fetchone()
        if row is None:
            return None
        number, arm, propensity, held_back = row
        if number >= 0:
            return UnitRecord("enrolled", arm, propensity, held_back, number)
        if number <= _UNEXPOSED:
            return UnitRecord("unexposed", arm, propensity, held_back, None, _UNEXPOSED - number)
        return UnitRecord("outside" if number == _OUTSIDE else "untracked", arm, propensity)

    def put(self, unit: bytes, record: UnitRecord) -> None:
        """Store a unit, in place of what was known of it."""
        number = record.number
        if record.status == "unexposed":
            number = _UNEXPOSED - record.drops_before
        elif number is None:
            number = _OUTSIDE if record.status == "outside" else _UNTRACKED
        values = self._key, unit, number, record.arm, record.propensity, int(record.held_back)
        self._db.execute("REPLACE INTO units VALUES (?, ?, ?, ?, ?, ?)", values)


class AssignmentIds:
    """Makes and recognises the ids of one phase.

    An id is an assignment's number or a unit's hash, with a signature. So ids cannot be guessed,
    and an old one is recognised after its row is gone.
    """

    def __init__(self, key: int, secret: bytes) -> None:
        self._key, self._secret = key, secret
        self.untracked = self.of_number(_UNTRACKED)

    def of_number(self, number: int) -> str:
        """Return the id of an assignment."""
        return f"{number + 1:x}-{self._signature(b'%d %d' % (self._key, number))}"

    def of_unit(self, unit: bytes) -> str:
        """Return the id of a unit whose assignment has no number yet."""
        return f"u{unit.hex()}-{self._signature(unit)}"

    def number_in(self, assignment_id: str) -> int | None:
        """Return the number in an id of this phase, which is negative if it is `untracked`."""
        try:
            number = int(assignment_id.partition("-")[0][:16], 16) - 1
        except ValueError:
            return None
        return number if _equal(self.of_number(number), assignment_id) else None

    def unit_in(self, assignment_id: str) -> bytes | None:
        """Return the unit in an id that `of_unit` made."""
        try:
            unit = bytes.fromhex(assignment_id[1:33])
        except ValueError:
            return None
        return unit if _equal(self.of_unit(unit), assignment_id) else None

    def _signature(self, data: bytes) -> str:
        return blake2b(data, key=self._secret, digest_size=8).hexdigest()


def _equal(ours: str, theirs: str) -> bool:
    return hmac.compare_digest(ours.encode(), theirs.encode())
