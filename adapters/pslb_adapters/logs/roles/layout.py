"""What the rows of a log stand for, and the roles of its columns."""

from collections.abc import Collection, Sequence
from typing import Literal

from ...errors import InputError, Question
from ..names import NONE, listing, usual_places
from ..options import OPTIONS, LogOptions
from ..tables.table import LogTable
from .arms import choose_arm, has_arm
from .chooser import RoleChooser
from .column_roles import ColumnRoles
from .count_columns import choose_totals, visitor_counts
from .rewards import choose_rewards
from .times import choose_outcome_time, choose_time
from .units import choose_buyer, choose_join, choose_unit

Kind = Literal["events", "units", "totals"]

# The options that mean something only if a column has this role.
_OPTIONS_BY_ROLE = {
    "unit": ("per_unit", "window", "as_of", "exposure"),
    "count": ("squares", "reward_is", "running"),
}


class LogLayout:
    """Works out how to read some tables, from the options and from their first rows.

    Each row of `log` is of one `kind`: an event, one of several rows of a unit, or a total.
    `outcomes` is the second table of a join. Beside totals, it lists orders. `questions` are about
    choices that were in doubt, and `notes` tell of those that the user might not expect.
    """

    def __init__(
        self,
        tables: Sequence[LogTable],
        outcomes: Sequence[LogTable],
        options: LogOptions,
        known: Collection[str],
    ) -> None:
        self.questions: list[Question] = []
        self._options = options
        log = RoleChooser(tables, options, known)
        second = RoleChooser(outcomes, options, known) if outcomes else None
        # Each choice is among the columns that the earlier ones have left.
        choose_arm(log)
        choose_time(log)
        _choose_propensity(log)
        if second is None:
            self._choose_in_one_table(log)
        else:
            self._choose_in_two_tables(log, second)
        self.log: ColumnRoles = log.roles
        self.outcomes: ColumnRoles | None = second.roles if second else None
        choosers = [log, second] if second else [log]
        self.notes = [note for chooser in choosers for note in chooser.notes]
        if asked := [question for chooser in choosers for question in chooser.questions]:
            self.questions += [*asked, Question(listing(log.header))]
        self._check_options()

    @property
    def kind(self) -> Kind:
        if "count" in self.log.columns:
            return "totals"
        return "units" if "unit" in self.log.columns else "events"

    def _choose_in_one_table(self, log: RoleChooser) -> None:
        log.take_given("id", self._options.id)
        choose_rewards(log, "log")
        choose_totals(log)
        choose_unit(log)
        if {"unit", "time"} <= log.roles.columns.keys():
            choose_outcome_time(log)

    def _choose_in_two_tables(self, log: RoleChooser, outcomes: RoleChooser) -> None:
        options = self._options
        visitors = visitor_counts(log)
        log.roles.columns["reward"] = NONE
        choose_time(outcomes, of_outcomes=True)
        (outcomes if outcomes.has(options.id) else log).take_given("id", options.id)
        if visitors is not None and (has_arm(outcomes) or options.past_traffic):
            log.roles.columns["count"] = visitors.name
            choose_arm(outcomes)
            choose_buyer(outcomes)
            choose_rewards(outcomes, "orders")
        else:
            outcomes.roles.columns["arm"] = NONE
            if question := choose_join(log, outcomes):
                self.questions.append(question)
            log.take_given("exposure", options.exposure)
            choose_rewards(outcomes, "outcomes")

    def _check_options(self) -> None:
        """Refuse options that mean nothing for rows of this kind."""
        options, columns = self._options, self.log.columns
        if {"count", "unit"} <= columns.keys():
            raise InputError("A row is either a total (--count) or one of a unit's (--unit).")
        if options.follow and self.kind != "events":
            raise InputError(
                f"--follow needs a row for each user, and these rows are {self.kind}. Replay the "
                "file again as it grows, or send it to `pslb serve`."
            )
        for role, names in _OPTIONS_BY_ROLE.items():
            for name in names:
                # Orders beside totals are combined by buyer too.
                applies = role in columns or (name == "per_unit" and self.outcomes is not None)
                if getattr(options, name) is not None and not applies:
                    raise InputError(f"{OPTIONS[name].flag} needs --{role} COLUMN.")
        has_outcome_times = self.outcomes is not None or {"unit", "time"} <= columns.keys()
        if options.outcome_time is not None and not has_outcome_times:
            raise InputError("--outcome-time needs --outcomes, or --unit and --time.")
        if "exposure" in columns and columns["exposure"] not in self.log.matches:
            raise InputError("Write --exposure COLUMN=VALUE, such as event=assigned.")


def _choose_propensity(chooser: RoleChooser) -> None:
    """Choose the column of propensities, which only its name can tell."""
    free = chooser.free
    found = [free[i] for i in usual_places([column.name for column in free], "propensity")]
    if not chooser.take_given("propensity", chooser.options.propensity) and found:
        chooser.take_likeliest("propensity", found)
