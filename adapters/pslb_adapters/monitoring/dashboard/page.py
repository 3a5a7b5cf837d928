"""Putting the page together. Data reaches it as JSON and is only ever shown as text."""

from functools import cache
from importlib import resources, util
from pathlib import Path
from typing import Any

import msgspec

from ..overview import Overview

# The page's scripts, in the order in which they are loaded.
_SCRIPTS = [
    f"{name}.js"
    for name in ("plotly", "view", "answer", "calendar", "comparisons", "steering", "chart", "main")
]
# The media type of each of the page's files.
ASSETS = {"style.css": "text/css"} | dict.fromkeys(_SCRIPTS, "text/javascript")
# The content security policy. Plotly styles its charts inline.
POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "frame-ancestors 'self'"
)


@cache
def asset(name: str) -> str:
    """Return one of `ASSETS`. Plotly's script comes from its package, without importing it."""
    if name == "plotly.js":
        package = util.find_spec("plotly")
        assert package is not None and package.origin is not None
        return (Path(package.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")
    return resources.files(__package__).joinpath("static", name).read_text("utf-8")


def live_page() -> str:
    """Return the page that holds no data, and keeps asking the service for it."""
    scripts = "".join(f'<script src="static/{name}"></script>' for name in _SCRIPTS)
    return _page('<link rel="stylesheet" href="static/style.css">', scripts)


def with_overview(data: dict[str, Any]) -> dict[str, Any]:
    """Return a `History.chart` with the words that the page leads with."""
    return data | {"overview": Overview.of(data["status"])}


def report_page(data: dict[str, Any]) -> str:
    """Return the page as one file that needs nothing else, with a `History.chart` inside it."""
    payload = msgspec.json.encode(with_overview(data)).decode().replace("<", "\\u003c")
    scripts = "".join(f"<script>{asset(name)}</script>" for name in _SCRIPTS)
    embedded = f'<script type="application/json" id="data">{payload}</script>'
    return _page(f"<style>{asset('style.css')}</style>", embedded + scripts)


def _page(style: str, scripts: str) -> str:
    head, middle, tail = asset("index.html").split("<!-- insert -->")
    return head + style + middle + scripts + tail
