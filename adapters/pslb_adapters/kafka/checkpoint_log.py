"""One partition of the checkpoint topic, and the transactions of its one owner."""

import secrets
import time
from contextlib import closing

from pslb_stream import StateError

from . import clients
from .clients import MOST_BYTES, Outgoing
from .errors import Retry
from .partitions import PartitionReader
from .settings import KafkaSettings

_CLAIM = b"/claim"
# This begins a value that only says how many parts there are. No zlib stream begins so.
_PARTS = b"parts "
_PATIENCE_SECONDS = 20
_FETCH_BYTES = 8 << 20


class CheckpointLog:
    """The stored state of one partition of events, as keys and values in a compacted topic.

    Every owner of the partition uses one transactional id, so `take_over` makes the broker refuse
    all further writes from the owner before.
    """

    def __init__(self, settings: KafkaSettings, partition: int, batch_size: int) -> None:
        self._settings = settings
        self._topic = settings.checkpoint_topic
        self._partition = partition
        self._sender = clients.producer(
            settings, transactional_id=f"{self._topic}.{partition}", batch_size=batch_size
        )
        self._part_counts: dict[bytes, int] = {}

    def close(self) -> None:
        clients.close(self._sender)

    def take_over(self) -> dict[bytes, bytes]:
        """Fence out the owner before, and return the latest value of each key.

        Writing a random claim and reading up to it shows that no checkpoint was missed.
        """
        self._sender.init_transactions()
        claim = secrets.token_bytes(16)
        self.commit([self._record(_CLAIM, claim)])
        latest = self._read_until(claim)
        for key, value in list(latest.items()):
            if key in latest and value.startswith(_PARTS) and key != _CLAIM:
                count = self._part_counts[key] = int(value.removeprefix(_PARTS))
                try:
                    latest[key] = b"".join(latest.pop(_part_key(key, n)) for n in range(count))
                except KeyError:
                    raise StateError(
                        f"A part of the checkpoint of {key.decode()} is missing. Use a new --group "
                        "to start again."
                    ) from None
        return latest

    def records(self, key: bytes, value: bytes) -> list[Outgoing]:
        """Return the messages that store a value, in parts if it would not fit one."""
        parts = []
        if len(value) > MOST_BYTES:
            parts = [value[at : at + MOST_BYTES] for at in range(0, len(value), MOST_BYTES)]
            value = _PARTS + b"%d" % len(parts)
        records = [self._record(_part_key(key, n), part) for n, part in enumerate(parts)]
        leftovers = range(len(parts), self._part_counts.get(key, 0))
        tombstones = [self._record(_part_key(key, n), None) for n in leftovers]
        self._part_counts[key] = len(parts)
        return [*records, *tombstones, self._record(key, value)]

    def commit(self, messages: list[Outgoing]) -> None:
        """Write all the messages or none. After a failure, the log must be closed."""
        if messages:
            self._sender.begin_transaction()
            clients.send(self._sender, messages)
            self._sender.commit_transaction()

    def _record(self, key: bytes, value: bytes | None) -> Outgoing:
        return Outgoing(self._topic, value, key, partition=self._partition)

    def _read_until(self, claim: bytes) -> dict[bytes, bytes]:
        sizes = {"max_partition_fetch_bytes": _FETCH_BYTES, "fetch_max_bytes": _FETCH_BYTES}
        latest: dict[bytes, bytes] = {}
        with closing(
            PartitionReader(self._settings, self._topic, fetch_max_wait_ms=10, **sizes)
        ) as reader:
            reader.follow({self._partition: reader.start_of(self._partition, "earliest")})
            heard_at = time.monotonic()
            while latest.get(_CLAIM) != claim:
                for records in reader.poll().values():
                    latest |= {record.key: record.value for record in records}
                    heard_at = time.monotonic()
                if time.monotonic() > heard_at + _PATIENCE_SECONDS:
                    raise Retry(f"Partition {self._partition} of {self._topic} cannot be read.")
        return {key: value for key, value in latest.items() if key and value}


def _part_key(key: bytes, number: int) -> bytes:
    return b"%s/%d" % (key, number)
