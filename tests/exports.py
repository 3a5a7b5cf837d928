"""Exports in the shapes that people first bring, each made to have known means in its arms."""

import json

import numpy as np
import pandas as pd


def days(count):
    return pd.date_range("2026-03-01", periods=count).strftime("%Y-%m-%d").to_numpy()


def successes(random, rate, count):
    """Zeros and ones in a random order, with exactly this rate."""
    return random.permutation(np.arange(count) < round(rate * count)).astype(int)


def arms_with_rates(random, rates, count):
    """A row for each of `count` visitors in each arm, grouped by arm."""
    outcomes = [successes(random, rate, count) for rate in rates.values()]
    return pd.DataFrame({"arm": np.repeat(list(rates), count), "success": np.hstack(outcomes)})


def shuffled(random, frame):
    return frame.sample(frac=1, random_state=random).reset_index(drop=True)


def daily_totals(random, names):
    """150 days on which the old arm has three times the traffic, and so more conversions."""
    arms = []
    for arm, traffic, rate in (("old", 3000, 0.0398), ("new", 1000, 0.0595)):
        visitors = random.poisson(traffic, 150)
        conversions = random.multivariate_hypergeometric(visitors, round(rate * visitors.sum()))
        arms.append(pd.DataFrame(zip(days(150), [arm] * 150, visitors, conversions, strict=True)))
    return [pd.concat(arms).sort_values(0, kind="stable").set_axis(names, axis=1)]


def totals_of_users(random):
    return daily_totals(random, ["date", "variant", "total_users", "total_conversions"])


def totals_of_visitors(random):
    return daily_totals(random, ["date", "variant", "visitors", "conversions"])


def totals_of_an_ad_platform(random):
    return daily_totals(random, ["Date", "Campaign Name", "# of Impressions", "# of Purchase"])


def one_row_for_each_arm(random):
    headlines = ["Short title", "Witty title"]
    return [
        pd.DataFrame({"headline": headlines, "impressions": [5000, 5100], "clicks": [200, 306]})
    ]


def orders_and_visitors(random):
    """B sells more often, and its orders are no larger. Each arm has 10,000 visitors."""
    amounts = [
        30 + random.multinomial(total - 30 * count, np.ones(count) / count)
        for count, total in ((240, 16_160), (360, 24_180))
    ]
    orders = pd.DataFrame({"revenue": np.hstack(amounts), "group": ["A"] * 240 + ["B"] * 360})
    orders = shuffled(random, orders)
    orders.insert(0, "date", np.repeat(days(20), 30))
    orders.insert(0, "visitorId", 7000 + np.arange(600))
    orders.insert(0, "transactionId", np.arange(600))
    visitors = {"date": np.repeat(days(20), 2), "group": ["A", "B"] * 20, "visitors": 500}
    return [orders, pd.DataFrame(visitors)]


def users_who_return(random):
    """A's converts convert once, and a few of B's come back thirty times."""
    users = arms_with_rates(random, {"A": 0.533, "B": 0.392}, 120)
    users = shuffled(random, users).rename_axis("user_id").reset_index()
    regulars = users[(users.arm == "B") & (users.success == 1)].index[:12]
    visits = np.where(users.index.isin(regulars), 30, random.integers(1, 4, len(users)))
    rows = shuffled(random, users.loc[users.index.repeat(visits)])
    return [rows.set_axis(["user_id", "group", "converted"], axis=1)]


def two_experiments(random):
    rates = {1: {"control": 0.228, "treatment": 0.710}, 2: {"control": 0.432, "treatment": 0.186}}
    parts = [arms_with_rates(random, own, 500).assign(experiment=n) for n, own in rates.items()]
    rows = shuffled(random, pd.concat(parts))[["experiment", "arm", "success"]]
    return [rows.set_axis(["experiment_id", "variant", "converted"], axis=1)]


def load_test_points(random):
    """JSON Lines as k6 writes them, with three metrics for each request."""
    noise = random.normal(0, 8, (28, 2))
    durations = (noise - noise.mean(axis=0) + [111.7, 211.1]).round(2).ravel().tolist()
    lines = []
    for second, duration in enumerate(durations):
        values = {"http_reqs": 1, "http_req_duration": duration, "http_req_failed": 0}
        for metric, value in values.items():
            time, tags = f"2026-03-01T10:00:{second:02}Z", {"name": "ab"[second % 2]}
            point = {"time": time, "value": value, "tags": tags}
            lines.append(json.dumps({"metric": metric, "type": "Point", "data": point}))
    return ["\n".join(lines)]


def views_and_clicks(random):
    """A row for each view, and a second one if the visitor clicked."""
    views = shuffled(random, arms_with_rates(random, {"control": 0.232, "test": 0.447}, 1000))
    views = views.assign(date=np.repeat(days(10), 200), id=views.index, action="view")
    rows = pd.concat([views, views[views.success == 1].assign(action="click")])
    rows = rows.sort_values("id", kind="stable").rename(columns={"arm": "group"})
    return [rows[["date", "id", "group", "action"]]]


def exposures_and_conversions(random):
    users = shuffled(random, arms_with_rates(random, {"A": 0.083, "B": 0.266}, 1000))
    users = users.assign(user_id=users.index, date=np.repeat(days(10), 200), variant=users.arm)
    conversions = users[users.success == 1].assign(revenue=10)
    return [users[["user_id", "date", "variant"]], conversions[["user_id", "date", "revenue"]]]


def a_file_for_each_arm(random):
    noise = random.normal(0, 6, (2, 40))
    purchases = (noise - noise.mean(axis=1, keepdims=True) + [[51.8], [59.75]]).round(1)
    return [pd.DataFrame({"Store": np.arange(1, 41), "Purchase": own}) for own in purchases]


def grouped_by_arm_without_times(random):
    rows = arms_with_rates(random, {"a": 0.133, "b": 0.390}, 1000).reset_index()
    return [rows.set_axis(["user id", "test group", "converted"], axis=1)]


def weekdays_in_place_of_dates(random):
    users = shuffled(random, arms_with_rates(random, {"A": 0.52, "B": 0.54}, 50))
    columns = {
        "user_id": users.index,
        "day": random.choice(["1 - Monday", "2 - Tuesday", "3 - Wednesday"], len(users)),
        "ad_clicked": np.where(users.success, "TRUE", "FALSE"),
        "experimental_group": users.arm,
    }
    return [pd.DataFrame(columns)]
