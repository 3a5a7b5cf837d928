"""What a stopping rule needs of an experiment and of its events."""

from dataclasses import dataclass

# The keys under [regimes] that it takes to tell the regimes apart.
ALL_REGIME_KEYS = ("max_length", "min_length", "max_count")


@dataclass(frozen=True)
class Needs:
    """An experiment that names a rule is refused unless it has the first two. Events that lack
    the next two switch the rule off.

    Attributes:
        calendar: A [calendar] table, and so a time for each event.
        regime_keys: The keys that must be declared under [regimes].
        single_events: Events one by one and in order, and not their totals.
        fixed_split: One split of the traffic throughout, and so every arm.
        paper_tracker: The paper's tracker, which the rule is then built with in place of its δ.
    """

    calendar: bool = False
    regime_keys: tuple[str, ...] = ()
    single_events: bool = False
    fixed_split: bool = False
    paper_tracker: bool = False


# By name, the rules that an experiment may list under `rules`. `rule_set` fills it from its own
# list when the package is imported, since the rules depend on this package and not the reverse.
SELECTABLE_RULES: dict[str, Needs] = {}
