"""Units that have several rows, and so are not the separate draws that the rules assume."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from pslb_stream.diagnostics.standing import Standing
from pslb_stream.findings import Finding
from pslb_stream.support.arrays import Ints

from ...errors import as_flags
from ..numbers import is_blank
from ..sample import ColumnSample
from ..spool import Chunk

# Beyond this many ids only a part is followed, chosen by a hash so that each keeps all its rows.
_MOST_IDS = 20_000
_LEAST_IDS = 20
_HASH_RANGE = 2**32
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
# Repeats may inflate a mean's variance by this factor before they hold an answer.
_TOLERATED_INFLATION = 1.1


def could_name_units(column: ColumnSample) -> bool:
    """Return whether a column is named after people, or has many labels and few blanks."""
    if column.names_people:
        return True
    many = len(column.filled) >= max(_LEAST_IDS, column.row_count / 500)
    return many and bool(column.present.mean() > 0.5) and (column.whole or not column.numeric)


class RepeatedUnitsCheck:
    """Watches one column for ids that repeat.

    What marks a column of units, whatever its name, is that each id's repeats stay in one arm.
    """

    def __init__(self, column: ColumnSample) -> None:
        self.name = column.name
        self.remedy = {"unit": column.name}
        self._column = column
        # The ids whose hashes are below the limit are followed.
        self._hash_limit = _HASH_RANGE
        self._hashes: dict[str, int] = {}
        # Both are keyed by id and arm.
        self._row_counts: Counter[tuple[str, int]] = Counter()
        self._reward_sums: dict[tuple[str, int], float] = defaultdict(float)
        self._names_units = False

    def add(self, cells: Any, chunk: Chunk) -> None:
        hashes = _hashes(cells)
        rows = np.flatnonzero(hashes < self._hash_limit)
        while len(rows) > 10 * _MOST_IDS and self._hash_limit > 1:
            self._hash_limit //= 2
            rows = np.flatnonzero(hashes < self._hash_limit)
        ids = cells.take(rows).to_pylist()
        keys = list(zip(ids, chunk["arm"][rows].tolist(), strict=True))
        self._row_counts.update(keys)
        rewards = chunk["reward"][rows]
        for row in np.flatnonzero(rewards).tolist():
            self._reward_sums[keys[row]] += rewards[row]
        self._hashes.update(zip(ids, hashes[rows].tolist(), strict=True))
        while len(self._hashes) > _MOST_IDS:
            self._follow_half()

    def check_log(self, kept: list[int]) -> Iterator[Finding]:
        """Hold the answer if repeats make chance look like a difference, or else note them."""
        rows_by_id: dict[str, Counter[int]] = defaultdict(Counter)
        for (unit, arm), rows in self._row_counts.items():
            if arm in kept and not is_blank(unit):
                rows_by_id[unit][arm] = rows
        sizes = np.array([by_arm.total() for by_arm in rows_by_id.values()])
        pairs = float(sizes @ (sizes - 1))
        least_ids = 2 if self._column.names_people else _LEAST_IDS * len(kept)
        if not pairs or len(rows_by_id) < least_ids:
            return
        # How often two rows of one id have the same arm, and how often any two rows have.
        same_arm = sum(n * (n - 1) for arms in rows_by_id.values() for n in arms.values()) / pairs
        arm_shares = np.array([*sum(rows_by_id.values(), Counter[int]()).values()]) / sizes.sum()
        by_chance = float(arm_shares @ arm_shares)
        evidence = (sizes > 1).sum() * -np.log(by_chance)
        sticky = bool(same_arm > (1 + by_chance) / 2 and evidence > 10)
        if not self._column.names_people and not (sticky and self._arms_mingle(rows_by_id)):
            return
        self._names_units = sticky
        # Repeats that are spread over the arms were drawn afresh, and do no harm.
        correlation = max(same_arm - by_chance, 0) / max(1 - by_chance, 1e-9)
        inflation = 1 + correlation * pairs / sizes.sum()
        share = 1 - len(rows_by_id) / sizes.sum()
        sign = (
            f"{share:.1%} of the rows repeat a value of {self.name!r}, which seems to name users."
        )
        flag = as_flags(self.remedy)
        if sticky and inflation > _TOLERATED_INFLATION:
            yield Finding(
                "repeated_units",
                f"{sign} Frequent visitors then count many times, and chance looks like a "
                f"difference. Pass {flag} to count each once.",
                "hold",
            )
        elif share < 0.5:
            message = f"{sign} That is too little to matter much. {flag} counts each once."
            yield Finding("repeated_units", message, "note")

    def check_leader(self, standing: Standing, kept: list[int]) -> Iterator[Finding]:
        """Hold the answer if the repeats favour one arm, as conversions logged twice do.

        `check_log` must have run, since it tells whether the column names units at all.
        """
        if not self._names_units:
            return
        index_of = {code: index for index, code in enumerate(kept)}
        means = np.nan_to_num(standing.means)
        ids_per_followed = _HASH_RANGE / self._hash_limit
        # For each arm: its repeated rows, and how far they pull its total from its mean.
        repeats, pulls, squared_pulls = np.zeros((3, len(kept)))
        for (unit, arm), rows in self._row_counts.items():
            if rows > 1 and arm in index_of and not is_blank(unit):
                index = index_of[arm]
                extra_rows = ids_per_followed * (rows - 1)
                pull = extra_rows * (self._reward_sums.get((unit, arm), 0) / rows - means[index])
                repeats[index] += extra_rows
                pulls[index] += pull
                squared_pulls[index] += pull**2
        units = np.maximum(standing.counts - repeats, 1)
        moves = -pulls / units
        rival = standing.threat(moves, squared_pulls / units**2)
        if rival is not None:
            yield Finding(
                "repeated_units",
                f"Some rows repeat a value of {self.name!r}, and they favour one arm. Counting "
                f"each value once, {standing.contrast(rival, moves)}. Pass "
                f"{as_flags(self.remedy)} to do so.",
                "hold",
            )

    def _follow_half(self) -> None:
        """Halve the range of hashes that is followed, and forget the ids outside it."""
        self._hash_limit //= 2
        self._hashes = {unit: h for unit, h in self._hashes.items() if h < self._hash_limit}
        self._row_counts = Counter(
            {(unit, arm): n for (unit, arm), n in self._row_counts.items() if unit in self._hashes}
        )
        self._reward_sums = defaultdict(
            float, {key: sum_ for key, sum_ in self._reward_sums.items() if key in self._row_counts}
        )

    def _arms_mingle(self, rows_by_id: dict[str, Counter[int]]) -> bool:
        """Return whether the arms alternate as if at random when the ids are sorted.

        A measurement that differs by arm also repeats within arms, but it sorts them apart.
        """
        if not self._column.numeric:
            return True
        in_order = sorted(rows_by_id, key=lambda unit: (len(unit), unit))
        arms = np.array([rows_by_id[unit].most_common(1)[0][0] for unit in in_order])
        shares = np.bincount(arms) / len(arms)
        return bool((arms[1:] != arms[:-1]).mean() > (1 - shares @ shares) * 0.7)


def _hashes(cells: Any) -> Ints:
    """Return 32 bits from each cell's last bytes and the sum of all, which is enough to sample by.

    Arrow has no hash of strings, so this works on the array's buffers.
    """
    _, offsets, data = cells.buffers()
    edges = np.frombuffer(offsets, np.int32)[cells.offset :][: len(cells) + 1]
    text = np.append(np.frombuffer(data or b"", np.uint8)[: edges[-1]], np.uint8(0))
    lengths = np.diff(edges)
    byte_sums = np.add.reduceat(text, edges[:-1], dtype=np.uint32)
    mixed = (byte_sums * (lengths > 0)).astype(np.uint64)
    for from_end in (1, 2, 3, 4):
        byte = text.take(edges[1:] - from_end, mode="clip") * (lengths >= from_end)
        mixed = mixed * np.uint64(257) + byte
    hashes: Ints = ((mixed + np.uint64(1)) * _GOLDEN_RATIO >> np.uint64(32)).astype(np.int64)
    return hashes
