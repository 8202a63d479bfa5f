"""The checksums that Hadoop keeps beside a local file, which Spark's own scan verifies."""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterable

import numpy as np

_MAGIC = b"crc\0"
_HEADER_BYTES = 8  # the magic, and then the size of a chunk
_CHUNKS_AT_ONCE = 2**11


def exist(path: str) -> bool:
    return os.path.exists(_crc_path(path))


def _crc_path(path: str) -> str:
    folder, name = os.path.split(path)
    return os.path.join(folder, f".{name}.crc")


def verify(path: str, spans: Iterable[tuple[int, int]]) -> None:
    """Raise `OSError` if these ranges of the file's bytes do not match `.NAME.crc` beside it.

    That holds a CRC-32 for each few hundred bytes. A CRC is affine, so the XOR of many of them
    follows from the XOR of their chunks, which NumPy takes at the speed of memory.
    """
    if not exist(path):
        return
    with open(_crc_path(path), "rb") as crc_file, open(path, "rb") as file:
        header = crc_file.read(_HEADER_BYTES)
        chunk_size = int.from_bytes(header[4:], "big")
        if header[:4] != _MAGIC or not chunk_size:
            return  # Hadoop ignores such a file too
        for start, stop in spans:
            chunks = range(start // chunk_size, -(-stop // chunk_size))
            for first in chunks[::_CHUNKS_AT_ONCE]:
                count = min(_CHUNKS_AT_ONCE, chunks.stop - first)
                file.seek(first * chunk_size)
                crc_file.seek(_HEADER_BYTES + 4 * first)
                data, stored = file.read(count * chunk_size), crc_file.read(4 * count)
                if len(stored) < 4 * count or _xor_of_crcs(data, chunk_size) != _xor(stored):
                    raise OSError(
                        f"it does not match its checksum in .{os.path.basename(path)}.crc"
                    )


def _xor_of_crcs(data: bytes, chunk_size: int) -> int:
    """Return the XOR of the CRCs of each `chunk_size` bytes."""
    full_chunks = len(data) // chunk_size
    chunks = np.frombuffer(data, np.uint8, full_chunks * chunk_size).reshape(-1, chunk_size)
    result = zlib.crc32(np.bitwise_xor.reduce(chunks, axis=0).tobytes())
    if full_chunks % 2 == 0:
        result ^= zlib.crc32(bytes(chunk_size))
    return result ^ zlib.crc32(data[full_chunks * chunk_size :])


def _xor(crcs: bytes) -> int:
    return int(np.bitwise_xor.reduce(np.frombuffer(crcs, ">u4")))
