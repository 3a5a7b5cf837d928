import csv
import gzip

import pytest

from helpers import codes, coins
from pslb_adapters.errors import InputError
from pslb_stream.diagnostics.causes import causes_in_words

ARMS, HITS = coins([0.2, 0.5], 2000)
GOOD = [
    f"{1_700_000_000 + i},{'ab'[a]},{r:.0f},0.5"
    for i, (a, r) in enumerate(zip(ARMS, HITS, strict=True))
]
HEADER = "time,arm,reward,propensity"
DECLARED = {"arms": ["a", "b"], "reward_range": [0, 1]}
BAD = {
    "missing_reward": "1700000000,a,,0.5",
    "bad_reward": "1700000000,b,NaN,0.5",
    "reward_out_of_range": "1700000000,a,7,0.5",
    "unknown_arm": "1700000000,=cmd(),1,0.5",
    "missing_arm": "1700000000,,1,0.5",
    "bad_propensity": "1700000000,b,1,0",
    "bad_time": "soon,a,1,0.5",
    "short_row": "=1700000000,a",
    "long_row": "1700000000,a,0,5,0.5",
    "malformed": '1700000000,"a,1,0.5',
}


@pytest.mark.parametrize("cause", BAD)
@pytest.mark.parametrize("blocks", ["one", "many"])
def test_a_bad_row_is_counted_with_its_line(replay, request, cause, blocks):
    if blocks == "many":
        request.getfixturevalue("small_blocks")
    content = "\n".join(["A title", HEADER, *GOOD[:1500], BAD[cause], *GOOD[1500:]])
    status = replay(content, declare=DECLARED)
    assert (status.events, status.rejected) == (2000, {cause: 1})
    assert f"{causes_in_words({cause: 1})} (line 1503)" in status.warnings[0].message
    with pytest.raises(InputError, match=f"line 1503: {cause.replace('_', ' ')}"):
        replay(content, declare=DECLARED, strict=True)


def test_bad_rows_are_written_as_text(replay, tmp_path):
    replay(
        "\n".join([HEADER, *BAD.values(), *GOOD]), declare=DECLARED, bad_rows=tmp_path / "bad.csv"
    )
    with (tmp_path / "bad.csv").open(newline="") as file:
        rows = [(int(row["line"]), row["cause"], row["row"]) for row in csv.DictReader(file)]
    assert rows == [
        (i, c, f"'{row}" if row.startswith("=") else row)
        for i, (c, row) in enumerate(BAD.items(), 2)
    ]


@pytest.mark.parametrize(
    ("extra", "first"),
    [
        ([BAD["missing_reward"], BAD["bad_reward"]] * 100, "many_rejections"),
        ([BAD["bad_reward"]] * 30, "uneven_rejections"),
    ],
)
def test_doubt_comes_first(replay, extra, first):
    status = replay("\n".join([HEADER, *GOOD, *extra]))
    assert codes(status) == [first, "bad_rows"]
    assert status.verdicts.observed.approximate


def test_a_typing_error_is_not_an_arm(replay):
    status = replay("\n".join(["time,arm,reward,other", *GOOD * 3, "1700000000,bb,1,"]))
    assert ([arm.name for arm in status.arms], status.rejected) == (["a", "b"], {"unknown_arm": 1})


def test_rows_are_deduplicated_only_by_a_named_id(replay):
    content = "id,arm,reward\n1,a,1\n2,b,0\n1,a,1\n,b,0\n,b,0\n"
    assert replay(content).events == 5
    status = replay(content, id="id", strict=True)
    assert (status.events, status.rejected) == (4, {"duplicate": 1})


def test_a_repeated_id_with_other_content_is_no_mere_duplicate(replay):
    status = replay("id,arm,reward\n1,a,1\n1,a,0\nNULL,b,0\nNULL,b,0\n", id="id")
    assert (status.events, status.rejected) == (3, {"conflicting_id": 1})
    assert codes(status)[0] == "many_rejections"


@pytest.mark.parametrize("notes", [('"open', 'tv 55"'), ('"', '"')])
def test_two_stray_quotes_do_not_swallow_the_rows_between_them(replay, notes):
    rows = [f"{row}," for row in GOOD]
    rows[100], rows[900] = rows[100] + notes[0], rows[900] + notes[1]
    status = replay("\n".join([f"{HEADER},note", *rows]))
    assert status.events == 2000 - status.rejected["malformed"] >= 1998


def test_blanks(replay):
    content = "arm,revenue\na,\nb,5\nNA,1\nb,NA\na,3\n"
    assert replay(content).rejected == {"missing_reward": 2, "missing_arm": 1}
    assert [arm.mean for arm in replay(content, missing_reward=0).arms] == [1.5, 2.5]


def test_a_latency_is_minimised(replay):
    assert replay("arm,latency\nfast,100\nslow,200\n").leader == "fast"
    assert "lower reward" in replay.notes


def test_json_with_a_title_and_nested_keys(replay):
    lines = [f'{{"p": {{"test": {{"name": "{arm}"}}}}, "reward": 1}}' for arm in "ab"]
    assert replay("\n".join(["# export", *lines]), arm="p.test.name").events == 2


def test_a_bad_json_line_is_counted(replay):
    status = replay('{"arm":"a","reward":1}\n[1]\n{"arm":"b"}\n{"arm":\n{"arm":"b","reward":0}')
    assert (status.events, status.rejected) == (2, {"malformed": 2, "missing_reward": 1})


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("arm,reward\n", {}, "no usable rows"),
        ("arm,reward\na,x\n", {}, r"1 with an unreadable reward \(line 2\)"),
        ("arm,reward\na,1\na,0\n", {}, "only one arm"),
        ("a,1\nb,0\n", {}, "add a header row"),
        ("just words\n", {}, "no header"),
        (
            "arm,click,spend\na,1,2\n",
            {},
            "'click' or 'spend'. Choose with --reward.*arm, click, spend",
        ),
        ("arm,reward\na,1\n", {"reward": "visits"}, "no column is called 'visits'"),
        ("arm,x,x\na,1,2\n", {"reward": "x"}, "several columns are called"),
        ("arm,reward\na,1\n", {"arm": "reward", "reward": "reward"}, "two roles"),
        (
            "user,reward\n" + "".join(f"u{i},1\n" for i in range(5000)),
            {"arm": "user"},
            "looks like a user",
        ),
        (
            "user,reward\n" + "".join(f"u{i},1\n" for i in range(50)),
            {"arm": "user"},
            "looks like a user",
        ),
        ("arm,reward\na," + "1" * 5_000_000, {}, "line 2: a line may be at most 1 MB"),
        (b"PK\x03\x04....", {}, "Excel workbook"),
        ("\n<!DOCTYPE html>\n<html><td>a,b</td>\n", {}, "saved web page"),
        (b"PAR1 and nothing", {}, "cannot be read as Parquet"),
        (bytes(range(256)) * 9, {}, "not text"),
        (gzip.compress("\n".join([HEADER, *GOOD]).encode())[:-50], {}, "unfinished gzip"),
        ('[{"arm": "a", "reward": 1},', {}, "JSON array, but is damaged"),
        ("arm,reward\na,1\n", {"encoding": "rot13"}, "--encoding rot13 is not known"),
    ],
    ids=range(20),
)
def test_a_log_that_cannot_be_used_says_why(replay, content, options, message):
    with pytest.raises(InputError, match=message):
        replay(content, **options)


def test_features_from_a_second_file(replay, tmp_path):
    arms, rewards = coins([0.2, 0.3, 0.4, 0.5], 20_000)
    content = "item,click\n" + "".join(f"{a},{r}\n" for a, r in zip(arms, rewards, strict=True))
    file = tmp_path / "items.csv"
    file.write_text(";item;price;kind\n0;3;4,5;x\n1;2;3,5;x\n2;1;2,5;x\n3;0;1,5;X\n4;9;0;y\n")
    status = replay(content, arm="item", features=file)
    assert replay.experiment.arms["1"] == (1, 2.5, 1)
    assert [arm.mean for arm in status.arms] == pytest.approx([0.2, 0.3, 0.4, 0.5], abs=0.015)
    assert codes(status) == ["estimated_from_log"]
    for text, message in (
        ("item,price\n0,1\n1,2\n2,3\n", "must list the arm '3' once"),
        ("item,price\n0,1\n1,2\n2,\n3,4\n", "line 4"),
        ("item," + ",".join(f"f{i}" for i in range(300)) + "\n", "The limit is 200"),
    ):
        file.write_text(text)
        with pytest.raises(InputError, match=message):
            replay(content, arm="item", features=file)
