"""Files and folders by path or URI, with or without a JVM."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import pyarrow as pa
from pyarrow import fs as arrow_fs

from jlspark.core.errors import InputError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")


class Place(ABC):
    """A file or folder, which need not exist. `str(place)` is a path that Spark accepts."""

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

    @abstractmethod
    def exists(self) -> bool: ...

    @abstractmethod
    def is_dir(self) -> bool: ...

    @abstractmethod
    def children(self) -> list[Place]:
        """What a folder holds, sorted by name."""

    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def read(self, count: int, offset: int = 0) -> bytes:
        """Up to `count` bytes of a file, from `offset`."""

    @abstractmethod
    def write(self, content: bytes) -> None:
        """Create or replace a small file, and any folders above it."""

    @abstractmethod
    def rename(self, target: Place) -> None:
        """Move to `target`, which must not exist."""

    @abstractmethod
    def delete(self) -> None:
        """Remove the file or the whole folder, if it is there."""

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


class _ArrowPlace(Place):
    """A local file, or one in a store that pyarrow opens without a JVM."""

    def __init__(self, files: Any, path: str, prefix: str = "") -> None:
        self._files, self._path, self._prefix = files, path, prefix
        if isinstance(files, arrow_fs.LocalFileSystem):
            self.local = Path(path)

    def __str__(self) -> str:
        return self._prefix + self._path

    def _at(self, path: str) -> Place:
        return _ArrowPlace(self._files, path, self._prefix)

    def __truediv__(self, name: str) -> Place:
        return self._at(f"{self._path.rstrip('/')}/{name}")

    @property
    def parent(self) -> Place:
        return self._at(os.path.dirname(self._path) or self._path)

    def exists(self) -> bool:
        return bool(self._files.get_file_info(self._path).type != arrow_fs.FileType.NotFound)

    def is_dir(self) -> bool:
        return bool(self._files.get_file_info(self._path).type == arrow_fs.FileType.Directory)

    def children(self) -> list[Place]:
        found = self._files.get_file_info(arrow_fs.FileSelector(self._path))
        return [self._at(path) for path in sorted(info.path for info in found)]

    def size(self) -> int:
        return int(self._files.get_file_info(self._path).size)

    def read(self, count: int, offset: int = 0) -> bytes:
        with self._files.open_input_file(self._path) as file:
            return bytes(file.read_at(max(0, min(count, file.size() - offset)), offset))

    def _create(self) -> Any:
        self._files.create_dir(os.path.dirname(self._path))
        return self._files.open_output_stream(self._path, compression=None)

    def write(self, content: bytes) -> None:
        with self._create() as file:
            file.write(content)

    def rename(self, target: Place) -> None:
        self._files.move(self._path, str(target).removeprefix(self._prefix))

    def delete(self) -> None:
        if self.is_dir():
            self._files.delete_dir(self._path)
        elif self.exists():
            self._files.delete_file(self._path)

    def resolved(self) -> Place:
        return self._at(os.path.realpath(self._path)) if self.local else self

    def upload(self, file: Path) -> None:
        with file.open("rb") as source, self._create() as target:
            shutil.copyfileobj(source, target)

    def download(self, file: Path) -> None:
        with self._files.open_input_file(self._path) as source, file.open("wb") as target:
            shutil.copyfileobj(source, target)


class _HadoopPlace(Place):
    """A place reached with Spark's own connectors and credentials.

    pyspark has no public file API, so this class alone talks to the JVM directly.
    """

    def __init__(self, jvm: Any, conf: Any, path: Any) -> None:
        self._jvm, self._conf = jvm, conf
        self._files = path.getFileSystem(conf)
        self._path = self._files.makeQualified(path)

    def __str__(self) -> str:
        return str(self._path.toString())

    def _at(self, path: Any) -> Place:
        return _HadoopPlace(self._jvm, self._conf, path)

    def _parse(self, text: str) -> Any:
        return self._jvm.org.apache.hadoop.fs.Path(text)

    def __truediv__(self, name: str) -> Place:
        return self._at(self._parse(f"{str(self).rstrip('/')}/{name}"))

    @property
    def parent(self) -> Place:
        return self._at(self._path.getParent() or self._path)

    def exists(self) -> bool:
        return bool(self._files.exists(self._path))

    def is_dir(self) -> bool:
        return self.exists() and bool(self._files.getFileStatus(self._path).isDirectory())

    def children(self) -> list[Place]:
        return sorted((self._at(s.getPath()) for s in self._files.listStatus(self._path)), key=str)

    def size(self) -> int:
        return int(self._files.getFileStatus(self._path).getLen())

    def read(self, count: int, offset: int = 0) -> bytes:
        stream = self._files.open(self._path)
        try:
            stream.seek(offset)
            wanted = max(0, min(count, self.size() - offset))
            return bytes(self._jvm.org.apache.commons.io.IOUtils.readFully(stream, wanted))
        finally:
            stream.close()

    def write(self, content: bytes) -> None:
        stream = self._files.create(self._path, True)
        try:
            stream.write(bytearray(content))
        finally:
            stream.close()

    def rename(self, target: Place) -> None:
        # Hadoop would move a folder *into* an existing one, and reports failure by value.
        if target.exists() or not self._files.rename(self._path, self._parse(str(target))):
            raise OSError(f"Could not rename {self} to {target}.")

    def delete(self) -> None:
        if self.exists() and not self._files.delete(self._path, True):
            raise OSError(f"Could not delete {self}.")

    def resolved(self) -> Place:
        if not self.exists():
            return self if self._path.isRoot() else self.parent.resolved() / self.name
        real = self._files.resolvePath(self._path)
        if real.toUri().getScheme() == "file":
            return _local(real.toUri().getPath()).resolved()
        return self._at(real)

    def upload(self, file: Path) -> None:
        self._files.copyFromLocalFile(False, True, self._parse(f"file:{file}"), self._path)

    def download(self, file: Path) -> None:
        self._files.copyToLocalFile(False, self._path, self._parse(f"file:{file}"), True)


def is_remote(path: str) -> bool:
    """Whether `path` is a URI of something other than this machine's files."""
    return bool(_SCHEME.match(path)) and not path.startswith("file:")


def _local(path: str) -> Place:
    # `link/..` means the parent of the link's target, which abspath would get wrong.
    absolute = os.path.realpath(path) if ".." in Path(path).parts else os.path.abspath(path)
    return _ArrowPlace(arrow_fs.LocalFileSystem(), absolute)


def locate_from_jvm(path: str | os.PathLike[str], spark: SparkSession) -> Place:
    """`locate`, but a relative path starts in the JVM's working folder, which never moves."""
    place, session = locate(path, spark), cast(Any, spark)
    if place.local is None or _SCHEME.match(os.fspath(path)) or "connect" in type(spark).__module__:
        return place
    return _local(os.path.join(session._jvm.System.getProperty("user.dir"), path))


def locate(path: str | os.PathLike[str], spark: SparkSession | None = None) -> Place:
    """Find `path` as `spark` would, or as pyarrow does when there is no JVM at hand."""
    text = os.fspath(path)
    if not text:
        raise InputError("A path is empty. Give a file, a folder or a URI.")
    if text.startswith("file:/"):
        local = re.sub(r"^file:(//(localhost)?(?=/))?", "", text)
        found = _local(local)
        assert isinstance(found, _ArrowPlace)
        return _ArrowPlace(found._files, found._path, "file:")
    session: Any = spark
    if session is not None and "connect" not in type(session).__module__:
        conf = session._jsparkSession.sessionState().newHadoopConf()
        if not _SCHEME.match(text) and conf.get("fs.defaultFS").startswith("file:"):
            return _local(text)
        from py4j.protocol import Py4JJavaError

        try:
            return _HadoopPlace(session._jvm, conf, session._jvm.org.apache.hadoop.fs.Path(text))
        except Py4JJavaError as error:
            raise InputError(
                f"Spark cannot reach {text}: {error.java_exception.getMessage()}. "
                "Check the URI, and that its connector is on Spark's class path."
            ) from None
    if not _SCHEME.match(text):
        return _local(text)
    try:
        files, inner = arrow_fs.FileSystem.from_uri(re.sub(r"^s3[an]:", "s3:", text))
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"Cannot open {text} without Spark ({error}). Copy it to a local folder."
        ) from None
    return _ArrowPlace(files, inner, text.rstrip("/").removesuffix(inner))
