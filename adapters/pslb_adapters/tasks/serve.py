"""Putting the running experiments, HTTP, Kafka and webhooks together in one process."""

import asyncio
import logging
import os
import re
import signal
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from pslb_stream import StateError
from pslb_stream.design import Design
from pslb_stream.rule_set import risk_shares

from ..errors import InputError
from ..monitoring.webhooks import Webhook, signing_key
from ..outbound import check_address
from ..runtime.definition import Definition
from ..runtime.files import Files
from ..runtime.running import RunningExperiments
from ..runtime.snapshot import ConsumerHealth, ProcessHealth
from ..runtime.store import FILE, Store, explain
from ..service.app import build_app
from ..service.guard import Access, is_loopback
from ..service.server import Job, listen, serve

if TYPE_CHECKING:
    from ..kafka.settings import KafkaSettings
    from ..kafka.worker import Worker

log = logging.getLogger("pslb")

_TOKENS = {"full": "PSLB_TOKEN", "client": "PSLB_CLIENT_TOKEN", "read": "PSLB_READ_TOKEN"}
_ORIGIN = re.compile(r"https?://[^/\s*?#@]+")


def read_access(host: str, waived: bool, origins: Sequence[str]) -> Access:
    """Read the tokens from the environment. Beyond loopback one is needed, unless `waived`."""
    tokens = {
        kind: token for kind, name in _TOKENS.items() if (token := os.environ.get(name, "").strip())
    }
    if "full" not in tokens and (tokens or not (waived or is_loopback(host))):
        cause = _TOKENS[next(iter(tokens))] if tokens else f"Listening on {host}"
        raise InputError(
            f"{cause} needs a bearer token for everything else. Set the environment variable "
            "PSLB_TOKEN, or pass --no-auth and no tokens if the network is trusted."
        )
    if len(set(tokens.values())) < len(tokens):
        raise InputError("Two of the tokens are the same. Each kind needs its own.")
    origins = [origin.rstrip("/").lower() for origin in origins]
    for origin in origins:
        if not (_ORIGIN.fullmatch(origin) or (origin == "*" and tokens)):
            raise InputError(
                f"--cors-origin takes an origin such as https://shop.example, or * if there are "
                f"tokens, not {origin!r}."
            )
    return Access(tokens, tuple(origins), not waived)


class ServiceProcess:
    """The parts of one `pslb serve`.

    Attributes:
        directory: Its experiments, which the HTTP routes show and change.
        jobs: What must run beside the HTTP server.
    """

    def __init__(
        self,
        files: Files,
        state: Path | None,
        kafka: "KafkaSettings | None",
        webhooks: Sequence[str],
        stack: ExitStack,
    ) -> None:
        self._files = files
        self._consumer_health: Callable[[], ConsumerHealth | None] = lambda: None
        self._webhooks: list[Webhook] = []
        self.jobs: list[Job] = [self._reload_on_hangup]
        # Set up at once, since a SIGHUP during start-up would otherwise end the process.
        self._hung_up = False
        if hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, lambda *_: setattr(self, "_hung_up", True))
        urls = [*webhooks, *os.environ.get("PSLB_WEBHOOK_URLS", "").split()]
        for place, url in enumerate(urls, 1):
            check_address(url, f"Webhook {place}")
        definitions, self._file_problems = files.read()
        self.directory: RunningExperiments | Worker
        if kafka is not None and kafka.scale_out:
            if urls:
                raise InputError("A scale-out worker sends no webhooks. Read its output topic.")
            self._fail_if_all_files_are_bad(definitions)
            self._start_worker(kafka, definitions)
        else:
            if state is None or not (state / FILE).exists():
                self._fail_if_all_files_are_bad(definitions)
            self._start_one_process(definitions, state, kafka, urls, stack)
        self._warn_about_files(definitions)

    def health(self) -> ProcessHealth:
        refused = len(self._file_problems) + len(self.directory.refusals)
        return ProcessHealth(
            self._consumer_health(), refused, sum(hook.unsent for hook in self._webhooks)
        )

    def _fail_if_all_files_are_bad(self, definitions: Mapping[str, Definition]) -> None:
        if self._file_problems and not definitions:
            raise InputError(" ".join(self._file_problems))

    def _start_worker(self, kafka: "KafkaSettings", definitions: dict[str, Definition]) -> None:
        from ..kafka.worker import Worker

        if not definitions:
            raise InputError("A scale-out worker needs experiment files. `pslb init` writes one.")
        worker = self.directory = Worker(kafka, definitions)
        self._consumer_health = worker.health
        self.jobs.append(worker.run)

    def _start_one_process(
        self,
        definitions: dict[str, Definition],
        state: Path | None,
        kafka: "KafkaSettings | None",
        urls: Sequence[str],
        stack: ExitStack,
    ) -> None:
        secret = os.environ.get("PSLB_WEBHOOK_SECRET", "").strip()
        key = signing_key(secret) if secret else None
        if urls and key is None:
            log.warning("There is no PSLB_WEBHOOK_SECRET, so webhooks are not signed.")
        if state is None:
            log.warning("There is no --state, so everything is forgotten when the service stops.")
        try:
            running = RunningExperiments(stack.enter_context(closing(Store(state))), definitions)
            self._webhooks = [Webhook(running, url, key) for url in dict.fromkeys(urls)]
        except sqlite3.Error as error:
            raise explain(error) from None
        self.directory = running
        self.jobs += [running.keep_time, *(hook.run for hook in self._webhooks)]
        if kafka is not None:
            from ..kafka.merging_consumer import MergingConsumer

            consumer = MergingConsumer(kafka, running)
            self._consumer_health = consumer.health
            self.jobs.append(consumer.run)

    def _warn_about_files(self, definitions: Mapping[str, Definition]) -> None:
        for problem in self._file_problems:
            log.error("A file is left out: %s", problem)
        for name, definition in definitions.items():
            experiment = definition.experiment
            if experiment.target == "long-run" and not risk_shares(Design.of(experiment)):
                log.warning(
                    "%s has no [calendar] or regimes.max_length, so it can never decide.", name
                )

    async def _reload_on_hangup(self, stopping: asyncio.Event) -> None:
        while not stopping.is_set():
            await asyncio.sleep(0.1)
            if self._hung_up:
                self._hung_up = False
                definitions, self._file_problems = await asyncio.to_thread(self._files.read)
                try:
                    await self.directory.reload(definitions)
                except StateError as error:
                    log.error("The files were not applied: %s", error)
                else:
                    self._warn_about_files(definitions)
                    log.info("Read %d experiment file(s) again.", len(definitions))


def run_service(
    files: Files,
    host: str,
    port: int,
    state: Path | None,
    access: Access,
    kafka: "KafkaSettings | None",
    webhooks: Sequence[str],
) -> None:
    """Run `pslb serve` until a signal stops it."""
    with ExitStack() as stack:
        service = ServiceProcess(files, state, kafka, webhooks, stack)
        listener, url = listen(host, port)
        log.info("Serving %d experiment(s) at %s", len(service.directory.names), url)
        serve(build_app(service.directory, service.health, access, files), listener, service.jobs)
    log.info("Stopped.")
