"""What every projection does with its matrix S, once its method has said what the columns are."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from jlspark.core import bits
from jlspark.core.bits import Stream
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
from jlspark.projections.inverse import Inverse

BLOCK_ENTRIES = 2**21


@dataclass(frozen=True)
class Projection(ABC):
    """A random linear map from `input_dim` to `output_dim`. Make one with `jlspark.projection`."""

    method: ClassVar[str]
    input_dim: int
    output_dim: int
    seed: int

    def transform(self, X: Any) -> Array:
        """Project rows: (n, input_dim), dense or sparse, to (n, output_dim).

        float32 stays float32, and one vector gives one vector. It warns if the rows are so long,
        beside the distances between them, that results of their dtype cannot hold those.
        """
        rows = as_matrix(X, self.input_dim)
        out = self.apply(rows)
        are_near, are_lost = rounding.nearness(rows, out)
        if are_near and rows.dtype == np.float32:
            for part in slices(len(out), 2**22 * len(out) // max(1, rows.size)):
                out[part] = self.apply(rows[part].astype(np.float64))
        if are_lost:
            warnings.warn(
                f"The rows differ too little, beside their length, for projected {out.dtype} "
                f"values to keep their distances. {rounding.REMEDY}.",
                stacklevel=2,
            )
        return np.asarray(out[0]) if is_one_vector(X) else out

    def inverse_transform(self, Y: Any) -> Array:
        """The shortest rows that project to Y: (n, output_dim) to (n, input_dim).

        This is lossy. It keeps about output_dim / input_dim of a row's squared length.
        """
        out = Inverse(self)(Y)
        return np.asarray(out[0]) if is_one_vector(Y) else out

    def apply(self, rows: Matrix) -> Array:
        """rows @ S.T, summed in the rows' own dtype."""
        with np.errstate(over="ignore", invalid="ignore"):
            out = self._apply_sparse(rows) if sparse.issparse(rows) else self._apply_dense(rows)
        # A few ordinary values cannot overflow, and are quicker to check than a dense result.
        if not (sparse.issparse(rows) and squared_norm(rows.data) < 1e40):
            checked_result(out, rows)
        return out

    def transposed(self, rows: Array) -> Array:
        """rows @ S, for float64 rows."""
        if self.matrix_bytes(rows.dtype) <= CACHE_BYTES // 2:  # the inverse needs the other half
            return np.asarray(rows @ self._whole(rows.dtype).T)
        out = np.empty((len(rows), self.input_dim))
        for block in self._blocks(self.input_dim):
            out[:, block] = rows @ self._columns(np.arange(block.start, block.stop)).T
        return out

    def gram(self) -> Array:
        """S @ S.T."""
        total = np.zeros((self.output_dim, self.output_dim))
        for block in self._blocks(self.input_dim):
            columns = self._columns(np.arange(block.start, block.stop))
            total += dense(columns.T @ columns)
        return total

    def __reduce__(self) -> tuple[Any, ...]:
        from jlspark import pickles

        return pickles.of_projection(self)

    @abstractmethod
    def _columns(self, wanted: Array) -> Matrix:
        """S[:, wanted].T in float64, dense or CSR, for input coordinates in rising order."""

    @property
    def _entries_per_column(self) -> int:
        return self.output_dim

    def matrix_bytes(self, dtype: np.dtype[Any]) -> int:
        return self.input_dim * self.output_dim * dtype.itemsize

    def _blocks(self, count: int) -> list[slice]:
        return list(slices(count, BLOCK_ENTRIES // self._entries_per_column))

    def _whole(self, dtype: np.dtype[Any]) -> Matrix:
        """S.T, made once in each process."""
        return cached((self, dtype), self.matrix_bytes(dtype), lambda: self._make_whole(dtype))

    def _make_whole(self, dtype: np.dtype[Any]) -> Matrix:
        whole = np.empty((self.input_dim, self.output_dim), dtype)
        for block in self._blocks(self.input_dim):
            whole[block] = self._columns(np.arange(block.start, block.stop))
        return whole

    def _by_blocks(self, rows: Matrix, coordinates: Array) -> Array:
        """Project rows given on `coordinates` alone, holding one block of S at a time."""
        blocks = self._blocks(len(coordinates))
        if sparse.issparse(rows) and len(blocks) > 1:
            rows = rows.tocsc()
        out = np.zeros((rows.shape[0], self.output_dim), rows.dtype)
        for block in blocks:
            part, columns = rows[:, block], self._columns(coordinates[block]).astype(rows.dtype)
            if sparse.issparse(part):
                part = part.tocsr()
                touched = np.flatnonzero(np.diff(part.indptr))
                out[touched] += self._product(part[touched], columns)
            else:
                out += self._product(part, columns)
        return out

    def _product(self, rows: Matrix, columns: Matrix) -> Array:
        return dense(rows @ columns)

    def _apply_dense(self, rows: Array) -> Array:
        if self.matrix_bytes(rows.dtype) <= CACHE_BYTES:
            return self._product(rows, self._whole(rows.dtype))
        return self._by_blocks(rows, np.arange(self.input_dim))

    def _apply_sparse(self, rows: Matrix) -> Array:
        if self.matrix_bytes(rows.dtype) <= CACHE_BYTES and 16 * rows.nnz >= self.input_dim:
            return self._product(rows, self._whole(rows.dtype))
        used, narrow = columns_in_use(rows)
        return self._by_blocks(narrow, used)


def fingerprint(projection: Projection) -> list[float]:
    """A few numbers that depend on S, to show that a stored seed still makes the same matrix."""
    wanted = np.unique(np.linspace(0, projection.input_dim - 1, 8).astype(np.int64))
    weights = bits.uniform(bits.words(0, Stream.FINGERPRINT, 0, projection.output_dim))
    return [float(value) for value in projection._columns(wanted) @ weights]
