"""By default the terminal shows one screen: the answer, its table, what was assumed, and doubts."""

import re
import textwrap

import pytest

from helpers import as_events, codes, coins, pslb, pslb_json, write_experiment, write_shop_log
from pslb_stream.diagnostics.causes import CAUSE_WORDS
from pslb_stream.diagnostics.rejections import CAUSES
from servers import Service

JARGON = re.compile(r"(?<![-.\w])(regimes?|slots?|events?|epsilon|years?)(?![-.\w])", re.IGNORECASE)


def height(text):
    """The lines that a text takes on a screen of 100 columns."""
    return sum(len(textwrap.wrap(line, 100)) or 1 for line in text.splitlines())


@pytest.fixture
def winning(tmp_path):
    """Three weeks in which the new arm clearly converts better."""
    return write_shop_log(tmp_path, [0.05, 0.08], days=21)


@pytest.mark.parametrize(
    "command",
    [
        ["replay"],
        ["replay", "--ongoing"],
        ["replay", "--duration", "3w"],
        ["gate"],
        ["gate", "--duration", "3w"],
    ],
    ids=" ".join,
)
def test_the_default_fits_one_screen_in_plain_words(winning, command):
    text = pslb(*command, winning).stdout
    assert height(text) <= 24
    assert JARGON.findall(text) == []
    assert "Columns: arm = variant, time = timestamp, reward = converted." in text


def test_a_log_leads_with_its_conclusion_and_says_what_that_assumes(winning):
    status, lines = pslb_json("replay", winning), pslb("replay", winning).stdout.splitlines()
    conclusion = status["conclusion"]
    assert lines[:2] == [conclusion["headline"], conclusion["reason"]]
    assert "lift (95% interval, one look)" in lines[3]
    assert f"{conclusion['assumption']} If it still runs, pass --ongoing." in lines
    assert status["recommendation"]["headline"] not in lines


def test_an_ongoing_test_leads_with_the_recommendation_and_its_warnings(winning):
    text = pslb("replay", winning, "--ongoing").stdout
    assert text.startswith("No decision yet")
    assert "Warning (estimated_from_log)" in text
    assert "Ship" not in text and "one look" not in text


def test_verbose_adds_the_rest_under_the_same_headline(winning):
    default, verbose = (pslb("replay", winning, *flags).stdout for flags in ([], ["--verbose"]))
    assert verbose.splitlines()[0] == default.splitlines()[0]
    for words in (
        "stronger claim",
        "weekday",
        "kind of day",
        "Inferred epsilon",
        "assumed_calendar",
    ):
        assert words in verbose and words not in default
    assert "No decision" not in verbose


def test_a_doubt_about_the_data_is_shown_beside_a_conclusion(winning):
    winning.write_text(winning.read_text() + "\nyesterday,new,1,DE")
    assert {"bad_rows", "estimated_from_log"} <= set(codes(pslb_json("replay", winning)))
    assert re.findall(r"Warning \((\w+)\)", pslb("replay", winning).stdout) == ["bad_rows"]


def test_a_guessed_control_and_an_uneven_split_are_said(tmp_path):
    arms, rewards = coins([0.1, 0.2], 5000, shares=[0.9, 0.1])
    rows = (f"{('old', 'new')[arm]},{reward}" for arm, reward in zip(arms, rewards, strict=True))
    text = pslb("replay", "-", input="\n".join(["variant,converted", *rows])).stdout
    assert "old is taken as the control (--control)." in text
    assert "If it was meant to be even, users are missing." in text


def test_without_a_control_the_best_arm_stands_against_the_runner_up(tmp_path):
    log = write_shop_log(tmp_path, [0.03, 0.07, 0.05], days=14, names=("red", "green", "blue"))
    text = pslb("replay", log).stdout
    assert text.startswith("Ship green")
    assert re.search(r"green .* \(\+[\d.]+% to \+[\d.]+%\) .* better *\n +blue .* runner-up", text)


def test_a_running_plan_shows_its_progress_and_its_end_once(tmp_path):
    log = write_shop_log(tmp_path, [0.05, 0.06], days=10)
    text = pslb("replay", log, "--duration", "4w").stdout
    assert (text.count("10 of 28 days"), text.count("Mon 29 Jan 2024")) == (1, 1)
    assert height(text) <= 24 and JARGON.findall(text) == []
    assert "10 of 28 days" in pslb("gate", log, "--duration", "4w", code=3).stdout


def test_a_plan_that_has_answered_says_when(winning):
    answered = pslb("replay", winning, "--duration", "3w").stdout
    assert "The plan answered early, after 14 of 21 days." in answered
    assert "95% interval, planned looks" in answered and "--ongoing" not in answered


def test_a_gate_without_a_plan_shows_the_intervals_that_it_rests_on(winning):
    text = pslb("gate", winning).stdout
    assert "lift (95% interval)" in text and "as finished" not in text
    assert "weekday" in pslb("gate", winning, "--verbose").stdout


def test_what_all_parts_have_in_common_is_said_once(winning):
    text = pslb("replay", winning, "--by", "country").stdout
    assert (text.count("Ship new"), text.count("Columns:"), text.count("--ongoing")) == (2, 1, 1)
    assert height(text) <= 28


def test_an_end_shows_the_conclusion_and_so_does_the_status_afterwards(tmp_path):
    write_experiment(tmp_path)
    write_experiment(tmp_path, "planned", duration=28_000)
    with Service(tmp_path) as service:
        service.post("events", as_events(*coins([0.3, 0.4], 2000)))
        service.post("events", as_events(*coins([0.3, 0.4], 2000)), "planned")
        ended = pslb("end", "test", "--url", service.url).stdout
        conclusion = service.status()["conclusion"]
        shown = pslb("status", service.url, "--experiment", "test").stdout
        listed = pslb("status", service.url).stdout
    for text in (ended, shown):
        assert {conclusion["headline"], conclusion["assumption"]} <= set(text.splitlines())
        assert height(text) <= 24
    assert f"To give everyone b: pslb ship test b --url {service.url}" in ended
    assert "Ship b" in listed and "2,000 of 28,000 users" in listed


@pytest.mark.parametrize("split", ["", "sampler = [1, 1]"])
def test_a_held_answer_leads_with_fix_the_data_and_names_a_misnamed_arm(winning, tmp_path, split):
    file = tmp_path / "experiment.toml"
    file.write_text(f'arms = ["control", "one-click"]\nduration = "4w"\n{split}')
    text = pslb("replay", winning, "--config", file).stdout
    headline, hold, *_ = text.splitlines()
    assert headline == "Fix the data: the arms are not named as declared"
    assert hold.startswith("Held (sample_ratio_mismatch): The experiment file declares 'one-click'")
    assert "The log has 'new', which the file does not declare" in hold
    assert "unknown_arm" not in text
    assert JARGON.findall(text) == []


@pytest.mark.parametrize("command", ["replay", "gate"])
def test_an_early_answer_says_once_which_part_of_the_log_it_uses(winning, command):
    text = pslb(command, winning, "--duration", "3w").stdout
    part = "The answer uses only the first 42,000 of the 63,000 users."
    assert f"The plan answered early, after 14 of 21 days. {part}" in text
    assert text.count("42,000") == 1
    assert "under 2% of the log" not in text


def test_totals_beyond_a_duration_in_users_are_said_to_count_whole():
    totals = "variant,users,conversions\ncontrol,42000,2060\nnew,42000,2340"
    text = pslb("replay", "-", "--duration", 50_000, input=totals).stdout
    assert "Totals cannot be split, so it has counted 84,000." in text
    assert "50,000 of 50,000" not in text


@pytest.mark.parametrize(("duration", "meant"), [("1m", "write 30d"), ("14", "write 14d")])
def test_a_plan_on_a_tiny_part_of_a_log_says_what_may_have_been_meant(winning, duration, meant):
    text = pslb("replay", winning, "--duration", duration).stdout
    assert "The plan covers under 2% of the log." in text
    assert meant in text


def test_a_real_canary_of_one_minute_gets_its_answer_without_a_note(tmp_path):
    arms, converted = coins([0.3, 0.6], 3500)
    rows = [
        f"{1_772_409_600 + number / 50},{('control', 'new')[arm]},{value:g}"
        for number, (arm, value) in enumerate(zip(arms, converted, strict=True))
    ]
    log = "\n".join(["timestamp,variant,converted", *rows])
    text = pslb("replay", "-", "--duration", "1m", input=log).stdout
    assert text.startswith("Ship new")
    assert "month" not in text


@pytest.mark.parametrize("end", ["2024-01-10", "2024-06-01"])
def test_an_ended_test_leads_with_its_headline_and_has_no_codes_or_empty_notes(winning, end):
    text = pslb("replay", winning, "--steering", f"{end} state=ended").stdout
    assert text.startswith("Ship new")
    assert "The experiment has ended." in text
    assert not re.search(r"cut_short|: 0 ", text)


def test_every_cause_of_a_rejection_has_words():
    assert set(CAUSE_WORDS) == set(CAUSES)


def test_an_ongoing_test_has_keys_only_in_brackets_and_doubts_no_decision_that_it_lacks():
    rows = [
        f"2026-03-{day + 1:02},{arm},50000,{conversions}"
        for day in range(28)
        for arm, conversions in (("control", 2500), ("new", 3300 - 35 * day))
    ]
    log = "\n".join(["date,variant,users,conversions", *rows])
    text = pslb("replay", "-", "--ongoing", input=log).stdout
    assert text.startswith("No decision yet")
    assert "The gap has been moving, so this may not last" in text
    assert not re.search(r"decision in doubt|max-regime|(?<!\()regimes\.", text)


@pytest.mark.parametrize(
    ("users", "last"), [(24, "Thu 5 Mar 2026 01:00"), (9, "Tue 3 Mar 2026 04:00")]
)
def test_a_short_log_shows_its_true_first_and_last_times(users, last):
    four_o_clock, hours_apart = 1_772_424_000, 3
    rows = [
        f"{four_o_clock + 3600 * hours_apart * n},{'ab'[n % 2]},{n % 3 // 2}" for n in range(users)
    ]
    text = pslb("replay", "-", input="\n".join(["timestamp,variant,converted", *rows])).stdout
    assert f"from Mon 2 Mar 2026 04:00 to {last}" in text


def test_a_stray_time_does_not_move_the_end_of_a_long_log(winning):
    three_days_later = 1_704_067_200 + 24 * 86_400
    winning.write_text(f"{winning.read_text()}\n{three_days_later},new,0,DE")
    text = pslb("replay", winning).stdout
    assert "to Sun 21 Jan 2024 23:59" in text
    assert JARGON.findall(text) == []
