"""The options of a reader, and the opened input that it returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from jlspark.core.errors import BadRowError, InputError, whole_number
from jlspark.core.limits import MAX_WIDTH
from jlspark.core.table import Features, InputLayout
from jlspark.readers.globs import Glob

_DELIMITED = ("csv", "tsv")
TEXT_FORMATS = (*_DELIMITED, "json", "libsvm")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_FORMATS_OF_FLAG = {
    "encoding": TEXT_FORMATS,
    "delimiter": _DELIMITED,
    "decimal": _DELIMITED,
    "header": _DELIMITED,
    "skip_rows": _DELIMITED,
    "index_base": ("libsvm",),
    "input_dim": ("libsvm",),
}


@dataclass(frozen=True)
class ReadOptions:
    """How to read an input. Most fields are the flag of the same name; None means "detect"."""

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
    #: Columns of numbers that are read beside the features.
    label_col: str | None = None
    weight_col: str | None = None
    #: Whether the other columns will be written out, and so must be read exactly.
    carries: bool = True
    #: Whether an empty cell is a missing value that will be filled, and makes no row bad.
    allows_missing: bool = False
    #: False for a caller that will find its own input among the columns, such as codes.
    picks_features: bool = True
    #: Given when a stored model will meet the rows, so that they are read as its own were.
    fitted: InputLayout = field(default_factory=InputLayout)
    fitted_width: int | None = None

    def __post_init__(self) -> None:
        if self.input_col is not None and self.input_cols:
            raise InputError("Give --input-col or --input-cols, not both.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be . or , and not {self.decimal!r}.")
        if self.delimiter is not None and (not self.delimiter or "\n" in self.delimiter):
            raise InputError("--delimiter must be a character such as ';', or 'tab' or 'space'.")
        if self.skip_rows is not None:
            whole_number("--skip-rows", self.skip_rows, least=0, most=10_000)
        if self.index_base is not None:
            whole_number("--index-base", self.index_base, least=0, most=1)
        if self.input_dim is not None:
            whole_number("--input-dim", self.input_dim, most=MAX_WIDTH)

    def for_text(self) -> ReadOptions:
        """Take Spark's spellings of the text flags, such as --option sep=;, as those flags.

        The keys of the options that remain are in lower case, which the text readers rely on.
        """
        rest = {key.lower(): value for key, value in self.options.items()}
        encoding = rest.pop("encoding", None) or rest.pop("charset", None)
        delimiter = self.delimiter or rest.get("sep") or rest.get("delimiter")
        header = rest["header"].lower() == "true" if "header" in rest else None
        width = rest.get("numfeatures", "")
        return replace(
            self,
            options=rest,
            encoding=self.encoding or encoding,
            delimiter=_DELIMITER_NAMES.get(delimiter or "", delimiter),
            header=header if self.header is None else self.header,
            input_dim=self.input_dim or (int(width) if width.isdecimal() else None),
        )

    def idle_flags(self, format: str) -> list[str]:
        return [
            f"--{name.replace('_', '-')} has no effect on {format} input."
            for name, formats in _FORMATS_OF_FLAG.items()
            if getattr(self, name) is not None and format not in formats
        ]


@dataclass(frozen=True)
class Input:
    """An input, ready to be turned into matrices."""

    #: A DataFrame, or a `BatchSource` for rows that Python reads.
    frame: Any
    #: The exact name of one vector column, or the names of several scalar columns in order.
    features: Features
    format: str
    #: The number of the first feature, for libsvm.
    index_base: int | None = None
    #: Sentences for the user on what was detected and picked.
    notes: tuple[str, ...] = ()
    #: The files and folders that are read, which an output must not replace.
    paths: tuple[str, ...] = ()
    #: The glob that found them, which an output must not match.
    glob: Glob | None = None
    #: The `FileTasks` by which Spark's workers read a `BatchSource`.
    files: Any = None
    #: Looks for a cell that makes a row bad, and says which, in what file. It may take a pass.
    find_bad_cell: Callable[[], str | None] = lambda: None

    def pinpointed(self, error: BadRowError) -> BadRowError:
        """Return the error with the cell that caused it, if that can be found."""
        with suppress(Exception):
            if cell := self.find_bad_cell():
                return BadRowError(f"Bad row: {cell}. {BadRowError.REMEDY}")
        return error
