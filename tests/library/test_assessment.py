"""The one policy by which findings and rejections are applied to a status."""

import msgspec
import numpy as np
import pytest

from helpers import MONDAY, codes, coins, experiment, fed
from pslb_stream.diagnostics.losses import Losses
from pslb_stream.diagnostics.rejections import Rejections
from pslb_stream.findings import Finding
from pslb_stream.report.assessment import assess, decision_seconds, lasting_holds
from pslb_stream.spec.metrics import metrics_of


def decided(events=3000, **keys):
    """A status in which b has clearly won, and its experiment."""
    declared = experiment(target="observed", check_every=16, **keys)
    times = [MONDAY + second for second in range(events)]
    status = fed(declared, *coins([0.0, 1.0], events), None, times).status()
    return status, declared


@pytest.mark.parametrize(
    ("code", "effect"), [("no_such_code", None), ("capped", "hold"), ("lost_rewards", "note")]
)
def test_a_finding_must_be_registered(code, effect):
    with pytest.raises(ValueError, match=code):
        Finding(code, "Something.", effect)


def test_each_effect_marks_its_own_verdicts():
    findings = [
        Finding(code, "Something.") for code in ("bad_rows", "assumed_calendar", "no_order")
    ]
    status = assess(*decided(), Rejections(), findings)
    assert codes(status) == ["no_order", "assumed_calendar", "bad_rows"]
    assert status.verdicts.observed.caveats == ("no_order",)
    assert status.verdicts.long_run.caveats == ("no_order", "assumed_calendar")
    assert status.decision.arm == "b"


def test_a_hold_keeps_the_answer_back_unless_it_is_accepted():
    findings = [Finding("missing_zeros", "First."), Finding("missing_zeros", "Second.")]
    held = assess(*decided(), Rejections(), findings)
    assert (held.decision, held.summary) == (None, "Held (missing_zeros): First.")
    accepted = assess(*decided(accept_warnings=["missing_zeros"]), Rejections(), findings)
    assert (accepted.decision.arm, accepted.verdicts.observed.caveats) == ("b", ("missing_zeros",))


@pytest.mark.parametrize(
    ("events", "mixed", "held"),
    [(3000, 1000, ()), (3000, 1001, ("lost_rewards",)), (48, 19, ()), (48, 20, ("lost_rewards",))],
)
def test_over_a_quarter_of_the_units_in_several_arms_holds_once_they_are_twenty(
    events, mixed, held
):
    status, declared = decided(events)
    rejections = Rejections({"several_arms": mixed})
    assert assess(status, declared, rejections).held == held
    assert tuple(lasting_holds(status, declared, rejections)) == held


def test_a_source_can_date_the_decision_by_when_it_became_known():
    status, declared = decided(calendar={"timezone": "Europe/Berlin"}, events_per_day=100_000)
    later = assess(status, declared, Rejections(), decided_at=MONDAY + 86_400.25)
    assert later.decision.time == "2024-01-02T01:00:01+01:00"
    assert decision_seconds(later.decision) == MONDAY + 86_401
    assert later.summary.startswith("Decided on Tue 2 Jan 2024 01:00:")


def test_a_date_makes_no_decision_where_there_is_none():
    status, declared = decided(events=8)
    assert assess(status, declared, Rejections(), decided_at=MONDAY) == status
    assert decision_seconds(status.decision) is None


def test_losses_keep_their_stored_shape():
    rejections, reward = Rejections(), metrics_of(experiment())["reward"]
    rejections.lose("a", reward, None)
    rejections.lose("a", reward, 3.0)
    rejections.lose("a", reward, 5.0, counted=0.5)
    stored = {"arms": {"a": [1, 1, 3, 9, 4.5, 20.25, 1, 1, 1, 0.5, 0.25]}}
    assert msgspec.json.decode(msgspec.json.encode(rejections))["losses"] == {"reward": stored}
    assert msgspec.convert(stored, Losses) == rejections.losses["reward"]
    assert rejections.losses["reward"].arms["a"].events == 2


def test_units_that_do_not_count_yet_are_part_of_the_share_in_several_arms():
    status, declared = decided(events=48)
    rejections = Rejections({"several_arms": 50, "open_window": 40, "cut_short": 40})
    assert assess(status, declared, rejections).held == ("lost_rewards",)
    rejections.waiting_units = 40
    assert assess(status, declared, rejections).held == ()


@pytest.mark.parametrize("keys", [{"reward_range": [0, 4]}, {"threshold": 2}])
def test_many_losses_at_once_come_to_the_same_as_one_by_one(keys):
    metric = metrics_of(experiment(**keys))["reward"]
    pairs = [(None, None), (None, 1.0), (3.0, None), (-7.0, None), (9.0, 1.0), (0.0, 3.0)]
    singly, at_once = Rejections(), Rejections()
    for value, counted in pairs:
        singly.lose("a", metric, value, counted)
    at_once.lose_many("a", metric, *np.array(pairs, float).T)
    assert at_once == singly
