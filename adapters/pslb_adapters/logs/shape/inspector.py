"""Choosing the columns to watch, and gathering what they show."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pslb_stream.diagnostics.losses import Standing
from pslb_stream.spec.experiment import HOLDS
from pslb_stream.status import Notice
from pslb_stream.support.arrays import Flags

from ...formats.csv_log import EXPORTED_HOLDS
from ..names import plain
from ..options import LogOptions
from ..sample import Column
from ..spool import Chunk, pick
from ..survey import Survey
from ..tables.rows import Format, Rows
from ..tables.table import Table
from .delays import Delays, could_date_rewards
from .disguised_totals import missing_zeros, totals
from .groups import Groups, could_name_groups, names_experiments
from .units import Units, could_name_units

# Each watched column is parsed on every row, so only the likeliest of each kind are.
_MOST_UNITS, _MOST_GROUPS = 3, 6
_METRICS = {"metric", "kpi", "measure", "measurement", "indicator"}
_WATCHED = "watched "


class Inspector:
    """Chooses by the first rows of the first file that has any.

    `remedies` has, by a warning's code, the flags that would read the log rightly.
    """

    def __init__(self, options: LogOptions, kind: str) -> None:
        self._options, self._kind = options, kind
        self.remedies: dict[str, dict[str, str]] = {}
        self._sample: tuple[Column, Column, list[Column]] | None = None
        self._watchers: list[tuple[str, Units | Groups | Delays]] = []

    @property
    def metric_name(self) -> str:
        """What a column such as "metric" says that every reward measures, if there is one."""
        others = self._sample[2] if self._sample else []
        return " ".join(c.values[0] for c in others if len(c.values) == 1 and c.words & _METRICS)

    def columns(self, table: Table, log: Format, chosen: dict[str, int]) -> dict[str, int]:
        """The further columns of this file that `add` needs, by made-up roles."""
        if self._sample is None:
            self._choose(table, log, chosen)
        places = {plain(name): i for i, name in enumerate(log.header) if i not in chosen.values()}
        return {_WATCHED + key: places[key] for key, _ in self._watchers if key in places}

    def add(self, rows: Rows, chunk: Chunk, usable: Flags) -> None:
        if self._watchers and usable.any():
            whole = bool(usable.all())
            chunk = chunk if whole else pick(chunk, usable)
            if self._kind != "events":
                sizes = np.maximum(chunk.get("count", 1), 1)
                chunk = chunk | {"reward": np.nan_to_num(chunk["reward"], posinf=0) / sizes}
            for key, watcher in self._watchers:
                cells: Any = rows.columns.get(_WATCHED + key)
                if cells is not None:
                    watcher.add(cells if whole else cells.filter(usable), chunk)

    def findings(self, kept: list[int], survey: Survey) -> Iterator[tuple[Notice, bool]]:
        """Each warning, and whether it holds the answer. `kept` are the codes of the real arms."""
        if self._sample is None:
            return
        arm, reward, others = self._sample
        if self._kind == "events" and self._options.count is None:
            for notice, remedy in totals(arm, reward, others, survey):
                self.remedies[notice.code] = remedy
                yield notice, True
        lacking = () if self._kind == "totals" else missing_zeros(reward, others, survey)
        yield from ((notice, True) for notice in (*lacking, *_exported_holds(others)))
        for _, watcher in self._watchers:
            for notice, holds in () if isinstance(watcher, Delays) else watcher.findings(kept):
                if holds:
                    self.remedies.setdefault(notice.code, watcher.remedy)
                yield notice, holds

    def threats(self, standing: Standing, kept: list[int], survey: Survey) -> Iterator[Notice]:
        for _, watcher in self._watchers:
            if isinstance(watcher, Delays):
                yield from watcher.holds(standing, kept, survey)
            elif isinstance(watcher, Units) and self._kind == "events":
                for notice in watcher.holds(standing, kept):
                    self.remedies.setdefault(notice.code, watcher.remedy)
                    yield notice

    def _choose(self, table: Table, log: Format, chosen: dict[str, int]) -> None:
        cells = log.peek({role: chosen[role] for role in ("arm", "reward")})
        if len(cells.get("arm", ())) < 2 or "reward" not in cells:
            return
        arm, reward = (
            Column.of(log.header[chosen[role]], cells[role]) for role in ("arm", "reward")
        )
        taken = {role: log.header[place] for role, place in chosen.items()}
        # Of "action=click", the column "action" is in use too.
        used = {name for whole in taken.values() for name in (whole, whole.partition("=")[0])}
        others, unit = [c for c in table.sample if c.name not in used], taken.get("unit")
        self._sample = arm, reward, others
        units = sorted(
            filter(could_name_units, others), key=lambda c: (not c.names_people, -len(c.values))
        )
        if self._kind != "events":  # Only people who have several of the units can still matter.
            own = next((c for c in table.sample if c.name == unit), None)
            units = [c for c in units if own and c.names_people and len(c.values) < len(own.values)]
        groups = sorted(filter(could_name_groups, others), key=lambda c: not names_experiments(c))
        dates = [column for column in others if could_date_rewards(column, reward)]
        dates = dates[: self._kind == "events"]
        self._watchers = [
            *((plain(column.name), Units(column)) for column in units[:_MOST_UNITS]),
            *((plain(column.name), Groups(column)) for column in groups[:_MOST_GROUPS]),
            *(
                (plain(column.name), Delays(column.name, self._options.date_order))
                for column in dates
            ),
        ]


def _exported_holds(others: list[Column]) -> Iterator[Notice]:
    message = (
        "The service that these events were exported from holds its answer, and the export has the "
        "same fault. The service's status says more."
    )
    codes = " ".join(value for c in others if c.name == EXPORTED_HOLDS for value in c.values)
    yield from (Notice(code, message) for code in HOLDS if code in codes.split())
