"""What `pslb plan` has to go by: its flags, a log of past traffic, and a file or a scenario.

Where several give the same figure, the flags count before the log, and the log before the file.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pslb_stream.simulation.scenario import Scenario
from pslb_stream.simulation.traffic import Traffic
from pslb_stream.spec.experiment import MAX_ARMS, control_of, daily_traffic
from pslb_stream.support.config import MAX_EVENTS, as_rate, seconds, suggest
from pslb_stream.support.names import lower_is_better, usual_control

from ..errors import InputError
from ..formats.experiment_file import read_toml
from ..formats.flags import amount
from ..logs.options import OPTIONS, ExperimentOptions
from .settings import replay_settings, with_options
from .simulate import scenario_data

if TYPE_CHECKING:
    from ..logs.past_traffic import PastTraffic

_LOG_SUFFIXES = frozenset(
    {".csv", ".tsv", ".json", ".jsonl", ".ndjson", ".parquet", ".xlsx", ".xls", ".ods", ".gz"}
)


@dataclass(frozen=True)
class PlanFlags:
    """The flags that only `pslb plan` has. `options` are those that it shares with replay."""

    options: Mapping[str, Any]
    scenario: str | None = None
    parameters: Sequence[str] = ()
    arms: int | None = None
    events_per_day: float | None = None
    noise_sd: float | None = None
    guardrail_baselines: Sequence[str] = ()
    guardrail_deviations: Sequence[str] = ()


@dataclass
class PlanInputs:
    """An experiment's `keys`, and what is known of its users.

    Attributes:
        declares_experiment: Whether the keys are those of a file or a scenario.
        traffic: The users to expect, if a flag, the log or the scenario says.
        deviation: That of the main metric for one user, if it is known to be an amount.
        deviations: The same for the other metrics, by name.
        past: What the log showed, if there is one.
        scenario: The built-in scenario that was asked for. A file's own is only a sample.
    """

    keys: dict[str, Any]
    declares_experiment: bool
    traffic: Traffic | None = None
    deviation: float | None = None
    deviations: dict[str, float] = field(default_factory=dict)
    past: "PastTraffic | None" = None
    scenario: Scenario | None = None


def is_log(file: Path) -> bool:
    """Tell a log from an experiment file: by its name, or else by whether it is valid TOML."""
    suffix = file.suffix.lower()
    if str(file) == "-" or suffix in _LOG_SUFFIXES:
        return True
    if suffix == ".toml" or not file.is_file():  # A pipe can be read only once.
        return False
    try:
        read_toml(file)
    except InputError:
        return True
    return False


def gather_inputs(file: Path | None, logs: Sequence[str], flags: PlanFlags) -> PlanInputs:
    """Read the file or the scenario, and the logs, and apply the flags."""
    declares_experiment = file is not None or flags.scenario is not None
    keys: dict[str, Any] = {}
    if declares_experiment or flags.parameters:
        keys = scenario_data(file, flags.scenario, list(flags.parameters))
    scenario = None if flags.scenario is None else Scenario.from_dict(keys)
    of_experiment = {
        n: v for n, v in flags.options.items() if OPTIONS[n].group is ExperimentOptions
    }
    if not logs and (unused := [n for n in flags.options if n not in of_experiment]):
        raise InputError(f"{OPTIONS[unused[0]].flag} is about a log. Give one with --log FILE.")
    keys = with_options(keys, ExperimentOptions(**of_experiment))
    inputs = PlanInputs(keys, declares_experiment, scenario=scenario)
    if scenario is not None:
        _take_from_scenario(inputs, scenario)
    if logs:
        _take_from_log(inputs, logs, file, flags)
    _take_from_flags(inputs, flags)
    if "arms" not in keys and not declares_experiment:
        _make_up_arms(keys, flags.arms)
    elif flags.arms is not None:
        raise InputError("--arms is for planning without a file or a scenario, which name theirs.")
    return inputs


def _take_from_scenario(inputs: PlanInputs, scenario: Scenario) -> None:
    experiment, almanac = scenario.experiment, scenario.almanac
    inputs.deviation = scenario.world.noise_sd
    if almanac is not None and almanac.period_days == 1:
        inputs.traffic = Traffic(tuple((almanac.chances * almanac.traffic).sum(axis=1).tolist()))
    elif (per_day := daily_traffic(experiment)) is not None:
        inputs.traffic = Traffic((per_day,))


def scenario_baseline(scenario: Scenario) -> float:
    """Return the control's mean in a scenario, or the mean of all arms if it has no control."""
    means, control = scenario.shares @ scenario.means, control_of(scenario.experiment)
    mean = means.mean() if control is None else means[scenario.experiment.names.index(control)]
    return float(f"{mean:.3g}")


def _take_from_log(
    inputs: PlanInputs, logs: Sequence[str], file: Path | None, flags: PlanFlags
) -> None:
    from ..logs.past_traffic import read_past_traffic  # The readers are slow to import.

    keys, duration = inputs.keys, inputs.keys.get("duration")
    options = replay_settings(logs, {**flags.options, "config": file}).options
    length = seconds(duration, "duration") if isinstance(duration, str) else None
    past = inputs.past = read_past_traffic(logs, options, keys, length)
    inputs.traffic = past.traffic or inputs.traffic
    if ("metric" not in keys or "reward" in flags.options) and past.metric not in past.others:
        # A name can imply a goal, which the file's own name for it has settled already.
        if lower_is_better(str(keys.get("metric", ""))):
            keys.setdefault("goal", "min")
        keys["metric"] = past.metric
    if "baseline" not in flags.options:
        keys["baseline"] = past.main.mean
    inputs.deviation = None if past.main.rate else past.main.deviation
    for name, measured in past.others.items():
        keys["metrics"][name] = keys["metrics"][name] | {"baseline": measured.mean}
        if not measured.rate and measured.deviation is not None:
            inputs.deviations[name] = measured.deviation


def _take_from_flags(inputs: PlanInputs, flags: PlanFlags) -> None:
    if flags.events_per_day is not None:
        if not 0 < flags.events_per_day < MAX_EVENTS:
            raise InputError("--events-per-day must be a positive number.")
        inputs.traffic = Traffic((flags.events_per_day,))
    if flags.noise_sd is not None:
        inputs.deviation = flags.noise_sd
    tables = inputs.keys.get("metrics")
    tables = tables if isinstance(tables, dict) else {}
    baselines = _by_guardrail(flags.guardrail_baselines, "--guardrail-baseline", tables)
    for name, baseline in baselines.items():
        if isinstance(tables[name], dict):
            tables[name] = tables[name] | {"baseline": baseline}
    inputs.deviations |= _by_guardrail(flags.guardrail_deviations, "--guardrail-sd", tables)


def _by_guardrail(items: Sequence[str], flag: str, tables: Mapping[str, Any]) -> dict[str, float]:
    """Read values such as "refunded=1%". The name may be left out if there is only one."""
    values = {}
    for item in items:
        name, _, value = item.rpartition("=")
        name = name.strip() or (next(iter(tables)) if len(tables) == 1 else "")
        if name not in tables:
            remedy = suggest(name, tables) if tables else "Add one with --guardrail NAME."
            raise InputError(f"{flag} {item!r:.80} names no guardrail. {remedy}")
        values[name] = as_rate(amount(value, flag), flag)
    return values


def _make_up_arms(keys: dict[str, Any], count: int | None) -> None:
    """Name as many arms as `--arms` or `--split` asks for. The first is the control by default."""
    split = keys.get("sampler")
    if isinstance(split, dict):
        names = list(split)
    else:
        arms = min(len(split), MAX_ARMS + 1) if isinstance(split, list) else count or 2
        names = ["control", *(f"variant-{number}" for number in range(1, arms))]
    if count is not None and count != len(names):
        raise InputError(f"--split has {len(names)} shares, but --arms is {count}.")
    # Otherwise --control names an arm of the log.
    if keys.get("control") not in names:
        keys["control"] = usual_control(names) or names[0]
    keys["arms"] = names
