"""Pickles cut into chunks of a few kilobytes, each a row (key, part, size, data).

That is because one value cannot exceed 2 GB, and Spark 3.5 limits a batch by rows alone.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import types as T

from jlspark.core.matrix import slices
from jlspark.engines.arrow.rows import BATCH_BYTES

_PART_BYTES = 2**13
_NUMBER_FIELDS = [T.StructField(name, T.LongType()) for name in ("key", "part", "size")]
SCHEMA = T.StructType([*_NUMBER_FIELDS, T.StructField("data", T.BinaryType())])


class Chunk(NamedTuple):
    key: int
    part: int
    size: int
    data: Any


def chunks_of(batch: pa.RecordBatch) -> Iterator[Chunk]:
    *numbers, data = batch.columns
    return map(Chunk, *(column.to_pylist() for column in numbers), (d.as_buffer() for d in data))


def _chunk_batch(key: int, parts: Any, size: int, data: pa.Array) -> pa.RecordBatch:
    columns = [np.full(len(data), key), parts, np.full(len(data), size)]
    arrays = [pa.array(column, pa.int64()) for column in columns]
    return pa.RecordBatch.from_arrays([*arrays, data], SCHEMA.names)


def pack(key: int, payload: bytes) -> Iterator[pa.RecordBatch]:
    for span in slices(len(payload), BATCH_BYTES):
        length = span.stop - span.start
        offsets = np.append(np.arange(0, length, _PART_BYTES), length).astype(np.int32)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(payload)[span]]
        data = pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)
        parts = span.start // _PART_BYTES + np.arange(len(data))
        yield _chunk_batch(key, parts, len(payload), data)


def unpack(rows: Iterable[Any]) -> Iterator[Any]:
    """Join chunks that come in any order, and yield what they hold in the order of the keys."""
    payloads: dict[int, bytearray] = {}
    for key, part, size, data in rows:
        if key not in payloads:
            payloads[key] = bytearray(size)
        payloads[key][part * _PART_BYTES : part * _PART_BYTES + len(data)] = data
    return (pickle.loads(payloads.pop(key)) for key in sorted(payloads))


def unpack_sorted(rows: Iterable[Chunk]) -> Iterator[Any]:
    """Unpack chunks that are sorted by key, with a single pickle in memory at a time."""
    return (next(unpack(one)) for _, one in groupby(rows, lambda chunk: chunk.key))
