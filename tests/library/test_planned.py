"""A test with a duration: when it looks, and what a pause, a ramp and an early end do to that."""

import numpy as np
import pytest
from msgspec.structs import replace

import day_worlds as w
from helpers import MONDAY, coins
from pslb_stream import ConfigError, Engine, EventError, Experiment
from pslb_stream.diagnostics.rejections import Rejections
from pslb_stream.one_look.spending import look_levels
from pslb_stream.report.assessment import assess

DAY = w.DAY


def planned(duration="4w", **keys):
    return Experiment.from_dict({"arms": ["control", "variant"], "duration": duration} | keys)


def run_days(engine, days, rates=(0.1, 0.1), users=1000, since=0):
    """Feed single events on these days, counted from a Monday, from that part of each day on."""
    for day in days:
        size = round(users * (1 - since))
        times = MONDAY + DAY * (day + np.linspace(since, 1, size, endpoint=False))
        engine.observe_many(*coins(rates, size, seed=day), times=times)
    return engine


def answer(status):
    return status.recommendation.action, status.recommendation.arm, status.plan.state


def outcomes(world, runs, **keys):
    return [w.finished(*w.draw(world, seed), duration="4w", **keys) for seed in range(runs)]


@pytest.mark.parametrize(
    ("duration", "calendar"),
    [("4w", ("1d", "1w")), ("10d", ("1d", "1w")), ("5d", ("1d", None)), ("2d", ("1h", "1d"))],
)
def test_a_duration_picks_the_calendar(duration, calendar):
    for experiment in (
        planned(duration),
        planned(duration, calendar={"timezone": "Asia/Tokyo"}),
        Experiment(arms=("a", "b"), duration=duration),
    ):
        assert (experiment.calendar.period, experiment.calendar.cycle) == calendar
        assert Experiment.from_dict(experiment.to_dict()) == experiment


@pytest.mark.parametrize(
    ("duration", "message"),
    [
        ("soon", "'soon' is not a duration"),
        ("10s", "shorter than one period"),
        ("200w", "over 1,000 periods"),
        (1, "a number of users from 2"),
        (2.5, "duration: Expected"),
    ],
)
def test_a_bad_duration_is_named(duration, message):
    with pytest.raises(ConfigError, match=message):
        planned(duration)


def test_the_looks_together_spend_delta():
    """The statistics of looks at 14, 21 and 28 days are those of a random walk."""
    walks = np.random.default_rng(0).normal(size=(400_000, 4)).cumsum(axis=1)[:, 1:]
    statistics = walks / np.sqrt([2, 3, 4])
    levels = np.array(look_levels([0.5, 0.75, 1], [14, 21, 28], 0.05))
    thresholds = np.quantile(np.abs(statistics[:, 0]), 1 - levels)
    assert (statistics > thresholds).any(axis=1).mean() == pytest.approx(0.025, abs=0.001)


def test_it_waits_for_its_looks_and_then_ships_early():
    engine = run_days(Engine(planned()), range(13), rates=(0.1, 0.2))
    waiting = engine.status()
    assert (answer(waiting), waiting.conclusion) == (("wait", None, "running"), None)
    assert (waiting.plan.done, waiting.plan.next_look, waiting.days_left) == (12, 14, 16)
    assert waiting.plan.end_time == "2024-01-29T00:00:00+00:00"
    assert [(gate.result, gate.basis) for gate in waiting.gates] == [("open", "planned")]

    status = run_days(engine, range(13, 20), rates=(0.1, 0.2)).status()
    assert answer(status) == ("ship", "variant", "decided early")
    assert (status.decision.rule, status.decision.events) == ("planned", 14_000)
    assert status.decision.time == status.conclusion.time == "2024-01-15T00:00:00+00:00"
    assert status.recommendation.headline == status.conclusion.headline
    assert status.gates[0].result == "pass"


def test_it_always_answers_at_the_end_and_later_users_change_nothing():
    engine = run_days(Engine(planned("2w")), range(15))
    status = engine.status()
    assert answer(status) == ("keep", "control", "complete")
    assert (status.conclusion.shown, status.gates[0].result) == (False, "fail")
    later = run_days(engine, range(15, 30), rates=(0.1, 0.2)).status()
    assert later.conclusion == status.conclusion
    assert Engine.restore(engine.save()).status() == later


def test_with_an_epsilon_the_gate_passes_an_arm_that_is_no_worse():
    status = run_days(Engine(planned("2w", epsilon=0.03)), range(15)).status()
    assert (status.recommendation.action, status.gates[0].result) == ("keep", "pass")


def test_a_loser_is_given_up_early_and_a_broken_arm_is_stopped_at_once():
    worse = run_days(Engine(planned()), range(15), rates=(0.3, 0.2)).status()
    assert answer(worse) == ("keep", "control", "decided early")
    broken = run_days(Engine(planned()), range(3), rates=(0.3, 0.02)).status()
    assert (answer(broken), broken.gates[0].result) == (("stop", "variant", "running"), "fail")


def test_a_fading_gain_is_not_shipped_and_a_growing_one_is_not_dropped():
    fading = outcomes(w.drifting(0.15, -0.02), 40)
    growing = outcomes(w.drifting(-0.12, 0.15), 40, regimes={"max_gap": 0.002})
    assert sum(each.conclusion.action == "ship" for each in fading) <= 3
    assert sum(each.conclusion.action == "ship" for each in growing) >= 39


def test_a_small_shop_gets_its_answer_and_sale_days_do_not_fool_it():
    small = outcomes(w.small_shop(0.1), 60)
    assert np.mean([each.conclusion.action == "ship" for each in small]) > 0.8
    assert np.mean([each.plan.done for each in small]) < 24
    cancelling = outcomes(w.sale_days(0.008 * 0.3 / 0.7), 100)
    assert sum(each.conclusion.action == "ship" for each in cancelling) <= 7


def test_the_proved_claim_stands_beside_it_once_the_traffic_is_declared():
    drawn = w.draw(w.steady(0.2), seed=0)
    bare = w.finished(*drawn, duration="4w")
    declared = w.finished(*drawn, duration="4w", events_per_day=51_000, baseline="5%")
    assert bare.verdicts.long_run.safe_gap is None
    assert "events_per_day" in bare.verdicts.long_run.note
    assert declared.verdicts.long_run.safe_arm == "variant"
    assert "Also proved, on all the data: in the long run" in declared.recommendation.reason
    assert declared.conclusion.comparisons == bare.conclusion.comparisons


def test_a_pause_stops_the_clock_and_a_ramp_does_not():
    paused, ramped = Engine(planned("2w")), Engine(planned("2w"))
    paused.set_exposure(0, MONDAY + 3 * DAY)
    paused.set_exposure(1, MONDAY + 33 * DAY)
    run_days(paused, [0, 1, 2, *range(33, 46)])
    ramped.set_exposure(0.1)
    ramped.set_exposure(1, MONDAY + 3 * DAY)
    run_days(run_days(ramped, range(3), users=100), range(3, 16))
    assert paused.decision.time == "2024-02-14T00:00:00+00:00"
    assert (ramped.decision.time, ramped.decision.events) == ("2024-01-15T00:00:00+00:00", 11_300)


def test_a_late_first_day_counts_and_trial_runs_do_not_start_the_clock():
    afternoon = run_days(run_days(Engine(planned("2w")), [0], since=0.6), range(1, 16))
    tried_out = run_days(run_days(Engine(planned("2w")), [0], users=30), range(21, 37))
    assert afternoon.decision.time == "2024-01-15T00:00:00+00:00"
    assert tried_out.decision.time == "2024-02-05T00:00:00+00:00"


def test_an_office_that_closes_at_weekends_is_done_on_its_last_friday():
    engine = run_days(Engine(planned("2w")), [0, 1, 2, 3, 4, 7, 8, 9, 10, 11])
    engine.finish()
    status = engine.status()
    assert status.plan.state == "complete"
    assert "It had no users on a Saturday or Sunday." in status.conclusion.assumption


def test_an_early_end_is_a_look_that_asks_for_more():
    counts, conversions = np.full((10, 2), 2000), np.tile([200, 215], (10, 1))
    finished = w.finished(counts, conversions)
    cut_short = w.finished(counts, conversions, duration="4w")
    assert finished.conclusion.action == "ship"
    assert (cut_short.conclusion.action, cut_short.leads_with) == ("keep", "recommendation")
    assert answer(cut_short) == ("wait", None, "running")

    ended = assess(replace(cut_short, state="ended"), planned(), Rejections())
    assert answer(ended) == ("keep", "control", "ended early")
    assert (ended.leads_with, ended.decision, ended.gates[0].result) == ("conclusion", None, "open")


@pytest.mark.parametrize("size", [1, 37, 100_000])
def test_a_duration_in_events_answers_at_exactly_that_count(size):
    arms, rewards = coins([0.3, 0.3], 1500)
    engine = Engine(planned(1001))
    for begin in range(0, 1001, size):
        assert engine.decision is None
        end = min(begin + size, 1001)
        engine.observe_many(arms[begin:end], rewards[begin:end])
    assert (engine.decision.events, engine.status().conclusion.basis) == (1001, "events")
    engine.observe_many(arms[1001:], rewards[1001:])
    assert engine.status().conclusion.counts["variant"] == arms[:1001].sum()


def test_a_duration_in_events_takes_totals():
    status = w.finished(np.full((28, 2), 5000), np.tile([250, 300], (28, 1)), duration=200_000)
    assert (answer(status), status.decision.events) == (
        ("ship", "variant", "decided early"),
        100_000,
    )


def test_a_metric_that_states_its_goal_is_a_guardrail():
    tables = {
        "refunded": {"goal": "min"},
        "pages": {},
        "slow": {"goal": "min", "tolerance": "any"},
    }
    experiment = planned(20_000, metrics=tables)
    assert Experiment.from_dict(experiment.to_dict()) == experiment
    arms, rewards = coins([0.1, 0.2], 20_000)
    chances = np.random.default_rng(1).random(20_000)
    same, more = chances < 0.05, chances < 0.05 + 0.03 * arms

    def action(**metrics):
        engine = Engine(experiment)
        engine.observe_many(arms, rewards, metrics=metrics)
        return engine.status().conclusion.action

    assert action(refunded=same, pages=1.0 - more, slow=more) == "ship"
    assert action(refunded=more, pages=same, slow=same) == "keep"


@pytest.mark.parametrize(("goal", "winner"), [("max", "variant"), ("min", "control")])
def test_amounts_need_no_range(goal, winner):
    arms, bought = coins([0.1, 0.1], 20_000)
    spend = bought * np.random.default_rng(1).lognormal(3 + 0.5 * arms, 1)
    engine, ranged = (
        Engine(planned(20_000, goal=goal, **keys)) for keys in ({}, {"reward_range": [0, 5000]})
    )
    for each in (engine, ranged):
        each.observe_many(arms, spend)
    status = engine.status()
    assert (status.conclusion.arm, status.metrics[0].rate) == (winner, False)
    assert status.conclusion.comparisons[0].lower == pytest.approx(
        ranged.status().conclusion.comparisons[0].lower
    )
    assert status.arms[0].lower < spend[arms == 0].mean() < status.arms[0].upper
    assert (status.verdicts.observed.arm, "reward_range" in status.verdicts.observed.note) == (
        None,
        True,
    )
    assert Engine.restore(engine.save()).status() == status


def test_totals_of_amounts_must_give_their_squares():
    engine = Engine(planned(20_000))
    with pytest.raises(EventError, match="give its squares"):
        engine.observe_totals([{"arm": "control", "count": 10_000, "sum": 6527.5}])
    engine.observe_totals(
        {"arm": arm, "count": 10_000, "sum": total, "squares": 150 * total}
        for arm, total in (("control", 6527.5), ("variant", 14_226.1))
    )
    assert engine.status().conclusion.comparisons[0].lower == pytest.approx(0.43, abs=0.02)


def test_the_others_go_on_when_an_arm_is_dropped():
    engine = Engine(planned(30_000, arms=["control", "b", "c"]), seed=0)
    chances = np.random.default_rng(0).random(30_000)
    for part in np.split(chances, [5000]):
        arms = engine.next_arms(len(part))
        engine.observe_many(arms, part < np.array([0.1, 0.14, 0.3])[arms])
        engine.drop_arm("c")
    conclusion = engine.status().conclusion
    assert (conclusion.arm, [each.arm for each in conclusion.comparisons]) == ("b", ["b"])
    assert conclusion.comparisons[0].lower < 0.04 < conclusion.comparisons[0].upper


def with_totals(experiment, counts, conversions, start=MONDAY):
    engine = Engine(experiment)
    engine.observe_totals(w.daily_totals(counts, conversions, experiment.names, start))
    return engine


@pytest.mark.parametrize(("duration", "last_day"), [("1w", 1), ("2w", 0.7)])
def test_totals_that_reach_the_last_day_complete_the_plan(duration, last_day):
    counts, conversions = w.expected(np.full(7 * int(duration[0]), 0.2))
    counts[-1], conversions[-1] = last_day * counts[-1], (last_day * conversions[-1]).round()
    engine = with_totals(planned(duration), counts, conversions)
    engine.finish()
    assert answer(engine.status()) == ("ship", "variant", "complete")
    assert engine.decision.events == counts.sum()


def test_a_day_after_a_silent_end_does_not_count():
    engine = with_totals(planned("2w"), *w.expected(np.zeros(5)))
    engine.observe_totals(w.daily_totals(*w.expected(np.full(3, 0.4)), start=MONDAY + 60 * DAY))
    status = engine.status()
    assert answer(status) == ("keep", "control", "complete")
    assert (status.decision.events, status.plan.end_time) == (250_000, "2024-01-15T00:00:00+00:00")


def test_a_silence_past_the_end_brings_the_answer():
    engine = with_totals(planned("1w"), *w.expected(np.full(3, 0.2)))
    engine.complete_until(MONDAY + 29 * DAY)
    assert answer(engine.status()) == ("ship", "variant", "complete")


def test_a_very_busy_day_does_not_restart_the_clock():
    counts = np.array([[100, 100]] * 12 + [[12_000, 12_000]] * 4)
    assert with_totals(planned("2w"), counts, counts // 10).status().plan.state == "complete"


def test_a_pause_on_the_first_day_stops_the_clock_too():
    engine = Engine(planned("1w"))
    engine.observe_many(*coins([0.1, 0.1], 500), times=MONDAY + np.arange(500))
    engine.set_exposure(0, MONDAY + 3600)
    engine.set_exposure(1, MONDAY + DAY)
    assert run_days(engine, range(1, 10)).decision.time == "2024-01-09T00:00:00+00:00"


def test_totals_without_times_that_come_arm_by_arm_reach_the_end():
    engine = Engine(planned(10_000))
    for arm in ["control", "variant"] * 5:
        engine.observe_totals([{"arm": arm, "count": 1000, "sum": 100}])
    assert answer(engine.status()) == ("keep", "control", "complete")


def test_an_arm_is_not_given_up_while_it_may_yet_pass_the_gate():
    slightly_worse = w.expected(np.full(28, -0.048), users=5000)
    status = w.finished(*slightly_worse, duration="4w", epsilon=0.0044)
    assert (status.recommendation.action, status.gates[0].result) == ("keep", "pass")


def test_a_winner_that_later_users_prove_worse_is_withdrawn():
    status = w.finished(*w.expected([0.15] * 14 + [-0.07] * 21), duration="4w")
    assert (status.decision.arm, status.gates[0].result) == ("variant", "fail")
    assert (status.recommendation.action, status.conclusion.action) == ("keep", "keep")
    assert status.recommendation.headline == "Keep control: variant has fallen behind since it won"


def test_a_guardrail_that_has_had_no_value_cannot_pass_early():
    engine = Engine(planned(20_000, metrics={"refunded": {"goal": "min"}}))
    engine.observe_many(*coins([0.1, 0.2], 19_000), metrics={"refunded": np.zeros(19_000)})
    assert engine.decision is None


def test_a_week_of_totals_is_seven_days_of_a_longer_plan():
    engine = with_totals(planned(), *w.expected(np.zeros(7)))
    assert engine.status(final=True).plan.done == 7


def test_a_large_gain_that_clearly_falls_is_not_shipped_early():
    status = w.finished(*w.expected(0.3 - 0.015 * w.DAYS), duration="4w")
    assert answer(status) == ("keep", "control", "complete")


def test_a_gain_that_falls_but_stays_large_is_shipped_at_the_end():
    status = w.finished(*w.expected(0.8 - 0.01 * w.DAYS), duration="4w")
    assert answer(status) == ("ship", "variant", "complete")


def test_two_days_before_an_outage_are_too_few_to_answer_early():
    engine = run_days(Engine(planned()), [0, 1], rates=(0.1, 0.3))
    engine.complete_until(MONDAY + 15 * DAY)
    assert engine.status().plan.done >= 14
    assert engine.decision is None
    assert "no users on a Wednesday" in engine.status(final=True).conclusion.assumption


def test_a_proof_about_an_arm_that_was_passed_over_is_not_quoted():
    counts, conversions = w.expected(np.full(28, 0.2), np.full(28, 0.1))
    arms = ("control", "b", "c")
    rows = w.daily_totals(counts, conversions, arms)
    for row in rows:
        row["metrics"] = {"refunds": {"sum": 400 if row["arm"] == "b" else 250}}
    keys = {"arms": arms, "metrics": {"refunds": {"goal": "min"}}, "events_per_day": 75_000}
    engine = Engine(planned(**keys))
    engine.observe_totals(rows)
    status = engine.status()
    assert (status.conclusion.arm, status.verdicts.long_run.safe_arm) == ("c", "b")
    assert "Also" not in status.conclusion.reason
