"""What goes to the dead-letter topic, cut to the size that the topic takes."""

from collections.abc import Iterable
from typing import Any

import msgspec
from kafka.errors import MessageSizeTooLargeError, RecordListTooLargeError

from pslb_stream import EventError

from .clients import MOST_BYTES, Outgoing
from .decoding.items import REVISED, Unpacker
from .errors import Undelivered
from .messages import Message
from .settings import KafkaSettings

# Kafka's own bytes for a batch with one record, and for each header.
_RECORD_OVERHEAD = 100
_HEADER_OVERHEAD = 10
# Kept free for the header that says that a letter was cut.
_TRUNCATION_NOTE = 60
_LEAST_SIZE_LIMIT = 256
_LARGEST_BATCH = 256 << 10

Headers = list[tuple[str, bytes]]


class DeadLetters:
    """Makes the copies of refused messages, with the reason in their headers.

    No letter is larger than `size_limit`, which shrinks as the topic's own limit becomes known.
    """

    def __init__(self, settings: KafkaSettings) -> None:
        self.size_limit = MOST_BYTES
        self._topic = settings.dead_letter_topic
        self._filter_reads_values = settings.filter.reads_values
        self._largest_made = 0

    @property
    def batch_size(self) -> int:
        """The largest batch that a producer of these letters may build."""
        return min(self.size_limit, _LARGEST_BATCH)

    def shrink_after(self, error: Exception) -> bool:
        """Lower the limit if the broker found a letter too large, and return whether it fell."""
        if not (
            isinstance(error, Undelivered)
            and error.topic == self._topic
            and isinstance(error.cause, MessageSizeTooLargeError | RecordListTooLargeError)
        ):
            return False
        before = self.size_limit
        self.size_limit = max(min(before, self._largest_made) // 2, _LEAST_SIZE_LIMIT)
        return self.size_limit < before

    def for_refused(
        self, refused: Iterable[tuple[Message, EventError]], unpacker: Unpacker
    ) -> list[Outgoing]:
        """Return a letter for each refused message.

        An item of a list goes alone, so that sending it again repeats none of the others.
        """
        letters = []
        items_by_record: dict[int, dict[int, Any]] = {}
        for message, error in refused:
            record = message.record
            value = record.value or b""
            if message.number:
                if id(record) not in items_by_record:
                    items_by_record[id(record)] = dict(unpacker.items(record))
                value = _as_json(items_by_record[id(record)][message.number])
            elif (
                self._filter_reads_values and not message.experiments and error.cause == "malformed"
            ):
                value = None  # The filter could not be tried, so it may be someone else's.
            letters.append(self.letter(record, value, error, message.number))
        return letters

    def letter(
        self, record: Any, value: bytes | None, error: EventError, number: int = 0
    ) -> Outgoing:
        """Return the letter for a record, or for the item of its list with this `number`.

        Without a `value`, the letter has nothing of the record but its place.
        """
        explanation = self._explanation(record, error, number)
        headers = [(k, v or b"") for k, v in record.headers if not k.startswith("pslb-")]
        key = record.key
        left = self.size_limit - _RECORD_OVERHEAD - _TRUNCATION_NOTE - _size(explanation)
        needed = len(key or b"") + _size(headers) + len(value or b"")
        self._largest_made = max(self._largest_made, self.size_limit - max(left - needed, 0))
        if value is not None and needed <= left:
            return Outgoing(self._topic, value, key, headers + explanation)

        explanation.append(("pslb-truncated", str(len(record.value or b"")).encode()))
        if value is None:
            return Outgoing(self._topic, b"", None, explanation)
        # The key may have a quarter of what is left, the headers half, and the value the rest.
        key = key and key[: max(left // 4, 1)]
        if _size(headers) > left // 2:
            headers = []
        value = value[: max(left - len(key or b"") - _size(headers), 0)]
        return Outgoing(self._topic, value, key, headers + explanation)

    def _explanation(self, record: Any, error: EventError, number: int) -> Headers:
        facts = {
            "reason": error.cause,
            "message": str(error)[: self.size_limit // 8],
            "topic": record.topic,
            "partition": record.partition,
            "offset": record.offset,
        }
        if number:
            facts["item"] = number - 1
        return [(f"pslb-{key}", str(fact).encode(errors="replace")) for key, fact in facts.items()]


def _size(headers: Headers) -> int:
    return sum(len(key.encode()) + len(value) + _HEADER_OVERHEAD for key, value in headers)


def _as_json(item: Any) -> bytes:
    if type(item) is dict:
        item = {key: value for key, value in item.items() if key is not REVISED}
    return msgspec.json.encode(item)
