"""The engine: events in, next arm and status out.

An event is validated and transformed, and then waits in the backlog. The timekeeper gets its time
first. Whole cells of events are then scored, and go to the rules and the guardrails. This work is
put off until enough events wait or someone looks, which is what `_catch_up` is for.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .design import Design
from .design.sampler import Sampler
from .diagnostics.engine_holds import engine_holds
from .errors import ConfigError, EventError, StateError
from .guardrails import Guardrails
from .report.comparisons import MetricReading
from .report.dropped import Dropped
from .report.status_builder import StatusBuilder, read_decision
from .rule_set import RuleSet
from .rules.control_comparison import ControlComparison
from .rules.learned import learning_window
from .rules.planned import PlannedByEvents
from .spec.experiment import MIN_EXPOSURE, Experiment, revised
from .spec.moments import Moments
from .stats.accumulator import MetricAccumulator
from .stats.backlog import Backlog, ValidEvents
from .stats.cells import Scorer, estimate
from .stats.clock import NEVER
from .stats.event_validation import EventValidator
from .stats.total_validation import dropped_already, not_both
from .status import Decision, Status
from .support.arrays import Flags, Floats, Ints
from .support.saving import Stateful, decode_array, encode_array, seal, unseal
from .timekeeper import Timekeeper
from .totals_aggregator import TotalsAggregator

# So many events may wait before they are scored, unless someone looks sooner.
_MOST_WAITING = 4096
# The most cells and events that are scored at once. Fewer would spend the time on calls.
_CHUNK_CELLS, _CHUNK_EVENTS = 4096, 1_048_576
# The events by which the timekeeper may be ahead of the cells.
_TIMED_AHEAD = 2**21
# The stored keys that format 1 lacks.
_ADDED_KEYS = ("timekeeper", "guardrails", "totals", "dropped")


class Engine:
    """Runs one experiment on a stream of events, in constant memory.

    Ask it for an arm, tell it the reward, and read its `decision` or its `status` as often as you
    like: the chance of a wrong decision stays below the experiment's `delta` however often you
    look. Results do not depend on how the stream is cut into batches, or on saving and restoring
    in between. An engine is not thread-safe.

    Parameters
    ----------
    experiment
        The arms, the question, and what is known about how conditions change.
    seed
        Fixes the arms that it recommends. Without one they differ from run to run.

    Examples
    --------
    >>> keys = {"arms": ["a", "b"], "epsilon": 0.1, "target": "observed"}
    >>> engine = Engine(Experiment.from_dict(keys), seed=1)
    >>> while engine.decision is None:
    ...     arm = engine.next_arm()
    ...     engine.observe(arm, 0.7 if arm == "b" else 0.4)
    >>> engine.decision.arm, engine.decision.events
    ('b', 256)
    >>> Engine.restore(engine.save()).status() == engine.status()
    True
    """

    def __init__(self, experiment: Experiment, seed: int | None = None) -> None:
        if not isinstance(experiment, Experiment):
            raise ConfigError("Engine takes an Experiment. Build one with Experiment.from_dict.")
        if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
            raise ConfigError(f"The seed must be a whole number from 0 up, not {seed!r}.")
        self._experiment = experiment
        self._build(Design.of(experiment), None if seed is None else int(seed))
        self._events = 0  # Totals are counted by their aggregator.
        self._finished_at: int | None = None  # The events that it had at `finish`.
        self._status: Status | None = None
        self._status_is_final = False
        self._holds: list[str] | None = None

    @property
    def experiment(self) -> Experiment:
        """The experiment that it runs."""
        return self._experiment

    @property
    def events(self) -> int:
        """How many events have been observed, singly or in totals."""
        return self._events + self._totals.events

    @property
    def dropped(self) -> tuple[str, ...]:
        """The arms that `drop_arm` has taken out."""
        return tuple(self._dropped.names)

    @property
    def takes_totals(self) -> bool:
        """Whether it has had totals, and so refuses single events."""
        return self._totals.taken

    @property
    def allocation(self) -> dict[str, float]:
        """The probability with which `next_arm` picks each arm at present."""
        return dict(zip(self._design.names, self._sampler.weights.tolist(), strict=True))

    @property
    def decision(self) -> Decision | None:
        """The same as `status().decision`, and much quicker."""
        if self.held:
            return None
        return read_decision(self._design, self._rule_set, self._timekeeper)

    @property
    def held(self) -> tuple[str, ...]:
        """The codes of the warnings that keep back a decision which the rules have reached."""
        self._catch_up()
        if self._rule_set.decider is None:
            return ()
        if self._holds is None:
            found = engine_holds(self._design, self._rule_set, self._timekeeper, answered=True)
            self._holds = [finding.code for finding in found]
        return tuple(code for code in self._holds if code not in self._experiment.accept_warnings)

    def accept_warnings(self, codes: Iterable[str]) -> None:
        """Replace the experiment's list of the warnings that may not hold a decision back."""
        listed = [codes] if isinstance(codes, str) else list(codes)
        self._experiment = revised(self._experiment, accept_warnings=listed)
        self._status = None

    def next_arm(self) -> str:
        """Draw the arm for the next event. The engine goes on exploring after a decision."""
        return self._sampler.next_name()

    def next_arms(self, count: int) -> Ints:
        """Draw the arms for the next `count` events, as indices into `experiment.names`."""
        return self._validator.positions(self._sampler.next_indices(count))

    def observe(
        self,
        arm: str | int,
        reward: float,
        propensity: float | None = None,
        time: float | date | np.datetime64 | None = None,
        metrics: Mapping[str, float] | None = None,
    ) -> None:
        """Add one event. A bad one raises `EventError` and changes nothing.

        Parameters
        ----------
        arm
            The arm's name, or its index in `experiment.names`.
        reward
            The value of the main metric.
        propensity
            The probability with which the arm was drawn. By default, that of `allocation`.
        time
            When the arm was assigned, in Unix seconds or as a datetime. A calendar needs it.
        metrics
            A value for each table under `[metrics]`, by name.
        """
        if self._totals.taken:
            raise not_both("totals")
        validator = self._validator
        index, value, probability = validator.one(arm, reward, propensity)
        if propensity is None and self._has_dropped and self._design.dropped[index]:
            raise dropped_already(self._design.names[index])
        if propensity is None and self._design.adaptive:
            self._refuse_stale_draws(1)
        seconds = validator.time(time) if time is not None or validator.needs_time else None
        others = validator.other_values(metrics) if metrics is not None or self._others else None

        singles = self._backlog.singles
        if seconds is not None:
            singles.times.append(seconds)
        elif singles.times:
            self._pass_times()
        singles.arms.append(index)
        singles.rewards.append(
            self._main.transform.one(index, value) if self._transforms else value
        )
        singles.propensities.append(probability)
        if others:
            pairs = zip(self._others, others, strict=True)
            singles.others.append([other.transform.one(index, given) for other, given in pairs])
        self._events += 1
        waiting = self._events - self._scorer.events
        if waiting >= _MOST_WAITING or self._events >= self._sampler.revise_at:
            self._catch_up()

    def observe_many(
        self,
        arms: ArrayLike,
        rewards: ArrayLike,
        propensities: ArrayLike | None = None,
        times: ArrayLike | Sequence[date] | None = None,
        metrics: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        """Add events in stream order. One bad event raises `EventError`, and none is added.

        The parameters are those of `observe`, as lists or arrays of one length. Arrays of indices
        and of Unix seconds are fastest.

        Examples
        --------
        >>> engine = Engine(Experiment.from_dict({"arms": ["a", "b"], "epsilon": 0.1}))
        >>> engine.observe_many(["a", "b", "a", "b"], [0, 1, 1, 1])
        >>> [arm.mean for arm in engine.status().arms]
        [0.5, 1.0]
        """
        events = self._validator.many(arms, rewards, propensities)
        count = len(events)
        if self._has_dropped:
            self._refuse_dropped(events)
        if count and self._totals.taken:
            raise not_both("totals")
        seconds = self._validator.times(times, count)
        events.others = self._validator.other_columns(metrics, count)
        if self._design.adaptive and _lacks_propensity(events).any():
            self._refuse_stale_draws(count)

        events.rewards = self._main.transform.many(events.arms, events.rewards)
        pairs = zip(self._others, events.others, strict=True)
        events.others = [other.transform.many(events.arms, given) for other, given in pairs]
        self._pass_times()
        begin = 0
        while begin < count:
            # A part ends where the sampler's weights change, since they stand in for propensities.
            end = begin + min(_TIMED_AHEAD, self._sampler.revise_at - self._events)
            part = events.between(begin, end)
            if seconds is not None:
                self._keep_time(self._events, part, seconds[begin:end])
            self._fill_cells(part)
            begin = end

    def observe_totals(self, totals: Iterable[Mapping[str, Any]]) -> int:
        """Add events that are known only by their sums, and return how many totals were new.

        One bad total raises `EventError`, and none is added. An engine takes either single events
        or totals, and never both.

        Parameters
        ----------
        totals
            Each has an `arm`, a `count` and a `sum`, and may have `squares`, `time`, `propensity`,
            `metrics` and an `id`. One whose id is known is skipped.

        Examples
        --------
        >>> keys = {"arms": ["a", "b"], "epsilon": 0.005, "target": "observed"}
        >>> engine = Engine(Experiment.from_dict(keys))
        >>> a = {"id": 1, "arm": "a", "count": 6000, "sum": 240}
        >>> b = {"id": 2, "arm": "b", "count": 6100, "sum": 366}
        >>> engine.observe_totals([a, b]), engine.observe_totals([b]), engine.decision.arm
        (2, 0, 'b')
        """
        if self._events:
            raise not_both("single events")
        if self._design.adaptive:
            raise EventError("bad_propensity", "The adaptive sampler needs single events.")
        added = self._totals.add(totals)
        if added:
            self._status = self._holds = None
        return added

    def drop_arm(self, arm: str) -> None:
        """Stop drawing an arm. The others share its traffic and keep their evidence.

        The answer is then about the others. Raises `ConfigError` where their evidence rests on it.
        """
        index = self._validator.arm(arm)
        if self._design.dropped[index]:
            return
        status = self.status()
        reason = self._why_not_drop(index)
        if reason is not None:
            raise ConfigError(f"{arm!r:.80} cannot be dropped: {reason}. Start afresh without it.")
        self._backlog.pin_propensities(self._sampler.weights)
        self._dropped.add(self._design.names[index], status)
        self._load(unseal(self.save()))  # This rebuilds every part on a design without the arm.
        self._sampler.leave_out_dropped()
        self._rule_set.drop(index)
        self._status = self._holds = None

    def set_exposure(self, share: float, time: float | date | np.datetime64 | None = None) -> None:
        """Say that only a random share of the traffic enters, so that a calendar can weigh periods.

        Parameters
        ----------
        share
            From 0.0001 to 1, or 0 for a pause.
        time
            When that begins. By default it holds from the start.
        """
        if not (isinstance(share, int | float) and (share == 0 or MIN_EXPOSURE <= share <= 1)):
            raise ConfigError(
                f"exposure must be 0, or a share from 0.0001 to 1, not {share!r:.40}."
            )
        since = NEVER if time is None else self._validator.time(time)
        self._catch_up()
        if share < 1:
            self._rule_set.thin(self._events)
            self._status = None
        if self._timekeeper.table is not None:
            self._timekeeper.table.exposure.change(float(share), since)

    def complete_until(self, time: float | date | np.datetime64) -> None:
        """Say that every event before `time` is in, so that its periods close without a wait."""
        self._close(self._validator.time(time))

    def finish(self) -> None:
        """Say that no more events will come, so that the status has a `conclusion`.

        Every whole period closes without a wait. The last stays open if it was cut short, and then
        counts only in the conclusion. Without a calendar, totals that were waiting for another
        arm's are scored. Calling it again changes nothing.

        Examples
        --------
        >>> keys = {"arms": ["a", "b"], "epsilon": 0.1, "events_per_day": 144, "calendar": {}}
        >>> engine = Engine(Experiment.from_dict(keys), seed=1)
        >>> two_days = 1_767_225_600 + 600 * np.arange(288)
        >>> engine.observe_many(engine.next_arms(288), np.arange(288) % 2, times=two_days)
        >>> [period.state for period in engine.status().calendar.periods]
        ['counted', 'open']
        >>> engine.finish()
        >>> [period.state for period in engine.status().calendar.periods]
        ['counted', 'counted']
        """
        self._catch_up()
        table, totals = self._timekeeper.table, self._totals
        if table is not None:
            summed = totals.open_periods if totals.taken else None
            until = table.whole_until(self._timekeeper.clock.latest, summed)
            if until is not None:
                self._close(until)
        elif totals.taken:
            self._close(np.inf)
        if self._rule_set.planned is not None:
            self._rule_set.planned.finish(self.events, totals.unfinished_periods())
        self._finished_at = self.events
        self._status = self._holds = None

    def status(self, *, final: bool = False) -> Status:
        """Return where the experiment stands. Reading changes nothing.

        With `final`, as after `finish`, it has the `conclusion` for a test that stops here. That is
        one look: it is not safe to ask again and again, and to stop when it suits.
        """
        final = final or self._finished_at == self.events
        is_stale = self._status is None or (self._events and self._status.events != self._events)
        if self._status is None or is_stale or final != self._status_is_final:
            self._catch_up()
            scorers = self._totals.peek() if self._totals.taken else self._peek()
            builder = StatusBuilder(
                self._design,
                self._rule_set,
                self._timekeeper,
                self._totals,
                scorers[0],
                self._sampler.weights,
            )
            readings = list(map(self._reading, [self._main, *self._others], scorers))
            self._status = builder.status(
                self._experiment, readings, self._guardrails.cleared, self._dropped, final
            )
            self._status_is_final = final
        return self._status

    def save(self) -> bytes:
        """Return the whole engine, as JSON that `restore` reads in this and every later release."""
        self._catch_up()
        parts = {key: part.dump() for key, part in self._parts().items()}
        others = [
            other.dump() | {"waiting": encode_array(waiting)}
            for other, waiting in zip(self._others, self._backlog.others, strict=True)
        ]
        metrics = self._main.dump() | {"metrics": {"each": others}}
        finished = {"finished_at": self._finished_at}
        return seal({"experiment": self.experiment, **parts, **metrics, **finished})

    @classmethod
    def restore(cls, saved: bytes) -> "Engine":
        """Return an engine that continues exactly where `save` left off, or raise `StateError`."""
        state = unseal(saved)
        try:
            engine = cls(Experiment.from_dict(state["experiment"]))
            engine._load(state)
        except (KeyError, TypeError, ValueError) as error:
            raise StateError(f"The saved state is incomplete: {error}.") from None
        if not engine.takes_totals:
            engine._events = engine._scorer.events + len(engine._backlog)
        return engine

    # Building and loading.

    def _build(self, design: Design, seed: int | None) -> None:
        """Create every part afresh."""
        designs = design.of_each_metric()
        accumulators = list(map(MetricAccumulator, designs))
        self._design = design
        self._validator = EventValidator(self._experiment)
        self._sampler = Sampler(design, seed)
        self._main, *self._others = accumulators
        self._backlog = Backlog(len(self._others))
        self._rule_set = RuleSet(design)
        self._timekeeper = Timekeeper(design, self._rule_set)
        self._guardrails = Guardrails(designs)
        self._totals = TotalsAggregator(
            accumulators, self._rule_set, self._timekeeper, self._guardrails
        )
        self._dropped = Dropped()
        # `observe` reads these for every event.
        self._scorer = self._main.scorer
        self._transforms = design.metric.transforms or design.metric.takes_any_value
        self._by_events = self._rule_set.get(PlannedByEvents)
        self._has_dropped = bool(design.dropped.any())

    def _parts(self) -> dict[str, Stateful]:
        """Return the parts other than the metrics, by stored key."""
        return {
            "sampler": self._sampler,
            "backlog": self._backlog,
            "panel": self._rule_set,
            "timekeeper": self._timekeeper,
            "guardrails": self._guardrails,
            "totals": self._totals,
            "dropped": self._dropped,
        }

    def _load(self, state: dict[str, Any]) -> None:
        """Take over a saved state, on the design that it was saved under."""
        if learning_window(self._design) and "learned" not in state["panel"]["rules"]:
            self._build(self._design.without_learning(), 0)
        if names := [row["arm"]["name"] for row in state.get("dropped", {}).get("arms", ())]:
            self._build(self._design.without(list(map(self._design.names.index, names))), 0)
        for key, part in self._parts().items():
            if key in state or key not in _ADDED_KEYS:
                part.load(state[key])
        self._main.load(state)
        self._finished_at = state.get("finished_at")
        others = state["metrics"]["each"] if self._others else []
        for other, saved in zip(self._others, others, strict=True):
            other.load(saved)
        self._backlog.others = [decode_array(saved["waiting"]) for saved in others]

    # Refusals.

    def _why_not_drop(self, arm: int) -> str | None:
        if arm == self._design.control:
            return "it is the control"
        if self._design.used.sum() <= 2:
            return "only one arm would be left"
        if self._design.mixing is not None:
            return "the arms share features"
        return self._rule_set.why_not_drop(arm)

    def _refuse_dropped(self, events: ValidEvents) -> None:
        """Refuse a dropped arm's events, unless they have propensities.

        With its propensity, such an event still counts as one that the other arms did not get.
        """
        refused = self._design.dropped[events.arms] & _lacks_propensity(events)
        if refused.any():
            raise dropped_already(self._design.names[events.arms[refused][0]])

    def _refuse_stale_draws(self, count: int) -> None:
        """Refuse to credit the next events to weights other than those they were drawn from."""
        sampler = self._sampler
        crossing = min(sampler.drawn, self._events + count) > sampler.revise_at
        if crossing or self._events < sampler.stale_until:
            raise EventError(
                "bad_propensity",
                "The adaptive sampler changes its weights between the draw of these events and "
                "their arrival. Pass each event's propensity, read from `allocation` at the draw.",
            )

    # From the backlog to the rules.

    def _catch_up(self) -> None:
        """Do the work that was put off, so that only an unfinished cell is left waiting."""
        self._pass_times()
        if self._events - self._scorer.events >= self._design.cell:
            self._score(self._backlog.peek())
        elif self._by_events is not None:
            self._count_towards_plan(self._backlog.peek())

    def _count_towards_plan(self, waiting: ValidEvents) -> None:
        """Give a duration in events those of the waiting events that it has not had."""
        plan = self._by_events
        if plan is not None and plan.active and plan.seen < self._events:
            new = waiting.between(plan.seen - self._scorer.events, len(waiting))
            plan.take_events(new, self._sampler.weights)
            self._holds = None

    def _pass_times(self) -> None:
        """Give the timekeeper the latest single events, if they have times."""
        if self._backlog.singles.times:
            events, times = self._backlog.singles.take_timed()
            self._keep_time(self._events - len(times), events, times)

    def _keep_time(self, seen: int, events: ValidEvents, times: Floats) -> None:
        closed_a_period = self._timekeeper.add(seen, events, times, self._sampler.weights)
        if closed_a_period:
            self._holds = None

    def _fill_cells(self, events: ValidEvents) -> None:
        """Add a batch to the backlog in chunks, and score it whenever enough has gathered."""
        cell = self._design.cell
        size = cell * max(1, min(_CHUNK_CELLS, _CHUNK_EVENTS // cell))
        for begin in range(0, len(events), size):
            chunk = events.between(begin, begin + size)
            self._events += len(chunk)
            waiting = self._backlog.followed_by(chunk)
            if len(waiting) >= _MOST_WAITING or self._events >= self._sampler.revise_at:
                self._score(waiting)
            else:
                self._backlog.keep(waiting)

    def _score(self, waiting: ValidEvents) -> None:
        """Score the whole cells among all the waiting events, and leave the rest in the backlog."""
        scorer, sampler, cell = self._scorer, self._sampler, self._design.cell
        self._count_towards_plan(waiting)
        while size := min(len(waiting) // cell * cell, sampler.revise_at - scorer.events):
            self._update_rules(waiting.between(0, size))
            waiting = waiting.between(size, len(waiting))
            if scorer.events == sampler.revise_at:
                moments, values = Moments(scorer.sums), estimate(self._design, scorer.sums)
                sampler.revise(scorer.events, moments.count, values, moments.spread)
        self._backlog.keep(waiting)
        self._timekeeper.date_findings(scorer.events)
        self._holds = None

    def _update_rules(self, events: ValidEvents) -> None:
        """Pass whole cells, drawn under one allocation, to the rules and the guardrails."""
        design, weights, first = self._design, self._sampler.weights, self._scorer.events
        rewards = design.rescale(events.rewards)
        for cells in self._scorer.score(
            events.arms, rewards, events.propensities, weights, design.cell
        ):
            self._rule_set.update(cells)
            if self._others:
                rows = slice(cells.start - first, cells.start - first + len(cells.arms))
                running = [
                    other.scorer.score_beside(cells, other.design.rescale(values[rows]), weights)
                    for other, values in zip(self._others, events.others, strict=True)
                ]
                self._guardrails.update(running, cells.shrink, self._rule_set.decider)

    def _close(self, until: float) -> None:
        self._catch_up()
        if self._totals.taken:
            self._totals.close(until)
        else:
            self._timekeeper.close(until, self._events)
        self._status = self._holds = None

    # Reading.

    def _peek(self) -> list[Scorer]:
        """Return a copy of each metric's scorer that has had the unfinished cell too."""
        main, *scorers = (copy.copy(each.scorer) for each in (self._main, *self._others))
        events, weights = self._backlog.peek(), self._sampler.weights
        if len(events):
            rewards = self._design.rescale(events.rewards)
            (cell,) = main.score(events.arms, rewards, events.propensities, weights, len(events))
            for scorer, other, values in zip(scorers, self._others, events.others, strict=True):
                scorer.score_beside(cell, other.design.rescale(values), weights)
        return [main, *scorers]

    def _reading(self, accumulator: MetricAccumulator, scorer: Scorer) -> MetricReading:
        design = accumulator.design
        comparison = self._guardrails.comparisons.get(design.metric.name)
        if accumulator.transform.has_left_range:
            design = design.for_metric(design.metric.beyond_range())
            if design.control is not None:
                comparison = ControlComparison(design, design.control)
        return MetricReading(design, scorer.sums, accumulator.transform.cuts, comparison)


def _lacks_propensity(events: ValidEvents) -> Flags:
    if events.propensities is None:
        return np.ones(len(events), bool)
    return np.isnan(events.propensities)
