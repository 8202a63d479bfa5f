"""The files behind a path or a glob."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import unquote

from pyspark.sql import SparkSession

from jlspark.core.errors import InputError, suggestion
from jlspark.io.readers.globs import WILDCARD, Glob, literal
from jlspark.io.storage import Place, locate


@dataclass(frozen=True)
class Source:
    """A file, folder or glob that the user named."""

    text: str
    #: What to hand to Spark, which reads every path as a glob.
    pattern: str
    #: The file or folder itself, or the deepest folder above a glob's first wildcard.
    root: Place
    glob: Glob | None = None

    @property
    def is_folder(self) -> bool:
        return self.glob is None and self.root.is_dir()

    @property
    def paths(self) -> tuple[str, ...]:
        return tuple(map(str, self.glob.matches if self.glob else [self.root]))


def _is_hidden(name: str) -> bool:
    """Whether Spark passes over a file or folder of this name."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def find_source(spark: SparkSession, text: str) -> Source | None:
    """Resolve `text`, or return None if it is neither a path that exists nor a glob."""
    place = locate(text, spark)
    if place.exists():
        if _is_hidden(place.name) and not place.is_dir():
            raise InputError(f"Spark ignores files that start with _ or a dot. Rename {text}.")
        return Source(text, literal(place), place)
    wildcard = WILDCARD.search(text)
    if wildcard is None:
        return None
    folder = text[: text.rfind("/", 0, wildcard.start()) + 1]
    root, rest = locate(folder or ".", spark), text[len(folder) :]
    glob = Glob.expand(root, rest)
    if not glob.matches:
        raise InputError(f"No file matches {text}. Check the path.")
    return Source(text, f"{literal(root).rstrip('/')}/{rest}", root, glob)


def not_found(spark: SparkSession, text: str) -> InputError:
    """The error for a path that does not exist."""
    place = locate(text, spark)
    nearby = place.parent.children() if place.local and place.parent.is_dir() else []
    return InputError(
        f"The input {text} does not exist.{suggestion(place.name, (p.name for p in nearby))} "
        "Give a file, a folder, a glob or the name of a catalog table."
    )


def no_files(source: Source) -> InputError:
    """The error for a source that holds nothing to read."""
    remedy = "Check the path, and the job that writes it."
    if source.is_folder:
        remedy = (
            "Check the path; to read folders inside it that are not named key=value, add "
            "--option recursiveFileLookup=true."
        )
    return InputError(f"The input {source.text} is empty: it has no data. {remedy}")


def list_files(spark: SparkSession, source: Source, options: Mapping[str, str]) -> list[Place]:
    """Every file with content that Spark would read, sorted by path."""
    uris = spark.read.options(**options).text(source.pattern).inputFiles()
    files = [file for uri in sorted(uris) if (file := locate(unquote(uri), spark)).size()]
    if not files:
        raise no_files(source)
    return files


def some_files(folder: Place) -> list[Place]:
    """A few of the files under `folder`, found without listing all of it."""
    if not folder.is_dir():
        return [folder]
    children = [child for child in folder.children() if not _is_hidden(child.name)]
    sample = children if len(children) <= 20 else children[:10] + children[-10:]
    files = [child for child in sample if not child.is_dir() and child.size()]
    inner = (some_files(child) for child in children if child.is_dir())
    return files or next(filter(None, inner), [])


def unread_folders(source: Source, options: Mapping[str, str]) -> list[str]:
    """A note on the inner folders that Spark passes over without a word, if there are any."""
    recursive = options.get("recursivefilelookup", "").lower() == "true"
    if recursive or not source.is_folder:
        return []
    # Names with a dot are taken for files, which saves a request for each on a remote store.
    plain = (child for child in source.root.children() if not re.search(r"^_|[.=]", child.name))
    names = [child.name for child in plain if child.is_dir()]
    if not names:
        return []
    return [
        f"Folders inside the input, such as {names[0]!r}, were not read. "
        "Add --option recursiveFileLookup=true to read them."
    ]
