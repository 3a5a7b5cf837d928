import os
import re
import signal
import subprocess

import numpy as np
import pytest
from playwright.sync_api import expect

from helpers import (
    HOSTILE,
    MONDAY,
    as_events,
    coins,
    pslb,
    pslb_json,
    write_experiment,
    write_shop_log,
)
from pslb_stream.support.times import WEEKDAYS
from servers import Service


def test_the_page_follows_a_live_run_and_names_stay_text(tmp_path, page):
    file = write_experiment(tmp_path, arms=HOSTILE, regimes={"max_length": 200})
    with Service(file) as service:
        page.goto(service.url)
        expect(page.locator("#verdict")).to_contain_text("Waiting for users")
        service.post("events", as_events(*coins([0.9, 0.1, 0.2], 600), names=HOSTILE))
        expect(page.locator("#verdict")).to_contain_text("keep running")
        service.post("events", as_events(*coins([0.6, 0.1, 0.2], 9000, 1), names=HOSTILE))
        expect(page.locator("h1")).to_contain_text(f"Ship {HOSTILE[0]}: reward 6")
        assert sorted(page.locator("#arms td:first-child").all_text_contents()) == sorted(HOSTILE)
        expect(page.locator(".strip > div")).to_have_count(2)
        page.locator("#chart").hover()
        expect(page.locator(".hoverlayer")).to_contain_text(HOSTILE[0])
        service.post("events", as_events(np.zeros(3000, int), np.ones(3000), names=HOSTILE))
        expect(page.locator("#warnings")).to_contain_text("Sample ratio mismatch")
        expect(page.locator("#verdict")).to_contain_text("read the warnings")
        page.goto("about:blank")


def test_from_set_up_to_a_downloaded_report_on_a_phone(tmp_path, page):
    metrics = {HOSTILE[0]: {"goal": "min", "tolerance": 0.02}}
    file = write_experiment(tmp_path, "it's", metric="conversion", metrics=metrics)
    clipped = """[...document.querySelectorAll('html, .scroll, .card')]
        .filter(e => e.scrollWidth > e.clientWidth + 1).length"""
    with Service(file) as service:
        page.set_viewport_size({"width": 360, "height": 740})
        page.goto(service.url)
        expect(page.locator("#setup pre")).to_have_count(3)
        assert page.evaluate(clipped) == 0
        for snippet in page.locator("#setup pre").all_text_contents():
            subprocess.run(snippet, shell=True, check=True, capture_output=True)
        assert service.status("it's")["events"] == 1
        arms, rewards = coins([0.2, 0.3], 9000)
        events = [
            e | {HOSTILE[0]: e["reward"] * (e["arm"] == "b")} for e in as_events(arms, rewards)
        ]
        service.post("events", events, "it's")
        expect(page.locator("h1")).to_contain_text(f"Stop b: {HOSTILE[0]} 0.0%")
        expect(page.locator(".interval")).to_have_count(2)
        expect(page.locator("#charted")).to_contain_text("Lift in conversion")
        assert page.evaluate(clipped) == 0
        with page.expect_download() as download:
            page.get_by_text("Download report").click()
        download.value.save_as(tmp_path / "report.html")
        page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#comparisons")).to_contain_text("past 2 pp")


def test_a_hold_leads_the_page(tmp_path, page):
    with Service(write_experiment(tmp_path, target="observed")) as service:
        service.post("events", as_events(*coins([0, 0], 5000)))
        page.goto(service.url)
        expect(page.locator("h1")).to_have_text("No answer: no rewards")
        expect(page.locator("#verdict")).to_contain_text("Check that rewards are being reported")
        page.goto("about:blank")


def test_the_list_leads_to_eighty_arms_at_phone_width(tmp_path, page):
    names = [f"a-rather-long-name-for-arm-{i}" for i in range(80)]
    write_experiment(tmp_path, "many <b>&", arms=names)
    write_experiment(tmp_path)
    with Service(tmp_path) as service:
        service.post(
            "events", as_events(*coins(np.linspace(0.1, 0.9, 80), 9000), names=names), "many <b>&"
        )
        page.set_viewport_size({"width": 360, "height": 740})
        page.goto(service.url)
        page.get_by_text("many <b>&").click()
        expect(page.locator("#arms tr")).to_have_count(81)
        expect(page.locator("#legend")).to_contain_text("the best 8 of 80 arms")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.goto("about:blank")


def test_the_page_asks_for_the_token_and_shows_a_lost_connection(tmp_path, page):
    page.expected = ("401", "ERR_")
    with Service(
        write_experiment(tmp_path), env=os.environ | {"PSLB_TOKEN": "open-sesame"}
    ) as service:
        page.goto(service.url)
        page.locator("#token").fill("open-sesame")
        page.get_by_role("button").click()
        expect(page.locator("h1")).to_have_text("Waiting for users")
        service.stop(signal.SIGKILL)
        expect(page.locator("#connection")).to_contain_text("Not updating")


@pytest.mark.parametrize("command", ["replay", "simulate"])
def test_a_report_is_one_file(tmp_path, page, command):
    name = "</script><!--<script>alert(1)</script>"
    (tmp_path / "log.csv").write_text("arm,reward\n" + f"{name},1\nb,0\n" * 2000)
    arguments = {
        "replay": [tmp_path / "log.csv"],
        "simulate": ["--scenario", "example-2", "--target", "per-regime"],
    }
    pslb(command, *arguments[command], "--report", tmp_path / "report.html")
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#regimes")).to_contain_text(name if command == "replay" else ", decided")
    expect(page.locator("#chart .scatterlayer .trace")).not_to_have_count(0)
    assert len(requests) == 1


def test_a_calendar_shows_dates_slots_and_the_safe_gap_at_phone_width(tmp_path, page):
    pslb("simulate", "--scenario", "weekly", "--report", tmp_path / "report.html")
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#verdict")).to_contain_text(re.compile(r"Decided onMon \d+ Jan 2024"))
    expect(page.locator("#questions")).to_contain_text("unless some day can put it more than")
    expect(page.locator("#slots td:first-child")).to_have_text(list(WEEKDAYS))
    expect(page.locator("#periods")).to_contain_text("Sat 6 Jan 2024")
    expect(page.locator("#chart .xaxislayer-above")).to_contain_text("Jan")
    expect(page.locator("#timeline")).to_contain_text("Jan 2024")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_report_leads_with_the_conclusion_and_keeps_the_proved_verdicts_below(tmp_path, page):
    log = write_shop_log(tmp_path, [0.05, 0.08], days=21)
    conclusion = pslb_json("replay", log, "--report", tmp_path / "report.html")["conclusion"]
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("h1")).to_have_text([conclusion["headline"]])
    expect(page.locator("#comparisons")).to_contain_text("Against control (95% interval, one look)")
    expect(page.locator("#comparisons")).to_contain_text(conclusion["assumption"])
    expect(page.locator("#bands")).to_contain_text("differ from the table's")
    expect(page.locator("#warnings")).to_be_hidden()
    expect(page.locator("#questions h2")).to_have_text("The stronger claim")
    expect(page.locator("#questions")).to_contain_text("Assumed calendar")
    assert not re.search(r"No decision|keep running|at most 5%", page.locator("main").inner_text())


def test_the_pages_follow_a_plan_to_its_answer(tmp_path, page):
    write_experiment(tmp_path, duration="2w")
    write_experiment(tmp_path, "other")
    per_day = 500
    events = [
        event | {"time": MONDAY + number * 86_400 / per_day}
        for number, event in enumerate(as_events(*coins([0.2, 0.5], 16 * per_day)))
    ]
    with Service(tmp_path) as service:
        service.post("events", events[: 9 * per_day + per_day // 2])
        page.goto(service.url)
        expect(page.locator("#list")).to_contain_text(
            "Plan: 9 of 14 days done. It ends on Mon 15 Jan"
        )
        page.get_by_text("test", exact=True).click()
        expect(page.locator(".facts")).to_contain_text("Plan9 of 14 daysEnds onMon 15 Jan 2024")
        service.post("events", events[9 * per_day + per_day // 2 :])
        expect(page.locator("h1")).to_contain_text("Ship b")
        expect(page.locator(".facts")).to_contain_text("Plan complete14 of 14 days")
        expect(page.locator(".facts")).to_contain_text("Users8,000The answer usesthe first 7,000")
        expect(page.locator("#comparisons")).to_contain_text("This is the planned answer")
        page.goto("about:blank")


def test_the_demo_runs_live(page):
    with Service("--serve", command="demo") as demo:
        page.goto(demo.url)
        expect(page.locator("#regimes")).to_contain_text("Kind 1")
        page.goto("about:blank")


def test_the_form_creates_an_experiment(page):
    page.expected = ("404",)
    with Service() as service:
        page.goto(service.url)
        page.get_by_text("New experiment").click()
        values = {"title": "<i>first", "arms": "old, new", "duration": "2w"}
        for name, value in values.items():
            page.locator(f"input[name={name}]").fill(value)
        page.get_by_role("button", name="Create").click()
        expect(page.locator("#record")).to_contain_text("Created, with the arms old, new")
        expect(page.locator("#verdict")).to_contain_text("0 of 14 days")
        status = service.status("<i>first")
        assert (status["control"], status["plan"]["duration"]) == ("old", "2w")
        page.goto("about:blank")
