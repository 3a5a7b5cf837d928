from ..report import main
from . import consumer, engine, footprint, join, replay, service

if __name__ == "__main__":
    main(
        {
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
    )
