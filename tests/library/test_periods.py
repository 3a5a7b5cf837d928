"""Times in the engine: what becomes of each period, and of each odd time."""

from datetime import UTC, date, datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import MONDAY, codes, coins, experiment, fed
from pslb_stream import ConfigError, Engine, EventError

DAY, HOUR = 86_400, 3600
BERLIN = ZoneInfo("Europe/Berlin")


def shop(max_gap=0.2, **calendar):
    return experiment(events_per_day=1000, calendar=calendar, regimes={"max_gap": max_gap})


def days(counts, start=MONDAY, length=DAY):
    """Events spread evenly over consecutive periods, with these counts."""
    times = np.concatenate([start + length * (i + np.arange(n) / n) for i, n in enumerate(counts)])
    return [*coins([0.3, 0.4], len(times)), None, times]


def picked(columns, rows):
    return [None if column is None else column[rows] for column in columns]


def states(status):
    return [period.state for period in status.calendar.periods]


def test_slots_and_periods_hold_each_arms_mean():
    arms, rewards, _, times = columns = days([1000] * 10)
    status = fed(shop(cycle="1w"), *columns).status()
    assert [slot.name for slot in status.slots][::6] == ["Monday", "Sunday"]
    tuesdays = (times - MONDAY) // DAY % 7 == 1
    assert status.slots[1].events == 2000
    assert status.slots[1].means["b"] == pytest.approx(rewards[tuesdays & (arms == 1)].mean())
    third = status.calendar.periods[2]
    assert (third.start, third.events) == ("2024-01-03T00:00:00+00:00", 1000)
    assert third.means["a"] == pytest.approx(rewards[2000:3000][arms[2000:3000] == 0].mean())
    assert (states(status), status.calendar.cycles) == (["counted"] * 9 + ["open"], 1)


@given(st.integers(0, 10**6))
def test_order_within_a_period_does_not_matter(seed):
    columns = days([1000] * 30)
    order = np.lexsort((np.random.default_rng(seed).random(30_000), columns[3] // DAY))
    one, other = (fed(shop(cycle="1w"), *c).status() for c in (columns, picked(columns, order)))
    assert one.decision.time is not None
    assert one.decision == other.decision
    assert one.verdicts.long_run == other.verdicts.long_run
    assert one.slots == other.slots
    assert one.calendar == other.calendar
    assert one.warnings == other.warnings


@given(st.integers(0, 10**6), st.lists(st.integers(0, 6000), max_size=6))
def test_batches_and_restores_do_not_matter_whatever_the_times(seed, cuts):
    random = np.random.default_rng(seed)
    arms, _, _, times = days([200] * 30)
    times += random.normal(0, 3 * HOUR, 6000) + (random.random(6000) < 0.02) * random.normal(
        0, 1e7, 6000
    )
    times[random.integers(5000) :][: random.integers(1000)] += 1e9
    logged = np.where(random.random(6000) < 0.1, 0.4, 0.5)
    columns, engine = [arms, random.random(6000), logged, times], Engine(shop(cycle="1w"), 0)
    for begin, end in pairwise([0, *sorted(cuts), 6000]):
        if end - begin < 300:
            for event in zip(*(column[begin:end].tolist() for column in columns), strict=True):
                engine.observe(*event)
        else:
            engine.observe_many(*picked(columns, slice(begin, end)))
        engine = Engine.restore(engine.save())
    assert engine.status() == fed(engine.experiment, *columns).status()


@pytest.mark.parametrize(
    ("lateness", "first_hit", "setback"), [("0s", 1, 0), ("2h", 0.3, 0), ("3d", 1, 5 * DAY)]
)
def test_an_ordered_batch_leaves_the_state_that_single_events_do(lateness, first_hit, setback):
    """A batch takes each period in one piece, and counts its hits."""
    arms, rewards, _, times = days([600, 0, 20, 500, *[1] * 80, 0, 0, 300, 5, 400])
    rewards[:50] *= first_hit
    times[100:] -= setback
    whole, single = (Engine(shop(cycle="1w", lateness=lateness), 0) for _ in range(2))
    for rows in (slice(100), slice(100, None)):
        whole.observe_many(arms[rows], rewards[rows], times=times[rows])
        for arm, reward, time in zip(
            *(c[rows].tolist() for c in (arms, rewards, times)), strict=True
        ):
            single.observe(arm, reward, time=time)
            single.decision  # noqa: B018
    assert whole.save() == single.save()


def test_days_that_are_grouped_by_arm_are_no_mismatch_but_lost_events_are():
    columns = days([3000] * 16)
    grouped = picked(columns, np.lexsort((columns[0], columns[3] // DAY)))
    configured = experiment(events_per_day=3000, calendar={}, regimes={"max_gap": 0.2})
    status = fed(configured, *picked(grouped, slice(46_500))).status()
    assert (status.decision, codes(status)) == (fed(configured, *columns).decision, [])
    kept = (columns[0] == 0) | (np.arange(48_000) % 5 > 0)
    assert "sample_ratio_mismatch" in codes(fed(configured, *picked(columns, kept)).status())


def test_a_shop_that_opens_at_nine_keeps_its_first_day():
    columns = days([2400] * 3)
    open_hours = picked(columns, abs(columns[3] % DAY / HOUR - 13.5) < 4.5)
    assert states(fed(shop(), *open_hours).status()) == ["counted", "counted", "open"]


def test_a_period_closes_after_the_lateness_or_when_told():
    columns = days([1000, 1000])
    engine = fed(shop(), *picked(columns, slice(1250)))
    assert states(engine.status()) == ["open", "open"]
    engine.observe_many(*picked(columns, slice(1250, 1270)))
    assert states(engine.status()) == ["counted", "open"]
    engine.complete_until(date(2024, 1, 3))
    assert states(engine.status()) == ["counted", "counted"]
    assert states(fed(shop(lateness="0s"), *picked(columns, slice(1020))).status())[0] == "counted"


def test_an_incomplete_first_day_waits_for_its_next_turn():
    status = fed(shop(cycle="1w"), *picked(days([1000] * 8), slice(500, None))).status()
    assert (states(status), status.calendar.cycles) == (["partial", *["counted"] * 6, "open"], 0)
    assert "It still lacks: Monday." in status.verdicts.long_run.note


def test_an_outage_is_left_out_and_no_slot_counts_twice_meanwhile():
    status = fed(shop(cycle="1w"), *days([1000] * 12 + [0] + [1000] * 8)).status()
    assert states(status)[12:20] == ["paused", "counted", *["spare"] * 5, "counted"]
    assert (status.calendar.cycles, codes(status)) == (2, ["empty_periods"])


def test_a_shop_that_closes_on_sundays_still_decides():
    status = fed(shop(cycle="1w"), *days(([1000] * 6 + [0]) * 6)).status()
    assert states(status)[6::7] == ["paused", *["counted"] * 4]
    assert (status.decision.arm, codes(status), status.slots[6].means["a"]) == ("b", [], None)


def test_a_slot_that_is_empty_again_counts_without_weight():
    status = fed(shop(cycle="1w"), *days([1000] * 7 + ([1000] * 6 + [0]) * 4)).status()
    assert states(status)[6::7] == ["counted", "paused", "counted", "counted"]
    assert status.verdicts.long_run.caveats == ("empty_periods",)


@pytest.mark.parametrize("stray", [[1], [30], [1, 1]])
def test_trial_runs_before_the_launch_fill_no_cycle(stray):
    counts = [*stray, *[0] * 60, *[50] * 23]
    status = fed(
        shop(period="1h", cycle="1d", full_weight=200), *days(counts, length=HOUR)
    ).status()
    assert (status.calendar.cycles, status.decision) == (0, None)


def test_a_length_in_events_that_usual_periods_do_not_reach():
    configured = experiment(events_per_day=1000, calendar={}, regimes={"max_length": 1000})
    assert codes(fed(configured, *days([1000] * 3)).status()) == []
    assert fed(configured, *days([500] * 3)).status().verdicts.long_run.caveats == (
        "length_in_events",
    )


def test_a_long_silence_costs_neither_memory_nor_the_slots_order():
    engine = fed(shop(period="1m", cycle="1h"), *days([30] * 70, length=60))
    engine.observe_many(*days([30] * 70, MONDAY + 300 * DAY + 1800, length=60))
    status = engine.status()
    assert status.calendar.periods[-1].start == "2024-10-27T01:39:00+00:00"
    assert (sum(slot.events for slot in status.slots), len(engine.save()) < 80_000) == (4200, True)


@pytest.mark.parametrize(("first", "hours"), [((3, 30), [24, 23, 24]), ((10, 26), [24, 25, 24])])
def test_days_follow_the_wall_clock_through_daylight_saving(first, hours):
    start = datetime(2024, *first, tzinfo=BERLIN).timestamp()
    columns = days([10] * sum(hours), start, HOUR)
    periods = fed(shop(timezone="Europe/Berlin"), *columns).status().calendar.periods
    assert [period.events for period in periods] == [10 * n for n in hours]
    assert [period.start[10:19] for period in periods] == ["T00:00:00"] * 3


@pytest.mark.parametrize(("first", "events"), [((3, 30), 80), ((10, 26), 160)])
@pytest.mark.parametrize("period", ["1h", "15m"])
def test_an_hour_that_is_skipped_or_repeated(first, events, period):
    start = datetime(2024, *first, tzinfo=BERLIN).timestamp()
    configured = shop(period=period, cycle="1d", timezone="Europe/Berlin")
    status = fed(configured, *days([40] * 60, start, HOUR)).status()
    assert sum(slot.events for slot in status.slots if slot.name.startswith("02:")) == events
    assert not {"empty_periods", "late_events"} & set(codes(status))


def test_a_time_zone_moves_events_to_their_local_day():
    columns = days([100], MONDAY + 2 * HOUR, HOUR)
    for zone, slot in (("America/New_York", "Sunday"), ("Asia/Kathmandu", "Monday")):
        status = fed(shop(cycle="1w", timezone=zone), *columns).status()
        assert [s.name for s in status.slots if s.events] == [slot]


def test_every_spelling_of_a_time_agrees():
    arms, rewards, _, times = days([96] * 3)
    expected = fed(shop(), arms, rewards, None, times).status()
    aware = [datetime.fromtimestamp(time, BERLIN) for time in times]
    naive = [moment.astimezone(UTC).replace(tzinfo=None) for moment in aware]
    for spelled in (aware, naive, times.astype(int).tolist(), np.array(naive, "M8[ns]")):
        assert fed(shop(), arms, rewards, None, spelled).status() == expected
        engine = Engine(shop(), 0)
        for event in zip(arms, rewards, spelled, strict=True):
            engine.observe(*event[:2], time=event[2])
        assert engine.status() == expected


@pytest.mark.parametrize("day", [date(2024, 1, 1), np.datetime64("2024-01-01")])
def test_a_bare_date_is_a_local_day(day):
    status = fed(shop(cycle="1w", timezone="America/New_York"), ["a"], [1], None, [day]).status()
    assert status.slots[0].events == 1


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (None, "missing"),
        (float("nan"), "missing"),
        (np.datetime64("NaT"), "missing"),
        (MONDAY * 1000, "not milliseconds"),
        (float("inf"), "not between"),
        ("2024-01-01", "not Unix seconds or a datetime"),
    ],
)
def test_a_bad_time_is_named_and_changes_nothing(time, message):
    engine = fed(shop(), *days([100]))
    before = engine.save()
    with pytest.raises(EventError, match=message) as single:
        engine.observe("a", 1, time=time)
    with pytest.raises(EventError) as batch:
        engine.observe_many(["a", "b"], [1, 0], times=[MONDAY, time])
    with pytest.raises(EventError, match="every event needs one"):
        engine.observe_many(["a"], [1])
    assert single.value.cause == "bad_time"
    assert batch.value.cause == "bad_time"
    assert engine.save() == before


@pytest.mark.parametrize(
    ("rows", "ahead"),
    [
        ([0], 3e9),
        ([5000], 40 * DAY),
        (range(5000, 5500), 3e9),
        (range(5000, 5500), 60 * DAY),
        ([-1], 3e9),
    ],
)
def test_times_far_ahead_close_nothing(rows, ahead):
    columns = days([1000] * 30)
    columns[3][list(rows)] += ahead
    status = fed(shop(cycle="1w"), *columns).status()
    assert codes(status) == ["future_times"]
    assert status.calendar.cycles == 4
    assert status.time[:10] == "2024-01-30"
    assert status.verdicts.long_run.approximate == (len(rows) > 1)


def test_placeholder_times_at_the_start_are_outlived():
    columns = days([1000] * 30)
    columns[3][:50] = 0
    status = fed(shop(cycle="1w"), *columns).status()
    assert (status.start[:10], status.decision.arm) == ("2024-01-01", "b")


def test_scattered_times_keep_the_memory_bounded():
    arms, rewards, _, times = days([1000] * 20)
    times[::2] += np.random.default_rng(0).uniform(0, 3e9, 10_000)
    engine = fed(shop(), arms, rewards, None, times)
    assert (len(engine.save()) < 80_000, "future_times" in codes(engine.status())) == (True, True)


@pytest.mark.parametrize(("count", "approximate"), [(1, False), (500, True)])
def test_an_event_for_a_closed_period_counts_in_the_oldest_open_one(count, approximate):
    engine = fed(shop(), *days([1000] * 5))
    engine.observe_many(*days([count]))
    status = engine.status()
    assert [period.events for period in status.calendar.periods] == [1000] * 4 + [1000 + count]
    assert "late_events" in codes(status)
    assert ("late_events" in status.verdicts.long_run.caveats) == approximate


def test_times_date_what_is_found_even_without_a_calendar():
    arms, rewards = np.concatenate([coins([0.1, 0.3], 5120), coins([0.6, 0.8], 5120, 1)], axis=1)
    times, configured = MONDAY + 60.0 * np.arange(10_240), experiment(target="observed")
    status = fed(configured, arms.astype(int), rewards, None, times).status()
    (point,), decision = status.changepoints, status.decision
    found = ((point.event, point.time), (point.detected_at, point.detected_time))
    for event, time in (*found, (decision.events, decision.time)):
        assert datetime.fromisoformat(time).timestamp() == pytest.approx(times[event], abs=HOUR / 2)
    assert (status.calendar, status.slots, "on Mon 1 Jan" in status.summary) == (None, (), True)
    assert fed(configured, arms.astype(int), rewards).status().decision.time is None


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"calendar": {"period": "7h"}}, "divide a day"),
        ({"calendar": {"period": "1s"}}, "whole minutes"),
        ({"calendar": {"cycle": "36h"}}, "whole number of periods"),
        ({"calendar": {"period": "1m", "cycle": "1w"}}, "at most 1,000"),
        ({"calendar": {"timezone": "Europe/Berln"}}, "Did you mean 'Europe/Berlin'"),
        ({"calendar": {"timezone": "../../x"}}, "not a time zone"),
        ({"calendar": {"timezone": "Europe"}}, "not a time zone"),
        ({"calendar": {"cycles": "1w"}}, "Did you mean 'cycle'"),
        ({"calendar": {"lateness": "soon"}}, "calendar.lateness"),
        ({"calendar": {}, "events_per_day": None}, "needs to know your traffic"),
        ({"cycle": "1w"}, r"Move it under \[calendar\]"),
        ({"rules": ["calendar"]}, r"needs a \[calendar\]"),
        ({"epsilon": "3%"}, "baseline must be a number"),
        ({"epsilon": "3%", "baseline": 0}, "other than 0"),
        ({"epsilon": "-3%", "baseline": 0.1}, "not a percentage"),
        ({"baseline": 3}, "inside reward_range"),
    ],
)
def test_an_impossible_declaration_names_its_key(keys, message):
    with pytest.raises(ConfigError, match=message):
        experiment(**{"events_per_day": 100} | keys)


def test_percentages_are_of_the_baseline():
    configured = experiment(baseline=0.03, epsilon="3%", regimes={"max_gap": "30 %"})
    assert (configured.epsilon, configured.regimes.max_gap) == (0.0009, 0.009)
    assert experiment(baseline=-20, reward_range=[-99, 0], epsilon="5%").epsilon == 1
