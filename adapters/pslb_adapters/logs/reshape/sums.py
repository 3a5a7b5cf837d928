"""From the columns of totals, however they are written, to sums and sums of squares."""

import numpy as np

from pslb_stream.support.arrays import Floats, Ints
from pslb_stream.support.names import words

from ..roles.count_columns import spread_kind
from ..spool import Chunk

_RATES = {"rate", "ctr", "cvr", "cr", "ratio", "share", "proportion", "quote"}
_PERCENTS = {"pct", "percent", "percentage"}
_MEANS = {"mean", "avg", "average", "per", "arpu", "arpv", "aov", "rpv"}
_MONEY = {"revenue", "amount", "spend", "spent", "sales", "gmv", "value", "price", "profit", "cost"}
_AMOUNTS = _MONEY | {"usd", "eur", "umsatz", "duration", "latency", "ms", "seconds", "minutes"}

# The forms that a column of rewards can have, and how a note calls each.
FORMS = {"sum": "their sum", "mean": "their mean", "percent": "their mean in percent"}


def squares_role(role: str) -> str:
    """Return the role of the column that has the sums of a metric's squares."""
    return "squares" if role == "reward" else role.replace("metric", "squares", 1)


def is_amount(name: str) -> bool:
    """Return whether a column's name speaks of money or time, and so not of successes."""
    return bool(set(words(name)) & _AMOUNTS)


def form_of(name: str, values: Floats, totals: Chunk) -> str:
    """Return whether a column holds each row's "sum", its "mean", or that as a "percent"."""
    named, counts = set(words(name)), totals["count"]
    says_percent = bool(named & _PERCENTS) or "%" in name
    if (says_percent or named & _RATES) and not is_amount(name):
        # A cell such as 0.8% has been divided already, and 0.8 under such a name has not.
        fits_percent = _misfit(values * counts / 100) < _misfit(values * counts) / 2
        return "percent" if values.max() > 1 or (says_percent and fits_percent) else "mean"
    are_shares = (values % 1).any() and values.min() >= 0 and values.max() <= 1 < np.median(counts)
    if named & _MEANS or "/" in name or are_shares:
        return "mean"
    # GROUP BY arm, converted gives a row of zeros and a row of ones for each arm and time.
    keys = [totals["arm"], totals.get("time", np.zeros(len(counts)))]
    one_row_per_outcome = _distinct([*keys, values]) == len(values) > 1.5 * _distinct(keys)
    return "mean" if np.isin(values, (0, 1)).all() and one_row_per_outcome else "sum"


def as_sums(values: Floats, form: str, counts: Floats) -> Floats:
    if form == "sum":
        return values
    sums: Floats = values * counts / (100 if form == "percent" else 1)
    return sums


def as_squares(name: str, values: Floats, sums: Floats, counts: Floats) -> Floats:
    """Return sums of squares, from those or from a column named like a variance or deviation."""
    kind = spread_kind(name) or "squares"
    without_spread = sums**2 / counts.clip(1)
    if kind != "squares":
        variances = values**2 if kind == "deviation" else values
        values = variances * (counts - 1).clip(0) + without_spread
    return np.where(counts > 1, values, without_spread)


def find_subtotals(totals: Chunk) -> Ints | None:
    """Return the rows that add up the others of their time and arm, as ROLLUP gives them.

    Such a row is the largest, and the others mostly add up to it, once for each breakdown.
    """
    keys, counts = [totals[role] for role in ("arm", "time") if role in totals], totals["count"]
    order = np.lexsort([-counts, *keys])
    changes = [np.diff(key[order], prepend=-1) != 0 for key in keys]
    starts = np.flatnonzero(np.logical_or.reduce(changes))
    largest, group_sizes = order[starts], np.diff(starts, append=len(order))
    multiples = np.add.reduceat(counts[order], starts) / counts[largest].clip(1)
    add_up = (multiples >= 2) & (multiples % 1 == 0) & (group_sizes > multiples)
    return largest if add_up.mean() >= 0.8 and np.median(counts[largest]) >= 20 else None


def _distinct(columns: list[Floats]) -> int:
    """Return how many different rows these columns have."""
    return int(np.unique(np.array(columns), axis=1).shape[1])


def _misfit(successes: Floats) -> float:
    """Return how far these are from whole numbers. A small one is not taken to be near 0."""
    return float(np.abs(successes - np.maximum(successes.round(), successes > 0)).mean())
