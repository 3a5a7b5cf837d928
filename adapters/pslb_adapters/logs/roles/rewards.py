"""Which column holds the outcomes, or which of its values is a success."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from pslb_stream.support.names import has_plain_direction

from ...errors import Question, as_flags
from ..names import ANY, metric_role, plain, usual_rank, word_set
from ..sample import ColumnSample, is_success
from .chooser import RoleChooser
from .count_columns import is_quantity, names_failures, names_sizes, size_columns

_OUTCOME_WORDS = word_set(
    "reward outcome value score amount response result y umsatz gekauft konvertiert subscribed "
    "bought opened completed"
)
# These mark what was known before the experiment.
_EARLIER_WORDS = word_set("pre prior previous prev before past history historical")

# What the rewards are in: the log itself, a table of orders beside counts of visitors, or a table
# of outcomes that is joined to the log by unit.
RewardTable = Literal["log", "orders", "outcomes"]


def choose_rewards(chooser: RoleChooser, table: RewardTable) -> None:
    """Choose the columns of the main metric and of the others."""
    options = chooser.options
    for name in options.metrics:
        exported = f"metrics.{name}"
        column_name = exported if exported in chooser.header else name
        chooser.take_given(metric_role(name), column_name, "guardrail or --show")
    named = named_rewards(chooser.free, options.metric)
    if options.reward == ANY or (options.reward is None and _any_row_converts(named, table)):
        chooser.roles.columns["reward"] = ANY
        note = "A user counts as converted if it has a row of outcomes."
        if named:
            note += f" For amounts, pass {as_flags({'reward': named[0].name})}."
        chooser.notes.append(note)
        return
    if not chooser.take_given("reward", options.reward):
        candidates = named or _unnamed_rewards(chooser.free)
        plausible = candidates and candidates[0].measured and not candidates[0].names_segments
        chooser.take_likeliest("reward", candidates, sure=bool(named or plausible))
    column = chooser.column("reward")
    if column is not None and column.dated:  # Such as converted_at.
        chooser.take_match("reward", column.name, "*")
    elif column is not None and column.filled and not column.measured:
        _choose_success(chooser, column)


def has_reward(chooser: RoleChooser) -> bool:
    """Return whether the tables have the reward that was named, or else one by its name."""
    if chooser.options.reward is not None:
        return chooser.has(chooser.options.reward)
    return bool(named_rewards(chooser.free, chooser.options.metric))


def named_rewards(columns: Sequence[ColumnSample], metric: str | None) -> list[ColumnSample]:
    """Return the columns whose names speak most clearly for rewards, the likeliest first.

    `metric` is the name that the experiment's file gives to the reward.
    """
    numeric = [column for column in columns if column.measured or not column.filled]
    declared = (plain(metric), plain(f"metrics.{metric}")) if metric else ()
    by_clarity = (
        [c for c in numeric if plain(c.name) in declared],
        [c for c in numeric if usual_rank("reward", c.name) == 0],
        [c for c in columns if c.names_events and len(c.filled) > 1],
        [c for c in numeric if usual_rank("reward", c.name) == 1],
        _worded_like_outcomes(columns),
        [c for c in columns if c.dated and not c.present.all() and is_success(c.name)],
        [c for c in columns if usual_rank("reward", c.name) == 0],
    )
    return _likeliest_first(next(filter(None, by_clarity), []))


def _worded_like_outcomes(columns: Sequence[ColumnSample]) -> list[ColumnSample]:
    sizes = size_columns(columns)
    numbers = [column for column in columns if is_quantity(column) and column not in sizes]
    worded = [c for c in numbers if has_plain_direction(c.name) or c.words & _OUTCOME_WORDS]
    worded = [column for column in worded if not names_failures(column.name)] or worded
    # Beside only vague names such as "score", any column of 0 and 1 is as likely.
    clear = any(has_plain_direction(c.name) and not c.words & _EARLIER_WORDS for c in worded)
    if worded and not clear:
        worded += [c for c in numbers if c.binary and c not in worded and not c.names_segments]
    return worded


def _unnamed_rewards(columns: Sequence[ColumnSample]) -> list[ColumnSample]:
    """Return any numbers that might do, or else text with two values, from the right."""
    numbers = list(filter(is_quantity, columns))
    unexplained = [c for c in numbers if not (names_sizes(c) or c.names_segments)]
    ids = [c for c in unexplained if c.whole and 100 < len(c.filled) == c.row_count]
    varied = [c for c in unexplained if len(c.filled) > 1 and c not in ids]
    two_words = [c for c in columns if len(c.filled) == 2 and not (c.measured or c.dated)]
    return _likeliest_first((varied or unexplained or numbers or two_words)[::-1])


def _likeliest_first(columns: Sequence[ColumnSample]) -> list[ColumnSample]:
    def doubts(column: ColumnSample) -> tuple[bool, ...]:
        name = plain(column.name)
        return (
            bool(column.words & _EARLIER_WORDS),
            not re.search("conver|purchas|^mean|^sum", name),
            not column.binary,
            "rate" in name,
        )

    return sorted(columns, key=doubts)


def _any_row_converts(named: Sequence[ColumnSample], table: RewardTable) -> bool:
    """Return whether having a row in this table is itself the outcome."""
    if table == "log":
        return False
    if table == "orders":
        return not named
    # A table that lists every unit, with zeros or blanks, says nothing by having a row.
    return all(
        column.measured and not column.binary and np.mean(np.nan_to_num(column.numbers) == 0) < 0.05
        for column in named
    )


def _choose_success(chooser: RoleChooser, column: ColumnSample) -> None:
    """Choose which of a column's words counts as 1: one that says so, or else the rarest."""
    counts = np.bincount(column.codes, minlength=len(column.values))
    by_rarity = [column.values[code] for code in np.argsort(counts, kind="stable").tolist()]
    filled = set(column.filled)
    spellings = {value.casefold(): value for value in by_rarity if value in filled}
    successes = list(filter(is_success, spellings.values()))
    candidates = successes or list(spellings.values())
    if len(candidates) > 50 or not (successes or len(candidates) > 1):
        return  # Its rows will be reported as bad.
    chooser.take_match("reward", column.name, candidates[0])
    if len(successes) != 1:
        shown = ", ".join(repr(value[:30]) for value in candidates[:8])
        problem = f"{chooser.source}: {column.name!r} holds words. Which is a success: {shown}?"
        chooser.questions.append(Question(problem, reward=chooser.roles.columns["reward"]))
