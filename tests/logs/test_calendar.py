"""Dates in logs, and the calendar that replay chooses for them."""

import numpy as np
import pytest

from helpers import MONDAY, codes, coins
from pslb_adapters.errors import InputError

DECLARE = {"epsilon": 0.02, "sampler": [1, 1]}
WEEK = {"period": "1d", "cycle": "1w"}


def log(days, per_day=2000, unit="s", extra=""):
    times = (MONDAY + np.arange(int(days * per_day)) * 86_400 // per_day).astype("M8[s]")
    arms, rewards = coins([0.3, 0.4], len(times))
    rows = zip(np.datetime_as_string(times, unit), arms, rewards, strict=True)
    return "timestamp,arm,reward\n" + "".join(f"{t},{'ab'[a]},{r}\n" for t, a, r in rows) + extra


@pytest.mark.parametrize(
    ("days", "unit", "chosen", "cycles"),
    [
        (14, "s", ("1d", "1w"), 2),
        (13.9, "s", ("1d", "1w"), 1),
        (14, "D", ("1d", "1w"), 2),
        (13.5, "D", ("1d", "1w"), 1),
        (5, "s", ("1d", "1w"), 0),
        (2, "s", ("1h", "1d"), 2),
        (2, "D", ("1d", "1w"), 0),
    ],
)
def test_the_span_chooses_the_calendar_and_a_whole_last_period_counts(
    replay, small_blocks, days, unit, chosen, cycles
):
    calendar = replay(log(days, 200 if days > 2 else 2400, unit)).calendar
    assert (calendar.period, calendar.cycle, calendar.cycles) == (*chosen, cycles)
    assert f"chosen from the log's span: periods of {chosen[0]}" in replay.notes


def test_the_safe_gap_needs_no_flags_and_says_what_it_assumes(replay):
    short, long = (replay(log(days), declare=DECLARE) for days in (7, 14))
    assert 0.1 < short.verdicts.long_run.safe_gap < long.verdicts.long_run.safe_gap
    assert (long.decision, long.verdicts.long_run.safe_arm) == (None, "b")
    assert long.verdicts.long_run.caveats == ("assumed_calendar",)
    assert not long.verdicts.observed.approximate
    declared = DECLARE | {"calendar": WEEK, "events_per_day": 2000, "regimes": {"max_gap": 0.15}}
    status = replay(log(14), declare=declared)
    assert (status.decision.time, codes(status)) == ("2024-01-08T00:00:00+00:00", [])


def test_a_stray_date_moves_neither_the_choice_nor_the_end(replay):
    status = replay(log(1.99, 2400, extra="2099-01-01T00:00:00,a,1\n"), declare=DECLARE)
    assert (status.calendar.period, status.calendar.cycles) == ("1h", 1)
    assert "future_times" in codes(status)


def test_bare_dates_stay_on_their_day_in_any_time_zone(replay):
    zone = {"calendar": {"timezone": "America/Los_Angeles"}}
    assert [s.events for s in replay(log(5, 100, "D"), declare=zone).slots] == [100] * 5 + [0] * 2
    assert replay(log(5, 240), declare=zone).slots[6].events == 80
    assert "read as UTC" in replay.notes


def test_a_regime_length_or_a_file_keeps_its_rules_and_gets_dates(replay):
    status = replay(log(30), declare=DECLARE | {"regimes": {"max_length": "1d", "max_gap": 0.15}})
    assert (status.decision.rule, status.calendar, status.decision.time[:7]) == (
        "betting",
        None,
        "2024-01",
    )
    assert replay(log(8), declare=DECLARE, as_served=True).calendar is None


def test_a_calendar_without_times(replay):
    content, declared = "arm,reward\na,1\nb,0\n", {"calendar": WEEK}
    with pytest.raises(InputError, match="need a column of dates"):
        replay(content, declare=declared)
    assert replay(content, declare=declared, as_served=True).calendar is None
    assert "[calendar] is left out" in replay.notes
    with pytest.raises(InputError, match="no times of day"):
        replay(log(3, 10, "D"), declare={"calendar": {"period": "1h"}})
    with pytest.raises(InputError, match="--date-order"):
        replay("date,arm,reward\n01/02/2024,a,1\n01/03/2024,b,0\n", declare=declared)


def test_percentages_are_of_the_logs_mean_unless_a_baseline_is_given(replay):
    content = "arm,reward\n" + "a,0\nb,1\nb,0\na,0\n" * 10
    assert replay(content, declare={"epsilon": "10%"}).epsilon == 0.025
    assert "log's mean reward, 0.25" in replay.notes
    assert replay(content, declare={"epsilon": "10%", "baseline": 0.2}).epsilon == 0.02
