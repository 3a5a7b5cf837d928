"""What the user declares: the arms, the question and what is known about the regimes."""

import math
from collections.abc import Collection, Mapping
from datetime import UTC, tzinfo
from typing import Any
from unicodedata import category

import msgspec

from ..errors import ConfigError
from ..findings import HOLDS
from ..support.config import (
    DAY,
    MAX_MAGNITUDE,
    ConfigTable,
    as_rate,
    check_choice,
    check_length,
    check_name,
    check_positive,
    in_units,
    read_table,
    require,
    seconds,
    suggest,
)
from ..support.names import lower_is_better, usual_control
from ..support.times import time_zone
from .declarations import (
    ALL_REGIME_KEYS,
    NO_HARM,
    SELECTABLE_RULES,
    UNBOUNDED,
    Calendar,
    Length,
    MetricTable,
    Paper,
    Regimes,
    check_metric,
    counted_range,
    read_metric,
)
from .duration import calendar_for, planned_periods, with_planned_defaults

MAX_ARMS = 500
MAX_FEATURES = 200
MAX_METRICS = 20
MIN_EXPOSURE = 1e-4

# Where ε is not declared, it is this part of the baseline, or else of the range.
_EPSILON_OF_BASELINE, _EPSILON_OF_RANGE = 0.02, 0.001

TARGETS = ("long-run", "observed", "per-regime")
SAMPLERS = ("g-optimal", "xy", "adaptive")

# Tables of the experiment file that configure something other than the statistics.
OTHER_TABLES = ("service", "simulation", "replay")


class Experiment(ConfigTable, frozen=True, kw_only=True):
    """A validated, immutable experiment. Its attributes are the keys of the experiment file.

    Build one with `from_dict`, which also reads percentages and nested tables. It needs only
    `arms`, and a `duration` or an `epsilon`. docs/experiments.md says how to choose the values.

    Parameters
    ----------
    name
        Used in URLs and in monitoring.
    arms
        The arms' names, or a vector of features for each name.
    epsilon
        A shortfall from the best arm that is too small to matter, in reward units.
    delta
        The accepted chance of a wrong decision.
    reward_range
        Where one reward can lie.
    goal
        "max" if higher is better, or "min".
    target
        The question that ends the experiment: "long-run", "observed" or "per-regime".
    rules
        The long-run stopping rules: "default", "paper", or a list of their names.
    sampler
        How traffic is split: "g-optimal", "xy", "adaptive", or a weight for each arm.
    min_propensity
        The least probability that any arm ever has, if another system draws the arms.
    min_events
        No decision comes before this many events, or this duration.
    events_per_day
        The traffic on the busiest day, which turns durations into events.
    check_every
        The events between checks of the rules.
    regimes
        What is known about how conditions change.
    paper
        Settings of the paper's rules.
    baseline
        The control's usual mean. Percentages are of this, and it tunes the calendar rule.
    calendar
        The periods in which conditions are drawn afresh, and their cycle.
    out_of_range
        What becomes of a reward outside the range: "reject" or "cap", or with a duration "allow".
    accept_warnings
        The codes of the warnings that may not hold the answer back.
    control
        The arm that the others are compared with. By default, one with a usual name.
    metric
        The reward's name.
    threshold
        If given, a reward counts only by whether it exceeds this.
    harm
        A shortfall from the control at which an arm should be stopped.
    intervals
        "exact" or "asymptotic", for the comparisons with the control.
    metrics
        Further metrics by name, which are guardrails or are only shown.
    duration
        How long the test is planned to run, such as "2w", or a number of events. It then always
        answers by its end. Without one it runs until a decision is proved.

    Examples
    --------
    >>> keys = {"arms": ["control", "one-click"], "baseline": 0.05, "epsilon": "4%"}
    >>> experiment = Experiment.from_dict(keys)
    >>> experiment.names, experiment.epsilon
    (('control', 'one-click'), 0.002)
    >>> Experiment.from_dict(experiment.to_dict()) == experiment
    True
    >>> Experiment.from_dict({"arms": ["control", "one-click"], "duration": "2w"}).calendar.cycle
    '1w'
    """

    name: str = "experiment"
    arms: tuple[str, ...] | dict[str, tuple[float, ...]]
    epsilon: float | None = None
    delta: float = 0.05
    reward_range: tuple[float, float] = (0.0, 1.0)
    goal: str = "max"
    target: str = "long-run"
    rules: str | tuple[str, ...] = "default"
    sampler: str | tuple[float, ...] | dict[str, float] = "g-optimal"
    min_propensity: float | None = None
    min_events: Length = 0
    events_per_day: float | None = None
    check_every: int | None = None
    regimes: Regimes = Regimes()
    paper: Paper = Paper()
    baseline: float | None = None
    calendar: Calendar | None = None
    out_of_range: str = "reject"
    accept_warnings: tuple[str, ...] = ()
    control: str | None = None
    metric: str = "reward"
    threshold: float | None = None
    harm: float | None = None
    intervals: str = "exact"
    metrics: dict[str, MetricTable] = msgspec.field(default_factory=dict)
    duration: Length | None = None

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Experiment":
        """Validate `data`, or raise a `ConfigError` that names the key and the remedy."""
        require(isinstance(data, Mapping), "An experiment is a table of keys and values.")
        keys = {k: v for k, v in data.items() if k not in OTHER_TABLES}
        if lower_is_better(str(keys.get("metric", ""))):
            keys.setdefault("goal", "min")
        if keys.get("threshold") is not None:  # Any value may come, and each counts as 0 or 1.
            keys["reward_range"] = (0, 1)
        if keys.get("duration") is not None:
            keys = with_planned_defaults(keys)
        if "baseline" in keys:
            keys["baseline"] = as_rate(keys["baseline"], "baseline")
        if isinstance(metrics := keys.get("metrics"), Mapping):
            keys["metrics"] = {name: read_metric(name, table) for name, table in metrics.items()}
        return read_table(with_amounts(keys, keys.get("baseline")), cls)

    def to_dict(self) -> dict[str, Any]:
        """Return every key with its value, in the form that `from_dict` reads."""
        data: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(self))
        return data

    @property
    def names(self) -> tuple[str, ...]:
        """The arms' names, in the order that arm indices refer to."""
        return tuple(self.arms)

    def __hash__(self) -> int:
        # The default would hash every field, and some are dictionaries.
        return hash((self.name, self.names, self.epsilon))

    def __post_init__(self) -> None:
        _check_experiment_name(self.name)
        _check_arms(self.arms)
        check_positive("epsilon", self.epsilon)
        _check_duration(self)
        require(1e-12 <= self.delta < 1, f"delta must lie between 0 and 1, not {self.delta}.")
        _check_main_metric(self)
        _check_comparisons(self)
        for code in self.accept_warnings:
            require(
                code in HOLDS,
                f"accept_warnings: {code!r:.60} never holds a decision. {suggest(code, HOLDS)}",
            )
        check_choice("target", self.target, TARGETS)
        check_length("min_events", self.min_events, least=0)
        check_positive("events_per_day", self.events_per_day)
        require(
            self.check_every is None or 1 <= self.check_every <= 65_536,
            "check_every must be from 1 to 65,536 events.",
        )
        _check_baseline(self)
        require(
            self.calendar is None or daily_traffic(self) is not None or not _needs_traffic(self),
            "[calendar] needs to know your traffic. Add events_per_day (that of your busiest day), "
            "or calendar.full_weight.",
        )
        _check_sampler(self)
        _check_regimes(self)
        _check_rules(self)


def control_of(experiment: Experiment) -> str | None:
    """Return the arm that is declared as the control, or else named like one, if any is."""
    return experiment.control or usual_control(experiment.names)


def epsilon_of(experiment: Experiment) -> float:
    """Return ε. A planned test need not declare one, and its proved claims then use a small one.

    >>> keys = {"arms": ["a", "b"], "duration": "2w"}
    >>> [epsilon_of(Experiment.from_dict(keys | more)) for more in ({}, {"baseline": "3%"})]
    [0.001, 0.0006]
    """
    if experiment.epsilon is not None:
        return experiment.epsilon
    low, high = experiment.reward_range
    if experiment.baseline:
        return float(f"{_EPSILON_OF_BASELINE * abs(experiment.baseline):.1g}")
    return float(f"{_EPSILON_OF_RANGE * (high - low):.1g}")


def zone_of(experiment: Experiment) -> tzinfo:
    """Return the time zone in which its dates are read and its times are shown."""
    return UTC if experiment.calendar is None else time_zone(experiment.calendar.timezone)


def revised(experiment: Experiment, **changes: Any) -> Experiment:
    """Return a validated copy. A table such as `regimes={...}` is merged into the existing one."""
    data = experiment.to_dict()
    for key, value in changes.items():
        merged = key in ("regimes", "paper", "calendar") and data[key] and value is not None
        data[key] = data[key] | value if merged else value
    return Experiment.from_dict(data)


def split_without(experiment: Experiment, dropped: Collection[str]) -> dict[str, Any]:
    """Return the keys `arms` and `sampler` as they would be without some arms."""
    kept = [name for name in experiment.names if name not in dropped]
    arms: Any = kept
    if isinstance(experiment.arms, dict):
        arms = {name: experiment.arms[name] for name in kept}
    sampler = experiment.sampler
    if isinstance(sampler, tuple):
        sampler = dict(zip(experiment.names, sampler, strict=True))
    if isinstance(sampler, dict):
        sampler = {name: sampler[name] for name in kept}
    return {"arms": arms, "sampler": sampler}


def with_amounts(keys: Mapping[str, Any], baseline: Any) -> dict[str, Any]:
    """Return an experiment's keys, with percentages of `baseline` in reward units."""
    keys = dict(keys)
    regimes = keys.get("regimes")
    for key in keys.keys() & {"epsilon", "harm"}:
        keys[key] = in_units(keys[key], baseline, key)
    if isinstance(regimes, Mapping) and "max_gap" in regimes:
        gap = in_units(regimes["max_gap"], baseline, "regimes.max_gap")
        keys["regimes"] = {**regimes, "max_gap": gap}
    return keys


def daily_traffic(experiment: Experiment) -> float | None:
    """Return the events on the busiest day, from `events_per_day` or else from the calendar."""
    calendar = experiment.calendar
    if experiment.events_per_day is None and calendar and calendar.full_weight:
        return calendar.full_weight * DAY / calendar.seconds
    return experiment.events_per_day


def in_events(experiment: Experiment, length: Length, key: str) -> int:
    """Return a length as a number of events. Durations are converted with `events_per_day`."""
    if isinstance(length, int):
        return length
    if (traffic := daily_traffic(experiment)) is None:
        raise ConfigError(
            f"{key} is the duration {length!r}, but regimes are counted in users. Add "
            "events_per_day (the traffic of your busiest day), or give a number of events."
        )
    events = math.ceil(seconds(length, key) / DAY * traffic)
    check_length(key, events)
    return events


def _check_experiment_name(name: str) -> None:
    check_name("name", name)
    for character in name:
        require(
            character != "/" and (character.isprintable() or category(character) == "Zs"),
            f"name becomes part of a URL, so it cannot hold {character!r} "
            f"(U+{ord(character):04X}). Leave out slashes and invisible characters.",
        )
    require(bool(name.strip(".")), "name becomes part of a URL, so it cannot be only dots.")


def _check_duration(experiment: Experiment) -> None:
    """Check the duration, and give the experiment the calendar for it if it has none."""
    duration = experiment.duration
    if duration is None:
        require(
            experiment.epsilon is not None,
            "The key 'duration' or 'epsilon' is missing. Add a duration for an answer by a date, "
            "or epsilon for a test that runs until its answer is proved.",
        )
        of_others = [table.out_of_range for table in experiment.metrics.values()]
        require(
            "allow" not in (experiment.out_of_range, *of_others),
            'out_of_range = "allow" needs a duration, since every proof needs a range.',
        )
        return
    check_length("duration", duration, least=2)
    if isinstance(duration, str):
        calendar = experiment.calendar or Calendar(**calendar_for(duration))
        msgspec.structs.force_setattr(experiment, "calendar", calendar)
        planned_periods(duration, calendar)


def _needs_traffic(experiment: Experiment) -> bool:
    """Return whether the calendar rule must run. Beside a plan it does only where it can."""
    return experiment.duration is None or "calendar" in experiment.rules


def _check_main_metric(experiment: Experiment) -> None:
    """Check the top-level keys that another metric has in its own table."""
    table = MetricTable(
        reward_range=experiment.reward_range,
        goal=experiment.goal,
        out_of_range=experiment.out_of_range,
        threshold=experiment.threshold,
        baseline=experiment.baseline,
        intervals=experiment.intervals,
    )
    check_metric("", table)


def _check_other_metric(experiment: Experiment, name: str, table: MetricTable) -> None:
    prefix = f"metrics.{name}."
    check_name("metrics", name)
    require(name != experiment.metric, f"metrics: {name!r} is the main metric's name.")
    check_metric(prefix, table)
    tolerance = table.tolerance
    is_amount = isinstance(tolerance, int | float) and 1 / MAX_MAGNITUDE < tolerance < MAX_MAGNITUDE
    require(
        is_amount or tolerance in (None, NO_HARM),
        f"{prefix}tolerance must be a positive number or a percentage, not {tolerance!r:.40}. "
        f'To ask only that no harm is shown, write "{NO_HARM}".',
    )
    low, high = counted_range(table, experiment.intervals)
    require(
        table.baseline is None or low <= table.baseline <= high or table.out_of_range == "allow",
        f"{prefix}baseline must lie inside its reward_range, which is [{low:g}, {high:g}].",
    )


def _check_baseline(experiment: Experiment) -> None:
    mean_range = experiment.regimes.mean_range
    low, high = mean_range or experiment.reward_range
    if experiment.out_of_range == "allow" and mean_range is None:
        low, high = UNBOUNDED
    require(
        experiment.baseline is None or low <= experiment.baseline <= high,
        f"baseline is the control's usual mean, so it must lie inside "
        f"{'regimes.mean_range' if mean_range else 'reward_range'}, which is "
        f"[{low:g}, {high:g}]. Correct it, or widen the range.",
    )


def _check_comparisons(experiment: Experiment) -> None:
    control, names, metrics = experiment.control, experiment.names, experiment.metrics
    if control is not None and control not in names:
        raise ConfigError(f"control: {control!r:.80} is not an arm. {suggest(control, names[:20])}")
    check_positive("harm", experiment.harm)
    require(
        experiment.threshold is None
        or (experiment.reward_range == (0, 1) and epsilon_of(experiment) < 1),
        "With a threshold each reward is 0 or 1, so epsilon is a share, such as 0.002, and "
        "reward_range is [0, 1].",
    )
    require(len(metrics) <= MAX_METRICS, f"metrics: give at most {MAX_METRICS}.")
    check_name("metric", experiment.metric)
    for name, table in metrics.items():
        _check_other_metric(experiment, name, table)
    if experiment.harm or any(metric.tolerance is not None for metric in metrics.values()):
        require(
            control_of(experiment) is not None,
            "harm and guardrails are measured against the control, and no arm has a usual name "
            "for it. Name it with control (--control).",
        )


def _check_arms(arms: tuple[str, ...] | dict[str, tuple[float, ...]]) -> None:
    require(2 <= len(arms) <= MAX_ARMS, f"arms: give 2 to {MAX_ARMS} arms, not {len(arms):,}.")
    seen: set[str] = set()
    for name in arms:
        check_name("arms", name)
        require(name not in seen, f"arms: {name!r} is listed twice. Give each arm its own name.")
        seen.add(name)
    if isinstance(arms, dict):
        sizes = {len(vector) for vector in arms.values()}
        values = [value for vector in arms.values() for value in vector]
        require(len(sizes) == 1, f"arms: give every arm as many features, not {sorted(sizes)}.")
        has_constant = all(vector[:1] == (1,) for vector in arms.values())
        require(
            max(sizes) <= (MAX_FEATURES + 1 if has_constant else MAX_FEATURES),
            f"arms: give at most {MAX_FEATURES} features, after a constant 1 if there is one.",
        )
        require(all(abs(v) < MAX_MAGNITUDE for v in values), "arms: features must be finite.")
        require(any(values), "arms: every feature is zero. List the arms by name instead.")


def _check_sampler(experiment: Experiment) -> None:
    sampler, count = experiment.sampler, len(experiment.arms)
    require(
        experiment.min_propensity is None or 1e-9 <= experiment.min_propensity <= 1 / count,
        f"min_propensity must lie between 1e-9 and 1/{count}, the share of an even split.",
    )
    if isinstance(sampler, str):
        check_choice("sampler", sampler, SAMPLERS)
        return
    named = isinstance(sampler, dict)
    require(
        set(sampler) == set(experiment.arms) if named else len(sampler) == count,
        f"sampler: give one weight for each of the {count} arms.",
    )
    weights = list(sampler.values() if isinstance(sampler, dict) else sampler)
    for weight in weights:
        check_positive("sampler: each weight", weight)
    require(min(weights) >= 1e-9 * sum(weights), "sampler: no share may be below 1e-9.")


def _check_regimes(experiment: Experiment) -> None:
    regimes = experiment.regimes
    low, high = experiment.reward_range
    require(
        regimes.mean_range is None or low <= regimes.mean_range[0] < regimes.mean_range[1] <= high,
        f"regimes.mean_range must lie inside reward_range, which is [{low:g}, {high:g}].",
    )
    shortest, longest = regimes.min_length, regimes.max_length
    ordered = True  # A duration and a number of events are compared once both are numbers.
    if isinstance(shortest, str) and isinstance(longest, str):
        ordered = seconds(shortest, "") <= seconds(longest, "")
    elif (
        isinstance(shortest, int)
        and longest
        and (isinstance(longest, int) or daily_traffic(experiment))
    ):
        ordered = shortest <= in_events(experiment, longest, "regimes.max_length")
    require(ordered, "regimes.min_length is above regimes.max_length. Swap or correct them.")


def _check_rules(experiment: Experiment) -> None:
    rules, regimes = experiment.rules, experiment.regimes
    if isinstance(rules, str):
        check_choice("rules", rules, ("default", "paper", *SELECTABLE_RULES))
        asked = {"default": (), "paper": ("psebai", "naive")}.get(rules, (rules,))
    else:
        require(0 < len(rules) == len(set(rules)), "rules: list one or more rules, each once.")
        for rule in rules:
            check_choice("rules", rule, tuple(SELECTABLE_RULES))
        asked = rules
    for rule in asked:
        require(
            not SELECTABLE_RULES[rule].calendar or experiment.calendar is not None,
            f"The {rule} rule needs a [calendar] table. docs/calendar.md has an example.",
        )
    needs = {f"The {rule} rule": SELECTABLE_RULES[rule].regime_keys for rule in asked}
    if experiment.target == "per-regime":
        needs["The per-regime target"] = ALL_REGIME_KEYS
    if regimes.tracker == "paper":
        needs["The paper tracker"] = ALL_REGIME_KEYS
    for who, keys in needs.items():
        missing = [f"regimes.{key}" for key in keys if getattr(regimes, key) is None]
        require(
            not missing,
            f"{who} needs {' and '.join(missing)}. Declare what is missing (--config).",
        )
