"""Arm features from a second CSV file."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa

from pslb_stream.spec.experiment import MAX_FEATURES
from pslb_stream.support.arrays import Floats

from ..errors import InputError
from ..ingest.arm_names import fold
from .names import USUAL, plain
from .numbers import BLANKS, NumberReader
from .options import LogOptions
from .tables.delimited import DelimitedReader
from .tables.text import InputFile

_MAX_ROWS = 100_000


def read_features(
    path: Path, arms: Sequence[str], arm_column: str, options: LogOptions
) -> dict[str, list[float]]:
    """For each arm: a constant 1, each numeric column, and a 0 or 1 for each text value."""
    keys = [plain(arm_column), *" ".join(USUAL["arm"]).split(), "name"]
    columns, lines, delimiter = _read_table(path, keys, options)
    key = next(
        (name for wanted in keys for name in columns if plain(name) == wanted), next(iter(columns))
    )
    listed = [fold(name) for name in columns.pop(key)]
    for arm in arms:
        if listed.count(fold(arm)) != 1:
            raise InputError(
                f"{path}: the column {key!r} must list the arm {arm!r} once, "
                f"not {listed.count(fold(arm))} times."
            )
    rows = [listed.index(fold(arm)) for arm in arms]
    places = [f"{path}, line {lines[row]}" for row in rows]
    table: list[Floats] = [np.ones((len(arms), 1))]
    for name, cells in columns.items():
        table.append(
            _encode(
                [cells[row] for row in rows], name, places, NumberReader(options.mark, delimiter)
            )
        )
    vectors = np.hstack(table)
    if not 1 < vectors.shape[1] <= MAX_FEATURES + 1:
        raise InputError(
            f"{path} gives {vectors.shape[1] - 1} features, counting each value of a text column. "
            f"Give 1 to {MAX_FEATURES}."
        )
    return dict(zip(arms, vectors.tolist(), strict=True))


def _read_table(
    path: Path, keys: list[str], options: LogOptions
) -> tuple[dict[str, list[str]], list[int], str]:
    with closing(InputFile(str(path), options.encoding)) as source:
        blocks = source.blocks()
        first = next(blocks, None)
        if first is None:
            raise InputError(f"{path} is empty.")
        file = DelimitedReader(
            first, blocks, lambda row: any(plain(c) in keys for c in row), str(path)
        )
        # An unnamed column is a row index.
        chosen = {
            name: i
            for i, name in enumerate(file.header)
            if name and not name.startswith("Unnamed: ")
        }
        if len(chosen) > MAX_FEATURES + 1:
            raise InputError(
                f"{path} has {len(chosen):,} columns. The limit is {MAX_FEATURES} and the arm."
            )
        if len(chosen) < sum(name in chosen for name in file.header):
            raise InputError(f"{path}: two columns have the same name. Rename one.")
        columns: dict[str, list[str]] = {name: [] for name in chosen}
        lines: list[int] = []
        for job in filter(None, file.jobs(chosen)):
            rows = job()
            if rows.broken:
                line, cause, _ = rows.broken[0]
                raise InputError(f"{path}, line {line}: {cause.replace('_', ' ')}.")
            lines += rows.lines.tolist()
            if len(lines) > _MAX_ROWS:
                raise InputError(f"{path} has over {_MAX_ROWS:,} rows. Give one row for each arm.")
            for name, cells in columns.items():
                cells += rows.columns[name].to_pylist()
    return columns, lines, file.delimiter


def _encode(cells: list[str], name: str, places: list[str], reader: NumberReader) -> Floats:
    column = pa.array(cells)
    numbers = reader.read(column, column, places.__getitem__)
    if np.isfinite(numbers).all():
        return numbers[:, None]
    for place, cell, number in zip(places, cells, numbers, strict=True):
        if not np.isfinite(number) and (
            np.isfinite(numbers).mean() >= 0.5 or fold(cell) in BLANKS - {"none"}
        ):
            raise InputError(f"{place}: {cell!r} is not a usable value for the feature {name!r}.")
    values, codes = np.unique([fold(cell) for cell in cells], return_inverse=True)
    return np.eye(len(values))[codes]
