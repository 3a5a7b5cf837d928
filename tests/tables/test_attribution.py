"""The DuckDB executor beside `MetricAttribution.attribute`, which is its definition."""

import itertools
import math
from collections import Counter, defaultdict

import numpy as np
import pytest

from pslb_adapters.attribution.duckdb_executor import (
    NEVER,
    NO_ID,
    DuckDbAttribution,
)
from pslb_adapters.logs.database import as_arrow, workspace
from pslb_stream.spec.attribution import AttributionPolicy, MetricAttribution, Report
from pslb_stream.spec.metrics import Metric

SECOND = 1_000_000
WINDOW = 100
UNITS = 1200
METRICS = [
    Metric("converted", "main", "max", (0, 1), threshold=None, caps=False),
    Metric("revenue", "shown", "max", (0, 50), threshold=None, caps=False),
    Metric("capped", "shown", "max", (0, 50), threshold=None, caps=True),
    Metric("slow", "shown", "min", (0, 1), threshold=20, caps=False),
    Metric("rating", "shown", "max", (1, 30), threshold=None, caps=False),
]
VALUES = [0, 0, 1, 1, 1, 0.1, 0.2, -0.3, 12.34, -12.34, 30, 45.67, 80, math.inf, math.nan]
AGES = [-500, -61, -60, -1, 0, 0, 5, 5, 40, 70, WINDOW, WINDOW + 1, 300, 300]


def random_tables(random):
    """Units that were first exposed a minute apart, so that their times tell them apart."""
    exposed_at = 60 * np.arange(UNITS) + 1000
    again = random.integers(UNITS, size=UNITS // 3)
    units = np.concatenate([np.arange(UNITS), again])
    times = np.concatenate(
        [exposed_at, exposed_at[again] + random.choice([0, 9, 9000], len(again))]
    )
    order = random.permutation(len(units))
    exposures = {
        "unit": units[order],
        "time": times[order] * SECOND,
        "arm": random.integers(3, size=len(units)).astype(np.int16),
        "propensity": random.random(len(units)),
        "row": np.arange(len(units)),
    }
    count = 3 * UNITS
    reporting = random.integers(UNITS + 20, size=count)
    reports = {
        "unit": reporting,
        "time": (60 * reporting + 1000 + random.choice(AGES, count)) * SECOND,
        "id": random.choice([NO_ID, NO_ID, NO_ID, 1, 2, 3, 4], count),
        "row": np.arange(count),
    }
    reports |= {f"value_{place}": random.choice(VALUES, count) for place in range(len(METRICS))}
    return exposures, reports


def rows_by_unit(table):
    rows = defaultdict(list)
    for cells in zip(*(column.tolist() for column in table.values()), strict=True):
        row = dict(zip(table, cells, strict=True))
        rows[row["unit"]].append(row)
    return rows


def as_reports(rows, place):
    return [
        Report(
            None if math.isinf(value) else value,
            row["time"] / SECOND,
            None if row["id"] == NO_ID else str(row["id"]),
        )
        for row in rows
        if not math.isnan(value := row[f"value_{place}"])
    ]


def by_definition(policy, exposures, reports, latest, dropped_at):
    """Return each counted unit's time, arm and results, and the rejections."""
    units, rejected, reports_of = [], Counter(), rows_by_unit(reports)
    for unit, rows in sorted(rows_by_unit(exposures).items()):
        first = min(rows, key=lambda row: (row["time"], row["row"]))
        mixed = any(r["arm"] != first["arm"] and r["time"] < dropped_at[first["arm"]] for r in rows)
        counts = first["time"] <= latest and not (mixed and policy.several_arms == "exclude")
        rejected["several_arms"] += mixed
        results = []
        for place, each in enumerate(policy.metrics.values()):
            own = as_reports(reports_of[unit], place)
            result = each.attribute(first["time"] / SECOND, own)
            results.append((result.value, result.intended, result.unreadable, result.reported))
            rejected.update({c: n for c, n in result.rejected.items() if c != "before_exposure"})
            if counts:
                rejected["before_exposure"] += result.rejected.get("before_exposure", 0)
                rejected["reward_out_of_range"] += result.clipped
            keyed = [(r.id, r.value) for r in own if r.id and r.value is not None]
            keyed = [(key, value) for key, value in keyed if each.accepts(value)]
            rejected["duplicate"] += len(keyed) - len(set(keyed))
        if counts:
            units.append((first["time"], first["arm"], results))
    return units, +rejected


def by_duckdb(policy, exposures, reports, latest, dropped_at):
    units = []
    with workspace() as db:
        attribution = DuckDbAttribution(db, policy, "exact", latest)
        attribution.enrol(lambda: as_arrow([exposures]), dropped_at)
        attribution.attribute(as_arrow([reports]))
        for batch in attribution.units(with_reported=True):
            for row, (time, arm) in enumerate(zip(batch.times, batch.arms, strict=True)):
                results = [
                    tuple(None if np.isnan(column[row]) else column[row] for column in columns)
                    for columns in batch.metrics
                ]
                units.append((time, arm, results))
    return units, +attribution.rejected


@pytest.mark.parametrize(
    ("seed", "treatments"), list(enumerate(itertools.product(["hold", "ignore"], repeat=2)))
)
@pytest.mark.parametrize("turn", range(4))
def test_the_queries_agree_with_the_definition(turn, seed, treatments):
    """Over the four turns, every metric is combined in every way."""
    random = np.random.default_rng([turn, seed])
    ways = np.roll(["first", "sum", "max", "mean"], turn).tolist()
    window = math.inf if (turn, seed) == (0, 3) else WINDOW
    metrics = {
        metric.name: MetricAttribution(metric, window, way, random.choice([0.0, 1.0]), *treatments)
        for metric, way in zip(METRICS, itertools.cycle(ways))
    }
    policy = AttributionPolicy(metrics, ["first", "exclude"][(turn + seed) % 2])
    dropped_at = [NEVER, NEVER, 30_000 * SECOND if seed % 2 else NEVER]
    case = (policy, *random_tables(random), 65_000 * SECOND, dropped_at)

    units, rejected = by_duckdb(*case)

    expected_units, expected_rejected = by_definition(*case)
    assert units == expected_units
    assert rejected == expected_rejected
    assert {"several_arms", "duplicate", "conflicting_id", "before_exposure"} <= rejected.keys()
