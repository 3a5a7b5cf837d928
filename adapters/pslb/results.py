"""What `analyze` returns."""

import os
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pyarrow as pa

from pslb_adapters.monitoring.overview import Overview
from pslb_stream import Status
from pslb_stream.report.metric_table import metric_rows

_COMPARISON_FIELDS = ("difference", "lower", "upper", "lift", "lift_lower", "lift_upper")
_CONCLUSION_FIELDS = (*_COMPARISON_FIELDS, "p_value")
_SCHEMA = pa.schema(
    {"metric": "utf8", "arm": "utf8", "events": "int64", "mean": "double"}
    | dict.fromkeys(_COMPARISON_FIELDS, "double")
    | {"held": "bool", "conclusion_against": "utf8"}
    | dict.fromkeys((f"conclusion_{field}" for field in _CONCLUSION_FIELDS), "double")
)
_MOST_ARMS_SHOWN = 20


class Result:
    """The analysis of one experiment. A notebook shows it as a table and a chart.

    Attributes
    ----------
    status
        The conclusion, the recommendation and the warnings, as `pslb replay --json` prints them.
    notes
        Sentences that say how the table was read.

    """

    def __init__(
        self, chart: dict[str, Any], notes: Sequence[str], title: str, from_polars: bool
    ) -> None:
        self.status: Status = chart["status"]
        self.notes = tuple(notes)
        self._overview = Overview.of(self.status, ongoing="ongoing=True")
        self._chart = chart
        self._title = title
        self._from_polars = from_polars

    def to_frame(self) -> Any:
        """Return each metric's mean in each arm, with its difference and lift over the control.

        The bounds from `lower` to `lift_upper` hold however often you look. The columns that begin
        with `conclusion_` have the figures for one look, which are those that a result shows.

        The frame is polars if the table was, and otherwise pandas, or Arrow without pandas.
        """
        return _as_frame(pa.Table.from_pylist(list(self._rows()), _SCHEMA), self._from_polars)

    def plot(self) -> Any:
        """Return a plotly figure of the lifts and their intervals over time, or of the means."""
        from pslb_adapters.monitoring.figure import figure
        from pslb_adapters.monitoring.series import ChartData

        return figure(ChartData.of(self._chart))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the self-contained HTML report to `path`."""
        from pslb_adapters.monitoring.dashboard.page import report_page

        page = report_page(self._chart | {"title": self._title, "notes": self.notes})
        Path(path).write_text(page, "utf-8")

    def __repr__(self) -> str:
        status, overview = self.status, self._overview
        lines = [overview.headline, *overview.sentences]
        for row in metric_rows(status, _MOST_ARMS_SHOWN):
            lines.append(f"  {row.metric}, {row.arm}: {row.mean} {row.lift}".rstrip())
        lines.append(overview.assumption)
        for warning in status.warnings:
            if warning.message != overview.reason and warning not in overview.proved_warnings:
                lines.append(f"Warning ({warning.code}): {warning.message}")
        return "\n".join(filter(None, lines))

    def _repr_html_(self) -> str:
        from pslb_adapters.monitoring.notebook import as_html
        from pslb_adapters.monitoring.series import ChartData

        return as_html(self.status, self._overview, ChartData.of(self._chart), self.notes)

    def _rows(self) -> Iterator[dict[str, Any]]:
        status = self.status
        comparisons = {(each.metric, each.arm): each for each in status.comparisons}
        conclusion = status.conclusion
        concluded = {(c.metric, c.arm): c for c in conclusion.comparisons} if conclusion else {}
        control_first = sorted(status.arms, key=lambda arm: arm.name != status.control)
        for metric in status.metrics:
            for arm in control_first:
                comparison = comparisons.get((metric.name, arm.name))
                one_look = concluded.get((metric.name, arm.name))
                yield {
                    "metric": metric.name,
                    "arm": arm.name,
                    "events": arm.events,
                    "mean": arm.mean if metric.role == "main" else metric.means.get(arm.name),
                    **{field: getattr(comparison, field, None) for field in _COMPARISON_FIELDS},
                    "held": bool(status.held),
                    "conclusion_against": conclusion.against if conclusion else None,
                    **{
                        f"conclusion_{field}": getattr(one_look, field, None)
                        for field in _CONCLUSION_FIELDS
                    },
                }


class Results(Mapping[str, Result]):
    """A `Result` for each value of the column `by`.

    Attributes
    ----------
    errors
        For each value that has no result, the reason.

    """

    def __init__(self, by: str, results: dict[str, Result], errors: dict[str, str]) -> None:
        self.errors = errors
        self._by = by
        self._results = results

    def __getitem__(self, value: Any) -> Result:
        return self._results[str(value)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def to_frame(self) -> Any:
        """Return the frames of all the results as one, with the values of `by` in front."""
        name = f"by_{self._by}" if self._by in _SCHEMA.names else self._by
        rows = [{name: value} | row for value, result in self.items() for row in result._rows()]
        table = pa.Table.from_pylist(rows, _SCHEMA.insert(0, pa.field(name, "utf8")))
        return _as_frame(table, next(iter(self.values()))._from_polars)

    def __repr__(self) -> str:
        shown = {value: repr(result) for value, result in self.items()}
        shown |= {value: f"No result: {error}" for value, error in self.errors.items()}
        return "\n\n".join(f"{self._by} = {value}\n{text}" for value, text in shown.items())

    def _repr_html_(self) -> str:
        shown = {value: result._repr_html_() for value, result in self.items()}
        for value, error in self.errors.items():
            shown[value] = f"<p>No result: {escape(error)}</p>"
        return "".join(
            f"<h3>{escape(f'{self._by} = {value}')}</h3>{html}" for value, html in shown.items()
        )


def _as_frame(table: Any, as_polars: bool) -> Any:
    if as_polars:
        import polars

        return polars.from_arrow(table)
    return table.to_pandas() if find_spec("pandas") else table
