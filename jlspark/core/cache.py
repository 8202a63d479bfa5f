"""What a process has regenerated from seeds, kept under one memory cap."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

CACHE_BYTES = 2**30

T = TypeVar("T")
_entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
_lock = threading.RLock()


def cached(key: Hashable, size: int, make: Callable[[], T]) -> T:
    """Return `make()`, about `size` bytes, dropping the least recently used to make room."""
    with _lock:
        if key not in _entries:
            while _entries and size + sum(held for _, held in _entries.values()) > CACHE_BYTES:
                _entries.popitem(last=False)
            _entries[key] = make(), size
        _entries.move_to_end(key)
        value: T = _entries[key][0]
        return value
