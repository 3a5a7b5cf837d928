"""The attribution policy carried out on whole tables, in DuckDB.

`MetricAttribution.attribute` is the definition, and the queries here follow it step by step. Only a
unit with a corrected id, which is rare, is handed to that function itself. Times are microseconds.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from itertools import groupby
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa

from pslb_stream.spec.attribution import CLOCK_SKEW, AttributionPolicy, MetricAttribution, Report
from pslb_stream.support.arrays import Flags, Floats, Ints

from ..formats.timestamps import MICROS

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

# Stand-ins for a report without an id, and for a time that never comes.
NO_ID = np.iinfo(np.int64).min
NEVER = 2**62

# How an outcome's time is compared with its exposure's. For "by_date" both tables have a column
# "date", the local midnight before each row. With "ignored", every outcome lies inside the window.
TimeMatching = Literal["exact", "by_date", "ignored"]
_AGES: dict[TimeMatching, str] = {
    "exact": "reports.time - units.time",
    "by_date": "reports.date - units.date",
    "ignored": "0::BIGINT",
}

_ROWS_AT_ONCE = 131_072
_CAUSES = (
    "before_exposure",
    "reward_out_of_range",
    "late_reward",
    "repeated_reward",
    "conflicting_id",
)

# What becomes of a report. Of the causes that copies of one report can have, the earliest copy's
# comes first here.
_FATES = (*_CAUSES, "harmless", "counted", "unrelated", "unreadable")

# A total is rounded so that a full refund leaves exactly 0. A large one has no such digits.
_MACROS = f"""
    CREATE TYPE fate AS ENUM {_FATES};
    CREATE MACRO clamp(x, low, high) AS least(greatest(x, low), high);
    CREATE MACRO rounded(total, terms) AS if(terms > 1 AND abs(total) < 9e6, round(total, 9), total)
"""

_UNITS = """
    CREATE TABLE units AS
    SELECT unit, min(time) AS time, min(arm) AS arm, min(arm) <> max(arm) AS several_arms,
        {propensity} AS propensity, {date} AS date
    FROM exposures GROUP BY unit"""

# Finding every unit's earliest row would be slow, and only a unit in several arms needs it.
_MIXED_EXPOSURES = """
    CREATE TABLE mixed AS
    SELECT * FROM exposures WHERE unit IN (SELECT unit FROM units WHERE several_arms)"""
_KEEP_FIRST_ARMS = """
    UPDATE units SET arm = firsts.arm, propensity = firsts.propensity,
        several_arms = firsts.other_arm_at < ($dropped_at::BIGINT[])[firsts.arm + 1]
    FROM (
        SELECT unit, own.arm, own.propensity, min(mixed.time) AS other_arm_at
        FROM (
            SELECT DISTINCT ON (unit) unit, arm, {propensity} AS propensity
            FROM mixed ORDER BY unit, time, row
        ) AS own JOIN mixed USING (unit)
        WHERE mixed.arm <> own.arm GROUP BY ALL
    ) AS firsts
    WHERE units.unit = firsts.unit"""

_UNIT_COUNTS = "(units.time <= $latest AND NOT ($excludes AND units.several_arms))"
_TALLY_UNITS = f"""
    SELECT count(*), count_if({_UNIT_COUNTS}), count_if(several_arms),
        count_if(time > $latest AND NOT ($excludes AND several_arms))
    FROM units"""

_PLACED = f"""
    CREATE TABLE placed AS
    SELECT reports.* REPLACE (nullif(id, {NO_ID}) AS id), units.unit IS NOT NULL AS enrolled,
        {_UNIT_COUNTS} AS unit_counts, {{age}} AS age
    FROM (SELECT * {{no_id}} FROM reports) AS reports LEFT JOIN units USING (unit)"""
_TALLY_REPORTS = """
    SELECT count_if(enrolled), count(DISTINCT unit) FILTER (NOT enrolled AND matters),
        count_if(enrolled AND matters AND age < 0),
        count_if(enrolled AND matters AND age > $window)
    FROM (SELECT *, value_0 <> 0 AND NOT isnan(value_0) AS matters FROM placed)"""

# The following are run for one metric at a time.
_GIVEN = """
    SELECT unit, unit_counts, time, row, id, age, value_{place} AS value,
        isfinite(value) AND ($adds OR value BETWEEN $least AND $most) AS accepted
    FROM placed WHERE enrolled AND NOT isnan(value)"""

_REPEATED_IDS = f"""
    CREATE OR REPLACE TABLE repeated_ids AS
    SELECT unit, id, min(row) AS first_row, count(*) AS copies, count(DISTINCT value) AS versions
    FROM ({_GIVEN}) WHERE id IS NOT NULL AND accepted GROUP BY unit, id HAVING copies > 1"""

_RESULTS = f"""
    CREATE TABLE results_{{place}} AS
    WITH judged AS (
        SELECT given.*, CASE
            WHEN age < -$skew OR (age > $window AND NOT $holds_late) THEN 'unrelated'
            WHEN isinf(value) THEN if(age BETWEEN 0 AND $window, 'unreadable', 'unrelated')
            WHEN age < 0 THEN 'before_exposure'
            WHEN NOT accepted THEN 'reward_out_of_range'
            WHEN age > $window THEN 'late_reward'
            ELSE 'counted'
        END::fate AS fate
        FROM ({_GIVEN}) AS given LEFT JOIN repeated_ids USING (unit, id)
        WHERE first_row IS NULL OR row = first_row OR NOT accepted
    ), counted AS (
        SELECT unit, any_value(unit_counts) AS unit_counts,
            count(*) FILTER (fate = 'counted'::fate) AS kept_count,
            {{aggregate}} FILTER (fate = 'counted'::fate) AS kept,
            min(time) FILTER (fate = 'counted'::fate AND value <> 0) AS converted_at,
            bool_or(fate = 'unreadable'::fate) AS any_unreadable
        FROM judged GROUP BY unit
    ), lost AS (
        SELECT unit, count(*) AS lost_count, fsum(value) AS lost_sum, max(value) AS lost_max,
            bool_or(value = 0) AS lost_zero, {{by_cause}}
        FROM ({{lost_reports}}) GROUP BY unit
    ), totals AS (
        SELECT *, coalesce(lost_count, 0) AS losses,
            if(kept_count > 0, {{combined}}, $default) AS total
        FROM counted LEFT JOIN lost USING (unit)
    )
    SELECT unit, unit_counts, converted_at, kept_count > 0 AS reported, {{causes}},
        any_unreadable AND NOT ($first_is_final AND kept_count > 0) AS unreadable,
        NOT $caps AND clamp(total, $low, $high) <> total AS clipped,
        if(clipped, clamp(total, $low, $high), total) AS value,
        if(losses > 0, {{with_losses}}, total) AS unclipped,
        if(losses > 0 OR clipped, nullif(
            if($caps, clamp(unclipped, $low, $high), unclipped), clamp(total, $low, $high)
        ), NULL) AS intended
    FROM totals"""

# Each lost report counts once, under the cause of its earliest copy. Refused values are retries if
# they are equal. Others are told apart by their ids, or unless only the first counts, by time.
_LOST = """
    SELECT unit, value, min(cause::fate) AS cause
    FROM ({with_causes}) WHERE cause IS NOT NULL
    GROUP BY unit, value, if(accepted, id, NULL),
        if(accepted AND id IS NULL AND NOT $first_is_final, time, NULL)"""
_CAUSES_OF_ALL = """
    SELECT *, fate AS cause FROM judged WHERE fate NOT IN ('counted', 'unrelated', 'unreadable')"""
# What follows a final report is a repeat. An equal one is a retry unless it has an id, and even
# then it is harmless if it can add nothing.
_CAUSES_BESIDE_FIRST = """
    SELECT judged.*, CASE
        WHEN kept_count = 0 THEN fate
        WHEN fate = 'before_exposure' OR row = kept.row THEN NULL
        WHEN (time, row) < (kept.time, kept.row) THEN fate
        WHEN NOT $holds_repeats OR (value = kept.value AND id IS NULL) THEN NULL
        WHEN value = kept.value AND (value = 0 OR $has_threshold OR clamp(value, $low, $high)
            = clamp(rounded(clamp(value, $low, $high) + value, 2), $low, $high)) THEN 'harmless'
        ELSE 'repeated_reward'
    END AS cause
    FROM judged JOIN counted USING (unit) WHERE fate NOT IN ('unrelated', 'unreadable')"""

_CORRECTED_REPORTS = f"""
    SELECT unit, value, age, id FROM ({_GIVEN})
    WHERE unit IN (SELECT unit FROM repeated_ids WHERE versions > 1) ORDER BY unit, row"""
_CORRECTED_SCHEMA = pa.schema(
    {"unit": pa.int64(), "value": pa.float64(), "intended": pa.float64()}
    | dict.fromkeys(("clipped", "unreadable"), pa.bool_())
    | dict.fromkeys(_CAUSES, pa.int64())
)


class _Combination(NamedTuple):
    """The SQL for one way to combine: the `aggregate` of the reports that count, what that comes
    to when `combined`, and what it would come to `with_losses`."""

    aggregate: str
    combined: str
    with_losses: str


_SUM_WITH_LOSSES = "rounded(coalesce(kept, 0) + lost_sum, kept_count + losses)"
_COMBINATIONS = {
    "sum": _Combination("fsum(value)", "rounded(kept, kept_count)", _SUM_WITH_LOSSES),
    "mean": _Combination(
        "fsum(value)",
        "rounded(kept, kept_count) / kept_count",
        f"{_SUM_WITH_LOSSES} / (kept_count + losses)",
    ),
    "max": _Combination("max(value)", "kept", "greatest(kept, lost_max)"),
    "first": _Combination(
        "min({'time': time, 'row': row, 'value': value})",
        "kept.value",
        """if(kept_count = 0 AND losses = 1, lost_sum, clamp(CASE
            WHEN kept_count = 0 OR lost_zero
                THEN if($has_threshold, lost_max, rounded(lost_sum, losses))
            WHEN $has_threshold THEN greatest(kept.value, lost_max)
            ELSE rounded(clamp(kept.value, $low, $high) + lost_sum, 1 + losses)
        END, $low, $high))""",
    ),
}


class UnitTally(NamedTuple):
    """How many units were enrolled, and how many of them count or have a window that is open."""

    enrolled: int
    counted: int
    still_open: int


class ReportTally(NamedTuple):
    """How many rows of reports found their unit, and, of the main metric's values other than 0, how
    many units had some but no exposure, and how many came before or after their window."""

    matched: int
    unexposed_units: int
    early: int
    late: int


class MetricColumns(NamedTuple):
    """The fields of `Attribution` for many units. `intended` is NaN where it would be None, and
    both it and `unreadable` are None if no unit has lost anything. `reported` must be asked for."""

    value: Floats
    intended: Floats | None
    unreadable: Flags | None
    reported: Flags | None


class AttributedUnits(NamedTuple):
    """Units that count, in the order of their first exposures, with the columns of each metric.

    `converted_at` is when the main metric first had a value other than 0, or `NEVER`.
    """

    times: Ints
    arms: Ints
    propensities: Floats | None
    metrics: list[MetricColumns]
    converted_at: Ints | None


class DuckDbAttribution:
    """Turns a table of exposures and one of reports into one event for each unit.

    Call `enrol`, `attribute` and `units` in turn, on a database of its own. A unit that was first
    exposed after `latest` has a window that is still open, and does not count. `rejected` counts by
    cause what was left out.
    """

    def __init__(
        self,
        db: "DuckDBPyConnection",
        policy: AttributionPolicy,
        matching: TimeMatching,
        latest: int = NEVER,
    ) -> None:
        self.rejected: Counter[str] = Counter()
        self._db = db
        self._metrics = list(policy.metrics.values())
        self._matching = matching
        self._settings = {"latest": latest, "excludes": policy.several_arms == "exclude"}
        self._has_propensities = False
        self._counted_units = 0
        self._metrics_with_losses: set[int] = set()
        db.execute(_MACROS)

    def enrol(self, read_exposures: Callable[[], Any], dropped_at: list[int]) -> UnitTally:
        """Find each unit's first exposure.

        `read_exposures` returns a new Arrow stream with the columns unit, arm, time, row and
        perhaps propensity. `dropped_at` has for each arm when it was dropped, or `NEVER`.
        """
        exposures = read_exposures()
        self._has_propensities = "propensity" in exposures.schema.names
        self._db.register("exposures", exposures)
        earliest = "arg_min(propensity, time)" if self._has_propensities else "NULL"
        date = "min(date)" if self._matching == "by_date" else "NULL"
        self._run(_UNITS.format(propensity=earliest, date=date))

        first_arm_matters = not self._settings["excludes"] or min(dropped_at) < NEVER
        if first_arm_matters and self._numbers("SELECT count_if(several_arms) FROM units")[0]:
            self._db.register("exposures", read_exposures())
            self._run(_MIXED_EXPOSURES)
            own = "propensity" if self._has_propensities else "NULL"
            self._run(_KEEP_FIRST_ARMS.format(propensity=own), {"dropped_at": dropped_at})

        enrolled, self._counted_units, several_arms, still_open = self._numbers(_TALLY_UNITS)
        self.rejected["several_arms"] = several_arms
        return UnitTally(enrolled, self._counted_units, still_open)

    def attribute(self, reports: Any) -> ReportTally:
        """Work out what each unit's reports come to.

        `reports` is an Arrow stream with the columns unit, time, row, perhaps id, and value_0,
        value_1 and so on for the metrics. A value is NaN where the row does not report that
        metric, and infinite where it could not be read.
        """
        no_id = "" if "id" in reports.schema.names else f", {NO_ID} AS id"
        self._db.register("reports", reports)
        self._run(_PLACED.format(no_id=no_id, age=_AGES[self._matching]))
        for place, policy in enumerate(self._metrics):
            self._attribute_metric(place, policy)
            self._count_rejections(place, policy)
        return ReportTally(*self._numbers(_TALLY_REPORTS, _settings_of(self._metrics[0])))

    def units(
        self, with_conversion_times: bool = False, with_reported: bool = False
    ) -> Iterator[AttributedUnits]:
        """Yield the units that count. Each column costs time to sort, so only those needed are."""
        columns = ["units.time", "units.arm"]
        if self._has_propensities:
            columns.append("units.propensity")
        if with_conversion_times:
            columns.append(f"coalesce(results_0.converted_at, {NEVER}) AS converted_at")
        joins, settings = [], dict[str, Any]()
        for place, policy in enumerate(self._metrics):
            results, silent = f"results_{place}", policy.attribute(0, [])
            settings |= {f"value_{place}": silent.value, f"intended_{place}": silent.intended}
            joins.append(f"LEFT JOIN {results} ON {results}.unit = units.unit")
            columns.append(f"coalesce({results}.value, $value_{place}::DOUBLE) AS value_{place}")
            if with_reported:
                columns.append(f"coalesce({results}.reported, false) AS reported_{place}")
            if place in self._metrics_with_losses:
                columns += [
                    f"if({results}.unit IS NULL, $intended_{place}::DOUBLE, {results}.intended) "
                    f"AS intended_{place}",
                    f"coalesce({results}.unreadable, false) AS unreadable_{place}",
                ]
        # The ids give no order to units with equal times: they may run by arm.
        query = f"""SELECT {", ".join(columns)} FROM units {" ".join(joins)}
            WHERE {_UNIT_COUNTS} ORDER BY units.time, hash(units.unit)"""
        stream: Any = self._db.sql(query, params=self._needed(query, settings))
        for batch in stream.to_arrow_reader(_ROWS_AT_ONCE):
            yield self._as_units(batch)

    def _attribute_metric(self, place: int, policy: MetricAttribution) -> None:
        """Create the table `results_N`, with a row for each unit that reports metric N."""
        settings = _settings_of(policy)
        self._run(_REPEATED_IDS.format(place=place), settings)
        with_causes = _CAUSES_BESIDE_FIRST if policy.combine == "first" else _CAUSES_OF_ALL
        query = _RESULTS.format(
            place=place,
            lost_reports=_LOST.format(with_causes=with_causes),
            by_cause=", ".join(f"count(*) FILTER (cause = '{c}'::fate) AS {c}" for c in _CAUSES),
            causes=", ".join(_CAUSES),
            **_COMBINATIONS[policy.combine]._asdict(),
        )
        self._run(query, settings)
        retries, corrected = self._numbers(
            "SELECT sum(copies - versions), count_if(versions > 1) FROM repeated_ids"
        )
        self.rejected["duplicate"] += retries
        if corrected:
            self._attribute_corrected(place, policy)

    def _attribute_corrected(self, place: int, policy: MetricAttribution) -> None:
        """Replace the results of the units in which an id came back with another value."""
        found = self._run(_CORRECTED_REPORTS.format(place=place), _settings_of(policy)).fetchall()
        results = []
        for unit, rows in groupby(found, key=lambda row: row[0]):
            reports = [_as_report(value, age, key) for _, value, age, key in rows]
            result = policy.attribute(0, reports)
            results.append({"unit": unit, **vars(result), **result.rejected})
        self._db.register("corrected", pa.Table.from_pylist(results, _CORRECTED_SCHEMA))
        changes = ", ".join(f"{name} = corrected.{name}" for name in _CORRECTED_SCHEMA.names[1:])
        self._run(
            f"UPDATE results_{place} SET {changes} FROM corrected "
            f"WHERE results_{place}.unit = corrected.unit"
        )

    def _count_rejections(self, place: int, policy: MetricAttribution) -> None:
        """Count a metric's lost reports. As in a stream, some show only once their unit counts."""
        sums = [
            f"sum({cause}) FILTER (unit_counts)" if cause == "before_exposure" else f"sum({cause})"
            for cause in _CAUSES
        ]
        reporting, clipped, with_losses, *by_cause = self._numbers(
            f"""SELECT count_if(unit_counts), count_if(unit_counts AND clipped),
                count_if(unreadable OR intended IS NOT NULL), {", ".join(sums)}
            FROM results_{place}"""
        )
        if policy.attribute(0, []).clipped:  # The default itself lies outside the range.
            clipped += self._counted_units - reporting
        self.rejected.update(dict(zip(_CAUSES, by_cause, strict=True)))
        self.rejected["reward_out_of_range"] += clipped
        if clipped or with_losses:
            self._metrics_with_losses.add(place)

    def _as_units(self, batch: Any) -> AttributedUnits:
        def column(name: str) -> Any:
            if name not in batch.schema.names:
                return None
            return batch.column(name).to_numpy(zero_copy_only=False)

        metrics = [
            MetricColumns(*(column(f"{field}_{place}") for field in MetricColumns._fields))
            for place in range(len(self._metrics))
        ]
        return AttributedUnits(
            column("time"), column("arm"), column("propensity"), metrics, column("converted_at")
        )

    def _run(self, query: str, settings: Mapping[str, Any] | None = None) -> "DuckDBPyConnection":
        return self._db.execute(query, self._needed(query, settings or {}))

    def _numbers(self, query: str, settings: Mapping[str, Any] | None = None) -> list[int]:
        """Return the one row of a query that counts."""
        return [int(number or 0) for number in self._run(query, settings).fetchall()[0]]

    def _needed(self, query: str, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return the values of a query's parameters. DuckDB refuses any others."""
        known = self._settings | dict(settings)
        return {name: known[name] for name in re.findall(r"\$(\w+)", query)}


def _settings_of(policy: MetricAttribution) -> dict[str, Any]:
    """Return one metric's policy as parameters of the queries."""
    metric = policy.metric
    low, high = metric.reported_range
    least, most = metric.accepted_range
    return {
        "window": round(min(policy.window * MICROS, NEVER)),
        "skew": round(CLOCK_SKEW * MICROS),
        "default": float(policy.default),
        "low": float(low),
        "high": float(high),
        "least": float(least),
        "most": float(most),
        "adds": policy.adds,
        "caps": metric.caps,
        "has_threshold": metric.threshold is not None,
        "first_is_final": policy.combine == "first",
        "holds_late": policy.late_outcomes == "hold",
        "holds_repeats": policy.repeated_outcomes == "hold",
    }


def _as_report(value: float, age: int, key: int | None) -> Report:
    """Return a row as the report of a unit that was exposed at time 0."""
    return Report(
        value=value if math.isfinite(value) else None,
        time=age / MICROS,
        id=None if key is None else str(key),
    )
