"""Finding inputs and carried columns in a schema. Spark's are converted to Arrow's first."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pyarrow as pa

from jlspark.core.errors import InputError, suggestion
from jlspark.core.matrix import Array
from jlspark.core.table import InputInfo, InputLayout, InputSpec
from jlspark.engines.arrow import vectors
from jlspark.engines.arrow.types import has_ml_fields, is_number

#: The key in a field's metadata under which an engine can give its own name for the type.
TYPE_NAME = b"jlspark.type"
#: The key in a field's metadata that marks whole numbers as standing for times.
IS_TIME = b"jlspark.time"
#: What a partition column's null is called in a folder's name. Spark puts empty text there too.
NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
#: A column's position, then its position in each struct on the way down to a nested field.
FieldPath = tuple[int, ...]


@dataclass(frozen=True)
class Selection:
    """Where an input is in a schema, and how it is stored."""

    paths: tuple[FieldPath, ...]
    form: Literal["array", "ml", "text", "bytes", "scalars"]
    #: What the schema tells of it. The width is 0 until rows have been read.
    info: InputInfo
    #: Whether an array holds decimals or booleans, which are cast to doubles.
    needs_cast: bool = False
    sql_name: str = ""

    @cached_property
    def positions(self) -> Array:
        """The positions of the columns that must be read."""
        return np.array([path[0] for path in self.paths])

    def take(self, columns: dict[int, pa.Array]) -> pa.Array:
        """Assemble the input as one column, from a batch's columns by position."""
        parts = []
        for first, *inner in self.paths:
            parts.append(columns[first])
            for at in inner:
                parts[-1] = parts[-1].flatten()[at]
        return self.assemble(parts)

    def assemble(self, parts: list[pa.Array]) -> pa.Array:
        """Make the input one column, from the column at each of `paths`."""
        if self.form == "scalars":
            return vectors.from_scalars(parts, self.info.is_float32)
        return parts[0].cast(pa.list_(pa.float64())) if self.needs_cast else parts[0]


class ColumnNames:
    """A table's column names. A name matches exactly, or else in any letter case, as in Spark."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = list(names)
        self._positions: dict[str, list[int]] = {}
        for at, name in enumerate(self.names):
            self._positions.setdefault(folded(name), []).append(at)

    def __contains__(self, name: str) -> bool:
        return folded(name) in self._positions

    def position(self, name: str, needed_by: str = "") -> int:
        """Return a column's index. In the error for a missing one, `needed_by` follows "which"."""
        matches = self._positions.get(folded(name))
        if not matches:
            reason = f", which {needed_by}" if needed_by else ""
            raise InputError(
                f"The input has no column {name!r}{reason}.{suggestion(name, self.names)} "
                f"Its columns are {listed(self.names)}."
            )
        matches = [at for at in matches if self.names[at] == name] or matches
        if len(matches) > 1:
            raise InputError(f"{len(matches)} columns are named {name!r}. Rename all but one.")
        return matches[0]

    def spelled(self, name: str, needed_by: str = "") -> str:
        """Return `name` as the table spells it."""
        return self.names[self.position(name, needed_by)]


def folded(name: str) -> str:
    return name.strip().casefold()


def listed(names: Sequence[str], most: int = 12) -> str:
    """Format names for a message, with the middle of a long list left out."""
    shown = [repr(name) for name in names]
    if len(shown) > most:
        shown[most - 2 : -2] = [f"… {len(shown) - most} more …"]
    return ", ".join(shown)


def position(names: Sequence[str], name: str) -> int:
    return ColumnNames(names).position(name)


def find(
    schema: pa.Schema, name: str, columns: ColumnNames | None = None
) -> tuple[FieldPath, list[pa.Field]]:
    """Locate a column or a nested field such as `doc.features`, with the fields on its path.

    For many look-ups in one schema, pass its `columns`.
    """
    columns = columns or ColumnNames(schema.names)
    is_nested = name not in columns and name_parts(name)[0] in columns
    first, *inner = name_parts(name) if is_nested else [name]
    path = [columns.position(first)]
    fields = [schema.field(path[0])]
    for step in inner:
        if not pa.types.is_struct(fields[-1].type):
            raise InputError(
                f"{name!r} names a field of {fields[-1].name!r}, which is of type "
                f"{type_name(fields[-1])} and has none. Name a column, or a field of a struct."
            )
        path.append(position([field.name for field in fields[-1].type], step))
        fields.append(fields[-1].type.field(path[-1]))
    return tuple(path), fields


def select(schema: pa.Schema, spec: InputSpec) -> Selection:
    if not isinstance(spec.features, str):
        return _scalars(schema, spec)
    path, fields = find(schema, spec.features)
    name, kind = ".".join(field.name for field in fields), fields[-1].type
    label, is_float32, needs_cast = f"column {name!r}", False, False
    form: Literal["array", "ml", "text", "bytes"]
    if spec.role == "bytes":
        if not pa.types.is_binary(kind):
            raise InputError(
                f"The {label} is of type {type_name(fields[-1])}, but codes are binary. "
                "Name the column that holds them."
            )
        form = "bytes"
    elif pa.types.is_list(kind) and is_number(kind.value_type):
        form, is_float32 = "array", pa.types.is_float32(kind.value_type)
        needs_cast = pa.types.is_decimal(kind.value_type) or pa.types.is_boolean(kind.value_type)
    elif pa.types.is_null(kind):  # as pandas gives for no rows, or only None
        form, needs_cast = "array", True
    elif has_ml_fields(kind):
        form, is_float32 = "ml", pa.types.is_float32(kind.field("values").type.value_type)
    elif pa.types.is_string(kind):
        form = "text"
    else:
        raise InputError(
            f"The {label} is of type {type_name(fields[-1])}, but features must be an array of "
            "numbers or an ML vector. Name another column, or give several numeric columns with "
            "--input-cols (features= in Python, inputCols in Spark ML)."
        )
    sql_name = ".".join(quoted(field.name) for field in fields)
    info = InputInfo(label, 0, None, is_float32, spec.role, InputLayout(vector_column=name))
    return Selection((path,), form, info, needs_cast, sql_name)


def _scalars(schema: pa.Schema, spec: InputSpec) -> Selection:
    if not spec.features:
        raise InputError("The list of feature columns is empty. Name at least one.")
    columns = ColumnNames(schema.names)
    located = [find(schema, name, columns) for name in spec.features]
    names = tuple(".".join(field.name for field in fields) for _, fields in located)
    for name, (_, (*_, field)) in zip(names, located, strict=True):
        if not (is_number(field.type) or field.type in (pa.string(), pa.null())):
            raise InputError(
                f"The column {name!r} is of type {type_name(field)}, not a number. Leave it "
                "out, or give it alone as the input column if it holds the vectors."
            )
    is_float32 = all(pa.types.is_float32(fields[-1].type) for _, fields in located)
    label = f"column {names[0]!r}"
    if len(names) > 1:
        label = f"the row of columns {names[0]!r} to {names[-1]!r}"
    info = InputInfo(label, 0, None, is_float32, spec.role, InputLayout(columns=names))
    return Selection(tuple(path for path, _ in located), "scalars", info)


def quoted(name: str) -> str:
    """Quote `name` as an identifier that Spark takes literally."""
    return "`" + name.replace("`", "``") + "`"


def unquoted(name: str) -> str:
    return ".".join(name_parts(name)) if "`" in name else name


def type_name(field: pa.Field) -> str:
    return str((field.metadata or {}).get(TYPE_NAME, b"").decode() or field.type)


def name_parts(name: str) -> list[str]:
    """Split a dotted name. Backticks keep a dot inside one part, as in Spark."""
    parts = re.findall(r"`((?:[^`]|``)*)`|([^.`]+)", name)
    return [ticked.replace("``", "`") or bare for ticked, bare in parts] or [name]
