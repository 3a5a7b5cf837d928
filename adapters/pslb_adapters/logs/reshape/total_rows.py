"""Rows that each sum up many events, made ready for the engine."""

from datetime import tzinfo
from typing import Any

import numpy as np

from pslb_stream.status import Notice
from pslb_stream.support.arrays import Ints

from ...errors import InputError
from ...formats.timestamps import DAY
from ..database import fetch, register, workspace
from ..loaded import LoadedLog
from ..names import metric_role
from ..options import LogOptions
from ..roles.count_columns import names_failures
from ..spool import Chunk, join, pick
from ..survey import TotalsSurvey
from .orders import Orders, squares_role
from .running import increments, is_running, named_running
from .shaped import Shaped
from .subtotals import subtotals
from .sums import FORMS, as_squares, as_sums, form_of, is_amount

MOST_ROWS = 2_000_000
_MOST_BAD = 0.1


class Totals:
    """`rows` are in order, each with the "bucket" of the rows for the same time.

    `ranges` has each reward column's range as far as the totals show it, and `rates` the columns
    whose events are 0 or 1.
    """

    def __init__(
        self, log: LoadedLog, orders: LoadedLog | None, options: LogOptions,
        declared: dict[str, Any], zone: tzinfo, divided: bool,
    ) -> None:  # fmt: skip
        self._reader, self._options, self._declared = log.reader, options, declared
        self._values = (orders or log).reader.values
        self._notes, self._holds, self._caveats = list[str](), list[Notice](), list[Notice]()
        self.ranges: dict[str, tuple[float, float]] = {}
        self.rates: set[str] = set()
        self._orders = orders
        rows = self._load(log, divided)
        if orders is None:
            self._to_sums(rows)
        elif "time" not in orders.reader.columns and "time" in rows:
            self._notes.append("The orders have no times, so the visitors' are left out too.")
        rows, step = self._in_order(rows)
        rows = self._differenced(rows)
        if orders is not None:
            if "time" not in orders.reader.columns or "time" not in rows:
                rows, step = self._in_order(
                    {r: c for r, c in rows.items() if r != "time"}, merge=True
                )
            joined = Orders(rows, step, orders, options, zone)
            self._notes += joined.notes
            self.ranges = joined.extremes
            self.rates = {r for r in self._values if np.array_equal(rows[r], rows[squares_role(r)])}
        else:
            self.ranges = {role: self._range(role, rows) for role in self._values}
        rows = pick(rows, rows["count"] > 0)
        survey = TotalsSurvey(
            rows, len(log.names), step, self.ranges["reward"], "reward" in self.rates
        )
        self.shaped = Shaped(
            lambda: [dict(rows)], survey.events, "time" in rows, True, survey, self._notes,
            self._holds, self._caveats,
        )  # fmt: skip

    def _load(self, log: LoadedLog, divided: bool) -> Chunk:
        chunks, count = [], 0
        for chunk in log.chunks():
            chunks.append(chunk)
            if (count := count + len(chunk["arm"])) > MOST_ROWS:
                raise InputError(
                    f"Totals may have at most {MOST_ROWS:,} rows. Sum them by day and arm first."
                )
        rows, bad = {r: np.nan_to_num(c) for r, c in join(chunks).items()}, self._reader.bad
        if (
            lost := bad.counts.total() - bad.counts["duplicate"] - bad.counts["placeholder_arm"]
        ) > _MOST_BAD * count and not self._orders:
            message = (
                f"{lost:,} of the {lost + count:,} totals could not be used: {bad.describe()}. "
                "Correct them. If a blank means 0, pass --missing-reward 0."
            )
            self._holds.append(Notice("lost_rewards", message))
        if (wholes := subtotals(rows)) is not None:
            rows = pick(rows, wholes)
            self._notes.append(
                "Some rows add up the others of their time and arm, and only they count."
            )
        keys = [role for role in rows if divided or role in ("time", "arm")]
        large = np.array([rows[role][rows["count"] >= 100] for role in keys])
        repeats = large.shape[1] - np.unique(large, axis=1).shape[1]
        if "time" in rows and repeats >= max(_MOST_BAD * count * divided, 2):
            message = (
                f"{repeats:,} totals repeat another's time and arm, as when exports "
                "overlap. Counted twice, they make chance look like a difference. Remove them."
            )
            self._holds.append(Notice("repeated_units", message))
        return rows

    def _to_sums(self, rows: Chunk) -> None:
        columns = self._reader.columns
        if names_failures(columns["count"]) and "=" not in columns["count"]:
            rows["count"] = rows["count"] + rows["reward"]
            self._notes.append(
                f"{columns['count']} counts failures, so the successes are added to it."
            )
        sizes = rows["count"]
        for role, measure in zip(self._values, self._reader.measures, strict=True):
            name, squares = columns[role], squares_role(role)
            if measure.threshold is not None or (
                measure.out_of_range == "cap" and not self._options.as_served
            ):
                raise InputError(
                    "Totals cannot be capped or held to a threshold afterwards. Do that to each "
                    "event before you sum."
                )
            given = self._options.reward_is if role == "reward" else None
            form = given or form_of(name, rows[role], rows)
            if role == "reward":
                self._notes.append(
                    f"Rows are totals: {columns['count']} counts a row's events (--count), and "
                    f"{name} is "
                    f"{FORMS[form]} (--reward-is)."
                )
            rows[role] = sums = as_sums(rows[role], form, sizes)
            if squares in rows:
                rows[squares] = as_squares(columns[squares], rows[squares], sums, sizes)
            elif not is_amount(name) and (form != "sum" or not (sums % 1).any()):
                self.rates.add(role)

    def _in_order(self, rows: Chunk, merge: bool = False) -> tuple[Chunk, int]:
        """One row for each time and arm. Also returns the usual time from one to the next."""
        rows = {role: column for role, column in rows.items() if role != "bucket"}
        if "time" not in rows and not merge:  # Each arm's first rows go together, and so on.
            return rows | {"bucket": _turns(rows["arm"])}, 0
        keys = [role for role in ("time", "arm", "propensity") if role in rows]
        sums = [role for role in rows if role not in keys]
        added = ", ".join(f"fsum(c{place})" for place in range(len(sums)))
        with workspace() as db:
            register(
                db,
                "totals",
                [{r: rows[r] for r in keys} | {f"c{i}": rows[r] for i, r in enumerate(sums)}],
            )
            found = join(
                list(
                    fetch(
                        db,
                        f"SELECT {', '.join(keys)}, {added} FROM totals GROUP BY ALL ORDER BY ALL",
                    )
                )
            )
        rows = {r: c.copy() for r, c in zip([*keys, *sums], found.values(), strict=True)}
        if "time" not in rows:
            return rows | {"bucket": np.zeros(len(rows["arm"]), int)}, 0
        gaps = np.concatenate(
            [np.diff(np.unique(rows["time"][rows["arm"] == a])) for a in np.unique(rows["arm"])]
        )
        step = int(np.median(gaps)) if len(gaps) else 0
        buckets = _buckets(rows["time"], rows["arm"], step)
        # Rows that are dated one by one, and not for all arms at once, are gathered.
        grain = DAY if np.ptp(rows["time"]) > 3 * DAY else DAY // 24
        scattered = (np.bincount(buckets) == 1).mean() > 0.3 or (rows["count"] == 0).mean() > 0.02
        if (
            scattered
            and step < grain
            and (rows["time"] % grain).any()
            and self._reader.times.is_calendar
        ):
            return self._in_order(rows | {"time": rows["time"] // grain * grain})
        return rows | {"bucket": buckets}, step

    def _differenced(self, rows: Chunk) -> Chunk:
        timed, running = "time" in rows, self._options.running
        rows = pick(rows, np.argsort(rows["bucket"], kind="stable"))
        if running is None:
            name = self._reader.columns["count"]
            running = is_running(rows, name)
            if not (running or timed) and is_running(
                back := pick(rows, slice(None, None, -1)), name
            ):
                running, rows = True, back | {"bucket": _turns(back["arm"])}
                rows = pick(rows, np.argsort(rows["bucket"], kind="stable"))
        if running:
            sums = [role for role in rows if role.startswith(("reward", "metric ", "squares"))]
            last = rows["bucket"] == rows["bucket"].max()
            rates = {
                role: 1.0 for role in self.rates if (rows[role][last] <= rows["count"][last]).all()
            }
            rows, corrected = increments(rows, sums, rates)
            self._notes.append(
                "These are running totals, so only each row's increase counts (--no-running)."
                + f" {corrected:,} rows are passed over, as later ones correct them."
                * bool(corrected)
            )
        elif timed:
            for role in (
                r for r in self._values if r in rows and named_running(self._reader.columns[r])
            ):
                for arm in (rows["arm"] == arm for arm in np.unique(rows["arm"])):
                    rows[role][arm] = np.diff(rows[role][arm], prepend=0)
                self._notes.append(
                    f"{self._reader.columns[role]} is a running total, so only its increases count."
                )
        # Rows with no times, such as one for each shop, have no order that means anything.
        return rows if timed else self._in_order(rows, merge=True)[0]

    def _range(self, role: str, rows: Chunk) -> tuple[float, float]:
        """Where no rate is meant, one event could have brought all that its row allows."""
        sums, sizes, squares = rows[role], rows["count"], rows.get(squares_role(role))
        name = self._reader.columns[role]
        if role in self.rates and not ((sums >= 0) & (sums <= sizes * (1 + 1e-9))).all():
            self.rates.remove(role)
        if squares is not None and np.allclose(sums, squares, rtol=1e-9) and (sums <= sizes).all():
            self.rates.add(role)
        tables = {metric_role(n): t for n, t in self._declared.get("metrics", {}).items()}
        declared = "reward_range" in tables.get(role, self._declared)
        if role in self.rates:
            if squares is None and not declared:
                self._notes.append(f"Each event adds 0 or 1 to {name}; if not, pass --squares.")
            return 0.0, 1.0
        if squares is None:
            self._caveats.append(
                Notice(
                    "no_squares",
                    f"The totals do not show how {name} varies between events, so its intervals "
                    "allow for the worst. Add a column with the sum of its squares (--squares).",
                )
            )
            return float(min(sums.min(), 0)), float(max(sums.max(), 0))
        means = sums / sizes.clip(1)
        reach = np.sqrt((squares - sums * means).clip(0))
        high = float((means + reach).max())
        return 0.0 if sums.min() >= 0 and (squares <= high * sums * 1.001).all() else float(
            (means - reach).min()
        ), high


def _turns(arms: Ints) -> Ints:
    """How many rows of its arm come before each."""
    turns = np.zeros(len(arms), int)
    for arm in np.unique(arms):
        turns[arms == arm] = np.arange(np.count_nonzero(arms == arm))
    return turns


def _buckets(times: Ints, arms: Ints, step: int) -> Ints:
    """Rows may be dated by their first events, so the arms' times need not be equal."""
    buckets, number, previous = [], -1, None
    seen: set[int] = set()
    for time, arm in zip(times.tolist(), arms.tolist(), strict=True):
        if previous is None or (
            time > previous and (arm in seen or 0 < step < 2 * (time - previous))
        ):
            number, seen = number + 1, set()
        seen.add(arm)
        previous = time
        buckets.append(number)
    return np.array(buckets, int)
