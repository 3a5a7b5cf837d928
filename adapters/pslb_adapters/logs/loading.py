"""Reading the tables of a layout, and bringing them to events or totals."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from pslb_stream import Experiment
from pslb_stream.design.measures import measures_of
from pslb_stream.spec.experiment import with_amounts
from pslb_stream.support.times import time_zone

from .arms import Arms
from .bad_rows import BadRows
from .loaded import LoadedLog
from .names import NONE, metric_role
from .options import LogOptions
from .reader import LogReader
from .reshape.shaped import Shaped
from .reshape.total_rows import Totals
from .reshape.units import PerUnit
from .roles.layout import LogLayout
from .side_metrics import stand_ins, usual_range


def checked(declared: dict[str, Any]) -> Experiment:
    """The declarations with stand-ins for the rest, so that a mistake does not wait for a read."""
    others = {"arms": ["a", "b"], "epsilon": 0.5, "reward_range": [-1e29, 1e29]}
    others |= {"events_per_day": 1} if "calendar" in declared else {}
    undecided: dict[str, Any] = {"metrics": stand_ins(declared.get("metrics", {}))}
    if "arms" not in declared:
        undecided |= {"sampler": "g-optimal", "min_propensity": None, "control": None}
    # Any baseline will do to check a percentage.
    return Experiment.from_dict(with_amounts(others | declared | undecided, 1))


class Loading:
    """`rewards` is the table that has them. `declared` gains what only totals can tell."""

    def __init__(
        self, layout: LogLayout, options: LogOptions, declared: dict[str, Any], stack: ExitStack,
        on_read: Callable[[int], object],
    ) -> None:  # fmt: skip
        known, out, self.declared = checked(declared), None, declared
        self.estimated: list[str] = []
        if options.bad_rows is not None:
            out = stack.enter_context(options.bad_rows.open("w", encoding="utf-8", newline=""))
        bad = BadRows(options.strict, out, len(layout.log.tables) > 1 or bool(layout.outcomes))
        arms, measures = (
            Arms(known.names if "arms" in declared else None),
            list(measures_of(known).values()),
        )
        reader = LogReader(layout.log, layout.kind, options, arms, measures, bad)
        log = self.log = self.rewards = LoadedLog(reader, stack, on_read)
        if layout.outcomes is not None:
            kind = "units" if layout.outcomes.columns["arm"] == NONE else "orders"
            second = LogReader(layout.outcomes, kind, options, Arms(log.names), measures, bad)
            self.rewards = LoadedLog(second, stack, lambda done: on_read(reader.bytes_read + done))
        if layout.kind == "events":
            self.shaped = Shaped(log.chunks, log.events, "time" in reader.columns)
            return
        self._settle_dates()
        zone = time_zone(known.calendar.timezone if known.calendar else "UTC")
        if layout.kind == "units":
            self.shaped = PerUnit(log, self.rewards, options, zone, stack).shaped
            return
        totals = Totals(
            log,
            None if self.rewards is log else self.rewards,
            options,
            declared,
            zone,
            layout.log.divided,
        )
        self.shaped = totals.shaped
        self._take_ranges(totals, options)

    def _settle_dates(self) -> None:
        """One table's dates may settle the other's."""
        readers = self.log.reader.times, self.rewards.reader.times
        settled = {times.day_first for times in readers} - {None}
        for times in (times for times in readers if times.ambiguous):
            if not settled:
                raise times.question()
            times.day_first = True in settled

    def _take_ranges(self, totals: Totals, options: LogOptions) -> None:
        """A range that squares imply is far too wide for exact intervals."""
        declared, tables = dict(self.declared), dict(self.declared.get("metrics", {}))
        squared = next(iter(self.shaped.chunks())).keys() if self.rewards is self.log else set()
        loose = "squares" in squared and "reward" not in totals.rates
        if loose and not declared.keys() & {"reward_range", "intervals"} and not options.as_served:
            declared["intervals"] = "asymptotic"
            self.shaped.notes.append(
                "Totals do not show the largest reward, so the lifts' intervals are asymptotic. "
                "With --reward-range they are exact, and the verdicts come sooner."
            )
        for name, table in tables.items():
            role = metric_role(name)
            if not table.keys() & {"reward_range", "threshold"}:
                tables[name] = table | {"reward_range": usual_range(*totals.ranges[role])}
                if role not in totals.rates:
                    self.estimated.append(f"the range of {name}")
                    rough = {"intervals": "asymptotic"} if f"squares {name}" in squared else {}
                    tables[name] = rough | tables[name]
        self.declared = declared | {"metrics": tables}
