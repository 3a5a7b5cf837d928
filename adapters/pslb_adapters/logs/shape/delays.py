"""Conversions that had not happened yet when the log was written."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute

from pslb_stream.diagnostics.standing import Standing
from pslb_stream.findings import Finding
from pslb_stream.support.arrays import Ints
from pslb_stream.support.config import DAY
from pslb_stream.support.times import spoken_days

from ...formats.timestamps import MICROS
from ..spool import Chunk
from ..survey import Survey
from ..times import BAD, TimeReader, quick_times

_MOST_CONVERSIONS_KEPT = 200_000
# No conversion stands for more than this many that are still to come.
_MOST_WEIGHT = 10.0
# Delays longer than the log cannot be seen in it, so allow for as many again.
_UNSEEN_FACTOR = 2.0
# A cell as short as "null" or "N/A" holds no time.
_LONGEST_BLANK = 4
_CONVERSION = np.dtype([("arm", int), ("reward", float), ("delay_seconds", float)])


class ConversionDelayCheck:
    """Estimates the conversions that are still to come, from the delays of those in the log.

    If only half of the visitors have had three days, then each conversion that took three days
    stands for one more. `name` is the column of the conversions' times. In a table that pslb has
    `joined`, an attribution window would help, and `remedy` then suggests one.
    """

    def __init__(self, name: str, date_order: str | None, joined: bool = False) -> None:
        self.name = name
        self.remedy: dict[str, str] = {}
        self._times = TimeReader(date_order)
        self._joined = joined
        self._conversions = np.zeros(0, _CONVERSION)
        # One conversion in this many is kept.
        self._stride = 1

    def add(self, cells: Any, chunk: Chunk) -> None:
        """Take in events, with the text of their conversions' times in `cells`."""
        filled = pa.compute.utf8_length(cells).to_numpy() > _LONGEST_BLANK
        rows = np.flatnonzero(filled & (chunk["reward"] != 0))[:: self._stride]
        if "time" not in chunk or not len(rows):
            return
        texts = cells.take(rows)
        times, _ = self._times.read(texts, quick_times(texts), None, self.name, str)
        self._keep(chunk, rows[times != BAD], times[times != BAD])

    def add_units(self, chunk: Chunk) -> None:
        """Take in units whose column "converted" has the time of their first outcome, or BAD."""
        rows = np.flatnonzero((chunk["converted"] != BAD) & (chunk["reward"] != 0))[:: self._stride]
        self._keep(chunk, rows, chunk["converted"][rows])

    def check_leader(
        self, standing: Standing, kept: list[int], survey: Survey
    ) -> Iterator[Finding]:
        """Hold the answer if the conversions still to come could put another arm ahead."""
        arms = self._conversions["arm"]
        delays = self._conversions["delay_seconds"]
        share_seen = survey.share_older_than(delays).clip(1 / _MOST_WEIGHT)
        coming = _UNSEEN_FACTOR * self._stride * self._conversions["reward"] * (1 / share_seen - 1)
        sums = np.array([coming[arms == arm].sum() for arm in kept])
        squares = np.array([(coming[arms == arm] ** 2).sum() for arm in kept])
        moves, variances = standing.restored(np.zeros((3, len(kept))), np.array([sums, squares]))
        rival = standing.threat(moves, variances)
        if rival is None:
            return
        slow = float(np.quantile(delays[arms == kept[rival]], 0.9)) if squares[rival] else 0.0
        example = ""
        if self._joined:
            days = min(slow, survey.span / 2) / DAY
            window = f"{round(days)}d" if days >= 1 else f"{max(round(24 * days), 1)}h"
            self.remedy = {"window": window}
            example = f", as with --window {window}"
        yield Finding(
            "open_windows",
            f"By {self.name!r}, conversions take long beside the log's span, and the latest "
            f"visitors have not had the time: a tenth of {standing.experiment.names[rival]}'s "
            f"took over {spoken_days(slow / DAY)}. With those still to come, perhaps "
            f"{standing.contrast(rival, moves)}. Count conversions within a fixed window, and "
            f"only for visitors whose window has closed{example}.",
            "hold",
        )

    def _keep(self, chunk: Chunk, rows: Ints, converted_at: Ints) -> None:
        new = np.empty(len(rows), _CONVERSION)
        new["arm"] = chunk["arm"][rows]
        new["reward"] = chunk["reward"][rows]
        new["delay_seconds"] = (converted_at - chunk["time"][rows]).clip(0) / MICROS
        self._conversions = np.concatenate([self._conversions, new])
        if len(self._conversions) > _MOST_CONVERSIONS_KEPT:
            self._conversions = self._conversions[::2]
            self._stride *= 2
