"""Regrouping a stream of rows into blocks, and centring a block."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from jlspark.core.matrix import Array, Matrix, columns_in_use, squared_norm

SPARSE_BLOCK_VALUES = 2**22


class Blocks:
    """Cuts rows, all dense or all CSR, at places that do not depend on how they arrive."""

    def __init__(self, rows: int) -> None:
        self._limit = rows
        self._pieces: list[Matrix] = []
        self._rows = self._values = 0

    def add(self, matrix: Matrix) -> Iterator[Matrix]:
        """Yield each block that `matrix` completes, and keep a copy of what is left."""
        start, count = 0, matrix.shape[0]
        while start < count:
            stop = start + self._limit - self._rows
            if sparse.issparse(matrix):
                full = int(matrix.indptr[start]) + SPARSE_BLOCK_VALUES - self._values
                stop = min(stop, int(np.searchsorted(matrix.indptr, full)))
            if stop > count:
                rest = matrix[start:].copy()  # the caller may reuse its buffer
                self._pieces.append(rest)
                self._rows += rest.shape[0]
                self._values += rest.size
                return
            pieces, start = [*self._pieces, matrix[start:stop]], stop
            self._pieces, self._rows, self._values = [], 0, 0
            yield stack(pieces)

    def rest(self) -> list[Matrix]:
        """The unfinished block, if there is one. It stays here too."""
        return [stack(self._pieces)] if self._pieces else []


def stack(pieces: list[Matrix]) -> Matrix:
    if len(pieces) == 1:
        return pieces[0]
    if any(sparse.issparse(piece) for piece in pieces):
        return sparse.vstack([sparse.csr_matrix(piece) for piece in pieces], "csr")
    return np.concatenate(pieces)


class Centred:
    """A block less its own mean, in float64. A CSR block stays CSR, on its columns in use."""

    def __init__(self, block: Matrix, center: bool) -> None:
        self.n_rows: int = block.shape[0]
        self.columns: Array | None = None
        if sparse.issparse(block):
            self.columns, block = columns_in_use(block)
        self.mean: Array = np.zeros(block.shape[1])
        #: What is still to be subtracted from `_rows`.
        self._offset: Array | None = None
        if self.columns is not None:
            self._rows = block.astype(np.float64)
            self.total = self._centre_sparse() if center else squared_norm(self._rows.data)
            return
        self._rows = np.subtract(block, block[0] if center else 0, dtype=np.float64)
        if center:
            shift = self._rows.mean(axis=0)
            self._rows -= shift
            self.mean = block[0] + shift
        self.total = squared_norm(self._rows)

    def _centre_sparse(self) -> float:
        rows, width = self._rows, self._rows.shape[1]
        counts = np.bincount(rows.indices, minlength=width)
        self.mean = np.bincount(rows.indices, rows.data, width) / self.n_rows
        # Only a column with no zeros can have a mean that dwarfs its spread. Centring those
        # outright costs no sparsity, and leaves nothing that could cancel badly.
        outright = np.where(counts == self.n_rows, self.mean, 0)
        rows.data -= outright[rows.indices]
        offset = np.bincount(rows.indices, rows.data, width) / self.n_rows
        self._offset, self.mean = offset, outright + offset
        absent = float((self.n_rows - counts) @ offset**2)
        return squared_norm(rows.data - offset[rows.indices]) + absent

    def times(self, right: Array) -> Array:
        """A @ right."""
        product: Array = self._rows @ right
        if self._offset is not None:
            product -= self._offset @ right
        return product

    def transposed_times(self, left: Array) -> Array:
        """A^T @ left."""
        if self._offset is not None:  # A^T (I - 11^T/n) centres whichever side is cheaper
            left = left - left.mean(axis=0)
        return np.asarray(self._rows.T @ left)


def union(first: Array | None, second: Array | None) -> Array | None:
    """The columns in either list, where None stands for all."""
    if first is None or second is None:
        return None
    merged = np.sort(np.concatenate([first, second]), kind="stable")
    return np.asarray(merged[np.diff(merged, prepend=-1) > 0])


def spread(values: Array, have: Array | None, want: Array | None, width: int) -> Array:
    """Values given on the columns `have`, laid out on their superset `want`."""
    size = width if want is None else len(want)
    if values.shape[-1] == size:
        return values
    out = np.zeros((*values.shape[:-1], size))
    scatter(values, have, want, out)
    return out


def scatter(values: Array, have: Array | None, want: Array | None, out: Array) -> None:
    """`spread` into an array of zeros that already exists."""
    if have is None or values.shape[-1] == out.shape[-1]:
        out[...] = values
        return
    places = have if want is None else np.searchsorted(want, have)
    for target, source in zip(np.atleast_2d(out), np.atleast_2d(values), strict=True):
        target[places] = source
