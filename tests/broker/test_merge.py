"""The merge by time, through any interleaving of reads and crashes."""

import random

import msgspec
from hypothesis import given
from hypothesis import strategies as st

from pslb_adapters.ingest.records import Event
from pslb_adapters.kafka.latecomers import Latecomers
from pslb_adapters.kafka.merge import PartitionPosition, TimeMerge, TopicPosition
from pslb_adapters.kafka.messages import Message

NOW = 1e9


def message(time, offset=0, partition=0, number=0):
    return Message(time, offset, partition, number, ("test",), Event(0, 1.0, 0.5, time, True), None)


def record(chance, offset, partition):
    """A single event, nothing of ours, or a list that reaches far ahead and has equal times."""
    start = offset * (partition + 1) + chance.uniform(0, 5)
    if chance.random() < 0.5:
        return [message(start, offset, partition)] if chance.random() < 0.9 else []
    times = [start, *(start + chance.randrange(40) for _ in range(chance.randrange(9)))]
    chance.shuffle(times)
    return [message(time, offset, partition, number) for number, time in enumerate(times, 1)]


@given(st.integers(0, 10**6))
def test_every_message_comes_once_and_in_order(seed):
    chance = random.Random(seed)
    logs = {p: [record(chance, offset, p) for offset in range(200)] for p in range(3)}
    position, released = {p: PartitionPosition(0) for p in logs}, []
    merge, read_to = TimeMerge(5, position), dict.fromkeys(logs, 0)
    while any(place.first < 200 for place in position.values()):
        partition = chance.choice(list(logs))
        fetched = logs[partition][read_to[partition] :][: chance.randrange(60)]
        merge.add(partition, [message for items in fetched for message in items], NOW)
        read_to[partition] += len(fetched)
        released += merge.release([p for p in logs if read_to[p] < 200])
        position = merge.position(read_to, {})
        if chance.random() < 0.1:
            position = msgspec.json.decode(msgspec.json.encode(position), type=TopicPosition)
            merge, read_to = TimeMerge(5, position), {p: at.first for p, at in position.items()}
    assert released == sorted(m for log in logs.values() for items in log for m in items)


def test_a_partition_far_ahead_is_paused():
    merge = TimeMerge(5, {})
    merge.add(0, [message(i, i) for i in range(30_000)], NOW)
    merge.add(1, [message(3, 0, 1)], NOW)
    assert (merge.release([0, 1]), merge.ahead([0, 1])) == ([], {0})


def test_a_wrong_time_at_the_end_of_a_fetch_releases_nothing_early():
    merge = TimeMerge(5, {})
    merge.add(0, [message(i, i) for i in range(100)], NOW)
    merge.add(1, [message(1, 0, 1), message(NOW - 1, 1, 1)], NOW)
    merge.add(1, [message(2 * NOW, i, 1) for i in range(2, 50)], NOW)
    assert merge.release([0, 1]) == []


def test_times_in_the_future_do_not_make_the_rest_late():
    latecomers = Latecomers({"test": 5}, {"test": 100}, {"test": "ab"})
    latecomers.screen([message(101), message(NOW - 1), *[message(2 * NOW)] * 50], NOW)
    latecomers.screen(both := [message(90), message(102)], NOW)
    assert (both[0].error.cause, both[1]) == ("late_event", message(102))
