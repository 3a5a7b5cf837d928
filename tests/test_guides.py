"""docs/shop.md, line by line. Where a line names a button, that is pressed first."""

from functools import partial

import pandas as pd
from playwright.sync_api import expect

from guides import follow
from servers import Service, eventually


def press(page, service, label):
    def entries():
        return len(service.http.get("/v1/experiments/checkout/record").json())

    before = entries()
    page.goto(f"{service.url}?experiment=checkout")
    if label == "Ramp":
        page.get_by_label("Exposure in %").fill("100")
    page.get_by_role("button", name=label, exact=True).click()
    if label.split()[0] in ("Drop", "Ship", "End", "Archive"):
        assert entries() == before
        page.get_by_role("button", name=f"Yes: {label}").click()
    eventually(lambda: entries() > before)


def test_the_guide(tmp_path, page):
    def at_the_end(service):
        expect(page.locator("#record")).to_contain_text("Everyone gets one-click")
        status, events = service.status("checkout"), pd.read_csv(tmp_path / "events.csv")
        assert (status["state"], status["warnings"]) == ("archived", [])
        assert events.unit.nunique() == status["events"] > 5000
        assert events["metrics.revenue"].gt(0).equals(events.reward.gt(0))
        page.goto("about:blank")

    follow("shop.md", tmp_path, press=partial(press, page), then=at_the_end)


def test_the_form_creates_an_experiment(page):
    page.expected = ("404",)
    with Service() as service:
        page.goto(service.url)
        page.get_by_text("New experiment").click()
        values = {"title": "<i>first", "arms": "old, new", "baseline": "3", "traffic": "7000"}
        for name, value in values.items():
            page.locator(f"input[name={name}]").fill(value)
        page.get_by_role("button", name="Create").click()
        expect(page.locator("#record")).to_contain_text("Created, with the arms old, new")
        assert service.status("<i>first")["control"] == "old"
        page.goto("about:blank")
