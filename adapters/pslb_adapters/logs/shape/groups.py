"""Several experiments, or several metrics, in one log."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from pslb_stream.spec.experiment import MAX_ARMS
from pslb_stream.status import Notice
from pslb_stream.support.arrays import Floats

from ...errors import as_flags
from ..numbers import BLANKS, distinct
from ..sample import Column
from ..spool import Chunk

MOST_GROUPS = 50
_EXPERIMENTS = {"experiment", "experimentid", "exp", "test", "testid", "abtest", "flag", "study",
                "trial", "metric", "kpi", "measure", "measurement", "indicator"}  # fmt: skip
_LABELS = {"id", "name", "key", "slug", "code", "no", "number", "ab", "feature", "type"}
_EXPERIMENT_VALUE = re.compile(
    r"(exp(eriment)?|(ab[ _-]?)?test|study|trial)[ _#-]*\w*\d\w*", re.IGNORECASE
)
_FLAGS = {"0", "1", "0.0", "1.0", "true", "false", "yes", "no", "t", "f", "y", "n"}
_ERRORS, _LEAST_ROWS = 3.5, 20


def names_experiments(column: Column) -> bool:
    named = bool(column.words & _EXPERIMENTS) and column.words <= _EXPERIMENTS | _LABELS
    return named or (bool(column.filled) and all(map(_EXPERIMENT_VALUE.fullmatch, column.filled)))


def could_name_groups(column: Column) -> bool:
    """A flag is left out, since it may be an outcome, and outcomes split rewards in odd ways."""
    values = {value.casefold() for value in column.filled}
    flag = len(values) > 1 and values <= _FLAGS
    plain = not (column.names_segments or flag) and (column.whole or not column.numeric)
    return len(values) <= MOST_GROUPS and not flag and (plain or names_experiments(column))


class Groups:
    """Tallies by group and arm, with a fourth row that counts the rewards of 0 or 1."""

    def __init__(self, column: Column) -> None:
        self._column, self.remedy = column, {"by": column.name}
        self._tallies: dict[str, Floats] = {}
        self._changes = self._rows = 0

    def add(self, cells: Any, chunk: Chunk) -> None:
        if len(self._tallies) > MOST_GROUPS:
            return
        (values, places), rewards = distinct(cells), chunk["reward"]
        width = int(chunk["arm"].max()) + 1
        bins = places.astype(np.intp).clip(max=MOST_GROUPS + 1) * width + chunk["arm"]
        columns = (None, rewards, rewards * rewards, (rewards == 0) | (rewards == 1))
        sums = np.array([np.bincount(bins, c, (MOST_GROUPS + 2) * width) for c in columns])
        for place, value in enumerate(values[: MOST_GROUPS + 2]):
            if value.strip().casefold() not in BLANKS:
                table = self._tallies.setdefault(value.strip(), np.zeros((4, MAX_ARMS)))
                table[:, :width] += sums[:, place * width : (place + 1) * width]
        self._changes += int(np.count_nonzero(np.diff(places)))
        self._rows += len(places)

    def findings(self, kept: list[int]) -> Iterator[tuple[Notice, bool]]:
        groups = {value: table[:, kept] for value, table in self._tallies.items()}
        rows = sum(table[0].sum() for table in groups.values())
        groups = {v: t for v, t in groups.items() if t[0].sum() >= max(0.01 * rows, 2)}
        if len(groups) < 2 or (sign := self._sign(np.array(list(groups.values())))) is None:
            return
        listed = ", ".join(repr(value[:30]) for value in list(groups)[:3])
        message = (
            f"The column {self._column.name!r} has {len(groups)} values ({listed}"
            f"{', ...' * (len(groups) > 3)}){sign}, so the log seems to hold several experiments "
            f"or metrics. Pooled, they mean nothing. Pass {as_flags(self.remedy)} for a result "
            "for each. If they are only segments of one experiment, accept this warning."
        )
        yield Notice("mixed_experiments", message), True

    def _sign(self, tallies: Floats) -> str | None:
        counts, totals, squares, binary = tallies.transpose(1, 0, 2)
        sizes, present = counts.sum(axis=1), counts > 0
        if (present.sum(axis=1) < 2).all():  # Another name for the arm, or for a feature of it.
            return None
        if names_experiments(self._column):
            return ""
        if len(self._tallies) > MOST_GROUPS or sizes.min() < _LEAST_ROWS:
            return None
        # One row for each metric of an event gives the metrics equally many.
        if sizes.min() > 0.8 * sizes.max():
            levels, two_valued = np.abs(totals.sum(axis=1)) / sizes, binary.sum(axis=1) == sizes
            kinds = two_valued.any() and (binary.sum(axis=1) < sizes / 2).any()
            if not self._column.numeric and (kinds or levels.max() > 20 * levels.min() > 0):
                return " whose rewards are of different kinds"
        expected = sizes[:, None] * (counts / sizes[:, None]).max(axis=0)
        # Values that come back in long runs are regimes, which the rules allow for.
        if len(self._tallies) <= self._changes <= 0.02 * self._rows:
            return None
        sharing = (present.sum(axis=1) >= 2).all() and present.all(axis=0).any()
        if sharing and self._changes > 0.02 * self._rows and (~present & (expected > 50)).any():
            return " with different arms"
        means = totals / counts.clip(1)
        errors = (squares / counts.clip(1) - means**2).clip(0) / counts.clip(1)
        errors[counts < _LEAST_ROWS] = np.inf
        leads = means[:, :, None] - means[:, None, :]
        clear = (leads > _ERRORS * np.sqrt(errors[:, :, None] + errors[:, None, :] + 1e-300)).any(
            axis=0
        )
        if (clear & clear.T).any():
            return " with opposite winners"
        # Simpson's paradox: the pooled leader trails one arm in every group.
        leader = int((totals.sum(axis=0) / counts.sum(axis=0).clip(1)).argmax())
        precision = 1 / (errors + errors[:, [leader]] + 1e-300)
        ahead = leads[:, :, leader]
        shown = (ahead * precision).sum(axis=0) > _ERRORS * np.sqrt(precision.sum(axis=0))
        return (
            " that all contradict the pooled result"
            if (shown & (ahead > 0).all(axis=0)).any()
            else None
        )
