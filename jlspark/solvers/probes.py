"""Learning about a matrix from its products with random signs: Freivalds' check, and the trace."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from jlspark.core import bits
from jlspark.core.bits import Stream
from jlspark.core.errors import InputError, valid_seed, whole_number
from jlspark.core.limits import check_size
from jlspark.core.matrix import Array, Matrix, as_matrix, require_usable
from jlspark.solvers.product_check import ProductCheck


@dataclass(frozen=True)
class Trace:
    estimate: float
    standard_error: float


def freivalds(
    A: Any, B: Any, product: Any, *, rounds: int = 32, tolerance: float | None = None, seed: int = 0
) -> bool:
    """Whether `product` is A @ B, without forming that. Each may be dense or sparse.

    By default, entry (i, j) may be off by what rounding in the dtype of `product` does to that
    entry of |A| @ |B|. With `tolerance`, it may be off by about that share of ||A_i|| ||B_j||.
    A claim that is well past this, and that was not made with knowledge of the seed, passes with
    probability at most 2^-rounds.

    >>> A, B = np.array([[1.0, 2], [3, 4]]), np.array([[0.0, 1], [1, 1]])
    >>> freivalds(A, B, A @ B), freivalds(A, B, B @ A)
    (True, False)
    """
    left, right = as_matrix(A), as_matrix(B)
    if left.shape[1] != right.shape[0]:
        raise InputError(
            f"A is {left.shape} and B is {right.shape}, which cannot be multiplied. "
            "Give B one row for each column of A."
        )
    shape = left.shape[0], right.shape[1]
    check = ProductCheck(product, shape, check_probes(shape[1], rounds, seed), tolerance)
    require_usable(left)
    require_usable(right)
    return check.passes(lambda probes: probes.sums(left, right))


def trace(M: Any, *, probes: int = 64, seed: int = 0) -> Trace:
    """Estimate the trace of a square M that can only be multiplied, such as a `LinearOperator`.

    >>> trace(np.diag([1.0, 2.0, 3.0]))
    Trace(estimate=6.0, standard_error=0.0)
    """
    if sparse.issparse(M) or isinstance(M, np.ndarray) or not hasattr(M, "matmat"):
        M = as_matrix(M)
    if M.shape[0] != M.shape[1]:
        raise InputError(f"A matrix of shape {M.shape} has no trace. Give a square one.")
    signs = trace_probes(M.shape[0], probes, seed)
    with np.errstate(over="ignore", invalid="ignore"):
        return trace_from(signs, M @ signs)


def check_probes(size: int, rounds: int, seed: int) -> Array:
    return _signs(size, whole_number("rounds", rounds), seed)


def trace_probes(size: int, count: int, seed: int) -> Array:
    return _signs(size, whole_number("probes", count, least=2), seed)


def trace_from(signs: Array, images: Matrix) -> Trace:
    """Hutchinson's estimate, the mean of r^T M r, from the columns r and M r."""
    samples = np.einsum("ij,ij->j", signs, np.asarray(images))
    if np.iscomplexobj(samples) or not np.isfinite(samples).all():
        raise InputError(
            "The matrix is complex, holds a NaN or an infinity, or overflows. Mend or rescale it."
        )
    scale = 2.0 ** math.frexp(np.abs(samples).max())[1]  # their squares could overflow
    spread = scale * float((samples / scale).std(ddof=1))
    return Trace(float(samples.mean()), spread / math.sqrt(len(samples)))


def _signs(size: int, count: int, seed: int) -> Array:
    """`count` columns of `size` random signs."""
    check_size(count, size)
    seed, width = valid_seed(seed), -(-size // 64)
    raw = bits.words(seed, Stream.PROBES, 0, count * width).reshape(count, width)
    return np.ascontiguousarray(bits.signs(raw)[:, :size].T, np.float64)
