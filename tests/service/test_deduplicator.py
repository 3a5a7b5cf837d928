"""The one de-duplicator, against a dictionary."""

import random

import pytest

from pslb_adapters.ingest.deduplicator import Deduplicator, IdConflict


def random_events(seed, count):
    chance = random.Random(seed)
    keys = (str(max(n - chance.choice([0, 0, 1, 50]), 0)) for n in range(count))
    return [(key, int(key) % 2, float(chance.random() < 0.1)) for key in keys]


def repeats(deduplicator, events, size):
    found = {}
    for begin in range(0, len(events), size):
        batch = deduplicator.repeats(*zip(*events[begin : begin + size], strict=True))
        found |= {begin + position: conflict for position, conflict in batch.items()}
    return found


@pytest.mark.parametrize("size", [1, 77, 50_000])
@pytest.mark.parametrize("capacity", [200, float("inf")])
def test_it_agrees_with_a_dictionary_in_batches_of_any_size(capacity, size):
    events = random_events(0, 3000 if size == 1 else 40_000)
    first, versions, expected = {}, set(), {}
    for position, (key, arm, reward) in enumerate(events):
        if key in first:
            is_new = (key, reward) not in versions
            expected[position] = IdConflict(arm, first[key], False) if is_new else None
        first.setdefault(key, reward)
        versions.add((key, reward))
    assert repeats(Deduplicator(capacity), events, size) == expected


def test_it_remembers_its_capacity_and_not_much_more_through_a_restart():
    deduplicator = Deduplicator(1000)
    for begin in range(0, 20_000, 333):
        keys = list(map(str, range(begin, begin + 333)))
        deduplicator.repeats(keys, [0] * 333, [1.0] * 333)
        stored, deduplicator = deduplicator.dump(), Deduplicator(1000)
        deduplicator.load(stored)
        assert stored.size <= 2000
    latest = list(map(str, range(begin + 333 - 1000, begin + 333)))
    assert deduplicator.repeats(latest, [0] * 1000, [1.0] * 1000) == dict.fromkeys(range(1000))
