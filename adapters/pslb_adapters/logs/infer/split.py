"""How a log's traffic was split among the arms: as logged, as declared, or as the counts show."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pslb_stream import Experiment
from pslb_stream.design import ROUNDING, Design
from pslb_stream.findings import Finding
from pslb_stream.spec.experiment import revised
from pslb_stream.spec.steering import Steering
from pslb_stream.support.arrays import Floats, Ints

from ...errors import InputError
from ..commentary import Commentary
from ..ordering import OrderedEvents
from .calendar import LogCalendar
from .strata import Strata, find_strata, fits, is_deliberate

if TYPE_CHECKING:
    from ..partial_arms import PartialArms

# An arm with a propensity above this would have been drawn, so its absence is no chance.
_PLAIN_SHARE = 0.02
_MOST_SHARES_LISTED = 4


class TrafficSplit(NamedTuple):
    """`strata` is set where propensities must be taken from each part of the log, and `partial`
    where some arms are left out of the experiment because they did not run throughout."""

    strata: Strata | None = None
    partial: "PartialArms | None" = None


class SplitInference:
    """Settles the split, and revises `experiment` to fit it.

    An arm that the steering drops stays in the experiment, and its going is no change of the split.
    """

    def __init__(
        self,
        experiment: Experiment,
        events: OrderedEvents,
        calendar: LogCalendar,
        steering: Steering,
        commentary: Commentary,
    ) -> None:
        self.experiment = experiment
        self._names = experiment.names
        self._events = events
        self._survey = events.survey
        self._calendar = calendar
        self._drops = steering.drops
        self._commentary = commentary
        self._dropped = np.array([name in self._drops for name in self._names])
        self._logged = bool(np.isfinite(self._survey.least_propensity).any())

    def settle(self, declared: bool, has_dates: bool, as_served: bool) -> TrafficSplit:
        """Return how events are to be weighted. `declared` says that the user has given a split.

        One that comes with an experiment file stands for the whole log, as it does in the service,
        so that a change is a mismatch.
        """
        survey, design, detail = self._survey, Design.of(self.experiment), self._commentary.detail
        by_hour = has_dates and self._events.timed
        strata = find_strata(survey, by_hour)
        changed = len(strata.counts) > 1
        if self._dropped.any():
            strata = dataclasses.replace(strata, present=strata.present | self._dropped)
            changed = changed and len(find_strata(survey.only(~self._dropped), by_hour).counts) > 1
        # Logged propensities do not show when an arm had no chance at all.
        absent = ~strata.lasting() & (survey.least_propensity > _PLAIN_SHARE)
        is_binding = declared and as_served and not self._logged
        if self._logged and not absent.any():
            detail("Split of traffic: from the logged propensities.")
            if changed and not design.adaptive:
                remedy = "Each user is weighted by its logged propensity."
                message = f"{self._describe_change(strata)} {remedy}"
                self._commentary.findings.append(Finding("allocation_changed", message, "note"))
            self._fit_logged_propensities(design, declared)
        elif design.adaptive or (changed and not is_binding):
            return self._stratify(strata, changed)
        elif declared:
            detail("Split of traffic: as declared.")
        else:
            self._estimate_constant_split(design)
        return TrafficSplit()

    def _fit_logged_propensities(self, design: Design, declared: bool) -> None:
        """Make the experiment one that could have given the logged propensities."""
        least = self._survey.least_propensity
        seen = np.isfinite(least)
        if not declared and not np.allclose(least[seen], design.weights[seen], rtol=ROUNDING):
            steady = self._survey.steady_propensity or self._dropped.any()
            if steady and seen.all() and abs(least.sum() - 1) < ROUNDING:
                self._use_split(least)
            elif not design.used[seen].all():
                self._use_split(np.ones(design.count))
        too_small = least < Design.of(self.experiment).floors * (1 - ROUNDING)
        if too_small.any() and self.experiment.min_propensity is None:
            self._use_floor(float(least.min()))
            self._commentary.estimated.append(
                f"the least propensity, {least.min():.3g} (min_propensity)"
            )

    def _estimate_constant_split(self, design: Design) -> None:
        """Take the split as even if the counts allow it, and otherwise as they have it."""
        counts, commentary = self._counts_before_drops(), self._commentary
        shares, advice = design.weights, "--split or --propensity"
        if fits(counts, design.weights):
            commentary.detail(f"Inferred split of traffic: {self._listing(shares)} (--split).")
        else:
            shares = counts / counts.sum()
            commentary.note(
                f"Inferred split of traffic: {self._listing(shares)} (--split). If it was meant "
                "to be even, users are missing."
            )
            advice += "; if it was meant to be even, users are missing"
            self._use_split(shares)
            if not is_deliberate(counts):
                commentary.findings.append(self._mismatch(shares))
        commentary.estimated.append(f"the split of traffic ({advice})")

    def _counts_before_drops(self) -> Ints:
        if not (self._drops and self._events.dated):
            return self._survey.counts
        counts = np.zeros(len(self._names), np.int64)
        for chunk in self._events.chunks():
            before = self._calendar.seconds(chunk["time"]) < min(self._drops.values())
            sizes = chunk["count"][before] if "count" in chunk else None
            counts += np.bincount(chunk["arm"][before], sizes, len(counts)).astype(np.int64)
        return counts

    def _stratify(self, whole: Strata, changed: bool) -> TrafficSplit:
        """Compare the arms within each part of constant split, without those that came or went."""
        strata, partial, lasting = whole, None, whole.lasting()
        control = Design.of(self.experiment).control
        control_lasts = control is None or lasting[control]
        if control_lasts and not lasting.all() and isinstance(self.experiment.arms, tuple):
            from ..partial_arms import PartialArms  # Few logs have such arms.

            strata = whole.only(lasting)
            partial = PartialArms(list(self._names), lasting, whole)
            arms = [name for name, kept in zip(self._names, lasting, strict=True) if kept]
            self.experiment = revised(self.experiment, arms=arms, sampler="g-optimal")
        if not strata.complete.any():
            raise InputError(
                "The arms never ran at the same time, so their rewards cannot be compared: any "
                "difference could come from when they ran. If the log holds several experiments, "
                "pass --by with their column, or check --arm."
            )
        self._commentary.detail("Split of traffic: estimated for each part of the log.")
        self._commentary.estimated.append(
            "the split of traffic" if self._logged else "the split of traffic (--propensity)"
        )
        self._use_split(strata.counts.sum(axis=0) / strata.counts.sum())
        usable = strata.shares[strata.complete]
        self._use_floor(float(usable[usable > 0].min()))
        if changed:
            message = f"{self._describe_change(whole)} {self._describe_strata(strata)}"
            self._commentary.findings.append(Finding("allocation_changed", message))
        return TrafficSplit(strata, partial)

    def _use_split(self, shares: Floats) -> None:
        """An arm without events keeps a token share, and then stands in the way of a verdict."""
        self.experiment = revised(self.experiment, sampler=np.maximum(shares, 1e-6).tolist())

    def _use_floor(self, least: float) -> None:
        floor = min(least, 1 / len(self.experiment.arms))
        self.experiment = revised(self.experiment, min_propensity=floor)

    def _listing(self, shares: Floats) -> str:
        parts = [f"{name} {share:.0%}" for name, share in zip(self._names, shares, strict=True)]
        if len(parts) > _MOST_SHARES_LISTED:
            parts = [*parts[:_MOST_SHARES_LISTED], "..."]
        return ", ".join(parts)

    def _mismatch(self, shares: Floats) -> Finding:
        parts = [f"{name} {share:.1%}" for name, share in zip(self._names, shares, strict=True)]
        return Finding(
            "sample_ratio_mismatch",
            f"The split of traffic is near even, yet clearly not even: {', '.join(parts[:6])}. If "
            "it was meant to be even, users are missing, and the arm that lost them is biased. "
            "Find out why. If this split was planned, declare it with --split.",
        )

    def _describe_change(self, strata: Strata) -> str:
        shares = strata.shares[strata.counts.sum(axis=1) > 0]
        if not strata.swings:
            return (
                f"The split of traffic changes during the log, first near user "
                f"{strata.starts[1]:,}: it begins at {self._listing(shares[0])} and ends at "
                f"{self._listing(shares[-1])}."
            )
        arm = int(np.ptp(shares, axis=0).argmax())
        low, high = np.quantile(shares[:, arm], [0.1, 0.9])
        pattern = "" if strata.by_hour is None else ", with the hour"
        return (
            f"The split of traffic swings during the log{pattern}: {self._names[arm]} gets from "
            f"{low:.0%} to {high:.0%}."
        )

    def _describe_strata(self, strata: Strata) -> str:
        sentences = [
            f"Arms are compared within {len(strata.counts)} parts of constant split, so the "
            "verdicts are approximate.",
            "The logged propensities cannot serve, as they do not say when an arm had no chance."
            if self._logged
            else "Log propensities to make them exact.",
        ]
        if absent := int(strata.counts[~strata.complete].sum()):
            sentences.append(f"{absent:,} users from parts that lack an arm are left out.")
        return " ".join(sentences)
