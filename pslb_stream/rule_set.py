"""The rules and trackers that an experiment asks for, run side by side on one stream."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from .design import Design
from .paper.naive import Naive
from .paper.per_regime import PerRegime
from .paper.psebai import Psebai
from .paper.tracker import OFF_DESIGN, PaperTracker
from .rules.base import CellRule, Rule
from .rules.betting import Betting
from .rules.calendar import CalendarRule
from .rules.data_quality import DataQualityMonitor
from .rules.learned import Learned, learning_window
from .rules.long_run_gaps import LongRunGaps
from .rules.observed import Observed
from .rules.sample_ratio import SampleRatio
from .stats.cells import COUNT, ROWS, Cells
from .stats.closed_period import Period
from .support.arrays import Floats
from .support.saving import Stateful
from .tracking.base import Tracker
from .tracking.breaches import Breaches
from .tracking.river_detector import RiverDetector
from .tracking.spells import SpellTracker
from .tracking.windows import Windows

# Of δ, for our long-run rules when the paper's run beside them.
OUR_SHARE = 0.9
# Where the learned rule runs, the paper's are so far behind that they get hardly any.
_OUR_SHARE_IF_LEARNING = 0.98
_PLAIN_RULES: dict[str, Callable[[Design, float], Rule]] = {
    "betting": Betting,
    "learned": Learned,
    "naive": Naive,
}


def risk_shares(design: Design) -> dict[str, float]:
    """The long-run rules that run, each with its part of δ."""
    rules, delta = design.experiment.rules, design.experiment.delta
    if rules == "paper":
        return {"psebai": delta, "naive": delta}  # As published.
    names = [rules] if isinstance(rules, str) else list(rules)
    if rules == "default" and design.schedule is not None:
        names = ["calendar"]
    elif rules == "default":
        names = ["betting", "psebai", "naive"] if design.max_length else []
        if names and not (design.min_length and design.experiment.regimes.max_count):
            names.remove("psebai")
        if design.learns and learning_window(design):
            names.insert(1, "learned")
    ours = {"calendar", "betting", "learned"} & set(names)
    if len(ours) in (0, len(names)):
        return {name: delta / len(names) for name in names}
    share = _OUR_SHARE_IF_LEARNING if "learned" in ours else OUR_SHARE
    rest = (1 - share) / (len(names) - len(ours))
    return {name: delta * (share / len(ours) if name in ours else rest) for name in names}


class RuleSet(Stateful):
    """PSεBAI⁺, generalised: every rule sees every event, and the first to fire gives the answer.

    `decided_sums` holds the running sums at the end of the cell in which the target was decided.
    """

    saved = ("sample_ratio", "decided_sums")
    added = ("vetting", "long_run_gaps", "summed", "breaches")

    def __init__(self, design: Design) -> None:
        experiment, shares = design.experiment, risk_shares(design)
        self._target = experiment.target
        self.observed = Observed(design)
        self.sample_ratio = SampleRatio(design, "calendar" in shares and self._target == "long-run")
        self.vetting, self.breaches = DataQualityMonitor(design), Breaches(design)
        self.decided_sums: Floats = np.zeros((ROWS, design.count))
        self.rules: list[Rule] = [self.observed] if self._target == "observed" else []
        self.calendar: CalendarRule | None = None
        self._cell, self.summed = design.cell, False
        self._trackers: dict[str, Tracker] = {}

        def paper_tracker(delta: float) -> PaperTracker:
            tracker = self._trackers.setdefault(f"paper {delta}", PaperTracker(design, delta))
            assert isinstance(tracker, PaperTracker)
            return tracker

        for name, delta in shares.items():
            if name == "psebai":
                self.rules.append(Psebai(design, paper_tracker(delta)))
            elif name == "calendar":
                self.calendar = CalendarRule(design, delta)
                self.rules.append(self.calendar)
            else:
                self.rules.append(_PLAIN_RULES[name](design, delta))
        self.betting = next((rule for rule in self.rules if isinstance(rule, Betting)), None)
        self.long_run_gaps: LongRunGaps | None = None
        if self.calendar and experiment.regimes.max_gap and design.control is not None:
            self.long_run_gaps = LongRunGaps(design, design.control)
        if self._target == "per-regime":
            self.rules.append(PerRegime(design, paper_tracker(experiment.delta)))
        if design.adaptive:
            self._leave_design()

        # The per-regime answers are numbered by the paper's tracker, so that one must be shown.
        default = "paper" if experiment.rules == "paper" and not design.adaptive else "default"
        kind = "paper" if self._target == "per-regime" else experiment.regimes.tracker or default
        shown = paper_tracker(experiment.delta) if kind == "paper" else None
        if shown is None or experiment.rules != "paper" or self._target == "per-regime":
            river = kind not in ("default", "paper")
            detector = RiverDetector(kind) if river else Windows(int(design.used.sum()))
            self._trackers["segments"] = SpellTracker(design.count, detector, self.breaches)
        self.segments = cast(SpellTracker | None, self._trackers.get("segments"))
        self.tracker = shown or self._trackers["segments"]
        # The paper's tracker merges close regimes, so declarations are checked against the other.
        self.finest_tracker = self.segments or self.tracker

    def update(self, cells: Cells) -> None:
        if not cells.on_design:
            self._leave_design()
        self.sample_ratio.update(cells, self.summed)
        for tracker in () if self.summed else self._trackers.values():
            tracker.update(cells)
        for rule in self.rules:
            if rule.active and isinstance(rule, Learned):
                rule.update(cells, self.breaches.since)
            elif rule.active and isinstance(rule, CellRule):
                rule.update(cells)
        decided_at = None if self.decider is None else self.decider.fired_at
        self.vetting.update(cells, decided_at)
        if decided_at and decided_at <= cells.ends[-1] and not self.decided_sums[COUNT].any():
            self.decided_sums = cells.running[np.searchsorted(cells.ends, decided_at)].copy()

    def drop(self, arm: int) -> None:
        self._leave_design()
        for rule in self.rules:
            rule.drop(arm)
            if rule.active and isinstance(rule, Learned):
                rule.off = "the regimes were told apart with an arm that has been dropped"

    def thin(self, events: int) -> None:
        """After this many events only a part of the traffic enters, or none."""
        if self.breaches.thinned_at is None:
            self.breaches.thinned_at = events
        for rule in self.rules:
            if rule.active and isinstance(rule, Learned | Psebai):
                rule.off = "a ramp or a pause can make a regime shorter than regimes.min_length"

    def why_not_drop(self, arm: int) -> str | None:
        """The reason why the other arms' evidence could not go on without this one."""
        if any(rule.winner == arm for rule in self.rules):
            return "it has won"
        general = (CalendarRule, Betting, Observed)
        ours = [rule for rule in self.rules if rule.target == self._target]
        if ours and not any(isinstance(rule, general) for rule in ours):
            return "the rules in force need every arm"
        return None

    def take_totals(self) -> None:
        """From now on each cell is a slice of totals, of any size and with no order inside."""
        self.summed = True
        for rule in self.rules:
            if isinstance(rule, CellRule) and rule is not self.observed:
                rule.off = "it needs single events, and these are totals"

    def close(self, periods: Sequence[Period]) -> None:
        self.sample_ratio.close(periods)
        if self.calendar is not None:
            self.calendar.update(periods)
        if self.long_run_gaps is not None:
            self.long_run_gaps.update(periods)

    @property
    def decider(self) -> Rule | None:
        """The rule that answered the experiment's target."""
        return self.first_fired(self._target)

    def first_fired(self, target: str) -> Rule | None:
        def known_at(rule: Rule) -> tuple[int, int]:
            """What a rule finds inside a cell comes out only at the cell's end."""
            at = rule.fired_at or 0
            return at + (-at % self._cell) * isinstance(rule, CellRule), at

        fired = [r for r in self.rules if r.target == target and r.fired_at is not None]
        return min(fired, key=known_at, default=None)

    def dump(self) -> dict[str, Any]:
        return super().dump() | {
            "rules": {rule.name: rule.dump() for rule in self.rules},
            "trackers": [tracker.dump() for tracker in self._trackers.values()],
        }

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        for rule in self.rules:
            rule.load(state["rules"][rule.name])
        for tracker, saved in zip(self._trackers.values(), state["trackers"], strict=True):
            tracker.load(saved)

    def _leave_design(self) -> None:
        for rule in self.rules:
            if rule.active and isinstance(rule, Naive | Psebai | PerRegime):
                rule.off = OFF_DESIGN
