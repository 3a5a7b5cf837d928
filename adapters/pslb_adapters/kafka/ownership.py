"""The register that gives each experiment one partition for good, wherever its messages arrive."""

import secrets
import time
from collections.abc import Callable, Collection

import msgspec

from pslb_stream import StateError

from . import clients
from .checkpoints import FORMAT, Saved
from .clients import Outgoing
from .errors import Retry
from .partitions import PartitionReader
from .settings import KafkaSettings

_PATIENCE_SECONDS = 20


class Claim(Saved, omit_defaults=True):
    """An entry of the register. Its fields are stored, and it says one of three things.

    With a `count`, the topic of events had so many partitions when the group began.
    With an `experiment`, that has come in `partition`, which has a checkpoint of it if `saved`.
    With neither, `partition` has been opened, and has claimed all that it has checkpoints of.
    """

    experiment: str | None = None
    partition: int = 0
    saved: bool = False
    count: int = 0


class PartitionOwnership:
    """Which partition is each experiment's home: the first that claimed it.

    The register is a topic with one partition, so all workers agree on which claim came first.

    Attributes:
        home_of: Each experiment's home.
        other_partitions: For each experiment, the other partitions in which its messages have come.
        saved_twice: The experiments that also have a checkpoint away from their home.
        initial_partitions: How many partitions there were when the group began.
    """

    def __init__(self, settings: KafkaSettings) -> None:
        self.home_of: dict[str, int] = {}
        self.other_partitions: dict[str, set[int]] = {}
        self.saved_twice: set[str] = set()
        self.initial_partitions = 0
        self._settings = settings
        self._topic = settings.homes_topic
        self._opened: set[int] = set()
        self._reader = PartitionReader(settings, self._topic, fetch_max_wait_ms=10)
        self._sender = None

    def close(self) -> None:
        self._reader.close()
        if self._sender is not None:
            clients.close(self._sender)

    def open(self, partitions: int) -> None:
        """Read the register. If it is new, begin it with this number of partitions."""
        self._reader.follow({0: self._reader.start_of(0, "earliest")})
        self._read_until(lambda: self._reader.at_end(0))
        if not self.initial_partitions:
            self._write([Claim(FORMAT, count=partitions)], lambda: bool(self.initial_partitions))

    @property
    def unopened(self) -> set[int]:
        """The partitions that no worker has opened yet.

        Until there are none, an experiment without a home may still have a checkpoint.
        """
        if missing := set(range(self.initial_partitions)) - self._opened:
            self.read()
        return missing - self._opened

    def declare_checkpoints(self, partition: int, saved: Collection[str]) -> None:
        """Claim the experiments of which a partition has checkpoints, and mark it as opened."""
        unknown = [
            n for n in saved if self.home_of.get(n) != partition and n not in self.saved_twice
        ]
        entries = [Claim(FORMAT, name, partition, saved=True) for name in unknown]
        if partition not in self._opened:
            entries.append(Claim(FORMAT, partition=partition))
        self._write(
            entries,
            lambda: partition in self._opened and all(self.knows(n, partition) for n in unknown),
        )

    def claim(self, pairs: Collection[tuple[str, int]]) -> None:
        """Register each pair of an experiment and a partition in which it has come."""
        entries = [Claim(FORMAT, name, partition) for name, partition in pairs]
        self._write(entries, lambda: all(self.knows(*pair) for pair in pairs))

    def knows(self, name: str, partition: int) -> bool:
        """Return whether the register has this partition's claim on the experiment."""
        return self.home_of.get(name) == partition or partition in self.other_partitions.get(
            name, ()
        )

    def _write(self, entries: list[Claim], done: Callable[[], bool]) -> None:
        """Append the entries, and read on until `done` shows that they have come back."""
        if not entries:
            return
        self._sender = self._sender or clients.producer(self._settings)
        # No two have the same key, so compaction keeps them all.
        messages = (
            Outgoing(self._topic, msgspec.json.encode(entry), secrets.token_bytes(12), partition=0)
            for entry in entries
        )
        clients.send(self._sender, messages)
        self._read_until(done)

    def _read_until(self, done: Callable[[], bool]) -> None:
        heard_at = time.monotonic()
        while not done():
            if self.read():
                heard_at = time.monotonic()
            elif time.monotonic() > heard_at + _PATIENCE_SECONDS:
                raise Retry(f"{self._topic} cannot be read.")

    def read(self, patient: bool = True) -> int:
        """Take in the entries that have been added, and return how many there were."""
        records = self._reader.poll(patient).get(0, ())
        for record in records:
            entry = self._decode(record.value)
            if entry.count:
                self.initial_partitions = self.initial_partitions or entry.count
            elif entry.experiment is None:
                self._opened.add(entry.partition)
            elif self.home_of.setdefault(entry.experiment, entry.partition) != entry.partition:
                self.other_partitions.setdefault(entry.experiment, set()).add(entry.partition)
                if entry.saved:
                    self.saved_twice.add(entry.experiment)
        return len(records)

    def _decode(self, value: bytes | None) -> Claim:
        try:
            entry = msgspec.json.decode(value or b"", type=Claim)
        except msgspec.DecodeError as error:
            raise StateError(f"{self._topic} is damaged ({error}). Use a new --group.") from None
        if entry.format > FORMAT:
            raise StateError(f"{self._topic} has format {entry.format}. Upgrade pslb.")
        return entry
