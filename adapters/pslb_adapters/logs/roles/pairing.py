"""Which tables are the log, and which hold its outcomes."""

from collections.abc import Collection, Sequence
from contextlib import suppress

from ...errors import InputError, Question
from ...ingest.arm_names import fold
from ..names import FILE, SHEET, plain
from ..options import LogOptions
from ..tables.table import LogTable
from .arms import CLEAR, arm_score
from .chooser import MOST_SAMPLED, RoleChooser

Tables = list[LogTable]


def pair_up(
    tables: Tables, outcomes: Tables, options: LogOptions, known: Collection[str]
) -> tuple[Tables, Tables]:
    """Tables of two kinds are joined if one lacks the arm, or the other the reward."""
    tables = _sheets_in_use(tables, options, known)
    if outcomes:
        outcomes = [
            t for t in outcomes if not t.sheet or t.sheet in _largest(outcomes, t.file, options)
        ]
        ours, theirs = (RoleChooser(each, options, known) for each in (tables, outcomes))
        swapped = (
            _leads(theirs, ours) and not _leads(ours, theirs) and options.arm not in (FILE, SHEET)
        )
        return (outcomes, tables) if swapped else (tables, outcomes)
    kinds = _by_header(tables) if 1 < len(tables) <= MOST_SAMPLED else []
    if len(kinds) == 2 and not options.follow:
        one, other = (RoleChooser(kind, options, known) for kind in kinds)
        if _leads(one, other) != _leads(other, one):
            return (kinds[0], kinds[1]) if _leads(one, other) else (kinds[1], kinds[0])
    return tables, []


def _leads(exposures: RoleChooser, outcomes: RoleChooser) -> bool:
    if not exposures.has_arm():
        return False
    if not outcomes.has_arm():
        return outcomes.has_reward() or not exposures.has_reward()
    counts = exposures.sizes() is not None and outcomes.sizes() is None
    return not exposures.has_reward() and (outcomes.has_reward() or counts)


def _by_header(tables: Sequence[LogTable]) -> list[Tables]:
    kinds: dict[frozenset[str], Tables] = {}
    for table in tables:
        kinds.setdefault(frozenset(filter(None, map(plain, table.header))), []).append(table)
    return list(kinds.values())


def _rows(tables: Sequence[LogTable]) -> int:
    return sum(table.sample[0].row_count for table in tables if table.sample)


def _readable(sheets: Sequence[LogTable]) -> Tables:
    found = []
    for sheet in sheets:
        with suppress(InputError):
            found += [sheet] if _rows([sheet]) else []
    return found or list(sheets[:1])


def _largest(tables: Sequence[LogTable], file: str, options: LogOptions) -> set[str]:
    """The sheets of a workbook of outcomes: those named, or else the one with the most rows."""
    sheets = [table for table in tables if table.file == file]
    named = {t.sheet for t in sheets if fold(t.sheet) in map(fold, options.sheet)}
    return named or {max(_readable(sheets), key=lambda sheet: _rows([sheet])).sheet}


def _sheets_in_use(tables: Tables, options: LogOptions, known: Collection[str]) -> Tables:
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
        kept += _of_workbook(sheets, options, known) if several else sheets
    return kept


def _of_workbook(sheets: Tables, options: LogOptions, known: Collection[str]) -> Tables:
    """Those that hold the data, without notes and summaries."""
    kinds = sorted(_by_header(_readable(sheets)), key=_rows, reverse=True)
    choosers = [RoleChooser(kind, options, known) for kind in kinds]
    kept, whole = kinds[0], [c.has_arm() and c.has_reward() for c in choosers]
    if len(kinds) > 1 and not whole[0]:
        if _leads(choosers[0], choosers[1]) != _leads(choosers[1], choosers[0]) and not whole[1]:
            kept = kinds[0] + kinds[1]
        elif len(kept) == 1 and any(whole):
            kept = kinds[whole.index(True)]
    rivals = [t for kind, full in zip(kinds[1:], whole[1:], strict=True) if full for t in kind]
    rivals = [t for t in rivals if t not in kept and 2 * _rows([t]) > _rows(kept[:1])]
    # Sheets that each have all the arms may be copies, or separate experiments.
    mixed = options.arm != SHEET and all(
        any(len(c.filled) > 1 and arm_score(c, known) >= CLEAR for c in sheet.sample)
        for sheet in kept
    )
    if (rivals and whole[0]) or (mixed and len(kept) > 1 and len(_by_header(kept)) == 1):
        titles = ", ".join(repr(sheet.sheet) for sheet in (*kept, *rivals))
        raise Question(
            f"{sheets[0].file} has several sheets that could be the log: {titles}. Name each one "
            "that belongs to it with --sheet.",
            sheet=kept[0].sheet,
        )
    if left_out := [sheet.sheet for sheet in sheets if sheet not in kept]:
        kept[0].notes[f"Sheets left out: {', '.join(left_out)} (--sheet)."] = None
    return [sheet for sheet in sheets if sheet in kept]
