"""Finding files and folders by path or URI, with or without a JVM."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

from jlspark.core.errors import InputError
from jlspark.io.arrow_place import on_a_store, on_this_machine
from jlspark.io.place import Place

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

__all__ = ["Place", "is_remote", "locate", "locate_from_jvm"]

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")


def is_remote(path: str) -> bool:
    """Whether `path` is a URI of something other than this machine's files."""
    return bool(_SCHEME.match(path)) and not path.startswith("file:")


def locate_from_jvm(path: str | os.PathLike[str], spark: SparkSession) -> Place:
    """`locate`, but a relative path starts in the JVM's working folder, which never moves."""
    place, session = locate(path, spark), cast(Any, spark)
    if place.local is None or _SCHEME.match(os.fspath(path)) or "connect" in type(spark).__module__:
        return place
    return on_this_machine(os.path.join(session._jvm.System.getProperty("user.dir"), path))


def locate(
    path: str | os.PathLike[str],
    spark: SparkSession | None = None,
    properties: Mapping[str, str] | None = None,
) -> Place:
    """Find `path` as `spark` would, or with pyarrow and Spark's `properties` if there is no JVM."""
    text = os.fspath(path)
    if not text:
        raise InputError("A path is empty. Give a file, a folder or a URI.")
    if text.startswith("file:/"):
        return on_this_machine(re.sub(r"^file:(//(localhost)?(?=/))?", "", text), "file:")
    session: Any = spark
    if session is not None and "connect" not in type(session).__module__:
        from jlspark.io.hadoop_place import through_spark

        conf = session._jsparkSession.sessionState().newHadoopConf()
        if _SCHEME.match(text) or not conf.get("fs.defaultFS").startswith("file:"):
            return through_spark(session._jvm, conf, text)
    return on_a_store(text, properties or {}) if _SCHEME.match(text) else on_this_machine(text)
