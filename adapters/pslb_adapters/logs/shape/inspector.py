"""Choosing the columns that the checks watch, and gathering their findings."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pslb_stream.diagnostics.standing import Standing
from pslb_stream.findings import HOLDS, Finding
from pslb_stream.support.arrays import Flags

from ..names import plain
from ..options import LogOptions
from ..roles.count_columns import counts_events
from ..sample import ColumnSample
from ..spool import Chunk, pick
from ..survey import Survey
from ..tables.rows import RowBatch, TableReader
from ..tables.table import ExportRemarks, LogTable
from .delays import ConversionDelayCheck
from .disguised_totals import check_for_missing_zeros, check_for_totals
from .groups import MixedExperimentsCheck, could_name_groups, names_experiments
from .units import RepeatedUnitsCheck, could_name_units

# Each watched column is parsed on every row, so only the likeliest of each kind are watched.
_MOST_UNIT_COLUMNS = 3
_MOST_GROUP_COLUMNS = 6
_METRIC_WORDS = {"metric", "kpi", "measure", "measurement", "indicator"}
_HELD_BY_SERVICE = (
    "The service that these rows were exported from holds its answer, and the export has the "
    "same fault. The service's status says more."
)


@dataclass(frozen=True)
class _FirstRows:
    """The start of the log. `others` are the columns that have no role."""

    arm: ColumnSample
    reward: ColumnSample
    others: list[ColumnSample]


class ShapeInspector:
    """Runs the checks of a log's shape while the log is read.

    It picks the columns to watch from the first rows of the first table that has any. `kind` says
    what the rows stand for. `remedies` has, by a finding's code, the options with which the log
    would be read rightly. In the checks, `kept` lists the codes of the real arms.
    """

    def __init__(self, options: LogOptions, kind: str) -> None:
        self.remedies: dict[str, dict[str, str]] = {}
        self._options = options
        self._kind = kind
        self._first_rows: _FirstRows | None = None
        self._unit_checks: list[RepeatedUnitsCheck] = []
        self._group_checks: list[MixedExperimentsCheck] = []
        self._delay_checks: list[ConversionDelayCheck] = []
        self._remarks: list[ExportRemarks] = []

    @property
    def metric_name(self) -> str:
        """What a column such as "metric" says that every reward measures, if there is one."""
        others = self._first_rows.others if self._first_rows else []
        constant = (column for column in others if len(column.values) == 1)
        return " ".join(column.values[0] for column in constant if column.words & _METRIC_WORDS)

    @property
    def steering(self) -> list[str]:
        """The ramps, pauses and drops that an export records, as it writes them."""
        return list(dict.fromkeys(cell for each in self._remarks for cell in each.steering))

    def columns(
        self, table: LogTable, reader: TableReader, chosen: dict[str, int]
    ) -> dict[str, int]:
        """Start on a table, and return the positions of the further columns that `add` needs."""
        if self._first_rows is None:
            self._choose_checks(table, reader, chosen)
        self._remarks.append(table.remarks)
        watched = {_role_of(check.name) for check in self._checks}
        positions = {
            _role_of(name): position
            for position, name in enumerate(reader.header)
            if position not in chosen.values()
        }
        wanted = {role: position for role, position in positions.items() if role in watched}
        remarks = ExportRemarks.columns(reader.header)
        return wanted | {role: p for role, p in remarks.items() if p not in chosen.values()}

    def add(self, rows: RowBatch, chunk: Chunk, usable: Flags) -> None:
        """Show the checks one batch of the current table. `chunk` has its arms and rewards."""
        self._remarks[-1].add(rows.columns)
        if not self._checks or not usable.any():
            return
        all_usable = bool(usable.all())
        if not all_usable:
            chunk = pick(chunk, usable)
        if self._kind != "events":
            sizes = np.maximum(chunk.get("count", 1), 1)
            chunk = chunk | {"reward": np.nan_to_num(chunk["reward"], posinf=0) / sizes}
        for check in self._checks:
            cells: Any = rows.columns.get(_role_of(check.name))
            if cells is not None:
                check.add(cells if all_usable else cells.filter(usable), chunk)

    def check_log(self, kept: list[int], survey: Survey) -> Iterator[Finding]:
        """Yield what is wrong with the log's shape, whichever arm leads."""
        first = self._first_rows
        if first is None:
            return
        if self._kind == "events" and self._options.count is None:
            counts = (c.name for c in first.others if counts_events(c, first.arm, first.reward))
            count = next(counts, None)
            findings = check_for_totals(count, first.others, survey)
            yield from self._noting_remedy(findings, {"count": count} if count else {})
        if self._kind != "totals":
            yield from check_for_missing_zeros(first.reward, first.others, survey)
        held = {code for remarks in self._remarks for code in remarks.holds}
        yield from (Finding(code, _HELD_BY_SERVICE, "hold") for code in HOLDS if code in held)
        for check in self._unit_checks + self._group_checks:
            yield from self._noting_remedy(check.check_log(kept), check.remedy)

    def check_leader(
        self, standing: Standing, kept: list[int], survey: Survey
    ) -> Iterator[Finding]:
        """Yield the faults of shape without which another arm might lead."""
        if self._kind == "events":
            for check in self._unit_checks:
                yield from self._noting_remedy(check.check_leader(standing, kept), check.remedy)
        for delays in self._delay_checks:
            yield from delays.check_leader(standing, kept, survey)

    @property
    def _checks(self) -> list[RepeatedUnitsCheck | MixedExperimentsCheck | ConversionDelayCheck]:
        return [*self._unit_checks, *self._group_checks, *self._delay_checks]

    def _noting_remedy(
        self, findings: Iterator[Finding], remedy: dict[str, str]
    ) -> Iterator[Finding]:
        for finding in findings:
            if finding.effect == "hold":
                self.remedies.setdefault(finding.code, remedy)
            yield finding

    def _choose_checks(self, table: LogTable, reader: TableReader, chosen: dict[str, int]) -> None:
        cells = reader.peek({role: chosen[role] for role in ("arm", "reward")})
        if len(cells.get("arm", ())) < 2 or "reward" not in cells:
            return
        names = {role: reader.header[position] for role, position in chosen.items()}
        arm = ColumnSample.of(names["arm"], cells["arm"])
        reward = ColumnSample.of(names["reward"], cells["reward"])
        # Of "action=click", the column "action" is in use too.
        used = {*names.values(), *(name.partition("=")[0] for name in names.values())}
        others = [column for column in table.sample if column.name not in used]
        self._first_rows = _FirstRows(arm, reward, others)

        units = sorted(
            filter(could_name_units, others), key=lambda c: (not c.names_people, -len(c.values))
        )
        if self._kind != "events":  # Only people who have several of the units can still matter.
            unit = next((c for c in table.sample if c.name == names.get("unit")), None)
            unit_count = len(unit.values) if unit else 0
            units = [c for c in units if c.names_people and len(c.values) < unit_count]
        self._unit_checks = list(map(RepeatedUnitsCheck, units[:_MOST_UNIT_COLUMNS]))

        groups = sorted(filter(could_name_groups, others), key=lambda c: not names_experiments(c))
        self._group_checks = list(map(MixedExperimentsCheck, groups[:_MOST_GROUP_COLUMNS]))

        if self._kind == "events":
            dates = next((c for c in others if c.could_date(reward)), None)
            if dates is not None:
                self._delay_checks = [ConversionDelayCheck(dates.name, self._options.date_order)]


def _role_of(column_name: str) -> str:
    """Return the key of a watched column in a batch, which is the same however it is spelled."""
    return f"watched {plain(column_name)}"
