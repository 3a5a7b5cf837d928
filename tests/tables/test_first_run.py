"""Formats, and choosing columns and tables without flags."""

import json
import subprocess
import sys

import openpyxl
import pandas as pd
import pytest

import exports
from helpers import means, pslb, pslb_json, suggested
from pslb import PslbError, analyze


@pytest.fixture
def small(visitors):
    return visitors[::50].drop(columns="revenue")


def truth(rows):
    return rows.groupby("variant").converted.mean().to_dict()


@pytest.mark.parametrize(
    "names",
    [
        ("Kunde", "Besucht am", "Seite", "gekauft"),
        ("x0", "x1", "x2", "x3"),
        ("Customer ID", "signup_date", "con_treat", "made_purchase"),
    ],
)
def test_columns_by_their_values(small, random, names):
    log = small.set_axis(names, axis=1).assign(
        device=random.choice(["mobile", "desktop"], len(small)),
        birth_date="1990-01-05",
        age=random.integers(18, 80, len(small)),
    )
    result = analyze(log)
    assert (truth(small), result.status.start[:10]) == (means(result), "2026-03-02")


def test_a_row_of_data_is_no_header(tmp_path):
    (tmp_path / "log.csv").write_text(
        "who,side,did\n"
        + "".join(f"u{i}a,treatment,click\nu{i}b,control,view\n" for i in range(50))
    )
    assert means(analyze(tmp_path / "log.csv", reward="did=click", count="none")) == {
        "control": 0,
        "treatment": 1,
    }


def test_it_asks_once_with_a_command_that_works(small, random, save):
    log = pd.concat([small, small]).assign(
        colour=lambda t: t.pop("variant").map({"control": "red", "test": "blue"}),
        font=random.choice(["serif", "sans"], 2 * len(small)),
        clicked=0,
    )
    file = save(log[log.timestamp < "2026-03-12"], "my log.csv", date_format="%d/%m/%Y")
    refusal = pslb("replay", file, "--epsilon", "0.01", code=2)
    assert all(
        word in refusal.stderr for word in ("'colour' or 'font'", "'converted' or 'clicked'", "dmy")
    )
    arguments = suggested(refusal)
    assert arguments[-2:] == ["--date-order", "dmy"]
    assert pslb_json(*arguments)["start"][:10] == "2026-03-02"


@pytest.mark.parametrize("kind", ["xlsx", "ods"])
def test_a_sheet_for_each_arm(small, tmp_path, kind):
    with pd.ExcelWriter(path := tmp_path / f"book.{kind}") as book:
        pd.DataFrame({"About": ["Made up"], "Owner": ["us"]}).to_excel(book, sheet_name="Notes")
        for arm, rows in small.groupby("variant"):
            rows.drop(columns="variant").to_excel(book, sheet_name=arm, startrow=2, startcol=1)
    result = analyze(path)
    assert (truth(small), result.status.calendar.period) == (means(result), "1d")


def test_sheets_that_may_be_copies_are_not_added_up(small, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        small.to_excel(book, sheet_name="raw", index=False)
        small[5:].to_excel(book, sheet_name="cleaned", index=False)
    with pytest.raises(PslbError, match="sheet='raw'"):
        analyze(path)
    assert analyze(path, sheet="cleaned").status.events == len(small) - 5


def test_sheets_are_joined(small, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        small[small.converted == 1][["user_id"]].to_excel(book, sheet_name="buyers", index=False)
        small.drop(columns="converted").to_excel(book, sheet_name="visits", index=False)
    assert truth(small) == means(analyze(path))


def test_one_far_cell_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(PslbError, match="too large"):
        analyze(tmp_path / "book.xlsx")


@pytest.mark.parametrize("columns", [["converted"], ["user_id", "converted"]])
def test_a_file_for_each_arm(small, save, columns):
    files = [save(rows[columns], f"ab_{arm}_group.csv") for arm, rows in small.groupby("variant")]
    assert truth(small) == means(analyze(files))
    months = [save(small[columns], f"{month}.csv") for month in ("march", "april")]
    with pytest.raises(PslbError, match="Is each file an arm"):
        analyze(months)


@pytest.mark.parametrize("wrap", [list, lambda rows: {"count": 1, "data": rows}])
@pytest.mark.parametrize("indent", [None, 2])
def test_a_json_array(visitors, tmp_path, wrap, indent):
    rows = json.loads(visitors[::2].to_json(orient="records", date_format="iso"))
    (tmp_path / "log.json").write_text(json.dumps(wrap(rows), indent=indent))
    assert truth(visitors[::2]) == means(analyze(tmp_path / "log.json", reward="converted"))


@pytest.mark.parametrize(
    ("make", "files", "expected"),
    [
        (exports.totals_of_users, "totals.csv", [0.0595, 0.0398]),
        (exports.totals_of_visitors, "totals.csv", [0.0595, 0.0398]),
        (exports.totals_of_an_ad_platform, "totals.csv", [0.0595, 0.0398]),
        (exports.one_row_for_each_arm, "totals.csv", [0.04, 0.06]),
        (exports.orders_and_visitors, "orders.csv visitors.csv", [1.616, 2.418]),
        (exports.users_who_return, "visits.csv", [0.533, 0.392]),
        (exports.two_experiments, "log.csv", [0.228, 0.710, 0.432, 0.186]),
        (exports.load_test_points, "k6.json", [111.7, 211.1, 0, 0, 1, 1]),
        (exports.views_and_clicks, "events.csv", [0.232, 0.447]),
        (exports.exposures_and_conversions, "exposures.csv conversions.csv", [0.083, 0.266]),
        (exports.a_file_for_each_arm, "per_arm_control.csv per_arm_test.csv", [51.8, 59.75]),
        (exports.grouped_by_arm_without_times, "log.csv", [0.133, 0.390]),
        (exports.weekdays_in_place_of_dates, "log.csv", [0.52, 0.54]),
    ],
)
def test_common_exports_need_at_most_the_suggested_command(make, files, expected, random, tmp_path):
    for name, table in zip(files.split(), make(random), strict=True):
        (tmp_path / name).write_text(table if isinstance(table, str) else table.to_csv(index=False))
    run = pslb("replay", *files.split(), "--json", cwd=tmp_path)
    if "Try:" in run.stderr:
        run = pslb(*suggested(run), cwd=tmp_path)
    found = json.loads(run.stdout)
    statuses = [found] if "arms" in found else list(found.values())
    assert [s["held"] for s in statuses if s["held"]] == []
    assert [arm["mean"] for s in statuses for arm in s["arms"]] == pytest.approx(expected, rel=3e-3)


def test_a_plain_replay_loads_no_database(small, save):
    script = "import sys, pslb; pslb.analyze(sys.argv[1]); print('duckdb' in sys.modules)"
    assert (
        subprocess.check_output([sys.executable, "-c", script, save(small)], text=True) == "False\n"
    )


def test_an_even_split_is_suggested_and_not_assumed(small, random):
    log = small.assign(
        segment=small.pop("variant").map({"control": "red", "test": "blue"}),
        area=random.choice(["town", "farm"], len(small), p=[0.8, 0.2]),
    )
    with pytest.raises(PslbError, match="arm='segment'"):
        analyze(log[["area", "segment", "converted"]])


def test_tables_as_pandas_writes_them(small, tmp_path):
    sums = small.groupby(["variant", small.timestamp.dt.date]).converted.agg(
        users="size", conversions="sum"
    )
    sums.to_excel(tmp_path / "merged.xlsx")
    small.to_json(tmp_path / "columns.json", date_format="iso")
    small.to_json(tmp_path / "split.json", orient="split", date_format="iso")
    for name in ("merged.xlsx", "columns.json", "split.json"):
        assert truth(small) == means(analyze(tmp_path / name))
