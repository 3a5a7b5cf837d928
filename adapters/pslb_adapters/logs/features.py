"""Arm features from a second CSV file."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pslb_stream.spec.experiment import MAX_FEATURES
from pslb_stream.support.arrays import Floats

from ..errors import InputError
from ..ingest.names import fold
from .names import is_row_index, plain, usual_names
from .numbers import BLANKS, NumberReader
from .options import LogOptions
from .tables.delimited import DelimitedReader
from .tables.text import InputFile

_MOST_ROWS = 100_000


class _FeatureFile(NamedTuple):
    """The cells of each named column, each row's line number, and the file's delimiter."""

    columns: dict[str, list[str]]
    lines: list[int]
    delimiter: str


def read_features(
    path: Path, arms: Sequence[str], arm_column: str, options: LogOptions
) -> dict[str, list[float]]:
    """Return each arm's vector: a constant 1, each numeric column, and a 0 or 1 for each word."""
    arm_names = [plain(arm_column), *usual_names("arm"), "name"]
    file = _read_file(path, arm_names, options)
    named = (name for wanted in arm_names for name in file.columns if plain(name) == wanted)
    key = next(named, next(iter(file.columns)))
    listed = [fold(name) for name in file.columns.pop(key)]
    for arm in arms:
        if listed.count(fold(arm)) != 1:
            raise InputError(
                f"{path}: the column {key!r} must list the arm {arm!r} once, "
                f"not {listed.count(fold(arm))} times."
            )
    rows = [listed.index(fold(arm)) for arm in arms]
    places = [f"{path}, line {file.lines[row]}" for row in rows]
    blocks: list[Floats] = [np.ones((len(arms), 1))]
    for name, cells in file.columns.items():
        reader = NumberReader(options.mark, file.delimiter)
        blocks.append(_encode([cells[row] for row in rows], name, places, reader))
    vectors = np.hstack(blocks)
    feature_count = vectors.shape[1] - 1
    if not 1 <= feature_count <= MAX_FEATURES:
        raise InputError(
            f"{path} gives {feature_count} features, counting each value of a text column. "
            f"Give 1 to {MAX_FEATURES}."
        )
    return dict(zip(arms, vectors.tolist(), strict=True))


def _read_file(path: Path, arm_names: list[str], options: LogOptions) -> _FeatureFile:
    def names_the_arms(row: list[str]) -> bool:
        return any(plain(cell) in arm_names for cell in row)

    with closing(InputFile(str(path), options.encoding)) as file:
        blocks = file.blocks()
        first = next(blocks, None)
        if first is None:
            raise InputError(f"{path} is empty.")
        reader = DelimitedReader(first, blocks, names_the_arms, str(path))
        chosen = {name: i for i, name in enumerate(reader.header) if not is_row_index(name)}
        if len(chosen) > MAX_FEATURES + 1:
            raise InputError(
                f"{path} has {len(chosen):,} columns. The limit is {MAX_FEATURES} and the arm."
            )
        if len(chosen) < sum(name in chosen for name in reader.header):
            raise InputError(f"{path}: two columns have the same name. Rename one.")
        columns: dict[str, list[str]] = {name: [] for name in chosen}
        lines: list[int] = []
        for job in filter(None, reader.jobs(chosen)):
            rows = job()
            if rows.broken:
                broken = rows.broken[0]
                raise InputError(f"{path}, line {broken.line}: {broken.cause.replace('_', ' ')}.")
            lines += rows.lines.tolist()
            if len(lines) > _MOST_ROWS:
                raise InputError(f"{path} has over {_MOST_ROWS:,} rows. Give one row for each arm.")
            for name, cells in columns.items():
                cells += rows.columns[name].to_pylist()
    return _FeatureFile(columns, lines, reader.delimiter)


def _encode(cells: list[str], name: str, places: list[str], reader: NumberReader) -> Floats:
    """Return one column of numbers, or a column of 0 and 1 for each different word."""
    column = pa.array(cells)
    numbers = reader.read(column, column, places.__getitem__)
    readable = np.isfinite(numbers)
    if readable.all():
        return numbers[:, None]
    for place, cell, is_number in zip(places, cells, readable, strict=True):
        # "none" may well be a kind of banner, and the other blanks may not.
        blank = fold(cell) in BLANKS - {"none"}
        if not is_number and (readable.mean() >= 0.5 or blank):
            raise InputError(f"{place}: {cell!r} is not a usable value for the feature {name!r}.")
    values, codes = np.unique([fold(cell) for cell in cells], return_inverse=True)
    return np.eye(len(values))[codes]
