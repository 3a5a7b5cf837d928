"""A file as people save it gives the same result as a clean one."""

import gzip
import io
import json
import random
from datetime import UTC, datetime, timedelta, timezone

import pyarrow as pa
import pyarrow.parquet
import pytest

from helpers import codes, coins
from pslb_adapters.errors import InputError

NAMES = ["Café, large", "Tea"]
START = datetime(2026, 3, 1, tzinfo=UTC)
ARMS, HITS = coins([0.2, 0.5], 600)
EVENTS = [
    (START + timedelta(hours=i), NAMES[arm], hit)
    for i, (arm, hit) in enumerate(zip(ARMS.tolist(), HITS.astype(int).tolist(), strict=True))
]
SHUFFLED = random.Random(0).sample(EVENTS, len(EVENTS))
DAY = {"metric": "reward", "regimes": {"max_length": "1d"}}


def log(
    header="timestamp,arm,reward",
    time="{:%Y-%m-%d %H:%M:%S}".format,
    arm='"{}"'.format,
    reward=str,
    mark=",",
    events=SHUFFLED,
):
    rows = [mark.join([time(t), arm(a), reward(r)]) for t, a, r in events]
    return "\n".join([header.replace(",", mark), *rows]) + "\n"


def parquet(**types):
    table = pa.table(
        dict(zip(("timestamp", "arm", "reward"), zip(*SHUFFLED, strict=True), strict=True))
    )
    for name, kind in types.items():
        table = table.set_column(table.column_names.index(name), name, table[name].cast(kind))
    pa.parquet.write_table(table, buffer := io.BytesIO())
    return buffer.getvalue()


CLEAN = log()
LINES = CLEAN.splitlines()
JSON = "".join(
    json.dumps({"Time": t.isoformat(), "arm": a, "reward": bool(r)}) + "\n" for t, a, r in SHUFFLED
)
SAME = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": log(mark="\t", arm=str),
    "semicolons": log(mark=";", arm=str, reward="{},00".format),
    "title": "Export of March, all shops\nsep=,\n\n" + CLEAN,
    "empty rows": CLEAN.replace("1\n", "1\n\n").replace("0\n", "0\n,,\n"),
    "repeated header": "\n".join([*LINES[:99], *LINES[:1], *LINES[99:]]),
    "spaces": log(" Time Stamp , VARIANT,Converted ", arm=' "{}" '.format, reward=" {} ".format),
    "letter case": CLEAN.replace("Tea", "TEA ", 30),
    "words": log(reward=lambda r: ["FALSE", "yes"][r]),
    "percent": log(reward=lambda r: f"{100 * r}%"),
    "index column": "\n".join(f"{i - 1 if i else ''},{line}" for i, line in enumerate(LINES)),
    "row names": "\n".join([LINES[0], *(f"{i},{line}" for i, line in enumerate(LINES[1:]))]),
    "trailing commas": LINES[0] + "\n" + ",\n".join(LINES[1:]),
    "line break in a field": "\n".join(f'{line},"a\nnote"' for line in LINES),
    "iso with offset": log(
        time=lambda t: t.astimezone(timezone(timedelta(hours=t.hour % 3))).isoformat()
    ),
    "epoch seconds": log(time=lambda t: f"{t.timestamp():.0f}"),
    "epoch milliseconds": log(time=lambda t: f"{t.timestamp() * 1000:.0f}"),
    "epoch in mixed units": log(time=lambda t: f"{t.timestamp() * 1000 ** (t.hour % 3):.0f}"),
    "day first": log(time="{:%d/%m/%Y %H:%M}".format),
    "month first": log(time="{:%m/%d/%y %I:%M %p}".format),
    "dots": log(time="{:%d.%m.%Y %H:%M:%S}".format),
    "month names": log(time='"{:%b %d, %Y %H:%M}"'.format),
    "packed": log(time="{:%Y%m%d%H%M%S}".format),
    "date and hour": log("date,hour,arm,reward", time="{:%Y%m%d,%H}".format),
    "date and time": log("date,time,arm,reward", time="{:%d/%m/%Y,%H:%M}".format),
    "sorted": log(events=EVENTS),
    "json lines": JSON,
    "parquet": parquet(),
    "parquet with other types": parquet(
        reward=pa.bool_(), arm=pa.dictionary(pa.int8(), pa.string())
    ),
    "gzipped parquet": gzip.compress(parquet()),
}


def test_the_clean_file(replay):
    status = replay(CLEAN, declare=DAY)
    assert [(arm.name, arm.events) for arm in status.arms] == [
        (NAMES[a], (a == ARMS).sum()) for a in (0, 1)
    ]
    assert [arm.mean for arm in status.arms] == pytest.approx(
        [HITS[a == ARMS].mean() for a in (0, 1)]
    )
    assert (replay.experiment.regimes.max_length, status.rejected) == (24, {})


@pytest.mark.parametrize("spelling", SAME)
def test_the_same_result(replay, spelling):
    assert replay(SAME[spelling], declare=DAY) == replay(CLEAN, declare=DAY)


@pytest.mark.parametrize("spelling", SAME)
def test_the_same_result_across_block_boundaries(replay, small_blocks, spelling):
    assert replay(SAME[spelling], declare=DAY) == replay(log(events=EVENTS), declare=DAY)


def test_several_files_of_different_kinds(replay):
    halves = (
        log(events=EVENTS[300:], mark=";").encode("utf-16"),
        log("time,group,click", events=EVENTS[:300]),
    )
    assert replay(*halves, declare=DAY) == replay(CLEAN, declare=DAY)


def test_a_later_date_settles_the_order_of_day_and_month(replay, small_blocks):
    day_first = log(time="{:%d/%m/%Y %H:%M}".format, events=EVENTS)
    assert replay(day_first, declare=DAY) == replay(CLEAN, declare=DAY)


def test_ambiguous_dates_stop_the_replay_only_when_they_matter(replay):
    early = {"time": "{:%d/%m/%Y %H:%M}".format, "events": EVENTS[:200]}
    assert "ambiguous_dates" in codes(replay(log(**early)))
    for content, declare in ((log(**early), DAY), (log(**early | {"events": EVENTS[200::-1]}), {})):
        with pytest.raises(InputError, match=r"line 2: '0\d/03/2026.*--date-order"):
            replay(content, declare=declare)
    assert replay(log(**early), declare=DAY, date_order="dmy").events == 200


@pytest.mark.parametrize(
    ("mark", "values"),
    [
        (";", ["1.234,5", "-0,5"]),
        (";", ["1 234,50 €", "(0,5)"]),
        (",", ['"$1,234.50"', "−0.5"]),
        ("\t", ["1234,5", "-5e-1"]),
    ],
)
def test_amounts(replay, mark, values):
    status = replay(f"arm{mark}revenue\na{mark}{values[0]}\nb{mark}{values[1]}\n")
    assert [arm.mean for arm in status.arms] == [1234.5, -0.5]


@pytest.mark.parametrize(
    "content",
    ['arm,spend\na,"1,234"\nb,7\n', "arm;spend\na;1.234\nb;7\n", "arm,spend\na,1.234\nb,700\n"],
)
def test_an_ambiguous_number_is_not_guessed(replay, content):
    with pytest.raises(InputError, match=r"line 2.*--decimal"):
        replay(content)
    means = {replay(content, decimal=mark).arms[0].mean for mark in ("point", "comma")}
    assert means == {1234, 1.234}


def test_a_named_encoding(replay):
    status = replay("arm,reward\nŁódź,1\nb,0\n".encode("cp1250"), encoding="cp1250")
    assert status.leader == "Łódź"


def test_a_spreadsheets_time_stays_in_its_hour(replay):
    eight_in_the_morning = "46100.3333333333"
    status = replay(
        "date,arm,reward\n" + f"{eight_in_the_morning},a,0\n{eight_in_the_morning},b,1\n" * 50
    )
    assert status.time == "2026-03-19T08:00:00+00:00"
