"""Sending decisions, stops and holds from the record to the operator's addresses."""

import asyncio
import base64
import binascii
import hashlib
import hmac
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from html import escape
from urllib.parse import urlsplit
from urllib.request import Request

import msgspec

from pslb_stream import StateError

from ..errors import InputError
from ..outbound import check_address, fetch
from ..runtime.audit_log import AuditEntry
from ..runtime.running import RunningExperiments

log = logging.getLogger("pslb")

KINDS = ("decision", "ship", "stop", "hold")
_POLL_SECONDS, _LONGEST_WAIT, _TIMEOUT = 0.25, 300.0, 10.0
# An address that refuses one message this often will not take it, and the next must get its turn.
_MOST_REFUSALS = 10
_AHEAD = 1000


def check_webhooks(urls: Sequence[str]) -> None:
    for place, url in enumerate(urls, 1):
        check_address(url, f"Webhook {place}")


def signing_key(secret: str) -> bytes:
    """As Standard Webhooks writes one, or else the text itself."""
    try:
        return (
            base64.b64decode(secret[6:], validate=True)
            if secret.startswith("whsec_")
            else secret.encode()
        )
    except binascii.Error:
        raise InputError(
            "PSLB_WEBHOOK_SECRET begins with whsec_, but is not base64 after it."
        ) from None


class Webhook:
    """Delivers in order, at least once. Its place in the record is stored, under its address's
    hash."""

    def __init__(self, running: RunningExperiments, url: str, key: bytes | None) -> None:
        self._running, self._url, self._key, self._host = running, url, key, urlsplit(url).hostname
        self._name = f"webhook {hashlib.sha256(url.encode()).hexdigest()[:16]}"
        self.unsent = 0
        with running.store.db:
            if running.store.get(self._name) is None:
                running.store.put(self._name, running.record.last)

    async def run(self, stopping: asyncio.Event) -> None:
        failures = refusals = 0
        while not stopping.is_set():
            wait = _POLL_SECONDS
            with suppress(StateError):
                if entry := await self._next():
                    status = await self._send(entry)
                    refusals += 400 <= status < 500 and status not in (408, 429)
                    if 200 <= status < 300 or refusals >= _MOST_REFUSALS:
                        if status >= 300:
                            log.error(
                                "The webhook at %s refused a %s for good.", self._host, entry.type
                            )
                        await self._advance(entry.id)
                        failures, refusals, wait = 0, 0, 0.0
                    else:
                        failures, wait = failures + 1, min(2.0 ** min(failures, 20), _LONGEST_WAIT)
                        answer = f"answered {status}" if status else "cannot be reached"
                        log.warning(
                            "The webhook at %s %s. Retrying in %g s.", self._host, answer, wait
                        )
            with suppress(TimeoutError):
                await asyncio.wait_for(stopping.wait(), wait)

    async def _next(self) -> AuditEntry | None:
        running = self._running
        # Through `apply`, so that nothing is told before it is on disk.
        entries = await running.apply(
            lambda: running.record.after(running.store.get(self._name), _AHEAD)
        )
        due = [entry for entry in entries if entry.type in KINDS]
        self.unsent = len(due)
        if entries and not due:
            await self._advance(entries[-1].id)
        return due[0] if due else None

    async def _advance(self, number: int) -> None:
        await self._running.apply(lambda: self._running.store.put(self._name, number))

    async def _send(self, entry: AuditEntry) -> int:
        """The answer's status, or 0 for none."""
        key = f"{hashlib.sha256(self._running.store.secret).hexdigest()[:12]}-{entry.id}"
        # Slack reads only "text", and takes < and > in it for markup.
        text = escape(f"pslb, {entry.experiment}: {entry.text}", quote=False)
        body = msgspec.json.encode(
            msgspec.structs.asdict(entry) | {"id": key, "text": text, "mrkdwn": False}
        )
        stamp = str(int(time.time()))
        headers = {
            "content-type": "application/json",
            "webhook-id": key,
            "webhook-timestamp": stamp,
        }
        if self._key is not None:
            digest = hmac.digest(self._key, f"{key}.{stamp}.".encode() + body, "sha256")
            headers["webhook-signature"] = f"v1,{base64.b64encode(digest).decode()}"
        return (await asyncio.to_thread(fetch, Request(self._url, body, headers), _TIMEOUT))[0]
