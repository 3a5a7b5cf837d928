"""The bound that is learned from the regimes, and the betting rule's safe gap."""

from statistics import fmean

import numpy as np
import pytest

from helpers import codes, experiment, fed, stream, world
from pslb_stream import ConfigError, Engine
from pslb_stream.design import Design
from pslb_stream.rules.learned import Learned, RegimeCounter
from pslb_stream.simulation.by_sums import run_by_sums
from pslb_stream.simulation.catalog import builtin, paper_epsilon
from pslb_stream.simulation.trials import run_trial
from rig import Rig

LENGTH = 8192
DECLARED = {"min_length": LENGTH, "max_length": LENGTH, "max_count": 2}
LOW, HIGH, THIRD = [0.3, 0.2], [0.8, 0.7], [0.05, 0.95]


def spells(*regimes, lengths=None):
    means, random = np.repeat(regimes, lengths or LENGTH, axis=0), np.random.default_rng(0)
    arms = random.integers(means.shape[1], size=len(means))
    rewards = random.random(len(means)) < means[np.arange(len(means)), arms]
    return arms, rewards * 1.0


def through(*means, lengths=None, **keys):
    """An engine that has had a segment of each of these regimes."""
    declared = experiment(**{"epsilon": 0.1, "regimes": DECLARED} | keys)
    return fed(declared, *spells(*means, lengths=lengths))


def states(engine):
    return {rule.name: rule.state for rule in engine.status().rules}


@pytest.mark.parametrize(("k", "published"), [(1, 27_239_555), (5, 9_925_848)])
def test_the_papers_instance_takes_a_twentieth_of_the_published_events(k, published):
    scenario = builtin("paper").revised(epsilon=paper_epsilon(k))
    trials = [run_trial(scenario, seed)[0] for seed in range(8)]
    assert {(trial.rule, trial.correct) for trial in trials} == {("learned", True)}
    assert 20 * fmean(trial.events for trial in trials) < published


def test_it_waits_for_every_declared_regime():
    assert "told apart so far: 1 of 2" in through(LOW, LOW).status().verdicts.long_run.note
    decision = through(LOW, LOW, HIGH).decision
    assert (decision.rule, decision.arm, decision.events) == ("learned", "a", 3 * LENGTH)


def test_a_first_window_across_a_change_hides_no_regime():
    engine = through(HIGH, LOW, HIGH, lengths=[LENGTH // 4, LENGTH * 2, LENGTH * 2])
    assert engine.decision.rule == "learned"


def test_a_hull_across_two_regimes_is_never_counted_as_a_third():
    counter = RegimeCounter(1, 3)
    for mean in (0, 0, 0.5, 1, 1, 0.7, 0, 0, 0.2, 1, 1):
        counter.add(np.array([mean - 0.01, mean + 0.01]).reshape(2, 1, 1))
    assert (counter.complete, len(counter.boxes)) == (False, 2)


def test_one_regime_too_many_stops_the_rule_or_holds_its_decision():
    early = through(LOW, HIGH, THIRD, LOW, min_events=10**6)
    assert (states(early)["learned"], "too_many_regimes" in codes(early.status())) == ("off", True)
    late = through(LOW, HIGH, THIRD, LOW)
    assert (states(late)["learned"], late.decision, late.held) == (
        "fired",
        None,
        ("too_many_regimes",),
    )
    late.accept_warnings(late.held)
    assert late.status().verdicts.long_run.caveats == ("too_many_regimes",)


def test_a_regime_shorter_than_declared_holds_its_decision():
    engine = through(LOW, HIGH, LOW, HIGH, lengths=[LENGTH, LENGTH, LENGTH * 6 // 10, LENGTH])
    assert engine.status().held == ("short_regime",)


def test_a_breach_is_remembered_when_its_changepoints_are_forgotten():
    lengths = [LENGTH, LENGTH, LENGTH // 2, *[LENGTH] * 211]
    engine = through(*[LOW, HIGH] * 107, lengths=lengths, rules="learned")
    assert engine.status().changepoints[0].event > 4 * LENGTH
    assert Engine.restore(engine.save()).held == ("short_regime",)


def test_a_regime_that_only_the_tracker_can_tell_apart_stops_the_rule_in_any_batches():
    near = [LOW[0] + 0.06, LOW[1] + 0.06]
    columns, keys = spells(*[LOW, near, HIGH] + [LOW, HIGH] * 3), {"min_events": 6 * LENGTH}
    whole, pieces = (Engine(experiment(epsilon=0.1, regimes=DECLARED, **keys), 0) for _ in "12")
    whole.observe_many(*columns)
    for piece in zip(*(np.array_split(column, 37) for column in columns), strict=True):
        pieces.observe_many(*piece)
        pieces = Engine.restore(pieces.save())
    assert (states(whole)["learned"], whole.held) == ("off", ())
    assert "not as regimes.max_count" in " ".join(n.message for n in whole.status().warnings)
    assert pieces.status() == whole.status()


@pytest.mark.parametrize(("later", "held"), [(LOW, ()), (THIRD, ("too_many_regimes",))])
def test_the_betting_rule_lifts_the_hold_only_by_naming_the_same_arm(tmp_path, later, held):
    keys = {"epsilon": 0.1, "regimes": DECLARED | {"max_gap": 0.95}}
    columns = spells(LOW, HIGH, THIRD, *[later] * 120)
    engine, rig = Engine(experiment(**keys)), Rig(tmp_path, **keys)
    for part, expected in (
        (slice(4 * LENGTH), ("too_many_regimes",)),
        (slice(4 * LENGTH, None), held),
    ):
        arms, rewards = (column[part] for column in columns)
        engine.observe_many(arms, rewards)
        ingestor = rig.live.lifecycle.current.ingestor
        ingestor.engine.observe_many(arms, rewards)
        ingestor.settle(0)
        assert engine.held == ingestor.status().held == expected
    status = engine.status()
    assert (states(engine)["betting"], "too_many_regimes" in codes(status)) == ("fired", True)
    assert (status.decision is None, status.verdicts.long_run.approximate) == (bool(held),) * 2


def test_a_betting_rule_whose_max_gap_is_refuted_lifts_no_hold():
    engine = through(*[LOW, HIGH] * 8, THIRD, regimes=DECLARED | {"max_gap": 0.15})
    assert (states(engine)["betting"], engine.held) == ("fired", ("too_many_regimes",))
    assert "contradict the betting rule's max_gap" in engine.status().summary


def test_true_declarations_raise_no_warning_at_any_cell():
    declared = {"min_length": 16_000, "max_length": 20_000, "max_count": 2}
    for means in ([[0.2, 0.3, 0.1], [0.6, 0.66, 0.5]], [[0.1, 0.2], [0.8, 0.9]]):
        engine = Engine(experiment(arms=list("abc")[: len(means[0])], regimes=declared))
        columns = spells(*means * 20, lengths=18_000)
        for piece in zip(*(np.array_split(column, 2500) for column in columns), strict=True):
            engine.observe_many(*piece)
            assert not engine.held
        assert engine.decision.rule == "learned"


def test_a_hold_says_whether_waiting_can_help():
    early = through(LOW, HIGH, THIRD, LOW).status().recommendation
    assert (early.headline, "Or wait" in early.reason) == (
        "Fix the declaration: too many regimes",
        True,
    )
    assert "waiting will not help" in through(LOW, HIGH, *[THIRD] * 120).status().summary
    assert "stands on the betting" in (
        through(LOW, HIGH, THIRD, *[LOW] * 400).status().verdicts.long_run.note
    )


@pytest.mark.parametrize("shares", [[0.5], [0, 1]])
@pytest.mark.parametrize(("since", "held"), [(LENGTH // 2, ("short_regime",)), (0, ())])
def test_a_short_spell_counts_if_it_ended_before_a_ramp_or_a_pause(shares, since, held):
    engine = through(LOW, HIGH, LOW, HIGH, lengths=[LENGTH, LENGTH, LENGTH // 4, since])
    for share in shares:
        engine.set_exposure(share)
    for means in (HIGH, LOW, HIGH):
        engine = Engine.restore(engine.save())
        engine.observe_many(*spells(means))
        assert engine.held == held


def test_spells_that_a_ramp_has_thinned_hold_nothing():
    engine = through(LOW, HIGH, LOW)
    engine.set_exposure(0.25)
    engine.observe_many(*spells(*[HIGH, LOW] * 4, lengths=LENGTH // 4))
    assert (engine.decision.rule, engine.status().changepoint_count > 8) == ("learned", True)


@pytest.mark.parametrize(
    ("regimes", "lengths", "noise"),
    [
        ([(0.6, [0.5, 0.54]), (0.4, [0.56, 0.46])], (10_000,), None),
        ([(0.7, [0.3, 0.45]), (0.3, [0.6, 0.55])], (1000, 1300), 0.03),
    ],
    ids=["close", "of a few cells"],
)
def test_regimes_that_are_hard_to_place_break_no_declaration(regimes, lengths, noise):
    declared = {"min_length": lengths[0], "max_count": 2}
    scenario = world(regimes, lengths, noise, epsilon=1e-4, declare=declared)
    for seed in range(20):
        status = fed(scenario.experiment, *stream(scenario, 100 * lengths[0], seed)).status()
        assert not {"short_regime", "too_many_regimes"} & set(codes(status))


@pytest.mark.parametrize(
    "keys", [{"max_count": 2}, {"min_length": LENGTH}, {"min_length": 10, "max_count": 2}]
)
def test_a_declaration_that_cannot_be_used_is_pointed_out(keys):
    note = through(LOW, regimes={"max_length": LENGTH} | keys).status().verdicts.long_run.note
    assert "The learned rule needs regimes.max_count" in note
    assert "512 users" in note


def test_a_ramp_or_a_drop_switches_it_off():
    for change in (lambda e: e.set_exposure(0.5), lambda e: e.drop_arm("c")):
        change(engine := Engine(experiment(arms=list("abc"), regimes=DECLARED)))
        assert [states(Engine.restore(engine.save()))[n] for n in ("learned", "betting")] == [
            "off",
            "running",
        ]


def test_it_needs_windows_of_whole_cells():
    with pytest.raises(ConfigError, match="twice check_every"):
        Engine(experiment(rules="learned", check_every=LENGTH, regimes=DECLARED))


def test_errors_stay_below_delta_and_come_near_enough_to_show():
    """With next to no noise the boxes are tight, so only the bets' own margin is left."""
    regimes, length = [(0.5, [0.3, 0.4]), (0.5, [0.7, 0.4995])], 2**22
    declared = {"min_length": length, "max_count": 2}
    scenario = world(regimes, (length,), 0.001, epsilon=0.05, delta=0.4, declare=declared)
    rules = (Learned(Design.of(scenario.experiment), 0.4) for _ in range(300))
    trials = [
        run_by_sums(scenario, r, seed, r.window, 200 * length) for seed, r in enumerate(rules)
    ]
    assert 0.04 < fmean(not trial.correct for trial in trials) < 0.4


def test_the_betting_rules_safe_gap_grows_and_stays_above_the_gaps_seen():
    scenario = world([(0.8, [0.5, 0.4]), (0.2, [0.45, 0.5])], (20_000,))
    statuses = []
    run_trial(scenario, 1, 4_000_000, lambda engine, _: statuses.append(engine.status()))
    shown = [s for s in statuses if s.verdicts.long_run.safe_gap and not s.decision]
    gaps = [status.verdicts.long_run.safe_gap for status in shown]
    assert (gaps == sorted(gaps), len(set(gaps)) > 3, gaps[-1] > 0.05) == (True, True, True)
    assert (
        f"unless some set of conditions can put it more than {gaps[-1]:g} behind"
        in shown[-1].summary
    )
    assert statuses[-1].verdicts.long_run.safe_gap == 1


def test_a_change_that_is_placed_a_little_off_makes_no_extra_regime():
    regimes = [(0.45, [0.3, 0.32]), (0.45, [0.6, 0.62]), (0.1, [0.9, 0.2175])]
    declared = {"min_length": 4096, "max_count": 3}
    scenario = world(regimes, (4096, 6000), 0.02, epsilon=0.05, declare=declared)
    runs = [run_trial(scenario, seed) for seed in range(40)]
    assert any(len(status.regimes) > 3 for _, status in runs)
    assert all(trial.correct for trial, _ in runs)
