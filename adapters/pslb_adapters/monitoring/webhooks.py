"""Sending decisions, conclusions, stops and holds from the record to the operator's addresses."""

import asyncio
import base64
import binascii
import hashlib
import hmac
import logging
import time
from contextlib import suppress
from html import escape
from urllib.parse import urlsplit
from urllib.request import Request

import msgspec

from pslb_stream import StateError

from ..errors import InputError
from ..outbound import fetch
from ..runtime.audit_log import AuditEntry
from ..runtime.running import RunningExperiments

log = logging.getLogger("pslb")

_TYPES_SENT = ("decision", "ship", "stop", "hold")
_POLL_SECONDS = 0.25
_LONGEST_WAIT = 300.0
_TIMEOUT = 10.0
# An address that refuses one message this often will not take it, and the next must get its turn.
_MOST_REFUSALS = 10
_ENTRIES_PER_POLL = 1000


def signing_key(secret: str) -> bytes:
    """Return the key in a secret as Standard Webhooks writes one, or else the text itself."""
    if not secret.startswith("whsec_"):
        return secret.encode()
    try:
        return base64.b64decode(secret.removeprefix("whsec_"), validate=True)
    except binascii.Error:
        raise InputError(
            "PSLB_WEBHOOK_SECRET begins with whsec_, but is not base64 after it."
        ) from None


class Webhook:
    """Delivers entries of the record to one address, in order and at least once.

    Its place in the record is stored under a hash of the address, which may be a secret. A new
    address begins at the end. `unsent` counts the entries that wait.
    """

    def __init__(self, running: RunningExperiments, url: str, key: bytes | None) -> None:
        self._running = running
        self._url = url
        self._host = urlsplit(url).hostname
        self._key = key
        self._failures = self._refusals = 0  # Of the entry that is being sent.
        self._store_key = f"webhook {hashlib.sha256(url.encode()).hexdigest()[:16]}"
        self.unsent = 0
        with running.store.db:
            if running.store.get(self._store_key) is None:
                running.store.put(self._store_key, running.record.last)

    async def run(self, stopping: asyncio.Event) -> None:
        while not stopping.is_set():
            wait = _POLL_SECONDS
            with suppress(StateError):
                if entry := await self._next():
                    wait = await self._deliver(entry)
            with suppress(TimeoutError):
                await asyncio.wait_for(stopping.wait(), wait)

    async def _deliver(self, entry: AuditEntry) -> float:
        """Try to send an entry, and return how many seconds to wait before the next attempt."""
        reply = await asyncio.to_thread(fetch, self._request(entry), _TIMEOUT)
        delivered = 200 <= reply.status < 300
        if 400 <= reply.status < 500 and reply.status not in (408, 429):
            self._refusals += 1
        if delivered or self._refusals >= _MOST_REFUSALS:
            if not delivered:
                log.error("The webhook at %s refused a %s for good.", self._host, entry.type)
            await self._advance(entry.id)
            self._failures = self._refusals = 0
            return 0.0
        wait = min(2.0 ** min(self._failures, 20), _LONGEST_WAIT)
        self._failures += 1
        answer = f"answered {reply.status}" if reply.status else "cannot be reached"
        log.warning("The webhook at %s %s. Retrying in %g s.", self._host, answer, wait)
        return wait

    async def _next(self) -> AuditEntry | None:
        """Return the first entry that is still to be sent, and move past any that never are."""
        running = self._running
        # Through `apply`, so that nothing is told before it is on disk.
        entries = await running.apply(
            lambda: running.record.after(running.store.get(self._store_key), _ENTRIES_PER_POLL)
        )
        due = [entry for entry in entries if entry.type in _TYPES_SENT or entry.conclusion]
        self.unsent = len(due)
        if entries and not due:
            await self._advance(entries[-1].id)
        return due[0] if due else None

    async def _advance(self, number: int) -> None:
        await self._running.apply(lambda: self._running.store.put(self._store_key, number))

    def _request(self, entry: AuditEntry) -> Request:
        """Return the signed request, whose id is the same at every attempt."""
        message_id = f"{hashlib.sha256(self._running.store.secret).hexdigest()[:12]}-{entry.id}"
        # Slack reads only "text", and takes < and > in it for markup.
        text = escape(f"pslb, {entry.experiment}: {entry.text}", quote=False)
        body = msgspec.json.encode(
            msgspec.structs.asdict(entry) | {"id": message_id, "text": text, "mrkdwn": False}
        )
        stamp = str(int(time.time()))
        headers = {
            "content-type": "application/json",
            "webhook-id": message_id,
            "webhook-timestamp": stamp,
        }
        if self._key is not None:
            digest = hmac.digest(self._key, f"{message_id}.{stamp}.".encode() + body, "sha256")
            headers["webhook-signature"] = f"v1,{base64.b64encode(digest).decode()}"
        return Request(self._url, body, headers)
