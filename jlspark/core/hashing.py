"""64-bit hashes from SplitMix64 (Steele, Lea and Flood, 2014). Stored codes depend on them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jlspark.core.matrix import Array, Matrix

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)


def mix(words: Array) -> Array:
    """Apply SplitMix64's finaliser: each bit of the result depends on every bit of the word."""
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(words ^ words >> np.uint64(31))


def splitmix(seed: int, positions: Array) -> Array:
    """Return SplitMix64's outputs from `seed` at these positions, counted from 0."""
    return mix(np.uint64(seed) + (positions.astype(np.uint64) + np.uint64(1)) * _GOLDEN_GAMMA)


def hash_rows(rows: Matrix, seed: int) -> Array:
    """Hash each row's values. A row has the same hash whether it is dense or sparse."""
    values = np.ascontiguousarray(rows.data if sparse.issparse(rows) else rows)
    words = values.view(f"u{values.itemsize}")
    if values.itemsize == 8:  # a product would push out the top bits, where round numbers differ
        words = words ^ words >> np.uint64(32)
    if sparse.issparse(rows):
        terms = np.concatenate([np.zeros(1, np.uint64), words * splitmix(seed, rows.indices)])
        sums = np.diff(np.cumsum(terms)[rows.indptr])
    else:
        sums = np.einsum("ij,j->i", words, splitmix(seed, np.arange(rows.shape[1])))
    return mix(sums ^ splitmix(seed, np.array([rows.shape[1]])))


def hash_batch(batch: Sequence[Any], seed: int) -> Array:
    """Hash each row of a matrix together with its cells in any further Arrow columns."""
    rows, *columns = batch
    return hash_columns(columns, hash_rows(rows, seed))


def hash_columns(columns: Sequence[Any], keys: Array) -> Array:
    """Mix Arrow columns of plain values into `keys`."""
    for column in columns:
        is_null = column.is_null().to_numpy(zero_copy_only=False)
        keys = mix(keys + splitmix(1, _cell_words(column))) + is_null
    return keys


def _cell_words(column: Any) -> Array:
    import pyarrow as pa  # slow to import, and only carried columns need it

    if column.type == pa.bool_() or pa.types.is_decimal(column.type):
        column = column.cast(pa.string())
    if pa.types.is_primitive(column.type):
        whole = column.view(pa.type_for_alias(f"uint{column.type.bit_width}"))
        return np.asarray(whole.fill_null(0).to_numpy())
    cells = column.cast(pa.large_binary()).fill_null(b"")
    _, offsets, data = cells.buffers()
    starts = np.frombuffer(offsets, np.int64, len(cells) + 1, 8 * cells.offset)
    letters = np.frombuffer(data or b"", np.uint8)[starts[0] : starts[-1]]
    places = np.arange(starts[0], starts[-1]) - np.repeat(starts[:-1], np.diff(starts))
    terms = np.concatenate([np.zeros(1, np.uint64), splitmix(2, 256 * places + letters)])
    return np.asarray(np.diff(np.cumsum(terms)[starts - starts[0]]))
