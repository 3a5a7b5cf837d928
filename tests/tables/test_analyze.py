import html
from datetime import timedelta

import duckdb
import nbclient
import nbformat
import numpy as np
import polars as pl
import pyarrow as pa
import pytest

from helpers import HOSTILE, ROOT, means, pslb_json
from pslb import PslbError, analyze

KINDS = {
    "pandas": lambda frame: frame,
    "indexed": lambda frame: frame.set_index("timestamp").astype(
        {"variant": "category", "converted": bool}
    ),
    "polars": lambda frame: pl.from_pandas(frame).with_columns(
        pl.col("variant").cast(pl.Categorical)
    ),
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.table,
    "duckdb": lambda frame: duckdb.connect().from_df(frame),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_table_gives_what_replay_gives(visitors, save, kind):
    visitors = visitors[::5]
    flags = ["--reward", "converted", "--max-gap", "60%", "--guardrail", "revenue=1"]
    result = analyze(
        KINDS[kind](visitors), reward="converted", max_gap="60%", guardrail={"revenue": 1}
    )
    assert result.status.to_dict() == pslb_json("replay", save(visitors), *flags)
    frame = result.to_frame()
    assert type(frame).__module__.startswith("polars" if kind in ("polars", "lazy") else "pandas")
    assert list(frame["lift"])[1] == result.status.comparisons[0].lift


def test_values_as_python_has_them(visitors):
    log = visitors.assign(variant=(visitors.variant == "test") * 1, user_id=visitors.user_id + 1e12)
    log["converted"] = log.converted.astype(object)
    log.loc[5, "converted"] = "oops"
    keywords = {"control": np.int64(1), "split": {0: 1, 1: 1}, "window": timedelta(days=2)}
    status = analyze(
        log, reward="converted", unit="user_id", as_of=log.timestamp.max(), **keywords
    ).status
    assert (status.control, status.rejected["bad_reward"], "several_arms" in status.rejected) == (
        "1",
        1,
        False,
    )


@pytest.mark.parametrize(
    ("table", "keywords", "message"),
    [
        (None, {"rewrd": "x"}, "Did you mean 'reward'"),
        (None, {"per_unit": "median"}, "per_unit"),
        (None, {}, "Try adding reward='converted'"),
        (None, {"reward": "converted", "window": "1d"}, "--window needs --unit"),
        (3, {}, "int cannot be read as a table"),
    ],
)
def test_mistakes(visitors, table, keywords, message):
    with pytest.raises(PslbError, match=message):
        analyze(visitors if table is None else table, **keywords)


@pytest.mark.parametrize("control", [None, HOSTILE[0]])
@pytest.mark.parametrize("summed", [False, True])
def test_displays_keep_names_as_text(visitors, tmp_path, control, summed):
    log = visitors.replace({"control": HOSTILE[0], "test": "<b>x"})[
        ["variant", "timestamp", "converted"]
    ]
    sums = log.groupby("variant").converted.agg(visitors="size", conversions="sum")
    result = analyze(sums if summed else log, control=control)
    assert log.groupby("variant").converted.mean().to_dict() == means(result)
    html, figure = result._repr_html_(), result.plot()
    assert ("<script" in html, "<b>" in html, html.count("<polyline")) == (
        False,
        False,
        1 if control else 2,
    )
    (line,) = (trace for trace in figure.data if trace.name == "&lt;b&gt;x")
    shown = (
        result.status.comparisons[0].lift
        if control
        else log[log.variant == "<b>x"].converted.mean()
    )
    assert line.y[-1] == pytest.approx(shown, rel=1e-3)
    result.report(tmp_path / "report.html")
    assert HOSTILE[0] not in (tmp_path / "report.html").read_text()


def test_without_pandas(visitors, monkeypatch):
    monkeypatch.setattr("pslb.results.find_spec", lambda name: None)
    assert analyze(pa.table(visitors), reward="converted").to_frame().num_rows == 2


def test_the_example_notebook(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "analysis.ipynb", 4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [
        out["data"] for cell in notebook.cells for out in cell.get("outputs", ()) if "data" in out
    ]
    pages = [data["text/html"] for data in shown if "<svg" in data.get("text/html", "")]
    assert "<h4>Ship one-click: converted" in pages[0]
    assert any("application/vnd.plotly.v1+json" in data for data in shown)
    assert (tmp_path / "report.html").exists()


def test_a_result_leads_with_its_conclusion_and_its_frame_has_both_intervals():
    totals = {"variant": ["old", "new"], "visitors": [6000, 6100], "conversions": [240, 366]}
    result = analyze(totals)
    conclusion = result.status.conclusion
    for shown in (repr(result), html.unescape(result._repr_html_())):
        assert conclusion.headline in shown
        assert f"{conclusion.assumption} If it still runs, pass ongoing=True." in shown
        assert result.status.recommendation.headline not in shown
    new = result.to_frame().set_index("arm").loc["new"]
    assert new.lift_lower == result.status.comparisons[0].lift_lower < new.conclusion_lift_lower
    assert (new.conclusion_against, new.conclusion_p_value) == (
        "old",
        conclusion.comparisons[0].p_value,
    )
    ongoing = analyze(totals, ongoing=True)
    assert repr(ongoing).startswith(ongoing.status.recommendation.headline)
