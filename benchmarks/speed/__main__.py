"""Measure pslb's speed, alone or in turns with another checkout."""

import argparse

from ..checkout import Checkout
from . import beside, consumer, engine, footprint, join, replay, service

PARTS = {
    "engine": engine.against_river,
    "metrics": engine.several_metrics,
    "growth": engine.growth,
    "replay": replay.against_pyarrow,
    "join": join.against_duckdb,
    "http": service.against_an_empty_route,
    "kills": service.kills,
    "kafka": consumer.against_a_bare_loop,
    "workers": consumer.workers,
    "idle": consumer.idle,
    "takeover": consumer.takeover,
    "footprint": footprint.per_experiment,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; or all")
    parser.add_argument("--beside", metavar="PYTHON", help="another checkout's interpreter")
    parser.add_argument("--rounds", type=int, default=1, help="turns that each checkout takes")
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"There is no part {min(unknown)}. Choose from: {', '.join(PARTS)}.")
    for part in arguments.parts or PARTS:
        if arguments.beside:
            beside.compare(part, Checkout.of(), Checkout.of(arguments.beside), arguments.rounds)
        else:
            PARTS[part]()


if __name__ == "__main__":
    main()
