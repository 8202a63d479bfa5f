"""Random numbers that are a pure function of (seed, stream, position).

NumPy keeps the raw output of a bit generator stable across versions, but not its distributions,
so everything here derives from raw Philox words. Stored seeds depend on every line of this file.
"""

from __future__ import annotations

from enum import IntEnum
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

Words = NDArray[np.uint64]

# Starting a new run of words costs about as much as drawing this many.
_SKIP_WORTH = 2048


class Stream(IntEnum):
    """The second half of the Philox key, so that no two uses of one seed share bits."""

    GAUSSIAN = 1
    RADEMACHER = 2
    ACHLIOPTAS = 3
    SPARSE = 4
    HADAMARD_SIGNS = 5
    SRHT_ROWS = 6
    FJLT_GAPS = 7
    FJLT_VALUES = 8
    FINGERPRINT = 9
    SUBSPACE = 10
    LANCZOS = 11
    ROW_SKETCH = 12
    LEAST_SQUARES = 13
    PROBES = 14
    CLUSTER_SEEDS = 15


def words(seed: int, stream: int, start: int, count: int) -> Words:
    """Words `start` to `start + count` of one stream."""
    block, skip = divmod(start, 4)
    philox = np.random.Philox(key=seed + (int(stream) << 64), counter=block)
    return philox.random_raw(skip + count)[skip:]


def word_rows(seed: int, stream: int, rows: NDArray[np.integer], width: int) -> Words:
    """The given rows, in rising order, of a stream laid out as a table `width` words wide."""
    out = np.empty((len(rows), width), np.uint64)
    if len(rows) == 0:
        return out
    rows = rows.astype(np.int64)
    far = np.diff(rows) * width > _SKIP_WORTH + width
    next_chunk = np.diff(rows * width >> 22) > 0  # keeps each run near 32 MiB at most
    edges = [0, *(np.flatnonzero(far | next_chunk) + 1).tolist(), len(rows)]
    for low, high in pairwise(edges):
        first, span = int(rows[low]), int(rows[high - 1] - rows[low]) + 1
        run = words(seed, stream, first * width, span * width).reshape(span, width)
        out[low:high] = run if span == high - low else run[rows[low:high] - first]
    return out


def uniform(raw: Words) -> NDArray[np.float64]:
    """Uniform on the open interval (0, 1), from the top 52 bits."""
    return ((raw >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52


def normal(raw: Words) -> NDArray[np.float64]:
    """Standard normal, by the inverse of its distribution function."""
    from scipy.special import ndtri  # slow to import, and most workers never need it

    return np.asarray(ndtri(uniform(raw)))


def signs(raw: Words) -> NDArray[np.int8]:
    """64 signs from each word along the last axis, lowest bit first; a set bit is -1."""
    bits = np.unpackbits(raw.astype("<u8").view(np.uint8), axis=-1, bitorder="little")
    return 1 - 2 * bits.view(np.int8)
