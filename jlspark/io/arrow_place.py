"""Places that pyarrow opens without a JVM: local files, and stores."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, quote, urlencode

import pyarrow as pa
from pyarrow import fs as arrow_fs

from jlspark.core.errors import InputError
from jlspark.core.outages import is_outage
from jlspark.io.messages import scrub, secrets_among
from jlspark.io.place import Place

_CHUNK_BYTES = 2**23


class ArrowPlace(Place):
    def __init__(self, files: Any, path: str, prefix: str = "") -> None:
        self._files, self._path, self._prefix = files, path, prefix
        if isinstance(files, arrow_fs.LocalFileSystem):
            self.local = Path(path)

    def __str__(self) -> str:
        return self._prefix + self._path

    def _at(self, path: str) -> Place:
        return ArrowPlace(self._files, path, self._prefix)

    def __truediv__(self, name: str) -> Place:
        return self._at(f"{self._path.rstrip('/')}/{name}")

    @property
    def parent(self) -> Place:
        return self._at(os.path.dirname(self._path) or self._path)

    @property
    def renames_atomically(self) -> bool:
        return self._files.type_name in ("local", "hdfs")

    def exists(self) -> bool:
        return bool(self._files.get_file_info(self._path).type != arrow_fs.FileType.NotFound)

    def is_dir(self) -> bool:
        return bool(self._files.get_file_info(self._path).type == arrow_fs.FileType.Directory)

    def children(self) -> list[Place]:
        found = self._files.get_file_info(arrow_fs.FileSelector(self._path))
        return [self._at(path) for path in sorted(info.path for info in found)]

    def files(self) -> list[str]:
        if self.local is not None and not self.is_dir():
            return []
        every = arrow_fs.FileSelector(self._path, allow_not_found=True, recursive=True)
        start = len(self._path.rstrip("/")) + 1
        found = (info.path[start:] for info in self._files.get_file_info(every) if info.is_file)
        return sorted(filter(None, found))

    def size(self) -> int:
        return int(self._files.get_file_info(self._path).size)

    def modified(self) -> int:
        return int(self._files.get_file_info(self._path).mtime_ns or 0) // 10**9

    def read(self, count: int, offset: int = 0) -> bytes:
        with self._files.open_input_file(self._path) as file:
            return bytes(file.read_at(max(0, min(count, file.size() - offset)), offset))

    def _fill(self, chunks: Iterable[bytes]) -> None:
        if self.renames_atomically:  # an object store has no folders to make
            self._files.create_dir(os.path.dirname(self._path))
        file = self._files.open_output_stream(self._path, compression=None)
        try:
            with file:
                for chunk in chunks:
                    file.write(chunk)
        finally:
            # Old pyarrow tries a failed upload again as it frees the stream. Held by a
            # traceback, it would do that at any later time, over a newer file.
            del file

    def write(self, content: bytes) -> None:
        self._fill([content])

    def write_if_absent(self, content: bytes) -> None:
        if not self.exists():  # pyarrow has no conditional write
            self.write(content)

    def rename(self, target: Place) -> None:
        self._files.move(self._path, str(target).removeprefix(self._prefix))

    def delete(self) -> None:
        kind = self._files.get_file_info(self._path).type
        with suppress(FileNotFoundError):
            if kind == arrow_fs.FileType.Directory:
                self._files.delete_dir(self._path)
            elif kind != arrow_fs.FileType.NotFound:
                self._files.delete_file(self._path)

    def delete_if_empty(self) -> None:
        with suppress(OSError):
            if self.local is not None:
                self.local.rmdir()
            elif self.is_dir() and not self.children():
                self._files.delete_dir(self._path)

    def resolved(self) -> Place:
        return self._at(os.path.realpath(self._path)) if self.local else self

    def upload(self, file: Path) -> None:
        with file.open("rb") as source:
            self._fill(iter(lambda: source.read(_CHUNK_BYTES), b""))

    def download(self, file: Path) -> None:
        with self._files.open_input_file(self._path) as source, file.open("wb") as target:
            shutil.copyfileobj(source, target, _CHUNK_BYTES)


def on_this_machine(path: str, prefix: str = "") -> Place:
    # `link/..` means the parent of the link's target, which abspath would get wrong.
    absolute = os.path.realpath(path) if ".." in Path(path).parts else os.path.abspath(path)
    return ArrowPlace(arrow_fs.LocalFileSystem(), absolute, prefix)


def on_a_store(uri: str, properties: Mapping[str, str]) -> Place:
    """`properties` are Spark's, from which an S3 store's address and keys are taken."""
    s3 = re.fullmatch(r"(?is)(s3[an]?://)([^/:@]*:[^@]*@)?([^?]*)\??(.*)", uri)
    try:
        files, inner = arrow_fs.FileSystem.from_uri(_for_s3(s3, properties) if s3 else uri)
    except (pa.ArrowException, OSError) as error:
        said = scrub(f"Cannot open {uri} without Spark ({error}).", secrets_among(properties))
        if is_outage(str(error)):
            raise OSError(said) from None
        raise InputError(f"{said} Copy it to a local folder.") from None
    inner = inner.rstrip("/") or inner
    # A place's name ends up in messages, so it leaves out the URI's keys and options.
    shown = re.sub(r"(?<=://)[^/:@]*:[^@/]*@|\?.*", "", uri).rstrip("/")
    return ArrowPlace(files, inner, s3[1] if s3 else shown.removesuffix(inner))


def _for_s3(uri: re.Match[str], properties: Mapping[str, str]) -> str:
    """pyarrow's URI for the store that Spark would reach. Left to itself, it would ask Amazon."""
    _, login, path, query = uri.groups("")
    bucket = re.split("[/:]", path)[0]

    def setting(key: str, *variables: str) -> str:
        keys = (f"spark.hadoop.fs.s3a.{own}{key}" for own in (f"bucket.{bucket}.", ""))
        return next(filter(None, [*map(properties.get, keys), *map(os.getenv, variables)]), "")

    options = {"region": setting("endpoint.region", "AWS_REGION", "AWS_DEFAULT_REGION")}
    if endpoint := setting("endpoint", "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"):
        scheme, _, host = endpoint.rstrip("/").rpartition("://")
        plain = setting("connection.ssl.enabled").lower() == "false"
        options |= {"endpoint_override": host, "scheme": scheme or ("http" if plain else "https")}
    elif not setting("endpoint.region"):
        options = {}  # on Amazon, a bucket may lie outside the caller's own region
    options = {key: value for key, value in options.items() if value} | dict(parse_qsl(query))
    keys = setting("access.key"), setting("secret.key")
    if not login and all(keys) and not setting("session.token"):
        login = ":".join(quote(key, safe="") for key in keys) + "@"
    # Spark takes the path as it is written, and pyarrow would decode it.
    inside = quote(path.partition("/")[2])
    return f"s3://{login.replace('/', '%2F')}{bucket}/{inside}?{urlencode(options)}"
