"""What to do if a test stops here."""

import numpy as np
import pytest
from scipy import stats

import day_worlds as w
from helpers import MONDAY, coins, experiment, fed
from pslb_stream import Engine
from pslb_stream.one_look.intervals import ArmMean, Contrast
from pslb_stream.report.phrases import percent


def concluded(configured, *columns):
    engine = fed(configured, *columns)
    engine.finish()
    return engine.status().conclusion


def of_totals(rows, **keys):
    """Return the status for each arm's (users, conversions)."""
    engine = Engine(experiment(arms=list(rows), epsilon=0.001, **keys))
    engine.observe_totals({"arm": arm, "count": n, "sum": hits} for arm, (n, hits) in rows.items())
    return engine.status(final=True)


def shipped_share(world, days, runs):
    drawn = (w.draw(world, seed) for seed in range(runs))
    statuses = (w.finished(counts[:days], conversions[:days]) for counts, conversions in drawn)
    return np.mean([status.conclusion.action == "ship" for status in statuses])


def test_a_running_test_has_none_and_more_events_take_it_away_again():
    engine = fed(experiment(), *coins([0.3, 0.4], 2000))
    assert engine.status().conclusion is None
    engine.finish()
    assert engine.status().conclusion.action == "ship"
    assert engine.status().leads_with == "conclusion"
    engine.observe("a", 1)
    assert engine.status().conclusion is None


def test_steady_conversions_get_the_ordinary_test():
    conclusion = of_totals({"control": (40_000, 2000), "new": (40_100, 2190)}).conclusion
    (comparison,) = conclusion.comparisons
    gap = 2190 / 40_100 - 0.05
    error = np.sqrt(0.05 * 0.95 / 40_000 + 2190 * 37_910 / 40_100**3)
    assert (conclusion.action, conclusion.arm, conclusion.shown) == ("ship", "new", True)
    assert (conclusion.basis, conclusion.events) == ("events", 80_100)
    assert comparison.difference == pytest.approx(gap)
    assert comparison.upper - comparison.lower == pytest.approx(2 * 1.96 * error, rel=0.002)
    assert comparison.p_value == pytest.approx(2 * stats.norm.sf(gap / error), rel=0.02)


def test_a_small_sample_of_measurements_gets_welchs_interval():
    old, new = [172, 168, 181, 175, 169, 177], [183, 179, 190, 176, 186]
    keys = {"arms": ["control", "new"], "reward_range": [0, 250], "epsilon": 1}
    conclusion = concluded(experiment(**keys), [0] * 6 + [1] * 5, old + new)
    welch = stats.ttest_ind(new, old, equal_var=False)
    (comparison,) = conclusion.comparisons
    assert (comparison.lower, comparison.upper) == pytest.approx(
        welch.confidence_interval(), rel=0.01
    )
    assert comparison.p_value == pytest.approx(welch.pvalue, rel=0.01)


def test_no_difference_is_an_answer_that_says_what_is_ruled_out():
    conclusion = of_totals({"control": (150_000, 18_000), "new": (150_000, 17_950)}).conclusion
    assert (conclusion.action, conclusion.arm, conclusion.shown) == ("keep", "control", False)
    assert conclusion.reason == (
        "A gain of over 1.7% is ruled out, and so is a loss of over 2.2% (higher is better). "
        "Shipping new anyway would risk that loss: reward at 11.74% in place of 12.00%."
    )


def test_where_lower_is_better_the_gain_is_the_fall():
    rows = {"control": (20_000, 400), "new": (20_000, 300)}
    assert of_totals(rows, goal="min").conclusion.arm == "new"
    worse = of_totals(rows).conclusion
    assert (worse.action, worse.shown) == ("keep", True)
    close = of_totals({"control": (20_000, 400), "new": (20_000, 380)}, goal="min").conclusion
    assert "A gain of over 17% is ruled out, and so is a loss of over 9.2%" in close.reason


def test_arms_share_the_risk_by_holms_method_and_each_interval_agrees_with_its_p_value():
    alone = of_totals({"control": (20_000, 1000), "b": (20_000, 1095)}).conclusion
    rows = {"control": (20_000, 1000), "b": (20_000, 1095), "c": (20_000, 1000)}
    beside_a_dud = of_totals(rows).conclusion
    beside_a_winner = of_totals(rows | {"c": (20_000, 1300)}).conclusion
    assert (alone.action, beside_a_dud.action, beside_a_winner.arm) == ("ship", "keep", "c")
    assert beside_a_dud.comparisons[0].p_value == pytest.approx(2 * alone.comparisons[0].p_value)
    assert beside_a_winner.passing == ("c", "b")
    for each in (*alone.comparisons, *beside_a_dud.comparisons, *beside_a_winner.comparisons):
        assert (each.p_value < 0.05) == (each.lower > 0) == (each.lift_lower > 0)


def test_without_a_control_the_best_arm_is_compared_with_the_runner_up():
    rows = {"red": (9000, 400), "green": (9000, 560), "blue": (9000, 470)}
    clear = of_totals(rows).conclusion
    close = of_totals(rows | {"blue": (9000, 550)}).conclusion
    assert (clear.action, clear.arm, clear.against, clear.shown) == ("ship", "green", "blue", True)
    assert (close.action, close.arm, close.shown) == ("ship", "green", False)
    assert [each.arm for each in close.comparisons] == ["green"]
    assert close.comparisons[0].difference == pytest.approx(10 / 9000)


@pytest.mark.parametrize(
    ("tolerance", "refunds", "action", "limit"),
    [
        (0.01, 400, "ship", "within"),
        (0.001, 400, "keep", "open"),
        (0.001, 700, "keep", "past"),
        ("no-harm", 430, "ship", "within"),
        ("no-harm", 500, "keep", "past"),
        (None, 700, "ship", None),
    ],
)
def test_a_winner_must_pass_its_guardrail(tolerance, refunds, action, limit):
    metrics = {"refunded": {"goal": "min", "tolerance": tolerance}}
    engine = Engine(experiment(arms=["control", "new"], metrics=metrics))
    engine.observe_totals(
        {"arm": arm, "count": 20_000, "sum": orders, "metrics": {"refunded": refunded}}
        for arm, orders, refunded in (("control", 2000, 400), ("new", 2400, refunds))
    )
    conclusion = engine.status(final=True).conclusion
    assert (conclusion.action, conclusion.comparisons[1].limit) == (action, limit)


@pytest.mark.parametrize("arms", [[], [0], [0, 1], [0, 0, 1], [1, 1, 1]])
def test_too_few_users_keep_the_control(arms):
    conclusion = concluded(experiment(), arms, [1] * len(arms))
    assert (conclusion.action, conclusion.arm, conclusion.shown) == ("keep", "a", False)


def test_two_equal_values_in_each_arm_show_nothing():
    ratings = experiment(reward_range=[1, 5])
    assert concluded(ratings, [0, 0, 1, 1], [3, 3, 4, 4]).action == "keep"
    assert concluded(ratings, [0, 1] * 10, [3, 4] * 10).action == "ship"


@pytest.mark.parametrize(
    ("rows", "code"),
    [
        ({"a": (50_000, 2500), "b": (48_600, 2700)}, "sample_ratio_mismatch"),
        ({"a": (50, 0), "b": (50, 0)}, "no_rewards"),
    ],
)
def test_broken_data_are_to_be_fixed(rows, code):
    status = of_totals(rows)
    assert (status.held, status.conclusion.action, status.conclusion.arm) == ((code,), "fix", None)
    assert status.conclusion.headline == status.recommendation.headline
    assert of_totals(rows, accept_warnings=[code]).conclusion.action != "fix"


def test_traffic_that_moved_to_a_proved_winner_spoils_only_the_conclusion():
    engine = fed(experiment(target="observed"), *coins([0.2, 0.5], 4000))
    engine.observe_many(*coins([0.2, 0.5], 4000, seed=1, shares=[0.05, 0.95]))
    status = engine.status(final=True)
    assert (status.recommendation.action, status.conclusion.action) == ("ship", "fix")


@pytest.mark.parametrize(
    ("chance", "skew", "sizes"),
    [(0.01, 0, (100, 2000)), (0.03, 1.5, (500, 5000)), (1, 1, (10, 100))],
)
def test_rare_and_skewed_values_in_uneven_arms_are_covered(chance, skew, sizes):
    """Welch's interval lies wholly below the truth in an eighth to a third of these runs."""
    random, misses = np.random.default_rng(0), np.zeros(2)

    def arm(size):
        values = (random.random(size) < chance) * random.lognormal(0, skew, size)
        two_values = None if skew else (0, 1)
        return ArmMean(values.mean(), values.var(ddof=1) / size, size, two_values, True)

    for _ in range(1000):
        lower, upper = Contrast(*map(arm, sizes)).difference(0.05)
        misses += lower > 0, upper < 0
    assert misses.max() <= 35


def test_days_that_agree_give_the_plain_difference_and_the_ordinary_width():
    counts, conversions = (table[:17] for table in w.draw(w.steady(0.05), seed=1))
    by_day = w.finished(counts, conversions).conclusion
    totals = zip(counts.sum(axis=0), conversions.sum(axis=0), strict=True)
    pooled = of_totals(dict(zip(("control", "variant"), totals, strict=True))).conclusion
    assert (by_day.basis, pooled.basis) == ("periods", "events")
    assert by_day.comparisons[0].lower == pytest.approx(pooled.comparisons[0].lower)


def test_days_that_differ_do_not_fool_it():
    """A z-test ships in a fifth of these runs."""
    assert shipped_share(w.noisy_days(0), days=14, runs=150) <= 0.06


def test_a_week_has_no_weekday_to_compare_with_so_all_its_swings_count():
    assert shipped_share(w.noisy_days(0), days=7, runs=150) <= 0.06


def test_a_test_with_one_weekend_too_many_is_reweighted_to_whole_weeks():
    """The variant gains 25% at weekends and loses 10% on weekdays, which cancels."""
    counts = np.full((28, 2), 100_000)
    conversions = np.where(w.WEEKEND[:, None], [5000, 6250], [5000, 4500])
    saturday_to_sunday = counts[5:21], conversions[5:21]
    plain = np.diff(saturday_to_sunday[1].sum(axis=0) / saturday_to_sunday[0].sum(axis=0))[0]
    conclusion = w.finished(*saturday_to_sunday).conclusion
    assert plain / 0.05 > 0.02
    assert (conclusion.action, conclusion.comparisons[0].lift) == ("keep", pytest.approx(0))
    assert "reweighted to whole weeks" in conclusion.reason


def test_a_ramp_of_the_split_is_allowed_for():
    """The variant gets most of its traffic after everyone has begun to convert twice as well."""
    configured = experiment(events_per_day=5000, calendar={"cycle": "1w"}, min_propensity=0.1)
    engine = Engine(configured)
    for week, (share, rate) in enumerate([(0.1, 0.1), (0.5, 0.2)]):
        shares = np.array([1 - share, share])
        arms, rewards = coins([rate, rate], 35_000, seed=week, shares=shares)
        times = MONDAY + (week + np.arange(35_000) / 35_000) * 7 * w.DAY
        engine.observe_many(arms, rewards, shares[arms], times)
    (comparison,) = engine.status(final=True).conclusion.comparisons
    assert comparison.lower < 0 < comparison.upper < 0.02


def test_a_long_test_is_judged_on_all_its_users():
    counts = np.full((200, 2), 1000)
    conversions = np.random.default_rng(0).binomial(counts, [0.05, 0.055])
    conclusion = w.finished(counts, conversions).conclusion
    assert (conclusion.action, conclusion.events, conclusion.basis) == ("ship", 400_000, "periods")


def test_a_steady_lift_on_a_falling_rate_is_not_fading():
    """Late users have had less time to convert."""
    counts = np.full((28, 2), 20_000)
    conversions = np.outer(np.linspace(2000, 100, 28), [1, 1.2]).round()
    assert w.finished(counts, conversions).conclusion.action == "ship"


def test_a_few_misdated_users_do_not_hide_a_fade():
    counts = np.full((28, 2), 20_000)
    conversions = np.column_stack([np.full(28, 2000), np.linspace(2600, 2000, 28).round()])
    engine = Engine(experiment(events_per_day=40_000, calendar={"cycle": "1w"}))
    early = w.daily_totals([[1000, 1000]], [[100, 100]], "ab", start=MONDAY - 360 * w.DAY)
    engine.observe_totals(early + w.daily_totals(counts, conversions, "ab"))
    engine.finish()
    assert "may be fading" in engine.status().conclusion.headline


@pytest.mark.parametrize("weekly", [(0.21, 0.11, 0.01, -0.07), (0.1, 0.03, -0.04, -0.12)])
def test_a_fall_into_a_loss_is_called_so_and_no_loss_is_said_to_be_ruled_out(weekly):
    conclusion = w.finished(*w.expected(np.repeat(weekly, 7))).conclusion
    assert (conclusion.action, "ruled out" in conclusion.reason) == ("keep", False)
    assert f"It was {percent(weekly[-1])} in the last week" in conclusion.reason


def test_without_a_control_a_leader_that_has_been_overtaken_is_not_shipped():
    blue_over_red = np.repeat([0.29, 0.16, 0.02, -0.1], 7)
    conclusion = w.finished(*w.expected(blue_over_red), arms=["red", "blue"]).conclusion
    assert (conclusion.arm, conclusion.shown) == ("red", True)


def test_a_poor_first_week_is_left_out_once_the_effect_has_settled():
    conclusion = w.finished(*w.expected(np.repeat([-0.15, 0.08, 0.08, 0.08], 7))).conclusion
    assert (conclusion.action, conclusion.events) == ("ship", 21 * 50_000)
    assert conclusion.headline.endswith("without the first week, after 28 days")
    assert "Over the whole test it is +2.2%" in conclusion.reason


def test_one_arms_rise_gives_no_other_arm_a_second_chance():
    """b rises, but harms a guardrail. c merely has a good last week."""
    counts, conversions = w.expected(
        np.linspace(-0.3, 0.3, 28), np.repeat([-0.03] * 3 + [0.08], 7), users=5000
    )
    totals = w.daily_totals(counts, conversions, ["control", "b", "c"])
    keys = {"arms": ["control", "b", "c"], "metrics": {"refunded": {"tolerance": "no-harm"}}}
    engine = Engine(experiment(**keys))
    engine.observe_totals(
        t | {"metrics": {"refunded": 90 if t["arm"] == "b" else 50}} for t in totals
    )
    assert engine.status(final=True).conclusion.action == "keep"


def test_a_week_in_which_every_day_gains_ships():
    lifts = [0.07, 0.1, 0.07, 0.08, 0.09, 0.3, 0.35]
    assert w.finished(*w.expected(lifts)).conclusion.action == "ship"


def test_harm_that_begins_late_is_not_hidden_by_its_own_swings():
    engine = Engine(experiment(metrics={"refunded": {"tolerance": "no-harm"}}))
    for total in w.daily_totals(*w.expected(np.full(28, 0.2), users=4000), "ab"):
        is_harmed = total["arm"] == "b" and total["time"] >= MONDAY + 21 * w.DAY
        engine.observe_totals([total | {"metrics": {"refunded": 80 if is_harmed else 40}}])
    conclusion = engine.status(final=True).conclusion
    assert (conclusion.action, conclusion.comparisons[1].limit) == ("keep", "past")


def test_an_arm_whose_rewards_stopped_holds_it():
    counts, conversions = w.expected(np.full(14, 0.25), users=2000)
    conversions[10:, 0] = 0
    status = w.finished(counts, conversions)
    assert (status.held, status.conclusion.action) == (("no_rewards",), "fix")


def test_one_huge_order_is_pointed_out():
    arms, bought = coins([0.1, 0.15], 4000)
    spend = 50 * bought
    spend[np.flatnonzero(arms == 0)[0]] = 99_999
    conclusion = concluded(experiment(reward_range=[0, 99_999]), arms, spend)
    assert "One huge value" in conclusion.reason


@pytest.mark.parametrize("size", [100, 7001, 100_000])
def test_times_serve_without_a_calendar_and_in_any_order(size):
    arms, rewards = coins([0.1, 0.13], 20_000)
    times = MONDAY + np.random.default_rng(1).uniform(0, 20 * w.DAY, 20_000)
    engine = Engine(experiment())
    for part in np.split(np.arange(20_000), range(size, 20_000, size)):
        engine.observe_many(arms[part], rewards[part], times=times[part])
        engine = Engine.restore(engine.save()) if size > 100 else engine
    order, declared = times.argsort(), experiment(events_per_day=1000, calendar={"cycle": "1w"})
    with_calendar = concluded(declared, arms[order], rewards[order], None, times[order])
    conclusion = engine.status(final=True).conclusion
    assert (conclusion.basis, conclusion.comparisons) == ("periods", with_calendar.comparisons)


def test_a_collapse_in_the_last_days_is_the_headline():
    conclusion = w.finished(*w.expected([0.15] * 24 + [-0.2] * 4)).conclusion
    assert conclusion.headline == (
        "Keep control: variant has turned worse, with reward 5.00% → 4.00% in the last 4 days, "
        "after 28 days"
    )
    assert conclusion.passing == ()


@pytest.mark.parametrize(
    "lifts",
    [np.where(w.WEEKEND, -0.1, 0.2), [0.2] * 24 + [0.08] * 4],
    ids=["every weekend is bad", "the gain is smaller but still a gain"],
)
def test_what_is_not_a_late_turn(lifts):
    assert "turned" not in w.finished(*w.expected(lifts)).conclusion.headline


@pytest.mark.parametrize(("days", "earlier"), [(7, 215), (14, 150)])
@pytest.mark.parametrize(("tolerance", "action"), [("no-harm", "keep"), (0.006, "ship")])
def test_late_harm_on_a_guardrail_is_not_averaged_away(tolerance, action, days, earlier):
    rows = w.daily_totals(*w.expected(np.full(28, 0.1)))
    for row in rows:
        is_late = row["time"] >= MONDAY + (28 - days) * w.DAY
        refunds = 250 if row["arm"] == "control" else 350 if is_late else earlier
        row["metrics"] = {"refunds": {"sum": refunds}}
    metrics = {"refunds": {"goal": "min", "tolerance": tolerance}}
    engine = Engine(experiment(arms=["control", "variant"], epsilon=0.001, metrics=metrics))
    engine.observe_totals(rows)
    conclusion = engine.status(final=True).conclusion
    assert conclusion.action == action
    assert (f"in the last {days} days" in conclusion.headline) == (action == "keep")
    assert conclusion.comparisons[1].limit == ("open" if action == "keep" else "within")


def test_a_decision_for_an_arm_that_is_not_shipped_is_explained():
    engine = Engine(experiment(arms=["control", "variant"], epsilon=0.001, target="observed"))
    engine.observe_totals(w.daily_totals(*w.expected(0.3 - 0.015 * w.DAYS)))
    status = engine.status(final=True)
    assert (status.decision.arm, status.conclusion.arm) == ("variant", "control")
    assert "The earlier decision for variant says only" in status.conclusion.reason
    assert status.conclusion.headline.endswith("after 28 days")


def test_a_collapse_is_seen_though_the_traffic_was_cut_at_once():
    counts, conversions = w.expected(np.full(28, 0.2))
    counts[-2:], conversions[-2:] = 1000, (50, 5)
    assert "5.00% → 0.50% in the last 2 days" in w.finished(counts, conversions).conclusion.headline


def test_without_a_control_an_arm_that_has_collapsed_gives_way_to_the_runner_up():
    days = w.expected([0.15] * 25 + [-0.3] * 3)
    conclusion = w.finished(*days, arms=["red", "green"], control=None).conclusion
    assert conclusion.headline.startswith("Ship red: green has turned worse")
    assert (conclusion.arm, conclusion.shown) == ("red", False)


@pytest.mark.parametrize("first_lift", [0.4, 1.5, 3.0])
def test_a_gain_of_any_size_that_falls_to_nothing_is_not_shipped(first_lift):
    conclusion = w.finished(*w.expected(np.linspace(first_lift, 0, 28))).conclusion
    assert conclusion.headline.startswith("Keep control: variant's gain may be fading")


def test_a_trickle_after_the_end_does_not_hide_a_collapse():
    counts, conversions = w.expected([0.5] * 26 + [-0.8] * 2 + [0] * 8)
    counts[28:], conversions[28:] = 1, 0
    assert "→ 1.00% in the last 2 days" in w.finished(counts, conversions).conclusion.headline


def test_a_collapse_on_the_last_day_alone_is_a_turn():
    conclusion = w.finished(*w.expected([0.3] * 27 + [-0.9])).conclusion
    assert "5.00% → 0.50% in the last day," in conclusion.headline


@pytest.mark.parametrize(
    "rates", [np.where(w.DAYS < 3, 0.15, 0.02), 0.15 * 0.85**w.DAYS], ids=["sale", "falling"]
)
def test_a_steady_lift_over_a_moving_baseline_is_shipped(rates):
    counts, conversions = w.draw(w.steady(1.0, rate=rates), seed=0)
    conclusion = w.finished(counts[:14], conversions[:14]).conclusion
    assert conclusion.action == "ship"
    assert 0.8 < conclusion.comparisons[0].lift_lower < 1 < conclusion.comparisons[0].lift_upper


def test_one_terrible_day_in_the_first_week_is_not_left_out_as_a_poor_start():
    counts, conversions = w.expected(np.full(21, 0.3), users=2000, rate=0.04)
    conversions[2] = 1000, 200
    conclusion = w.finished(counts, conversions).conclusion
    assert (conclusion.action, "has grown" in conclusion.reason) == ("keep", False)
