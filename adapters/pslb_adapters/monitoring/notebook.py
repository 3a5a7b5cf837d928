"""A result as HTML with no script, which shows in any notebook, even one that is only viewed."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from html import escape

import numpy as np

from pslb_stream import Status
from pslb_stream.report.metric_table import metric_rows
from pslb_stream.support.arrays import Floats

from .series import COLOURS, Series

_WIDTH, _HEIGHT, _LEFT, _TOP, _RIGHT, _BOTTOM = 640, 260, 64, 28, 130, 28
_MOST_ARMS = 20


def as_html(status: Status, series: Series, notes: Sequence[str]) -> str:
    advice = status.recommendation
    cells = (
        (row.metric, row.arm, f"{row.events:,}", row.mean, row.lift, row.remark)
        for row in metric_rows(status, _MOST_ARMS)
    )
    headings = (
        "metric",
        "arm",
        "events",
        "mean",
        f"lift ({100 * (1 - status.delta):.12g}% interval)",
        "",
    )
    warnings = (n for n in status.warnings if n.message != advice.reason)
    # The classes keep a notebook from reading dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{_tags("h4", [advice.headline])}'
        f"{_tags('p', [advice.reason])}<table><tr>{_tags('th', headings)}</tr>"
        f"{''.join(f'<tr>{row}</tr>' for row in (_tags('td', row) for row in cells))}</table>"
        f"{_svg(series) if series.x else ''}"
        f"{_tags('p', (f'Warning ({n.code}): {n.message}' for n in warnings))}"
        f"<details><summary>How the table was read</summary>{_tags('p', notes)}</details></div>"
    )


def _tags(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _svg(series: Series) -> str:
    title = escape(series.title)
    return (
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" width="{_WIDTH}" role="img" aria-label="{title}" '
        f'style="max-width:100%;font:12px sans-serif" fill="currentColor">'
        f'<text x="{_LEFT}" y="16">{title}</text>{"".join(_marks(series))}</svg>'
    )


def _marks(series: Series) -> Iterator[str]:
    moments = np.array([x.timestamp() if isinstance(x, datetime) else x for x in series.x])
    left, right, bottom = _LEFT, _WIDTH - _RIGHT, _HEIGHT - _BOTTOM
    single = len(moments) == 1

    def y_of(values: Floats | float) -> Floats:
        return np.asarray(np.interp(values, [series.low, series.high], [bottom, _TOP]))

    for tick in _ticks(series.low, series.high):
        text, y = f"{100 * tick:.6g}%" if series.percentages else f"{tick:.6g}", y_of(tick)
        yield f'<path d="M{left} {y:.1f}H{right}" stroke="gray" opacity="{0.2 if tick else 0.8}"/>'
        yield f'<text x="{left - 6}" y="{y + 4:.1f}" text-anchor="end">{text}</text>'
    for x, moment, anchor in ((left, series.x[0], "start"), (right, series.x[-1], "end"))[single:]:
        text = (
            f"{moment:%Y-%m-%d %H:%M}" if isinstance(moment, datetime) else f"{moment:,.0f} events"
        )
        text = text.removesuffix(" 00:00")
        yield f'<text x="{x}" y="{_HEIGHT - 8}" text-anchor="{anchor}">{text}</text>'
    for place, (arm, rows) in enumerate(series.lines.items()):
        xs, colour = np.interp(moments, moments[[0, -1]], [left, right]), COLOURS[place]
        if single:  # One point has no course, so each arm gets a bar.
            middle = left + (place + 0.5) * (right - left) / len(series.lines)
            xs, rows = middle + np.array([-20, 20]), rows.repeat(2, axis=1)
        known = np.isfinite(rows[0])
        estimate, lower, upper = (
            [f"{x:.1f},{y:.1f}" for x, y in zip(xs[known], y_of(row[known]), strict=True)]
            for row in rows
        )
        yield f'<polygon points="{" ".join(upper + lower[::-1])}" fill="{colour}" opacity="0.15"/>'
        pen, line = f'fill="none" stroke="{colour}" stroke-width="2"', _TOP + 12 + 18 * place
        yield f'<polyline points="{" ".join(estimate)}" {pen}/>'
        yield f'<text x="{right + 8}" y="{line}" fill="{colour}">{escape(arm[:18])}</text>'


def _ticks(low: float, high: float) -> list[float]:
    power = 10 ** np.floor(np.log10((high - low) / 3))
    step = float(max(n * power for n in (1, 2, 5) if n * power <= 1.01 * (high - low) / 3))
    return [n * step for n in range(int(np.ceil(low / step)), int(np.floor(high / step)) + 1)]
