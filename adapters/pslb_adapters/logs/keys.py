"""The ids of units and outcomes as numbers, which are quick to store and to join."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute

from pslb_stream.support.arrays import Ints

from .numbers import BLANKS

# The key of a cell that names nobody, or of an outcome without an id.
NO_KEY = np.iinfo(np.int64).min

_MOST_DIGITS = 18
_NOBODY = sorted({*BLANKS, "nan", "undefined", "(not set)", "unknown", "anonymous", "guest"})
# Short ids may differ only in case. Long ones and addresses that do are the same.
_UNIT_KEYS = r"""
    SELECT CASE
        WHEN length(id) < 10 AND list_contains(?, lower(id)) THEN ?
        WHEN regexp_full_match(id, '\d{1,18}(\.0+)?') THEN split_part(id, '.', 1)::BIGINT
        ELSE -1 - (hash(if(length(id) >= 16 OR '@' IN id, lower(id), id)) >> 1)::BIGINT
    END FROM ids"""
_ID_KEYS = "SELECT if(list_contains(?, lower(id)), ?, (hash(id) >> 1)::BIGINT) FROM ids"


def unit_keys(cells: Any) -> Ints:
    """Return keys that are equal in every table, however a tool has written a unit's id.

    A whole number is its own key, and other text has a hash of 63 bits.
    """
    compute = pa.compute
    all_digits = compute.all(compute.ascii_is_decimal(cells)).as_py()
    if all_digits and compute.max(compute.binary_length(cells)).as_py() <= _MOST_DIGITS:
        keys: Ints = cells.cast(pa.int64()).to_numpy()
        return keys
    return _keys(cells, _UNIT_KEYS, _NOBODY)


def id_keys(cells: Any) -> Ints:
    """Return a hash of each outcome's id. Only those of one unit are ever compared."""
    return _keys(cells, _ID_KEYS, sorted(BLANKS))


def _keys(cells: Any, query: str, blanks: list[str]) -> Ints:
    from .database import calculator, column_of  # A plain log does without it.

    with calculator() as db:
        db.register("ids", pa.table({"id": pa.compute.utf8_trim_whitespace(cells)}))
        keys: Ints = column_of(db, query, blanks, NO_KEY)
    return keys
