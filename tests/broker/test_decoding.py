"""What a message may look like. These need no broker."""

import base64
import json
from types import SimpleNamespace
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import experiment
from pslb_adapters.errors import InputError
from pslb_adapters.ingest.records import BadRecord, Event
from pslb_adapters.ingest.validation import RecordReader
from pslb_adapters.kafka.dead_letters import DeadLetters
from pslb_adapters.kafka.messages import Decoder
from pslb_adapters.kafka.readability import Readability
from pslb_adapters.kafka.settings import KafkaSettings
from pslb_adapters.kafka.sorted_messages import SortedMessages

ROW = {"arm": "b", "reward": 7}
SOURCE = {"source": {"connector": "postgresql"}}


def decode(body, *fields, filters=(), headers=(), room=None, **keys):
    """The events as arms and rewards or else causes, the records, and the dead letters."""
    flags = KafkaSettings.from_flags("localhost:1", "t", fields=fields, filter=filters)
    test = experiment(name="test", **{"reward_range": [0, 100]} | keys)
    decoder = Decoder(flags, {"test": test}, "test", Readability())
    value = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    place = {"topic": "t", "partition": 0, "offset": 3, "timestamp": 1000}
    record = SimpleNamespace(value=value, key=b"key", headers=list(headers), **place)
    messages, letters = decoder.decode_all([record]), DeadLetters(flags)
    letters.size_limit, arrived = room or letters.size_limit, SortedMessages(messages)
    found = [summary(message.content) for message in messages]
    return (
        found,
        arrived.by_experiment["test"],
        letters.for_refused(arrived.refused, decoder.unpacker),
    )


def summary(content):
    if isinstance(content, Event):
        return "ab"[content.arm], content.reward, *content.metrics
    return content.error.cause if isinstance(content, BadRecord) else content


def wrapped(payload, *fields):
    return {"schema": {"type": "struct", "fields": list(fields)}, "payload": payload}


def change(op, after, before=None):
    return {"op": op, "before": before, "after": after} | SOURCE


@pytest.mark.parametrize(
    ("body", "fields"),
    [
        ({"data": {"v": ["b"]}, "reward": 7}, ["arm=data.v.0"]),
        ({"data.v": "b", "data": {"v": "a"}, "reward": 7}, ["arm=data.v"]),
        ({"payload": json.dumps(ROW)}, ["arm=payload.arm", "reward=payload.reward"]),
        (ROW | {"op": "c", "payload": 1, "events": [1]}, []),
        (wrapped(ROW), []),
        (wrapped(ROW), ["arm=payload.arm"]),
        (change("c", ROW), []),
        (change("r", json.dumps(ROW)), []),
        (change("u", ROW, ROW | {"reward": None}), []),
        (wrapped(change("c", ROW)), ["arm=after.arm", "reward=payload.after.reward"]),
        (b"\0\0\0\0\7" + json.dumps(ROW).encode(), []),
        ([ROW], []),
        ({"experiment": "test", "events": [ROW]}, []),
        ({"data": {"batch": [{"x": ROW}]}}, ["events=data.batch", "arm=x.arm", "reward=x.reward"]),
    ],
)
def test_one_event_in_many_shapes(body, fields):
    assert decode(body, *fields)[0] == [("b", 7)]


@pytest.mark.parametrize(
    ("body", "found"),
    [
        (change("d", None, ROW), []),
        (change("u", ROW | {"note": 1}, ROW), []),
        (change("u", ROW, ROW | {"reward": 0}), ["changed_row"]),
        (change("u", ROW), ["changed_row"]),
        (change("u", ROW, {"id": 1, "arm": None, "reward": None}), ["changed_row"]),
    ],
)
def test_a_row_counts_once(body, found):
    assert decode(body)[0] == decode(wrapped(body), "arm=after.arm")[0] == found


def test_updates_count_if_the_filter_asks_for_them():
    assert decode(change("u", ROW), filters=["op=u"])[0] == [("b", 7)]
    assert decode(change("c", ROW), filters=["op=u"])[0] == []


def test_connects_decimals_and_dates():
    decimal = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    row = {"arm": "a", "reward": base64.b64encode((1999).to_bytes(2)).decode(), "time": 19_000}
    columns = [
        {"field": "reward", "type": "bytes"} | decimal,
        {"field": "time", "type": "int32", "name": "io.debezium.time.Date"},
    ]
    after = {"field": "after", "type": "struct", "fields": columns}
    (event,) = decode(wrapped(change("c", row), after))[1].events
    assert (event.reward, event.time) == (19.99, 19_000 * 86_400)


def test_other_metrics_and_headers_as_fields():
    body, keys = {"reward": 1, "x": {"slow": 1}}, {"metrics": {"slow": {}}, "control": "a"}
    for field in ("metrics=x", "metrics.slow=x.slow"):
        found = decode(body, "arm=@header.v", field, headers=[("v", b"b")], **keys)[0]
        assert found == [("b", 1, 1)]


@pytest.mark.parametrize(
    ("filters", "count"),
    [
        (["kind=sale"], 1),
        (["kind=ping"], 0),
        (["kind=ping", "kind=sale"], 1),
        (["kind!=sale"], 0),
        (["kind=sale", "n.paid=true"], 1),
        (["kind=sale", "n.paid=false"], 0),
        (["n.count=2"], 1),
        (["arm"], 1),
        (["absent"], 0),
        (["@key=key"], 1),
        (["@header.v=x"], 0),
    ],
)
def test_filters(filters, count):
    body = ROW | {"kind": "sale", "n": {"paid": True, "count": 2}}
    assert decode(body, filters=filters)[::2] == ([("b", 7)] * count, [])


@pytest.mark.parametrize("test", ["=x", "kind==sale", "count > 3"])
def test_a_filter_that_cannot_mean_what_it_says(test):
    with pytest.raises(InputError, match="--filter takes"):
        decode(ROW, filters=[test])


def test_a_filter_keeps_what_it_could_not_read_out_of_the_dead_letters():
    (letter,) = decode(b"private", filters=["kind=sale"], headers=[("who", b"x")])[2]
    assert (letter.value, letter.key, dict(letter.headers).get("who")) == (b"", None, None)
    assert decode(b"private", filters=["@header.v=x"])[::2] == ([], [])


def test_only_the_bad_items_of_a_list_are_dead_letters():
    bad = {"arm": "z", "reward": 1}
    found, delivery, letters = decode({"id": "n", "events": [ROW, bad, 3, ROW | {"id": "own"}]})
    assert found == [("b", 7), "unknown_arm", "malformed", ("b", 7)]
    assert [record.id for record in delivery.events] == ["n/1", "n/2", "own"]
    assert [(json.loads(each.value), dict(each.headers)["pslb-item"]) for each in letters] == [
        (bad | {"id": "n/2"}, b"1"),
        (3, b"2"),
    ]


def test_totals_by_other_names_and_with_faults():
    total = {"id": 1, "arm": "a", "n": 10, "sum": 3, "job": "x"}
    body = {"type": "totals", "totals": [total, total | {"id": 2, "n": -1}]}
    _, delivery, (letter,) = decode(body, "count=n")
    assert delivery.totals[0, 3][0] == {"id": 1, "arm": "a", "count": 10, "sum": 3}
    assert dict(letter.headers)["pslb-reason"] == b"bad_count"


KEYS = """arm reward op after before source payload schema events totals type id count sum time unit
fields field name"""
KEY = st.sampled_from(KEYS.split())
JSON = st.recursive(
    st.none()
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.sampled_from(["a", "c", "u", "total", "outcome", "{}", "struct", "io.debezium.time.Date"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEY, inner),
)


@given(JSON | st.binary(), st.binary(max_size=3000), st.integers(600, 3000))
def test_nothing_stops_the_decoder_and_every_letter_fits(body, header, room):
    for letter in decode(body, "time=after.time", headers=[("h", header), ("n", None)], room=room)[
        2
    ]:
        sizes = (len(key) + len(value) + 4 for key, value in letter.headers)
        assert len(letter.value) + len(letter.key or b"") + sum(sizes) + 80 <= room


ITEM = st.fixed_dictionaries(
    {
        "arm": st.sampled_from(["a", "b", "a", "b", "z"]),
        "reward": st.sampled_from([0, 1, 2.5, 101]),
    },
    optional={
        "time": st.sampled_from([1_700_000_000, 1_700_000_000.5, 1_700_000_000_123, 4e9, 5, None]),
        "id": st.sampled_from(["x", "", 7]),
        "propensity": st.sampled_from([0.5, 0]),
        "experiment": st.sampled_from(["test", "other"]),
    },
)
KINDS = [{}, {"sampler": "adaptive"}, {"calendar": {}, "events_per_day": 100}]


@given(st.lists(ITEM, min_size=1, max_size=2), st.sampled_from(KINDS))
@settings(max_examples=400)
def test_the_quick_ways_give_what_the_careful_one_does(items, keys):
    def read(body):
        events = decode(body, **keys)[1].events
        return [(e.id, e.error.cause if isinstance(e, BadRecord) else repr(e)) for e in events]

    quick = read(items), read({"events": items})
    with mock.patch.object(RecordReader, "_plain", return_value=None):
        assert quick == (read({"events": items}),) * 2
