"""The browser's fixture, on which the dashboard's tests rest."""

from browsing import watch
from servers import eventually, web_server


def test_a_page_goes_on_while_its_test_waits_outside_the_browser(page):
    paths = []
    with web_server(lambda request, body: (200, paths.append(request.path))) as url:
        page.goto(url)
        page.evaluate("void setTimeout(() => fetch('/later'), 200)")
        assert eventually(lambda: "/later" in paths, seconds=20)


def test_a_request_to_another_name_is_stopped_and_noted(browser):
    paths = []
    with web_server(lambda request, body: (200, paths.append(request.path))) as url:
        page, other = browser.new_page(), f"{url.replace('127.0.0.1', 'localhost')}/other"
        problems = watch(page)
        page.goto(url)
        page.evaluate("url => fetch(url).catch(() => {})", other)
        page.close()
    assert other in problems
    assert "/other" not in paths
