"""Apply P H D to dense rows: D signs, H the +-1 Hadamard matrix, P sparse."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from jlspark.core.matrix import Array, Matrix, slices

Kernel = Callable[[Array], Array]


def entries(rows: Array, columns: Array) -> Array:
    """H[rows, columns] in Sylvester's order, as int8: -1 where the two share an odd bit count."""
    shared = rows.astype(np.uint32)[:, np.newaxis] & columns.astype(np.uint32)
    for shift in (16, 8, 4, 2, 1):
        shared ^= shared >> np.uint32(shift)
    return np.asarray(1 - 2 * (shared & 1).astype(np.int8))


@cache
def numba_module() -> ModuleType | None:
    """The compiled kernel's module, or None where numba is absent or switched off."""
    try:
        import numba

        if numba.config.DISABLE_JIT:
            return None
        from jlspark.projections import hadamard_numba
    except ImportError:
        return None
    return hadamard_numba


def kernel(signs: Array, sampler: Matrix, dtype: np.dtype[Any]) -> Kernel:
    """The fastest map at hand from rows X to X D H P^T. Both give the same numbers to rounding.

    `signs` has one int8 for each input column. `sampler` is P in CSR, a power of two wide.
    """
    make = blas_kernel if numba_module() is None else numba_kernel
    return make(signs, sampler, dtype)


def numba_kernel(signs: Array, sampler: Matrix, dtype: np.dtype[Any]) -> Kernel:
    module: Any = numba_module()
    width, lanes = len(signs), module.VECTOR_BYTES // dtype.itemsize
    # H's top-left corner is a smaller H, so padding a narrow row further changes nothing.
    vectors = min(max(sampler.shape[1] // lanes, 16), module.BLOCK_VECTORS)
    blocks = -(-width // (vectors * lanes))
    padded_signs = np.ones(blocks * vectors * lanes, np.int8)
    padded_signs[:width] = signs
    block, inside = np.divmod(sampler.indices.astype(np.int64), vectors * lanes)
    vector, lane = np.divmod(inside, lanes)
    places = ((vector // 256 * module.GROUP_STRIDE + vector % 256) << 8 | lane).astype(np.uint32)
    weights = entries(np.arange(blocks), block) * sampler.data.astype(dtype)
    lane_signs = _aligned(lanes * lanes, dtype)
    lane_signs[:] = entries(np.arange(lanes), np.arange(lanes)).ravel()
    plan = (padded_signs, vectors, lane_signs, sampler.indptr.astype(np.intp), places, weights)
    run = module.compiled(dtype)

    def apply(rows: Array) -> Array:
        out = np.zeros((len(rows), sampler.shape[0]), dtype)
        work = _aligned((vectors + 16) * lanes, dtype)
        run(np.require(rows, requirements=("C", "A")).ravel(), width, *plan, work, out)
        return out

    return apply


def _aligned(count: int, dtype: np.dtype[Any]) -> Array:
    """An empty array that starts on a cache line."""
    spare = np.empty(count + 64, dtype)
    start = -spare.ctypes.data % 64 // dtype.itemsize
    return spare[start : start + count]


def blas_kernel(signs: Array, sampler: Matrix, dtype: np.dtype[Any]) -> Kernel:
    """H as a Kronecker product of factors up to 32 wide, each applied by a matrix product."""
    width, padded = len(signs), sampler.shape[1]
    bits = padded.bit_length() - 1
    count = max(1, -(-bits // 5))
    sizes = [1 << (bits + i) // count for i in range(count)]
    factors = [entries(np.arange(size), np.arange(size)).astype(dtype) for size in sizes]
    flips, weights = signs.astype(dtype), sampler.data.astype(dtype)
    spread = sparse.csr_matrix((weights, sampler.indices, sampler.indptr), sampler.shape)

    def apply(rows: Array) -> Array:
        out = np.empty((len(rows), sampler.shape[0]), dtype)
        for part in slices(len(rows), 2**16 // padded):
            work = np.zeros((part.stop - part.start, padded), dtype)
            np.multiply(rows[part], flips, out=work[:, :width])
            # Each product transforms the leading axis and moves it last, so the rows' axis,
            # which starts last, ends first.
            work = np.ascontiguousarray(work.T)
            for factor in factors:
                work = work.reshape(len(factor), -1).T @ factor
            out[part] = (spread @ work.reshape(-1, padded).T).T
        return out

    return apply
