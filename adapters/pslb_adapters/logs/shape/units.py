"""Units that have several rows, and so are not the separate draws that the rules assume."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from pslb_stream.diagnostics.losses import Standing
from pslb_stream.status import Notice
from pslb_stream.support.arrays import Ints

from ...errors import as_flags
from ..numbers import BLANKS
from ..sample import Column
from ..spool import Chunk

# Beyond this many ids only a part is followed, chosen by a hash so that each keeps all its rows.
_MOST_IDS = 20_000
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# Repeats may inflate a mean's variance by this factor before they hold an answer.
_TOLERATED = 1.1
_LEAST_IDS = 20


def could_name_units(column: Column) -> bool:
    many = len(column.filled) >= max(_LEAST_IDS, len(column.places) / 500)
    filled = np.isin(column.values, column.filled)[column.places].mean() > 0.5
    return column.names_people or bool(many and filled and (column.whole or not column.numeric))


class Units:
    """What marks a column of units, whatever its name, is that its repeats stay in one arm."""

    def __init__(self, column: Column) -> None:
        self._column, self.remedy = column, {"unit": column.name}
        self._rows: Counter[tuple[str, int]] = Counter()
        self._hashes: dict[str, int] = {}
        self._totals: dict[tuple[str, int], float] = defaultdict(float)
        self._below = 2**32
        self._recognised = False

    def add(self, cells: Any, chunk: Chunk) -> None:
        hashes = _hash(cells)
        while (
            len(rows := np.flatnonzero(hashes < self._below)) > 10 * _MOST_IDS and self._below > 1
        ):
            self._below //= 2
        ids = cells.take(rows).to_pylist()
        keys, rewards = (
            list(zip(ids, chunk["arm"][rows].tolist(), strict=True)),
            chunk["reward"][rows],
        )
        self._rows.update(keys)
        for row in np.flatnonzero(rewards).tolist():
            self._totals[keys[row]] += rewards[row]
        self._hashes.update(zip(ids, hashes[rows].tolist(), strict=True))
        while len(self._hashes) > _MOST_IDS:
            self._below //= 2
            self._hashes = {key: h for key, h in self._hashes.items() if h < self._below}
            self._rows = Counter({k: n for k, n in self._rows.items() if k[0] in self._hashes})
            self._totals = defaultdict(
                float, {k: t for k, t in self._totals.items() if k in self._rows}
            )

    def findings(self, kept: list[int]) -> Iterator[tuple[Notice, bool]]:
        """A warning, and whether it holds the answer. `kept` are the codes of the real arms."""
        units: dict[str, Counter[int]] = defaultdict(Counter)
        for (key, arm), rows in self._rows.items():
            if arm in kept and key in self._hashes and key.strip().casefold() not in BLANKS:
                units[key][arm] = rows
        sizes = np.array([arms.total() for arms in units.values()])
        pairs = float(sizes @ (sizes - 1))
        if not pairs or len(units) < (2 if self._column.names_people else _LEAST_IDS * len(kept)):
            return
        shares = np.array([*sum(units.values(), Counter[int]()).values()]) / sizes.sum()
        chance, repeated = float(shares @ shares), int((sizes > 1).sum())
        same = sum(n * (n - 1) for arms in units.values() for n in arms.values()) / pairs
        sticky = same > (1 + chance) / 2 and repeated * -np.log(chance) > 10
        if not self._column.names_people and not (sticky and self._mingled(units)):
            return
        self._recognised = sticky
        # Repeats that are spread over the arms were drawn afresh, and do no harm.
        inflation = 1 + max(same - chance, 0) / max(1 - chance, 1e-9) * pairs / sizes.sum()
        holds, name = bool(sticky and inflation > _TOLERATED), self._column.name
        share = 1 - len(units) / sizes.sum()
        effect = (
            "Frequent visitors then count many times, and chance looks like a difference. Pass "
            f"{as_flags(self.remedy)} to count each once."
            if holds
            else f"That is too little to matter much. {as_flags(self.remedy)} counts each once."
        )
        if holds or share < 0.5:
            sign = f"{share:.1%} of the rows repeat a value of {name!r}, which seems to name units."
            yield Notice("repeated_units", f"{sign} {effect}"), holds

    def holds(self, standing: Standing, kept: list[int]) -> Iterator[Notice]:
        """Even a few repeats matter if they favour one arm, as conversions logged twice do."""
        extra, places = np.zeros((3, len(kept))), {code: place for place, code in enumerate(kept)}
        means, scale = np.nan_to_num(standing.means), 2**32 / self._below
        for (key, arm), rows in self._rows.items() if self._recognised else ():
            if rows > 1 and arm in places and key.strip().casefold() not in BLANKS:
                pull = (
                    scale
                    * (rows - 1)
                    * (self._totals.get((key, arm), 0) / rows - means[places[arm]])
                )
                extra[:, places[arm]] += scale * (rows - 1), pull, pull**2
        units = np.maximum(standing.counts - extra[0], 1)
        moves = -extra[1] / units
        if (rival := standing.threat(moves, extra[2] / units**2)) is not None:
            name = self._column.name
            yield Notice(
                "repeated_units",
                f"Some rows repeat a value of {name!r}, and they favour one arm. Counting each "
                f"value once, {standing.contrast(rival, moves)}. Pass "
                f"{as_flags(self.remedy)} to do so.",
            )

    def _mingled(self, units: dict[str, Counter[int]]) -> bool:
        """A measurement that differs by arm repeats within arms too, but sorts them apart."""
        if not self._column.numeric:
            return True
        order = sorted(units, key=lambda key: (len(key), key))
        arms = np.array([units[key].most_common(1)[0][0] for key in order])
        shares = np.bincount(arms) / len(arms)
        return bool((arms[1:] != arms[:-1]).mean() > (1 - shares @ shares) * 0.7)


def _hash(cells: Any) -> Ints:
    """32 bits from each cell's last bytes and the sum of all, which is enough to sample by."""
    _, offsets, data = cells.buffers()
    edges = np.frombuffer(offsets, np.int32)[cells.offset :][: len(cells) + 1]
    text = np.append(np.frombuffer(data or b"", np.uint8)[: edges[-1]], np.uint8(0))
    lengths = np.diff(edges)
    mixed = np.add.reduceat(text, edges[:-1], dtype=np.uint32) * (lengths > 0)
    mixed = mixed.astype(np.uint64)
    for back in (1, 2, 3, 4):
        mixed = mixed * np.uint64(257) + text.take(edges[1:] - back, mode="clip") * (
            lengths >= back
        )
    hashes: Ints = ((mixed + np.uint64(1)) * _GOLDEN >> np.uint64(32)).astype(np.int64)
    return hashes
