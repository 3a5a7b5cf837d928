"""Completing the `[metrics]` tables from a log."""

from collections.abc import Iterable
from typing import Any

from pslb_stream.support.direction import lower_is_better

from .names import metric_role
from .spool import Chunk


def usual_range(low: float, high: float) -> tuple[float, float]:
    """The range to assume for values from `low` to `high`."""
    if low >= 0 and high <= 1:
        return 0.0, 1.0
    low = 0.0 if 0 < low <= high / 2 else low
    return (min(low, 0), max(high, 0)) if low == high else (low, high)


def stand_ins(metrics: Any) -> Any:
    """The tables with what only the log can tell filled in, so that the rest can be checked."""
    if not isinstance(metrics, dict) or not all(isinstance(t, dict) for t in metrics.values()):
        return metrics
    return {
        name: {"reward_range": [-1e29, 1e29], "baseline": table.get("reward_range", [1])[-1]}
        | table
        if isinstance(table.get("reward_range", []), list) and table.get("reward_range") != []
        else table
        for name, table in metrics.items()
    }


class InferredMetrics:
    """`tables` are complete. `estimated` names those whose range came from the log."""

    def __init__(
        self,
        declared: dict[str, Any],
        chunks: Iterable[Chunk],
        control: int | None,
        as_served: bool,
    ) -> None:
        self.tables = {name: dict(table) for name, table in declared.get("metrics", {}).items()}
        self.notes: list[str] = []
        self.estimated: list[str] = []
        summaries: dict[str, list[tuple[float, float, float, int]]] = {n: [] for n in self.tables}
        for chunk in chunks if self.tables else ():
            for name, rows in summaries.items():
                values = chunk[metric_role(name)]
                own = chunk["arm"] == control
                events = chunk["count"][own].sum() if "count" in chunk else own.sum()
                rows.append((values.min(), values.max(), values[own].sum(), events))
        for name, table in self.tables.items():
            lows, highs, totals, counts = zip(*summaries[name], strict=True)
            exact = table.get("intervals", declared.get("intervals", "exact")) == "exact"
            if not table.keys() & {"reward_range", "threshold"} and (exact or not as_served):
                table["reward_range"] = usual_range(float(min(lows)), float(max(highs)))
                self.estimated += [f"the range of {name}"] * (table["reward_range"] != (0, 1))
            if "%" in str(table.get("tolerance")) and "baseline" not in table:
                low, high = table.get("reward_range", (-1e29, 1e29))
                table["baseline"] = min(
                    max(float(f"{sum(totals) / max(sum(counts), 1):.3g}"), low), high
                )
                self.notes.append(f"The control's mean {name} is {table['baseline']:g}.")
            if "goal" not in table:
                way = "Lower" if lower_is_better(name) else "Higher"
                self.notes.append(f"{way} {name} is taken as better ({name}:min or {name}:max).")
