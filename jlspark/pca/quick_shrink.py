"""Adding a block to a sketch with no full eigendecomposition, in float32 where that is safe.

Let C be the sketch with the block under it, and K = C C^T. For any orthonormal Q and any shares
c <= 1, the new sketch diag(c) Q^T C leaves out a positive semidefinite part. So Q need only be
good, and subspace iteration on K finds it. Lanczos steps estimate the norm of that part, and a
Cholesky factorisation proves a bound on it, which is the step's delta.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from jlspark.core import linalg
from jlspark.core.matrix import Array, squared_norm
from jlspark.pca import sketch as steps
from jlspark.pca.sketch import Sketch

#: For each iteration in turn, the multiples of the estimate to try to prove.
_MARGINS = ((1.03, 1.12), (1.03, 1.12, 1.3))
#: The share of delta that a direction may give up. The rest covers what Q has not resolved.
_TAKEN = 0.9
#: Narrower blocks cost too little for float32 to be worth rounding the sketch itself.
_SINGLE_WIDTH = 1024
#: float32 is used while its allowance is under this share of a delta.
_BEARABLE = 0.03


def quick_shrink(sketch: Sketch, block: Array, weights: Array | None) -> Sketch | None:
    """The sketch with these rows too, at its size. None if only `shrink` will do."""
    if sketch.columns is not None or not sketch.shrinkage or len(block) <= sketch.size:
        return None
    # The steps so far tell what to expect, and the bounds hold even if they mislead.
    total, size, old = float(sketch.squares.sum()), sketch.size, sketch.rows
    single = linalg.SINGLE_ROUNDING * total < _BEARABLE * sketch.shrinkage and 1e-15 < total < 1e25
    rounded = single and block.dtype == np.float32 and sketch.width >= _SINGLE_WIDTH
    rounded = rounded and sketch.weight * squared_norm(sketch.mean) < 1e3 * total
    stack = np.empty((len(old) + len(block), sketch.width), np.float32 if rounded else np.float64)
    stack[: len(old)], rows = old, stack[len(old) :]
    with np.errstate(over="ignore", invalid="ignore"):  # such a block is refused below
        grown = steps.centred(sketch, block, weights, rows)
    mass = float(grown.squares.sum()) - total
    noise = linalg.rounding(total + mass, sketch.width)
    if not 1e6 * noise < min(mass, sketch.shrinkage):
        return None

    local = stack.astype(np.float32, copy=False) if single else stack
    gram = np.multiply(local @ local.T, 1 / mass, dtype=np.float64)  # in float32's range again
    # Rounding in K follows each row's size, and a row of the sketch, however strong, enters what
    # is left out with no more than about the block's mass along it.
    allowance = noise + single * 2 * linalg.SINGLE_ROUNDING * mass
    slip = noise + rounded * linalg.SINGLE_ROUNDING * mass  # in the new rows themselves
    credit = (sketch.credit - (size + 1) * (allowance + slip)) / mass
    # Start from the sketch's own rows. To subtract, Q must be sharper, which takes spare columns.
    image = gram[:, : size if 20 * sketch.credit > sketch.discarded else 3 * size // 2]
    found = None
    with suppress(LinAlgError):
        for margins in _MARGINS:
            basis = linalg.orthonormal(image, least=1e-8 if rounded else 1e-3)
            image = gram @ basis
            if found := _rotation(gram, basis, image, size, credit, margins):
                break
    if found is None:
        return None
    rotation, delta = found
    new = rotation[:, : len(old)] @ old  # in float64, as this part grows with the stream
    new += rotation[:, len(old) :].astype(rows.dtype) @ rows
    return replace(
        grown,
        rows=new,
        shrinkage=grown.shrinkage + delta * mass + allowance,
        discarded=grown.discarded + mass + squared_norm(old) - squared_norm(new),
        rounding=grown.rounding + slip,
        cancelled=grown.cancelled + slip,
    )


def _rotation(
    gram: Array, basis: Array, image: Array, size: int, credit: float, margins: Sequence[float]
) -> tuple[Array, float] | None:
    """diag(c) Q^T, with Q the best in `basis`, and a proved delta that it discards enough for."""
    values, turn = np.linalg.eigh(basis.T @ image)
    spare = basis @ turn[:, -size - 1] if len(values) > size else None
    values, turn = values[: -size - 1 : -1], np.ascontiguousarray(turn[:, : -size - 1 : -1])
    basis, image = basis @ turn, image @ turn
    # K on the space outside Q, and the columns by which Q's directions are still coupled to it.
    coupling = image - basis * values
    outside = np.hstack([basis, coupling]) @ np.hstack([image, basis]).T
    outside = np.subtract(gram, outside, out=outside).astype(np.float32)
    cut, estimate = float(gram.trace() - values.sum()), linalg.top_estimate(outside, spare)
    if not 1e3 * linalg.EPS * values[0] < min(estimate, values[-1]) or estimate > 4 * values[-1]:
        return None  # a direction that deserves a place was missed, or only rounding is left
    for margin in margins:
        delta = margin * estimate
        owed, most = (size + 1) * delta - cut - credit, np.minimum(values, _TAKEN * delta)
        if owed > most.sum():
            return None
        taken = steps.from_the_weakest(owed, most)
        # By a Schur complement, all that is left out is at most delta if this matrix is.
        drag = (coupling * np.sqrt(taken / values / (delta - taken)))[:, taken > 0].astype("f")
        if linalg.is_below(outside + drag @ drag.T.copy() if owed > 0 else outside, delta):
            return (basis * np.sqrt(1 - taken / values)).T[taken < values], delta
    return None
