"""Which units reported a value, for the service's checks that a default does not hide a gap."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pslb_stream import Status
from pslb_stream.findings import Finding
from pslb_stream.rules.data_quality import Silence
from pslb_stream.spec.attribution import AttributionPolicy
from pslb_stream.support.arrays import Flags

from ...attribution.silence import missing_rewards, unreported_guardrails
from ..spool import Chunk


def reported_role(metric_place: int) -> str:
    """Return the role of the column that says whether a unit reported this metric."""
    return f"reported {metric_place}"


class ReportingCheck:
    """Follows the units as they reach the engine. `declared_defaults` is `default_metrics`."""

    def __init__(
        self,
        policy: AttributionPolicy,
        names: Sequence[str],
        declared_defaults: Mapping[str, float],
    ) -> None:
        self._main = next(iter(policy.metrics.values()))
        self._names = list(names)
        self._declared_defaults = declared_defaults
        self._silence = Silence()
        self._reporting = {name: np.zeros(len(names), np.int64) for name in policy.metrics}

    def add(self, units: Chunk) -> None:
        for place, counts in enumerate(self._reporting.values()):
            counts += np.bincount(units["arm"][units[reported_role(place)]], minlength=len(counts))
        self._add_silence(units[reported_role(0)])

    def findings(self, status: Status, decided: bool, just_decided: bool) -> Iterator[Finding]:
        """Yield what the service would find. Silence after a decision does not count against it."""
        if just_decided or not decided:
            yield from missing_rewards(status, self._main, self._silence, decided)
        arms = [self._names.index(arm.name) for arm in status.arms]
        reporting = {name: counts[arms].tolist() for name, counts in self._reporting.items()}
        yield from unreported_guardrails(status, self._silence, reporting, self._declared_defaults)

    def _add_silence(self, reported: Flags) -> None:
        """Do `Silence.add` for many units at once."""
        silence, signals = self._silence, np.flatnonzero(reported)
        runs = np.diff(signals, prepend=-1 - silence.run, append=len(reported)) - 1
        silence.events += len(reported)
        silence.signals += len(signals)
        silence.run = float(runs[-1])
        silence.longest = max(silence.longest, float(runs.max()))
