"""Conversions that had not happened yet when the log was written."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute

from pslb_stream.diagnostics.losses import Standing
from pslb_stream.status import Notice
from pslb_stream.support.arrays import Floats
from pslb_stream.support.config import DAY
from pslb_stream.support.times import spoken_days

from ...formats.timestamps import MICROS, read_moment
from ..sample import Column
from ..spool import Chunk
from ..survey import Survey
from ..times import BAD, TimeReader, quick_times

_MOST_KEPT = 200_000
# No conversion stands for more than this many that are still to come.
_MOST_WEIGHT = 10.0
# Delays longer than the log cannot be seen in it, so allow for as many again.
_UNSEEN = 2.0


def could_date_rewards(column: Column, reward: Column) -> bool:
    """Times that are filled in where there is a reward, and hardly anywhere else."""
    rewarded = np.nan_to_num(reward.numbers) != 0
    if rewarded.all() or not rewarded.any():
        return False
    # Those without a reward may have a blank, or one stand-in such as 1970-01-01.
    unset = np.bincount(column.places[~rewarded]).argmax()
    filled = np.isin(column.values, column.filled)[column.places] & (column.places != unset)
    if not filled.any() or (filled & ~rewarded).sum() > 0.1 * filled.sum():
        return False
    first = column.values[column.places[filled.argmax()]]
    return (first.replace(".", "").isdecimal() and float(first) > 1e9) or any(read_moment(first))


class Delays:
    """A conversion that took d stands for all those that took as long and have not had the time."""

    def __init__(self, name: str, date_order: str | None, joined: bool = False) -> None:
        self._name, self._reader, self._joined = name, TimeReader(date_order), joined
        self.remedy: dict[str, str] = {}
        self._rows: Floats = np.zeros((3, 0))  # Arm, reward and delay in seconds.
        self._every = 1

    def add(self, cells: Any, chunk: Chunk) -> None:
        filled = pa.compute.utf8_length(cells).to_numpy() > 4
        rows = np.flatnonzero(filled & (chunk["reward"] != 0))[:: self._every]
        if "time" not in chunk or not len(rows):
            return
        texts = cells.take(rows)
        times = self._reader.read(texts, quick_times(texts), None, self._name, str)[0]
        rows, times = rows[times != BAD], times[times != BAD]
        delays = (times - chunk["time"][rows]).clip(0) / MICROS
        self._keep(np.array([chunk["arm"][rows], chunk["reward"][rows], delays]))

    def add_units(self, chunk: Chunk) -> None:
        """Units that have the time of their first outcome as "converted", or else BAD."""
        rows = np.flatnonzero((chunk["converted"] != BAD) & (chunk["reward"] != 0))[:: self._every]
        delays = (chunk["converted"][rows] - chunk["time"][rows]).clip(0) / MICROS
        self._keep(np.array([chunk["arm"][rows], chunk["reward"][rows], delays]))

    def _keep(self, rows: Floats) -> None:
        self._rows = np.hstack([self._rows, rows])
        if self._rows.shape[1] > _MOST_KEPT:
            self._rows, self._every = self._rows[:, ::2], 2 * self._every

    def holds(self, standing: Standing, kept: list[int], survey: Survey) -> Iterator[Notice]:
        arms, rewards, delays = self._rows
        seen = survey.share_older_than(delays).clip(1 / _MOST_WEIGHT)
        coming = _UNSEEN * self._every * rewards * (1 / seen - 1)
        shifts = np.array([[(coming[arms == arm] ** p).sum() for arm in kept] for p in (1, 2)])
        moves, variances = standing.restored(np.zeros((3, len(kept))), shifts)
        if (rival := standing.threat(moves, variances)) is not None:
            slow = float(np.quantile(delays[arms == kept[rival]], 0.9) if shifts[1, rival] else 0)
            days = min(slow, survey.span / 2) / DAY
            window = f"{round(days)}d" if days >= 1 else f"{max(round(24 * days), 1)}h"
            self.remedy = {"window": window} if self._joined else {}
            flag = f", as with --window {window}" * self._joined
            yield Notice(
                "open_windows",
                f"By {self._name!r}, conversions take long beside the log's span, and the latest "
                f"visitors have not had the time: a tenth of {standing.experiment.names[rival]}'s "
                f"took over {spoken_days(slow / DAY)}. With those still to come, perhaps "
                f"{standing.contrast(rival, moves)}. Count conversions within a fixed window, and "
                f"only for visitors whose window has closed{flag}.",
            )
