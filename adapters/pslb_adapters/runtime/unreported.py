"""Guardrails that pass only because assignments took a default in place of a value."""

from collections.abc import Iterator

import numpy as np

from pslb_stream import Status
from pslb_stream.status import Notice

from ..ingest.counters import Counters
from .definition import Definition

# A metric that one arm reports this often is measured for everyone, so a gap is no 0.
_USUALLY = 0.9
_ERRORS = 4.0


def unreported(status: Status, definition: Definition, counters: Counters) -> Iterator[Notice]:
    passing = status.recommendation.action == "ship" or any(
        g.result == "pass" for g in status.gates
    )
    if not passing or 2 * counters.silence.events <= status.events:
        return
    events = np.array([arm.events for arm in status.arms]).clip(1)
    for name, metric in definition.experiment.metrics.items():
        shares = np.array(counters.reported.get(name, 0)) / events
        if metric.tolerance is None:
            continue
        if not shares.any():
            yield Notice(
                "no_rewards",
                f"No assignment has had a value for the guardrail {name!r}, so it cannot fail. "
                "Check that it is being reported.",
            )
        elif shares.max() > _USUALLY and name not in definition.settings.default_metrics:
            best, variances = int(shares.argmax()), shares * (1 - shares).clip(0) / events
            short = shares[best] - shares > _ERRORS * np.sqrt(variances + variances[best])
            if (short & (events > 1)).any():
                arm = int(np.where(short & (events > 1), shares, 1).argmin())
                yield Notice(
                    "lost_rewards",
                    f"The guardrail {name!r} is reported for {shares[best]:.1%} of "
                    f"{status.arms[best].name}, but only {shares[arm]:.1%} of "
                    f"{status.arms[arm].name}. The rest count as 0. Report it always, or set "
                    "service.default_metrics.",
                )
