"""The engine goes by what a rule declares, so a new one needs nothing but its place in the list."""

import pytest

from helpers import coins, experiment, fed
from pslb_stream import ConfigError, Engine, rule_set
from pslb_stream.design import Design
from pslb_stream.rules.base import CellRule
from pslb_stream.spec.declarations import SELECTABLE_RULES, Needs
from pslb_stream.stats.cells import estimate

KEYS = {"rules": ["impatient", "naive"], "regimes": {"max_length": 10_000}}


class Impatient(CellRule):
    """Names the leader after one longest regime."""

    name = "impatient"
    needs = Needs(regime_keys=("max_length",), single_events=True)
    risk_share = 0.6
    off_after_ramp = "it counts on all the traffic"

    def __init__(self, design, delta):
        super().__init__()
        self._design = design

    def update(self, cells):
        for end, sums in zip(cells.ends, cells.running, strict=True):
            if self.active and end >= self._design.max_length:
                self._fire(end, estimate(self._design, sums).argmax())


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    """Add the rule to both tables that are filled from `RULES` at import."""
    monkeypatch.setitem(rule_set._BY_NAME, Impatient.name, Impatient)
    monkeypatch.setitem(SELECTABLE_RULES, Impatient.name, Impatient.needs)


def test_it_decides_and_is_saved():
    engine = Engine.restore(fed(experiment(**KEYS), *coins([0.1, 0.2], 12_000)).save())
    decision = engine.status().decision
    assert (decision.arm, decision.rule, decision.events) == ("b", "impatient", 10_240)


def test_it_gets_the_share_of_delta_that_it_asks_for():
    shares = rule_set.risk_shares(Design.of(experiment(**KEYS, delta=0.1)))
    assert shares == pytest.approx({"impatient": 0.06, "naive": 0.04})


def test_an_experiment_without_what_it_needs_is_refused():
    with pytest.raises(ConfigError, match=r"The impatient rule needs regimes\.max_length"):
        experiment(rules="impatient")


def test_a_ramp_and_totals_switch_it_off():
    ramped, summed = Engine(experiment(**KEYS)), Engine(experiment(**KEYS))
    ramped.set_exposure(0.5)
    summed.observe_totals([{"arm": arm, "count": 100, "sum": 10} for arm in "ab"])
    assert "impatient rule is off: it counts on all" in ramped.status().warnings[0].message
    assert "impatient rule is off: it needs single users" in summed.status().warnings[0].message
