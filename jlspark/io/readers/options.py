"""What a reader is asked, and what it answers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from pyspark.sql import DataFrame

from jlspark.io.readers.globs import Glob

#: Text formats add this column: the raw line where it could not be parsed, and null elsewhere.
UNREADABLE = "_unreadable"


@dataclass(frozen=True)
class ReadOptions:
    """How to read an input. Each field is the flag of the same name; None means "detect"."""

    format: str | None = None
    #: For Spark's reader. The values may be secrets, so they are never shown.
    options: Mapping[str, str] = field(default_factory=dict, repr=False)
    input_col: str | None = None
    input_cols: tuple[str, ...] = ()
    exclude_cols: tuple[str, ...] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    index_base: int | None = None
    input_dim: int | None = None
    #: A column of numbers that is read beside the features.
    label_col: str | None = None


@dataclass(frozen=True)
class Fitted:
    """What a stored model knows about the input it was fitted on."""

    width: int
    columns: tuple[str, ...] | None = None
    index_base: int | None = None
    vector_column: str | None = None


@dataclass(frozen=True)
class Input:
    """An input, ready to be turned into matrices."""

    frame: DataFrame
    #: The exact name of one vector column, or the names of several scalar columns in order.
    features: str | tuple[str, ...]
    format: str
    #: The number of the first feature, for libsvm.
    index_base: int | None = None
    #: Sentences for the user on what was detected and picked.
    notes: tuple[str, ...] = ()
    #: The files and folders that are read, which an output must not replace.
    paths: tuple[str, ...] = ()
    #: The glob that found them, which an output must not match.
    glob: Glob | None = None
