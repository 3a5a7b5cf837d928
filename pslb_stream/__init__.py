"""Find an ε-best arm while conditions keep changing.

The names listed here are the library's public interface. Submodules are internal.
"""

from .engine import Engine
from .errors import ConfigError, EventError, PslbError, StateError
from .source import Batch, Source, run
from .spec.experiment import Experiment
from .status import Status

__all__ = [
    "Batch",
    "ConfigError",
    "Engine",
    "EventError",
    "Experiment",
    "PslbError",
    "Source",
    "StateError",
    "Status",
    "run",
]
