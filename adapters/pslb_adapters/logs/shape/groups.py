"""Several experiments, or several metrics, in one log.

A group here is the set of rows that share a value of the watched column.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pslb_stream.findings import Finding
from pslb_stream.spec.experiment import MAX_ARMS

from ...errors import as_flags
from ..names import word_set
from ..numbers import distinct, is_blank
from ..sample import ColumnSample
from ..spool import Chunk

_MOST_GROUPS = 50
_EXPERIMENT_WORDS = word_set(
    "experiment experimentid exp test testid abtest flag study trial metric kpi measure "
    "measurement indicator"
)
_LABEL_WORDS = word_set("id name key slug code no number ab feature type")
_EXPERIMENT_VALUE = re.compile(
    r"(exp(eriment)?|(ab[ _-]?)?test|study|trial)[ _#-]*\w*\d\w*", re.IGNORECASE
)
_YES_OR_NO = word_set("0 1 0.0 1.0 true false yes no t f y n")
# A lead is clear from this many standard errors.
_CLEAR_LEAD = 3.5
_LEAST_ROWS = 20
# If the value changes on fewer of the rows than this, the groups come in long runs.
_RUN_CHANGES = 0.02
# What is summed for each group and arm. `binary` counts the rewards that are 0 or 1.
_TALLY = np.dtype([("count", float), ("sum", float), ("squares", float), ("binary", float)])

# A tally for each group and arm.
_Tallies = NDArray[np.void]


def names_experiments(column: ColumnSample) -> bool:
    """Return whether a column is called like "experiment_id", or has values like "exp-12"."""
    if column.words & _EXPERIMENT_WORDS and column.words <= _EXPERIMENT_WORDS | _LABEL_WORDS:
        return True
    return bool(column.filled) and all(map(_EXPERIMENT_VALUE.fullmatch, column.filled))


def could_name_groups(column: ColumnSample) -> bool:
    """Return whether a column has a few labels that are not known to be segments."""
    values = {value.casefold() for value in column.filled}
    # A yes or no may be an outcome, and outcomes split rewards in odd ways.
    if len(values) > _MOST_GROUPS or (len(values) > 1 and values <= _YES_OR_NO):
        return False
    has_labels = column.whole or not column.numeric
    return (has_labels and not column.names_segments) or names_experiments(column)


class MixedExperimentsCheck:
    """Watches one column for signs that its values are different experiments or metrics."""

    def __init__(self, column: ColumnSample) -> None:
        self.name = column.name
        self.remedy = {"by": column.name}
        self._column = column
        # For each value of the column, a tally for each arm.
        self._tallies: dict[str, NDArray[np.void]] = defaultdict(lambda: np.zeros(MAX_ARMS, _TALLY))
        self._row_count = 0
        # The rows whose value is not that of the row before.
        self._changes = 0

    def add(self, cells: Any, chunk: Chunk) -> None:
        if len(self._tallies) > _MOST_GROUPS:
            return
        values, codes = distinct(cells)
        rewards = chunk["reward"]
        arm_count = int(chunk["arm"].max()) + 1
        # Room for one group too many, and for a blank.
        room = _MOST_GROUPS + 2
        bins = codes.astype(np.intp).clip(max=room - 1) * arm_count + chunk["arm"]
        terms = {
            "count": None,
            "sum": rewards,
            "squares": rewards * rewards,
            "binary": (rewards == 0) | (rewards == 1),
        }
        for field, weights in terms.items():
            sums = np.bincount(bins, weights, room * arm_count).reshape(room, arm_count)
            for value, by_arm in zip(values, sums, strict=False):
                if not is_blank(value):
                    self._tallies[value.strip()][field][:arm_count] += by_arm
        self._changes += int(np.count_nonzero(np.diff(codes)))
        self._row_count += len(codes)

    def check_log(self, kept: list[int]) -> Iterator[Finding]:
        """Hold the answer if the groups should not be pooled. Tiny groups are passed over."""
        sizes = {value: tally["count"][kept].sum() for value, tally in self._tallies.items()}
        least = max(0.01 * sum(sizes.values()), 2)
        values = [value for value, size in sizes.items() if size >= least]
        if len(values) < 2:
            return
        sign = self._sign_of_mixing(np.array([self._tallies[value][kept] for value in values]))
        if sign is None:
            return
        listed = ", ".join(repr(value[:30]) for value in values[:3])
        if len(values) > 3:
            listed += ", ..."
        yield Finding(
            "mixed_experiments",
            f"The column {self.name!r} has {len(values)} values ({listed}){sign}, so the log seems "
            f"to hold several experiments or metrics. Pooled, they mean nothing. Pass "
            f"{as_flags(self.remedy)} for a result for each. If they are only segments of one "
            "experiment, accept this warning.",
            "hold",
        )

    def _sign_of_mixing(self, tallies: _Tallies) -> str | None:
        """Return the words that say what sets the groups apart, or None if they may be pooled."""
        counts = tallies["count"]
        if ((counts > 0).sum(axis=1) < 2).all():  # Another name for the arm, or a feature of it.
            return None
        if names_experiments(self._column):
            return ""
        if len(self._tallies) > _MOST_GROUPS or counts.sum(axis=1).min() < _LEAST_ROWS:
            return None
        if not self._column.numeric and _are_different_metrics(tallies):
            return " whose rewards are of different kinds"
        in_runs = self._changes <= _RUN_CHANGES * self._row_count
        # Values that come back in long runs are regimes, which the rules allow for.
        if in_runs and self._changes >= len(self._tallies):
            return None
        if not in_runs and _have_different_arms(tallies):
            return " with different arms"
        return _sign_in_the_leads(tallies)


def _are_different_metrics(tallies: _Tallies) -> bool:
    sizes = tallies["count"].sum(axis=1)
    # One row for each metric of an event gives the metrics equally many.
    if sizes.min() <= 0.8 * sizes.max():
        return False
    binary = tallies["binary"].sum(axis=1)
    rates_beside_amounts = (binary == sizes).any() and (binary < sizes / 2).any()
    levels = np.abs(tallies["sum"].sum(axis=1)) / sizes
    return bool(rates_beside_amounts or levels.max() > 20 * levels.min() > 0)


def _have_different_arms(tallies: _Tallies) -> bool:
    """Return whether the groups share an arm, while one lacks another that it should have seen."""
    counts = tallies["count"]
    present = counts > 0
    sizes = counts.sum(axis=1, keepdims=True)
    expected = sizes * (counts / sizes).max(axis=0)
    share_an_arm = (present.sum(axis=1) >= 2).all() and present.all(axis=0).any()
    return bool(share_an_arm and (~present & (expected > 50)).any())


def _sign_in_the_leads(tallies: _Tallies) -> str | None:
    """Return the words for groups that clearly disagree, with each other or with their pool."""
    counts = tallies["count"]
    means = tallies["sum"] / counts.clip(1)
    variances = (tallies["squares"] / counts.clip(1) - means**2).clip(0) / counts.clip(1)
    variances[counts < _LEAST_ROWS] = np.inf
    # These are indexed by group, arm and rival.
    leads = means[:, :, None] - means[:, None, :]
    lead_variances = variances[:, :, None] + variances[:, None, :] + 1e-300
    wins_somewhere = (leads > _CLEAR_LEAD * np.sqrt(lead_variances)).any(axis=0)
    if (wins_somewhere & wins_somewhere.T).any():
        return " with opposite winners"
    # Simpson's paradox: the pooled leader trails one arm in every group.
    leader = int((tallies["sum"].sum(axis=0) / counts.sum(axis=0).clip(1)).argmax())
    ahead = leads[:, :, leader]
    precision = 1 / lead_variances[:, :, leader]
    clear = (ahead * precision).sum(axis=0) > _CLEAR_LEAD * np.sqrt(precision.sum(axis=0))
    if (clear & (ahead > 0).all(axis=0)).any():
        return " that all contradict the pooled result"
    return None
