"""A place in the consumer group, which says which partitions are this worker's."""

import threading
import time
from collections.abc import Collection, Mapping
from typing import Any

from kafka import ConsumerRebalanceListener
from kafka.coordinator.consumer import ConsumerCoordinator

from . import clients
from .errors import Retry
from .settings import KafkaSettings

# In units of `takeover_after`. A rebalance may wait that long for a dead member to join, and as
# long again for a dead leader.
_LONGEST_REBALANCE = 3


class _Coordinator(ConsumerCoordinator):  # type: ignore[misc]
    """kafka-python mishandles, in two ways, a join that ends between two polls."""

    _join_task: Any

    def need_rejoin(self) -> bool:
        """Say yes until a join is finished.

        Otherwise a leader that joins because its metadata changed would see no more need to finish.
        It would send no heartbeat from then on, and the whole group would wait for it.
        """
        return bool(self.rejoining or super().need_rejoin())

    async def join_group_async(self, timeout_ms: float | None = None) -> bool:
        """Take up a join that has finished, which would be thrown away for another rebalance."""
        task = self._join_task
        if task is not None and task.is_done:
            self._join_task = self._manager.call_soon(self._manager.wait_for, task, None)
        return bool(await super().join_group_async(timeout_ms))


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    """A consumer that joins the group only to be given partitions, and fetches nothing.

    It is polled on a thread of its own, so that no rebalance waits for a batch.
    """

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        takeover_ms = int(settings.takeover_after * 1000)
        self._client = clients.consumer(
            settings,
            group_id=settings.group,
            group_instance_id=settings.instance_id,
            auto_offset_reset="latest",
            session_timeout_ms=takeover_ms,
            max_poll_interval_ms=takeover_ms,
            heartbeat_interval_ms=min(1000, takeover_ms // 3),
        )
        self._client._coordinator.__class__ = _Coordinator
        self._client.subscribe([settings.topic], listener=self)
        self._assigned: set[int] = set()
        self._offsets: dict[int, int] = {}
        self._committed: dict[int, int] = {}
        self._error: Exception | None = None
        self._asked_at = self._settled_at = time.monotonic()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._poll, name="membership", daemon=True)
        self._thread.start()

    def assigned(self) -> set[int]:
        """Return this worker's partitions as of the last finished rebalance.

        Fencing makes it safe to go on during the next. A call also shows that the worker lives.
        """
        if self._error is not None:
            raise self._error
        self._asked_at = time.monotonic()
        return self._assigned

    @property
    def problem(self) -> str | None:
        """A warning for the operator if a rebalance does not end."""
        longest = _LONGEST_REBALANCE * self._settings.takeover_after
        if time.monotonic() <= self._settled_at + longest:
            return None
        return (
            f"The group {self._settings.group} has been rebalancing for over {longest:g} s, so "
            "some partitions may have no worker. Look at its members on the broker."
        )

    def commit(self, offsets: Mapping[int, int]) -> None:
        """Have the polling thread commit these offsets to the group."""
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
        client = self._client
        try:
            while not self._closing.is_set():
                # A worker that is stuck must not hold on to its partitions.
                if time.monotonic() > self._asked_at + self._settings.takeover_after:
                    raise Retry("This worker was silent for too long, and left the group.")
                client.poll(timeout_ms=500)
                if not client._coordinator.need_rejoin():
                    self._settled_at = time.monotonic()
                client.pause(*client.assignment())
                self._send_offsets()
            self._send_offsets()
        except Exception as error:
            self._error = error
        finally:
            clients.close(client)

    def _send_offsets(self) -> None:
        # A partition's last checkpoint comes after its loss, and must not undo its next owner's.
        offsets = {p: n for p, n in self._offsets.items() if p in self._assigned}
        is_news = offsets and offsets != self._committed
        if is_news and clients.commit_offsets(self._client, self._settings.topic, offsets):
            self._committed = offsets
