"""Deciding in which order a log's events happened."""

from contextlib import ExitStack, closing

from pslb_stream.status import Notice

from .loaded import LoadedLog
from .reshape.shaped import Shaped
from .sorting import Stream, is_sorted, sort_by_time
from .spool import Spool
from .survey import Survey, traffic


class OrderedLog:
    """`chunks` gives the events in order. If `no_order` is set, that order is merely random."""

    def __init__(self, log: LoadedLog, shaped: Shaped, stack: ExitStack) -> None:
        self._log, self._stack, self._shaped = log, stack, shaped
        column = log.reader.columns.get("time") if shaped.timed else None
        self.chunks: Stream = shaped.chunks
        self.notes: list[str] = []
        self.warnings: list[Notice] = []
        self.no_order: Notice | None = None
        if shaped.survey is not None:
            self.survey: Survey = shaped.survey
            return
        if column is not None and not shaped.in_order:
            in_order = is_sorted(chunk["time"] for chunk in shaped.chunks())
            self._check_dates(in_order)
            if not in_order:
                self._sort(shuffle_ties=False)
                self.notes.append(
                    f"The rows were out of order, and were sorted by {column} (--time)."
                )
        self.survey = Survey(self.chunks(), len(log.names), shaped.events)

        grouped = self.survey.grouped_by_arm(0.1 if column is None else 0.8)
        if grouped or self.survey.sorted_by_reward:
            self._shuffle("grouped by arm" if grouped else "sorted by reward", column is not None)
        elif column is None:
            self.notes.append("No time column is in use, so the rows keep their order (--time).")

    def traffic(self, micros: int) -> tuple[int, int]:
        """The fewest and the most events in any stretch of this duration."""
        self.check_unambiguous()
        return traffic(self.chunks(), micros)

    @property
    def dated(self) -> bool:
        """Whether the events have calendar times that can be read in only one way."""
        times = self._log.reader.times
        return self._shaped.timed and times.is_calendar and not times.ambiguous

    def check_unambiguous(self) -> None:
        if self._log.reader.times.ambiguous:
            raise self._log.reader.times.question()

    def _shuffle(self, how: str, timed: bool) -> None:
        if timed:
            self.notes.append(f"Rows with equal times were {how}, and were shuffled.")
        else:
            self.no_order = Notice(
                "no_order",
                f"The rows are {how} and there is no time column, so the log carries no order. "
                "The lifts and the verdict assume a constant split of traffic: that the arms ran "
                "at the same time, in the same shares throughout. Regimes and the long run need "
                "a time column.",
            )
        self._sort(shuffle_ties=True)
        self.survey = Survey(self.chunks(), len(self._log.names), self._shaped.events)

    def _sort(self, shuffle_ties: bool) -> None:
        out = self._stack.enter_context(closing(Spool()))
        sort_by_time(self._shaped.chunks, out, shuffle_ties)
        self.chunks = out.__iter__

    def _check_dates(self, in_order: bool) -> None:
        """Ambiguous dates are harmless only if both readings put the rows in the same order."""
        times = self._log.reader.times
        if not times.ambiguous:
            return
        if not (in_order and is_sorted(c.get("day_first", c["time"]) for c in self._log.spool)):
            raise times.question()
        problem = times.question().problem
        message = f"{problem} The order is the same either way, but no dates can be shown."
        self.warnings.append(Notice("ambiguous_dates", message))
