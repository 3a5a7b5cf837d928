"""One history gives one answer: over HTTP, over Kafka, as a log, and as an export."""

import pytest

import histories
from helpers import write_experiment
from servers import Service
from topics import Topic


def answer(status):
    """Return the counts, means, holds and recommendation, and how it was steered."""
    advice, decision = status["recommendation"], status["decision"]
    return {
        "events": {arm["name"]: arm["events"] for arm in status["arms"]},
        "means": {
            (metric["name"], arm): pytest.approx(mean, rel=1e-9)
            for metric in status["metrics"]
            for arm, mean in metric["means"].items()
        },
        "held": status["held"],
        "recommendation": (advice["action"], advice["arm"]),
        "conclusion": concluded(status["conclusion"]),
        "plan": status["plan"],
        "decided for": decision and decision["arm"],
        "steering": (status["state"], status["exposure"], status["dropped"]),
        "periods": status["calendar"] and [p["state"] for p in status["calendar"]["periods"]],
    }


def concluded(conclusion):
    keys = ("action", "arm", "shown", "basis", "counts")
    ends = [each[end] for each in conclusion["comparisons"] for end in ("lower", "upper")]
    return [conclusion[key] for key in keys], [pytest.approx(end, abs=1e-4) for end in ends]


def rejections(status):
    """A log lists its retries, and its name for a window that the end cut short is its own."""
    names = {"open_window": "cut_short"}
    return {names.get(k, k): count for k, count in status["rejected"].items() if k != "duplicate"}


@pytest.mark.parametrize(
    ("seed", "direct", "duration"),
    [
        *((seed, False, None) for seed in range(8)),
        *((seed, True, None) for seed in range(3)),
        *((0, False, "2w"), (1, False, "2w"), (2, False, "4w"), (0, True, "2w"), (4, True, 5000)),
    ],
)
def test_every_source_gives_the_same_answer(seed, direct, duration, address, tmp_path):
    history = histories.generate(seed, direct, duration)
    file, state = write_experiment(tmp_path, **history.keys), tmp_path / "state"
    with Service(file, "--state", state) as service:
        http = histories.over_http(history, service)
    with Topic(address, 3) as topic, Service(file, *topic.flags) as service:
        kafka = histories.over_kafka(history, service, topic)
    log = histories.replayed(history, file, tmp_path)
    export = histories.exported_and_replayed(state, file)

    expected = answer(http)
    for arm in set(histories.ARMS) - set(http["dropped"]):
        assert expected["events"][arm] == history.enrolled[arm]
    broken = seed % 2 == 1
    assert expected["held"] == (["lost_rewards"] if broken else []), http["summary"]
    assert expected["recommendation"] == (("fix", None) if broken else ("ship", "b"))
    assert answer(kafka) == expected
    if expected["periods"] is None and duration is None:  # Its times are then not read.
        assert export["conclusion"]["action"] == http["conclusion"]["action"]
        export["conclusion"] = http["conclusion"]
    assert answer(export) == expected
    assert answer(log) == expected
    assert rejections(kafka) == rejections(http) == rejections(log)
    if "calendar" in history.keys:  # Without one, an export's times are not read.
        assert export["decision"] == log["decision"] == kafka["decision"] == http["decision"]
