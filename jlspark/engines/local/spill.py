"""A temporary file that keeps what was costly to read, for the passes that follow."""

from __future__ import annotations

import mmap
import pickle
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any, NamedTuple, TypeVar

T = TypeVar("T")
#: The most that it takes of the folder for temporary files, which may itself be in memory.
_MOST_BYTES, _MOST_SHARE = 2**31, 0.25
_ALIGNMENT = 64  # as Arrow prefers


class _Stored(NamedTuple):
    start: int
    size: int
    #: Where in that range each array's buffer lies, and last the pickle that names them.
    parts: list[slice]


class Spill:
    """The file has no name, so nothing else can change it, and it is gone however a run ends."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._size = self._limit = 0
        self._pieces: dict[int, list[_Stored]] = {}
        self._lock = threading.Lock()
        with suppress(OSError):  # such as a machine with no folder for temporary files
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            free = shutil.disk_usage(tempfile.gettempdir()).free
            self._limit = min(_MOST_BYTES, int(_MOST_SHARE * free))

    def cached(self, piece: int, items: Iterator[T]) -> Iterator[T]:
        """Yield the piece's stored items, or else `items`, which are stored if there is room."""
        if piece in self._pieces:
            yield from map(self._read, self._pieces[piece])
            return
        stored = []
        for item in items:
            stored.append(self._write(item))
            yield item
        if all(stored):
            self._pieces[piece] = list(filter(None, stored))

    def _write(self, item: object) -> _Stored | None:
        if self._file is None or self._size >= self._limit:
            return None
        buffers: list[pickle.PickleBuffer] = []
        pickled = pickle.dumps(item, protocol=5, buffer_callback=buffers.append)
        views, parts, size = [*(buffer.raw() for buffer in buffers), memoryview(pickled)], [], 0
        for view in views:
            start = _round_up(size, _ALIGNMENT)
            parts.append(slice(start, size := start + len(view)))
        with self._lock, suppress(OSError):
            start = _round_up(self._size, mmap.ALLOCATIONGRANULARITY)
            self._size = start + size
            for view, part in zip(views, parts, strict=True):
                self._file.seek(start + part.start)
                if self._file.write(view) != len(view):
                    raise OSError("The disk is full.")
            return _Stored(start, size, parts)
        self._limit = 0
        return None

    def _read(self, stored: _Stored) -> Any:
        """Map the item, so that a pass pays only for the arrays that it uses."""
        assert self._file is not None
        number = self._file.fileno()
        data = memoryview(
            mmap.mmap(number, stored.size, access=mmap.ACCESS_READ, offset=stored.start)
        )
        *buffers, pickled = (data[part] for part in stored.parts)
        return pickle.loads(pickled, buffers=buffers)


def _round_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit
