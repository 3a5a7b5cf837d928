"""An option of replay means the same as a flag, as a keyword and as a key of a file."""

import inspect
import json
import pydoc
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
import tomli_w
from typer.main import get_command

from helpers import pslb, pslb_json
from pslb import ConfigError, PslbError, analyze
from pslb_adapters.cli import app
from pslb_adapters.cli.options import given_options
from pslb_adapters.logs.options import FILE_KEYS, HEADINGS, OPTIONS
from pslb_adapters.tasks.settings import read_keywords, replay_settings

# For each option: its flags, and its value in Python and in TOML.
EXAMPLES = {
    "report": ("--report out.html", "out.html"),
    "arm": ("--arm 1", 1),
    "reward": ("--reward action=click", "action=click"),
    "time": ("--time date,hour", ["date", "hour"]),
    "propensity": ("--propensity none", "none"),
    "id": ("--id event", "event"),
    "count": ("--count visitors", "visitors"),
    "squares": ("--squares squared", "squared"),
    "reward_is": ("--reward-is mean", "mean"),
    "running": ("--no-running", False),
    "unit": ("--unit user,buyer", ["user", "buyer"]),
    "per_unit": ("--per-unit max", "max"),
    "window": ("--window 7d", "7d"),
    "as_of": ("--as-of 2026-03-09", np.datetime64("2026-03-09").item()),
    "exposure": ("--exposure event=seen", "event=seen"),
    "several_arms": ("--several-arms first", "first"),
    "late_outcomes": ("--late-outcomes hold", "hold"),
    "repeated_outcomes": ("--repeated-outcomes ignore", "ignore"),
    "outcomes": ("--outcomes a.csv --outcomes b.csv", ["a.csv", "b.csv"]),
    "outcome_time": ("--outcome-time paid_at", "paid_at"),
    "where": ("--where 'age > 17'", "age > 17"),
    "by": ("--by country", "country"),
    "sheet": ("--sheet data", "data"),
    "steering": ("--steering '2026-03-12 drop=b'", ["2026-03-12 drop=b"]),
    "features": ("--features arms.csv", "arms.csv"),
    "encoding": ("--encoding cp1250", "cp1250"),
    "decimal": ("--decimal comma", "comma"),
    "date_order": ("--date-order dmy", "dmy"),
    "missing_reward": ("--missing-reward 0", 0),
    "bad_rows": ("--bad-rows bad.csv", "bad.csv"),
    "strict": ("--strict", True),
    "ongoing": ("--ongoing", True),
    "duration": ("--duration 4w", "4w"),
    "control": ("--control 0", 0),
    "guardrail": ("--guardrail refund:min=0.01", {"refund:min": 0.01}),
    "show": ("--show revenue --show 'ms>300'", ["revenue", "ms>300"]),
    "threshold": ("--threshold 300", 300),
    "harm": ("--harm 30%", "30%"),
    "intervals": ("--intervals asymptotic", "asymptotic"),
    "epsilon": ("--epsilon 0.002", 0.002),
    "delta": ("--delta 0.1", 0.1),
    "baseline": ("--baseline 0.03", 0.03),
    "period": ("--period 1h", "1h"),
    "cycle": ("--cycle none", "none"),
    "timezone": ("--timezone Europe/Berlin", "Europe/Berlin"),
    "events_per_day": ("--events-per-day 7000", 7000),
    "max_regime": ("--max-regime 50,000", 50_000),
    "max_gap": ("--max-gap 0.02", 0.02),
    "mean_range": ("--mean-range 0 0.2", [0, 0.2]),
    "reward_range": ("--reward-range -5 5", [-5, 5]),
    "cap": ("--cap", True),
    "accept": ("--accept lost_rewards", "lost_rewards"),
    "goal": ("--goal min", "min"),
    "target": ("--target observed", "observed"),
    "rules": ("--rules calendar,betting", ["calendar", "betting"]),
    "tracker": ("--tracker adwin", "adwin"),
    "split": ("--split a=90,b=10", {"a": 90, "b": 10}),
}
COMMANDS = get_command(app).commands


def from_flags(flags, command="replay"):
    context = COMMANDS[command].make_context(command, ["log.csv", *shlex.split(flags)])
    values = {name: context.params[name] for name in OPTIONS}
    return replay_settings(["log.csv"], given_options(context, values))


def meaning(settings):
    return settings.options, settings.declared, settings.report


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def save(folder):
    def write(name="saved.toml", **keys):
        (folder / name).write_text(tomli_w.dumps(keys))
        return name

    return write


@pytest.fixture
def shop(folder):
    """A folder with ten days of exposures, and the orders that followed."""
    random = np.random.default_rng(4)
    exposures, orders = ["user,date,variant"], ["user,date,revenue"]
    for user in range(3000):
        day, arm = 1 + user // 300, random.integers(2)
        exposures.append(f"{user},2026-03-{day:02},{'ab'[arm]}")
        if random.random() < 0.1 + 0.1 * arm:
            orders.append(f"{user},2026-03-{day + 1:02},{random.integers(5, 50)}")
    (folder / "shop").mkdir()
    (folder / "shop" / "exposures.csv").write_text("\n".join(exposures))
    (folder / "shop" / "orders.csv").write_text("\n".join(orders))
    return folder / "shop"


@pytest.mark.parametrize("name", FILE_KEYS)
def test_the_three_forms_agree(name, save):
    flags, value = EXAMPLES[name]
    needed_flags, needed = (
        ("--reward-range 0 9", {"reward_range": [0, 9]}) if name == "cap" else ("", {})
    )
    keywords = {name: value} | needed
    expected = meaning(from_flags(f"{flags} {needed_flags}"))
    assert expected != meaning(from_flags(needed_flags))
    assert meaning(from_flags(f"{flags} {needed_flags}", "gate")) == expected
    assert meaning(replay_settings(["log.csv"], read_keywords(keywords))) == expected
    assert meaning(from_flags(f"--config {save(replay=keywords)}")) == expected


def test_help_shows_every_flag_as_a_typed_keyword():
    only_in_a_terminal = {"logs", "follow", "metrics_port", "linger", "verbose", "as_json"}
    flags = {parameter.name for parameter in COMMANDS["replay"].params} - only_in_a_terminal
    assert set(inspect.signature(analyze).parameters) == {"table", *flags}
    shown = pydoc.render_doc(analyze, renderer=pydoc.plaintext)
    assert "epsilon: float | str | None = None" in shown
    assert all(OPTIONS[name].help in shown for name in flags)


@pytest.mark.parametrize("command", ["replay", "gate"])
def test_help_groups_the_flags_with_the_common_ones_first(command):
    shown = pslb(command, "--help").stdout
    _, *parts = re.split(r"^(\w.*):\n", shown, flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    assert list(sections) == ["Arguments", *HEADINGS]
    listed = {
        name: re.findall(r"^  (--[\w-]+)", text, re.MULTILINE) for name, text in sections.items()
    }
    assert all(option.flag in listed[option.heading] for option in OPTIONS.values())
    assert {"--arm", "--reward", "--control", "--duration"} <= set(listed["Common options"])
    assert {"--json", "--verbose", "--report"} <= set(listed["Output"])


def test_a_saved_analysis_runs_again_from_another_folder(shop, save):
    saved = {"outcomes": "orders.csv", "window": "3d", "reward": "revenue", "epsilon": 0.5}
    config = save("shop/saved.toml", replay=saved | {"report": "report.html"})
    flags = ["--outcomes", "shop/orders.csv", "--window", "3d", "--reward", "revenue"]
    expected = pslb_json("replay", "shop/exposures.csv", *flags, "--epsilon", 0.5)
    assert expected["calendar"]["period"] == "1d"
    assert pslb_json("replay", "shop/exposures.csv", "--config", config) == expected
    assert (shop / "report.html").exists()
    assert analyze("shop/exposures.csv", config=config).status.to_dict() == expected
    gate = pslb("gate", "shop/exposures.csv", "--config", config, "--json")
    assert json.loads(gate.stdout)["status"] == expected


def test_flags_override_the_table_and_the_table_the_experiment(save):
    saved = {"epsilon": 0.2, "delta": 0.2, "strict": True, "show": ["a"], "by": "country"}
    service = {"combine": "sum"}
    config = save(epsilon=0.1, delta=0.1, goal="min", service=service, replay=saved)
    settings = from_flags(f"--config {config} --delta 0.3 --no-strict --show b")
    assert settings.declared == {
        "epsilon": 0.2,
        "delta": 0.3,
        "goal": "min",
        "service": service,
        "metrics": {"b": {}},
    }
    options = settings.options
    assert (options.strict, options.by, options.as_served) == (False, "country", True)
    keywords = {"config": config, "delta": 0.3, "strict": False, "show": "b", "by": None}
    assert replay_settings([], read_keywords(keywords)) == settings


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"max-gap": 0.1}, r"saved.toml: \[replay\] has no key 'max-gap'. Did you mean 'max_gap'"),
        ({"config": "other.toml"}, "has no key 'config'"),
        ({"per_unit": "median"}, "saved.toml: .*`per_unit`. Choose from: sum, max, mean, first"),
        ({"delta": "small"}, "saved.toml: .*Expected `float.*`delta`"),
        ({"outcomes": [3]}, "Expected `str`, got `int` - at `outcomes`"),
        ({"report": "saved.toml"}, "would be overwritten"),
        ({"bad_rows": "log.csv"}, "would be overwritten"),
        ("all", "replay must be a table"),
    ],
)
def test_mistakes_in_the_table(save, table, message):
    with pytest.raises(PslbError, match=message):
        from_flags(f"--config {save(replay=table)}")


def test_a_wrong_key_of_the_experiment_is_a_config_error(shop):
    with pytest.raises(ConfigError, match="goal"):
        analyze(shop / "exposures.csv", outcomes=shop / "orders.csv", goal="most")


def test_a_gate_refuses_a_saved_by(save):
    refusal = pslb("gate", "log.csv", "--config", save(replay={"by": "country"}), code=2)
    assert "A gate has one answer" in refusal.stderr


def test_the_flags_are_declared_without_slow_imports():
    script = "import sys, pslb_adapters.cli; print({'numpy', 'msgspec', 'rich'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
