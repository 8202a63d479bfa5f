"""Cutting and joining batches: tuples of matrices and Arrow arrays that have the same rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jlspark.core.blocks import stack
from jlspark.core.matrix import Array, slices
from jlspark.core.table import Batch


def take(batch: Sequence[Any], rows: Array | slice) -> Batch:
    is_run = isinstance(rows, slice)
    return tuple(c[rows] if is_run or hasattr(c, "shape") else c.take(rows) for c in batch)


def concatenate(*batches: Batch) -> Batch:
    return tuple(map(_joined, zip(*batches, strict=True)))


def resized(batches: Iterable[Batch], least: int) -> Iterator[Batch]:
    """Yield the same rows, in batches of `least` to twice that. The last may be shorter."""
    pending, count = list[Batch](), 0
    for batch in batches:
        for part in slices(batch[0].shape[0], least + 1):
            pending.append(take(batch, part))
            if (count := count + part.stop - part.start) >= least:
                whole, pending, count = concatenate(*pending), [], 0
                yield whole
    if pending:
        yield concatenate(*pending)


def grouped(labels: Array) -> Iterator[tuple[int, Array]]:
    """Yield each label that occurs, and its positions in rising order."""
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    return zip(values.tolist(), np.split(order, starts[1:]), strict=False)


def _joined(pieces: Sequence[Any]) -> Any:
    if hasattr(pieces[0], "shape"):
        return stack(list(pieces))
    import pyarrow as pa  # slow to import, and only carried columns need it

    return pa.concat_arrays(pieces)
