"""Johnson-Lindenstrauss projections. Each is a small value from which its matrix is remade.

A method is one class with one hook, `_columns`, that defines its matrix S. Every method is scaled
so that E||Sx||^2 = ||x||^2. Stored seeds depend on these definitions: a change to one needs a new
`GENERATOR_VERSION`, with the old definition kept beside it.
"""

from __future__ import annotations

import math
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
from jlspark.projections import hadamard, rounding
from jlspark.projections.inverse import Inverse

GENERATOR_VERSION = 1
_BLOCK_ENTRIES = 2**21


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
        return list(slices(count, _BLOCK_ENTRIES // self._entries_per_column))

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


@dataclass(frozen=True)
class Gaussian(Projection):
    """Entries N(0, 1/m)."""

    method = "gaussian"

    def _columns(self, wanted: Array) -> Matrix:
        raw = bits.word_rows(self.seed, Stream.GAUSSIAN, wanted, self.output_dim)
        return bits.normal(raw) / math.sqrt(self.output_dim)


@dataclass(frozen=True)
class Rademacher(Projection):
    """Entries +-1/sqrt(m)."""

    method = "rademacher"

    def _columns(self, wanted: Array) -> Matrix:
        raw = bits.word_rows(self.seed, Stream.RADEMACHER, wanted, -(-self.output_dim // 64))
        return bits.signs(raw)[:, : self.output_dim] / np.float64(math.sqrt(self.output_dim))


@dataclass(frozen=True)
class Achlioptas(Projection):
    """Entries sqrt(3/m) times +1, 0, -1 with probability 1/6, 2/3, 1/6."""

    method = "achlioptas"

    def _columns(self, wanted: Array) -> Matrix:
        raw = bits.word_rows(self.seed, Stream.ACHLIOPTAS, wanted, self.output_dim)
        faces = math.sqrt(3 / self.output_dim) * np.array([1.0, -1, 0, 0, 0, 0])
        return faces[(raw % np.uint64(6)).astype(np.intp)]


@dataclass(frozen=True)
class Sparse(Projection):
    """For each input coordinate, one entry +-1/sqrt(s) in each of s blocks of the output."""

    method = "sparse"
    nonzeros: int

    @property
    def _entries_per_column(self) -> int:
        return self.nonzeros

    def matrix_bytes(self, dtype: np.dtype[Any]) -> int:
        return self.input_dim * (self.nonzeros * (dtype.itemsize + 4) + 4)

    def _columns(self, wanted: Array) -> Matrix:
        count = self.nonzeros
        raw = bits.word_rows(self.seed, Stream.SPARSE, wanted, count)
        edges = (np.arange(count + 1) * self.output_dim // count).astype(np.uint64)
        outputs = edges[:-1] + (raw >> np.uint64(1)) % np.diff(edges)
        values = (1 - 2.0 * (raw & np.uint64(1))) / math.sqrt(count)
        parts = values.ravel(), outputs.astype(np.int32).ravel(), np.arange(len(wanted) + 1) * count
        return sparse.csr_matrix(parts, (len(wanted), self.output_dim))

    def _make_whole(self, dtype: np.dtype[Any]) -> Matrix:
        blocks = (np.arange(block.start, block.stop) for block in self._blocks(self.input_dim))
        return sparse.vstack([self._columns(block).astype(dtype) for block in blocks], "csr")

    def _product(self, rows: Matrix, columns: Matrix) -> Array:
        out = np.empty((rows.shape[0], self.output_dim), rows.dtype)
        if not sparse.issparse(rows):
            for part in slices(len(rows), 32):  # scipy transposes the rows: keep that in cache
                out[part] = rows[part] @ columns
            return out
        # Every column has the same count of entries, so each non-zero expands to that many
        # (output, value) pairs, and toarray sums the repeats. A general product is slower.
        count = self.nonzeros
        outputs, values = columns.indices.reshape(-1, count), columns.data.reshape(-1, count)
        for part in slices(len(out), 2**12 * len(out) // max(1, rows.nnz)):  # stays in cache
            starts = rows.indptr[part.start : part.stop + 1].astype(np.int64)
            used = slice(starts[0], starts[-1])
            shares = values.take(rows.indices[used], axis=0)
            shares *= rows.data[used, np.newaxis]
            places = outputs.take(rows.indices[used], axis=0)
            pairs = shares.ravel(), places.ravel(), (starts - starts[0]) * count
            sparse.csr_matrix(pairs, out[part].shape).toarray(out=out[part])
        return out


@dataclass(frozen=True)
class CountSketch(Sparse):
    """`sparse` with one entry for each input coordinate: the hashing trick."""

    method = "countsketch"


@dataclass(frozen=True)
class _Hadamard(Projection):
    """S = P H D, with H the +-1 Hadamard matrix on the width padded to a power of two."""

    @property
    def _padded(self) -> int:
        return padded_width(self.input_dim)

    @abstractmethod
    def _make_sampler(self) -> Matrix:
        """P in CSR, with the scale in it."""

    def _sampler(self) -> Matrix:
        return cached((self, "sampler"), 512 * self.output_dim, self._make_sampler)

    @property
    def _entries_per_column(self) -> int:
        return max(self.output_dim, int(self._sampler().nnz))

    def _signs(self, wanted: Array) -> Array:
        rows, place = np.unique(wanted // 64, return_inverse=True)
        table = bits.signs(bits.word_rows(self.seed, Stream.HADAMARD_SIGNS, rows, 1))
        return np.asarray(table[place, wanted % 64])

    def _columns(self, wanted: Array) -> Matrix:
        sampler = self._sampler()
        by_entry = sparse.csr_matrix(
            (sampler.data, np.arange(sampler.nnz), sampler.indptr), (self.output_dim, sampler.nnz)
        )
        mixed = by_entry @ hadamard.entries(sampler.indices, wanted)
        return np.ascontiguousarray((mixed * self._signs(wanted)).T)

    def transposed(self, rows: Array) -> Array:
        def make() -> hadamard.Kernel:  # H is symmetric, so S^T = D H P^T
            signs = self._signs(np.arange(self.input_dim)).astype(np.float64)
            flips = sparse.diags(signs, 0, (self.input_dim, self._padded), "csr")
            return hadamard.blas_kernel(np.ones(self._padded, np.int8), flips, rows.dtype)

        return cached((self, "transposed"), 32 * self._padded, make)(rows @ self._sampler())

    def gram(self) -> Array:
        total = np.eye(self.output_dim)
        for part in slices(len(total), _BLOCK_ENTRIES // self._padded):
            total[part] = self._apply_dense(self.transposed(total[part]))
        return total

    def _apply_dense(self, rows: Array) -> Array:
        def make() -> hadamard.Kernel:
            signs = self._signs(np.arange(self.input_dim))
            return hadamard.kernel(signs, self._sampler(), rows.dtype)

        return cached((self, "kernel", rows.dtype), 16 * self._padded, make)(rows)

    def _apply_sparse(self, rows: Matrix) -> Array:
        # Making a column of S costs some ten times what transforming one coordinate does.
        by_columns = 10 * min(rows.nnz, self.input_dim) * self._entries_per_column
        if by_columns + rows.nnz * self.output_dim <= rows.shape[0] * self._padded:
            used, narrow = columns_in_use(rows)
            return self._by_blocks(narrow, used)
        out = np.empty((rows.shape[0], self.output_dim), rows.dtype)
        for part in slices(len(out), 2**20 // self.input_dim):
            out[part] = self._apply_dense(rows[part].toarray())
        return out


@dataclass(frozen=True)
class Srht(_Hadamard):
    """m distinct rows of the sign-flipped Hadamard matrix."""

    method = "srht"

    def _make_sampler(self) -> Matrix:
        count, moved, chosen = self.output_dim, dict[int, int](), []
        # The first m steps of a Fisher-Yates shuffle, holding only the places that moved.
        for i, word in enumerate(bits.words(self.seed, Stream.SRHT_ROWS, 0, count).tolist()):
            j = i + word % (self._padded - i)
            chosen.append(moved.get(j, j))
            moved[j] = moved.get(i, i)
        parts = np.full(count, 1 / math.sqrt(count)), sorted(chosen), np.arange(count + 1)
        return sparse.csr_matrix(parts, (count, self._padded))


@dataclass(frozen=True)
class Fjlt(_Hadamard):
    """Ailon and Chazelle's PHD: an entry of P is Gaussian with probability `density`, else 0."""

    method = "fjlt"
    density: float

    def _make_sampler(self) -> Matrix:
        size = self.output_dim * self._padded
        count = int(2 * size * self.density) + 256  # falls short with probability below 1e-100
        gaps = np.ones(count, np.int64)
        if self.density < 1:  # the gaps between non-zeros are geometric
            draws = bits.uniform(bits.words(self.seed, Stream.FJLT_GAPS, 0, count))
            gaps += (np.log(draws) / math.log1p(-self.density)).astype(np.int64)
        places = np.cumsum(gaps) - 1
        places = places[places < size]
        values = bits.normal(bits.words(self.seed, Stream.FJLT_VALUES, 0, len(places)))
        values /= math.sqrt(self.density * size)
        shape = (self.output_dim, self._padded)
        return sparse.csr_matrix((values, np.divmod(places, self._padded)), shape)


KINDS: dict[str, type[Projection]] = {
    kind.method: kind
    for kind in (Gaussian, Rademacher, Achlioptas, Sparse, CountSketch, Srht, Fjlt)
}


def padded_width(width: int) -> int:
    return 1 << (width - 1).bit_length()


def fingerprint(projection: Projection) -> list[float]:
    """A few numbers that depend on S, to show that a stored seed still makes the same matrix."""
    wanted = np.unique(np.linspace(0, projection.input_dim - 1, 8).astype(np.int64))
    weights = bits.uniform(bits.words(0, Stream.FINGERPRINT, 0, projection.output_dim))
    return [float(value) for value in projection._columns(wanted) @ weights]
