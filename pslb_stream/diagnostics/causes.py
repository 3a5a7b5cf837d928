"""The causes for which data are left out, in plain words."""

from collections.abc import Mapping

# Each phrase follows a count of users or rows, unless it names what is counted.
CAUSE_WORDS = {
    "malformed": "that could not be read",
    "short_row": "with too few columns",
    "long_row": "with too many columns",
    "missing_arm": "with no arm",
    "unknown_arm": "with an unknown arm",
    "missing_reward": "with no reward",
    "bad_reward": "with an unreadable reward",
    "reward_out_of_range": "with a reward out of range",
    "bad_propensity": "with a bad propensity",
    "bad_time": "with a bad time",
    "duplicate": "that came twice",
    "conflicting_id": "whose id came before with other values",
    "arm_absent": "from times when an arm had no traffic",
    "late_reward": "reward{s} after the window",
    "late_event": "that came too far out of order",
    "repeated_reward": "repeated reward{s}",
    "placeholder_arm": "with a placeholder for an arm",
    "cut_short": "cut off by the end of the test or its phase",
    "bad_count": "with a bad count",
    "changed_row": "whose totals changed after they were counted",
    "before_exposure": "outcome{s} from before the exposure",
    "wrong_kind": "of another kind than the experiment takes",
    "missing_unit": "with no user",
    "several_arms": "seen in several arms",
    "open_window": "whose window is still open",
    "arm_dropped": "from an arm that was dropped",
}


def causes_in_words(counts: Mapping[str, int]) -> str:
    """List how many were left out for each cause. A later release's cause keeps its own name.

    >>> causes_in_words({"duplicate": 1200, "bad_time": 0, "missing_reward": 3})
    '1,200 that came twice, 3 with no reward'
    """
    return ", ".join(_in_words(cause, count) for cause, count in counts.items() if count)


def _in_words(cause: str, count: int) -> str:
    words = CAUSE_WORDS.get(cause, cause.replace("_", " "))
    return f"{count:,} {words.replace('{s}', '' if count == 1 else 's')}"
