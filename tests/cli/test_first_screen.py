"""By default the terminal shows one screen: the answer, its table, what was assumed, and doubts."""

import re
import textwrap

import pytest

from helpers import as_events, codes, coins, pslb, pslb_json, write_experiment, write_shop_log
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
