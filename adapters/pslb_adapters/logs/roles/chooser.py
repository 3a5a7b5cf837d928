"""The record of which columns have been given roles, and of the questions that remain."""

from collections.abc import Collection, Sequence

from ...errors import InputError, Question
from ..names import listing, places_of, plain, position_of, usual_rank
from ..options import LogOptions
from ..sample import ColumnSample
from ..tables.table import LogTable
from .column_roles import ColumnRoles

# The first rows of this many tables are looked at.
MOST_SAMPLED_TABLES = 12
_OPTIONS_THAT_NAME_COLUMNS = (
    "arm",
    "reward",
    "time",
    "propensity",
    "id",
    "count",
    "squares",
    "unit",
    "by",
)
# These roles may be given as COLUMN=VALUE.
_MATCHABLE_ROLES = ("reward", "metric ", "exposure", "count")


class RoleChooser:
    """Gives roles to the columns of tables that are alike, such as the monthly files of one log.

    Where a choice is in doubt, it adds to `questions` and goes on with the likeliest answer.
    `known_arms` are the folded names that the user has given to arms.
    """

    def __init__(
        self, tables: Sequence[LogTable], options: LogOptions, known_arms: Collection[str]
    ) -> None:
        self.options = options
        self.known_arms = known_arms
        self.header = tables[0].header
        # What messages call the tables.
        self.source = tables[0].name
        self.sample = _pooled_sample(tables[:MOST_SAMPLED_TABLES])
        self.roles = ColumnRoles(tables, self.header)
        self.questions: list[Question] = []
        self.notes: list[str] = []
        # A column that the user has named for one role is never guessed for another.
        self._reserved = set(options.passed_over)
        named = [getattr(options, option) for option in _OPTIONS_THAT_NAME_COLUMNS]
        for name in filter(None, [*named, *options.metrics]):
            self._reserved.update(map(plain, [name, *name.split(",")]))

    @property
    def free(self) -> list[ColumnSample]:
        """The columns that have no role, and are not reserved for one."""
        matched = (column for column, _ in self.roles.matches.values())
        taken = {*self.roles.columns.values(), *matched}
        return [
            c for c in self.sample if c.name not in taken and plain(c.name) not in self._reserved
        ]

    def column(self, role: str) -> ColumnSample | None:
        """Return the first rows of the column that has this role, if it is one of the table's."""
        return next((c for c in self.sample if c.name == self.roles.columns.get(role)), None)

    def has(self, given: str | None) -> bool:
        """Return whether an option's value, such as "action=click", names a column here."""
        names = (given, given.partition("=")[0]) if given else ()
        return any(places_of(self.header, name) for name in names)

    def take_given(self, role: str, given: str | None, flag: str = "") -> bool:
        """Take the column that the user has named, and return whether that settles the role."""
        if given is None:
            return False
        self.roles.given.add(role)
        is_a_column = given in self.header
        if given == "none" and not is_a_column and role not in ("arm", "reward"):
            return True
        if "=" in given and not is_a_column and role.startswith(_MATCHABLE_ROLES):
            column, _, value = given.partition("=")
            self.take_match(role, self._as_spelled(column, flag or role), value)
        else:
            self.roles.columns[role] = self._as_spelled(given, flag or role)
        return True

    def take_match(self, role: str, column: str, value: str) -> None:
        """Give a role to whether a column has a value, as in "action=click"."""
        name = f"{column}={value}"
        self.roles.columns[role] = name
        self.roles.matches[name] = column, value

    def take_likeliest(
        self, role: str, candidates: Sequence[ColumnSample], sure: bool = True, flag: str = ""
    ) -> None:
        """Take the first candidate, and ask about it unless it is the only one and `sure`."""
        flag = flag or role
        if not candidates or _is_named_by_data(candidates[0], role):
            raise InputError(
                f"{self.source}: no column has a usual name for the {role}, or values like one. "
                f"Name it with --{flag} COLUMN, or add a header row if there is none. "
                f"{listing(self.header)}"
            )
        name = candidates[0].name
        if self.header.count(name) > 1:
            raise InputError(f"{self.source}: several columns are called {name!r}. Rename them.")
        self.roles.columns[role] = name
        if len(candidates) > 1 or not sure:
            names = " or ".join(repr(column.name[:40]) for column in candidates[:6])
            problem = f"{self.source}: the {role} could be {names}. Choose with --{flag} COLUMN."
            self.questions.append(Question(problem, **{flag.replace("-", "_"): name}))

    def _as_spelled(self, name: str, flag: str) -> str:
        return self.header[position_of(self.header, name, flag, self.source)]


def _pooled_sample(tables: Sequence[LogTable]) -> list[ColumnSample]:
    """Return the first table's columns, each with the first rows of every table that has it."""
    later = [{plain(column.name): column for column in table.sample} for table in tables[1:]]
    pooled = []
    for column in tables[0].sample:
        key = plain(column.name)
        pooled.append(ColumnSample.pooled([column, *(each[key] for each in later if key in each)]))
    return pooled


def _is_named_by_data(column: ColumnSample, role: str) -> bool:
    """Return whether a column's name seems to be a value, as in a file that has no header."""
    like_a_value = column.name in column.values or not any(map(str.isalpha, column.name))
    return like_a_value and usual_rank(role, column.name) is None
