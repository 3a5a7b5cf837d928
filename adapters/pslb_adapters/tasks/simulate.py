"""Running a scenario once for each seed."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pslb_stream import Batch, Engine, Experiment, Status
from pslb_stream.design import Design
from pslb_stream.rule_set import risk_shares
from pslb_stream.simulation.catalog import describe
from pslb_stream.simulation.scenario import Scenario
from pslb_stream.simulation.trials import Trial, outcome, run_trial
from pslb_stream.support.config import require

from ..errors import InputError
from ..formats.experiment_file import read_toml
from ..formats.flags import named_numbers
from ..monitoring.watch import Watch
from .parallel import started


def scenario_data(
    file: Path | None, name: str | None, parameters: list[str] | None
) -> dict[str, Any]:
    """Return the keys of a user's file, or of the built-in scenario with this name."""
    if (file is None) == (name is None):
        raise InputError(
            "Give either an experiment file or --scenario NAME, such as --scenario shop."
        )
    if file is None:
        return describe(name or "", named_numbers(parameters or [], "--param"))
    if parameters:
        raise InputError("--param goes with --scenario. For a file, edit the file.")
    return read_toml(file)


def check_decidable(experiment: Experiment) -> None:
    """Refuse an experiment whose runs could never end, since no rule answers its question."""
    has_rule = bool(risk_shares(Design.of(experiment))) or experiment.target != "long-run"
    require(
        has_rule or experiment.duration is not None,
        "A long-run decision needs regimes.max_length or a [calendar]. Declare one, or pass "
        "--duration, --max-regime or --target observed.",
    )


def run_trials(
    scenario: Scenario,
    seeds: Sequence[int],
    limit: int,
    watch: Watch,
    log: Path | None,
    on_progress: Callable[[float], None] | None,
) -> tuple[list[Trial], Status]:
    """Return a trial for each seed, and the first one's status. `limit` is a run's most events.

    The first run happens here, where it can be watched and written to `log`, and the rest
    on all cores.
    """
    rest = [partial(outcome, scenario, seed, limit) for seed in seeds[1:]]
    with started(rest) as others, log.open("wb") if log else nullcontext() as file:

        def on_batch(engine: Engine, batch: Batch) -> None:
            watch.update(engine.events, engine.status)
            if on_progress:
                on_progress(engine.status().progress)
            if file is not None:
                _write_batch(file, engine.experiment, batch)

        first, status = run_trial(scenario, seeds[0], limit, on_batch)
        trials = [first]
        for trial in others:
            trials.append(trial)
            if on_progress:
                on_progress(len(trials))
    return trials, status


def _write_batch(file: BinaryIO, experiment: Experiment, batch: Batch) -> None:
    from ..formats.csv_log import write_events  # Arrow is slow to import.

    arms = np.asarray(batch.arms)
    if batch.propensities is None:
        propensities = Design.of(experiment).weights[arms]
    else:
        propensities = np.asarray(batch.propensities)
    times = None if batch.times is None else np.asarray(batch.times)
    is_first = batch.position == len(arms)
    rewards = np.asarray(batch.rewards)
    write_events(file, experiment.names, arms, rewards, propensities, times, header=is_first)
