"""The checksums that Hadoop keeps beside a local file, which Spark's own scan verifies."""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterable

import numpy as np

_MAGIC = b"crc\0"
_CHUNKS_AT_ONCE = 2**11


def verify(path: str, spans: Iterable[tuple[int, int]]) -> None:
    """Raise `OSError` if these ranges of the file's bytes do not match `.NAME.crc` beside it.

    That holds a CRC-32 for each few hundred bytes. A CRC is affine, so the XOR of many of them
    follows from the XOR of their chunks, which NumPy takes at the speed of memory.
    """
    folder, name = os.path.split(path)
    if not os.path.exists(beside := os.path.join(folder, f".{name}.crc")):
        return
    with open(beside, "rb") as sums, open(path, "rb") as file:
        head = sums.read(8)
        step = int.from_bytes(head[4:], "big")
        if head[:4] != _MAGIC or not step:
            return  # Hadoop passes over such a file too
        for start, stop in spans:
            chunks = range(start // step, -(-stop // step))
            for first in chunks[::_CHUNKS_AT_ONCE]:
                count = min(_CHUNKS_AT_ONCE, chunks.stop - first)
                file.seek(first * step)
                sums.seek(8 + 4 * first)
                data, stored = file.read(count * step), sums.read(4 * count)
                if len(stored) < 4 * count or _mixed(data, step) != _xor(stored, ">u4"):
                    raise OSError(f"it does not match its checksum in .{name}.crc")


def _mixed(data: bytes, step: int) -> int:
    """The XOR of the CRCs of each `step` bytes."""
    whole = len(data) // step
    chunks = np.frombuffer(data, np.uint8, whole * step).reshape(whole, step)
    mixed = zlib.crc32(np.bitwise_xor.reduce(chunks, axis=0).tobytes())
    if whole % 2 == 0:
        mixed ^= zlib.crc32(bytes(step))
    return mixed ^ zlib.crc32(data[whole * step :])


def _xor(data: bytes, dtype: str) -> int:
    return int(np.bitwise_xor.reduce(np.frombuffer(data, dtype)))
