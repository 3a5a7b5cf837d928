"""A run's chart as a plotly figure."""

from html import escape
from typing import Any

from .series import COLOURS, ChartData


def figure(series: ChartData) -> Any:
    """Return a line and a shaded interval for each arm, or error bars if there is one point."""
    import plotly.graph_objects as go  # Slow to import.

    chart = go.Figure()
    x = series.x
    for (arm, (estimate, lower, upper)), colour in zip(series.bands.items(), COLOURS, strict=False):
        name = escape(arm, quote=False)  # Plotly reads some markup in labels.
        style = {"line_color": colour, "legendgroup": arm}
        if len(x) == 1:
            bars = {"array": upper - estimate, "arrayminus": estimate - lower, "symmetric": False}
            chart.add_scatter(
                x=[name], y=estimate, name=name, error_y=bars, mode="markers", **style
            )
            continue
        chart.add_scatter(
            x=[*x, *x[::-1]],
            y=[*upper, *lower[::-1]],
            fill="toself",
            fillcolor=colour,
            opacity=0.15,
            mode="none",
            hoverinfo="skip",
            showlegend=False,
            **style,
        )
        chart.add_scatter(x=x, y=estimate, name=name, mode="lines", **style)
    tick_format = ".3~p" if series.percentages else ""
    return chart.update_layout(
        title=escape(series.title, quote=False),
        template="plotly_white",
        showlegend=True,
        xaxis_title="users" if len(x) > 1 and isinstance(x[0], float) else None,
        yaxis={"range": [series.low, series.high], "tickformat": tick_format},
    )
