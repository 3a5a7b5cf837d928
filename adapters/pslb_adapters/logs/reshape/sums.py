"""From the columns of totals, however they are written, to sums and sums of squares."""

import numpy as np

from pslb_stream.support.arrays import Floats
from pslb_stream.support.names import words

from ..roles.count_columns import spread_kind
from ..spool import Chunk

_RATES = {"rate", "ctr", "cvr", "cr", "ratio", "share", "proportion", "quote"}
_PERCENTS = {"pct", "percent", "percentage"}
_MEANS = {"mean", "avg", "average", "per", "arpu", "arpv", "aov", "rpv"}
_AMOUNTS = {
    "revenue", "amount", "spend", "spent", "sales", "gmv", "value", "price", "profit", "cost",
    "usd", "eur", "umsatz", "duration", "latency", "ms", "seconds", "minutes",
}  # fmt: skip
FORMS = {
    "sum": "their sum",
    "mean": "their mean",
    "percent": "their mean in percent",
}


def is_amount(name: str) -> bool:
    return bool(set(words(name)) & _AMOUNTS)


def form_of(name: str, values: Floats, rows: Chunk) -> str:
    """Whether a column holds each row's "sum", its "mean", or that as a "percent"."""
    named, sizes = set(words(name)), rows["count"]
    fractions, rate = (values % 1).any(), bool(named & (_RATES | _PERCENTS)) or "%" in name
    if rate and not is_amount(name):
        # A cell such as 0.8% has been divided already, and 0.8 under such a name has not.
        signed = bool(named & _PERCENTS) or "%" in name
        whole = _misses(values * sizes / 100) < _misses(values * sizes) / 2
        return "percent" if values.max() > 1 or (signed and whole) else "mean"
    if (
        named & _MEANS
        or "/" in name
        or (fractions and values.min() >= 0 and values.max() <= 1 < np.median(sizes))
    ):
        return "mean"
    keys = [rows["arm"], rows.get("time", 0 * sizes)]
    groups, cells = (len(np.unique(np.array(k), axis=1).T) for k in (keys, [*keys, values]))
    # As from GROUP BY arm, converted.
    counted = np.isin(values, (0, 1)).all() and cells == len(values) > 1.5 * groups
    return "mean" if counted else "sum"


def _misses(successes: Floats) -> float:
    """How far these are from whole numbers, of which 0 is no near one."""
    return float(np.abs(successes - np.maximum(successes.round(), successes > 0)).mean())


def as_sums(values: Floats, form: str, sizes: Floats) -> Floats:
    sums: Floats = values if form == "sum" else values * sizes / (100 if form == "percent" else 1)
    return sums


def as_squares(name: str, values: Floats, sums: Floats, sizes: Floats) -> Floats:
    """From a sum of squares, or from a variance or standard deviation if it is named so."""
    kind, least = spread_kind(name) or "squares", sums**2 / sizes.clip(1)
    variances = values**2 if kind == "deviation" else values
    squares: Floats = values if kind == "squares" else variances * (sizes - 1).clip(0) + least
    return np.where(sizes > 1, squares, least)
