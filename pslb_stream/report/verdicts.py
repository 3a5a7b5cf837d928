"""The verdict on each question, from the rules that answer it."""

from collections.abc import Collection
from dataclasses import dataclass

from msgspec.structs import asdict

from ..design import Design
from ..findings import BOUNDS
from ..paper.per_regime import PerRegime
from ..rule_set import RuleSet
from ..rules.base import Rule
from ..rules.betting import Betting
from ..rules.calendar import CalendarRule
from ..stats.cells import Scorer
from ..stats.periods import PeriodTable
from ..status import QUESTIONS, LongRunVerdict, Verdict, Verdicts
from ..support.arrays import Floats
from .notes import (
    NEEDS_TRAFFIC,
    TOTALS_NEED_CALENDAR,
    VerdictNote,
    calendar_note,
    decided_note,
    long_run_note,
    observed_note,
    per_regime_note,
)


@dataclass(frozen=True)
class VerdictReader:
    """Reads the verdicts at one moment, before any finding has been applied to them.

    `scorer` has the unfinished cell too. `confirming` is the rule on which the long-run verdict
    now stands, if the one that gave it has been undercut.
    """

    design: Design
    rule_set: RuleSet
    table: PeriodTable | None
    scorer: Scorer
    confirming: Rule | None

    def verdicts(self, values: Floats, leader: int | None, regime: int | None) -> Verdicts:
        """Return them, given the arms' values, the leading arm and the current regime."""
        observed = self._observed()
        long_run = self._long_run(values, leader, apart=observed.arm is not None)
        return Verdicts(observed, long_run, self._per_regime(regime))

    def undercut_by(self) -> dict[str, Collection[str]]:
        """Return, for each verdict by name, the rule caveats that would make it approximate."""
        basis = self.confirming or self.rule_set.first_fired("long-run")
        return {
            "observed": self.rule_set.observed.undercut_by,
            "long_run": BOUNDS if basis is None else basis.undercut_by,
            "per_regime": PerRegime.undercut_by,
        }

    def _observed(self) -> Verdict:
        scorer = self.scorer
        arm, progress = self.rule_set.observed.verdict(scorer.events, scorer.sums, scorer.shrink)
        note = observed_note(self.design, scorer, arm, progress)
        return self._verdict("observed", arm, progress, note)

    def _long_run(self, values: Floats, leader: int | None, apart: bool) -> LongRunVerdict:
        design, rule_set = self.design, self.rule_set
        fired = rule_set.first_fired("long-run")
        calendar = rule_set.get(CalendarRule)
        if fired is not None:
            note = decided_note(fired, self.confirming)
        elif calendar is not None and self.table is not None:
            note = calendar_note(design, self.table, calendar, self.scorer.events, apart)
        elif design.schedule is not None and not design.schedule.knows_traffic:
            note = NEEDS_TRAFFIC
        elif rule_set.takes_totals:
            note = TOTALS_NEED_CALENDAR
        else:
            note = long_run_note(design, rule_set, self.scorer.events, values)
        winner = None if fired is None else fired.winner
        progress = max((r.progress for r in rule_set.rules if r.target == "long-run"), default=0.0)
        verdict = self._verdict("long-run", winner, progress, note)

        favourite = leader if winner is None else winner
        bettor = calendar or rule_set.get(Betting)
        if favourite is None or bettor is None or bettor.off:
            return LongRunVerdict(**asdict(verdict))
        gap = bettor.safe_gap(favourite)
        safe_arm = design.names[favourite] if gap else None
        return LongRunVerdict(**asdict(verdict), safe_gap=gap, safe_arm=safe_arm)

    def _per_regime(self, regime: int | None) -> Verdict | None:
        rule = self.rule_set.get(PerRegime)
        if rule is None:
            return None
        arm = None if regime is None else rule.winner_in(regime)
        return self._verdict("per-regime", arm, rule.progress, per_regime_note(self.design, rule))

    def _verdict(self, target: str, arm: int | None, progress: float, note: VerdictNote) -> Verdict:
        return Verdict(
            arm=None if arm is None else self.design.names[arm],
            progress=progress,
            question=f"Which arm is within epsilon of the best {QUESTIONS[target]}?",
            note=note.text,
            has_forecast=note.has_forecast,
        )
