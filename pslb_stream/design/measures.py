"""Each metric of an experiment, as an experiment of its own."""

from ..spec.experiment import Experiment
from ..spec.metric_table import UNBOUNDED, MetricTable


def measures_of(experiment: Experiment) -> dict[str, Experiment]:
    """By name, the main one first. A guardrail's epsilon is its tolerance, and the guardrails
    share half of δ."""
    others = {name: _measure(experiment, name, m) for name, m in experiment.metrics.items()}
    return {experiment.metric: experiment, **others}


def _measure(experiment: Experiment, name: str, metric: MetricTable) -> Experiment:
    intervals, bounds = metric.intervals or experiment.intervals, metric.reward_range
    if metric.threshold is not None or (bounds is None and intervals == "exact"):
        bounds = (0.0, 1.0)
    guardrails = sum(other.tolerance is not None for other in experiment.metrics.values())
    return Experiment(
        arms=experiment.names,
        metric=name,
        epsilon=metric.tolerance or (1.0 if bounds is None else (bounds[1] - bounds[0]) / 100),
        delta=max(experiment.delta / (2 * guardrails if metric.tolerance else 1), 1e-12),
        reward_range=bounds or UNBOUNDED,
        goal=metric.goal,
        out_of_range=metric.out_of_range,
        threshold=metric.threshold,
        baseline=metric.baseline,
        intervals=intervals,
    )


def as_counted(measure: Experiment, value: float) -> float:
    """A reported value on the metric's own scale."""
    return value if measure.threshold is None else float(value > measure.threshold)


def above_threshold(threshold: float) -> float:
    """A reported value that counts as 1."""
    return threshold + abs(threshold) + 1
