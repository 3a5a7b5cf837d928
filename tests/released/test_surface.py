"""Whatever a release offered, every later one offers.

Each function lists one part of the public surface as lines of text, by using the product as a
program would. The folders here hold those lists for each release, and are never rewritten.
`PYTHONPATH=tests python tests/released/test_surface.py COMMIT` adds those of a new release.
"""

import inspect
import json
import sys
import tempfile
from collections.abc import Mapping
from importlib.metadata import entry_points
from pathlib import Path

import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families
from typer.main import get_command

import pslb as package
import pslb_stream
from helpers import MONDAY, as_events, coins, experiment, pslb, pslb_json, write_experiment
from pslb_adapters import river
from pslb_adapters.cli import app
from servers import Broker, Service, eventually
from topics import Topic

HERE = Path(__file__).parent
KINDS = {bool: "boolean", int: "number", float: "number", str: "text"}
# Base classes that were never public, and have been renamed since they were listed.
LISTED_AS = {"ConfigTable": "Table"}


def fields(value, path):
    """The path of every field, and the kind of each that is not null."""
    yield path
    if isinstance(value, dict):
        for key, item in value.items():
            yield from fields(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from fields(item, f"{path}[]")
    elif value is not None:
        yield f"{path}: {KINDS[type(value)]}"


def changing_events():
    """Enough for a changepoint and a decision."""
    return as_events(*coins([0.1, 0.6], 4000)) + as_events(*coins([0.5, 0.9], 4000, 1))


def signature(name, function):
    required = []
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = "by keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"at {place}"
        if parameter.default is parameter.empty:
            required.append(parameter.name)
            yield f"{name} takes {parameter.name} {where}"
        else:
            yield f"{name} takes {parameter.name} {where}, default {parameter.default!r}"
    yield f"{name} needs only ({', '.join(required)})"


def python(folder):
    for module in (pslb_stream, river):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path
            if inspect.isfunction(thing):
                yield from signature(path, thing)
                continue
            parent = thing.__mro__[1].__name__
            yield f"{path} is a {LISTED_AS.get(parent, parent)}"
            for key in vars(thing):
                member = getattr(thing, key)
                if not key.startswith("_"):
                    yield f"{path}.{key}"
                if inspect.isroutine(member) and (key == "__init__" or not key.startswith("_")):
                    yield from signature(f"{path}.{key}", member)
    for key, value in experiment().to_dict().items():
        table = value if isinstance(value, dict) else {"": value}
        yield from (f"key {key} {inner} defaults to {item!r}" for inner, item in table.items())
    yield from (f"source {entry.name}" for entry in entry_points(group="pslb.sources"))


def flags(folder):
    group = get_command(app)
    for name, command in {"": group, **group.commands}.items():
        for parameter in command.params:
            values = 0 if getattr(parameter, "is_flag", False) else parameter.nargs
            for spelling in parameter.opts:
                yield f"pslb {name} {spelling} takes {values}, default {parameter.default}"
        yield f"pslb {name} needs only {[p.name for p in command.params if p.required]}"


def commands(folder):
    log, file = folder / "log.csv", folder / "flat.toml"
    runs = {
        "demo": ["--runs", 2],
        "simulate": ["--scenario", "flat", "--write", log, "--write-config", file],
        "replay": [log],
        "plan": ["--scenario", "shop", "--trials", 2],
    }
    for name, arguments in runs.items():
        yield from fields(pslb_json(name, *arguments), name)
    yield f"log {log.read_text().partition(chr(10))[0]}"
    by_regime = pslb_json("simulate", "--scenario", "example-2", "--target", "per-regime")
    yield from fields(by_regime["status"], "per-regime")


def decisions(folder):
    """A seed gives the same run."""
    for scenario in ("shop --rules betting", "flat", "paper --epsilon 0.2", "example-2"):
        # Where every regime is declared, the default rules have since gained a quicker one.
        all_declared = scenario.startswith(("paper", "example"))
        rules = ["--rules", "betting,psebai,naive"] if all_declared else []
        flags = ["--scenario", *scenario.split(), *rules, "--trials", 2]
        for trial in pslb_json("simulate", *flags)["trials"]:
            outcome = (trial[key] for key in ("seed", "arm", "rule", "events", "segments"))
            yield f"{scenario}: {' '.join(map(str, outcome))}"


def http(folder):
    file, one = write_experiment(folder, regimes={"max_length": 200}), "/v1/experiments/test"
    context = {"context": {"targetingKey": "u"}}
    requests = [
        (f"{one}/events", [*changing_events(), {"arm": "z", "reward": 1}]),
        (f"{one}/assign", {"unit": "u"}),
        (f"{one}/rewards", {"unit": "u", "reward": 1}),
        ("/v1/experiments/other/assign", {}),
        ("/ofrep/v1/evaluate/flags/test", context),
        ("/ofrep/v1/evaluate/flags/other", context),
        ("/ofrep/v1/evaluate/flags", context),
        *((path, None) for path in ("/v1/experiments", one, f"{one}/history")),
        *((path, None) for path in ("/healthz", "/readyz")),
    ]
    with Service(file, "--state", folder / "state") as service:
        for path, body in requests:
            method = "GET" if body is None else "POST"
            response = service.http.request(method, path, json=body)
            yield from fields(response.json(), f"{method} {path} {response.status_code} ")
        (width,) = {len(row) for row in service.http.get(f"{one}/history").json()["history"]}
        yield f"a row of history has {width} numbers"
        for path, methods in service.http.get("/openapi.json").json()["paths"].items():
            yield from (f"described: {method} {path}" for method in methods)
        yield from fields(pslb_json("status", service.url), "status")
        columns = pslb("export", folder / "state").stdout.splitlines()[0].split(",")
        # Columns keep their places, and new ones come last.
        yield from (f"export {','.join(columns[: n + 1])}" for n in range(len(columns)))


def kafka(folder):
    """Also the metrics, some of which exist only beside Kafka."""
    file = write_experiment(folder, regimes={"max_length": 200})
    with Broker(folder / "broker") as broker, Topic(broker.address, 1) as topic:
        topic.send([b"junk", *changing_events()])
        with Service(file, *topic.flags, "--lateness", "100ms") as service:
            eventually(lambda: service.status()["events"] == 8000)
            eventually(lambda: any(b"/allocation/8000" in r.value for r in topic.read(".pslb")))
            yield from metrics(service)
        for record in topic.read(".pslb"):
            body = json.loads(record.value)
            yield from fields(body, f"{body['type']} keyed by {record.key.decode()} ")
        for letter in topic.read(".dead-letter"):
            yield from (f"dead letter header {key}" for key, _ in letter.headers)


def visits():
    """Return two weeks of visits, with a column for most of the things that a flag can name."""
    arms, rewards = coins([0.2, 0.4], 2800)
    numbers = range(len(arms))
    return pd.DataFrame(
        {
            "user": [f"u{number}" for number in numbers],
            "at": pd.to_datetime([MONDAY + 432 * number for number in numbers], unit="s"),
            "variant": ["ab"[arm] for arm in arms],
            "converted": rewards,
            "refunded": [int(number % 50 == 0) for number in numbers],
            "chance": 0.5,
            "country": ["DE" if number % 3 else "FR" for number in numbers],
        }
    )


def analyses(folder):
    """Yield tables with keywords, which between them use every keyword of `analyze`."""
    log = visits()
    roles = {"arm": "variant", "reward": "converted", "time": "at"}
    yield log, roles | {"propensity": "chance", "id": "user", "where": "country = 'DE'"}
    yield log, roles | {"guardrail": {"refunded": 0.01}, "control": "a", "harm": "50%"}
    yield log, roles | {"show": "refunded", "intervals": "asymptotic", "goal": "min"}
    yield log, roles | {"threshold": 0.5, "split": {"a": 1, "b": 1}, "accept": "lost_rewards"}
    yield log, roles | {"period": "1d", "cycle": "1w", "timezone": "UTC", "events_per_day": 200}
    yield log, roles | {"epsilon": 0.02, "delta": 0.1, "baseline": 0.2, "max_gap": 0.5}
    yield log, roles | {"max_regime": 500, "rules": "betting", "tracker": "adwin"}
    yield log, roles | {"target": "observed", "mean_range": (0, 0.9), "missing_reward": 0}
    yield log, roles | {"reward_range": (0, 0.5), "cap": True, "strict": True}
    yield log, roles | {"config": write_experiment(folder), "report": folder / "report.html"}
    yield log, roles | {"config": {"arms": ["a", "b"], "epsilon": 0.02}}
    yield log, roles | {"unit": "user", "per_unit": "max", "exposure": "country=DE"}
    orders = log.loc[log.converted == 1, ["user", "at", "converted"]]
    join = {"outcomes": orders, "outcome_time": "at", "window": "1d", "as_of": "2024-01-14"}
    yield log[["user", "at", "variant"]], roles | join | {"unit": "user"}

    days = log.groupby([log["at"].dt.date, "variant"]).converted
    totals = days.agg(users="size", converted="sum", squared="sum").reset_index()
    columns = {"count": "users", "squares": "squared", "reward_is": "sum", "running": False}
    yield totals, roles | columns

    text, features, book = folder / "log.csv", folder / "features.csv", folder / "log.xlsx"
    log.to_csv(text, sep=";", decimal=",", date_format="%d/%m/%Y %H:%M", index=False)
    spelling = {"encoding": "cp1250", "decimal": "comma", "date_order": "dmy"}
    yield text, roles | spelling | {"bad_rows": folder / "bad.csv"}
    features.write_text("arm,x,y\na,1,0\nb,0,1\n")
    yield [text], roles | {"features": features}
    log.to_excel(book, sheet_name="visits", index=False)
    yield book, roles | {"sheet": "visits"}


def analyze(folder):
    """Keywords are listed by using them, since it does not matter how they are declared."""
    yield from (f"pslb.{name}" for name in package.__all__ if hasattr(package, name))
    for table, keywords in analyses(folder):
        events = package.analyze(table=table, **keywords).status.events
        yield f"analyze with {', '.join(sorted(keywords))} counts {events} events"
    roles = {"arm": "variant", "reward": "converted", "control": "a"}
    one, several = (package.analyze(visits(), **roles, by=by) for by in (None, "country"))
    for result in (one, several):
        name = type(result).__name__
        shown = (key for key in dir(result) if not key.startswith("_") or key == "_repr_html_")
        yield from (f"{name}.{key}" for key in shown)
        yield from (f"{name}.to_frame has {column}" for column in result.to_frame().columns)
    yield from signature("Result.report", one.report)
    yield f"Result.status is a Status: {isinstance(one.status, package.Status)}"
    yield f"Result.plot gives a {type(one.plot()).__name__}"
    yield f"Results is a Mapping: {isinstance(several, Mapping)}, of {sorted(several)}"


def log_commands(folder):
    log = folder / "visits.csv"
    visits().to_csv(log, index=False)
    roles = [log, "--arm", "variant", "--reward", "converted", "--control", "a"]
    calendar = ["--period", "1d", "--cycle", "1w", "--events-per-day", 200, "--max-gap", 0.5]
    yield from fields(pslb_json("replay", *roles, *calendar, "--guardrail", "refunded=0.1"), "one")
    yield from fields(pslb_json("replay", *roles, "--by", "country"), "by")
    yield from fields(pslb_json("gate", *roles, "--candidate", "b", "--epsilon", 0.02), "gate")


EVERY_KEY = {
    "arms": ["a", "b", "c"],
    "control": "a",
    "metric": "bought",
    "baseline": 0.3,
    "epsilon": "10%",
    "harm": "50%",
    "delta": 0.05,
    "reward_range": [0, 1],
    "out_of_range": "cap",
    "goal": "max",
    "intervals": "exact",
    "events_per_day": 2000,
    "target": "observed",
    "sampler": [0.4, 0.4, 0.2],
    "accept_warnings": ["sample_ratio_mismatch"],
    "calendar": {"period": "1d", "cycle": "1w", "timezone": "UTC", "lateness": "6h"},
    "regimes": {"max_gap": 0.9},
    "metrics": {
        "refunded": {"goal": "min", "tolerance": "50%", "baseline": 0.2, "intervals": "exact"},
        "revenue": {"reward_range": [0, 500], "out_of_range": "cap"},
        "slow": {"goal": "min", "threshold": 750},
    },
    "service": {
        "attribution_window": "1h",
        "default_reward": 0,
        "default_metrics": {"slow": 2000},
        "combine": "max",
        "lateness": "1s",
        "rollout": "manual",
        "on_stop": "wait",
        "exposure": 1,
        "enrol": "exposure",
        "holdback": 0.1,
        "keep_events": 100_000,
    },
}


def shop_events():
    """Return ten days of events for `EVERY_KEY`, in which b wins."""
    events = as_events(*coins([0.3, 0.6, 0.3], 10_000, shares=[0.4, 0.4, 0.2]), "abc", first_id=0)
    others = {"refunded": 0, "revenue": 20, "slow": 100}
    return [e | {"time": MONDAY + 86.4 * n, "metrics": others} for n, e in enumerate(events)]


def metrics(service):
    for family in text_string_to_metric_families(service.http.get("/metrics").text):
        yield f"{family.type} {family.name}"
        yield from (f"{sample.name} {sorted(sample.labels.items())}" for sample in family.samples)


def steering(folder):
    """The routes and commands that create, feed and steer experiments, and the keys of a file."""
    shop, sums = "/v1/experiments/shop", "/v1/experiments/sums"
    total = {"id": "t", "time": MONDAY, "arm": "a", "count": 9, "sum": 3, "squares": 3}
    outcome = {"unit": "u", "value": 5, "metric": "revenue", "id": "o", "time": MONDAY}
    feeding = [
        ("PUT", shop, EVERY_KEY),
        ("PUT", shop, EVERY_KEY),
        ("PUT", shop, EVERY_KEY | {"delta": 0.1}),
        ("PUT", sums, {"arms": ["a", "b"], "epsilon": 0.02}),
        ("POST", f"{sums}/totals", [total, {"arm": "z"}]),
        ("POST", f"{sums}/events", [{"arm": "a", "reward": 1}]),
        ("POST", f"{shop}/events", shop_events()),
        ("POST", f"{shop}/assign", {"unit": "u"}),
        ("POST", f"{shop}/exposures", [{"unit": "u"}, {"unit": "v", "arm": "z"}]),
        ("POST", f"{shop}/exposures", [{"unit": "w", "arm": "a", "propensity": 0.4}]),
        ("POST", f"{shop}/outcomes", [outcome, {"unit": "u", "value": "x"}]),
        ("POST", f"{shop}/rewards", {"unit": "u", "reward": 1, "id": "r", "metric": "refunded"}),
    ]
    changes = [{"exposure": 0.5}, {"state": "paused"}, {"state": "running"}, {"drop": ["c"]}]
    changes += [{"serve": "b"}, {"serve": None}, {"drop": ["z"]}, {"serve": "b"}]
    reading = [
        *(("PATCH", shop, change) for change in changes),
        *(("GET", f"{shop}{end}", None) for end in ("", "/history", "/record", "?phase=9")),
        ("PATCH", sums, {"new_phase": True}),
        ("PUT", f"{sums}?new_phase=true", {"arms": ["a", "b"], "epsilon": 0.03}),
        ("GET", f"{sums}?phase=1", None),
        ("PATCH", sums, {"state": "archived"}),
        ("GET", "/v1/experiments?archived=true", None),
        ("GET", "/v1/experiments", None),
        ("GET", "/v1/access", None),
    ]

    def answers(requests):
        for method, path, body in requests:
            response = service.http.request(method, path, json=body)
            yield from fields(response.json(), f"{method} {path} {response.status_code} ")
            if response.is_error:
                yield f"{method} {path} {response.status_code} {response.json()['error']}"

    with Service("--state", folder / "state") as service:
        yield from answers(feeding)
        service.reaches(10_000, "shop")
        yield from answers(reading)
        # The experiment was accepted, so each of these is a key.
        yield from (f"key {key}" for key in fields(EVERY_KEY, ""))
        yield from metrics(service)
        yield f"report {service.http.get(f'{shop}/report').headers['content-type']}"
        flags = service.http.post(
            "/ofrep/v1/evaluate/flags", json={"context": {"targetingKey": "u"}}
        )
        yield f"flags have an ETag: {'etag' in flags.headers}"
        gate = pslb_json("gate", service.url, "--experiment", "shop", "--candidate", "b")
        yield from fields(gate, "gate")
        for command, *arguments in (
            ["put", write_experiment(folder, arms=["a", "b", "c"])],
            ["ramp", "test", "50%"],
            ["pause", "test"],
            ["resume", "test"],
            ["drop", "test", "c"],
            ["ship", "test", "b"],
            ["end", "test"],
            ["record", "test"],
            ["archive", "test"],
        ):
            yield from fields(pslb_json(command, *arguments, "--url", service.url), command)
        for name in ("shop", "test"):
            record = service.http.get(f"/v1/experiments/{name}/record").json()
            yield from (f"the record has {entry['type']} by {entry['by']}" for entry in record)


def export(folder):
    unit = {"unit": "u", "arm": "a", "time": MONDAY}
    with Service(write_experiment(folder, **EVERY_KEY), "--state", folder / "state") as service:
        service.post("exposures", [unit])
        service.reaches(1)
    header = pslb("export", folder / "state").stdout.splitlines()[0]
    yield from (f"column {name}" for name in header.split(","))


def messages(folder):
    """Each kind of message that pslb reads from Kafka, and each that it writes."""
    files = [write_experiment(folder, "shop", **EVERY_KEY), write_experiment(folder, "sums")]
    files.append(write_experiment(folder, "joined", service={"attribution_window": "1s"}))
    later = MONDAY + 11 * 86_400
    total = {"type": "totals", "experiment": "sums", "time": later, "count": 9, "sum": 3}
    unit = {"experiment": "joined", "unit": "u", "time": later}
    unreadable = {"experiment": "shop", "arm": "a", "reward": "x", "time": later}
    with Broker(folder / "broker") as broker, Topic(broker.address, 1) as topic:
        events = shop_events()
        lists = (events[start : start + 2000] for start in range(0, len(events), 2000))
        topic.send([{"experiment": "shop", "events": each} for each in lists])
        topic.send([total | {"id": arm, "arm": arm} for arm in "ab"])
        topic.send(
            [unit | {"type": "outcome", "value": 1}, unit | {"type": "exposure", "arm": "b"}]
        )
        with Service(*files, *topic.flags, "--lateness", "100ms") as service:
            for name, count in (("shop", 10_000), ("sums", 18), ("joined", 1)):
                arms = service.reaches(count, name)["arms"]
                yield f"{name} has {[(a['events'], round(a['mean'] or 0, 6)) for a in arms]}"
            eventually(lambda: topic.news("decision"))
            topic.send([[unreadable] * 4000])
            eventually(lambda: topic.news("hold") and topic.letters())
        for record in topic.read(".pslb"):
            body = json.loads(record.value)
            if body["experiment"] == "shop":
                yield from fields(body, f"{body['type']} ")
        yield from (f"dead letter header {key}" for key in topic.letters()[0][1])


PARTS = (
    *(python, flags, commands, decisions, http, kafka),
    *(analyze, log_commands, steering, export, messages),
)


@pytest.mark.parametrize("part", PARTS)
def test_nothing_that_was_released_is_gone(part, tmp_path):
    lists = list(HERE.glob(f"*/{part.__name__}.txt"))
    released = {line for path in lists for line in path.read_text("utf-8").splitlines()}
    assert released
    present = set(part(tmp_path))
    # A command that needs nothing still takes what it once needed.
    relaxed = tuple(line.removesuffix("[]") for line in present if line.endswith("needs only []"))
    assert sorted(line for line in released - present if not line.startswith(relaxed)) == []


if __name__ == "__main__":
    (HERE / sys.argv[1]).mkdir()
    for part in PARTS:
        with tempfile.TemporaryDirectory() as name:
            lines = sorted(set(part(Path(name))))
        (HERE / sys.argv[1] / f"{part.__name__}.txt").write_text("\n".join(lines) + "\n", "utf-8")
