"""What one experiment costs a worker, once its tracker, history and id memory have filled."""

import multiprocessing
import os
import time

from helpers import coins, fed
from pslb_adapters.ingest.counters import Counters
from pslb_adapters.ingest.deduplicator import Deduplicator
from pslb_adapters.kafka.checkpoints import REMEMBERED_IDS, save_ingestor
from pslb_adapters.runtime.definition import Definition
from pslb_adapters.runtime.history import MAX_POINTS, History
from pslb_adapters.runtime.ingestor import Ingestor

from ..report import table
from .measure import megabytes

KEYS = {"arms": ["a", "b"], "epsilon": 0.002, "regimes": {"max_length": 50_000}}


def per_experiment() -> None:
    # In a new process, where no memory that other parts have freed can be reused or given back.
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        rows = pool.apply(_measured)
    headings = ["experiments", "resident KB", "KB in a checkpoint", "ms to write it"]
    table("Cost of each two-arm experiment with ids", headings, rows)


def _measured() -> list[list[str]]:
    events = coins([0.05, 0.05], 70_000)
    keys = list(map(str, range(REMEMBERED_IDS * 19 // 10)))
    points = [
        [n * 350, *(round(0.05 + n / 7e6 * k, 8) for k in range(6))] for n in range(MAX_POINTS)
    ]

    def filled(number: int) -> Ingestor:
        definition, ids = (
            Definition.from_dict(KEYS | {"name": str(number)}),
            Deduplicator(REMEMBERED_IDS),
        )
        ids.repeats(keys, events[0][: len(keys)].tolist(), events[1][: len(keys)].tolist())
        ingestor = Ingestor(
            definition, fed(definition.experiment, *events), History(points), ids, Counters()
        )
        ingestor.status()
        return ingestor

    held, rows = [filled(0)], []
    before = megabytes(os.getpid())
    for count in (100, 1000):
        held += map(filled, range(len(held), count + 1))
        memory = 1024 * (megabytes(os.getpid()) - before) / count
        start = time.process_time()
        size = max(len(save_ingestor(ingestor)) for ingestor in held[-100:])
        each = (time.process_time() - start) / 100
        rows.append([f"{count:,}", f"{memory:.0f}", f"{size / 1024:.0f}", f"{1000 * each:.1f}"])
    return rows
