"""The register that gives each experiment one partition for good, wherever its messages arrive."""

import secrets
import time
from collections.abc import Callable, Collection

import msgspec

from pslb_stream import StateError

from . import clients
from .checkpoints import FORMAT, Saved
from .errors import Retry
from .partitions import PartitionReader
from .settings import KafkaSettings

_PATIENCE_SECONDS = 20


class Claim(Saved, omit_defaults=True):
    """One of: a claim on an experiment for a partition, which may already have `saved` it; word
    that a partition has made all such claims; or the number of partitions at the beginning."""

    experiment: str | None = None
    partition: int = 0
    saved: bool = False
    count: int = 0


class PartitionOwnership:
    """The topic has one partition, so all workers agree on which claim came first.

    `of` has each experiment's home, and `branches` the other partitions in which it has come.
    `split` has those with a checkpoint elsewhere too. `count` is
    how many partitions there were at the beginning.
    """

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings, self._topic = settings, settings.homes_topic
        self.of: dict[str, int] = {}
        self.branches: dict[str, set[int]] = {}
        self.split: set[str] = set()
        self.count = 0
        self._opened: set[int] = set()
        self._reader = PartitionReader(settings, self._topic, fetch_max_wait_ms=10)
        self._sender = None

    def close(self) -> None:
        self._reader.close()
        if self._sender is not None:
            clients.close(self._sender)

    def open(self, partitions: int) -> None:
        self._reader.follow({0: self._reader.start_of(0, "earliest")})
        self._read_until(lambda: self._reader.at_end(0))
        if not self.count:
            self._write([Claim(FORMAT, count=partitions)], lambda: bool(self.count))

    @property
    def unopened(self) -> set[int]:
        """Until there are none, an experiment without a home may still have a checkpoint."""
        if missing := set(range(self.count)) - self._opened:
            self.read()
        return missing - self._opened

    def enrol(self, partition: int, saved: Collection[str]) -> None:
        """Say which experiments the checkpoints of a partition hold."""
        unknown = [n for n in saved if self.of.get(n) != partition and n not in self.split]
        entries = [Claim(FORMAT, name, partition, saved=True) for name in unknown]
        entries += [Claim(FORMAT, partition=partition)] * (partition not in self._opened)
        self._write(
            entries,
            lambda: partition in self._opened and all(self.knows(n, partition) for n in unknown),
        )

    def claim(self, pairs: Collection[tuple[str, int]]) -> None:
        """Say that these experiments have come in these partitions."""
        entries = [Claim(FORMAT, *pair) for pair in pairs]
        self._write(entries, lambda: all(self.knows(*pair) for pair in pairs))

    def knows(self, name: str, partition: int) -> bool:
        return self.of.get(name) == partition or partition in self.branches.get(name, ())

    def _write(self, entries: list[Claim], done: Callable[[], bool]) -> None:
        if not entries:
            return
        self._sender = self._sender or clients.producer(self._settings)
        # No two have the same key, so compaction keeps them all.
        pairs = ((msgspec.json.encode(entry), secrets.token_bytes(12)) for entry in entries)
        clients.send(self._sender, (clients.Outgoing(self._topic, *p, partition=0) for p in pairs))
        self._read_until(done)

    def _read_until(self, done: Callable[[], bool]) -> None:
        heard = time.monotonic()
        while not done():
            if self.read():
                heard = time.monotonic()
            elif time.monotonic() > heard + _PATIENCE_SECONDS:
                raise Retry(f"{self._topic} cannot be read.")

    def read(self, patient: bool = True) -> int:
        records = self._reader.poll(patient).get(0, ())
        for record in records:
            entry = self._decode(record.value)
            if entry.count:
                self.count = self.count or entry.count
            elif entry.experiment is None:
                self._opened.add(entry.partition)
            elif self.of.setdefault(entry.experiment, entry.partition) != entry.partition:
                self.branches.setdefault(entry.experiment, set()).add(entry.partition)
                self.split |= {entry.experiment} if entry.saved else set()
        return len(records)

    def _decode(self, value: bytes | None) -> Claim:
        try:
            entry = msgspec.json.decode(value or b"", type=Claim)
        except msgspec.DecodeError as error:
            raise StateError(f"{self._topic} is damaged ({error}). Use a new --group.") from None
        if entry.format > FORMAT:
            raise StateError(f"{self._topic} has format {entry.format}. Upgrade pslb.")
        return entry
