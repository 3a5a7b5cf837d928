"""The validators of the other metrics, under the name that the service's reader imports."""

from ..spec.experiment import Experiment
from .event_validation import EventValidator


class MetricCheck:
    def __init__(self, experiment: Experiment) -> None:
        self.checks = EventValidator(experiment).others
