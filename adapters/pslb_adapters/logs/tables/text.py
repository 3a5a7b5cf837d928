"""From a file's bytes to blocks of whole UTF-8 lines."""

import codecs
import gzip
import io
import os
import re
import sys
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...errors import InputError
from .rows import ParseJob, RowBatch

MAX_LINE = 1 << 20
BLOCK = 2 << 20
# Spreadsheets end some exports with up to a million empty rows.
MAX_BLANK_LINES = 2_000_000
_MAX_BLANK_BYTES = 128 << 20
_SAMPLE_BYTES = 256 << 10
# A quote that stays open for more lines than this is a stray one.
_MOST_LINES_IN_A_FIELD = 200
_CONTENT = re.compile(rb"[^\s,;|]")

_GZIP_MAGIC = b"\x1f\x8b"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_COMPRESSIONS = {
    b"\x28\xb5\x2f\xfd": "zstd. Pipe it in: zstdcat LOG | pslb replay -",
    b"\xfd7zX": "xz. Pipe it in: xzcat LOG | pslb replay -",
    b"BZh9": "bzip2. Pipe it in: bzcat LOG | pslb replay -",
}


@dataclass(frozen=True)
class LineBlock:
    """Some consecutive lines of a file, each ending in a line feed."""

    data: bytes
    first_line: int
    line_count: int

    def sample(self) -> "LineBlock":
        """Return the block's first few thousand lines."""
        data = self.data[: _end_of_last_record(self.data[:_SAMPLE_BYTES]) or len(self.data)]
        return LineBlock(data, self.first_line, data.count(b"\n"))

    def after(self, lines: int) -> "LineBlock":
        """Return the block without this many lines at its start."""
        data = self.data.split(b"\n", lines)[-1]
        return LineBlock(data, self.first_line + lines, self.line_count - lines)


class LineReader(ABC):
    """The part of a `TableReader` that text formats share. Each says how to parse one block."""

    def __init__(self, first: LineBlock, rest: Iterator[LineBlock | None]) -> None:
        self._first = first
        self._blocks = chain([first], rest)

    def peek(self, chosen: dict[str, int]) -> dict[str, Any]:
        return self._parse(self._first.sample(), chosen).columns

    def jobs(self, chosen: dict[str, int]) -> Iterator[ParseJob | None]:
        for block in self._blocks:
            yield None if block is None else partial(self._parse, block, chosen)

    @abstractmethod
    def _parse(self, block: LineBlock, chosen: dict[str, int]) -> RowBatch: ...


class InputFile:
    """A file, or standard input for "-", or else `data`, with any gzip layer removed.

    `magic` is its first four bytes. `guessed_encoding` is set once some of it was not UTF-8.
    """

    def __init__(
        self,
        name: str,
        encoding: str | None = None,
        follow: bool = False,
        data: bytes | None = None,
    ) -> None:
        self.name = "standard input" if name == "-" else name
        self.guessed_encoding = False
        self._encoding = encoding
        self._follow = follow and name != "-"
        self._raw = _open(name, data)
        self._unzipped: BinaryIO | gzip.GzipFile = self._raw
        self._chunks = self._read_chunks()
        self.magic = self._raw.read(4)
        if self.magic.startswith(_GZIP_MAGIC):
            self._unzipped = gzip.GzipFile(fileobj=_RejoinedStream(self.magic, self._raw))
            self._follow = False
            self.magic = self._read(4)
        if self.magic in _OTHER_COMPRESSIONS:
            self.close()
            raise InputError(f"{self.name} is compressed with {_OTHER_COMPRESSIONS[self.magic]}.")

    def close(self) -> None:
        if self.name != "standard input":
            self._raw.close()

    @property
    def position(self) -> int:
        """How many of the file's bytes have been read, or 0 if that cannot be told."""
        return self._raw.tell() if not self._raw.closed and self._raw.seekable() else 0

    def seekable_copy(self) -> BinaryIO:
        """Return the whole content as a file, for Parquet and workbooks, whose index comes last."""
        if self._unzipped is self._raw and self._raw.seekable():
            self._raw.seek(0)
            return self._raw
        return io.BytesIO(self.magic + self._read(-1))

    def start(self) -> bytes:
        """Return the first chunk of the file's text, without using it up."""
        first = next(self._chunks)
        self._chunks = chain([first], self._chunks)
        return (first or b"").removeprefix(codecs.BOM_UTF8).lstrip()

    def document(self, limit: int) -> bytes | None:
        """Return the whole text as UTF-8 without using it up, or None if over `limit` bytes."""
        chunks: list[bytes | None] = []
        for chunk in self._chunks:
            chunks.append(chunk)
            if not chunk or len(chunks) * BLOCK > limit + BLOCK:
                break
        self._chunks = chain(chunks, self._chunks)
        if chunks[-1]:
            return None
        return self._as_utf8(b"".join(filter(None, chunks)).removeprefix(codecs.BOM_UTF8))

    def blocks(self) -> Iterator[LineBlock | None]:
        """Yield the blocks that are not blank, and None whenever a followed file has no more."""
        blank_lines = blank_bytes = 0
        for block in self._all_blocks():
            if block is None:
                yield None
            elif _CONTENT.search(block.data):
                blank_lines = blank_bytes = 0
                yield LineBlock(self._as_utf8(block.data), block.first_line, block.line_count)
            else:
                blank_lines += block.line_count
                blank_bytes += len(block.data)
                if blank_lines > MAX_BLANK_LINES or blank_bytes > _MAX_BLANK_BYTES:
                    raise InputError(
                        f"{self.name} has over {MAX_BLANK_LINES:,} empty lines in a row, or 128 MB "
                        f"of them, near line {block.first_line:,}. Is this the right file?"
                    )

    def _all_blocks(self) -> Iterator[LineBlock | None]:
        """Cut the chunks at the ends of records, and carry what is left over to the next."""
        left_over = b""
        line = 1
        for chunk in self._chunks:
            if chunk is None:
                yield None
                continue
            at_end = not chunk
            data = left_over + (b"\n" if at_end and left_over else chunk)
            if line == 1:
                data = data.removeprefix(codecs.BOM_UTF8)
            data = _with_line_feeds(data)
            self._check_line_lengths(data, line)
            cut = len(data) if at_end else _end_of_last_record(data)
            left_over = data[cut:]
            if cut:
                # NumPy counts several times as fast as bytes.count.
                count = int(np.count_nonzero(np.frombuffer(data, np.uint8, cut) == ord("\n")))
                yield LineBlock(data[:cut], line, count)
                line += count

    def _check_line_lengths(self, data: bytes, first_line: int) -> None:
        # A line that is too long covers one of these offsets.
        for offset in range(0, len(data), MAX_LINE):
            begin = data.rfind(b"\n", 0, offset) + 1
            if len(data) > begin + MAX_LINE and data.find(b"\n", offset, begin + MAX_LINE + 1) < 0:
                line = first_line + data.count(b"\n", 0, begin)
                raise InputError(
                    f"{self.name}, line {line}: a line may be at most 1 MB long. Is this a log "
                    "with one row on each line?"
                )

    def _read_chunks(self) -> Iterator[bytes | None]:
        """Yield UTF-8 or single-byte text, None while a followed file is idle, and b"" at last."""
        chunk = self.magic + self._read(BLOCK)
        decoder = None
        started = False
        while chunk or self._follow:
            if chunk and not started:
                decoder = self._decoder(chunk)
                started = True
            if not chunk:
                self._check_same_file()
                yield None
            elif text := (self._decode(decoder, chunk) if decoder else chunk):
                yield text
            chunk = self._read(BLOCK)
        if decoder:
            self._decode(decoder, b"")
        yield b""

    def _read(self, size: int) -> bytes:
        try:
            return self._unzipped.read(size)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(
                f"{self.name} is a damaged or unfinished gzip file: {error}."
            ) from None

    def _check_same_file(self) -> None:
        path = Path(self.name)
        now = path.stat() if path.exists() else None
        opened = os.fstat(self._raw.fileno())
        if now is None or now.st_size < self.position or now.st_ino != opened.st_ino:
            raise InputError(f"{self.name} was cut short or replaced while it was being followed.")

    def _decoder(self, start: bytes) -> codecs.IncrementalDecoder | None:
        """Return a decoder for the given or evident encoding, or None to take the bytes as is."""
        encoding = self._encoding or self._wide_encoding(start[:2000])
        if encoding is None:
            return None
        try:
            "".encode(encoding)
        except LookupError:
            raise InputError(
                f"--encoding {encoding} is not known. Try utf-8, cp1252 or shift_jis."
            ) from None
        return codecs.getincrementaldecoder(encoding)()

    def _wide_encoding(self, start: bytes) -> str | None:
        """Recognise UTF-16 or UTF-32 by its mark, or UTF-16 by a zero in every other byte."""
        for mark, encoding in _BYTE_ORDER_MARKS.items():
            if start.startswith(mark):
                return encoding
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
            return "utf-16-le" if odd > even else "utf-16-be"
        if b"\0" in start.partition(b"\n")[0]:
            raise InputError(
                f"{self.name} is not text. Logs can be CSV, TSV, JSON, Parquet, xlsx or ods."
            )
        return None

    def _decode(self, decoder: codecs.IncrementalDecoder, chunk: bytes) -> bytes:
        try:
            return decoder.decode(chunk, final=not chunk).encode()
        except UnicodeError as error:
            raise InputError(f"{self.name} cannot be decoded: {error}. Check --encoding.") from None

    def _as_utf8(self, data: bytes) -> bytes:
        try:
            if not data.isascii():
                data.decode()
        except UnicodeDecodeError:
            self.guessed_encoding = True
            return b"\n".join(map(_western_as_utf8, data.split(b"\n")))
        return data


def _open(name: str, data: bytes | None) -> BinaryIO:
    if data is not None:
        return io.BytesIO(data)
    return sys.stdin.buffer if name == "-" else Path(name).open("rb")


def _western_as_utf8(line: bytes) -> bytes:
    for encoding in ("utf-8", "cp1252"):
        with suppress(UnicodeDecodeError):
            return line.decode(encoding).encode()
    return line.decode("latin-1").encode()


def _with_line_feeds(data: bytes) -> bytes:
    """Make every line ending a line feed, but for a final CR, which may be half of a CRLF."""
    if b"\r" not in data:
        return data
    final = b"\r" if data.endswith(b"\r") else b""
    return data.removesuffix(final).replace(b"\r\n", b"\n").replace(b"\r", b"\n") + final


def _end_of_last_record(data: bytes) -> int:
    """Return the offset after the last line feed that is not inside a quoted field."""
    last = cut = data.rfind(b"\n") + 1
    quotes = data.count(b'"', 0, cut) if b'"' in data else 0
    for _ in range(_MOST_LINES_IN_A_FIELD):
        if quotes % 2 == 0:
            return cut
        earlier = data.rfind(b"\n", 0, cut - 1) + 1
        quotes -= data.count(b'"', earlier, cut)
        cut = earlier
    return last


class _RejoinedStream(io.RawIOBase):
    """A stream with the bytes that were read from its start put back."""

    def __init__(self, start: bytes, rest: BinaryIO) -> None:
        self._start = io.BytesIO(start)
        self._rest = rest

    def read(self, size: int = -1) -> bytes:
        return self._start.read(size) or self._rest.read(size)
