import csv
import re
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import pslb, pslb_json, write_experiment


def test_demo_tells_the_story_and_the_rates():
    result = pslb_json("demo")
    assert (result["ordinary"]["arm"], result["pslb"]["arm"]) == ("control", "variant")
    assert (
        result["many_runs"]["ordinary"]["wrong"] > 30 > 10 >= result["many_runs"]["pslb"]["wrong"]
    )
    assert (result["pslb"]["rule"], result["many_runs"]["pslb"]["median_days"] <= 16) == (
        "calendar",
        True,
    )
    assert "the wrong arm" in pslb("demo", "--runs", 2).stdout


def test_the_readme_quotes_what_replay_prints(tmp_path):
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    (quoted,) = (line[2:] for line in readme.splitlines() if line[:2] == "> ")
    pslb("simulate", "--scenario", "small-shop", "--seed", 1, "--write", tmp_path / "visits.csv")
    assert pslb("replay", tmp_path / "visits.csv").stdout.splitlines()[0] == quoted


def test_simulate_matches_a_published_row():
    result = pslb_json(
        "simulate",
        "--scenario",
        "paper",
        "--rules",
        "paper",
        "--epsilon",
        0.603197,
        "--trials",
        6,
        "--seed",
        4,
    )
    assert [trial["seed"] for trial in result["trials"]] == [4, 5, 6, 7, 8, 9]
    assert (result["wrong"], result["undecided"]) == (0, 0)
    assert result["mean_events"] == pytest.approx(695_526, rel=0.1)


def test_simulate_reports_an_undecided_run():
    result = pslb_json("simulate", "--scenario", "shop", "--max-events", 5000)
    assert (result["undecided"], result["mean_events"], result["trials"][0]["correct"]) == (
        1,
        None,
        None,
    )


def test_per_regime_answers_reach_the_terminal():
    text = pslb(
        "simulate", "--scenario", "example-2", "--param", "p=0.25", "--target", "per-regime"
    ).stdout
    assert text.count("(decided)") == 3


def test_init_then_plan_then_simulate(tmp_path):
    pslb("init", cwd=tmp_path)
    assert "exists" in pslb("init", cwd=tmp_path, code=2).stderr
    file = tmp_path / "experiment.toml"
    assert len(file.read_text().splitlines()) <= 25
    assert pslb_json("simulate", file)["trials"][0]["arm"] == "one-click"
    plan = pslb_json("plan", file)
    assert (plan["duration"], plan["baseline"], plan["events_per_day"]) == ("4w", 0.03, 8000)


def test_plan_without_a_duration_forecasts_the_wait():
    plan = pslb_json("plan", "--scenario", "small-shop", "--trials", 9)
    days = [row["median_days"] for row in plan["gaps"]]
    assert days == sorted(days, reverse=True)
    assert 0 < plan["known_instance"]["lower_bound"] < plan["known_instance"]["median_events"]


def test_plan_points_to_max_gap_when_it_is_missing(tmp_path):
    file = write_experiment(tmp_path, epsilon=0.002, regimes={"max_length": 50_000})
    assert (
        "regimes.max_gap = 0.02 would shorten it most" in pslb("plan", file, "--trials", 3).stdout
    )


def test_plan_without_a_regime_length_answers_the_observed_question(tmp_path):
    plan = pslb_json("plan", write_experiment(tmp_path), "--trials", 3, "--gaps", "0.01,0.1")
    assert (plan["target"], len(plan["gaps"])) == ("observed", 2)


def test_plan_counts_days_at_the_usual_traffic(tmp_path):
    regimes = {"max_length": "1w", "max_gap": 0.05}
    file = write_experiment(tmp_path, events_per_day=7000, regimes=regimes)
    busiest, usual = (
        pslb_json("plan", file, "--trials", 3, "--gaps", 0.01, *flags)["gaps"][0]
        for flags in ([], ["--events-per-day", 5000])
    )
    assert usual["median_events"] == busiest["median_events"] > usual["observed"]["median_events"]
    assert usual["median_days"] == usual["median_events"] / 5000
    small = pslb_json("plan", "--scenario", "small-shop", "--trials", 3, "--gaps", "10%")
    assert (small["events_per_day"], small["known_instance"]["median_days"] % 7) == (5000, 0)


def test_plan_shows_hours_and_minutes(tmp_path):
    calendar = {"period": "1h", "cycle": "1d"}
    file = write_experiment(
        tmp_path, events_per_day=10**6, calendar=calendar, regimes={"max_gap": 0.1}
    )
    text = pslb("plan", file, "--trials", 3, "--gaps", 0.01).stdout
    assert re.search(r"0.01 +1,000,008 +24 hours +24 hours +\d+ minute", text)


def test_plan_takes_a_real_spread_and_blames_the_right_flag(tmp_path):
    flags = ["--baseline", 2.4, "--gaps", 0.24, "--noise-sd", 18, "--trials", 9]
    file = write_experiment(tmp_path, epsilon=0.05, reward_range=[0, 500], target="observed")
    # A fixed-size test at 5% needs about 4 · 18² · 1.96² / 0.29² = 59,000 events.
    # A sequential one needs a few times that, and two-valued rewards would take 3.7 times as long.
    assert 59_000 < pslb_json("plan", file, *flags)["gaps"][0]["median_events"] < 10 * 59_000
    write_experiment(tmp_path, reward_range=[0, 100])
    assert "--noise-sd 18 is impossible" in pslb("plan", file, *flags, code=2).stderr


def test_reproduce_quickly(tmp_path):
    rows = pslb_json("reproduce", "--quick", "--out", tmp_path)["rows"]
    assert all(
        row["matches"] and row.get("naive_matches", True) and not row["not_correct"] for row in rows
    )
    with (tmp_path / "results.csv").open() as file:
        assert len(list(csv.DictReader(file))) == len(rows) == 18
    assert "Plotly.newPlot" in (tmp_path / "plots.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulate", "either an experiment file or --scenario"),
        ("simulate --scenario shopp", "Did you mean 'shop'"),
        ("simulate --scenario shop --epsilon -1", "epsilon must be a positive"),
        ("simulate --scenario shop --rules paper", "needs regimes.min_length"),
        ("simulate --scenario flat --target long-run", "needs regimes.max_length"),
        ("simulate --scenario example-1 --param d=1", "whole number from 2"),
        ("simulate --scenario shop --trials 0", "--trials"),
        ("simulate --scenario shop --report missing/r.html", "does not exist"),
        ("simulate test.toml", "no [simulation] table"),
        ("plan broken.toml", "not valid TOML"),
        ("replay missing.csv", "missing.csv: No such file"),
        ("replay .", "Is a directory"),
        ("replay test.toml --bad-rows test.toml", "would be overwritten"),
        ("replay test.toml --max-regime soon", "not a duration"),
        ("replay nope://x", "No installed package"),
        ("serve test.toml --host 0.0.0.0", "PSLB_TOKEN"),
        ("serve test.toml --topic t", "both --kafka"),
        ("serve test.toml --kafka 127.0.0.1:1 --topic t --field arms=x", "Did you mean 'arm'"),
        ("status 127.0.0.1:1", "Cannot reach"),
        ("export .", "no state"),
    ],
)
def test_bad_usage_exits_2_with_the_cause(tmp_path, arguments, message):
    write_experiment(tmp_path)
    (tmp_path / "broken.toml").write_text("arms = [")
    result = pslb(*arguments.split(), cwd=tmp_path, code=2)
    assert (message in result.stderr, result.stdout) == (True, "")


def test_help_imports_nothing_heavy():
    code = (
        "import sys, pslb_adapters.cli; print({'numpy', 'rich', 'pslb_stream'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
