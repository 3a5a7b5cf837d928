"""The temporary file gives back exactly what it was given, however it packs a column."""

from contextlib import closing

import numpy as np
import pytest

from pslb_adapters.logs.spool import Spool

MARCH = 1_772_409_600 * 10**6


@pytest.mark.parametrize(
    ("role", "values"),
    [
        ("reward", [0.0, 1.0, -3.0]),
        ("reward", [*[1.0] * 100, 0.5]),
        ("reward", [*[1.0] * 100, 257.0, np.nan, np.inf]),
        ("unit", [*[7] * 100, 7 + 2**32]),
        ("reported", [True, False]),
        ("time", [MARCH + 17, MARCH, MARCH + 2**32 - 1]),
        ("time", [MARCH, MARCH + 86_400 * 10**6 + 1000]),
        ("time", [MARCH, -MARCH]),
        ("time", [MARCH, MARCH + 400 * 86_400 * 10**6 + 1]),
    ],
)
def test_a_column_comes_back_unchanged(role, values):
    column = np.array(values)
    with closing(Spool()) as spool:
        spool.append({"arm": np.zeros(len(column), np.int16), role: column})
        (chunk,) = spool.chunks()
    np.testing.assert_array_equal(chunk[role], column, strict=True)
