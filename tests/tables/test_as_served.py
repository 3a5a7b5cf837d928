"""Replay under an experiment file: the service's policy, steering, dates and holds."""

import json
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest

from helpers import codes, means
from pslb import PslbError, analyze
from pslb_adapters.logs.options import LogOptions
from pslb_adapters.tasks.replay import Analysis
from pslb_stream import Batch, run

START = pd.Timestamp("2026-03-02")
SECOND, HOUR, DAY = pd.Timedelta("1s"), pd.Timedelta("1h"), pd.Timedelta("1D")
FILE = {"arms": ["a", "b"], "control": "a", "epsilon": 0.01, "target": "observed"}
WEEKLY = {
    "arms": ["a", "b"],
    "epsilon": 0.02,
    "baseline": 0.3,
    "events_per_day": 2880,
    "calendar": {"period": "1d", "cycle": "1w"},
    "regimes": {"max_gap": 0.15},
    "sampler": [1, 1],
}


def exposures(random, count=8000, arms="ab", every=10 * SECOND):
    return pd.DataFrame(
        {
            "unit": [f"u{number}" for number in range(count)],
            "arm": random.choice(list(arms), count),
            "time": START + every * np.arange(count),
        }
    )


def outcomes(units, value, after=5 * SECOND, **columns):
    return pd.DataFrame({"unit": units.unit, "value": value, "time": units.time + after, **columns})


def buyers(random, units, **rates):
    return units[random.random(len(units)) < units.arm.map(rates)]


def events(random, count=8000, every=10 * SECOND, **rates):
    log = exposures(random, count, list(rates), every).drop(columns="unit")
    return log.assign(reward=(random.random(count) < log.arm.map(rates)).astype(int))


def served(units, reports, service=None, keys=None, **flags):
    config = FILE | (keys or {}) | {"service": service or {}}
    return analyze(units, outcomes=reports, config=config, **{"as_of": "now"} | flags)


def advice(result):
    return result.status.recommendation.action, result.status.recommendation.arm


def test_a_unit_without_an_outcome_takes_the_services_default(random):
    units = exposures(random)
    answered = buyers(random, units, a=1, b=0.6)
    latencies = outcomes(answered, np.where(answered.arm == "a", 200, 190))
    keys = {"goal": "min", "reward_range": [0, 1000], "epsilon": 5}

    result = served(units, latencies, {"default_reward": 1000}, keys)

    assert [arm.mean for arm in result.status.arms] == pytest.approx([200, 514], abs=15)
    assert result.status.decision.arm == "a"


def test_outcomes_combine_as_the_file_says_unless_a_flag_differs(random):
    units = exposures(random)
    a, b = units[units.arm == "a"], units[units.arm == "b"]
    orders = pd.concat([outcomes(a, 50), *(outcomes(b, 30 + n, n * SECOND) for n in range(3))])
    keys = {"reward_range": [0, 100], "epsilon": 1}

    assert means(served(units, orders, {"combine": "max"}, keys)) == {"a": 50, "b": 32}
    summed = served(units, orders, {"combine": "max"}, keys, per_unit="sum")
    assert means(summed) == {"a": 50, "b": 93}


def test_a_file_without_a_service_table_says_that_the_service_would_differ(random):
    units = exposures(random)
    result = analyze(units, outcomes=outcomes(units[::3], 1, DAY), config=FILE, reward="value")
    assert result.status.rejected == {}
    assert "The service would use another policy" in " ".join(result.notes)


@pytest.mark.parametrize("by_flag", [False, True])
def test_late_outcomes_hold_the_answer_that_they_could_reverse(random, by_flag):
    units = exposures(random)
    bought = buyers(random, units, a=0.2, b=0.3)
    slow = (bought.arm == "b") & (random.random(len(bought)) < 2 / 3)
    orders = outcomes(bought, 1, np.where(slow, 500, 5) * SECOND)

    def replay(**flags):
        if by_flag:
            return analyze(units, outcomes=orders, window="100s", epsilon=0.01, **flags)
        return served(units, orders, {"attribution_window": "100s"}, **flags)

    result = replay()
    assert result.status.held == ("lost_rewards",)
    assert result.status.rejected["late_reward"] == slow.sum()
    assert "--late-outcomes ignore" in " ".join(result.notes)
    assert replay(late_outcomes="ignore").status.verdicts.observed.arm == "a"


def test_the_services_window_is_left_out_of_a_log_without_times(random):
    units = exposures(random).drop(columns="time")
    result = analyze(units, outcomes=units[["unit"]][::4], config=FILE | {"service": {}})
    assert result.status.events == len(units)
    assert "the service's window is left out" in " ".join(result.notes)


def test_a_unit_in_two_arms_keeps_its_first_under_the_services_file(random):
    units = exposures(random, 1000)
    swapped = units[:100].assign(arm=units.arm[:100].map({"a": "B", "b": "A"}))
    log = pd.concat([swapped.assign(time=swapped.time + SECOND), units])
    orders = outcomes(units[units.arm == "b"], 1)

    kept, excluded = served(log, orders), served(log, orders, several_arms="exclude")

    assert (kept.status.events, excluded.status.events) == (1000, 900)
    assert kept.status.rejected == excluded.status.rejected == {"several_arms": 100}
    assert means(kept) == {"a": 0, "b": 1}


def test_json_lines_with_a_row_for_each_metric_need_no_flags(random, tmp_path):
    units = exposures(random, 1000)
    bought = units[units.arm == "b"]
    first = outcomes(bought, 20, metric="revenue", id="order-1")
    reports = pd.concat(
        [
            outcomes(bought, 1, id="order-1"),
            first,
            first,
            outcomes(bought, 15, 9 * SECOND, metric="revenue", id="order-2"),
            outcomes(bought[:3], 1, metric="typo"),
        ]
    )
    for name, table in {"exposures": units, "outcomes": reports}.items():
        rows = table.astype({"time": str}).to_dict("records")
        lines = (json.dumps({k: v for k, v in row.items() if not pd.isna(v)}) for row in rows)
        (tmp_path / name).write_text("\n".join(lines))
    keys = {"metrics": {"revenue": {"reward_range": [0, 100], "combine": "sum"}}}

    result = served(tmp_path / "exposures", tmp_path / "outcomes", keys=keys)

    assert [metric.means for metric in result.status.metrics] == [
        {"a": 0, "b": 1},
        {"a": 0, "b": pytest.approx(35)},
    ]
    assert result.status.rejected == {"duplicate": len(bought), "malformed": 3}
    without_ids = served(tmp_path / "exposures", tmp_path / "outcomes", keys=keys, id="none")
    assert without_ids.status.metrics[1].means["b"] == pytest.approx(55)


def test_a_guardrail_that_nobody_reports_is_held_as_in_the_service(random):
    units = exposures(random)
    reports = outcomes(buyers(random, units, a=0.1, b=0.3), 1, metric="reward")
    keys = {"metrics": {"crashed": {"tolerance": 0.05, "goal": "min"}}}
    assert served(units, reports, keys=keys).status.held == ("no_rewards",)


def test_a_default_that_hides_a_silence_is_held_as_in_the_service(random):
    units = exposures(random, 20_000)
    keys = {"reward_range": [0, 1000], "goal": "min", "epsilon": 50}
    reports = outcomes(units[:1], 100, after=-DAY)
    assert served(units, reports, {"default_reward": 0}, keys).status.held == ("no_rewards",)


def test_corrected_ids_replace_their_first_values_among_the_losses(random):
    log = events(random, a=0.2, b=0.3).assign(id=range(8000))
    corrections = log[(log.arm == "b") & (log.reward == 1)][::2].assign(reward=0)

    result = analyze(pd.concat([log, corrections, corrections]), config=FILE | {"service": {}})

    assert result.status.held == ("lost_rewards",)
    assert result.status.rejected == dict.fromkeys(
        ["conflicting_id", "duplicate"], len(corrections)
    )


def test_a_hold_on_a_decision_outlasts_any_amount_of_good_data(random):
    log = events(random, 150_000, a=0.1, b=0.7).assign(id=range(150_000))
    failures = log[(log.arm == "a") & (log.reward == 0)]

    def held(corrected):
        rows = pd.concat([log, corrected.assign(reward=1)])
        return analyze(rows, config=FILE | {"service": {}}).status.held

    assert held(failures[:450]) == ("lost_rewards",)
    assert held(failures[-450:]) == ()


@pytest.mark.parametrize("keys", [FILE, WEEKLY], ids=["observed", "calendar"])
def test_tables_cut_at_the_date_of_the_decision_give_it_again(random, keys):
    units = exposures(random, 50_000, every=30 * SECOND)
    bought = buyers(random, units, a=0.3, b=0.4)
    orders = outcomes(bought, 1, random.integers(0, 2 * 86_400, len(bought)) * SECOND)
    config = keys | {"service": {"attribution_window": "2d"}}
    whole = analyze(units, outcomes=orders, config=config)
    cut = pd.Timestamp(whole.status.decision.time).tz_localize(None)

    again = analyze(units[units.time <= cut], outcomes=orders[orders.time <= cut], config=config)

    assert again.status.decision == whole.status.decision
    assert "dated when the last of their windows had closed" in " ".join(whole.notes)


def test_without_a_window_a_decision_is_dated_at_the_end_of_the_outcomes(random):
    units = exposures(random)
    orders = outcomes(buyers(random, units, a=0.1, b=0.4), 1)
    decision = analyze(units, outcomes=orders, target="observed", epsilon=0.01).status.decision
    assert pd.Timestamp(decision.time).tz_localize(None) == units.time.max().ceil("min")


def test_fourteen_days_are_two_weeks_unless_they_are_an_export_that_goes_on(random):
    log = events(random, 14 * 2880, 30 * SECOND, a=0.3, b=0.3)
    export = log.rename(columns={"time": "occurred"}).assign(propensity=0.5)
    ended = f"{(START + 14 * DAY).isoformat()} state=ended"

    assert analyze(log, config=WEEKLY).status.calendar.cycles == 2
    assert analyze(log, period="1d", cycle="1w").status.calendar.cycles == 2
    assert analyze(export, config=WEEKLY, steering=ended).status.calendar.cycles == 2
    going_on = analyze(export, config=WEEKLY)
    assert going_on.status.calendar.cycles == 1
    assert "any last period stays open" in " ".join(going_on.notes)


def test_a_ramp_can_be_stated_or_read_from_an_export(random):
    log = events(random, 21 * 2880, 30 * SECOND, a=0.3, b=0.33)
    log = log[(log.time >= START + 7 * DAY) | (random.random(len(log)) < 0.1)]
    before = int((log.time < START + 7 * DAY).sum())
    export = log.assign(pslb_steering="").reset_index(drop=True)
    export.loc[0, "pslb_steering"] = "start state=running exposure=0.1"
    export.loc[before, "pslb_steering"] = f"2026-03-09T00:00:00+00:00 exposure=1.0 events={before}"

    stated = analyze(log, config=WEEKLY, steering=["start exposure=10%", "2026-03-09 exposure=1"])

    assert analyze(export, config=WEEKLY).status == stated.status
    assert stated.status.verdicts != analyze(log, config=WEEKLY).status.verdicts
    from_file = analyze(log, config=WEEKLY | {"service": {"exposure": 0.1}})
    assert (stated.status.exposure, from_file.status.exposure) == (1, 0.1)


def test_a_pause_keeps_exposures_out_but_not_events(random):
    units = exposures(random, 1000)
    pause = [f"{units.time[200]} state=paused", f"{units.time[500]} state=running"]
    seen_again = units[200:250].assign(time=units.time[600])

    result = served(pd.concat([units, seen_again]), outcomes(units[::2], 1), steering=pause)

    assert result.status.events == 750
    status = analyze(events(random, 1000, a=0.1, b=0.2), steering=pause[:1]).status
    assert (status.events, status.state) == (1000, "paused")


def test_an_end_cuts_short_the_open_windows_and_later_events(random):
    units = exposures(random, 1000)
    end = f"{units.time[800]} state=ended"

    status = served(units, outcomes(units[::2], 1), steering=end).status

    windows_per_hour = HOUR // (10 * SECOND)
    assert (status.events, status.state) == (801 - windows_per_hour, "ended")
    assert status.rejected == {"cut_short": windows_per_hour - 1}
    status = analyze(events(random, 1000, a=0.1, b=0.2), steering=end).status
    assert (status.events, status.rejected) == (800, {"cut_short": 200})


@pytest.mark.parametrize("as_totals", [False, True])
def test_a_dropped_arm_stays_in_the_experiment(random, as_totals):
    log = events(random, 8 * 2880, 30 * SECOND, a=0.3, b=0.35, c=0.1)
    after = log.time >= START + 2 * DAY
    later = events(random, 8 * 2880, 30 * SECOND, a=0.3, b=0.35)[after]
    log = pd.concat([log[~after], later, log[after & (log.arm == "c")][:5]])
    if as_totals:
        days = log.groupby([log.time.dt.floor("D"), "arm"]).reward
        log = days.agg(visitors="count", conversions="sum").reset_index()

    status = analyze(log, steering="2026-03-04 drop=C", epsilon=0.01).status

    assert (status.dropped, status.rejected) == (("c",), {"arm_dropped": 5})
    assert not {"allocation_changed", "arm_absent", "sample_ratio_mismatch"} & {*codes(status)}
    assert [arm.mean for arm in status.arms] == pytest.approx([0.3, 0.35, 0.1], abs=0.02)


@pytest.mark.parametrize(
    ("steering", "flags", "message"),
    [
        ("2026-03-02T09:00 drop=d", {}, "drops 'd', which is no arm"),
        ("2026-03-02T09:00 drop=a", {"control": "a"}, "cannot be followed.*it is the control"),
        ("2026-03-02T09:00 exposure=50%", {"time": "none"}, "have no dates or times"),
        ("2026-03-01 state=ended", {}, "no rows from before the end"),
    ],
)
def test_steering_that_cannot_be_followed_says_why(random, steering, flags, message):
    with pytest.raises(PslbError, match=message):
        analyze(
            events(random, a=0.1, b=0.1, c=0.1), steering=steering, split="a=1,b=1,c=1", **flags
        )


def test_a_status_with_losses_can_be_read_once_the_temporary_files_are_gone(random):
    units = exposures(random, 1000)
    options = LogOptions(outcomes=(outcomes(units[::2], 1, 2 * HOUR),), window="1h")
    with ExitStack() as stack:
        analysis = Analysis([units], options, {}, stack)
        run(analysis.source, analysis.engine)
    assert analysis.status().rejected["late_reward"] == 500


def test_a_plug_in_source_is_steered_and_keeps_its_own_rejections(random, monkeypatch):
    log = events(random, 6000, a=0.3, b=0.3, c=0.3)

    class Warehouse:
        def __init__(self):
            self.rejected = {"malformed": 2}

        def batches(self, position=None):
            for begin in range(0, len(log), 1000):
                rows = log[begin : begin + 1000]
                times = [time.to_pydatetime() for time in rows.time]
                yield Batch(list(rows.arm), list(rows.reward), times=times)

    monkeypatch.setattr("pslb_adapters.tasks.replay._plug_in", lambda *_: Warehouse())
    steering = [f"{log.time[5400]} drop=c", f"{log.time[5500]} state=ended"]

    result = analyze("warehouse://", config=FILE | {"arms": ["a", "b", "c"]}, steering=steering)

    too_late = (log.arm[5400:5500] == "c").sum()
    assert result.status.rejected == {"malformed": 2, "arm_dropped": too_late, "cut_short": 500}
    assert (result.status.events, result.status.dropped) == (5500 - too_late, ("c",))


@pytest.mark.parametrize("service", [{"service": {}}, {}])
@pytest.mark.parametrize("column", ["revenue", "amount", "value"])
def test_declared_amounts_are_not_taken_for_conversions(random, column, service):
    units = exposures(random)
    bought = buyers(random, units, a=0.5, b=0.65)
    orders = outcomes(bought, np.where(bought.arm == "a", 80, 30)).rename(columns={"value": column})
    config = FILE | {"metric": "revenue", "reward_range": [0, 100], "epsilon": 1} | service

    result = analyze(units, outcomes=orders, config=config)

    assert [arm.mean for arm in result.status.arms] == pytest.approx([40, 19.5], abs=2)


def test_amounts_that_cannot_be_found_are_asked_for(random):
    units = exposures(random)
    orders = outcomes(units, 5).rename(columns={"value": "zq"})
    with pytest.raises(PslbError, match="Name it with --reward"):
        served(units, orders, keys={"reward_range": [0, 100]})


@pytest.mark.parametrize("flags", [{}, {"reward": "amount"}])
def test_a_row_for_each_metric_may_have_its_values_under_another_name(random, flags):
    units = exposures(random)
    rows = pd.concat([outcomes(units, 1, metric="reward"), outcomes(units, 60, metric="Revenue")])
    keys = {"metrics": {"revenue": {"reward_range": [0, 100]}}}
    result = served(units, rows.rename(columns={"value": "amount"}), keys=keys, **flags)
    assert [metric.means["a"] for metric in result.status.metrics] == [1, 60]


def test_outcomes_without_a_value_are_lost_as_in_the_service(random):
    units = exposures(random)
    bought = buyers(random, units, a=0.7, b=0.3)
    result = served(units, outcomes(bought, np.where(bought.arm == "a", "n/a", "1")))
    assert (result.status.held, list(result.status.rejected)) == (
        ("lost_rewards",),
        ["missing_reward"],
    )


def test_outcomes_that_name_no_metric_are_the_main_ones(random):
    units = exposures(random)
    keys = {"metrics": {"refunded": {"tolerance": 0.2}}}
    result = served(units, outcomes(buyers(random, units, a=0.2, b=0.4), 1), keys=keys)
    assert result.status.held == ("no_rewards",)


def test_a_second_refund_adds_nothing_to_a_rate_that_declares_no_range(random):
    units = exposures(random)
    refunded = buyers(random, units, a=0.1, b=0.25)
    rows = [outcomes(buyers(random, units, a=0.3, b=0.6), 1, metric="reward", id="order")]
    rows += [outcomes(refunded, 1, metric="refunded", id=key) for key in "pq"]
    result = served(units, pd.concat(rows), keys={"metrics": {"refunded": {"tolerance": 0.25}}})
    assert (advice(result), result.status.rejected) == (("ship", "b"), {})


@pytest.mark.parametrize("keys", [{"sampler": [1, 1]}, {"service": {}}])
def test_a_files_split_stands_for_the_whole_log(random, keys):
    log = events(random, 20_000, a=0.2, b=0.5).rename(columns={"reward": "converted"})
    missing = (log.arm == "b") & (log.index > 1500) & (random.random(len(log)) < 0.5)
    assert analyze(log[~missing], config=FILE | keys).status.held == ("sample_ratio_mismatch",)


def test_dropping_one_of_two_arms_ends_the_experiment(random):
    log = events(random, a=0.2, b=0.3)
    status = analyze(log, config=FILE, steering=f"{log.time[3000]} drop=B").status
    assert (status.state, status.events) == ("ended", 3000)


def test_a_default_outside_the_range_is_refused(random):
    units = exposures(random)
    with pytest.raises(PslbError, match="must lie in the range, 0 to 1"):
        served(units, outcomes(units, 1), missing_reward=7)


def test_a_visit_without_an_order_is_not_a_units_first_outcome(random):
    units = exposures(random)
    orders = buyers(random, units, a=0.1, b=0.2).assign(converted=1)
    visits = pd.concat([units.assign(converted=0), orders.assign(time=orders.time + SECOND)])
    status = analyze(visits, unit="unit", config=FILE | {"service": {}}, as_of="now").status
    assert [arm.mean for arm in status.arms] == pytest.approx([0.1, 0.2], abs=0.02)
    assert (status.held, status.rejected) == ((), {})


def test_a_column_that_numbers_the_rows_is_not_the_services_id(random):
    log = events(random, a=0.2, b=0.3).rename(columns={"reward": "converted"})
    log["id"] = log.groupby("arm").cumcount()
    assert analyze(log, config=FILE | {"service": {}}).status.events == len(log)


def test_turning_ids_off_does_not_make_a_visit_an_outcome(random):
    units = exposures(random, 400)
    visits = pd.concat([units.assign(converted=0), units.assign(converted=1, time=START + DAY)])
    config = FILE | {"service": {"attribution_window": "2d"}}
    status = analyze(visits, unit="unit", id="none", config=config, as_of="now").status
    assert ([arm.mean for arm in status.arms], status.rejected) == ([1, 1], {})


@pytest.mark.parametrize("others_on", ["2026-01-20", "2026-07-20"])
@pytest.mark.parametrize(
    ("exposed", "ordered", "counts"),
    [
        ("2026-03-02", "2026-03-01T23:30-08:00", 0),
        ("2026-03-08", "2026-03-07T23:59-08:00", 0),
        ("2026-03-08", "2026-03-08T00:00-08:00", 1),
        ("2026-03-09", "2026-03-09T00:01-07:00", 1),
        ("2026-03-02T23:30-08:00", "2026-03-02", 1),
        ("2026-06-02T00:30-07:00", "2026-06-01", 0),
    ],
)
def test_a_time_has_its_own_local_date_whenever_the_log_ends(exposed, ordered, counts, others_on):
    def table(time, **columns):
        other = f"{others_on}T12:00Z" if "T" in time else others_on
        return pd.DataFrame({"unit": list("uvwx"), "time": [time, *[other] * 3], **columns})

    config = WEEKLY | {"calendar": {"timezone": "America/Los_Angeles"}}
    config["service"] = {"attribution_window": "3d"}
    units, orders = table(exposed, arm=list("abbb")), table(ordered, value=1)
    result = analyze(units, outcomes=orders, config=config, as_of="2027-01-01")
    assert result.status.arms[0].mean == counts


@pytest.mark.parametrize("end", ["2026-03-14", "2026-03-14T12:00Z"])
def test_an_end_cuts_short_a_window_whose_last_date_is_its_own(end):
    dates = [f"2026-03-{day:02}" for day in range(8, 14) for _ in "ab"]
    units = pd.DataFrame({"unit": range(12), "arm": list("ab" * 6), "time": dates})
    orders = units[["unit", "time"]].assign(value=1)
    service = {"attribution_window": "3d"}
    status = served(units, orders, service, steering=[f"{end} state=ended"]).status
    assert (status.events, status.rejected) == (6, {"cut_short": 6})


def test_an_arm_that_is_dropped_at_the_start_is_no_part_of_the_design(random):
    log = events(random, a=0.2, b=0.3)
    three = FILE | {"arms": list("abc"), "sampler": [2, 2, 1]}
    stated = analyze(log, config=three, steering=["start drop=C"]).status
    two = analyze(log, config=FILE | {"sampler": [2, 2]}).status
    assert (stated.arms, stated.decision.events) == (two.arms, two.decision.events)
