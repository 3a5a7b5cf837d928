"""The roles that a log's columns were given, and where those columns are in each of its tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ...errors import InputError
from ..names import ANY, MADE_UP, NONE, USUAL, listing, places_of, position_of, usual_places
from ..tables.made_up import DerivedColumn, DerivedColumnsReader, ValueMatch
from ..tables.rows import TableReader
from ..tables.table import LogTable

# A log may lack these, but then all its tables must.
_OPTIONAL_ROLES = ("time", "propensity")


@dataclass
class ColumnRoles:
    """Which column is the arm, which the reward, and so on, in tables of one kind."""

    tables: Sequence[LogTable]
    # The column names of the first table.
    header: list[str]
    # The column's name for each role.
    columns: dict[str, str] = field(default_factory=dict)
    # The column and the value behind each name such as "action=click".
    matches: dict[str, tuple[str, str]] = field(default_factory=dict)
    # The arm of each table, by its name, where each file or sheet is an arm.
    labels: dict[str, str] = field(default_factory=dict)
    # The roles that the user has settled.
    given: set[str] = field(default_factory=set)
    # Whether some column could tell apart several totals of one arm and time.
    divided: bool = False
    # Whether each row reports one metric, as the service's outcomes do.
    row_per_metric: bool = False


def locate_columns(table: LogTable, roles: ColumnRoles) -> tuple[TableReader, dict[str, int]]:
    """Return a reader of the table with any derived columns, and each role's position in it.

    A later file may have another usual name for a column.
    """
    header = table.header
    derived: dict[str, DerivedColumn] = {}
    positions: dict[str, int] = {}
    for role, name in roles.columns.items():
        if name in roles.matches or (name in MADE_UP and name not in header):
            derived[name] = _derived_column(table, roles, role)
            positions[role] = len(header) + list(derived).index(name)
        elif places_of(header, name) or role in roles.given or role not in (*USUAL, "clock"):
            positions[role] = position_of(header, name, role, table.name)
        elif role != "clock":
            positions[role] = _by_usual_name(table, role, name)
    for role in _OPTIONAL_ROLES:
        unused = role not in roles.columns and role not in roles.given
        if unused and usual_places(header, role) and not usual_places(roles.header, role):
            raise _files_differ(table, role)
    if len(set(positions.values())) < len(positions):
        raise InputError(f"{table.name}: one column was given two roles. {listing(header)}")
    return DerivedColumnsReader(table.reader, derived) if derived else table.reader, positions


def _derived_column(table: LogTable, roles: ColumnRoles, role: str) -> DerivedColumn:
    name = roles.columns[role]
    if name in roles.matches:
        column, value = roles.matches[name]
        return ValueMatch(position_of(table.header, column, role, table.name), value)
    if name == ANY:
        return 1.0
    if name == NONE:
        return 0.0 if role == "reward" else ""
    return roles.labels.get(table.name, "")


def _by_usual_name(table: LogTable, role: str, first_name: str) -> int:
    """Return the position of the role's column in a table that lacks the first table's name."""
    best = usual_places(table.header, role)
    if not best and role in _OPTIONAL_ROLES:
        raise _files_differ(table, role)
    return best[0] if len(best) == 1 else position_of(table.header, first_name, role, table.name)


def _files_differ(table: LogTable, role: str) -> InputError:
    return InputError(
        f"{table.name} and an earlier file differ in whether they have a {role} column. Pass "
        f"--{role} none to ignore it."
    )
