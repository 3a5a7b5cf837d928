"""Rows that each sum up many events, made ready for the engine.

The totals of one time, one for each arm, form a bucket. `step` is the usual time between buckets.
"""

from collections.abc import Mapping
from datetime import tzinfo
from typing import Any

import numpy as np

from pslb_stream.findings import Finding
from pslb_stream.support.arrays import Ints

from ...errors import InputError
from ...formats.timestamps import DAY
from ..commentary import Commentary
from ..database import as_arrow, fetch, workspace
from ..infer.declared import provisional_experiment
from ..infer.metrics import usual_range
from ..infer.policy import guess_policy
from ..loading import LoadedTables
from ..names import metric_role
from ..options import LogOptions
from ..ordering import LogEvents
from ..roles.count_columns import names_failures
from ..spool import Chunk, join, pick
from ..survey import TotalsSurvey
from .orders import OrderJoin
from .running import increments, is_running, named_running
from .sums import FORMS, as_squares, as_sums, find_subtotals, form_of, is_amount, squares_role

MOST_ROWS = 2_000_000
# With a larger share of bad or repeated totals, the answer is held.
_MOST_FAULTY = 0.1
# Smaller totals may be equal by chance.
_LEAST_REPEATED_COUNT = 100


class TotalsTable:
    """Brings a table of totals to one sum for each time and arm.

    It is `divided` if some column could tell apart several totals of one time and arm.
    """

    def __init__(
        self,
        tables: LoadedTables,
        declared: Mapping[str, Any],
        options: LogOptions,
        divided: bool,
        commentary: Commentary,
    ) -> None:
        self._tables = tables
        self._declared = declared
        self._options = options
        self._divided = divided
        self._commentary = commentary
        self._columns = tables.main.reader.columns
        self._metrics = tables.outcomes.reader.metrics
        # Each metric's range as far as the totals show it, and the metrics whose events are 0 or 1.
        self._ranges: dict[str, tuple[float, float]] = {}
        self.rates: set[str] = set()

    def events(self, zone: tzinfo) -> LogEvents:
        """Return the totals in order, with a survey of them."""
        totals = self._load()
        if not self._tables.joined:
            self._convert_to_sums(totals)
        if "time" in totals:
            totals, step = self._merged_by_time(totals)
        else:
            totals, step = totals | {"bucket": _turns(totals["arm"])}, 0
        totals = self._as_increments(totals)
        if "time" not in totals:  # Such rows, as one for each shop, have no order to keep.
            totals = _merged_by_arm(totals)

        if self._tables.joined:
            if "time" in totals and "time" not in self._tables.outcomes.reader.columns:
                self._commentary.note(
                    "The orders have no times, so the visitors' are left out too."
                )
                totals, step = _merged_by_arm(totals), 0
            self._add_orders(totals, step, zone)
        else:
            self._ranges = {role: self._range(role, totals) for role in self._metrics}

        totals = pick(totals, totals["count"] > 0)
        arms, is_rate = len(self._tables.main.names), "reward" in self.rates
        survey = TotalsSurvey(totals, arms, step, self._ranges["reward"], is_rate)
        totals["place"] = survey.places
        return LogEvents(
            lambda: [dict(totals)], survey.events, "time" in totals, in_order=True, survey=survey
        )

    def completed_declarations(self) -> dict[str, Any]:
        """Return the declarations with what only the totals can tell, once `events` has run.

        The range that a sum of squares implies is far too wide for exact intervals.
        """
        declared, tables = dict(self._declared), dict(self._declared.get("metrics", {}))
        left_open = not declared.keys() & {"reward_range", "intervals"}
        if self._has_loose_range("reward") and left_open and not self._options.as_served:
            declared["intervals"] = "asymptotic"
            self._commentary.detail(
                "Totals do not show the largest reward, so the lifts' intervals are asymptotic. "
                "With --reward-range they are exact, and the verdicts come sooner."
            )
        for name, table in tables.items():
            role = metric_role(name)
            if table.keys() & {"reward_range", "threshold"}:
                continue
            tables[name] = table | {"reward_range": usual_range(*self._ranges[role])}
            if role not in self.rates:
                self._commentary.estimated.append(f"the range of {name}")
            if self._has_loose_range(role):
                tables[name].setdefault("intervals", "asymptotic")
        return declared | {"metrics": tables}

    def _has_loose_range(self, role: str) -> bool:
        return squares_role(role) in self._columns and role not in self.rates

    def _load(self) -> Chunk:
        """Return all the rows without their subtotals, and check for bad and repeated ones."""
        chunks, rows = [], 0
        for chunk in self._tables.main.chunks():
            chunks.append(chunk)
            rows += len(chunk["arm"])
            if rows > MOST_ROWS:
                raise InputError(
                    f"Totals may have at most {MOST_ROWS:,} rows. Sum them by day and arm first."
                )
        totals = {role: np.nan_to_num(column) for role, column in join(chunks).items()}
        self._check_bad_rows(rows)
        if (subtotals := find_subtotals(totals)) is not None:
            totals = pick(totals, subtotals)
            self._commentary.note(
                "Some rows add up the others of their time and arm, and only they count."
            )
        if "time" in totals:
            self._check_repeats(totals, rows)
        return totals

    def _check_bad_rows(self, good_rows: int) -> None:
        bad_rows = self._tables.bad_rows
        counts = bad_rows.counts
        lost = counts.total() - counts["duplicate"] - counts["placeholder_arm"]
        if lost > _MOST_FAULTY * good_rows and not self._tables.joined:
            message = (
                f"{lost:,} of the {lost + good_rows:,} totals could not be used: "
                f"{bad_rows.describe()}. Correct them. If a blank means 0, pass --missing-reward 0."
            )
            self._commentary.findings.append(Finding("lost_rewards", message))

    def _check_repeats(self, totals: Chunk, rows: int) -> None:
        """Hold the answer if totals stand twice. If divided, all their figures must agree."""
        keys = list(totals) if self._divided else ["time", "arm"]
        large = np.array([totals[role][totals["count"] >= _LEAST_REPEATED_COUNT] for role in keys])
        repeats = large.shape[1] - np.unique(large, axis=1).shape[1]
        if repeats >= 2 and (not self._divided or repeats >= _MOST_FAULTY * rows):
            message = (
                f"{repeats:,} totals repeat another's time and arm, as when exports "
                "overlap. Counted twice, they make chance look like a difference. Remove them."
            )
            self._commentary.findings.append(Finding("repeated_units", message))

    def _convert_to_sums(self, totals: Chunk) -> None:
        """Turn rates and means into sums, and deviations into sums of squares."""
        count_name, note = self._columns["count"], self._commentary.note
        if names_failures(count_name) and "=" not in count_name:
            totals["count"] = totals["count"] + totals["reward"]
            note(f"{count_name} counts failures, so the successes are added to it.")
        counts = totals["count"]
        for role, metric in self._metrics.items():
            # An experiment file may cap its single events, and the service takes its totals too.
            if metric.threshold is not None or (metric.caps and not self._options.as_served):
                raise InputError(
                    "Totals cannot be capped or held to a threshold afterwards. Do that to each "
                    "value before you sum."
                )
            name, squares = self._columns[role], squares_role(role)
            given = self._options.reward_is if role == "reward" else None
            form = given or form_of(name, totals[role], totals)
            if role == "reward":
                note(
                    f"Rows are totals: {count_name} counts a row's users (--count), and {name} is "
                    f"{FORMS[form]} (--reward-is)."
                )
            sums = totals[role] = as_sums(totals[role], form, counts)
            if squares in totals:
                totals[squares] = as_squares(self._columns[squares], totals[squares], sums, counts)
            elif not is_amount(name) and (form != "sum" or not (sums % 1).any()):
                self.rates.add(role)

    def _merged_by_time(self, totals: Chunk) -> tuple[Chunk, int]:
        """Return one row for each time and arm, with its bucket, and the step between buckets."""
        totals = _summed(totals, by=("time", "arm", "propensity"))
        times, arms = totals["time"], totals["arm"]
        gaps = np.concatenate([np.diff(np.unique(times[arms == arm])) for arm in np.unique(arms)])
        step = int(np.median(gaps)) if len(gaps) else 0
        buckets = _buckets(times, arms, step)
        # Rows that are dated one by one, and not for all arms at once, are gathered by day or hour.
        scattered = (np.bincount(buckets) == 1).mean() > 0.3 or (totals["count"] == 0).mean() > 0.02
        grain = DAY if np.ptp(times) > 3 * DAY else DAY // 24
        if scattered and step < grain and (times % grain).any() and self._tables.main.has_dates:
            return self._merged_by_time(totals | {"time": times // grain * grain})
        return totals | {"bucket": buckets}, step

    def _as_increments(self, totals: Chunk) -> Chunk:
        """Return the totals in the order of their buckets, with running ones differenced."""
        totals, running = _by_bucket(totals), self._options.running
        if running is None:
            running = is_running(totals, self._columns["count"])
            if not running and "time" not in totals:  # The newest row may come first.
                backwards = pick(totals, slice(None, None, -1))
                if running := is_running(backwards, self._columns["count"]):
                    totals = _by_bucket(backwards | {"bucket": _turns(backwards["arm"])})
        if running:
            return self._differenced(totals)
        for role in self._metrics if "time" in totals and not self._tables.joined else ():
            if named_running(name := self._columns[role]):
                for own in (totals["arm"] == arm for arm in np.unique(totals["arm"])):
                    totals[role][own] = np.diff(totals[role][own], prepend=0)
                self._commentary.note(f"{name} is a running total, so only its increases count.")
        return totals

    def _differenced(self, totals: Chunk) -> Chunk:
        sums = [role for role in totals if role.startswith(("reward", "metric ", "squares"))]
        last = pick(totals, totals["bucket"] == totals["bucket"].max())
        rates = [role for role in self.rates if (last[role] <= last["count"]).all()]
        steps = increments(totals, sums, rates)
        note = "These are running totals, so only each row's increase counts (--no-running)."
        if corrected := len(totals["arm"]) - len(steps["arm"]):
            note += f" {corrected:,} rows are passed over, as later ones correct them."
        self._commentary.note(note)
        return steps

    def _add_orders(self, totals: Chunk, step: int, zone: tzinfo) -> None:
        experiment = provisional_experiment(self._declared)
        orders = OrderJoin(totals, step, self._tables, zone)
        policy = guess_policy(experiment, self._options, self._tables.outcomes)
        orders.add_orders(policy, self._commentary)
        self._ranges = orders.extremes
        self.rates = {
            role
            for role in self._metrics
            if np.array_equal(totals[role], totals[squares_role(role)])
        }

    def _range(self, role: str, totals: Chunk) -> tuple[float, float]:
        """Settle whether a metric is a rate, and return all that one event could have had."""
        sums, counts, squares = totals[role], totals["count"], totals.get(squares_role(role))
        name = self._columns[role]
        if not ((sums >= 0) & (sums <= counts * (1 + 1e-9))).all():
            self.rates.discard(role)
        if squares is not None and np.allclose(sums, squares, rtol=1e-9) and (sums <= counts).all():
            self.rates.add(role)
        if role in self.rates:
            tables = {metric_role(n): t for n, t in self._declared.get("metrics", {}).items()}
            if squares is None and "reward_range" not in tables.get(role, self._declared):
                self._commentary.note(f"Each user adds 0 or 1 to {name}; if not, pass --squares.")
            return 0.0, 1.0
        if squares is None:
            message = (
                f"The totals do not show how {name} varies between users, so its intervals "
                "allow for the worst. Add a column with the sum of its squares (--squares)."
            )
            self._commentary.findings.append(Finding("no_squares", message))
            return float(min(sums.min(), 0)), float(max(sums.max(), 0))
        means = sums / counts.clip(1)
        reach = np.sqrt((squares - sums * means).clip(0))
        high = float((means + reach).max())
        never_negative = sums.min() >= 0 and (squares <= high * sums * 1.001).all()
        return 0.0 if never_negative else float((means - reach).min()), high


def _summed(totals: Chunk, by: tuple[str, ...]) -> Chunk:
    """Return one row for each value of these columns, in their order, with the figures added up."""
    keys = [role for role in by if role in totals]
    sums = [role for role in totals if role not in (*keys, "time", "bucket")]
    # A role may hold a metric's name, which must not get into the query.
    table = {key: totals[key] for key in keys} | {f"c{i}": totals[r] for i, r in enumerate(sums)}
    columns = ", ".join([*keys, *(f"fsum(c{place})" for place in range(len(sums)))])
    with workspace() as db:
        db.register("totals", as_arrow([table]))
        found = join(list(fetch(db, f"SELECT {columns} FROM totals GROUP BY ALL ORDER BY ALL")))
    return dict(zip([*keys, *sums], found.values(), strict=True))


def _merged_by_arm(totals: Chunk) -> Chunk:
    """Return one row for each arm, all in one bucket and without times."""
    merged = _summed(totals, by=("arm", "propensity"))
    return merged | {"bucket": np.zeros(len(merged["arm"]), int)}


def _by_bucket(totals: Chunk) -> Chunk:
    return pick(totals, np.argsort(totals["bucket"], kind="stable"))


def _turns(arms: Ints) -> Ints:
    """Return how many rows of its arm come before each, which pairs up rows that have no times."""
    turns = np.zeros(len(arms), int)
    for arm in np.unique(arms):
        turns[arms == arm] = np.arange(np.count_nonzero(arms == arm))
    return turns


def _buckets(times: Ints, arms: Ints, step: int) -> Ints:
    """Number the buckets. Rows may be dated by their first events, so a bucket's times can differ.

    A new one begins when an arm comes again, or after over half a step.
    """
    buckets, number, previous = [], 0, int(times[0])
    arms_in_bucket: set[int] = set()
    for time, arm in zip(times.tolist(), arms.tolist(), strict=True):
        if time > previous and (arm in arms_in_bucket or 0 < step < 2 * (time - previous)):
            number += 1
            arms_in_bucket = set()
        arms_in_bucket.add(arm)
        previous = time
        buckets.append(number)
    return np.array(buckets, int)
