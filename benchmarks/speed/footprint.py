"""What one experiment costs a worker, once its tracker, history and id memory have filled."""

import tracemalloc

from helpers import coins, fed

from pslb_adapters.history import MAX_POINTS, History
from pslb_adapters.kafka.checkpoints import REMEMBERED_IDS, save_ledger
from pslb_adapters.ledger import Counters, Ledger
from pslb_adapters.recent_ids import RecentIds, hash_ids
from pslb_adapters.service.definition import Definition

from ..report import table
from .measure import seconds

KEYS = {"arms": ["a", "b"], "epsilon": 0.002, "regimes": {"max_length": 50_000}}


def measure(count: int) -> list[str]:
    events, hashes = coins([0.05, 0.05], 70_000), hash_ids(map(str, range(REMEMBERED_IDS * 3 // 2)))
    points = [
        [number * 350, *(0.05 + number / 7e6 * k for k in range(6))] for number in range(MAX_POINTS)
    ]
    fed(Definition.from_dict(KEYS).experiment, *events).status()  # Imports what the tracker needs.
    held = []
    tracemalloc.start()
    for number in range(count):
        definition, ids = (
            Definition.from_dict(KEYS | {"name": str(number)}),
            RecentIds(REMEMBERED_IDS),
        )
        ids.add(hashes)
        held.append(
            (
                Ledger(fed(definition.experiment, *events), History(points), ids, Counters()),
                definition,
            )
        )
    memory = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    time = seconds(lambda: [(pair[0].snapshot(), save_ledger(*pair)) for pair in held])
    sizes = memory / count, len(save_ledger(*held[0]))
    return [f"{count:,}", *(f"{size / 1024:.0f}" for size in sizes), f"{1000 * time / count:.1f}"]


def per_experiment() -> None:
    headings = ["experiments", "KB in memory", "KB in a checkpoint", "ms for a checkpoint"]
    table("Cost of each two-arm experiment with ids", headings, map(measure, (100, 1000)))
