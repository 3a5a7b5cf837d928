"""Figures as people read them."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta

from ..status import Comparison, MetricStatus, Status
from ..support.config import DAY, seconds
from ..support.times import spoken_days

_LISTED = 5


def label(metric: MetricStatus) -> str:
    """Name a metric, as in "latency over 750"."""
    return metric.name if metric.threshold is None else f"{metric.name} over {metric.threshold:g}"


def direction(metric: MetricStatus) -> str:
    return f"{'higher' if metric.goal == 'max' else 'lower'} is better"


def level(metric: MetricStatus, value: float | None) -> str:
    """Write a mean, with enough digits to tell the metric's arms apart. Rates are percentages."""
    if value is None:
        return "?"
    decimals = _decimals(metric, value)
    return f"{100 * value:,.{decimals}f}%" if metric.rate else f"{value:,.{decimals}f}"


def change(metric: MetricStatus, value: float | None) -> str:
    """Write a difference of two means. That of two rates is in percentage points."""
    if value is None:
        return "?"
    decimals = _decimals(metric, value)
    return f"{100 * value:+,.{decimals}f} pp" if metric.rate else f"{value:+,.{decimals}f}"


def _decimals(metric: MetricStatus, value: float) -> int:
    """Return the decimals for three significant digits, or up to six where the arms are closer."""
    means = [mean for mean in metric.means.values() if mean is not None] or [value]
    size = max(map(abs, means)) or abs(value)
    if size <= 1e-13:
        return 0
    spread = max(means) - min(means)
    finest = max(min(size / 100, spread or size), size / 1e5)
    if metric.rate:
        finest *= 100
    return min(max(-math.floor(math.log10(finest)), 0), 12)


def amount(metric: MetricStatus, value: float | None) -> str:
    """Write a declared amount, such as a tolerance."""
    return f"{100 * (value or 0):.4g} pp" if metric.rate else f"{value:.6g}"


def percent(lift: float | None) -> str:
    """Write a lift as a percentage, with more decimals the smaller it is.

    >>> [percent(lift) for lift in (0.1249, -0.0312, 0.00042, 31.0, None)]
    ['+12%', '-3.1%', '+0.04%', '+3,100%', '?']
    """
    if lift is None:
        return "?"
    if abs(lift) >= 0.095 or not lift:
        return f"{lift:+,.0%}"
    return f"{lift:+.1%}" if abs(lift) >= 0.00095 else f"{lift:+.2%}"


def lift_with_interval(comparison: Comparison, metric: MetricStatus) -> str:
    """Write a lift and its interval, or the difference where the control's mean may be 0."""
    lower, upper = comparison.lift_lower, comparison.lift_upper
    if comparison.lift is not None and lower is not None and upper is not None:
        return f"{percent(comparison.lift)} ({percent(lower)} to {percent(upper)})"
    if comparison.lower is None:
        return (
            percent(comparison.lift) if comparison.lift else change(metric, comparison.difference)
        )
    ends = f"{change(metric, comparison.lower)} to {change(metric, comparison.upper)}"
    return f"{change(metric, comparison.difference)} ({ends})"


def figure(status: Status, comparison: Comparison) -> str:
    """Write a comparison in full, as in "conversion 3.00% → 3.36%, +12% (+4.1% to +20%)"."""
    metric = metric_of(status, comparison)
    before, after = (level(metric, metric.means[a or ""]) for a in (status.control, comparison.arm))
    return f"{label(metric)} {before} → {after}, {lift_with_interval(comparison, metric)}"


def metric_of(status: Status, comparison: Comparison) -> MetricStatus:
    return next(metric for metric in status.metrics if metric.name == comparison.metric)


def elapsed(status: Status) -> str:
    """Say how long the experiment has run, as in "after 21 days"."""
    if status.start is None or status.time is None or status.time == status.start:
        return f"after {users(status.events)}"
    end = datetime.fromisoformat(status.time)
    # Totals and plain dates stand at the start of the period that they cover.
    if calendar := status.calendar:
        length = timedelta(seconds=seconds(calendar.period, "calendar.period"))
        begun = [p for p in calendar.periods if datetime.fromisoformat(p.start) <= end]
        if begun and (begun[-1].state != "open" or datetime.fromisoformat(begun[-1].start) == end):
            end = max(end, datetime.fromisoformat(begun[-1].start) + length)
    days = (end - datetime.fromisoformat(status.start)).total_seconds() / DAY
    if calendar is None and days.is_integer():
        days += 1
    return f"after {spoken_days(round(days) if days > 3 else days)}"


def regime_word(status: Status) -> str:
    """Return the words for a stretch with the same conditions, such as "day"."""
    return "set of conditions" if status.calendar is None else status.calendar.unit


def users(count: int) -> str:
    return "1 user" if count == 1 else f"{count:,} users"


def listing(names: Sequence[str], last_word: str = "and") -> str:
    """Write a few names as a sentence would.

    >>> listing(["a", "b", "c"], "or"), listing("abcdefgh")
    ('a, b or c', 'a, b, c, d, e and 3 more')
    """
    if len(names) > _LISTED + 1:
        names = [*names[:_LISTED], f"{len(names) - _LISTED} more"]
    *others, last = names
    return f"{', '.join(others)} {last_word} {last}" if others else last


def tolerances(guardrails: Sequence[MetricStatus]) -> str:
    return ", ".join(f"{amount(m, m.tolerance)} on {label(m)} ({direction(m)})" for m in guardrails)


# Each of these sentences may be empty, and begins with a space when it is not.


def passed_guardrails(guardrails: Sequence[MetricStatus]) -> str:
    """Say that an arm has passed these guardrails."""
    text = ""
    if limited := [metric for metric in guardrails if metric.tolerance]:
        text += f" It is within {tolerances(limited)}."
    if unlimited := [f"{label(m)} ({direction(m)})" for m in guardrails if not m.tolerance]:
        text += f" No harm is shown on {listing(unlimited, 'or')}."
    return text


def safe_gap(status: Status) -> str:
    """Say what is proved of the long run, unless some stretch is worse than the safe gap."""
    long_run, metric = status.verdicts.long_run, status.metrics[0]
    if long_run.safe_gap is None:
        return ""
    return (
        f" In the long run no arm is more than {amount(metric, status.epsilon)} ahead of "
        f"{long_run.safe_arm}, unless some {regime_word(status)} can put it more than "
        f"{amount(metric, long_run.safe_gap)} behind (the safe gap)."
    )


def proved_claim(status: Status) -> str:
    """Say what the open-ended rules have proved, beside an answer from a fixed look."""
    long_run = status.verdicts.long_run
    if long_run.arm is None:
        claim = safe_gap(status)
    else:
        margin = amount(status.metrics[0], status.epsilon)
        claim = f" In the long run no arm is more than {margin} ahead of {long_run.arm}."
    if not claim:
        return ""
    how = "Also shown by a stricter rule" if long_run.approximate else "Also proved"
    unit = regime_word(status)
    given = "" if status.calendar is None or unit == "day" else f" if {unit}s are independent"
    return f" {how}, on all the data{given}:{claim.replace(' In', ' in', 1)}"
