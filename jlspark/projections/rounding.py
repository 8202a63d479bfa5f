"""Where rounding, and not the projection, decides a distance.

A projection spreads every column over every output, and an output is rounded in proportion to its
size. So one huge column, such as a time in float32, rounds away what the other columns hold.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from jlspark.core.matrix import Array, Matrix, columns_in_use, dense, squared_norms
from jlspark.projections.distortion import squared_distances

REMEDY = "Subtract the mean of a very large column, scale it or leave it out"
_WATCHED_ROWS = 6
#: Rows this near, beside their length, feel the rounding of float32 sums.
_NEAR = 1e-4
#: The huge columns that are looked for, at most.
_FEW = 16


def nearness(rows: Matrix, projected: Array) -> tuple[bool, bool]:
    """Whether a few projected rows are near enough to need float64 sums, and whether most are so
    near that their own dtype loses the distance. Ordinary rows cost a look at six results.
    """
    if len(projected) < 2:
        return False, False
    step = max(1, len(projected) // _WATCHED_ROWS)
    some = projected[::step].astype(np.float64)
    moves = some[1:] - some[:-1]
    sizes = np.einsum("ij,ij->i", some, some)[1:]
    if not (near := np.einsum("ij,ij->i", moves, moves) < _NEAR**2 * sizes).any():
        return False, False
    given = rows[::step].astype(np.float64)
    # Measured before the projection, since repeated rows and collisions are no fault of rounding.
    gaps = squared_norms(given[1:] - given[:-1])
    lost = (gaps > 0) & (gaps < (4 * float(np.finfo(projected.dtype).eps)) ** 2 * sizes)
    return bool((near & (gaps > 0)).any()), bool(2 * lost.sum() > np.count_nonzero(gaps))


def is_blurred(rows: Matrix) -> bool:
    """Whether a sample shows that projected rows of its dtype cannot keep every distance."""
    eps, values = float(np.finfo(rows.dtype).eps), rows.size / max(1, rows.shape[0])
    rows = (columns_in_use(rows)[1] if sparse.issparse(rows) else rows).astype(np.float64)
    if rows.shape[0] < 2 or rows.shape[1] == 0:
        return False
    # The squared distance below which a sum of this many rounded terms can err by per cents.
    floors = (eps * (8 + math.sqrt(values))) ** 2 * squared_norms(rows)
    first, second = np.triu_indices(len(floors), 1)
    floors = np.maximum(floors[first], floors[second])

    def are_lost(columns: Matrix) -> bool:
        distances = squared_distances(columns)
        return bool(2 * np.sum((distances > 0) & (distances < floors)) > np.sum(distances > 0))

    # Rows that tie in the huge columns are rare in a sample, and all but certain in a table.
    sizes = dense(abs(rows).max(axis=0)).ravel()
    huge = sizes > 1e-3 * sizes.max()
    return are_lost(rows) or (huge.sum() <= _FEW and are_lost(rows[:, np.flatnonzero(~huge)]))
