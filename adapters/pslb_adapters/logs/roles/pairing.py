"""Which tables and sheets are the log, and which hold its outcomes."""

from collections.abc import Collection, Sequence
from contextlib import suppress

from ...errors import InputError, Question
from ...ingest.names import fold
from ..names import FILE, SHEET, plain
from ..options import LogOptions
from ..tables.table import LogTable
from .arms import CLEAR_SCORE, arm_score, has_arm
from .chooser import MOST_SAMPLED_TABLES, RoleChooser
from .count_columns import visitor_counts
from .rewards import has_reward

Tables = list[LogTable]


def pair_up(
    tables: Tables, outcomes: Tables, options: LogOptions, known: Collection[str]
) -> tuple[Tables, Tables]:
    """Return the tables of the log, and those of its outcomes.

    Tables of two kinds are joined unasked if one lacks the arm, or the other the reward. If the
    user has plainly given the two the wrong way round, they are swapped.
    """
    tables = _sheets_in_use(tables, options, known)
    if outcomes:
        outcomes = _outcome_sheets(outcomes, options)
        log = _which_is_the_log(tables, outcomes, options, known)
        swapped = log is outcomes and options.arm not in (FILE, SHEET)
        return (outcomes, tables) if swapped else (tables, outcomes)
    kinds = _by_header(tables) if 1 < len(tables) <= MOST_SAMPLED_TABLES else []
    if len(kinds) == 2 and not options.follow:
        one, other = kinds
        if log := _which_is_the_log(one, other, options, known):
            return (one, other) if log is one else (other, one)
    return tables, []


def _which_is_the_log(
    one: Tables, other: Tables, options: LogOptions, known: Collection[str]
) -> Tables | None:
    """Return the kind that has the exposures, if the two can be joined in just one way."""
    first, second = RoleChooser(one, options, known), RoleChooser(other, options, known)
    if _can_join(first, second) == _can_join(second, first):
        return None
    return one if _can_join(first, second) else other


def _can_join(exposures: RoleChooser, outcomes: RoleChooser) -> bool:
    if not has_arm(exposures):
        needs_no_arm = exposures.options.past_traffic and not has_arm(outcomes)
        return needs_no_arm and has_reward(outcomes) and not has_reward(exposures)
    if not has_arm(outcomes):
        return has_reward(outcomes) or not has_reward(exposures)
    counts_visitors = visitor_counts(exposures) is not None and visitor_counts(outcomes) is None
    return not has_reward(exposures) and (has_reward(outcomes) or counts_visitors)


def _by_header(tables: Sequence[LogTable]) -> list[Tables]:
    """Group tables into kinds that have the same columns, in any order and spelling."""
    kinds: dict[frozenset[str], Tables] = {}
    for table in tables:
        kinds.setdefault(frozenset(filter(None, map(plain, table.header))), []).append(table)
    return list(kinds.values())


def _with_rows(sheets: Sequence[LogTable]) -> Tables:
    """Return the sheets that have a table on them, or else the first, which will say why not."""
    found = []
    for sheet in sheets:
        with suppress(InputError):
            if sheet.sampled_rows:
                found.append(sheet)
    return found or list(sheets[:1])


def _outcome_sheets(tables: Tables, options: LogOptions) -> Tables:
    """Keep, of each workbook, the sheets that were named, or else the one with the most rows."""
    wanted = set(map(fold, options.sheet))

    def in_use(file: str) -> set[str]:
        sheets = [table for table in tables if table.file == file]
        named = {sheet.sheet for sheet in sheets if fold(sheet.sheet) in wanted}
        return named or {max(_with_rows(sheets), key=lambda sheet: sheet.sampled_rows).sheet}

    return [table for table in tables if not table.sheet or table.sheet in in_use(table.file)]


def _sheets_in_use(tables: Tables, options: LogOptions, known: Collection[str]) -> Tables:
    """Keep, of each workbook, the sheets that were named, or else those that hold the data."""
    titles = {fold(table.sheet): table.sheet for table in tables if table.sheet}
    for name in options.sheet:
        if fold(name) not in titles and not options.outcomes:
            raise InputError(
                f"No sheet is called {name!r}. The sheets are: "
                f"{', '.join(titles.values()) or 'none'}."
            )
    if named := titles.keys() & set(map(fold, options.sheet)):
        return [table for table in tables if not table.sheet or fold(table.sheet) in named]
    kept: Tables = []
    for file in dict.fromkeys(table.file for table in tables):
        sheets = [table for table in tables if table.file == file]
        several = len(sheets) > 1 and sheets[0].sheet
        kept += _data_sheets(sheets, options, known) if several else sheets
    return kept


def _data_sheets(sheets: Tables, options: LogOptions, known: Collection[str]) -> Tables:
    """Return a workbook's sheets without its notes and summaries, or ask which they are."""
    kinds = _by_header(_with_rows(sheets))
    kinds.sort(key=lambda kind: -sum(sheet.sampled_rows for sheet in kind))
    choosers = (RoleChooser(kind, options, known) for kind in kinds)
    # The kinds that would do as a log by themselves.
    complete = [list(c.roles.tables) for c in choosers if has_arm(c) and has_reward(c)]
    kept = largest = kinds[0]
    if len(kinds) > 1 and largest not in complete:
        if kinds[1] not in complete and _which_is_the_log(largest, kinds[1], options, known):
            kept = largest + kinds[1]
        elif len(largest) == 1 and complete:
            kept = complete[0]
    rivals = [
        sheet
        for kind in complete
        for sheet in kind
        if sheet not in kept and 2 * sheet.sampled_rows > kept[0].sampled_rows
    ]
    if (rivals and largest in complete) or _may_be_copies(kept, options, known):
        titles = ", ".join(repr(sheet.sheet) for sheet in (*kept, *rivals))
        raise Question(
            f"{sheets[0].file} has several sheets that could be the log: {titles}. Name each one "
            "that belongs to it with --sheet.",
            sheet=kept[0].sheet,
        )
    if left_out := [sheet.sheet for sheet in sheets if sheet not in kept]:
        kept[0].notes[f"Sheets left out: {', '.join(left_out)} (--sheet)."] = None
    return [sheet for sheet in sheets if sheet in kept]


def _may_be_copies(sheets: Tables, options: LogOptions, known: Collection[str]) -> bool:
    """Return whether sheets are alike and each has several arms, so that adding them is unsafe."""
    if options.arm == SHEET or len(sheets) < 2 or len(_by_header(sheets)) > 1:
        return False
    return all(
        any(len(c.filled) > 1 and arm_score(c, known) >= CLEAR_SCORE for c in sheet.sample)
        for sheet in sheets
    )
