"""The rules and trackers that an experiment asks for, run side by side on one stream."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from .design import Design
from .paper.naive import Naive
from .paper.per_regime import PerRegime
from .paper.psebai import Psebai
from .paper.tracker import OFF_DESIGN, PaperTracker
from .paper.two_part import TwoPart
from .rules.base import Rule
from .rules.betting import Betting
from .rules.calendar import CalendarRule
from .rules.data_quality import DataQualityMonitor
from .rules.learned import Learned
from .rules.long_run_gaps import LongRunGaps
from .rules.observed import Observed
from .rules.planned import PlannedRule
from .rules.sample_ratio import SampleRatio
from .spec.declarations import SELECTABLE_RULES
from .spec.moments import COUNT, ROWS
from .stats.cells import Cells
from .stats.closed_period import Period
from .stats.daily_sums import DailySums
from .stats.period_history import PeriodHistory
from .support.arrays import Floats
from .support.saving import Stateful, stored
from .tracking.base import Tracker
from .tracking.breaches import Breaches
from .tracking.river_detector import RiverDetector
from .tracking.spells import SpellTracker
from .tracking.windows import Windows

# The rules for the long run, in the order in which a status lists them.
RULES: tuple[type[Rule], ...] = (
    CalendarRule,
    Betting,
    Learned,
    Psebai,
    Naive,
)
_BY_NAME = {rule.name: rule for rule in RULES}
SELECTABLE_RULES.update({rule.name: rule.needs for rule in RULES})

# A conclusion has the days of 13 weeks, or of 8 if an adaptive sampler makes them larger.
_KEPT_PERIODS, _KEPT_ADAPTIVE_PERIODS = 91, 56

R = TypeVar("R", bound=Rule)


def risk_shares(design: Design) -> dict[str, float]:
    """Return the names of the long-run rules that run, each with its part of δ.

    >>> from pslb_stream import Experiment
    >>> keys = {"arms": ["a", "b"], "epsilon": 0.1, "regimes": {"max_length": 1000}}
    >>> shares = risk_shares(Design.of(Experiment.from_dict(keys)))
    >>> {name: round(share, 3) for name, share in shares.items()}
    {'betting': 0.045, 'naive': 0.005}
    """
    asked, delta = design.experiment.rules, design.experiment.delta
    if asked == "paper":
        return {Psebai.name: delta, Naive.name: delta}  # As published.
    if asked == "default":
        rules = [rule for rule in RULES if rule.is_default(design)]
    else:
        rules = [_BY_NAME[name] for name in ([asked] if isinstance(asked, str) else asked)]
    ours = [rule.risk_share for rule in rules if rule.risk_share is not None]
    if len(ours) in (0, len(rules)):
        return {rule.name: delta / len(rules) for rule in rules}
    our_part = max(ours) / len(ours)
    papers_part = (1 - max(ours)) / (len(rules) - len(ours))
    return {
        rule.name: delta * (papers_part if rule.risk_share is None else our_part) for rule in rules
    }


class RuleSet(Stateful):
    """PSεBAI⁺, generalised: every rule sees every event, and the first to fire gives the answer.

    Attributes:
        rules: Those that run. `observed` is among them only if it answers the target.
        planned: The one of them that decides, if there is a duration. The others then only prove.
        history: Without a duration, the periods for a conclusion.
        daily_sums: That history, if there is no calendar to close periods into it.
        tracked_rules: Those of them that rest on the paper's tracker.
        tracker: The tracker whose regimes and changepoints a status shows.
        finest_tracker: The one that the declarations are checked against.
        spell_tracker: Our own tracker, which runs unless the experiment is the paper's alone.
        decided_sums: The running sums at the end of the cell in which the target was decided.
        takes_totals: Whether each cell is a slice of totals, of any size and with no order inside.
    """

    saved = stored(sample_ratio="sample_ratio", decided_sums="decided_sums", trackers="_trackers")
    added = stored(
        vetting="data_quality",
        long_run_gaps="long_run_gaps",
        summed="takes_totals",
        breaches="breaches",
        history="history",
    )

    def __init__(self, design: Design) -> None:
        self._design = design
        experiment = design.experiment
        self.decided_sums: Floats = np.zeros((ROWS, design.count))
        self.takes_totals = False
        self.data_quality = DataQualityMonitor(design)
        self.breaches = Breaches(design)

        self._paper_trackers: dict[float, PaperTracker] = {}
        self.tracked_rules: list[TwoPart] = []
        self.observed = Observed(design)
        self.rules: list[Rule] = [self.observed] if experiment.target == Observed.target else []
        for name, delta in risk_shares(design).items():
            self._add_rule(_BY_NAME[name], delta)
        if experiment.target == PerRegime.target:
            self._add_rule(PerRegime, experiment.delta)
        self.planned = PlannedRule.of(design)
        self.history: PeriodHistory | None = None
        self.daily_sums: DailySums | None = None
        if self.planned is not None:
            self.rules.append(self.planned)
        else:
            most = _KEPT_ADAPTIVE_PERIODS if design.adaptive else _KEPT_PERIODS
            self.daily_sums = DailySums(design, most) if design.schedule is None else None
            self.history = self.daily_sums or PeriodHistory(design, most)
        self._by_class = {type(rule): rule for rule in self.rules}
        question = experiment.target if self.planned is None else self.planned.target
        self._answering = [rule for rule in self.rules if rule.target == question]
        if design.adaptive:
            self._leave_fixed_split()

        by_period = any(rule.needs.calendar for rule in self._answering)
        self.sample_ratio = SampleRatio(design, by_period)
        self.long_run_gaps: LongRunGaps | None = None
        if self.get(CalendarRule) and experiment.regimes.max_gap and design.control is not None:
            self.long_run_gaps = LongRunGaps(design, design.control)
        self._add_trackers()

    def get(self, kind: type[R]) -> R | None:
        """Return the rule of this class if it runs, for what only that rule can say."""
        return cast(R | None, self._by_class.get(kind))

    @property
    def decider(self) -> Rule | None:
        """The rule that answered the experiment's target."""
        return self._first_of(self._answering)

    def first_fired(self, target: str) -> Rule | None:
        """Return the rule that answered this question first, if any has."""
        return self._first_of([rule for rule in self.rules if rule.target == target])

    def update(self, cells: Cells) -> None:
        """Take the next cells through the trackers, the rules and the checks on the data."""
        if not cells.on_design:
            self._leave_fixed_split()
        if not self.takes_totals:
            for tracker in self._trackers:
                tracker.update(cells)
        for rule in self.rules:
            if self.breaches.since is not None:
                rule.note_breach(self.breaches.since)
            rule.take_cells(cells)
        decider = self.decider
        fired_at = None if decider is None else decider.fired_at
        self.sample_ratio.take_cells(cells, self.takes_totals, fired_at)
        self.data_quality.update(cells, fired_at)
        if fired_at and not self.decided_sums[COUNT].any() and fired_at <= cells.ends[-1]:
            self.decided_sums = cells.running[np.searchsorted(cells.ends, fired_at)].copy()

    def close(self, periods: Sequence[Period]) -> None:
        """Take the periods that have just closed."""
        if not periods:
            return
        for rule in self.rules:
            rule.take_periods(periods)
        if self.history is not None:
            self.history.add([period.for_history for period in periods])
        # The cells may lag behind the periods, so only rules that count in periods are up to date.
        decider = self._first_of([rule for rule in self._answering if rule.needs.calendar])
        self.sample_ratio.take_periods(periods, decider.decided_events if decider else None)
        if self.long_run_gaps is not None:
            self.long_run_gaps.update(periods)

    def drop(self, arm: int) -> None:
        """Take an arm out of every rule, and switch off those that cannot do without it."""
        self._leave_fixed_split()
        for rule in self.rules:
            rule.drop(arm)
            rule.switch_off(rule.off_after_drop)

    def why_not_drop(self, arm: int) -> str | None:
        """Return the reason why the other arms' evidence could not go on without this one."""
        deciding = self.rules if self.planned is None else [self.planned]
        if any(rule.winner == arm for rule in deciding):
            return "it has won"
        if self._answering and not any(rule.survives_drop for rule in self._answering):
            return "the rules in force need every arm"
        return None

    def thin(self, events: int) -> None:
        """Note a ramp or a pause: after this many events only a part of the traffic enters."""
        if self.breaches.thinned_at is None:
            self.breaches.thinned_at = events
        for rule in self.rules:
            rule.switch_off(rule.off_after_ramp)

    def take_totals(self) -> None:
        """Note that the cells are slices of totals, and switch off the rules that need events."""
        self.takes_totals = True
        for rule in self.rules:
            if rule.needs.single_events:
                rule.off = "it needs single users, and these are totals"

    def dump(self) -> dict[str, Any]:
        return super().dump() | {"rules": {rule.name: rule.dump() for rule in self.rules}}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        for rule in self.rules:
            rule.load(state["rules"][rule.name])

    def _add_rule(self, kind: type[Rule], delta: float) -> None:
        build = cast(Callable[..., Any], kind)
        if kind.needs.paper_tracker:
            rule = build(self._design, self._paper_tracker(delta))
            self.tracked_rules.append(rule)
        else:
            rule = build(self._design, delta)
        self.rules.append(rule)

    def _paper_tracker(self, delta: float) -> PaperTracker:
        """Return the paper's tracker for this δ, which all who use that δ share."""
        if delta not in self._paper_trackers:
            self._paper_trackers[delta] = PaperTracker(self._design, delta)
        return self._paper_trackers[delta]

    def _add_trackers(self) -> None:
        design, experiment = self._design, self._design.experiment
        # The per-regime answers are numbered by the paper's tracker, so that one must be shown.
        per_regime = experiment.target == PerRegime.target
        as_published = experiment.rules == "paper"
        default = "paper" if as_published and not design.adaptive else "default"
        shown = "paper" if per_regime else experiment.regimes.tracker or default

        self.spell_tracker: SpellTracker | None = None
        if shown != "paper" or not as_published or per_regime:
            from_river = shown not in ("default", "paper")
            detector = RiverDetector(shown) if from_river else Windows(int(design.used.sum()))
            self.spell_tracker = SpellTracker(design.count, detector, self.breaches)
        self.tracker: Tracker
        if shown == "paper" or self.spell_tracker is None:
            self.tracker = self._paper_tracker(experiment.delta)
        else:
            self.tracker = self.spell_tracker
        # The paper's tracker merges close regimes, so declarations are checked against the other.
        self.finest_tracker = self.spell_tracker or self.tracker
        # They are saved in this order.
        self._trackers: list[Tracker] = [*self._paper_trackers.values()]
        if self.spell_tracker is not None:
            self._trackers.append(self.spell_tracker)

    def _first_of(self, rules: list[Rule]) -> Rule | None:
        fired = [rule for rule in rules if rule.fired_at is not None]
        if len(fired) < 2:
            return fired[0] if fired else None
        return min(fired, key=lambda rule: (rule.known_at(self._design.cell), rule.fired_at))

    def _leave_fixed_split(self) -> None:
        for rule in self.rules:
            if rule.needs.fixed_split:
                rule.switch_off(OFF_DESIGN)
