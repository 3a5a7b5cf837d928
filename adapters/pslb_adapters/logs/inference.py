"""Completing an experiment from its log, and saying what was filled in."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pslb_stream import Experiment
from pslb_stream.design import ROUNDING, Design
from pslb_stream.spec.experiment import revised, with_amounts
from pslb_stream.status import Notice
from pslb_stream.support.arrays import Floats
from pslb_stream.support.config import seconds
from pslb_stream.support.direction import lower_is_better

from ..errors import InputError
from ..formats.timestamps import MICROS
from .partial_arms import PartialArms
from .side_metrics import usual_range
from .splits import Strata, fits, is_deliberate
from .survey import Survey

_PLAIN_SHARE = 0.02

Traffic = Callable[[int], tuple[int, int]]


class Inference:
    """`declared` holds what the file and flags say, and `traffic` is None without calendar times.

    `strata` is set when propensities must be taken from each part's split, and `partial` when some
    arms are left out of the experiment because they did not run throughout.
    """

    def __init__(
        self,
        declared: dict[str, Any],
        survey: Survey,
        traffic: Traffic | None,
        reward_column: str,
        tuned: bool,
        estimated: list[str],
    ) -> None:
        self.notes: list[str] = []
        self.warnings: list[Notice] = []
        self.caveats: list[Notice] = []
        self.holds: list[Notice] = []
        self.strata: Strata | None = None
        self.partial: PartialArms | None = None
        self._survey, self._estimated = survey, list(estimated)
        data = {"name": "replay", **declared}
        if "goal" not in data:
            costly = lower_is_better(reward_column) or lower_is_better(data.get("metric", ""))
            data["goal"] = "min" if costly else "max"
            self.notes.append(
                f"A {'lower' if costly else 'higher'} reward is taken as better (--goal)."
            )
        if data.get("threshold") is not None:
            data["reward_range"] = [0, 1]
        if "reward_range" not in data:
            data["reward_range"] = self._reward_range(data)
        if "baseline" not in data:
            data |= self._baseline(data, tuned)
        if "epsilon" not in data:
            data["epsilon"] = self._epsilon()
        self.experiment = self._with_durations(Experiment.from_dict(data), traffic)
        self._names = self.experiment.names
        self._settle_split(declared_split="sampler" in declared, dated=traffic is not None)
        if self._estimated:
            listing = "; ".join(dict.fromkeys(self._estimated))
            message = (
                f"Estimated from the log instead of declared: {listing}. "
                "That makes the verdicts approximate."
            )
            self.caveats.append(Notice("estimated_from_log", message))

    def _reward_range(self, data: dict[str, Any]) -> list[float]:
        low, high = usual_range(self._survey.low, self._survey.high)
        regimes = data.get("regimes")
        means = regimes.get("mean_range") if isinstance(regimes, dict) else None
        if isinstance(means, list) and all(isinstance(bound, int | float) for bound in means):
            low, high = min([low, *means]), max([high, *means])
        self.notes.append(f"Inferred reward range: {low:g} to {high:g} (--reward-range).")
        if not self._survey.binary:
            self._estimated.append("the reward range (--reward-range)")
        return [low, high]

    def _baseline(self, data: dict[str, Any], tuned: bool) -> dict[str, float]:
        """The log's mean, where a percentage needs it or a calendar is `tuned` to the log."""
        (low, high), regimes = data["reward_range"], data.get("regimes", {})
        mean = float(f"{self._survey.mean:.3g}")
        low, high = regimes.get("mean_range") or (low, high)
        if with_amounts(data, 1) != data:
            self.notes.append(f"Percentages are of the log's mean reward, {mean:g} (--baseline).")
        elif not tuned:
            return {}
        return {"baseline": min(max(mean, low), high)}

    def _epsilon(self) -> float:
        """2% of the mean, kept between 0.2% and 10% of a standard deviation."""
        size, deviation = 0.02 * abs(self._survey.mean), self._survey.deviation
        size = min(max(size, 0.002 * deviation), 0.1 * deviation) if deviation else size or 0.01
        epsilon = float(f"{size:.1g}")
        self.notes.append(
            f"Inferred epsilon: {epsilon:g}, beside a mean reward of {self._survey.mean:.3g}. "
            "Set the shortfall that is too small to matter with --epsilon."
        )
        return epsilon

    def _with_durations(self, experiment: Experiment, traffic: Traffic | None) -> Experiment:
        def events(key: str, length: int | str | None) -> int | str | None:
            if not isinstance(length, str) or (traffic is None and experiment.events_per_day):
                return length
            if traffic is None:
                raise InputError(
                    f"{key} is the duration {length}, but the log has no column of dates or times. "
                    "Name one with --time, or give a number of events."
                )
            fewest, most = traffic(max(min(round(seconds(length, key) * MICROS), 2**62), 1))
            count, kind = (fewest, "quietest") if key == "min_length" else (most, "busiest")
            self.notes.append(f"{key} of {length} is {count:,} events, at the log's {kind}.")
            self._estimated.append(f"the events in {length}")
            return count

        lengths = {
            key: events(key, getattr(experiment.regimes, key))
            # A calendar counts the longest regime in periods.
            for key in ("max_length", "min_length")[experiment.calendar is not None :]
        }
        return revised(
            experiment, regimes=lengths, min_events=events("min_events", experiment.min_events)
        )

    def _settle_split(self, declared_split: bool, dated: bool) -> None:
        survey, design = self._survey, Design.of(self.experiment)
        strata, shares = Strata.find(survey, dated), survey.counts / survey.events
        changed, least = len(strata.counts) > 1, survey.least_propensity
        # No propensity shows that an arm was dropped, and one this large would have been drawn.
        absent = ~strata.lasting() & (least > _PLAIN_SHARE)
        if np.isfinite(least).any() and not absent.any():
            self.notes.append("Split of traffic: from the logged propensities.")
            if changed and not design.adaptive:
                self.warnings.append(
                    self._change(strata, "Each event is weighted by its logged propensity.")
                )
            self._fit_propensities(design, least, declared_split)
        elif changed or design.adaptive:
            self._stratify(strata, changed)
        elif declared_split:
            self.notes.append("Split of traffic: as declared.")
        else:
            even = fits(survey.counts, design.weights)
            if not even:
                self._use_split(shares)
            listing = self._listing(design.weights if even else shares)
            if not even and not is_deliberate(survey.counts):
                self.holds.append(self._mismatch(shares))
            self.notes.append(f"Inferred split of traffic: {listing} (--split).")
            hint = "" if even else "; if it was meant to be even, events are missing"
            self._estimated.append(f"the split of traffic (--split or --propensity{hint})")

    def _stratify(self, whole: Strata, changed: bool) -> None:
        strata, lasting = whole, whole.lasting()
        control = Design.of(self.experiment).control
        lasts = control is None or lasting[control]
        if lasts and not lasting.all() and isinstance(self.experiment.arms, tuple):
            strata, self.partial = (
                whole.only(lasting),
                PartialArms(list(self._names), lasting, whole),
            )
            arms = [name for name, kept in zip(self._names, lasting, strict=True) if kept]
            self.experiment = revised(self.experiment, arms=arms, sampler="g-optimal")
        if not strata.complete.any():
            raise InputError(
                "The arms never ran at the same time, so their rewards cannot be compared: any "
                "difference could come from when they ran. If the log holds several experiments, "
                "pass --by with their column, or check --arm."
            )
        self.strata = strata
        self.notes.append("Split of traffic: estimated for each part of the log.")
        logged = bool(np.isfinite(self._survey.least_propensity).any())
        self._estimated.append("the split of traffic" + " (--propensity)" * (not logged))
        self._use_split(strata.counts.sum(axis=0) / strata.counts.sum())
        usable = strata.shares[strata.complete]
        self._use_floor(float(usable[usable > 0].min()))
        if changed:
            self.caveats.append(self._change(whole, self._remedy(strata, logged)))

    def _mismatch(self, shares: Floats) -> Notice:
        listing = ", ".join(
            f"{n} {s:.1%}" for n, s in list(zip(self._names, shares, strict=True))[:6]
        )
        return Notice(
            "sample_ratio_mismatch",
            f"The split of traffic is near even, yet clearly not even: {listing}. If it was meant "
            "to be even, events are missing, and the arm that lost them is biased. Find out why. "
            "If this split was planned, declare it with --split.",
        )

    def _fit_propensities(self, design: Design, least: Floats, declared_split: bool) -> None:
        seen = np.isfinite(least)
        if not declared_split and not np.allclose(least[seen], design.weights[seen], rtol=ROUNDING):
            if self._survey.steady_propensity and seen.all() and abs(least.sum() - 1) < ROUNDING:
                self._use_split(least)
            elif not design.used[seen].all():
                self._use_split(np.ones(design.count))
        if (
            least < Design.of(self.experiment).floors * (1 - ROUNDING)
        ).any() and self.experiment.min_propensity is None:
            self._use_floor(float(least.min()))
            self._estimated.append(f"the least propensity, {least.min():.3g} (min_propensity)")

    def _use_split(self, shares: Floats) -> None:
        """An arm without events keeps a token share, and then stands in the way of a verdict."""
        self.experiment = revised(self.experiment, sampler=np.maximum(shares, 1e-6).tolist())

    def _use_floor(self, least: float) -> None:
        floor = min(least, 1 / len(self.experiment.arms))
        self.experiment = revised(self.experiment, min_propensity=floor)

    def _listing(self, shares: Floats) -> str:
        parts = [f"{name} {share:.0%}" for name, share in zip(self._names, shares, strict=True)]
        return ", ".join(parts[:4]) + (", ..." if len(parts) > 4 else "")

    def _change(self, strata: Strata, remedy: str) -> Notice:
        shares = strata.shares[strata.counts.sum(axis=1) > 0]
        if strata.swings:
            arm = int(np.ptp(shares, axis=0).argmax())
            low, high = np.quantile(shares[:, arm], [0.1, 0.9])
            how = (
                f"swings during the log{', with the hour' * (strata.by_hour is not None)}: "
                f"{self._names[arm]} gets from {low:.0%} to {high:.0%}"
            )
        else:
            how = (
                f"changes during the log, first near event {strata.starts[1]:,}: it begins at "
                f"{self._listing(shares[0])} and ends at {self._listing(shares[-1])}"
            )
        return Notice("allocation_changed", f"The split of traffic {how}. {remedy}")

    def _remedy(self, strata: Strata, logged: bool) -> str:
        absent = int(strata.counts[~strata.complete].sum())
        left_out = f" {absent:,} events from parts that lack an arm are left out." if absent else ""
        exact = (
            "The logged propensities cannot serve, as they do not say when an arm had no chance."
            if logged
            else "Log propensities to make them exact."
        )
        return (
            f"Arms are compared within {len(strata.counts)} parts of constant split, so the "
            f"verdicts are approximate. {exact}{left_out}"
        )
