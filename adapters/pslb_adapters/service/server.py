"""Listening, and stopping gracefully."""

import asyncio
import gc
import signal
import socket
import sys
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import uvicorn
from starlette.types import ASGIApp

from ..errors import InputError

# Work that runs beside the server. It should return soon after the event is set.
Job = Callable[[asyncio.Event], Coroutine[Any, Any, None]]

_GRACE_SECONDS = 10
# Longer than load balancers keep an idle connection, or they would send requests into closed ones.
_IDLE_SECONDS = 650


def listen(host: str, port: int) -> tuple[socket.socket, str]:
    """Return a listening socket and its URL. Port 0 picks a free one."""
    is_ipv6 = ":" in host
    try:
        family = socket.AF_INET6 if is_ipv6 else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        raise InputError(
            f"Cannot listen on {host} port {port}: {error.strerror}. Choose another --host or "
            "--port."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    address = f"[{host}]" if is_ipv6 else host
    return listener, f"http://{address}:{listener.getsockname()[1]}"


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Stop on a signal. uvicorn would then raise it again, before the jobs have finished."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self.handle_exit)
        yield


def serve(app: ASGIApp, listener: socket.socket, jobs: Sequence[Job]) -> None:
    """Run until a signal, or until a job fails. Requests under way are answered first."""
    config = uvicorn.Config(
        app,
        log_level="warning",
        access_log=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=_GRACE_SECONDS,
        timeout_keep_alive=_IDLE_SECONDS,
    )
    server = _Server(config)
    # Events come in thousands and form no cycles. Scanning them for garbage would halve the rate.
    gc.freeze()
    gc.set_threshold(50_000)

    async def main() -> None:
        stopping = asyncio.Event()
        tasks = [asyncio.create_task(job(stopping)) for job in jobs]
        serving = asyncio.create_task(server.serve([listener]))
        await asyncio.wait([serving, *tasks], return_when=asyncio.FIRST_COMPLETED)
        server.should_exit = True
        await serving
        stopping.set()
        await asyncio.gather(*tasks)

    if sys.platform == "win32":
        asyncio.run(main())
    else:
        import uvloop

        uvloop.run(main())
