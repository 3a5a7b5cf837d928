"""Which column names the units, in one table or in two, and which rows are their exposures."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from pslb_stream.support.names import words

from ...errors import InputError, Question
from ..names import plain
from ..sample import ColumnSample
from .chooser import RoleChooser

_VISIT_WORDS = {"session", "sessionid"}
_EXPOSURE = re.compile(r".*(expos|assign|enrol|experiment|bucket).*")
_VIEW = re.compile(r"(page)?view(ed)?|impression|shown?|visit|seen")


@dataclass(frozen=True, order=True)
class _Join:
    """Two columns to join on. Joins are ordered by what speaks for them, the weightiest first."""

    log_column: str = field(compare=False)
    outcome_column: str = field(compare=False)
    lasting_people: bool
    same_name: bool
    both_named_like_units: bool
    # The share of the outcomes' values that the log has too.
    overlap: float

    @property
    def clear(self) -> bool:
        return self.same_name or self.both_named_like_units or self.overlap > 0.5


def choose_unit(chooser: RoleChooser) -> None:
    """Choose the columns of units and exposures in a single table.

    Rows that say what a user did, such as "view" and "click", are taken together unasked.
    """
    options, roles = chooser.options, chooser.roles
    matched, _ = roles.matches.get(roles.columns["reward"], ("", ""))
    events = next((c for c in chooser.sample if c.name == matched or c.names_events), None)
    if not chooser.take_given("unit", options.unit) and events and "count" not in roles.columns:
        repeating = [c for c in _unit_columns(chooser.free) if 2 < len(c.filled) < c.present.sum()]
        if repeating and not options.follow:
            roles.columns["unit"] = repeating[0].name
        elif matched and options.count is None:
            _ask_whether_views_are_counts(chooser, events)
    if options.past_traffic and options.unit is None and "count" not in roles.columns:
        # A test counts each user once, however many rows the user has.
        people = [column for column in _unit_columns(chooser.free) if column.names_people]
        if people:
            roles.columns.setdefault("unit", people[0].name)
    units = chooser.column("unit")
    if not chooser.take_given("exposure", options.exposure) and events and units:
        value = _exposure_value(events, units)
        if value is not None:
            chooser.take_match("exposure", events.name, value)


def choose_buyer(orders: RoleChooser) -> None:
    """Choose the column that says whose each order is, so that a buyer counts once."""
    if not orders.take_given("unit", orders.options.unit):
        buyers = [column for column in _unit_columns(orders.free) if column.names_people]
        if buyers:
            orders.roles.columns["unit"] = buyers[0].name


def choose_join(log: RoleChooser, outcomes: RoleChooser) -> Question | None:
    """Choose the column of units in each of two tables. Return a question if they are in doubt."""
    given = log.options.unit
    if given is not None:
        is_pair = "," in given and not log.has(given)
        ours, theirs = given.split(",", 1) if is_pair else (given, given)
        log.take_given("unit", ours)
        if not is_pair and not outcomes.has(theirs) and (unit := log.column("unit")):
            join = _likeliest_join([unit], outcomes.free)
            if join and join.clear:
                theirs = join.outcome_column
        outcomes.take_given("unit", theirs)
        return None
    join = _likeliest_join(log.free, outcomes.free)
    if join is None:
        raise InputError(
            f"{log.source} and {outcomes.source} have no column of units to join on. Name it "
            "with --unit COLUMN, or --unit OURS,THEIRS."
        )
    log.roles.columns["unit"] = join.log_column
    outcomes.roles.columns["unit"] = join.outcome_column
    if join.clear:
        return None
    return Question(
        "It is not clear which columns the two tables are joined on (--unit).",
        unit=f"{join.log_column},{join.outcome_column}",
    )


def _is_named_like_units(column: ColumnSample) -> bool:
    return column.names_people or plain(column.name) == "id"


def _unit_columns(columns: Sequence[ColumnSample]) -> list[ColumnSample]:
    """Return the columns named like units: people, then their visits, and then a bare "id"."""
    found = filter(_is_named_like_units, columns)
    return sorted(found, key=lambda c: (not c.names_people, bool(c.words & _VISIT_WORDS)))


def _likeliest_join(log: Sequence[ColumnSample], outcomes: Sequence[ColumnSample]) -> _Join | None:
    pairs = product(filter(_could_be_keys, log), filter(_could_be_keys, outcomes))
    return max((_join_on(ours, theirs) for ours, theirs in pairs), default=None)


def _join_on(ours: ColumnSample, theirs: ColumnSample) -> _Join:
    both_named = _is_named_like_units(ours) and _is_named_like_units(theirs)
    visits = (ours.words | theirs.words) & _VISIT_WORDS
    return _Join(
        ours.name,
        theirs.name,
        lasting_people=both_named and theirs.names_people and not visits,
        same_name=plain(ours.name) == plain(theirs.name),
        both_named_like_units=both_named,
        overlap=len(set(ours.filled) & set(theirs.filled)) / max(len(theirs.filled), 1),
    )


def _could_be_keys(column: ColumnSample) -> bool:
    if column.names_people:
        return True
    many_labels = 10 * len(column.filled) > column.row_count and (
        column.whole or not column.measured
    )
    return many_labels and not (column.dated or column.binary or column.names_segments)


def _events_like(events: ColumnSample, *patterns: re.Pattern[str]) -> list[str]:
    """Return the kinds of event whose words, run together, match one of the patterns."""
    return [
        value
        for value in events.filled
        if any(pattern.fullmatch("".join(words(value))) for pattern in patterns)
    ]


def _ask_whether_views_are_counts(chooser: RoleChooser, events: ColumnSample) -> None:
    """With views and clicks but no users, the views are likeliest to be the number of trials."""
    if views := _events_like(events, _VIEW, _EXPOSURE):
        view = views[0]
        chooser.take_match("count", events.name, view)
        problem = (
            f"{chooser.source} has rows for {view!r} and for outcomes, but no column of users "
            f"(--unit). Does each outcome follow a {view!r}? If each row is either one or the "
            "other, pass --count none."
        )
        chooser.questions.append(Question(problem, count=chooser.roles.columns["count"]))


def _exposure_value(events: ColumnSample, units: ColumnSample) -> str | None:
    """Return the kind of event that begins a unit's part in the experiment, if the log has one."""
    if exposures := _events_like(events, _EXPOSURE):
        return exposures[0]
    views = _events_like(events, _VIEW)
    if len(views) != 1 or events.row_count != units.row_count:
        return None
    # Where a row is either a view or a click, a click needs no view before it.
    viewed = events.codes == events.values.index(views[0])
    acting = np.unique(units.codes[~viewed])
    return views[0] if len(acting) and np.isin(acting, units.codes[viewed]).mean() > 0.9 else None
