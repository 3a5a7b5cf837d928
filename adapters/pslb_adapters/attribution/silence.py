"""Findings about units that reported nothing, and so took a default in place of a value."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pslb_stream import Status
from pslb_stream.findings import Finding
from pslb_stream.rules.data_quality import Silence, no_rewards, rewards_stopped
from pslb_stream.spec.attribution import MetricAttribution
from pslb_stream.status import has_answer

# A metric that one arm reports this often is measured for everyone, so a gap is no 0.
_USUALLY = 0.9
# By how many standard errors another arm must report it less often.
_ERRORS = 4.0


def missing_rewards(
    status: Status, main: MetricAttribution, silence: Silence, decided: bool
) -> Iterator[Finding]:
    """Yield a finding if rewards never came or have stopped, and the default hides that.

    The engine sees for itself a silence in which every reward is the worst value.
    """
    metric = main.metric
    worst = metric.reward_range[0 if metric.goal == "max" else 1]
    if metric.on_scale(main.default) == worst or not _mostly_attributed(status, silence):
        return
    if silence.prevails and has_answer(status):
        notice = no_rewards(silence, f"the default, {main.default:g}")
        yield Finding(notice.code, notice.message)
    elif silence.stopped and not decided:
        notice = rewards_stopped(silence)
        yield Finding(notice.code, notice.message)


def unreported_guardrails(
    status: Status,
    silence: Silence,
    reported: Mapping[str, Sequence[int]],
    declared_defaults: Mapping[str, float],
) -> Iterator[Finding]:
    """Yield a hold for each guardrail that passes only because of its default.

    `reported` has, by metric and arm, how many units had a value.
    """
    gate_passes = any(gate.result == "pass" for gate in status.gates)
    ships = status.conclusion is not None and status.conclusion.action == "ship"
    passing = ships or status.recommendation.action == "ship" or gate_passes
    if not (passing and _mostly_attributed(status, silence)):
        return
    events = np.array([arm.events for arm in status.arms]).clip(1)
    for name in (metric.name for metric in status.metrics if metric.role == "guardrail"):
        shares = np.array(reported.get(name, 0)) / events
        if not shares.any():
            yield Finding(
                "no_rewards",
                f"No assignment has had a value for the guardrail {name!r}, so it cannot fail. "
                "Check that it is being reported.",
            )
        elif shares.max() > _USUALLY and name not in declared_defaults:
            best, variances = int(shares.argmax()), shares * (1 - shares).clip(0) / events
            short = shares[best] - shares > _ERRORS * np.sqrt(variances + variances[best])
            short &= events > 1
            if short.any():
                worst = int(np.where(short, shares, 1).argmin())
                yield Finding(
                    "lost_rewards",
                    f"The guardrail {name!r} is reported for {shares[best]:.1%} of "
                    f"{status.arms[best].name}, but only {shares[worst]:.1%} of "
                    f"{status.arms[worst].name}. The rest count as 0. Report it always, or set "
                    "service.default_metrics.",
                )


def _mostly_attributed(status: Status, silence: Silence) -> bool:
    """Return whether most events came from assignments, and not ready-made."""
    return 2 * silence.events > status.events
