"""The base class of projections: applying a matrix S that is remade, in blocks, from its seed."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from jlspark import pickles
from jlspark.core import bits
from jlspark.core.bits import RandomStream
from jlspark.core.cache import CACHE_BYTES, cached
from jlspark.core.matrix import (
    Array,
    Matrix,
    as_matrix,
    checked_result,
    columns_in_use,
    dense,
    is_one_vector,
    slices,
    squared_norm,
)
from jlspark.projections import rounding
from jlspark.projections.inverse import InverseProjection

#: The entries of S, or of the rows, that are worked on at a time: 16 MiB in float64.
BLOCK_ENTRIES = 2**21
#: Sparse rows with fewer values than this share of their width make only their own columns of S.
_FEW_VALUES = 1 / 16
#: Values with a sum of squares under this cannot overflow float32 when they are projected.
_SAFE_SQUARES = 1e40


@dataclass(frozen=True)
class Projection(ABC):
    """A random linear map S from `input_dim` to `output_dim`. Make one with `jlspark.projection`.

    It holds no matrix, so it is cheap to store and to send to executors. Each process remakes S
    from the seed when it first needs it.

    Attributes
    ----------
    method : str
        The kind of random matrix, such as "gaussian".
    input_dim, output_dim : int
        The width of the rows before and after.
    seed : int
        With the method and the two widths, this fixes S.

    Examples
    --------
    >>> import jlspark
    >>> jlspark.projection("gaussian", 1000, 64, seed=7)
    Gaussian(input_dim=1000, output_dim=64, seed=7)
    """

    method: ClassVar[str]
    input_dim: int
    output_dim: int
    seed: int

    def transform(self, X: Any) -> Array:
        """Project rows.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n, input_dim), or one vector
            The rows to project.

        Returns
        -------
        ndarray of shape (n, output_dim), or one vector
            X @ S.T. It is float32 for float32 rows, and otherwise float64.

        Warns
        -----
        UserWarning
            If the rows are so large, compared with the distances between them, that rounding the
            result loses those distances.

        Examples
        --------
        >>> import jlspark
        >>> jlspark.projection("rademacher", 8, 4).transform([2, 0, 0, 0, 0, 0, 0, 0]) ** 2
        array([1., 1., 1., 1.])
        """
        rows = as_matrix(X, self.input_dim)
        out = self.apply(rows)
        needs_float64, loses_distances = rounding.check_close_rows(rows, out)
        if needs_float64 and rows.dtype == np.float32:
            for part in slices(len(out), BLOCK_ENTRIES * len(out) // max(1, rows.size)):
                out[part] = self.apply(rows[part].astype(np.float64))
        if loses_distances:
            warnings.warn(
                f"The rows differ so little, compared with their size, that rounding the result to "
                f"{out.dtype} loses the distances between them. {rounding.REMEDY}.",
                stacklevel=2,
            )
        return np.asarray(out[0]) if is_one_vector(X) else out

    def inverse_transform(self, Y: Any) -> Array:
        """Return the shortest rows that project to `Y`.

        This is lossy: it keeps about output_dim / input_dim of a row's squared length.

        Parameters
        ----------
        Y : array-like of shape (n, output_dim), or one vector
            Projected rows, as `transform` gives them.

        Returns
        -------
        ndarray of shape (n, input_dim), or one vector

        Examples
        --------
        >>> import jlspark
        >>> p = jlspark.projection("gaussian", 100, 2)
        >>> p.transform(p.inverse_transform([3, 4])).round(6)
        array([3., 4.])
        """
        out = InverseProjection(self)(Y)
        return np.asarray(out[0]) if is_one_vector(Y) else out

    def apply(self, rows: Matrix) -> Array:
        """Return rows @ S.T, summed in the rows' dtype, without `transform`'s rounding check."""
        with np.errstate(over="ignore", invalid="ignore"):
            out = self._multiply(rows)
        # The few values of sparse rows are quicker to check than the dense result.
        if not (sparse.issparse(rows) and squared_norm(rows.data) < _SAFE_SQUARES):
            checked_result(out, rows)
        return out

    def transposed(self, rows: Array) -> Array:
        """Return rows @ S, for float64 rows that are `output_dim` wide."""
        if self.matrix_bytes(rows.dtype) <= CACHE_BYTES // 2:  # the inverse needs the other half
            return np.asarray(rows @ self._whole(rows.dtype).T)
        out = np.empty((len(rows), self.input_dim))
        for block, columns in self._column_blocks():
            out[:, block] = rows @ columns.T
        return out

    def gram(self) -> Array:
        """Return S @ S.T."""
        total = np.zeros((self.output_dim, self.output_dim))
        for _, columns in self._column_blocks():
            total += dense(columns.T @ columns)
        return total

    def __reduce__(self) -> tuple[Any, ...]:
        return pickles.projection, (self.method, asdict(self))

    @abstractmethod
    def _columns(self, indices: Array) -> Matrix:
        """Return S[:, indices].T in float64, dense or CSR. The indices must be ascending."""

    @property
    def _entries_per_column(self) -> int:
        return self.output_dim

    def matrix_bytes(self, dtype: np.dtype[Any]) -> int:
        """Return the memory that the whole of S takes in `dtype`."""
        return self.input_dim * self.output_dim * dtype.itemsize

    def _column_blocks(self, indices: Array | None = None) -> Iterator[tuple[slice, Matrix]]:
        """Yield each block of `indices`, or of all input columns, with its `_columns`."""
        indices = np.arange(self.input_dim) if indices is None else indices
        for block in slices(len(indices), BLOCK_ENTRIES // self._entries_per_column):
            yield block, self._columns(indices[block])

    def _whole(self, dtype: np.dtype[Any]) -> Matrix:
        """Return S.T, which is made once in each process."""
        return cached((self, dtype), self.matrix_bytes(dtype), lambda: self._make_whole(dtype))

    def _make_whole(self, dtype: np.dtype[Any]) -> Matrix:
        whole = np.empty((self.input_dim, self.output_dim), dtype)
        for block, columns in self._column_blocks():
            whole[block] = columns
        return whole

    def _multiply_by_blocks(self, rows: Matrix) -> Array:
        """Hold one block of S at a time, and make only the columns that sparse rows use."""
        used = None
        if sparse.issparse(rows):
            used, rows = columns_in_use(rows)
            if len(used) * self._entries_per_column > BLOCK_ENTRIES:
                rows = rows.tocsc()  # several blocks of columns are cut from it
        out = np.zeros((rows.shape[0], self.output_dim), rows.dtype)
        for block, columns in self._column_blocks(used):
            part, columns = rows[:, block], columns.astype(rows.dtype)
            if sparse.issparse(part):
                part = part.tocsr()
                touched = np.flatnonzero(np.diff(part.indptr))
                out[touched] += self._product(part[touched], columns)
            else:
                out += self._product(part, columns)
        return out

    def _product(self, rows: Matrix, columns: Matrix) -> Array:
        return dense(rows @ columns)

    def _multiply(self, rows: Matrix) -> Array:
        has_few_values = sparse.issparse(rows) and rows.nnz < _FEW_VALUES * self.input_dim
        if has_few_values or self.matrix_bytes(rows.dtype) > CACHE_BYTES:
            return self._multiply_by_blocks(rows)
        return self._product(rows, self._whole(rows.dtype))


def fingerprint(projection: Projection) -> list[float]:
    """Return sums over eight columns of S, to show that a stored seed still makes that matrix."""
    indices = np.unique(np.linspace(0, projection.input_dim - 1, 8).astype(np.int64))
    weights = bits.uniform(bits.words(0, RandomStream.FINGERPRINT, 0, projection.output_dim))
    return [float(value) for value in projection._columns(indices) @ weights]
