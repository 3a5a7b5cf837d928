"""The default tracker beside river's detectors, on the same streams."""

from collections import Counter
from functools import partial

import numpy as np
from river import drift
from scipy.signal import lfilter

from helpers import experiment, fed, stream
from pslb_adapters.tasks.parallel import in_parallel
from pslb_stream import Status
from pslb_stream.simulation.catalog import builtin
from pslb_stream.simulation.timeline import Timeline

from ..report import table

SHOP_RUNS, SHOP_EVENTS, FLAT_RUNS, FLAT_EVENTS, PROMPT = 10, 2_000_000, 2, 10_000_000, 12_500
# river's detectors as they come, fed every reward. They find changes, but name no regimes.
PLAIN = {"river's ADWIN alone": drift.ADWIN, "river's Page-Hinkley alone": drift.PageHinkley}


def detect(tracker: str, name: str, events: int, seed: int) -> tuple[list[int], Status | None]:
    """Return the events at which a tracker raised alarms, and the status if it ran in an engine."""
    scenario = builtin(name).revised(calendar=None)
    arms, rewards = stream(scenario, events, seed)
    if tracker not in PLAIN:
        status = fed(
            scenario.revised(regimes={"tracker": tracker}).experiment, arms, rewards
        ).status()
        assert len(status.changepoints) == status.changepoint_count
        return [point.detected_at for point in status.changepoints], status
    detector, alarms = PLAIN[tracker](), []
    for number, reward in enumerate(rewards.tolist(), 1):
        detector.update(reward)
        if detector.drift_detected:
            alarms.append(number)
    return alarms, None


def on_shop(tracker: str, seed: int) -> Counter[str]:
    """Count the real changes of `shop`, the alarms, and the changes that were reported promptly."""
    alarms, status = detect(tracker, "shop", SHOP_EVENTS, seed)
    truth = np.repeat(*Timeline(builtin("shop"), seed).pieces(0, SHOP_EVENTS))
    changes = np.flatnonzero(np.diff(truth)) + 1
    prompt = sum(any(change < alarm <= change + PROMPT for alarm in alarms) for change in changes)
    tally = Counter(changes=len(changes), prompt=prompt, reports=len(alarms))
    if status is not None:
        starts = [0, *(point.event - 1 for point in status.changepoints), SHOP_EVENTS]
        labels = np.repeat([0, *(point.regime for point in status.changepoints)], np.diff(starts))
        # Each true regime is matched with one found regime, so a spurious one counts as wrong.
        overlap = np.bincount(labels * 2 + truth, minlength=2 * len(status.regimes) + 2).reshape(
            -1, 2
        )
        pairs = [(a, b) for a in range(len(overlap)) for b in range(len(overlap)) if a != b]
        tally.update(
            right=int(max(overlap[a, 0] + overlap[b, 1] for a, b in pairs)),
            two=len(status.regimes) == 2,
        )
    return tally


def on_flat(tracker: str, seed: int) -> Counter[str]:
    """Count the alarms in a world that never changes."""
    return Counter(false=len(detect(tracker, "flat", FLAT_EVENTS, seed)[0]))


def trackers() -> None:
    """Print each tracker's false alarms and how many changes it finds."""
    rows = []
    for tracker in ("default", "adwin", "page-hinkley", *PLAIN):
        jobs = [partial(on_flat, tracker, seed) for seed in range(FLAT_RUNS)]
        jobs += [partial(on_shop, tracker, seed) for seed in range(SHOP_RUNS)]
        tally = sum(in_parallel(jobs), Counter[str]())
        regimes = [
            f"{tally['two']} of {SHOP_RUNS}",
            f"{tally['right'] / SHOP_RUNS / SHOP_EVENTS:.1%}",
        ]
        rows.append(
            [
                tracker if tracker in PLAIN else f"`{tracker}`",
                f"{tally['prompt']} of {tally['changes']}",
                f"{tally['reports'] / tally['changes']:.2f}",
                *(["-", "-"] if tracker in PLAIN else regimes),
                tally["false"],
            ]
        )
    headings = [
        "tracker",
        "changes found within 12,500 events",
        "reports per change",
        "runs with two regimes",
        "events in the right regime",
        "false alarms on `flat`",
    ]
    table("Trackers (10 runs of 2 million `shop` events; 20 million `flat` events)", headings, rows)


def false_changes(coefficient: float, skewed: bool, seed: int) -> int:
    """Return the changepoints in autocorrelated noise, where there is none to find."""
    random = np.random.default_rng(seed)
    noise = lfilter([(1 - coefficient**2) ** 0.5], [1, -coefficient], random.normal(size=100_000))
    rewards = 100 * np.exp(0.5 * noise) if skewed else 100 + 10 * noise
    declared = experiment(reward_range=[0, 2000])
    return fed(declared, random.integers(0, 2, 100_000), rewards).status().changepoint_count


def correlated() -> None:
    """Print the false changes at several strengths of autocorrelation."""
    rows = []
    for coefficient in (0.0, 0.3, 0.6, 0.9):
        row = [coefficient]
        for skewed in (False, True):
            counts = list(
                in_parallel([partial(false_changes, coefficient, skewed, s) for s in range(200)])
            )
            row.append(f"{sum(counts)} in all, at most {max(counts)}")
        rows.append(row)
    table(
        "False changes in 200 runs of 100,000 AR(1) events",
        ["coefficient", "normal", "log-normal"],
        rows,
    )
