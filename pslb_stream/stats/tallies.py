"""Each arm's count, total and sum of squares, by the quickest way that the events allow.

Rewards of 0 or 1 are counted as bits. Other rewards are summed with a mask for each arm if the
arms are few, and otherwise sorted into bins.
"""

import numpy as np

from ..spec.moments import COUNT, SQUARE, TALLY_ROWS, TOTAL
from ..support.arrays import Flags, Floats, Ints

# Counting bits pays for up to so many arms, from so many events on.
_FEW_ARMS, _MANY_EVENTS = 16, 1024
# Up to these, a pass over the events for each arm beats one that sorts them into bins.
_MASKED_ARMS, _MASKED_SIZE = 6, 4096
# Events that stay in the processor's cache.
_PIECE = 65_536


def tally(bins: Ints, rewards: Floats, cells: int, arms: int) -> Floats:
    """Return each cell's tallies, given the events' `bin_numbers`. Later bins are left out."""
    size = cells * arms
    sums = [np.bincount(bins, values, size)[:size] for values in (None, rewards, rewards * rewards)]
    return np.array(sums, float).reshape(TALLY_ROWS, cells, arms).transpose(1, 0, 2)


def bin_numbers(arms: Ints, size: int, count: int) -> Ints:
    """Return each event's bin, with one for each of `count` arms in each cell of `size` events."""
    offsets = np.arange(len(arms) // size)[:, None] * count
    return np.add(arms.reshape(-1, size), offsets, dtype=np.intp, casting="unsafe").ravel()


def tally_cells(arms: Ints, rewards: Floats, size: int, count: int) -> Floats:
    """Return the tallies of cells of `size` events. They do not depend on the cells beside them."""
    step = max(_PIECE // size, 1) * size
    pieces = (slice(begin, begin + step) for begin in range(0, len(arms), step))
    return np.concatenate([_tally_piece(arms[p], rewards[p], size, count) for p in pieces])


def hit_flags(arms: Ints, rewards: Floats, count: int) -> Flags | None:
    """Return a row of flags for each arm's events, and then one for each arm's rewards of 1.

    Returns None unless the arms are few, the events many, and every reward is 0 or 1.
    """
    if count > _FEW_ARMS or len(arms) < _MANY_EVENTS or rewards[0] not in (0, 1):
        return None
    hits = rewards == 1
    if np.count_nonzero(hits) != np.count_nonzero(rewards != 0):
        return None
    flags = np.empty((2 * count, len(arms)), bool)
    np.logical_and(_pulled(arms, count, flags[:count]), hits, out=flags[count:])
    return flags


def tally_hits(flags: Flags) -> Floats:
    """Return the tallies of some columns of `hit_flags`."""
    sums = list(map(np.count_nonzero, flags))
    counts, hits = sums[: len(sums) // 2], sums[len(sums) // 2 :]
    return np.array([counts, hits, hits], float)  # 0 and 1 are their own squares.


def _tally_piece(arms: Ints, rewards: Floats, size: int, count: int) -> Floats:
    if (flags := hit_flags(arms, rewards, count)) is not None:
        counts_and_hits = _count_cells(flags, size).reshape(2, count, -1)
        return counts_and_hits[[COUNT, TOTAL, TOTAL]].transpose(2, 0, 1)
    if count > _MASKED_ARMS or size > _MASKED_SIZE:
        return tally(bin_numbers(arms, size, count), rewards, len(arms) // size, count)
    pulled = _pulled(arms, count)
    sums = np.zeros((len(arms) // size, TALLY_ROWS, count))
    sums[:, COUNT] = _count_cells(pulled, size).T
    for arm in np.flatnonzero(sums[:, COUNT].any(axis=0)):
        own = (pulled[arm] * rewards).reshape(-1, size)
        sums[:, TOTAL, arm] = np.einsum("cn->c", own)
        sums[:, SQUARE, arm] = np.einsum("cn,cn->c", own, own)
    return sums


def _pulled(arms: Ints, count: int, out: Flags | None = None) -> Flags:
    """Return a row of flags for each arm's events."""
    pulled: Flags = np.equal(arms.astype(np.int8), np.arange(count, dtype=np.int8)[:, None], out)
    return pulled


def _count_cells(flags: Flags, size: int) -> Floats:
    """Return how many flags are set in each row and each cell of `size`, counting by words."""
    bits = np.packbits(flags.reshape(len(flags), -1, size) if size % 8 else flags, axis=-1)
    bits = bits.reshape(len(flags), -1, -(-size // 8))
    words = bits if size % 64 else bits.view(np.uint64)
    counts: Floats = np.bitwise_count(words) @ np.ones(words.shape[-1])
    return counts
