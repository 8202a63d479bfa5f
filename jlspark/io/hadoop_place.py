"""Places reached with Spark's own connectors and credentials.

pyspark has no public file API, so this module talks to the JVM directly.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from py4j.protocol import Py4JJavaError

from jlspark.core.errors import InputError
from jlspark.core.outages import is_outage
from jlspark.io.arrow_place import on_this_machine
from jlspark.io.messages import scrub
from jlspark.io.place import Place

_ATOMIC = ("file", "hdfs", "webhdfs", "swebhdfs", "ofs", "o3fs", "adl", "maprfs")


@contextmanager
def _os_errors() -> Iterator[None]:
    try:
        yield
    except Py4JJavaError as error:
        text = scrub(str(error.java_exception.toString()), {})
        missing = text.startswith("java.io.FileNotFoundException")
        raise (FileNotFoundError if missing else OSError)(text) from None


class _Client:
    """A Hadoop file system, and the classes used with it."""

    def __init__(self, jvm: Any, conf: Any, uri: str) -> None:
        self.jvm, self.conf, self.find = jvm, conf, cache(lambda name: getattr(jvm, name))
        self.path = self.find("org.apache.hadoop.fs.Path")
        self.files = self.path(uri).getFileSystem(conf)

    def place(self, uri: str) -> HadoopPlace:
        return HadoopPlace(self, str(self.files.makeQualified(self.path(uri)).toString()))

    def names(self, statuses: Any) -> list[str]:
        """The paths of an array of statuses, in a few calls rather than several for each."""
        exact = self._as_array_of("org.apache.hadoop.fs.FileStatus", statuses)
        paths = self.find("org.apache.hadoop.fs.FileUtil").stat2Paths(exact)
        objects = self._as_array_of("java.lang.Object", paths)
        joined = self.find("org.apache.commons.lang3.StringUtils").join(objects, "\0")
        return sorted(filter(None, joined.split("\0")))

    def _as_array_of(self, kind: str, array: Any) -> Any:
        """py4j passes an array only if its type is exactly the parameter's."""
        element, length = self.find("java.lang.Class").forName(kind), len(array)
        copy = self.find("java.lang.reflect.Array").newInstance(element, length)
        self.find("java.lang.System").arraycopy(array, 0, copy, 0, length)
        return copy


class HadoopPlace(Place):
    def __init__(self, client: _Client, uri: str) -> None:
        self._client, self._files, self._uri = client, client.files, uri

    @cached_property
    def _path(self) -> Any:
        return self._client.path(self._uri)

    def __str__(self) -> str:
        return self._uri

    def __truediv__(self, name: str) -> Place:
        uri = f"{self._uri.rstrip('/')}/{name}"
        is_plain = {"", ".", ".."}.isdisjoint(name.split("/"))
        return HadoopPlace(self._client, uri) if is_plain else self._client.place(uri)

    @property
    def parent(self) -> Place:
        return HadoopPlace(self._client, str((self._path.getParent() or self._path).toString()))

    @property
    @_os_errors()
    def renames_atomically(self) -> bool:
        scheme = self._uri.partition(":")[0].lower()
        if scheme in ("abfs", "abfss"):  # only with a hierarchical namespace, which brings ACLs
            return bool(self._files.hasPathCapability(self._path, "fs.capability.paths.acls"))
        if scheme == "viewfs" and not str(real := self.resolved()).startswith("viewfs:"):
            return real.renames_atomically
        return scheme in _ATOMIC

    @_os_errors()
    def exists(self) -> bool:
        return bool(self._files.exists(self._path))

    @_os_errors()
    def is_dir(self) -> bool:
        return bool(self._files.isDirectory(self._path))

    @_os_errors()
    def children(self) -> list[Place]:
        found = self._client.names(self._files.listStatus(self._path))
        return [self / uri.rpartition("/")[2] for uri in found]

    def files(self) -> list[str]:
        iterators = self._client.find("org.apache.hadoop.util.functional.RemoteIterators")
        with suppress(FileNotFoundError), _os_errors():
            found = iterators.toList(self._files.listFiles(self._path, True))
            uris, depth = self._client.names(found.toArray()), len(_steps(self._uri))
            return list(filter(None, ("/".join(_steps(uri)[depth:]) for uri in uris)))
        return []

    @_os_errors()
    def size(self) -> int:
        return int(self._files.getFileStatus(self._path).getLen())

    @_os_errors()
    def modified(self) -> int:
        return int(self._files.getFileStatus(self._path).getModificationTime()) // 1000

    @_os_errors()
    def read(self, count: int, offset: int = 0) -> bytes:
        stream = self._files.open(self._path)
        try:
            stream.seek(offset)
            wanted = max(0, min(count, self.size() - offset))
            tools = self._client.find("org.apache.commons.io.IOUtils")
            return bytes(tools.readFully(stream, wanted))
        finally:
            stream.close()

    @_os_errors()
    def write(self, content: bytes) -> None:
        _fill(self._files.create(self._path, True), content)

    def write_if_absent(self, content: bytes) -> None:
        try:
            with _os_errors():
                new = self._files.createFile(self._path).create().overwrite(False).recursive()
                # S3A makes the write conditional if asked, from Hadoop 3.4.2. Others ignore this.
                _fill(new.opt("fs.option.create.conditional.overwrite", "true").build(), content)
        except OSError:
            if not self.exists():
                raise

    @_os_errors()
    def rename(self, target: Place) -> None:
        if not self.renames_atomically:
            self._files.mkdirs(self._client.path(str(target.parent)))
        # Hadoop would move a folder *into* an existing one, and reports failure by value.
        if target.exists() or not self._files.rename(self._path, self._client.path(str(target))):
            raise OSError(f"Could not rename {self} to {target}.")

    def delete(self) -> None:
        with suppress(FileNotFoundError), _os_errors():
            if not self._files.delete(self._path, True) and self.exists():
                raise OSError(f"Could not delete {self}.")

    def delete_if_empty(self) -> None:
        with suppress(Py4JJavaError):
            if self.is_dir():
                self._files.delete(self._path, False)

    @_os_errors()
    def resolved(self) -> Place:
        if self._uri.startswith(("s3", "gs:")):  # no links or mounts, so no need to ask
            return self
        if not self.exists():
            return self if self._path.isRoot() else self.parent.resolved() / self.name
        real = self._files.resolvePath(self._path)
        if real.toUri().getScheme() == "file":
            return on_this_machine(real.toUri().getPath()).resolved()
        return through_spark(self._client.jvm, self._client.conf, str(real.toString()))

    @_os_errors()
    def upload(self, file: Path) -> None:
        self._files.copyFromLocalFile(False, True, self._client.path(f"file:{file}"), self._path)

    @_os_errors()
    def download(self, file: Path) -> None:
        self._files.copyToLocalFile(False, self._path, self._client.path(f"file:{file}"), True)


def through_spark(jvm: Any, conf: Any, uri: str) -> Place:
    # S3A ignores keys in a URI, and would only carry them into every task.
    uri = re.sub(r"(?i)^(s3[an]?://)[^/:@]*:(?!\d+/)[^@]*@", r"\1", uri)
    uri += "/" if re.fullmatch(r"[^/]+://[^/]+", uri) else ""  # to Hadoop, a bare host has no path
    try:
        with _os_errors():
            return _Client(jvm, conf, uri).place(uri)
    except OSError as error:
        if is_outage(str(error)):
            raise
        cause = re.sub(r"^[\w.$]+: ", "", str(error))
        raise InputError(
            f"Spark cannot reach {scrub(uri, {})}: {cause}. "
            "Check the URI, and that its connector is on Spark's class path."
        ) from None


def _steps(uri: str) -> list[str]:
    return [step for step in re.sub(r"^[^:/]+:(//[^/]*)?", "", uri).split("/") if step]


def _fill(stream: Any, content: bytes) -> None:
    try:
        stream.write(bytearray(content))
    finally:
        stream.close()
