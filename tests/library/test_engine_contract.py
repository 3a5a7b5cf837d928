"""One suite of checks for every rule, sampler and tracker."""

import json
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import ROOT, fed, timed_stream, world
from pslb_stream import Engine, EventError, run
from pslb_stream.simulation.simulator import Simulator
from pslb_stream.spec.declarations import SELECTABLE_RULES

TWO = [(0.6, [0.1, 0.9]), (0.4, [0.85, 0.75])]
LINEAR = [(0.5, [0.9, 0.1, 0.5]), (0.5, [0.8, 0.9, 0.85])]
FEATURES = {"a": [1, 0], "b": [0, 1], "c": [0.5, 0.5]}
KNOWN = {"min_length": 3000, "max_count": 2}
DETECT = {"lengths": (3000,), "paper": {"detect_every": 2}, "declare": KNOWN}
DAILY = {"calendar": {"timezone": "Europe/Berlin"}, "events_per_day": 1000}
EVENTS = 70_000

CASES = {
    "betting": world(TWO, epsilon=0.2, rules=["betting"]),
    "observed": world(TWO, target="observed", min_events=5000),
    "paper": world(TWO, epsilon=0.9, rules="paper", **DETECT),
    "naive": world(TWO, (20,), epsilon=0.9, rules=["naive"]),
    "all rules": world(TWO, epsilon=0.3, **DETECT),
    "learned": world(TWO, epsilon=0.05, rules="learned", **DETECT),
    "per-regime": world(TWO, epsilon=0.2, target="per-regime", **DETECT),
    "adaptive": world(LINEAR, epsilon=0.2, sampler="adaptive"),
    "adaptive features": world(LINEAR, epsilon=0.2, sampler="adaptive", arms=FEATURES),
    "xy": world(LINEAR, epsilon=0.2, sampler="xy", arms=FEATURES),
    "fixed, minimised": world(TWO, epsilon=0.9, sampler=[3, 1], goal="min"),
    "adwin": world(TWO, (9000,), target="observed", check_every=16, declare={"tracker": "adwin"}),
    "page-hinkley": world(TWO, epsilon=0.2, declare={"tracker": "page-hinkley"}),
    "calendar": world(TWO, epsilon=0.2, calendar={"cycle": "2d"}, events_per_day=2000),
    "calendar, adaptive features": world(
        LINEAR, epsilon=0.2, sampler="adaptive", arms=FEATURES, **DAILY
    ),
    "calendar of a plan": world(TWO, duration="5w", **DAILY),
    "a plan in events": world(TWO, duration=50_001, sampler="adaptive"),
    "calendar and all rules": world(
        TWO, epsilon=0.3, rules=list(SELECTABLE_RULES), **DETECT, **DAILY
    ),
}
every_case = pytest.mark.parametrize("case", CASES)
cuts = st.lists(st.integers(0, EVENTS), max_size=8)


@cache
def reference(case):
    arms, rewards, _, times = timed_stream(CASES[case], EVENTS, 3)
    logged = np.full(EVENTS, np.nan)
    if "adaptive" in case or times is not None:
        weights = np.array(list(Engine(CASES[case].experiment).allocation.values()))
        logged = weights[arms]
    columns = (arms, rewards) if np.isnan(logged[0]) else (arms, rewards, logged)
    columns += () if times is None else (times,)
    return columns, fed(CASES[case].experiment, *columns).status()


@every_case
def test_the_reference_stream_exercises_the_engine(case):
    status = reference(case)[1]
    assert status.decision is not None
    assert status.changepoints or case == "naive"
    json.dumps(status.to_dict(), allow_nan=False)


@every_case
@settings(max_examples=4)
@given(cuts=cuts)
def test_any_cutting_gives_the_same_status_with_reads_and_restores_between(case, cuts):
    columns, expected = reference(case)
    engine = Engine(CASES[case].experiment, 0)
    for turn, (begin, end) in enumerate(pairwise([0, *sorted(cuts), EVENTS])):
        engine.observe_many(*(column[begin:end] for column in columns))
        if turn % 2:
            engine.status()
        engine = Engine.restore(engine.save()) if turn % 3 == 0 else engine
    assert engine.status() == expected


@every_case
def test_single_events_give_the_same_status(case):
    columns, expected = reference(case)
    engine = Engine(CASES[case].experiment, 0)
    decisions = set()
    for number, event in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        engine.observe(*event)
        if number % 1777 == 0:
            decisions.add(engine.status().decision)
    assert engine.status() == expected
    assert decisions <= {None, expected.decision}


@every_case
def test_reading_changes_nothing(case):
    engine = fed(CASES[case].experiment, *(column[:12_345] for column in reference(case)[0]))
    before = engine.save()
    engine.status().to_dict()["arms"].clear()
    assert engine.status().arms
    assert engine.save() == before


@every_case
def test_memory_does_not_grow_with_the_stream(case):
    scenario, sizes = CASES[case], []
    engine = Engine(scenario.experiment, 1)
    unit = 20_000 if case == "adwin" else 200_000
    run(
        Simulator(scenario, engine, 1, 6 * unit),
        engine,
        on_batch=lambda _: sizes.append(len(engine.save())),
    )
    assert engine.events == 6 * unit
    assert max(sizes) < (100_000 if "calendar" in case else 70_000)


@every_case
def test_draws_follow_the_seed_alone(case):
    one, many = Engine(CASES[case].experiment, 5), Engine(CASES[case].experiment, 5)
    drawn = [one.next_arm() for _ in range(300)]
    one = Engine.restore(one.save())
    drawn += [one.experiment.names[arm] for arm in one.next_arms(50)] + [one.next_arm()]
    assert drawn == [many.experiment.names[arm] for arm in many.next_arms(351)]


BAD_EVENTS = [
    (("a", float("nan")), "bad_reward"),
    (("a", float("inf")), "bad_reward"),
    (("a", "1"), "bad_reward"),
    (("a", [1]), "bad_reward"),
    (("a", None), "missing_reward"),
    (("a", 1.5), "reward_out_of_range"),
    (("a", -(10**400)), "reward_out_of_range"),
    (("z", 1), "unknown_arm"),
    ((2, 1), "unknown_arm"),
    ((-1, 1), "unknown_arm"),
    ((0.5, 1), "unknown_arm"),
    ((None, 1), "unknown_arm"),
    (("a", 1, 0.0), "bad_propensity"),
    (("a", 1, 1.5), "bad_propensity"),
    (("a", 1, float("nan")), "bad_propensity"),
]


@pytest.mark.parametrize(("event", "cause"), BAD_EVENTS, ids=range(len(BAD_EVENTS)))
@settings(max_examples=5)
@given(seen=st.integers(0, 5000), place=st.integers(0, 5000))
def test_a_bad_event_is_named_and_changes_nothing(event, cause, seen, place):
    engine = fed(
        CASES["betting"].experiment, *(column[:seen] for column in reference("betting")[0])
    )
    before = engine.save()
    with pytest.raises(EventError) as single:
        engine.observe(*event)
    good = ("b", 1, 0.5)[: len(event)]
    with pytest.raises(EventError, match=f"Event {place} of the batch") as batch:
        engine.observe_many(*map(list, zip(*[good] * place, event, good, strict=True)))
    assert (single.value.cause, batch.value.cause) == (cause, cause)
    assert engine.save() == before


@pytest.mark.parametrize(
    "columns",
    [
        (["a"], [1, 0]),
        ("ab", [1, 0]),
        (0, 1),
        (np.array([[0, 1]]), np.array([[0, 1]])),
        (np.array([0, 2]), np.ones(2)),
    ],
)
def test_malformed_batches_are_refused(columns):
    with pytest.raises(EventError):
        Engine(CASES["betting"].experiment).observe_many(*columns)


def test_names_indices_lists_and_arrays_agree():
    (arms, rewards), expected = reference("betting")
    names = np.array(["a", "b"])[arms]
    for spelled in (
        names,
        names.tolist(),
        arms.tolist(),
        arms.astype(np.uint8),
        arms.astype(np.uint64),
    ):
        assert fed(CASES["betting"].experiment, spelled, rewards.astype(bool)).status() == expected


def test_the_engine_keeps_no_reference_to_a_batch():
    arms, rewards = np.array([0, 1]), np.array([1.0, 1.0])
    engine = fed(CASES["betting"].experiment, arms, rewards)
    rewards[:] = 0
    assert [arm.mean for arm in engine.status().arms] == [1, 1]


@settings(max_examples=10)
@given(cuts=cuts)
def test_batching_does_not_matter_when_propensities_fall_below_the_promise(cuts):
    arms, rewards = reference("betting")[0]
    logged = np.where(np.arange(EVENTS) % 9000 == 8999, 1000 / np.arange(1, EVENTS + 1), 0.5).clip(
        0, 1
    )
    engine = Engine(CASES["all rules"].experiment, 0)
    for begin, end in pairwise([0, *sorted(cuts), EVENTS]):
        engine.observe_many(arms[begin:end], rewards[begin:end], logged[begin:end])
    assert engine.status() == fed(engine.experiment, arms, rewards, logged).status()


def test_the_simulator_resumes_from_a_position():
    scenario = CASES["betting"]
    whole, parts = Engine(scenario.experiment, 2), Engine(scenario.experiment, 2)
    run(Simulator(scenario, whole, 2, 9000), whole)
    position = run(Simulator(scenario, parts, 2, 4001), parts)
    run(Simulator(scenario, parts, 2, 9000), parts, position=position)
    assert parts.status() == whole.status()


def key_paths(state, path=""):
    if isinstance(state, dict):
        for key, value in state.items():
            yield f"{path}.{key}"
            yield from key_paths(value, f"{path}.{key}")
    elif isinstance(state, list):
        for value in state:
            yield from key_paths(value, path)


def test_no_stored_key_is_lost_when_an_attribute_is_renamed():
    """A key that came after format 1 is optional, so renaming it would silently drop its state."""
    samples = [
        path.read_bytes() for path in sorted((ROOT / "tests" / "stored").glob("format-*/*.json"))
    ]
    engines = [sample for sample in samples if sample.startswith(b'{"format":')]
    assert engines
    for saved in engines:
        again = Engine.restore(saved).save()
        assert set(key_paths(json.loads(saved))) <= set(key_paths(json.loads(again)))
