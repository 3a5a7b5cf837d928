"""Random histories of an experiment, with all that real ones have, and each way to send one."""

import json
import random
from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime

from helpers import MONDAY, pslb, pslb_json
from servers import eventually

HOUR, DAY = 3600, 86_400
WINDOW = 2 * HOUR
ARMS = ("a", "b", "c")


@dataclass
class GeneratedHistory:
    """An experiment file's keys, its messages in the order of arrival, and its steering.

    Each message has a `type` (event, exposure or outcome) and a `time`. Each change is the body
    of a PATCH, and the last is the end.
    """

    keys: dict
    steering: list
    messages: list = field(default_factory=list)
    # What the generator knows to be true: by arm, how many units count.
    enrolled: Counter = field(default_factory=Counter)

    def of_type(self, kind):
        return [message for message in self.messages if message["type"] == kind]

    def setting_at(self, key, time, default):
        earlier = [each[key] for each in self.steering if key in each and each["time"] <= time]
        return earlier[-1] if earlier else default


def generate(seed, direct=False, duration=None):
    """Return a history of exposures and outcomes, or of `direct` events, planned or open-ended.

    Arm b is the best. In some histories a fault hides most of its rewards, which must hold the
    answer. All have a little of every fault, on all arms alike, which must not.
    """
    chance = random.Random(seed)
    history = GeneratedHistory(_keys(chance, seed, duration), _steering(chance, seed))
    fault = (None, "late", None, "corrected")[seed % 4]
    end = history.steering[-1]["time"]
    for unit, time in enumerate(range(MONDAY + 5, end - 100, 150)):
        share = history.setting_at("exposure", time, history.keys["service"]["exposure"])
        if chance.random() < share:
            add = _add_event if direct else _add_unit
            add(history, chance, f"user-{unit}", time + chance.randrange(100), fault)
    # Messages are up to ten minutes out of order, and none is from after the end.
    arrived = [(message.pop("sent"), message) for message in history.messages]
    arrived.sort(key=lambda pair: pair[0])
    history.messages = [message for _, message in arrived if message["time"] < end]
    return history


def _keys(chance, seed, duration):
    keys = {
        "name": "test",
        "arms": list(ARMS),
        "sampler": [1, 1, 1],
        "reward_range": [0, 100],
        "epsilon": 2,
        "target": "observed",
        "min_events": 4000,
        "metrics": {"items": {"reward_range": [0, 20], "combine": chance.choice(["sum", "max"])}},
        "service": {
            "attribution_window": "2h",
            "lateness": "1h",
            "combine": ("sum", "first", "max", "mean")[seed // 2 % 4],
            "several_arms": chance.choice(["first", "exclude"]),
            "default_reward": chance.choice([0, 5]),
            "exposure": chance.choice([0.5, 1]),
            "rollout": "manual",
        },
    }
    if seed % 3:
        keys |= {"target": "long-run", "events_per_day": 600, "calendar": {"period": "1d"}}
        keys |= {"min_events": "7d", "baseline": 15, "regimes": {"max_gap": 40}}
    if duration is not None:  # The range is only there to make some values bad.
        kept = ("name", "arms", "sampler", "reward_range", "metrics", "service")
        keys = {key: keys[key] for key in kept} | {"duration": duration}
    return keys


def _steering(chance, seed):
    ramp, pause, drop = (MONDAY + day * DAY + chance.randrange(DAY) for day in (2, 5, 8))
    changes = [
        {"time": ramp, "exposure": 0.8},
        {"time": pause, "state": "paused"},
        {"time": pause + 6 * HOUR, "state": "running"},
    ]
    if seed % 2 == seed // 4 % 2:
        changes.append({"time": drop, "drop": ["c"]})
    return [*changes, {"time": MONDAY + 16 * DAY + chance.randrange(DAY), "state": "ended"}]


def _send(history, chance, message, delay=0):
    """Add a message, which now and then comes twice."""
    sent = message["time"] + delay
    history.messages.append(message | {"sent": sent})
    if chance.random() < 0.05 and (message["type"] == "exposure" or "id" in message):
        history.messages.append(message | {"sent": sent + 30})


def _draw_arm(history, chance, time):
    arms = [arm for arm in ARMS if arm not in history.setting_at("drop", time, [])]
    return chance.choice(arms)


def _spelled(chance, arm):
    return arm.upper() if chance.random() < 0.1 else arm


def _amount(chance, arm):
    """Return what a unit spends, or None."""
    buys = chance.random() < (0.7 if arm == "b" else 0.3)
    return chance.randrange(30, 60) if buys else None


def _add_event(history, chance, unit, time, fault):
    if history.setting_at("state", time, "running") != "running":
        return
    arm = _draw_arm(history, chance, time)
    amount = _amount(chance, arm) or 0
    event = {"type": "event", "id": unit, "arm": _spelled(chance, arm), "time": time}
    event |= {"reward": amount, "items": chance.randrange(4)}
    if chance.random() < 0.003:
        history.messages.append(event | {"reward": 101, "sent": time})
        return
    history.enrolled[arm] += 1
    _send(history, chance, event)
    if amount and (chance.random() < 0.005 or (fault and arm == "b")):
        _send(history, chance, event | {"reward": 0}, delay=60)


def _add_unit(history, chance, unit, time, fault):
    arm = _draw_arm(history, chance, time)
    exposure = {"type": "exposure", "unit": unit, "arm": _spelled(chance, arm), "time": time}
    running = history.setting_at("state", time, "running") == "running"
    mixed = chance.random() < 0.02 and arm != "c"
    # Its first exposure may come after a later one.
    _send(history, chance, exposure, delay=600 * (chance.random() < 0.03))
    if running and (mixed or chance.random() < 0.2):
        other = {"a": "b", "b": "a"}[arm] if mixed else arm
        again = time + chance.randrange(1, 300)
        if history.setting_at("state", again, "running") == "running":
            _send(history, chance, exposure | {"arm": other, "time": again})
        else:
            mixed = False
    closed = time + WINDOW <= history.steering[-1]["time"]
    left_out = mixed and history.keys["service"]["several_arms"] == "exclude"
    if running and closed and not left_out:
        history.enrolled[arm] += 1

    if (amount := _amount(chance, arm)) is None:
        return
    order = {"type": "outcome", "unit": unit, "id": f"order of {unit}", "metric": "reward"}
    order |= {"value": amount, "time": time + chance.randrange(WINDOW)}
    mishap = chance.choices(
        [None, "late", "early", "corrected", "refunded", "again", "absurd"], [188, *[2] * 6]
    )[0]
    if fault and arm == "b" and chance.random() < 0.9:
        mishap = fault
    if mishap == "late":
        order["time"] += WINDOW + 1
    elif mishap == "early":
        order["time"] = time - chance.choice([20, 3000])
    elif mishap == "absurd":
        order["value"] = 150
    _send(history, chance, order)
    _send(history, chance, order | {"metric": "items", "value": chance.randrange(1, 4)})
    later = order | {"time": order["time"] + 90}
    if mishap == "corrected":
        _send(history, chance, order | {"value": 0}, delay=90)
    elif mishap == "refunded":
        _send(history, chance, later | {"id": f"refund of {unit}", "value": -amount})
    elif mishap == "again":
        _send(history, chance, later | {"id": f"second order of {unit}", "value": 20})


def steer(service, change):
    service.http.patch("/v1/experiments/test", json=change).raise_for_status()


def over_http(history, service):
    """Send the messages in batches of one type, with each change where it belongs among them."""
    for messages, change in _stretches(history, history.steering):
        for begin in range(0, len(messages), 40):
            for kind in ("outcome", "exposure", "event"):
                if batch := [m for m in messages[begin : begin + 40] if m["type"] == kind]:
                    service.post(f"{kind}s", batch)
        steer(service, change)
    return service.status()


def over_kafka(history, service, topic):
    """State every pause and ramp before any message is sent, so that only times can place them."""
    eventually(lambda: service.http.get("/readyz").is_success)
    final = [each for each in history.steering if "drop" in each or each.get("state") == "ended"]
    for change in history.steering:
        if change not in final:
            steer(service, change)
    for messages, change in _stretches(history, final):
        topic.send(messages, key=lambda message: message.get("unit", message.get("id")).encode())
        steer(service, change)
    return service.status()


def replayed(history, file, folder):
    """Replay the messages as tables, with the steering as flags."""
    tables = {}
    for kind in ("event", "exposure", "outcome"):
        rows = [{k: v for k, v in m.items() if k != "type"} for m in history.of_type(kind)]
        tables[kind] = folder / f"{kind}s.jsonl"
        tables[kind].write_text("".join(json.dumps(row) + "\n" for row in rows))
    direct = bool(history.of_type("event"))
    logs = [tables["event"]] if direct else [tables["exposure"], "--outcomes", tables["outcome"]]
    flags = [word for change in history.steering for word in ("--steering", _as_text(change))]
    return pslb_json("replay", *logs, "--config", file, *flags)


def exported_and_replayed(state, file):
    return pslb_json("replay", "-", "--config", file, input=pslb("export", state).stdout)


def _stretches(history, changes):
    """Yield the messages that are dated up to each change, with that change."""
    since = 0
    for change in changes:
        yield [m for m in history.messages if since < m["time"] <= change["time"]], change
        since = change["time"]


def _as_text(change):
    time = datetime.fromtimestamp(change["time"], UTC).isoformat()
    ((key, value),) = ((key, value) for key, value in change.items() if key != "time")
    return f"{time} {key}={value[0] if key == 'drop' else value}"
