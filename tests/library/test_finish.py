"""The end of a stream: which periods `Engine.finish` closes."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest

from helpers import MONDAY, as_totals, coins, experiment, fed
from pslb_stream import Batch, Engine, run
from pslb_stream.support.saving import unseal

DAY, HOUR = 86_400, 3600
STORED = Path(__file__).parent.parent / "stored"


def shop(**calendar):
    return experiment(events_per_day=1000, calendar={"cycle": "1w"} | calendar)


def spread(days):
    """The times of 1,000 events a day."""
    return MONDAY + np.arange(round(days * 1000)) * 86.4


def with_events(times, **calendar):
    return fed(shop(**calendar), *coins([0.3, 0.4], len(times)), None, times)


def with_totals(times):
    engine = Engine(shop())
    engine.observe_totals(as_totals("ab", *coins([0.3, 0.4], len(times)), times, DAY))
    return engine


def with_dates(times, **calendar):
    dates = [date(1970, 1, 1) + timedelta(days) for days in (times // DAY).tolist()]
    return with_events(dates, **{"timezone": "America/Los_Angeles"} | calendar)


def still_open(engine):
    """Finish, check that doing so again changes nothing, and count the open periods."""
    engine.finish()
    saved = engine.save()
    engine.finish()
    assert engine.save() == saved
    return [period.state for period in engine.status().calendar.periods].count("open")


@pytest.mark.parametrize(
    ("feed", "days", "whole"),
    [
        (with_events, 14, True),
        (with_events, 13.995, True),
        (with_events, 13.98, False),
        (with_events, 13.1, False),
        (with_dates, 13.91, True),
        (with_dates, 13.89, False),
        (with_totals, 13.91, True),
        (with_totals, 13.89, False),
    ],
)
def test_the_last_period_counts_only_if_it_is_whole(feed, days, whole):
    engine = Engine.restore(feed(spread(days)).save())
    assert engine.status().calendar.cycles == 1
    assert still_open(engine) == (0 if whole else 1)
    assert engine.status().calendar.cycles == (2 if whole else 1)


@pytest.mark.parametrize("feed", [with_dates, with_totals])
def test_a_size_says_nothing_on_a_slots_first_turn(feed):
    assert still_open(feed(spread(7))) == 1


def test_dates_are_recognised_in_periods_of_a_week():
    weekly = {"period": "1w", "cycle": None}
    assert still_open(with_dates(spread(20.5), **weekly)) == 0
    assert still_open(with_dates(spread(20.1), **weekly)) == 1


@pytest.mark.parametrize("cycle", ["1w", None])
def test_a_shop_that_closes_at_six_is_not_cut_short(cycle):
    times = spread(14)
    times = times[times % DAY < 18 * HOUR]
    assert still_open(with_events(times, cycle=cycle, lateness="1d")) == 0
    assert still_open(with_events(times[:-50], cycle=cycle, lateness="1d")) == 1


def test_a_short_first_day_is_no_yardstick_once_its_slot_has_had_another():
    assert still_open(with_totals(spread(14.6)[500:])) == 1


def test_a_slot_is_remembered_beyond_the_periods_that_are_kept():
    times = MONDAY + np.arange(600 * 40) * DAY / 40
    assert still_open(with_dates(times, cycle="300d")) == 0


def test_a_ramp_does_not_make_half_a_day_of_totals_look_whole():
    times = np.append(spread(7)[::10], spread(13.5)[7000:])
    engine = Engine(shop())
    engine.set_exposure(0.1)
    engine.set_exposure(1, MONDAY + 7 * DAY)
    engine.observe_totals(as_totals("ab", *coins([0.3, 0.4], len(times)), times, DAY))
    assert still_open(engine) == 1


def test_totals_of_nothing_end_the_week_of_a_shop_that_closes_on_sundays():
    times = spread(21)
    engine = with_totals(times[(times - MONDAY) // DAY % 7 < 6])
    sunday = {"time": MONDAY + 20 * DAY, "count": 0, "sum": 0}
    engine.observe_totals([sunday | {"arm": arm} for arm in "ab"])
    engine.finish()
    assert engine.status().calendar.periods[-1].start.startswith("2024-01-21")
    assert engine.status().calendar.periods[-1].state == "counted"


@pytest.mark.parametrize(("days", "cycles"), [(14, 2), (13.5, 1)])
def test_stray_events_after_a_long_silence_are_not_the_end(days, cycles):
    engine = with_events(np.append(spread(days), [MONDAY + 400 * DAY] * 3))
    still_open(engine)
    assert engine.status().calendar.cycles == cycles


def test_without_a_calendar_it_scores_the_totals_that_wait():
    engine = Engine(experiment(target="observed"))
    for arm, hits in (("a", 200), ("b", 600)):
        engine.observe_totals([{"arm": arm, "count": 5000, "sum": hits, "time": MONDAY}])
    assert engine.decision is None
    engine.finish()
    assert engine.decision.arm == "b"


@pytest.mark.parametrize(
    "engine", [Engine(shop()), Engine(experiment()), fed(experiment(), *coins([0.3, 0.4], 999))]
)
def test_it_only_adds_the_conclusion_where_nothing_waits(engine):
    saved, concluded = unseal(engine.save()), engine.status(final=True)
    engine.finish()
    assert unseal(engine.save()) == saved | {"finished_at": engine.events}
    assert engine.status() == concluded == Engine.restore(engine.save()).status()


def test_run_finishes_on_a_final_batch():
    class Fortnight:
        def batches(self, position=None):
            yield Batch(*coins([0.3, 0.4], 14_000), times=spread(14), final=True)

    engine = Engine(shop())
    run(Fortnight(), engine)
    assert engine.status().calendar.cycles == 2


def test_an_engine_of_an_earlier_format_can_finish():
    """The sample has five days of 3,000 events, and the first event of the sixth."""
    saved = (STORED / "format-2" / "calendar.json").read_bytes()
    assert still_open(Engine.restore(saved)) == 1
    engine, times = Engine.restore(saved), MONDAY + 28.8 * np.arange(15_001, 18_000)
    engine.observe_many(*coins([0.3, 0.4], len(times)), times=times)
    assert still_open(engine) == 0
    engine = Engine.restore((STORED / "format-1" / "betting.json").read_bytes())
    status = engine.status(final=True)
    engine.finish()
    assert engine.status() == status
