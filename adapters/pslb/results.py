"""What `analyze` returns."""

import os
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pyarrow as pa

from pslb_adapters.monitoring.dashboard.page import report_page
from pslb_adapters.monitoring.figure import figure
from pslb_adapters.monitoring.notebook import as_html
from pslb_adapters.monitoring.series import Series
from pslb_stream import Status
from pslb_stream.report.metric_table import metric_rows

_FIGURES = ("difference", "lower", "upper", "lift", "lift_lower", "lift_upper")
_SCHEMA = pa.schema(
    {"metric": "utf8", "arm": "utf8", "events": "int64", "mean": "double"}
    | dict.fromkeys(_FIGURES, "double")
    | {"held": "bool"}
)


class Result:
    """One experiment's `status`, and `notes` on how its table was read."""

    def __init__(
        self, chart: dict[str, Any], notes: Sequence[str], title: str, library: str
    ) -> None:
        self.status: Status = chart["status"]
        self.notes = tuple(notes)
        self._chart, self._title, self._library = chart, title, library

    def to_frame(self) -> Any:
        """A row for each metric and arm, with its mean, and its difference and lift over the
        control. It is polars if the table was, and otherwise pandas, or Arrow without pandas."""
        return _frame(pa.Table.from_pylist(list(self._rows()), _SCHEMA), self._library)

    def plot(self) -> Any:
        """A plotly figure of the lifts with their intervals over time, or else of the means."""
        return figure(Series.of(self._chart))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the self-contained HTML report."""
        page = report_page(self._chart | {"title": self._title, "notes": self.notes})
        Path(path).write_text(page, "utf-8")

    def __repr__(self) -> str:
        status = self.status
        rows = (
            f"  {r.metric}, {r.arm}: {r.mean} {r.lift}".rstrip() for r in metric_rows(status, 20)
        )
        warnings = (n for n in status.warnings if n.message != status.recommendation.reason)
        lines = [status.recommendation.headline, status.recommendation.reason, *rows]
        return "\n".join([*lines, *(f"Warning ({n.code}): {n.message}" for n in warnings)])

    def _repr_html_(self) -> str:
        return as_html(self.status, Series.of(self._chart), self.notes)

    def _rows(self) -> Iterator[dict[str, Any]]:
        status = self.status
        compared = {(c.metric, c.arm): c for c in status.comparisons}
        for metric in status.metrics:
            for arm in sorted(status.arms, key=lambda arm: arm.name != status.control):
                mean = arm.mean if metric.role == "main" else metric.means.get(arm.name)
                row = {"metric": metric.name, "arm": arm.name, "events": arm.events, "mean": mean}
                comparison = compared.get((metric.name, arm.name))
                yield (
                    row
                    | {key: getattr(comparison, key, None) for key in _FIGURES}
                    | {"held": bool(status.held)}
                )


class Results(Mapping[str, Result]):
    """A result for each value of the column `by`. `errors` says why other values have none."""

    def __init__(self, by: str, results: dict[str, Result], errors: dict[str, str]) -> None:
        self._by, self._results, self.errors = by, results, errors

    def __getitem__(self, value: Any) -> Result:
        return self._results[str(value)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def to_frame(self) -> Any:
        """Those of all the results, after a column with the values."""
        name = f"by_{self._by}" if self._by in _SCHEMA.names else self._by
        rows = [{name: value} | row for value, result in self.items() for row in result._rows()]
        table = pa.Table.from_pylist(rows, _SCHEMA.insert(0, pa.field(name, "utf8")))
        return _frame(table, next(iter(self.values()))._library)

    def __repr__(self) -> str:
        shown = {v: repr(r) for v, r in self.items()} | {
            v: f"No result: {e}" for v, e in self.errors.items()
        }
        return "\n\n".join(f"{self._by} = {value}\n{text}" for value, text in shown.items())

    def _repr_html_(self) -> str:
        shown = {value: result._repr_html_() for value, result in self.items()}
        shown |= {
            value: f"<p>No result: {escape(error)}</p>" for value, error in self.errors.items()
        }
        return "".join(f"<h3>{escape(f'{self._by} = {v}')}</h3>{html}" for v, html in shown.items())


def _frame(table: Any, library: str) -> Any:
    if library == "polars":
        import polars

        return polars.from_arrow(table)
    return table.to_pandas() if find_spec("pandas") else table
