"""`pslb plan` finds the baseline, the traffic and the spread in a log of past traffic."""

import numpy as np
import pandas as pd
import pytest

from helpers import pslb, pslb_json, suggested, write_experiment

WEEK = [300, 300, 300, 300, 300, 600, 600]


@pytest.fixture
def visits():
    """Three weeks and more of a shop, from one Wednesday afternoon to a Friday morning."""
    random = np.random.default_rng(0)
    days = pd.date_range("2026-03-04", "2026-03-27")
    times = np.concatenate(
        [day + pd.to_timedelta(np.linspace(0, 86_399, WEEK[day.weekday()]), "s") for day in days]
    )
    table = pd.DataFrame({"timestamp": times}).iloc[200:-200]
    converted = random.random(len(table)) < 0.05
    return table.assign(
        converted=converted.astype(int),
        refunded=(random.random(len(table)) < 0.01).astype(int),
        basket=(converted * random.lognormal(3, 1, len(table))).round(2),
    )


def written(folder, table, name="past.csv"):
    table.to_csv(folder / name, index=False)
    return folder / name


def plan_from(*arguments):
    return pslb_json("plan", *arguments, "--duration", "2w", "--lift", "50%")


def by_user(visits):
    dates = visits.timestamp.dt.date
    return visits.drop(columns="timestamp").assign(date=dates, user_id=range(len(visits)))


def by_day(visits):
    days = visits.groupby(visits.timestamp.dt.date.rename("date"))
    return days.converted.agg(visitors="size", conversions="sum").reset_index()


@pytest.mark.parametrize("shape", [lambda visits: visits, by_user, by_day])
def test_events_users_and_totals_give_one_answer_without_the_partial_days(tmp_path, visits, shape):
    plan = plan_from(written(tmp_path, shape(visits)))
    assert plan["baseline"] == pytest.approx(visits.converted.mean())
    assert (plan["log"]["weekly_pattern"], plan["log"]["whole_days"]) == (WEEK, 22)
    assert (plan["looks"][-1]["users"], plan["noise_sd"]) == (2 * sum(WEEK), None)


def test_it_says_what_it_found(tmp_path, visits):
    text = pslb("plan", written(tmp_path, visits), "--duration", "2w", "--lift", "50%").stdout
    assert f"From the log: {len(visits):,} users, converted" in text
    assert "Fri 300, Sat 600" in text
    assert "2026-03-04 and 2026-03-27, which the log has only in part" in text


def test_a_whole_week_keeps_its_first_and_last_day(tmp_path, visits):
    week = visits[visits.timestamp.between("2026-03-09", "2026-03-16", inclusive="left")]
    for table in (week, by_day(week)):
        assert plan_from(written(tmp_path, table))["log"]["weekly_pattern"] == WEEK


def test_closed_days_count_as_empty_but_a_hole_and_a_stray_date_do_not(tmp_path, visits):
    table = visits[(visits.timestamp.dt.day_of_week != 6) & (visits.timestamp.dt.day != 17)].copy()
    table.loc[table.index[500], "timestamp"] = pd.Timestamp("2001-01-01")
    found = plan_from(written(tmp_path, table))["log"]
    assert found["weekly_pattern"] == pytest.approx([*WEEK[:6], 0], abs=1)


def test_weekly_totals_give_the_average_day(tmp_path, visits):
    days = by_day(visits).astype({"date": "datetime64[s]"})
    plan = plan_from(written(tmp_path, days.resample("W", on="date").sum().reset_index()))
    assert plan["events_per_day"] == pytest.approx(sum(WEEK) / 7, rel=1e-5)


def test_amounts_and_guardrails_get_their_spread_from_the_log(tmp_path, visits):
    plan = plan_from(written(tmp_path, visits), "--reward", "basket", "--guardrail", "refunded=50%")
    (refunded,) = plan["guardrails"]
    assert plan["noise_sd"] == pytest.approx(visits.basket.std())
    assert (refunded["goal"], refunded["noise_sd"]) == ("min", None)
    assert refunded["tolerance"] == pytest.approx(visits.refunded.mean() / 2)


def test_a_threshold_makes_a_guardrail_a_rate(tmp_path, visits):
    flags = ["--duration", "2w", "--lift", "50%", "--guardrail", "basket>50"]
    text = pslb("plan", written(tmp_path, visits), *flags).stdout
    assert f"basket over 50: {100 * (visits.basket > 50).mean():.3g}%" in text


def test_an_earlier_test_gives_its_controls_mean_and_all_its_traffic(tmp_path, visits):
    arms = np.resize(["control", "new"], len(visits))
    table = visits.assign(variant=arms, converted=np.where(arms == "new", 1, visits.converted))
    plan = plan_from(written(tmp_path, table))
    assert plan["baseline"] == pytest.approx(visits.converted[arms == "control"].mean())
    assert plan["log"]["weekly_pattern"] == WEEK


def test_a_column_of_campaigns_is_not_taken_for_arms(tmp_path, visits):
    table = visits.assign(campaign=np.resize(["", "spring", "tv"], len(visits)))
    assert plan_from(written(tmp_path, table))["log"]["users"] == len(visits)


def test_users_who_return_count_once_within_the_duration(tmp_path, visits):
    table = visits.assign(user_id=np.random.default_rng(1).integers(3000, size=len(visits)))
    two_weeks = table[table.timestamp.between("2026-03-05", "2026-03-19", inclusive="left")]
    each_user = two_weeks.groupby("user_id").converted.max()
    plan = plan_from(written(tmp_path, table))
    assert plan["looks"][-1]["users"] == len(each_user)
    assert plan["baseline"] == pytest.approx(each_user.mean())


def test_orders_are_joined_to_their_users(tmp_path, visits):
    users = by_user(visits)
    orders = users.loc[users.converted == 1, ["user_id", "basket"]].rename(
        columns={"basket": "spend"}
    )
    files = written(tmp_path, users[["user_id", "date"]]), written(tmp_path, orders, "orders.csv")
    plan = plan_from(files[0], "--log", files[1])
    assert plan["baseline"] == pytest.approx(visits.converted.mean())


def test_the_log_overrides_the_file_and_flags_override_the_log(tmp_path, visits):
    file = write_experiment(tmp_path, arms=["a", "b", "c"], baseline=0.5, events_per_day=10**6)
    log = written(tmp_path, visits)
    plan = plan_from(file, "--log", log)
    assert (len(plan["split"]), plan["looks"][-1]["users"]) == (3, 2 * sum(WEEK))
    assert plan["baseline"] == pytest.approx(visits.converted.mean())
    plan = plan_from(file, "--log", log, "--baseline", "10%", "--events-per-day", 900)
    assert (plan["baseline"], plan["events_per_day"]) == (0.1, 900)
    open_ended = pslb_json("plan", file, "--log", log, "--trials", 2, "--gaps", 0.05)
    assert open_ended["events_per_day"] == pytest.approx(sum(WEEK) / 7)


def test_what_the_log_cannot_show_is_asked_for(tmp_path, visits):
    def error(table, *flags):
        return pslb("plan", written(tmp_path, table), "--duration", "2w", *flags, code=2).stderr

    assert "--events-per-day" in error(visits[["converted", "refunded"]])
    assert "--noise-sd" in error(by_day(visits).assign(revenue=999.5), "--reward", "revenue")
    orders = visits[visits.converted == 1].assign(order_id=lambda table: table.index)
    assert "only orders" in error(orders[["order_id", "timestamp", "basket"]], "--reward", "basket")
    assert "--missing-reward 0" in error(visits.replace({"converted": {0: None}}))


def test_small_totals_are_asked_about(tmp_path, visits):
    days = by_day(visits).assign(visitors=lambda table: table.visitors // 20)
    days["conversions"] = np.resize([0, 2, 1, 3], len(days))
    asked = pslb("plan", written(tmp_path, days), "--duration", "2w", "--lift", "50%", code=2)
    assert pslb_json(*suggested(asked))["log"]["users"] == days.visitors.sum()


def daily_totals(days, odd=None):
    """Days from a Monday on, at 5% and with busy weekends. `odd` replaces the first Thursday."""
    dates = pd.date_range("2026-03-02", periods=days)
    rows = [(15_000, 750) if date.weekday() > 4 else (5000, 250) for date in dates]
    rows[3] = odd or rows[3]
    return pd.DataFrame(rows, columns=["visitors", "conversions"]).assign(date=dates.date)


@pytest.mark.parametrize("days", [14, 21])
@pytest.mark.parametrize("odd", [(100_000, 10_000), (5000, 600), (400, 20), (5000, 0)])
def test_an_odd_day_is_named_and_left_out_of_the_traffic_and_the_baseline(tmp_path, days, odd):
    log = plan_from(written(tmp_path, daily_totals(days, odd)))["log"]
    assert log["baseline"] == pytest.approx(0.05)
    assert log["weekly_pattern"] == [5000] * 5 + [15_000] * 2
    assert f"far from the usual: 2026-03-05 ({odd[0]:,} users)." in " ".join(log["notes"])


def test_a_sale_in_a_single_week_does_not_leave_its_weekday_empty(tmp_path):
    log = plan_from(written(tmp_path, daily_totals(7, (100_000, 10_000))))["log"]
    assert log["baseline"] == pytest.approx(0.05)
    assert 5000 <= log["weekly_pattern"][3] < 15_000


@pytest.mark.parametrize("days", [7, 14, 21])
def test_busy_weekends_are_not_odd(tmp_path, days):
    log = plan_from(written(tmp_path, daily_totals(days)))["log"]
    assert "far from the usual" not in " ".join(log["notes"])
