"""A shrink with no eigendecomposition, for a block that brings no strong new direction.

Let C be the sketch B with a block X under it, and V an orthonormal basis of B's rows. For Q that
spans C V^T, the new sketch Q^T C is one step of subspace iteration. What it leaves out is a Schur
complement of C^T C, so it is positive semidefinite and at most X's part outside V, whose squared
norm is the top eigenvalue of X X^T - (X V^T)(X V^T)^T. That is the step's delta.

Only Q and delta come from float32 products. Any orthonormal Q is sound, and delta allows for them.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from jlspark.core import linalg
from jlspark.core.matrix import squared_norm
from jlspark.pca.sketch import Sketch

#: Under this share of the mass discarded, float32's allowance would be much of each delta.
_SINGLE_SHARE = 0.03


def quick_shrink(before: Sketch, stacked: Sketch) -> Sketch | None:
    """`stacked`, which is `before` and a block, at its size. None if only `shrink` will do."""
    size, rows = stacked.size, stacked.rows
    if len(before.rows) != size or before.columns is not None or not before.credit:
        return None
    old, block = rows[:size], rows[size:]
    factor = linalg.cholesky(old @ old.T, 0.5)  # nearly orthogonal rows, or rounding would grow
    total = float(stacked.squares.sum())
    mass, allowance = total - float(before.squares.sum()), linalg.rounding(total, stacked.width)
    if factor is None or 1e8 * allowance > before.discarded or 1e6 * allowance > mass:
        return None

    single = before.discarded > _SINGLE_SHARE * total and mass > 1e-20 and total < 1e30
    local = rows.astype(np.float32) if single else rows
    scores = (local[:size] @ local[size:].T).T @ np.linalg.inv(factor)
    near = scores.astype(local.dtype)
    outside = local[size:] @ local[size:].T
    outside -= near @ near.T
    outside /= mass
    bound = linalg.bound_on_eigenvalues(outside, np.cos(np.arange(len(block)) ** 2 / math.e))
    if bound is None:
        return None
    delta = mass * (bound + single * 2 * linalg.SINGLE_ROUNDING) + allowance
    if delta > factor.diagonal().min() ** 2:  # the block has a direction that deserves a place
        return None

    new = linalg.orthonormal(np.vstack([factor.T, scores])).T @ rows
    cut = mass + squared_norm(factor) - squared_norm(new)
    if cut + before.credit < (size + 1) * delta:
        return None
    return replace(
        stacked,
        rows=new,
        shrinkage=stacked.shrinkage + delta,
        discarded=stacked.discarded + cut,
        rounding=stacked.rounding + allowance,
        cancelled=stacked.cancelled + allowance,
    )
