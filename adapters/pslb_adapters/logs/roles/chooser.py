"""Giving the columns of tables that are alike their roles."""

from collections.abc import Collection, Sequence

import numpy as np

from ...errors import InputError, Question, as_flags
from ...ingest.arm_names import fold
from ..names import (
    ANY,
    FILE,
    NONE,
    SHEET,
    listing,
    metric_role,
    places_of,
    plain,
    position_of,
    usual_rank,
)
from ..options import LogOptions
from ..sample import ColumnSample
from ..shape.delays import could_date_rewards
from ..tables.table import LogTable
from .arms import (
    CLEAR,
    arm_score,
    file_labels,
    has_arms_in_names,
    is_plain_label,
    looks_like_arms,
    same_partition,
)
from .column_roles import ColumnRoles
from .count_columns import count_column, divides, size_columns, squares_column, subtotal_value
from .rewards import (
    could_be_rewards,
    exposure_value,
    named_rewards,
    other_rewards,
    successes,
    view_value,
)
from .times import clock_column, time_columns
from .units import repeating_unit

# The tables whose first rows are looked at.
MOST_SAMPLED = 12
_NAMED = ("arm", "reward", "time", "propensity", "id", "count", "squares", "unit")


Roles = ColumnRoles


class RoleChooser:
    """Where it cannot tell, it adds to `questions` and goes on with the likeliest answer.

    `known` are folded names of arms.
    """

    def __init__(
        self, tables: Sequence[LogTable], options: LogOptions, known: Collection[str]
    ) -> None:
        self.roles, self.questions, self.notes = (
            ColumnRoles(tables, tables[0].header),
            list[Question](),
            list[str](),
        )
        self._options, self._known = options, known
        self._header, self._source = tables[0].header, tables[0].name
        others = [{plain(c.name): c for c in table.sample} for table in tables[1:MOST_SAMPLED]]
        self._sample = [
            ColumnSample.pooled(
                [c, *(more[plain(c.name)] for more in others if plain(c.name) in more)]
            )
            for c in tables[0].sample
        ]
        named = [*(getattr(options, role) or "" for role in _NAMED), *options.metrics, options.by]
        self._reserved = {
            plain(part) for name in filter(None, named) for part in (name, *name.split(","))
        }
        self._reserved |= set(options.passed_over)

    @property
    def free(self) -> list[ColumnSample]:
        taken = {*self.roles.columns.values(), *(name for name, _ in self.roles.matches.values())}
        return [
            c for c in self._sample if c.name not in taken and plain(c.name) not in self._reserved
        ]

    def column(self, role: str) -> ColumnSample | None:
        return next((c for c in self._sample if c.name == self.roles.columns.get(role)), None)

    def has(self, name: str | None) -> bool:
        """Whether a flag's value, such as "action=click", names a column here."""
        name = name or ""
        return bool(
            places_of(self._header, name) or places_of(self._header, name.partition("=")[0])
        )

    def name(self, role: str, given: str | None, flag: str = "") -> bool:
        """Take the column that the user has named. Returns whether the role is settled."""
        if given is None:
            return False
        self.roles.given.add(role)
        if given == "none" and given not in self._header and role not in ("arm", "reward"):
            return True
        column, equals, value = given.partition("=")
        if (
            equals
            and given not in self._header
            and role.startswith(("reward", "metric ", "exposure", "count"))
        ):
            self._match(role, self._spelled(column, flag or role), value)
        else:
            self.roles.columns[role] = self._spelled(given, flag or role)
        return True

    def has_arm(self) -> bool:
        if self._options.arm is not None:
            return self.has(self._options.arm)
        return any(arm_score(column, self._known) >= CLEAR for column in self.free)

    def has_reward(self) -> bool:
        if self._options.reward is not None:
            return self.has(self._options.reward)
        return bool(named_rewards(self.free, self._options.metric))

    def sizes(self) -> ColumnSample | None:
        """The count of a table that has no row for each unit."""
        if self._options.count not in (None, "none"):
            return next(
                (c for c in self._sample if plain(c.name) == plain(self._options.count)), None
            )
        people = any(column.names_people for column in self._sample)
        return None if people or self._options.unit else next(iter(size_columns(self.free)), None)

    def choose_arm(self) -> None:
        given, tables = self._options.arm, self.roles.tables
        if given in (FILE, SHEET) and given not in self._header:
            return self._label_tables(given)
        if self.name("arm", given):
            return None
        scores = {column.name: arm_score(column, self._known) for column in self.free}
        ranked = sorted(
            (c for c in self.free if scores[c.name] > -np.inf), key=lambda c: -scores[c.name]
        )
        usual = [column for column in ranked if usual_rank("arm", column.name) == 0]
        if len(usual) == 1 and (scores[usual[0].name] > CLEAR + 1 or usual[0] is ranked[0]):
            return self._take("arm", usual)
        if ranked and (best := scores[ranked[0].name]) >= CLEAR:
            rivals = [c for c in ranked[1:] if scores[c.name] > best - 0.45]
            return self._take(
                "arm", [ranked[0], *(c for c in rivals if not same_partition(ranked[0], c))]
            )
        if has_arms_in_names(self.free):
            raise InputError(
                f"{self._source} seems to have columns for each arm. Give each arm its own rows, "
                f"as with pandas.melt, or its own file or sheet. {listing(self._header)}"
            )
        kind = SHEET if len({table.file for table in tables}) == 1 else FILE
        labels, plain_ones = self._labels(kind).values(), list(filter(is_plain_label, ranked))
        if len(tables) > 1 and (looks_like_arms(labels) or not plain_ones):
            if not (looks_like_arms(labels) or set(map(fold, labels)) & set(self._known)):
                problem = f"No column says which option was shown. Is each {kind[1:]} an arm?"
                self.questions.append(Question(f"{problem} {listing(self._header)}", arm=kind))
            return self._label_tables(kind)
        spare = [c for c in ranked if len(c.filled) > 1 and c not in named_rewards(self.free, None)]
        return self._take("arm", plain_ones or spare, sure=bool(plain_ones))

    def choose_time(self, given: str | None, flag: str = "time") -> None:
        if given is not None and "," in given and given not in self._header:
            for role, name in zip(("time", "clock"), given.split(",", 1), strict=True):
                self.name(role, name, flag)
        elif not self.name("time", given, flag):
            if found := time_columns(self.free, flag != "time"):
                self._take("time", found, flag=flag)
                if clock := clock_column(self.free, found[0]):
                    self.roles.columns["clock"] = clock.name
            for column in self.free if not found else ():
                if usual_rank("time", column.name) is not None:
                    self.notes.append(
                        f"{column.name!r} holds no times, as in {column.filled[0]!r:.40}."
                    )

    def choose_propensity(self) -> None:
        if not self.name("propensity", self._options.propensity):
            ranks = {c.name: usual_rank("propensity", c.name) for c in self.free}
            for rank in (0, 1):
                if found := [column for column in self.free if ranks[column.name] == rank]:
                    return self._take("propensity", found)
        return None

    def choose_rewards(self, presence: str = "never") -> None:
        """`presence` says when any row at all is the outcome: "never", "if no amount", "if no
        0"."""
        options = self._options
        for name in options.metrics:
            nested = f"metrics.{name}"
            self.name(
                metric_role(name), nested if nested in self._header else name, "guardrail or --show"
            )
        named = named_rewards(self.free, options.metric)
        if options.reward == ANY or (options.reward is None and _only_presence(named, presence)):
            self.roles.columns["reward"] = ANY
            hints = "".join(
                f" For amounts, pass {as_flags({'reward': column.name})}." for column in named[:1]
            )
            self.notes.append(f"A unit counts as converted if it has a row of outcomes.{hints}")
            return
        if not self.name("reward", options.reward):
            found = named or other_rewards(self.free)
            plain_one = found and found[0].measured and not found[0].names_segments
            self._take("reward", found, sure=bool(named or plain_one))
        column = self.column("reward")
        if column is not None and column.dated:  # Such as converted_at.
            self._match("reward", column.name, "*")
        elif column is not None and column.filled and not column.measured:
            self._choose_success(column)

    def choose_totals(self) -> None:
        options, reward = self._options, self.column("reward")
        if not self.name("count", options.count) and not options.unit:
            self._refuse_stacked_totals()
        if options.count is None and reward is not None and not options.unit:
            arm = self.column("arm") or self._table_column()
            times = [column for role in ("time", "clock") if (column := self.column(role))]
            if found := count_column(self.free, arm, reward, times):
                self.roles.columns["count"] = found.name
        if "count" not in self.roles.columns:
            return
        self.roles.divided = any(map(divides, self.free)) or bool(reward and reward.binary)
        for column in self.free:
            if (value := subtotal_value(column)) is not None:
                self._match(f"whole {column.name}", column.name, value)
                self.notes.append(
                    f"Only the rows whose {column.name} is {value!r} count, as they include the "
                    "others."
                )
        only = not any(map(could_be_rewards, self.free)) and not options.metrics
        self.name("squares", options.squares)
        for metric, role in [
            ("reward", "squares"),
            *((metric_role(n), f"squares {n}") for n in options.metrics),
        ]:
            found = squares_column(self.free, self.roles.columns[metric], only)
            if found is not None and role not in self.roles.given:
                self.roles.columns[role] = found.name

    def choose_unit(self) -> None:
        """RowBatch that say what a user did are taken together without being asked."""
        matched = self.roles.matches.get(self.roles.columns["reward"], ("",))[0]
        events = next((c for c in self._sample if c.name == matched or c.names_events), None)
        if (
            not self.name("unit", self._options.unit)
            and events
            and "count" not in self.roles.columns
        ):
            if (found := repeating_unit(self.free)) and not self._options.follow:
                self.roles.columns["unit"] = found.name
            elif matched and self._options.count is None and (view := view_value(events)):
                problem = (
                    f"{self._source} has rows for {view!r} and for outcomes, but no column of "
                    f"users (--unit). Does each outcome follow a {view!r}? If each row is either "
                    "one or the other, pass --count none."
                )
                self._match("count", events.name, view)
                self.questions.append(Question(problem, count=self.roles.columns["count"]))
        units = self.column("unit")
        if not self.name("exposure", self._options.exposure) and events and units:
            value = exposure_value(events, units)
            if value is not None:
                self._match("exposure", events.name, value)

    def choose_outcome_time(self) -> None:
        """In a table that is joined already, an order has a time of its own."""
        reward, options = self.column("reward"), self._options
        if not self.name("outcome_time", options.outcome_time, "outcome-time") and reward:
            later = [c for c in self.free if c.dated and could_date_rewards(c, reward)]
            self.roles.columns |= {"outcome_time": later[0].name} if later else {}

    def _refuse_stacked_totals(self) -> None:
        """Visitors and conversions in one column, told apart by another."""
        kinds = [c for c in self._sample if not c.measured and 1 < len(c.filled) <= 50]
        steps = [
            c
            for c in kinds
            if c.names_events and any(np.nanmedian(s.numbers) > 20 for s in size_columns(self.free))
        ]
        named = [
            c
            for c in kinds
            if c.words & {"metric", "measure"}
            and {*map(plain, c.filled)} & {"visitors", "users", "impressions"}
        ]
        if (steps or named) and not any(column.names_people for column in self._sample):
            raise InputError(
                f"{self._source} seems to hold totals with a row for each "
                f"{(steps or named)[0].name}. "
                "Give the visitors and the outcomes their own columns, as with pandas.pivot. If "
                "each row is one event, pass --count none."
            )

    def _choose_success(self, column: ColumnSample) -> None:
        values, named = successes(column)
        if len(values) > 50 or not (named or len(values) > 1):
            return  # Its rows will be reported as bad.
        self._match("reward", column.name, values[0])
        if len(values) > 1 or not named:
            shown = ", ".join(repr(value[:30]) for value in values[:8])
            problem = f"{self._source}: {column.name!r} holds words. Which is a success: {shown}?"
            self.questions.append(Question(problem, reward=self.roles.columns["reward"]))

    def _match(self, role: str, column: str, value: str) -> None:
        self.roles.columns[role] = f"{column}={value}"
        self.roles.matches[f"{column}={value}"] = column, value

    def _spelled(self, name: str, flag: str) -> str:
        return self._header[position_of(self._header, name, flag, self._source)]

    def _labels(self, kind: str) -> dict[str, str]:
        tables = self.roles.tables
        files = file_labels([table.file for table in tables])
        return {t.name: (t.sheet if kind == SHEET else "") or files[t.file] for t in tables}

    def _label_tables(self, kind: str) -> None:
        self.roles.columns["arm"], self.roles.labels = kind, self._labels(kind)

    def _table_column(self) -> ColumnSample:
        tables = self.roles.tables[:MOST_SAMPLED]
        sizes = [table.sample[0].row_count if table.sample else 0 for table in tables]
        return ColumnSample(
            NONE, [t.name for t in tables], np.repeat(np.arange(len(tables)), sizes)
        )

    def _take(
        self, role: str, found: Sequence[ColumnSample], sure: bool = True, flag: str = ""
    ) -> None:
        flag, columns = flag or role, listing(self._header)
        headless = (
            found
            and usual_rank(role, found[0].name) is None
            and (found[0].name in found[0].values or not any(map(str.isalpha, found[0].name)))
        )
        if not found or headless:
            raise InputError(
                f"{self._source}: no column has a usual name for the {role}, or values like one. "
                f"Name it with --{flag} COLUMN, or add a header row if there is none. {columns}"
            )
        if self._header.count(found[0].name) > 1:
            raise InputError(
                f"{self._source}: several columns are called {found[0].name!r}. Rename them."
            )
        self.roles.columns[role] = found[0].name
        if len(found) > 1 or not sure:
            names = " or ".join(repr(column.name[:40]) for column in found[:6])
            problem = f"{self._source}: the {role} could be {names}. Choose with --{flag} COLUMN."
            self.questions.append(Question(problem, **{flag.replace("-", "_"): found[0].name}))


def _only_presence(named: Sequence[ColumnSample], presence: str) -> bool:
    """A table that lists every unit, with zeros or blanks, says nothing by having a row."""
    if presence == "never":
        return False
    amounts = [c for c in named if c.measured and not c.binary]
    sparse = all(np.mean(np.nan_to_num(c.numbers) == 0) < 0.05 for c in amounts)
    return not named or (presence == "if no 0" and len(amounts) == len(named) and sparse)
