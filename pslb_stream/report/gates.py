"""Whether each arm may replace the control."""

from collections.abc import Iterator

from ..design import Design
from ..rule_set import RuleSet
from ..rules.calendar import CalendarRule
from ..status import Comparison, Gate, Status


def read_gates(status: Status, design: Design, rule_set: RuleSet) -> Iterator[Gate]:
    """Yield each arm's gate. The long run counts where it is the target and can be bounded."""
    calendar, control = rule_set.get(CalendarRule), design.control
    long_run = status.target == "long-run" and rule_set.long_run_gaps is not None
    # Without a calendar, a pass at least waits until the long-run rules have seen enough regimes.
    waits = status.target == "long-run" and calendar is None and design.max_length is not None
    ready = status.events >= design.min_events and not (waits and status.decision is None)
    by_arm: dict[str, list[Comparison]] = {}
    for comparison in status.comparisons:
        by_arm.setdefault(comparison.arm, []).append(comparison)
    for arm, (main, *others) in by_arm.items():
        if long_run and calendar is not None and control is not None:
            within = calendar.is_settled(design.names.index(arm), control)
        else:
            within = main.limit == "within"
        limits = {comparison.limit for comparison in others} - {None}
        if "past" in {main.limit, *limits}:
            result = "fail"
        elif arm in status.dropped:
            result = "open"
        elif within:
            result = "pass" if ready and limits <= {"within"} else "open"
        else:
            result = "fail" if main.standing(status.goal, long_run) == "worse" else "open"
        yield Gate(arm, result, "long-run" if long_run else "observed")
