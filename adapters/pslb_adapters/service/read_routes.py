"""The routes that show experiments: statuses, metrics, probes and the dashboard."""

import asyncio
import re
from collections.abc import Callable, Collection
from typing import Any, Protocol
from urllib.parse import quote

from prometheus_client import generate_latest
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ..monitoring.dashboard.page import ASSETS, POLICY, asset, live_page, report_page
from ..monitoring.metrics import registry
from ..runtime.audit_log import AuditEntry
from ..runtime.history import History
from ..runtime.running import RunningExperiments
from ..runtime.snapshot import ProcessHealth, Snapshot
from .answers import Refusal, answer, unknown_experiment
from .openapi import description

_RECORD_SHOWN = 100
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Directory(Protocol):
    """The experiments that one process holds. `problem` says why it is not ready."""

    @property
    def names(self) -> Collection[str]: ...

    @property
    def problem(self) -> str | None: ...

    async def view(
        self, name: str, phase: int | None = None
    ) -> tuple[Snapshot, History] | None: ...

    def archived(self) -> list[str]: ...

    def history_of(self, name: str, most: int) -> list[AuditEntry]: ...


def read_routes(directory: Directory, process: Callable[[], ProcessHealth]) -> list[Route]:
    async def one(request: Request) -> tuple[Snapshot, History]:
        name, phase = request.path_params["name"], request.query_params.get("phase")
        number = None if phase is None else int(phase) if re.fullmatch(r"[0-9]{1,4}", phase) else 0
        view = await directory.view(name, number)
        if view is None and number is not None and await directory.view(name):
            raise Refusal(404, "unknown_phase", f"This experiment has no phase {phase!r:.20}.")
        if view is None:
            raise unknown_experiment(name)
        return view

    async def chart(request: Request) -> dict[str, Any]:
        snapshot, points = await one(request)
        record = directory.history_of(snapshot.status.experiment, _RECORD_SHOWN)
        return points.chart(snapshot.status) | _steering(snapshot) | {"record": record}

    async def every(archived: bool = False) -> list[Snapshot]:
        snapshots = []
        for name in directory.archived() if archived else list(directory.names):
            if view := await directory.view(name):
                snapshots.append(view[0])
            await asyncio.sleep(0)  # Thousands of statuses must not hold up assignments.
        return snapshots

    async def listing(request: Request) -> Response:
        archived = request.query_params.get("archived") in ("true", "1")
        return answer([entry_of(snapshot) for snapshot in await every(archived)])

    async def record(request: Request) -> Response:
        return answer(directory.history_of((await one(request))[0].status.experiment, -1))

    async def access(request: Request) -> Response:
        steers = request.scope["access"] == "full" and isinstance(directory, RunningExperiments)
        return answer({"access": request.scope["access"], "steers": steers})

    async def status(request: Request) -> Response:
        return answer((await one(request))[0].status)

    async def history(request: Request) -> Response:
        return answer(await chart(request))

    async def report(request: Request) -> Response:
        page = await asyncio.to_thread(report_page, await chart(request))
        name = quote(f"{request.path_params['name']}.html", safe="")
        headers = {"content-disposition": f"attachment; filename*=UTF-8''{name}"}
        return Response(page, media_type="text/html", headers=headers)

    async def metrics(_: Request) -> Response:
        snapshots, state = await every(), process()
        text = await asyncio.to_thread(generate_latest, registry(lambda: snapshots, lambda: state))
        return Response(text, media_type=_METRICS_TYPE)

    async def health(_: Request) -> Response:
        return answer({"status": "ok"})

    async def ready(_: Request) -> Response:
        state = process().feed
        if problem := directory.problem or (state and (state.problem or state.unreadable)):
            raise Refusal(503, "not_ready", problem)
        return answer({"status": "ok"})

    async def page(_: Request) -> Response:
        return Response(
            live_page(), media_type="text/html", headers={"content-security-policy": POLICY}
        )

    async def static(request: Request) -> Response:
        name = request.path_params["file"]
        if name not in ASSETS:
            raise Refusal(404, "not_found", "There is no such file.")
        caching = "max-age=86400" if name == "plotly.js" else "no-cache"
        return Response(asset(name), media_type=ASSETS[name], headers={"cache-control": caching})

    async def openapi(_: Request) -> Response:
        return answer(description())

    return [
        Route("/healthz", health),
        Route("/readyz", ready),
        Route("/v1/experiments", listing),
        Route("/v1/experiments/{name}", status),
        Route("/v1/experiments/{name}/history", history),
        Route("/v1/experiments/{name}/report", report),
        Route("/v1/experiments/{name}/record", record),
        Route("/v1/access", access),
        Route("/metrics", metrics),
        Route("/openapi.json", openapi),
        Route("/", page),
        Route("/static/{file}", static),
    ]


def _steering(snapshot: Snapshot) -> dict[str, Any]:
    return {"serving": snapshot.serving, "rollout": snapshot.rollout, "phases": snapshot.phases}


def entry_of(snapshot: Snapshot) -> dict[str, Any]:
    status = snapshot.status
    return {
        "name": status.experiment,
        **{key: getattr(status, key) for key in ("state", "exposure", "serve", "dropped", "phase")},
        **_steering(snapshot),
        "summary": status.summary,
        "events": status.events,
        "leader": status.leader,
        "decision": status.decision,
        "progress": status.progress,
        "recommendation": status.recommendation,
        "held": status.held,
        "waiting_events": snapshot.waiting_events,
        "safe_gap": status.verdicts.long_run.safe_gap,
        "days_left": status.days_left,
        "warnings": [notice.code for notice in status.warnings],
        "pending_rewards": snapshot.pending_rewards,
        "duplicate_events": snapshot.duplicates.get("event", 0),
        "duplicate_rewards": snapshot.duplicates.get("reward", 0),
    }
