"""The least-norm inverse of a projection: x = S^T (S S^T)^+ y, with S remade from its seed."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from jlspark.core.cache import cached
from jlspark.core.errors import InputError, byte_size
from jlspark.core.matrix import Array, Matrix, as_matrix, checked_result, dense, slices

if TYPE_CHECKING:
    from jlspark.projections.base import Projection

#: Every process holds a square matrix as wide as the projected rows: 512 MiB at this width.
_MOST_DIM = 8192
#: Rebuilt rows are dense, however sparse the originals were: 128 MiB each at this width.
_MOST_WIDTH = 2**24
_MOST_VALUES = 2**31
_SLAB_VALUES = 2**23
#: S S^T loses as many digits as its condition number has. Past this, a correction wins them back.
_WELL_CONDITIONED = 1e5


@dataclass(frozen=True)
class Inverse:
    """Maps each projected row to the shortest row that projects to it, or nearest to it."""

    projection: Projection

    def __post_init__(self) -> None:
        width, dim = self.projection.input_dim, self.projection.output_dim
        remedy = "To rebuild rows, keep them, or fit a low-rank model with `jlspark reduce`."
        if dim > _MOST_DIM:
            raise InputError(
                f"Inverting a projection to {dim:,} dimensions takes a matrix of "
                f"{byte_size(8 * dim**2)} in every worker, and the limit is {_MOST_DIM:,} "
                f"dimensions. {remedy}"
            )
        if width > _MOST_WIDTH:
            raise InputError(
                f"Each rebuilt row would be {width:,} dense values, and the limit is "
                f"{_MOST_WIDTH:,}. {remedy}"
            )

    def __call__(self, projected: Matrix) -> Array:
        made = self.projection
        rows, dim = as_matrix(projected, made.output_dim), made.output_dim
        if (values := rows.shape[0] * made.input_dim) > _MOST_VALUES:
            raise InputError(
                f"{rows.shape[0]:,} rebuilt rows would take "
                f"{byte_size(values * rows.dtype.itemsize)}. Pass at most "
                f"{_MOST_VALUES // made.input_dim:,} at a time."
            )
        root, condition = cached((made, "inverse"), 8 * dim**2, lambda: _root(made.gram()))
        out = np.empty((rows.shape[0], made.input_dim), rows.dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            checked_result(rows.sum(axis=1), rows)
            for part in slices(len(out), _SLAB_VALUES // made.input_dim):
                wanted = dense(rows[part]).astype(np.float64, copy=False)
                found = made.transposed(wanted @ root @ root.T)
                if condition > _WELL_CONDITIONED:
                    found += made.transposed((wanted - made.apply(found)) @ root @ root.T)
                out[part] = found
        return checked_result(out, rows)


def _root(gram: Array) -> tuple[Array, float]:
    """W such that W W^T is the pseudo-inverse of `gram`, and about its condition number."""
    with suppress(LinAlgError):
        factor = np.linalg.cholesky(gram).T
        share = lapack.dpocon(factor, np.abs(gram).sum(axis=0).max())[0]
        if share * _WELL_CONDITIONED > 1:
            return lapack.dtrtri(factor, overwrite_c=True)[0], 1 / share
    # A sparse S can leave outputs unused, and a Hadamard one can repeat a row.
    values, vectors = np.linalg.eigh(gram)
    kept = values > (len(gram) + 16) * np.finfo(np.float64).eps * values[-1]
    condition = values[-1] / values[kept][0] if kept.any() else 1.0
    return vectors[:, kept] / np.sqrt(values[kept]), float(condition)
