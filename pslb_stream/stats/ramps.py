"""What share of the traffic entered the experiment, and when."""

import numpy as np

from ..support.arrays import Floats
from ..support.saving import Stateful, stored
from .clock import NEVER


class RampHistory(Stateful):
    """A step function of time: `_shares[i]` holds from `_times[i]` on, and 0 is a pause."""

    saved = stored(times="_times", shares="_shares")

    def __init__(self) -> None:
        self._times: Floats = np.array([NEVER])
        self._shares: Floats = np.ones(1)

    @property
    def whole(self) -> bool:
        """Whether all of the traffic has entered throughout."""
        return len(self._shares) == 1 and self._shares[0] == 1

    def change(self, share: float, time: float) -> None:
        """Let this share hold from `time` on, in place of any later changes."""
        earlier = self._times < time
        self._times = self._times[earlier]
        self._shares = self._shares[earlier]
        if not earlier.any() or self._shares[-1] != share:
            self._times = np.append(self._times, time)
            self._shares = np.append(self._shares, share)

    def at(self, times: Floats) -> Floats:
        """Return the share for events at these times.

        An event that is dated inside a pause was on its way, and has the share from before.
        """
        running = self._shares > 0
        if not running.any():
            return np.ones(len(times))
        places = np.searchsorted(self._times[running], times, side="right") - 1
        shares: Floats = self._shares[running][places.clip(0)]
        return shares

    def share_at(self, time: float) -> float:
        return float(self.at(np.array([time]))[0])

    def paused_part(self, start: float, end: float) -> float:
        """Return the part of this stretch of time that lies in a pause."""
        lengths = np.diff(np.append(self._times, np.inf).clip(start, end))
        return float(lengths[self._shares == 0].sum()) / max(end - start, 1e-9)

    def is_steady(self, start: float, end: float) -> bool:
        """Return whether the share stays the same over this stretch, pauses apart."""
        inside = self._times[(self._times > start) & (self._times < end)]
        return not np.ptp(self.at(np.append(start, inside)))

    def forget(self, before: float) -> None:
        """Drop the steps before this time, which nobody will ask about."""
        kept = np.flatnonzero((self._times <= before) & (self._shares > 0))
        if len(kept):
            self._times = self._times[kept[-1] :].copy()
            self._shares = self._shares[kept[-1] :]
            self._times[0] = NEVER
