"""NumPy's .npy files, read by executors in ranges of rows. Nothing is ever unpickled."""

from __future__ import annotations

import io
import math
import tokenize
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy_format
from numpy.typing import NDArray
from pyspark.sql import SparkSession

from jlspark.core.errors import InputError
from jlspark.io.readers.columns import refuse_choice
from jlspark.io.readers.files import Source, list_files
from jlspark.io.readers.options import Input, ReadOptions
from jlspark.io.storage import Place, locate

_BLOCK_BYTES = 8 << 20
_BLOCKS_PER_TASK = 8


@dataclass(frozen=True)
class _Array:
    """Where a file's numbers lie."""

    path: str
    name: str
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    column_major: bool

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])

    def rows(self, start: int, stop: int) -> NDArray[Any]:
        file, size, count = locate(self.path), self.dtype.itemsize, stop - start
        if not self.column_major:
            data = file.read(count * self.width * size, self.offset + start * self.width * size)
            return np.frombuffer(data, self.dtype).reshape(count, self.width)
        starts = (self.offset + (at * self.shape[0] + start) * size for at in range(self.width))
        data = b"".join(file.read(count * size, at) for at in starts)
        block = np.frombuffer(data, self.dtype).reshape((count, *self.shape[1:]), order="F")
        return block.reshape(count, self.width)


def read_npy(spark: SparkSession, source: Source, options: ReadOptions) -> Input:
    """Read `row` and `features`, and `file` too when the source is a folder or a glob."""
    refuse_choice(options, ".npy")
    files = list_files(spark, source, options.options)
    folder = str(source.root.resolved()).rstrip("/") + "/"
    arrays = [_describe(file, folder) for file in files]
    width = arrays[0].width
    for array in arrays:
        if array.width != width:
            raise InputError(
                f"{arrays[0].path} has {width} columns but {array.path} has {array.width}. "
                "Pick the files of one width with a glob."
            )
    single = all(array.dtype.kind == "f" and array.dtype.itemsize <= 4 for array in arrays)
    dtype = np.dtype(np.float32 if single else np.float64)
    step = max(1, _BLOCK_BYTES // (width * dtype.itemsize))
    firsts = [0, *accumulate(-(-array.shape[0] // step) for array in arrays)]
    named = source.glob is not None or source.is_folder

    def read(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for block in (block for batch in batches for block in batch.column(0).to_pylist()):
            at = bisect_right(firsts, block) - 1
            array, start = arrays[at], (block - firsts[at]) * step
            stop = min(start + step, array.shape[0])
            values = array.rows(start, stop).astype(dtype, copy=False).ravel()
            offsets = np.arange(0, values.size + 1, width, dtype=np.int32)
            columns = {"file": pa.repeat(array.name, stop - start)} if named else {}
            columns["row"] = pa.array(np.arange(start, stop, dtype=np.int64))
            columns["features"] = pa.ListArray.from_arrays(offsets, pa.array(values))
            yield pa.RecordBatch.from_pydict(columns)

    blocks = firsts[-1]
    tasks = max(1, min(blocks, 8), blocks // _BLOCKS_PER_TASK)
    schema = f"row bigint, features array<{'float' if single else 'double'}>"
    frame = spark.range(0, blocks, 1, tasks).mapInArrow(read, "file string, " * named + schema)
    notes = []
    if len(arrays[0].shape) > 2:
        notes.append(f"Each {arrays[0].shape[1:]} entry is flattened into {width:,} features.")
    return Input(frame, "features", "npy", notes=tuple(notes))


def _describe(file: Place, folder: str) -> _Array:
    stream = io.BytesIO(file.read(1 << 16))
    try:
        old = npy_format.read_magic(stream) == (1, 0)
        read_header = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
        shape, column_major, dtype = read_header(stream)
    except (ValueError, SyntaxError, tokenize.TokenError):
        raise InputError(f"{file} is not a .npy file. Write it with numpy.save.") from None
    if dtype.kind not in "fiub":
        raise InputError(f"{file} holds {dtype} values. Save it with .astype('float64').")
    if len(shape) < 2 or 0 in shape[1:]:
        raise InputError(
            f"{file} has shape {shape}, but must have rows and columns. Reshape it before saving."
        )
    needed = stream.tell() + math.prod(shape) * dtype.itemsize
    if file.size() != needed:
        raise InputError(
            f"{file} has {file.size():,} bytes, but an array of shape {shape} takes {needed:,}. "
            "It is cut short or holds several arrays: write it again with one numpy.save."
        )
    # Executors have no JVM at hand, so mounts are resolved here and reach is checked early.
    path = str(file.resolved())
    locate(path)
    name = path.removeprefix("file:").removeprefix(folder.removeprefix("file:"))
    return _Array(path, name, stream.tell(), shape, dtype, column_major)
