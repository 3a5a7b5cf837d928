"""Reading and writing experiment files."""

import codecs
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pslb_stream import ConfigError

from ..errors import InputError

MAX_BYTES = 8 << 20


def read_toml(path: Path) -> dict[str, Any]:
    """Return a file's keys. It may be UTF-8 or UTF-16, with any line endings."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is over 8 MB, too large for an experiment file.")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. `pslb init` writes an example."
        ) from None


@contextmanager
def blaming(path: Path | None) -> Iterator[None]:
    """Put the file's name in front of a configuration error."""
    try:
        yield
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}" if path else str(error)) from None


def write_toml(path: Path, data: dict[str, Any]) -> None:
    import tomli_w

    path.write_text(tomli_w.dumps(data), "utf-8")
