"""A place in the consumer group, which says which partitions are this worker's."""

import threading
import time
from collections.abc import Collection, Mapping
from typing import Any

from kafka import ConsumerRebalanceListener

from . import clients
from .errors import Retry
from .settings import KafkaSettings


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    """A group consumer that fetches nothing, polled without pause on a thread of its own.

    kafka-python throws away a join that completes between two polls and starts another rebalance,
    so a group whose members poll only between batches never settles.
    """

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings, patience = settings, int(settings.takeover_after * 1000)
        self._client = clients.consumer(
            settings,
            group_id=settings.group,
            group_instance_id=settings.instance_id,
            auto_offset_reset="latest",
            session_timeout_ms=patience,
            max_poll_interval_ms=patience,
            heartbeat_interval_ms=min(1000, patience // 3),
        )
        self._client.subscribe([settings.topic], listener=self)
        self._assigned: set[int] = set()
        self._offsets: dict[int, int] = {}
        self._error: Exception | None = None
        self._asked_at, self._closing = time.monotonic(), threading.Event()
        self._thread = threading.Thread(target=self._poll, name="membership", daemon=True)
        self._thread.start()

    def assigned(self) -> set[int]:
        """As of the last finished rebalance. Fencing makes it safe to go on during the next."""
        if self._error is not None:
            raise self._error
        self._asked_at = time.monotonic()
        return self._assigned

    def commit(self, offsets: Mapping[int, int]) -> None:
        self._offsets = {**self._offsets, **offsets}

    def close(self) -> None:
        self._closing.set()
        self._thread.join(5)

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        self._offsets = {p: n for p, n in self._offsets.items() if p in self._assigned}
        self._assigned = {key.partition for key in assigned}

    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        pass

    def on_partitions_lost(self, lost: Collection[Any]) -> None:
        self._assigned = set()

    def _poll(self) -> None:
        client, committed = self._client, dict[int, int]()
        try:
            while not self._closing.is_set():
                # A worker that is stuck must not hold on to its partitions.
                if time.monotonic() > self._asked_at + self._settings.takeover_after:
                    raise Retry("This worker was silent for too long, and left the group.")
                client.poll(timeout_ms=500)
                client.pause(*client.assignment())
                committed = self._commit(committed)
            self._commit(committed)
        except Exception as error:
            self._error = error
        finally:
            clients.close(client)

    def _commit(self, committed: dict[int, int]) -> dict[int, int]:
        # A partition's last checkpoint comes after its loss, and must not undo its next owner's.
        offsets = {p: n for p, n in self._offsets.items() if p in self._assigned}
        due = offsets and offsets != committed
        return (
            offsets
            if due and clients.commit_offsets(self._client, self._settings.topic, offsets)
            else committed
        )
