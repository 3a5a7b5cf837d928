"""Fixtures for a real browser."""

import re

import pytest
from playwright.sync_api import expect, sync_playwright

from servers import program

expect.set_options(timeout=90_000)

# Playwright's driver matches a pattern itself. A function would be asked about every request, and
# each would wait until the test's next call to Playwright.
_ELSEWHERE = re.compile(r"^(?!http://127\.0\.0\.1:|file:|data:)")


@pytest.fixture(scope="module")
def browser():
    """One window, kept open by a blank tab: a new one takes over a second."""
    path = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        window = playwright.chromium.launch(executable_path=path).new_context()
        window.new_page()
        yield window


def watch(page):
    """A list that gains the page's errors, its dialogs and its requests to other machines."""
    problems = []
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(str(error)))
    page.on("dialog", lambda dialog: (problems.append("dialog"), dialog.dismiss()))
    page.route(_ELSEWHERE, lambda route: (problems.append(route.request.url), route.abort()))
    return problems


@pytest.fixture
def page(browser):
    """A page that fails its test on an error, a dialog or a request that leaves this machine."""
    page = browser.new_page()
    page.expected, problems = (), watch(page)
    yield page
    page.close()
    assert [text for text in problems if not any(word in text for word in page.expected)] == []
