"""Exports that are not one row for each unit, under telling names and under meaningless ones."""

import csv
import gzip
import io
from contextlib import ExitStack

import numpy as np
import pytest

from helpers import MONDAY, codes, pslb, pslb_json, shared_log
from pslb_adapters.errors import InputError
from pslb_adapters.logs.options import LogOptions
from pslb_adapters.logs.parts import parts_of
from pslb_adapters.logs.shape import ShapeInspector
from pslb_adapters.logs.tables.scan import scan

DAY = 86_400


@pytest.fixture
def random():
    return np.random.default_rng(7)


def table(arms, names="ab", **columns):
    rows = zip(np.array(list(names))[arms], *columns.values(), strict=True)
    return "\n".join([",".join(["variant", *columns]), *(",".join(map(str, r)) for r in rows), ""])


def flips(random, chances):
    return (random.random(len(chances)) < chances).astype(int)


def moments(random, count, days):
    return MONDAY + np.sort(random.integers(0, days * DAY, count))


def answer(status):
    return status.held or status.verdicts.observed.arm


@pytest.mark.parametrize("name", ["total_users", "Impressions", "besucher", "x1"])
def test_totals(replay, random, name):
    arms = np.arange(120) % 2
    sizes = random.poisson(np.where(arms, 1000, 3000))
    log = table(
        arms, conversions=random.binomial(sizes, np.where(arms, 0.06, 0.04)), **{name: sizes}
    )
    named = name in ("total_users", "Impressions")
    assert answer(replay(log, reward="conversions")) == ("b" if named else ("looks_like_totals",))
    assert answer(replay(log, reward="conversions", count=name)) == "b"


def test_totals_without_their_sizes(replay, random):
    arms = np.arange(120) % 2
    log = table(
        arms, date=MONDAY + DAY * (np.arange(120) // 2), reward=random.poisson(120 - 60 * arms)
    )
    assert answer(replay(log)) == ("looks_like_totals",)


def test_a_count_beside_a_reward_is_no_total(replay, random):
    arms = random.integers(0, 2, 5000)
    log = table(
        arms,
        reward=random.poisson(4 + arms),
        pageviews=random.poisson(2, 5000),
        age=arms * 0 + random.integers(18, 80, 5000),
    )
    assert answer(replay(log)) == "b"


def test_a_list_of_orders(replay, random):
    arms = random.integers(0, 2, 3000)
    columns = {"revenue": random.uniform(20, 100 - 30 * arms).round(2), "order_id": range(3000)}
    columns["revenue"][::100] = 0
    assert answer(replay(table(arms, **columns))) == ("missing_zeros",)
    assert (
        answer(replay(table(arms, **columns), declare={"accept_warnings": ["missing_zeros"]}))
        == "a"
    )


@pytest.mark.parametrize(("name", "form"), [("user_id", "{}"), ("kunde", "k{:x}"), ("x1", "{}")])
def test_repeated_users(replay, random, name, form):
    arms, rates = random.integers(0, 2, 2000), random.beta(0.3, 1.2, 2000)
    users = random.permutation(np.repeat(np.arange(2000), random.geometric(0.2, 2000)))
    log = table(arms[users], click=flips(random, rates[users]), **{name: map(form.format, users)})
    status = replay(log)
    assert (status.held[0], f"--unit {name}" in status.summary) == ("repeated_units", True)


def test_a_few_repeated_users_earn_a_warning(replay, random):
    arms, users = random.integers(0, 2, 5000), np.append(np.arange(5000), np.arange(40))
    status = replay(table(arms[users], click=flips(random, 0.1 + 0.1 * arms)[users], user_id=users))
    assert (answer(status), "repeated_units" in codes(status)) == ("b", True)


@pytest.mark.parametrize(
    ("name", "values"),
    [("experiment_id", "12"), ("x1", ["exp_1", "exp_2"]), ("x1", ["red", "tall"])],
)
def test_two_experiments(replay, random, name, values):
    arms, groups = random.integers(0, 2, (2, 4000))
    rates = np.array([[0.2, 0.7], [0.45, 0.2]])[groups, arms]
    log = table(arms, reward=flips(random, rates), **{name: np.array(list(values))[groups]})
    assert answer(replay(log)) == ("mixed_experiments",)


def test_groups_that_all_contradict_the_pooled_result(replay, random):
    groups = random.integers(0, 2, 30_000)
    arms = flips(random, 0.2 + 0.6 * groups)
    log = table(
        arms,
        reward=flips(random, 0.08 + 0.18 * groups - 0.03 * arms),
        x1=np.array(["p", "q"])[groups],
    )
    assert answer(replay(log)) == ("mixed_experiments",)


def test_conversions_that_are_logged_twice(replay, random):
    arms = random.integers(0, 2, 50_000)
    converted = flips(random, 0.024 - 0.005 * arms)
    users = np.sort(np.append(np.arange(50_000), np.flatnonzero(arms * converted)))
    log = table(arms[users], converted=converted[users], user_id=users)
    assert ("repeated_units" in replay(log).held, replay(log, id="user_id").leader) == (True, "a")


def test_devices_may_have_different_winners(replay, random):
    arms, groups = random.integers(0, 2, (2, 4000))
    rates = np.array([[0.2, 0.7], [0.45, 0.2]])[groups, arms]
    log = table(arms, reward=flips(random, rates), x1=np.array(["mobile", "desktop"])[groups])
    assert answer(replay(log)) == "b"


def test_several_metrics(replay, random):
    arms, kinds = np.repeat(random.integers(0, 2, 500), 3), np.arange(1500) % 3
    values = np.choose(kinds, [1, random.normal(110 + 100 * arms, 9).round(1), 0])
    log = table(arms, value=values, x1=np.array(["reqs", "took", "failed"])[kinds])
    assert "mixed_experiments" in replay(log).held


@pytest.mark.parametrize(("delay", "expected"), [(3 * DAY, ("open_windows",)), (60, "b")])
@pytest.mark.parametrize("unset", ["", "0"])
def test_conversions_that_are_still_to_come(replay, random, delay, expected, unset):
    times, arms = moments(random, 20_000, 5), random.integers(0, 2, 20_000)
    done = times + random.exponential(np.where(arms, 60, delay)).astype(int)
    converted = flips(random, (0.1 + 0.03 * arms * (delay < DAY)) * (done < MONDAY + 5 * DAY))
    log = table(
        arms, timestamp=times, converted=converted, x1=np.where(converted, done.astype(str), unset)
    )
    assert answer(replay(log)) == expected


@pytest.mark.parametrize(
    ("shares", "declare", "expected"),
    [
        ([0.55, 0.45], {}, ("sample_ratio_mismatch",)),
        ([0.52, 0.48], {}, ("sample_ratio_mismatch",)),
        ([0.55, 0.45], {"sampler": [55, 45]}, "b"),
        ([0.9, 0.1], {}, "b"),
        ([0.6, 0.4], {}, "b"),
        ([0.85, 0.15], {}, "b"),
    ],
)
def test_a_split_that_is_near_even_is_a_mismatch(replay, random, shares, declare, expected):
    arms = random.choice(2, 40_000, p=shares)
    log = table(arms, converted=flips(random, 0.1 + 0.04 * arms))
    assert answer(replay(log, declare=declare)) == expected


@pytest.mark.parametrize("word", ["None", "undefined", "(not set)", "$multiple", "null"])
def test_a_placeholder_is_no_arm(replay, random, word):
    arms = random.choice(3, 20_000, p=[0.4, 0.4, 0.2])
    converted = flips(random, np.array([0.1, 0.14, 0.3])[arms])
    status = replay(table(arms, ["control", "test", word], converted=converted))
    assert (answer(status), sum(status.rejected.values())) == ("test", (arms == 2).sum())


def test_none_can_be_the_arm_that_gets_nothing(replay, random):
    arms = random.integers(0, 3, 9000)
    log = table(arms, ["email", "sms", "None"], converted=flips(random, 0.1 + 0.1 * (arms == 2)))
    assert answer(replay(log)) == "None"


@pytest.mark.parametrize(("rate", "expected"), [(0.05, "b"), (0.3, ("arm_absent",))])
def test_a_dropped_arm_costs_no_rows(replay, random, rate, expected):
    times = moments(random, 60_000, 20)
    arms = random.integers(0, np.where(times < MONDAY + 2 * DAY, 4, 3))
    converted = flips(random, np.array([0.1, 0.13, 0.1, rate])[arms])
    status = replay(table(arms, "abcd", timestamp=times, converted=converted))
    assert (answer(status), status.rejected) == (expected, {})
    assert [arm.events for arm in status.arms] == np.bincount(arms).tolist()
    assert status.arms[3].mean == pytest.approx(converted[arms == 3].mean())


def test_a_log_with_propensities_and_a_drop_is_not_told_to_log_them(replay, random):
    counts = np.repeat([3, 2], 10_000)
    arms = random.integers(0, counts)
    converted = flips(random, np.array([0.1, 0.13, 0.05])[arms])
    status = replay(table(arms, "abc", propensity=1 / counts, converted=converted))
    said = " ".join(notice.message for notice in status.warnings)
    assert "The logged propensities cannot serve" in said
    assert "--propensity" not in said


def test_a_split_that_swings_by_day_is_weighted(replay, random):
    times = moments(random, 60_000, 40)
    by_day = np.sign(np.sin(2 * np.pi * times / DAY))
    arms = flips(random, 0.5 + 0.1 * by_day)
    converted = flips(random, 0.3 + 0.15 * by_day - 0.03 * arms)
    assert converted[arms == 1].mean() > converted[arms == 0].mean()
    status = replay(table(arms, timestamp=times, converted=converted))
    assert answer(status) == "a"
    assert status.arms[0].mean - status.arms[1].mean == pytest.approx(0.03, abs=0.01)


def test_large_orders(replay, random):
    arms = random.integers(0, 2, 60_000)
    revenue = np.where(flips(random, 0.008 * arms), 500, 60 * flips(random, 0.05 - 0.02 * arms))
    log = table(arms, revenue=revenue)
    status = replay(log, declare={"reward_range": [0, 200]})
    assert (status.leader, status.held, "--cap" in status.summary) == ("a", ("lost_rewards",), True)
    assert answer(replay(log)) == "b"


def test_blank_rewards_that_fall_on_one_arm(replay, random):
    arms = random.integers(0, 2, 20_000)
    converted = flips(random, 0.1 + 0 * arms)
    cells = np.where(flips(random, 0.1 * arms * (1 - converted)), "", converted.astype(str))
    assert "lost_rewards" in replay(table(arms, converted=cells)).held


@pytest.mark.parametrize(
    ("name", "best"),
    [
        *((name, "a") for name in ("error", "bounced", "churned", "is_refunded", "duration_ms")),
        *((name, "a") for name in ("elapsed", "response_time", "pageLoadTime", "Failures")),
        *((name, "b") for name in ("revenue", "crash_free", "session_duration", "terrors")),
    ],
)
def test_the_direction_follows_the_name(replay, random, name, best):
    arms = random.integers(0, 2, 1000)
    status = replay(table(arms, **{name: flips(random, 0.2 + 0.4 * arms)}), reward=name)
    assert answer(status) == best
    assert f"({'lower' if best == 'a' else 'higher'} is better" in status.summary


def test_a_minus_sign_at_the_end(replay):
    status = replay("arm,reward\n" + "a,5.00-\nb,2.50\n" * 5)
    assert [arm.mean for arm in status.arms] == [-5, 2.5]


def test_two_hundred_features(replay, random, tmp_path):
    rows = [["arm", *range(201)], *([arm, *random.random(201)] for arm in "abc")]
    log, file = table(random.integers(0, 3, 300), "abc", reward=[0, 1] * 150), tmp_path / "f.csv"
    file.write_text("".join(",".join(map(str, row[:201])) + "\n" for row in rows))
    assert replay(log, features=file).events == 300
    file.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    with pytest.raises(InputError, match="limit is 200"):
        replay(log, features=file)


@pytest.mark.parametrize("start", [b"", b"arm,reward\na,1\nb,0\n"])
def test_endless_blank_lines_are_refused(replay, start):
    with pytest.raises(InputError, match="empty lines"):
        replay(gzip.compress(start) + gzip.compress(b"\n" * 2**20) * 5000)


def test_a_name_may_have_a_no_break_space(replay):
    assert replay("arm,reward\na,1\nb,0\n", declare={"name": "a\xa0b"}).experiment == "a\xa0b"


def test_a_bad_row_is_text_under_any_separator(replay, tmp_path):
    log = "arm;reward;note\n" + "a;1;x\nb;0;x\n" * 200 + "a;=1+1;x\nb;y\t@SUM(1);-1+1\n=2;1;+3\n"
    replay(log, bad_rows=tmp_path / "bad.csv")
    for mark in ",;\t":
        rows = list(csv.reader(io.StringIO((tmp_path / "bad.csv").read_text()), delimiter=mark))
        assert len(rows) == 4
        assert [cell for row in rows for cell in row if cell.startswith(tuple("=+-@"))] == []


def test_a_hold_comes_first_and_can_be_accepted(random):
    arms = random.choice(2, 20_000, p=[0.55, 0.45])
    log = table(arms, converted=flips(random, 0.1 + 0.04 * arms))
    assert pslb("replay", "-", input=log).stdout.startswith(
        "Fix the data: sample ratio mismatch\nHeld (sample_ratio_mismatch)"
    )
    status = pslb_json("replay", "-", "--accept", "sample_ratio_mismatch", input=log)
    assert (status["held"], status["verdicts"]["observed"]["arm"]) == ([], "b")
    assert "--reward-range" in pslb("replay", "-", "--cap", input=log, code=2).stderr


@pytest.mark.parametrize(
    ("name", "reward"),
    [
        *(("hillstrom.csv", reward) for reward in ("visit", "conversion", "spend")),
        *((f"obd/{policy}_men.csv", "click") for policy in ("random", "thompson")),
    ],
)
def test_the_public_logs_are_not_held(replay, name, reward):
    assert replay(shared_log(name).read_bytes(), reward=reward).held == ()


@pytest.mark.parametrize("where", [None, "variant != 'c'"])
def test_an_exports_remarks_come_from_every_row_and_are_no_arms(tmp_path, where):
    rows = [f"{'ab'[row % 2]},{row % 3 // 2}," for row in range(40_000)]
    rows[0] += "2026-03-09 exposure=50%"
    rows.append("c,oops,2026-03-12 drop=c")
    (tmp_path / "log.csv").write_text("\n".join(["variant,converted,pslb_steering", *rows]))
    options = LogOptions(where=where)
    with ExitStack() as stack:
        (table,) = next(parts_of([tmp_path / "log.csv"], options, {}, stack)).tables
        assert [column.name for column in table.sample] == ["variant", "converted"]
        inspector = ShapeInspector(options, "events")
        watched = inspector.columns(table, table.reader, {"arm": 0, "reward": 1})
        for batch, _ in scan(table.reader, watched):
            inspector.add(batch, {}, np.zeros(len(batch.lines), bool))
    assert inspector.steering == ["2026-03-09 exposure=50%", "2026-03-12 drop=c"]
