"""Johnson-Lindenstrauss projections. Each is a small value from which its matrix is remade.

A method is one class with one hook, `_columns`, that defines its matrix S. Every method is scaled
so that E||Sx||^2 = ||x||^2. Stored seeds depend on these definitions: a change to one needs a new
`GENERATOR_VERSION`, with the old definition kept beside it.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from jlspark.core import bits
from jlspark.core.bits import Stream
from jlspark.core.cache import cached
from jlspark.core.matrix import (
    Array,
    Matrix,
    columns_in_use,
    slices,
)
from jlspark.projections import hadamard
from jlspark.projections.base import BLOCK_ENTRIES, Projection

GENERATOR_VERSION = 1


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
        for part in slices(len(total), BLOCK_ENTRIES // self._padded):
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
