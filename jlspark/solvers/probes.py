"""Learning about a matrix from its products with random signs: Freivalds' check, and the trace.

Freivalds, "Probabilistic machines can use less running time" (1977); Hutchinson, "A stochastic
estimator of the trace of the influence matrix for Laplacian smoothing splines" (1989).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from jlspark.core.errors import InputError, whole_number
from jlspark.core.matrix import Array, Matrix, as_matrix, require_usable
from jlspark.solvers.product_check import ProductCheck, random_signs


@dataclass(frozen=True)
class Trace:
    """An estimate of a matrix's trace, from `jlspark.trace`.

    Attributes
    ----------
    estimate : float
        The mean over the random vectors, which is unbiased.
    standard_error : float
        The standard error of that mean.

    Examples
    --------
    >>> trace(np.eye(5)).estimate
    5.0
    """

    estimate: float
    standard_error: float


def freivalds(
    A: Any, B: Any, product: Any, *, rounds: int = 32, tolerance: float | None = None, seed: int = 0
) -> bool:
    """Check whether `product` is A @ B, without forming that.

    Parameters
    ----------
    A, B, product : array or sparse matrix
        The factors, (n, d) and (d, m), and the claimed product, (n, m).
    rounds : int, default 32
        A claim that is well past the tolerance, and that was not made with knowledge of the seed,
        passes with probability at most 2^-rounds.
    tolerance : float, optional
        Entry (i, j) may be off by about this share of ||A_i|| ||B_j||. By default it may be off by
        what rounding in the dtype of `product` does to that entry of `abs(A) @ abs(B)`.
    seed : int, default 0
        Seeds the random vectors.

    Returns
    -------
    bool
        Whether the claim passed.

    Examples
    --------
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
    check = ProductCheck(product, (left.shape[0], right.shape[1]), rounds, tolerance, seed)
    require_usable(left)
    require_usable(right)
    return check.passes(lambda probes: probes.sums(left, right))


def trace(M: Any, *, probes: int = 64, seed: int = 0) -> Trace:
    """Estimate the trace of a matrix that can only be multiplied, by Hutchinson's method.

    Parameters
    ----------
    M : array, sparse matrix or scipy.sparse.linalg.LinearOperator
        A square, real matrix.
    probes : int, default 64
        How many random vectors to multiply by, at least 2. The error falls as their square root.
    seed : int, default 0
        Seeds those vectors.

    Returns
    -------
    Trace
        The estimate and its standard error.

    Examples
    --------
    >>> trace(np.diag([1.0, 2.0, 3.0]))
    Trace(estimate=6.0, standard_error=0.0)
    """
    if sparse.issparse(M) or isinstance(M, np.ndarray) or not hasattr(M, "matmat"):
        M = as_matrix(M)
    if M.shape[0] != M.shape[1]:
        raise InputError(f"A matrix of shape {M.shape} has no trace. Give a square one.")
    signs = random_signs(M.shape[0], whole_number("probes", probes, least=2), seed)
    with np.errstate(over="ignore", invalid="ignore"):
        return trace_from(signs, M @ signs)


def trace_from(signs: Array, images: Matrix) -> Trace:
    """Return Hutchinson's estimate, the mean of r^T M r, from the columns r and M r."""
    samples = np.einsum("ij,ij->j", signs, np.asarray(images))
    if np.iscomplexobj(samples) or not np.isfinite(samples).all():
        raise InputError(
            "The matrix is complex, holds a NaN or an infinity, or overflows. Fix or rescale it."
        )
    scale = 2.0 ** math.frexp(np.abs(samples).max())[1]  # their squares could overflow
    spread = scale * float((samples / scale).std(ddof=1))
    return Trace(float(samples.mean()), spread / math.sqrt(len(samples)))
