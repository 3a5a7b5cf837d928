"""Telling the events that count from repeats and rejections."""

from collections.abc import Sequence
from functools import lru_cache

from pslb_stream import EventError, Experiment
from pslb_stream.design.measures import measures_of

from ..ingest.counters import Counters
from ..ingest.deduplication import RecentIds, hash_ids
from ..ingest.validation import Event, LostEvent, Parsed


@lru_cache(maxsize=64)
def _measures(experiment: Experiment) -> list[Experiment]:
    return list(measures_of(experiment).values())


def sift(
    parsed: Sequence[Parsed], experiment: Experiment, ids: RecentIds, counters: Counters
) -> tuple[list[Event], bytes]:
    """The good events whose ids are new, and the hashes of the new ids. The others are counted."""
    plain = [event for key, event in parsed if key is None and type(event) is tuple]
    if len(plain) == len(parsed):
        return plain, b""
    compares, keys = counters.compares_ids, []
    for key, event in parsed:
        if key is None:
            continue
        # A retry must not count a bad event again, yet a corrected one with its id must get in.
        if isinstance(event, EventError):
            keys.append("rejected\0" + key)
        else:
            keys += (key, f"{event[1]}\0{key}") if compares and event[1] else (key,)
    hashes = hash_ids(keys)
    flags = ids.add(hashes)
    events, is_new = list[Event](), iter(flags)
    for key, event in parsed:
        repeated = key is not None and not next(is_new)
        if isinstance(event, EventError):
            if not repeated:
                counters.reject(event.cause)
                if isinstance(event, LostEvent):
                    for measure, value in zip(_measures(experiment), event.values, strict=True):
                        counters.lost(measure.metric).add(event.arm, measure, value)
            continue
        other_reward = key is not None and compares and event[1] and next(is_new)
        if not repeated:
            events.append(event)
            continue
        counters.repeat("event")
        if other_reward:
            counters.reject("conflicting_id")
            arm = experiment.names[int(event[0])]
            counters.lost(experiment.metric).repeat(arm, experiment, 0.0, event[1])
    return events, hashes[flags].tobytes()
