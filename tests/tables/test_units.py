import numpy as np
import pandas as pd
import pytest

from helpers import codes, means
from pslb import PslbError, analyze

DAY = pd.Timedelta("1D")


@pytest.fixture
def shop(visitors, random):
    """Exposures with repeats and some users in both arms, and orders at any time."""
    first = visitors[["user_id", "timestamp", "variant"]][::4]
    again = first.sample(3000, random_state=1).assign(timestamp=lambda t: t.timestamp + DAY / 24)
    again.loc[again.index[:100], "variant"] = "test"
    buyers = first.sample(6000, replace=True, random_state=2)
    orders = pd.DataFrame(
        {
            "user_id": np.append(buyers.user_id[:-50], range(50)),
            "timestamp": buyers.timestamp.values
            + pd.to_timedelta(random.integers(-9e4, 4e5, 6000), "s"),
            "revenue": random.uniform(5, 80, 6000).round(2),
        }
    )
    return pd.concat([first, again]).sample(frac=1, random_state=3), orders[
        orders.timestamp < "2026-03-30"
    ]


def per_user(exposures, orders, way, window):
    users = exposures.groupby("user_id").agg(
        t=("timestamp", "min"), arm=("variant", "first"), arms=("variant", "nunique")
    )
    end = max(exposures.timestamp.max(), orders.timestamp.max())
    closed = users[(users.arms == 1) & (users.t + window <= end)]
    rows = orders.join(closed, "user_id", "inner").sort_values("timestamp", kind="stable")
    rows = rows[rows.timestamp.between(rows.t, rows.t + window)]
    rewards = rows.groupby("user_id").revenue.agg(way).reindex(closed.index, fill_value=0)
    left_out = {
        "several_arms": (users.arms > 1).sum(),
        "open_window": (users.arms == 1).sum() - len(closed),
    }
    return rewards.groupby(closed.arm).mean().to_dict(), left_out


@pytest.mark.parametrize("way", ["sum", "max", "mean", "first"])
@pytest.mark.parametrize("tables", [1, 2])
def test_outcomes_in_a_window(shop, way, tables):
    exposures, orders = shop
    log, outcomes = (pd.concat(shop), None) if tables == 1 else shop
    flags = {"per_unit": way, "window": "3d", "late_outcomes": "ignore"}
    result = analyze(log, outcomes=outcomes, unit="user_id", reward="revenue", **flags)
    assert per_user(exposures, orders, way, 3 * DAY) == (means(result), result.status.rejected)
    assert result.status.held == ()


def test_ids_as_other_tools_write_them(shop, save):
    exposures, orders = shop
    expected = per_user(exposures, orders, "sum", DAY)[0]
    for ours, theirs in (
        ("{:08d}", "{}.0"),
        ("u-{}", " u-{} "),
        ("{:x}-abcd-ef0123456", "{:X}-ABCD-EF0123456"),
    ):
        files = [
            save(exposures.assign(user_id=exposures.user_id.map(ours.format))),
            save(
                orders.assign(user_id=orders.user_id.map(theirs.format)).rename(
                    columns={"user_id": "Customer ID"}
                ),
                "o.csv",
                sep=";",
                decimal=",",
            ),
        ]
        assert expected == means(analyze(files[::-1], reward="revenue", window="1d"))


def test_a_row_of_outcomes_is_a_conversion(visitors):
    exposures, buyers = visitors[["user_id", "variant"]], visitors[visitors.converted == 1]
    expected = visitors.groupby("variant").converted.mean().to_dict()
    for outcomes in (
        buyers[["user_id"]],
        buyers[["user_id", "revenue"]],
        visitors[["user_id", "converted"]],
    ):
        assert expected == means(analyze([exposures, outcomes]))


def test_outcomes_with_only_dates_count_on_the_day_of_exposure(visitors):
    orders = visitors[visitors.converted == 1].assign(day=lambda t: t.timestamp.dt.date)
    result = analyze(
        visitors[["user_id", "variant", "timestamp"]], outcomes=orders[["user_id", "day"]]
    )
    assert visitors.groupby("variant").converted.mean().to_dict() == means(result)


def test_conversions_that_are_still_to_come_are_held(visitors, random):
    visitors = visitors[visitors.timestamp < "2026-03-08"].assign(
        converted=lambda t: random.random(len(t)) < 0.2
    )
    days = random.exponential(np.where(visitors.variant == "test", 0.01, 3))
    orders = visitors.assign(timestamp=visitors.timestamp + pd.to_timedelta(days, "D"))
    orders = orders[orders.converted & (orders.timestamp < "2026-03-08")][["user_id", "timestamp"]]
    status = analyze(visitors[["user_id", "variant", "timestamp"]], outcomes=orders).status
    assert (status.held, "--window" in status.summary) == (("open_windows",), True)


@pytest.mark.parametrize("reward", [None, "action", "action=click"])
def test_event_rows(visitors, reward):
    views = visitors.assign(action="view")
    clicks = views[views.converted == 1].assign(action="Click")
    early = views[views.converted == 0][:900].assign(
        action="click", timestamp=lambda t: t.timestamp - DAY
    )
    log = pd.concat([views, clicks, clicks[:500], early]).sort_values("user_id", kind="stable")
    result = analyze(log.drop(columns=["converted", "revenue"]), reward=reward)
    assert visitors.groupby("variant").converted.mean().to_dict() == means(result)


def test_a_row_that_is_a_view_or_a_click_needs_no_view_before_it(visitors):
    log = visitors.assign(action=np.where(visitors.converted, "click", "view"))
    log = (
        pd.concat([log, log[:9000]]).sort_values("timestamp").drop(columns=["converted", "revenue"])
    )
    assert visitors.groupby("variant").converted.mean().to_dict() == means(analyze(log))


def test_the_range_applies_to_a_units_total(visitors):
    log = pd.concat([visitors, visitors[visitors.variant == "control"]])
    totals = log.groupby(["variant", "user_id"]).revenue.sum()
    narrow = analyze(log, unit="user_id", reward="revenue", reward_range=(0, 20))
    assert totals.clip(upper=20).groupby("variant").mean().to_dict() == means(narrow)
    assert narrow.status.rejected == {"reward_out_of_range": (totals > 20).sum()}
    assert "lost_rewards" in narrow.status.held
    capped = analyze(log, unit="user_id", reward="revenue", reward_range=(0, 80), cap=True)
    assert totals.clip(upper=80).groupby("variant").mean().to_dict() == means(capped)
    large = analyze(log, unit="user_id", reward="revenue", threshold=50)
    assert (totals > 50).groupby("variant").mean().to_dict() == means(large)


def test_outcomes_that_cannot_be_read_are_lost(visitors):
    orders = visitors[visitors.converted == 1].astype({"revenue": str})
    orders.loc[(orders.variant == "control") & (orders.user_id % 2 == 0), "revenue"] = "#VALUE!"
    status = analyze(
        visitors[["user_id", "variant"]], outcomes=orders[["user_id", "revenue"]], reward="revenue"
    ).status
    assert (status.held, status.events, "bad_rows" in codes(status)) == (
        ("lost_rewards",),
        len(visitors),
        True,
    )


def test_arms_that_are_drawn_for_each_row_are_held(visitors):
    log = visitors.assign(user_id=visitors.user_id // 2)
    assert analyze(log, unit="user_id", reward="converted").status.held == ("lost_rewards",)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda o: o.assign(user_id=o.user_id + 10**7), {}, "is a 'user_id' of the exposures"),
        (lambda o: o.drop(columns="timestamp"), {"window": "1d"}, "needs dates or times for both"),
        (lambda o: o, {"window": "9w"}, "--as-of"),
        (lambda o: o, {"window": "soon"}, "not a duration"),
        (lambda o: o[:0], {}, "no usable outcomes"),
    ],
)
def test_a_join_that_cannot_work_says_why(shop, change, keywords, message):
    with pytest.raises(PslbError, match=message):
        analyze(shop[0], outcomes=change(shop[1]), **keywords)


def test_a_table_that_is_joined_already(shop):
    exposures, orders = shop
    first = exposures.sort_values("timestamp").drop_duplicates("user_id")
    flat = first.merge(orders.rename(columns={"timestamp": "ordered_at"}), how="left")
    orders = orders[orders.user_id.isin(first.user_id)]
    assert per_user(first, orders, "sum", 2 * DAY)[0] == means(
        analyze(flat, unit="user_id", window="2d")
    )


def test_a_date_of_conversion_is_a_conversion(visitors):
    log = visitors[["variant"]].assign(
        converted_at=visitors.timestamp.where(visitors.converted == 1)
    )
    assert visitors.groupby("variant").converted.mean().to_dict() == means(analyze(log))


def test_views_and_clicks_without_users_are_a_question(visitors):
    views = visitors.assign(event="impression")
    log = pd.concat([views, views[views.converted == 1].assign(event="click")])[
        ["timestamp", "variant", "event"]
    ].sort_values("timestamp")
    with pytest.raises(PslbError, match="count='event=impression'"):
        analyze(log)
    assert visitors.groupby("variant").converted.mean().to_dict() == means(
        analyze(log, count="event=impression")
    )
