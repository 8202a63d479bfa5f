"""Decompositions that take the quick route through a Gram matrix only when it is accurate.

A Gram matrix squares the condition number, so each function checks its result and otherwise
works on the rows themselves.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
import scipy.linalg
from numpy.linalg import LinAlgError

from jlspark.core.matrix import Array, slices

EPS = float(np.finfo(np.float64).eps)
# An eigenvalue of a Gram matrix at this fraction of the largest still has six good digits.
_RESOLVED = 1e-10


def rounding(mass: float, terms: int) -> float:
    """The allowance for rounding in one step on rows of squared norm `mass`.

    Errors in a sum of `terms` products grow like its square root; the factor is a wide margin.
    """
    return 16 * EPS * math.sqrt(terms + 16) * mass


def spectrum(rows: Array, needed: int) -> tuple[Array, Array]:
    """Squared singular values, falling, and left singular vectors as columns.

    The first `needed` values are accurate even when they are tiny beside the largest.
    """
    with suppress(LinAlgError):
        values, vectors = np.linalg.eigh(rows @ rows.T)
        if len(values) == 0 or values[-min(needed, len(values))] > _RESOLVED * values[-1]:
            return np.maximum(values[::-1], 0), vectors[:, ::-1]
    vectors, singular, _ = svd(_triangle(rows.T).T)
    return singular**2, vectors


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, by LAPACK's slower and surer driver if the usual one does not converge."""
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except LinAlgError:
        left, values, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return left, values, right


def compress(rows: Array) -> Array:
    """At most as many rows as columns, with the same Gram matrix."""
    if len(rows) <= rows.shape[1]:
        return rows
    gram = rows.T @ rows
    live = np.flatnonzero(gram.diagonal())  # constant columns are common, and need no fallback
    whole = len(live) == len(gram)
    factor = _cholesky(gram if whole else gram[np.ix_(live, live)], 1e-8)
    if factor is not None and whole:
        return factor
    out = np.zeros((len(live), rows.shape[1]))
    out[:, live] = _triangle(rows[:, live]) if factor is None else factor
    return out


def orthonormal(columns: Array) -> Array:
    """Orthonormal columns, the first j of which span the first j given, or complete them."""
    factor = _cholesky(columns.T @ columns, 1e-3)
    if factor is None:
        return np.ascontiguousarray(scipy.linalg.qr(columns, mode="economic")[0])
    return np.asarray(columns @ np.linalg.inv(factor))


def _cholesky(gram: Array, least: float) -> Array | None:
    """R with R^T R = gram, if each column has the share `least` outside the span of earlier ones.

    The test is relative to each column, so columns in very different units pass it.
    """
    with suppress(LinAlgError):
        factor = np.linalg.cholesky(gram).T
        if np.all(factor.diagonal() ** 2 > least * gram.diagonal()):
            return np.ascontiguousarray(factor)
    return None


def _triangle(tall: Array) -> Array:
    """The R of a QR decomposition, a slab at a time so that the input is never copied whole."""
    width = tall.shape[1]
    factor = np.empty((0, width))
    for part in slices(len(tall) if width else 0, max(8 * width, 2**19 // max(1, width))):
        slab = np.empty((len(factor) + part.stop - part.start, width), order="F")
        slab[: len(factor)], slab[len(factor) :] = factor, tall[part]
        packed = scipy.linalg.lapack.dgeqrt(min(32, *slab.shape), slab, overwrite_a=True)[0]
        factor = np.triu(packed[:width])
    return factor
