"""A file or folder on any store, and whether one lies inside another."""

from __future__ import annotations

import re
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_URI = re.compile(r"(?s)(?:([\w+.-]+):)?(?://([^/]*?)(?::(\d+))?(?=/|$))?(.*)")
#: Schemes that are other ways to the same store.
_SAME_STORE = {
    "s3a": "s3",
    "s3n": "s3",
    "gcs": "gs",
    "abfss": "abfs",
    "wasbs": "wasb",
}


class Place(ABC):
    """A file or folder, which need not exist. `str(place)` is a path that Spark accepts.

    A store's failure is an OSError, whichever client met it.
    """

    #: The path on this machine, when the place is on its file system.
    local: Path | None = None

    @abstractmethod
    def __truediv__(self, name: str) -> Place: ...

    @property
    @abstractmethod
    def parent(self) -> Place:
        """The folder that holds this place. The root is its own parent."""

    @property
    def name(self) -> str:
        return str(self).rstrip("/").rpartition("/")[2]

    @property
    @abstractmethod
    def renames_atomically(self) -> bool:
        """Whether the store is known to move a folder in one step. Object stores copy it."""

    @abstractmethod
    def exists(self) -> bool: ...

    @abstractmethod
    def is_dir(self) -> bool: ...

    @abstractmethod
    def children(self) -> list[Place]:
        """What a folder holds, sorted by name."""

    @abstractmethod
    def files(self) -> list[str]:
        """The relative path of each file at any depth, sorted. Empty unless this is a folder."""

    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def modified(self) -> int:
        """In whole seconds since 1970, which is all that some stores keep."""

    @abstractmethod
    def read(self, count: int, offset: int = 0) -> bytes:
        """Up to `count` bytes of a file, from `offset`."""

    @abstractmethod
    def write(self, content: bytes) -> None:
        """Create or replace a small file, and any folders above it."""

    @abstractmethod
    def write_if_absent(self, content: bytes) -> None:
        """`write`, unless the file is there. Atomic only if the client has conditional writes."""

    @abstractmethod
    def rename(self, target: Place) -> None:
        """Move to `target`, which must not exist."""

    @abstractmethod
    def delete(self) -> None:
        """Remove the file or the whole folder, if it is there."""

    @abstractmethod
    def delete_if_empty(self) -> None: ...

    @abstractmethod
    def resolved(self) -> Place:
        """The same place under its one true name: no links, mounts or `..`."""

    @abstractmethod
    def upload(self, file: Path) -> None:
        """Copy a local file to here."""

    @abstractmethod
    def download(self, file: Path) -> None:
        """Copy this file to a local one."""

    @contextmanager
    def as_local_file(self) -> Iterator[Path]:
        """This file on the local disk, copied there for the while if need be."""
        if self.local is not None:
            yield self.local
            return
        with tempfile.TemporaryDirectory(prefix="jlspark-") as folder:
            self.download(Path(folder, "file"))
            yield Path(folder, "file")

    def content(self) -> bytes | None:
        """The whole file, or None if it is not there."""
        try:
            with self.as_local_file() as path:
                return path.read_bytes()
        except FileNotFoundError:
            return None
        except OSError:
            if self.exists():
                raise
            return None


def within(inner: Place, outer: Place) -> bool:
    """Whether `inner` is `outer` or lies under it, however each spells its store."""
    if inner.local is not None and outer.local is not None:
        # samefile also sees through bind mounts and file systems that ignore letter case.
        return any(
            path == outer.local
            or (path.exists() and outer.local.exists() and path.samefile(outer.local))
            for path in (inner.local, *inner.local.parents)
        )
    (store, port, steps), (other, other_port, above) = _address(inner), _address(outer)
    if steps[: len(above)] != above:
        return False
    if store == other and (port == other_port or None in (port, other_port)):
        return True
    # A host has many names, and a store many doors. Only what lies behind them can tell.
    for _ in steps[len(above) :]:
        inner = inner.parent
    return _look_alike(inner, outer)


def is_same(one: Place, other: Place) -> bool:
    return within(one, other) and within(other, one)


def _address(place: Place) -> tuple[tuple[str, str], str | None, list[str]]:
    """The store's kind and host, the port if one is spelled, and the steps of the path."""
    found = _URI.fullmatch(str(place))
    assert found is not None
    scheme = (found[1] or "file").lower()
    store = _SAME_STORE.get(scheme, scheme), (found[2] or "").lower().rstrip(".")
    return store, found[3], [step for step in found[4].split("/") if step]


def _look_alike(one: Place, other: Place) -> bool:
    """Whether both hold the same names, down to a file of the same size and time."""
    if not (one.exists() and other.exists()) or one.is_dir() != other.is_dir():
        return False
    if not one.is_dir():
        return (one.size(), one.modified()) == (other.size(), other.modified())
    # Some clients hide checksum files, whose names start with a dot.
    ours, theirs = ([c.name for c in p.children() if c.name[0] != "."] for p in (one, other))
    return ours == theirs and any(_look_alike(one / n, other / n) for n in ours[-1:] + ours[:1])
