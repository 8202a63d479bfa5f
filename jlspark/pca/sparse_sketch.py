"""Sketching a large CSR block at the cost of its non-zeros.

For any orthonormal Q, B = Q^T A leaves A^T A - B^T B positive semidefinite. Subspace iteration
finds a good Q, and Lanczos steps bound the norm of what is left.
"""

from __future__ import annotations

import math
import zlib

import numpy as np

from jlspark.core import bits, linalg
from jlspark.core.blocks import Centred, column_squares
from jlspark.core.matrix import Array, Matrix, squared_norm
from jlspark.pca.sketch import Sketch

_ITERATIONS = 3
#: The Lanczos estimate is within this share of the norm, except with the probability below.
_SHORTFALL = 0.2
FAILURE = 1e-9
#: A column with this multiple of the mass of all the ordinary ones is in other units.
_HEAVY = 1e4


def sketch_block(block: Matrix, size: int, center: bool, weights: Array | None = None) -> Sketch:
    """Sketch a block that has more than `size` rows and columns in use."""
    data = Centred(block, center, weights)
    # Seeding by content keeps reruns identical, while different blocks draw different bits.
    seed = zlib.crc32(np.ascontiguousarray(block.indices, np.int64).data)
    # Heavy columns would drown the rest in every product, so Q holds them whole from the start.
    heavy = _heavy_columns(data.squares, size // 2)
    picked = np.zeros((len(data.squares), len(heavy)))
    picked[heavy, np.arange(len(heavy))] = 1
    held = np.linalg.qr(data.times(picked))[0] if len(heavy) else np.empty((data.n_rows, 0))
    heavy_rows, total = data.transposed_times(held).T, float(data.squares.sum())
    data.drop(heavy)
    light = float(data.squares.sum())

    raw = bits.words(seed, bits.Stream.SUBSPACE, 0, data.n_rows * -(-size // 64))
    basis: Array = bits.signs(raw.reshape(data.n_rows, -1))[:, len(heavy) : size].astype(np.float64)
    scale = light or 1.0  # keeps fourth powers of the values in range
    for _ in range(_ITERATIONS):
        basis = data.times(data.transposed_times(basis))
        basis /= scale
        if len(heavy):
            basis = np.hstack([held, basis])
        basis = linalg.orthonormal(basis)[:, len(heavy) :]
    rows = np.vstack([heavy_rows, data.transposed_times(basis).T])
    rows[: len(heavy), heavy] = 0
    discarded = max(0.0, light - squared_norm(rows))
    estimate = _residual_norm(data, rows, seed, scale) / (1 - _SHORTFALL)
    rows[: len(heavy)] = heavy_rows
    squares = data.squares.copy()
    squares[heavy] = column_squares(heavy_rows[:, heavy])
    return Sketch(
        width=block.shape[1],
        size=size,
        center=center,
        columns=data.columns,
        rows=np.ascontiguousarray(rows),
        mean=data.mean,
        squares=squares,
        n_rows=data.n_rows,
        weight=data.weight,
        residual=min(estimate, discarded),
        rounding=linalg.rounding(total, block.nnz),
        discarded=discarded,
        cancelled=linalg.rounding(light, block.nnz),
        failure=FAILURE if estimate < discarded else 0.0,
    )


def _heavy_columns(squares: Array, most: int) -> Array:
    order = np.argsort(-squares, kind="stable")
    return np.asarray(order[:most][squares[order[:most]] > _HEAVY * squares[order[most:]].sum()])


def _residual_norm(data: Centred, rows: Array, seed: int, scale: float) -> float:
    """The top Ritz value of A^T A - B^T B from a random start.

    Kuczynski and Wozniakowski (1992): after q steps in d dimensions it falls short by more than
    the share e with probability at most 1.648 sqrt(d) exp(-sqrt(e) (2q - 1)).
    """
    from scipy.linalg import eigvalsh_tridiagonal

    width = rows.shape[1]
    exponent = math.log(1.648 * math.sqrt(width) / FAILURE)
    vector = bits.normal(bits.words(seed, bits.Stream.LANCZOS, 0, width))
    vector /= np.linalg.norm(vector)
    previous, diagonal, beside = np.zeros(width), [], [0.0]
    for _ in range(math.ceil((exponent / math.sqrt(_SHORTFALL) + 1) / 2)):
        step = (data.transposed_times(data.times(vector)) - (rows @ vector) @ rows) / scale
        diagonal.append(float(vector @ step))
        step -= diagonal[-1] * vector + beside[-1] * previous
        beside.append(float(np.linalg.norm(step)))
        if beside[-1] <= linalg.EPS:
            break
        previous, vector = vector, step / beside[-1]
    top = eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1] if len(diagonal) > 1 else diagonal[0]
    return max(0.0, float(top)) * scale
