"""What the rows of a log stand for, and the roles of its columns."""

from collections.abc import Collection, Sequence
from typing import Literal

from ...errors import InputError, Question
from ..names import NONE, listing
from ..options import LogOptions
from ..tables.table import LogTable
from .chooser import RoleChooser
from .column_roles import ColumnRoles
from .units import unit_columns, unit_pair

Kind = Literal["events", "units", "totals"]

_NEEDS = {
    "units": ("per_unit", "window", "as_of", "exposure"),
    "totals": ("squares", "reward_is", "running"),
}


class LogLayout:
    """Each row of `log` is an event, one of several rows of a unit, or a total.

    `outcomes` is the second table of a join. Beside totals, it lists orders.
    """

    def __init__(
        self, tables: Sequence[LogTable], outcomes: Sequence[LogTable], options: LogOptions,
        known: Collection[str],
    ) -> None:  # fmt: skip
        self._options, log = options, RoleChooser(tables, options, known)
        second = RoleChooser(outcomes, options, known) if outcomes else None
        self.questions: list[Question] = []
        log.choose_arm()
        log.choose_time(options.time)
        log.choose_propensity()
        if second is None:
            log.name("id", options.id)
            log.choose_rewards()
            log.choose_totals()
            log.choose_unit()
            if {"unit", "time"} <= log.roles.columns.keys():
                log.choose_outcome_time()
        else:
            self._join(log, second)
        self.log: ColumnRoles = log.roles
        self.outcomes: ColumnRoles | None = second.roles if second else None
        choosers, columns = [log, second] if second else [log], log.roles.columns
        if asked := [question for chooser in choosers for question in chooser.questions]:
            self.questions += [*asked, Question(listing(tables[0].header))]
        self.notes = [note for chooser in choosers for note in chooser.notes]
        self.kind: Kind = (
            "totals" if "count" in columns else "units" if "unit" in columns else "events"
        )
        self._check()

    def _join(self, log: RoleChooser, outcomes: RoleChooser) -> None:
        options, sizes = self._options, log.sizes()
        log.roles.columns["reward"] = NONE
        outcomes.choose_time(options.outcome_time, "outcome-time")
        (outcomes if outcomes.has(options.id) else log).name("id", options.id)
        if sizes is not None and outcomes.has_arm():
            log.roles.columns["count"] = sizes.name
            outcomes.choose_arm()
            if not outcomes.name("unit", options.unit):
                buyers = [
                    column.name for column in unit_columns(outcomes.free) if column.names_people
                ]
                outcomes.roles.columns |= {"unit": buyers[0]} if buyers else {}
            outcomes.choose_rewards("if no amount")
            return
        outcomes.roles.columns["arm"] = NONE
        if options.unit is not None:
            pair = "," in options.unit and not log.has(options.unit)
            ours, theirs = options.unit.split(",", 1) if pair else (options.unit, options.unit)
            log.name("unit", ours)
            named = pair or outcomes.has(theirs)
            found = unit_pair([c for c in [log.column("unit")] if c], outcomes.free)
            outcomes.name("unit", theirs if named or not (found and found[2]) else found[1])
        elif (found := unit_pair(log.free, outcomes.free)) is None:
            raise InputError(
                f"{log.roles.tables[0].name} and {outcomes.roles.tables[0].name} have no column of "
                "units to join on. Name it with --unit COLUMN, or --unit OURS,THEIRS."
            )
        else:
            log.roles.columns["unit"], outcomes.roles.columns["unit"], clear = found
            if not clear:
                problem = "It is not clear which columns the two tables are joined on (--unit)."
                self.questions.append(Question(problem, unit=",".join(found[:2])))
        log.name("exposure", options.exposure)
        outcomes.choose_rewards("if no 0")

    def _check(self) -> None:
        options, columns = self._options, self.log.columns
        if {"count", "unit"} <= columns.keys():
            raise InputError("A row is either a total (--count) or one of a unit's (--unit).")
        if options.follow and self.kind != "events":
            raise InputError(
                f"--follow needs a row for each event, and these rows are {self.kind}. Replay the "
                "file again as it grows, or send it to `pslb serve`."
            )
        for kind, keys in _NEEDS.items():
            for key in keys if kind != self.kind else ():
                if getattr(options, key) is not None and not (key == "per_unit" and self.outcomes):
                    needed = "--unit" if kind == "units" else "--count"
                    raise InputError(f"--{key.replace('_', '-')} needs {needed} COLUMN.")
        if (
            options.outcome_time is not None
            and self.outcomes is None
            and not {"unit", "time"} <= columns.keys()
        ):
            raise InputError("--outcome-time needs --outcomes, or --unit and --time.")
        if "exposure" in columns and columns["exposure"] not in self.log.matches:
            raise InputError("Write --exposure COLUMN=VALUE, such as event=assigned.")
