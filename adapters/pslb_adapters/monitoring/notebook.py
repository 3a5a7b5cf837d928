"""A result as HTML with no script, which shows in any notebook, even one that is only viewed."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from html import escape

import numpy as np

from pslb_stream import Status
from pslb_stream.report.metric_table import metric_rows
from pslb_stream.status import Notice
from pslb_stream.support.arrays import Floats

from .overview import STRONGER_CLAIM, Overview
from .series import COLOURS, Band, ChartData

_WIDTH, _HEIGHT = 640, 260
# The edges of the plot within the picture. The legend is to its right.
_LEFT, _RIGHT = 64, 510
_TOP, _BOTTOM = 28, 232
_MOST_ARMS = 20


def as_html(status: Status, overview: Overview, series: ChartData, notes: Sequence[str]) -> str:
    """Return the answer, its table and its warnings, and then the chart and what is folded away."""
    holds = [each for each in status.warnings if each.code in status.held]
    warnings = [each for each in (*holds, *overview.warnings) if each.message != overview.reason]
    parts = [
        _tags("h4", [overview.headline]),
        _paragraphs(*overview.sentences),
        _table(status, overview),
        _paragraphs(overview.assumption, *map(_warning, warnings)),
    ]
    if series.x:
        parts += [_svg(series), _paragraphs(overview.bands)]
    if overview.kind != "proved" and not status.held:
        parts.append(_folded("The stronger claim", _proved_claims(status, overview)))
    parts.append(_folded("How the table was read", notes))
    # The classes keep a notebook from reading dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _table(status: Status, overview: Overview) -> str:
    rows = [_tags("th", ["metric", "arm", "users", "mean", f"lift ({overview.intervals})", ""])]
    for row in metric_rows(status, _MOST_ARMS):
        cells = [row.metric, row.arm, f"{row.events:,}", row.mean, row.lift, row.remark]
        rows.append(_tags("td", cells))
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def _proved_claims(status: Status, overview: Overview) -> Iterator[str]:
    yield STRONGER_CLAIM
    for verdict in (status.verdicts.observed, status.verdicts.long_run):
        answer = verdict.arm or "Still open"
        if verdict.arm and verdict.approximate:
            answer += " (approximate)"
        yield f"{verdict.question} {answer}. {verdict.note}"
    yield from map(_warning, overview.proved_warnings)


def _warning(notice: Notice) -> str:
    return f"Warning ({notice.code}): {notice.message}"


def _folded(title: str, texts: Iterable[str]) -> str:
    return f"<details><summary>{title}</summary>{_tags('p', texts)}</details>"


def _paragraphs(*texts: str) -> str:
    return _tags("p", filter(None, texts))


def _tags(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _svg(series: ChartData) -> str:
    title = escape(series.title)
    marks = "".join([*_axes(series), *_arms(series)])
    return (
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" width="{_WIDTH}" role="img" aria-label="{title}" '
        f'style="max-width:100%;font:12px sans-serif" fill="currentColor">'
        f'<text x="{_LEFT}" y="16">{title}</text>{marks}</svg>'
    )


def _y_of(series: ChartData, values: Floats | float) -> Floats:
    return np.asarray(np.interp(values, [series.low, series.high], [_BOTTOM, _TOP]))


def _axes(series: ChartData) -> Iterator[str]:
    """Yield the grid lines with their values, and the labels of the first and last point."""
    for tick in _ticks(series.low, series.high):
        text = f"{100 * tick:.6g}%" if series.percentages else f"{tick:.6g}"
        y = _y_of(series, tick)
        opacity = 0.2 if tick else 0.8
        yield f'<path d="M{_LEFT} {y:.1f}H{_RIGHT}" stroke="gray" opacity="{opacity}"/>'
        yield f'<text x="{_LEFT - 6}" y="{y + 4:.1f}" text-anchor="end">{text}</text>'
    if len(series.x) > 1:
        yield _point_label(series.x[0], _LEFT, "start")
    yield _point_label(series.x[-1], _RIGHT, "end")


def _point_label(moment: datetime | float, x: int, anchor: str) -> str:
    if isinstance(moment, datetime):
        text = f"{moment:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
    else:
        text = f"{moment:,.0f} users"
    return f'<text x="{x}" y="{_HEIGHT - 8}" text-anchor="{anchor}">{text}</text>'


def _arms(series: ChartData) -> Iterator[str]:
    """Yield each arm's shaded interval, its line and its entry in the legend."""
    moments = np.array([x.timestamp() if isinstance(x, datetime) else x for x in series.x])
    xs = np.interp(moments, moments[[0, -1]], [_LEFT, _RIGHT])
    for place, (arm, band) in enumerate(series.bands.items()):
        if len(moments) == 1:  # One point makes no line, so each arm gets a short bar.
            middle = _LEFT + (place + 0.5) * (_RIGHT - _LEFT) / len(series.bands)
            xs = middle + np.array([-20, 20])
            band = Band(*(values.repeat(2) for values in band))
        known = np.isfinite(band.estimate)
        estimate, lower, upper = (_points(xs[known], _y_of(series, each[known])) for each in band)
        colour = COLOURS[place]
        pen = f'fill="none" stroke="{colour}" stroke-width="2"'
        legend_y = _TOP + 12 + 18 * place
        yield f'<polygon points="{" ".join(upper + lower[::-1])}" fill="{colour}" opacity="0.15"/>'
        yield f'<polyline points="{" ".join(estimate)}" {pen}/>'
        yield f'<text x="{_RIGHT + 8}" y="{legend_y}" fill="{colour}">{escape(arm[:18])}</text>'


def _points(xs: Floats, ys: Floats) -> list[str]:
    return [f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True)]


def _ticks(low: float, high: float) -> list[float]:
    """Return about three to seven round values between the two."""
    power = 10 ** np.floor(np.log10((high - low) / 3))
    step = float(max(n * power for n in (1, 2, 5) if n * power <= 1.01 * (high - low) / 3))
    return [n * step for n in range(int(np.ceil(low / step)), int(np.floor(high / step)) + 1)]
