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

from ..monitoring.dashboard.page import ASSETS, POLICY, asset, live_page, report_page, with_overview
from ..monitoring.metrics import registry
from ..monitoring.overview import Overview
from ..runtime.audit_log import AuditEntry
from ..runtime.history import History
from ..runtime.running import RunningExperiments
from ..runtime.snapshot import ProcessHealth, Snapshot
from .answers import Refusal, answer, unknown_experiment
from .openapi import description

_RECORD_SHOWN = 100
_PHASE = re.compile(r"[0-9]{1,4}")
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Directory(Protocol):
    """The experiments that one process holds, be it a whole service or a scale-out worker."""

    @property
    def names(self) -> Collection[str]:
        """The experiments that are not archived."""

    @property
    def problem(self) -> str | None:
        """Why the process is not ready, if it is not."""

    async def view(self, name: str, phase: int | None = None) -> tuple[Snapshot, History] | None:
        """Return the present phase or an earlier one, or None if there is no such thing."""

    def archived(self) -> list[str]:
        """Return the names of the archived experiments."""

    def history_of(self, name: str, most: int) -> list[AuditEntry]:
        """Return at `most` so many of the record's latest entries, or with -1 all of them."""


def read_routes(directory: Directory, process: Callable[[], ProcessHealth]) -> list[Route]:
    """Return every route that takes GET. The first is /healthz."""
    return [*_monitoring_routes(directory, process), *_experiment_routes(directory), *_PAGE_ROUTES]


def _experiment_routes(directory: Directory) -> list[Route]:
    async def view(request: Request) -> tuple[Snapshot, History]:
        name = request.path_params["name"]
        phase = request.query_params.get("phase")
        if phase is None:
            found = await directory.view(name)
        else:
            found = await directory.view(name, int(phase)) if _PHASE.fullmatch(phase) else None
            if found is None and await directory.view(name):
                raise Refusal(404, "unknown_phase", f"This experiment has no phase {phase!r:.20}.")
        if found is None:
            raise unknown_experiment(name)
        return found

    async def chart(request: Request) -> dict[str, Any]:
        snapshot, points = await view(request)
        record = directory.history_of(snapshot.status.experiment, _RECORD_SHOWN)
        return points.chart(snapshot.status) | _steering(snapshot) | {"record": record}

    async def listing(request: Request) -> Response:
        archived = request.query_params.get("archived") in ("true", "1")
        names = directory.archived() if archived else directory.names
        return answer([entry_of(snapshot) for snapshot in await _snapshots(directory, names)])

    async def record(request: Request) -> Response:
        snapshot, _ = await view(request)
        return answer(directory.history_of(snapshot.status.experiment, -1))

    async def access(request: Request) -> Response:
        steers = request.scope["access"] == "full" and isinstance(directory, RunningExperiments)
        return answer({"access": request.scope["access"], "steers": steers})

    async def status(request: Request) -> Response:
        snapshot, _ = await view(request)
        return answer(snapshot.status)

    async def history(request: Request) -> Response:
        return answer(with_overview(await chart(request)))

    async def report(request: Request) -> Response:
        page = await asyncio.to_thread(report_page, await chart(request))
        name = quote(f"{request.path_params['name']}.html", safe="")
        headers = {"content-disposition": f"attachment; filename*=UTF-8''{name}"}
        return Response(page, media_type="text/html", headers=headers)

    return [
        Route("/v1/experiments", listing),
        Route("/v1/experiments/{name}", status),
        Route("/v1/experiments/{name}/history", history),
        Route("/v1/experiments/{name}/report", report),
        Route("/v1/experiments/{name}/record", record),
        Route("/v1/access", access),
    ]


def _monitoring_routes(directory: Directory, process: Callable[[], ProcessHealth]) -> list[Route]:
    async def health(_: Request) -> Response:
        return answer({"status": "ok"})

    async def ready(_: Request) -> Response:
        consumer = process().consumer
        if problem := directory.problem or (consumer and (consumer.problem or consumer.unreadable)):
            raise Refusal(503, "not_ready", problem)
        return answer({"status": "ok"})

    async def metrics(_: Request) -> Response:
        snapshots = await _snapshots(directory, directory.names)
        state = process()
        text = await asyncio.to_thread(generate_latest, registry(lambda: snapshots, lambda: state))
        return Response(text, media_type=_METRICS_TYPE)

    return [Route("/healthz", health), Route("/readyz", ready), Route("/metrics", metrics)]


async def _page(_: Request) -> Response:
    headers = {"content-security-policy": POLICY}
    return Response(live_page(), media_type="text/html", headers=headers)


async def _static(request: Request) -> Response:
    name = request.path_params["file"]
    if name not in ASSETS:
        raise Refusal(404, "not_found", "There is no such file.")
    caching = "max-age=86400" if name == "plotly.js" else "no-cache"
    return Response(asset(name), media_type=ASSETS[name], headers={"cache-control": caching})


async def _openapi(_: Request) -> Response:
    return answer(description())


_PAGE_ROUTES = (
    Route("/openapi.json", _openapi),
    Route("/", _page),
    Route("/static/{file}", _static),
)


async def _snapshots(directory: Directory, names: Collection[str]) -> list[Snapshot]:
    snapshots = []
    for name in list(names):  # Experiments can come and go meanwhile.
        if view := await directory.view(name):
            snapshots.append(view[0])
        await asyncio.sleep(0)  # Thousands of statuses must not hold up assignments.
    return snapshots


def _steering(snapshot: Snapshot) -> dict[str, Any]:
    return {"serving": snapshot.serving, "rollout": snapshot.rollout, "phases": snapshot.phases}


def entry_of(snapshot: Snapshot) -> dict[str, Any]:
    """Return the summary that the list of experiments has, and that answers a change."""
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
        "conclusion": status.conclusion,
        "plan": status.plan,
        "overview": Overview.of(status),
        "held": status.held,
        "waiting_events": snapshot.waiting_events,
        "safe_gap": status.verdicts.long_run.safe_gap,
        "days_left": status.days_left,
        "warnings": [notice.code for notice in status.warnings],
        "pending_rewards": snapshot.pending_rewards,
        "duplicate_events": snapshot.duplicates.get("event", 0),
        "duplicate_rewards": snapshot.duplicates.get("reward", 0),
    }
