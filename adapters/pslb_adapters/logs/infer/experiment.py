"""Completing an experiment from its log, and saying what was filled in."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pslb_stream import Experiment
from pslb_stream.findings import Finding
from pslb_stream.spec.experiment import revised, with_amounts
from pslb_stream.spec.steering import Steering
from pslb_stream.support.config import seconds
from pslb_stream.support.names import lower_is_better, usual_control

from ...errors import InputError
from ...formats.timestamps import MICROS
from ...ingest.names import KnownNames
from ..commentary import Commentary
from ..loading import LoadedTables
from ..names import ANY, FILE, plain
from ..options import LogOptions
from ..ordering import OrderedEvents, with_thresholds
from ..survey import Survey, traffic_range
from .calendar import LogCalendar, infer_calendar
from .metrics import infer_metric_tables, usual_range
from .split import SplitInference, TrafficSplit

_MOST_ARMS_LISTED = 8
_LONGEST_METRIC_NAME = 200


@dataclass(frozen=True)
class InferredExperiment:
    """An experiment with nothing left open, and how the log's events are dated and weighted."""

    experiment: Experiment
    calendar: LogCalendar
    split: TrafficSplit


class ExperimentInference:
    """Works out from a log whatever the experiment file and the flags leave open.

    `file_labels` has each file's arm, where the files are the arms.
    """

    def __init__(
        self,
        tables: LoadedTables,
        events: OrderedEvents,
        options: LogOptions,
        file_labels: Mapping[str, str],
        commentary: Commentary,
    ) -> None:
        self._tables = tables
        self._events = events
        self._survey = events.survey
        self._options = options
        self._file_labels = file_labels
        self._commentary = commentary

    def complete(self, declared: Mapping[str, Any], steering: Steering) -> InferredExperiment:
        """Return the experiment that has the `declared` keys, and the log's word for the rest."""
        commentary, keys = self._commentary, {"name": "replay", **declared}
        keys["arms"] = self._arms(declared)
        keys["control"] = self._control(declared.get("control"))
        if "calendar" in declared or isinstance(declared.get("duration"), str):
            self._require_unambiguous_dates()
        calendar = infer_calendar(self._events, declared, self._options, steering, commentary)
        keys["calendar"] = calendar.table
        keys["metrics"] = self._metric_tables(declared, keys["control"])
        self._name_and_direct_metric(keys)
        if keys.get("threshold") is not None:
            keys["reward_range"] = [0, 1]
        if "reward_range" not in keys:
            keys["reward_range"] = self._reward_range(keys.get("regimes"))
        if "baseline" not in keys:
            are_totals = self._survey.step is not None and "service" not in declared
            keys |= self._baseline(keys, tunes_bets=calendar.assumed is not None or are_totals)
        if "epsilon" not in keys and "duration" not in keys:
            keys["epsilon"] = _epsilon(self._survey, commentary)
        experiment = self._with_lengths_in_events(Experiment.from_dict(keys), "service" in declared)

        split = SplitInference(experiment, self._events, calendar, steering, commentary)
        traffic_split = split.settle(
            "sampler" in declared, self._tables.main.has_dates, self._options.as_served
        )
        if commentary.estimated:
            message = (
                f"Estimated from the log instead of declared: "
                f"{'; '.join(dict.fromkeys(commentary.estimated))}. "
                "That makes the verdicts approximate."
            )
            commentary.findings.append(Finding("estimated_from_log", message))
        return InferredExperiment(split.experiment, calendar, traffic_split)

    def _arms(self, declared: Mapping[str, Any]) -> Any:
        """Return the arms' names, or their features by name."""
        names, options = self._tables.main.names, self._options
        if "arms" not in declared:
            listing = ", ".join(names[:_MOST_ARMS_LISTED])
            if len(names) > _MOST_ARMS_LISTED:
                listing += f" and {len(names) - _MOST_ARMS_LISTED} more"
            self._commentary.detail(f"Inferred arms: {listing}.")
        if options.features is None:
            return declared.get("arms", names)
        from ..features import read_features  # Most logs do without it.

        self._commentary.detail(f"Features: from {options.features}, with a constant added.")
        arm_column = self._tables.main.reader.columns["arm"]
        return read_features(options.features, names, arm_column, options)

    def _control(self, given: Any) -> Any:
        """Return the log's spelling of the control that is given, or that a candidate implies."""
        names, candidate = self._tables.main.names, self._options.candidate
        arms = KnownNames(names)
        if given is not None:
            if (
                self._tables.main.reader.columns["arm"] == FILE
            ):  # A file's name will do for its arm.
                labels = self._file_labels.items()
                given = next((arm for f, arm in labels if given in (f, Path(f).stem)), given)
            place = arms.find(str(given))
            return given if place is None else names[place]
        # A mere letter or digit gives way, but a candidate called "stable" is a slip.
        if candidate is None or len(usual_control(names) or "") > 1:
            return None
        others = [name for place, name in enumerate(names) if place != arms.find(candidate)]
        return others[0] if len(others) == 1 else None

    def _metric_tables(self, declared: Mapping[str, Any], control: Any) -> dict[str, Any]:
        names, metrics = self._tables.main.names, self._tables.outcomes.reader.metrics
        if control is None:
            control = usual_control(names)
            if control is None:
                self._commentary.note("No arm is named like a control (--control).")
            elif plain(control) != "control":
                self._commentary.note(f"{control} is taken as the control (--control).")
        place = names.index(control) if control in names else None
        chunks = (with_thresholds(chunk, metrics) for chunk in self._events.chunks())
        as_served = self._options.as_served
        return infer_metric_tables(declared, chunks, place, as_served, self._commentary)

    def _name_and_direct_metric(self, keys: dict[str, Any]) -> None:
        """Name the main metric after its column, and tell from its names whether less is better."""
        reader = self._tables.outcomes.reader
        column, measured = reader.columns["reward"], reader.inspector.metric_name
        if measured and plain(column).endswith("value"):  # Another column says what the value is.
            name = measured[:_LONGEST_METRIC_NAME]
        else:
            name = "converted" if column == ANY else column.strip()[:_LONGEST_METRIC_NAME]
        if not self._options.as_served and name and name not in keys["metrics"]:
            keys.setdefault("metric", name)
        if "goal" not in keys:
            costly = lower_is_better(f"{name} {measured}") or lower_is_better(
                keys.get("metric", "")
            )
            keys["goal"] = "min" if costly else "max"
            way = "lower" if costly else "higher"
            self._commentary.note(f"A {way} reward is taken as better (--goal).")

    def _reward_range(self, regimes: Any) -> list[float]:
        low, high = usual_range(self._survey.low, self._survey.high)
        means = regimes.get("mean_range") if isinstance(regimes, dict) else None
        if isinstance(means, list) and all(isinstance(bound, int | float) for bound in means):
            low, high = min([low, *means]), max([high, *means])
        self._commentary.detail(f"Inferred reward range: {low:g} to {high:g} (--reward-range).")
        if not self._survey.binary:
            self._commentary.estimated.append("the reward range (--reward-range)")
        return [low, high]

    def _baseline(self, keys: dict[str, Any], tunes_bets: bool) -> dict[str, float]:
        """Return the log's mean as the baseline, if a percentage needs one or it `tunes_bets`."""
        mean = float(f"{self._survey.mean:.3g}")
        has_percentages = with_amounts(keys, 1) != keys
        if has_percentages:
            self._commentary.detail(
                f"Percentages are of the log's mean reward, {mean:g} (--baseline)."
            )
        elif not tunes_bets:
            return {}
        low, high = keys.get("regimes", {}).get("mean_range") or keys["reward_range"]
        return {"baseline": min(max(mean, low), high)}

    def _with_lengths_in_events(self, experiment: Experiment, as_service: bool) -> Experiment:
        """Convert durations by the log's own traffic, unless the declared traffic is to serve."""
        has_dates = self._events.timed and self._tables.main.has_dates
        if experiment.events_per_day and (as_service or not has_dates):
            return experiment

        def in_events(key: str, length: int | str | None) -> int | None:
            if not isinstance(length, str):
                return length
            if not has_dates:
                raise InputError(
                    f"{key} is the duration {length}, but the log has no column of dates or times. "
                    "Name one with --time, or give a number of users."
                )
            self._require_unambiguous_dates()
            micros = max(min(round(seconds(length, key) * MICROS), 2**62), 1)
            fewest, most = traffic_range(self._events.chunks(), micros)
            count, when = (fewest, "quietest") if key == "min_length" else (most, "busiest")
            self._commentary.detail(f"{key} of {length} is {count:,} users, at the log's {when}.")
            self._commentary.estimated.append(f"the users in {length}")
            return count

        # A calendar counts the longest regime in periods.
        keys = ["max_length", "min_length"] if experiment.calendar is None else ["min_length"]
        lengths = {key: in_events(key, getattr(experiment.regimes, key)) for key in keys}
        min_events = in_events("min_events", experiment.min_events)
        return revised(experiment, regimes=lengths, min_events=min_events)

    def _require_unambiguous_dates(self) -> None:
        times = self._tables.main.reader.times
        if times.ambiguous:
            raise times.question()


def _epsilon(survey: Survey, commentary: Commentary) -> float:
    """Return 2% of the mean, kept between 0.2% and 10% of a standard deviation."""
    size, deviation = 0.02 * abs(survey.mean), survey.deviation
    size = min(max(size, 0.002 * deviation), 0.1 * deviation) if deviation else size or 0.01
    epsilon = float(f"{size:.1g}")
    commentary.detail(
        f"Inferred epsilon: {epsilon:g}, beside a mean reward of {survey.mean:.3g}. "
        "Set the shortfall that is too small to matter with --epsilon."
    )
    return epsilon
