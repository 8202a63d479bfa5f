"""JSON Lines, and files that hold one array of objects: their schema, and their features."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jlspark.core.errors import InputError
from jlspark.core.limits import check_text_columns
from jlspark.core.matrix import Array
from jlspark.engines.arrow import types
from jlspark.engines.arrow.columns import ColumnNames, find
from jlspark.engines.arrow.source import UNREADABLE
from jlspark.engines.arrow.vectors import as_numbers
from jlspark.readers.columns import (
    SAMPLE_ROWS,
    ColumnKind,
    choose_features,
    kinds_of,
    refuse_repeats,
)
from jlspark.readers.options import Input
from jlspark.readers.text import decimals, embeddings
from jlspark.readers.text.forms import FORMS, Tally, among, forms_of
from jlspark.readers.text.json_blocks import JsonBlock, JsonParser
from jlspark.readers.text.json_values import LENIENT, STRING, common_fields, fields_of
from jlspark.readers.text.rows import TextColumns
from jlspark.readers.text.scan import TextFiles

#: A column's name, then the name in each struct on the way down to a nested field.
_Path = Sequence[str]
_NOT_APPLIED = ("mode", "dropfieldifallnull", "samplingratio", "timestampformat", "dateformat")
_STRINGS = pa.list_(pa.string())


class _Schema(NamedTuple):
    types: dict[str, pa.DataType]
    #: By column and form. A column that is text in one block may be numbers in another.
    cells: Counter[tuple[str, str]]

    @staticmethod
    def of(block: JsonBlock) -> _Schema:
        columns, cells = block.columns, Counter[tuple[str, str]]()
        for name, column in columns.items():
            if types.is_number(column.type) and column.type != pa.bool_():
                cells[name, "integer"] = len(column) - column.null_count
        if strings := [name for name, column in columns.items() if column.type == pa.string()]:
            forms = forms_of(pa.concat_arrays([columns[name] for name in strings]))
            for form, counts in Tally.count(forms.reshape(len(strings), -1).T).counts.items():
                cells.update({(strings[at], form): counts[at] for at in np.flatnonzero(counts)})
        return _Schema({name: column.type for name, column in columns.items()}, cells)

    def merged(self, other: _Schema) -> _Schema:
        self.cells.update(other.cells)
        return _Schema(common_fields(self.types, other.types), self.cells)

    def kinds(self, names: list[str]) -> list[ColumnKind]:
        counts = {form: np.array([self.cells[name, form] for name in names]) for form in FORMS}
        return Tally(len(names), counts).kinds()


@dataclass
class _Columns(TextColumns[JsonBlock]):
    parser: JsonParser
    #: Each column as all blocks have it, and as it is given out.
    stored: list[pa.Field]
    given: list[pa.Field]
    #: The features that are written as strings in some rows.
    in_strings: Sequence[_Path] = ()
    allows_missing: bool = False

    def own_column(self, block: JsonBlock, position: int) -> pa.Array:
        name, dtype = self.given[position].name, self.given[position].type
        column = _conformed(block.columns.get(name, pa.nulls(len(block.lines))), dtype)
        if column is None:
            column = _conformed(
                self.parser.reparsed(block, name, self.stored[position].type), dtype
            )
        return column

    def is_unreadable(self, block: JsonBlock) -> Array:
        """Add the rows with a string that could be mistaken for a number, or be filled as a gap."""
        is_bad, cells, rows = block.faults > 0, [], []
        for path in self.in_strings:
            column = _at(block, path)
            is_list = pa.types.is_list(column.type)
            values = column.flatten() if is_list else column
            if values.type not in (pa.null(), pa.int64(), pa.float64()):
                is_text = values.type == pa.string()
                cells.append(values if is_text else pc.if_else(values.is_valid(), "object", ""))
                rows.append(pc.list_parent_indices(column) if is_list else np.arange(len(column)))
        if cells:
            forms = forms_of(texts := pa.concat_arrays(cells))
            spoils = decimals.spoils_row(texts, forms, ".", self.allows_missing)
            if self.allows_missing:  # JSON has no separators between thousands
                spoils |= among(forms, *decimals.number_forms(".")) & as_numbers(texts).is_null()
            is_bad[np.concatenate(rows)[spoils]] = True
        return is_bad


def read_json(text: TextFiles) -> Input:
    """Read JSON objects as rows, under a schema inferred from all of them."""
    options, parser = text.options, parser_for(text)
    scan, schema = text.survey(parser, _Schema.of, _Schema.merged, whole=parser.is_array)
    fields = _fields(text, schema.types if schema else {})
    assert schema is not None
    _refuse_columns_of_pandas(text, fields)
    stored = pa.schema(fields)
    names, kinds = ColumnNames(stored.names), kinds_of(stored, (), options)
    located = {name: find(stored, name, names) for name in kinds}
    paths = {name: [step.name for step in steps] for name, (_, steps) in located.items()}
    dtypes = {name: steps[-1].type for name, (_, steps) in located.items()}
    strings = [name for name, dtype in dtypes.items() if dtype == pa.string()]
    # One stray string makes strings of a whole column, or of all its elements.
    loose = [name for name, dtype in dtypes.items() if dtype == _STRINGS]

    def width(name: str) -> int:
        return embeddings.width_of(scan.first(partial(_first_cells, paths[name]), SAMPLE_ROWS))

    kinds |= dict.fromkeys(loose, ColumnKind.TEXT)
    if options.input_col is None and "features" not in kinds:
        kinds |= {name: ColumnKind.VECTOR for name in loose if width(name)}
        outer = [name for name in strings if len(paths[name]) == 1]
        kinds |= zip(outer, schema.kinds(outer), strict=True)
    kinds |= dict.fromkeys(text.partition_names, ColumnKind.PARTITION)
    features, notes = choose_features(kinds, options, width)

    given, in_strings = list(fields), []
    if isinstance(features, str) and features in loose:
        in_strings, position = [paths[features]], located[features][0][0]
        given[position] = _with_doubles(fields[position], paths[features][1:])
    elif not isinstance(features, str):
        in_strings = [paths[name] for name in features if dtypes.get(name) == pa.string()]
    if ignored := [key for key in options.options if key in _NOT_APPLIED]:
        notes.append(f"--option {', '.join(ignored)} has no effect on JSON.")
    columns = _Columns(parser, fields, given, in_strings, options.allows_missing, width=len(fields))
    return replace(scan.input(columns, given, features, "json"), notes=(*text.notes, *notes))


def parser_for(text: TextFiles) -> JsonParser:
    """Tell from the start of the files whether they hold lines of objects, vectors or an array."""
    start = _first_rows(text)
    if re.match(r"\{[ \t]*[\r\n]\s*\"|\[\s*\[", start):
        raise InputError(
            f"{text.source.text} is one JSON document, not JSON Lines. Write one object on each "
            "line, or one array of objects."
        )
    settings = {
        "allowsinglequotes": "true",
        "allownonnumericnumbers": "true",
        **text.options.options,
    }
    lenient = [key for key in LENIENT if settings.get(key, "").lower() == "true"]
    is_array, is_vectors = (bool(re.match(rf"\[\s*{first}", start)) for first in (r"\{", "[-0-9]"))
    return JsonParser(is_array, is_vectors, lenient)


def _first_rows(text: TextFiles) -> str:
    """Return the start of the first file that has rows. pandas writes [] for a table with none."""
    starts = (head.text.lstrip() for head in text.heads)
    return next((start for start in starts if not re.fullmatch(r"(\[\s*\]\s*)?", start)), "")


def _refuse_columns_of_pandas(text: TextFiles, fields: list[pa.Field]) -> None:
    """Refuse what `DataFrame.to_json` writes by default: for each column, an object of its rows."""
    options = text.options
    if options.input_col is not None or options.input_cols:
        return
    are_objects = all(pa.types.is_struct(field.type) for field in fields)
    if are_objects and all(key.isdecimal() for field in fields for key in fields_of(field.type)):
        raise InputError(
            f"{text.source.text} holds an object for each column, as pandas writes by default. "
            "Write one for each row, with to_json(orient='records', lines=True)."
        )


def _fields(text: TextFiles, dtypes: dict[str, pa.DataType]) -> list[pa.Field]:
    """Return the fields of all rows, in the order of the first file, and then by name."""
    taken = {name.lower() for name in (UNREADABLE, *text.partition_names)}
    all_text = text.options.options.get("primitivesasstring", "").lower() == "true"
    settled = _settled(pa.struct(dtypes), all_text)
    fields = [field for field in settled or () if field.name.lower() not in taken]
    if not fields:
        raise InputError(
            f"{text.source.text} has no JSON objects. Write one on each line, or give --format."
        )
    check_text_columns(len(fields), text.source.text)
    refuse_repeats((field.name for field in fields), text.source.text)
    if text.options.carries:  # Spark could not read the output
        for names in chain.from_iterable(_nested_names(field.type) for field in fields):
            refuse_repeats(names, f"An object in {text.source.text}")
    keys = (key for key, colon in re.findall(rf"({STRING})(\s*:)?", _first_rows(text)) if colon)
    order: dict[str, int] = {}
    for key in dict.fromkeys(keys):
        with suppress(ValueError):
            order.setdefault(json.loads(key), len(order))
    return sorted(fields, key=lambda field: order.get(field.name, len(order)))


def _nested_names(dtype: pa.DataType) -> Iterator[Iterable[str]]:
    if dtype.num_fields:
        yield fields_of(dtype)
    for at in range(dtype.num_fields):
        yield from _nested_names(dtype.field(at).type)


def _settled(dtype: pa.DataType, all_text: bool) -> pa.DataType | None:
    """Do as Spark does: sort fields by name, make nulls text, and drop objects with no fields."""
    if pa.types.is_list(dtype):
        element = _settled(dtype.value_type, all_text)
        return None if element is None else pa.list_(pa.field("element", element))
    if pa.types.is_struct(dtype):
        inner = ((name, _settled(t, all_text)) for name, t in sorted(fields_of(dtype).items()))
        kept = [(name, inner_type) for name, inner_type in inner if inner_type is not None]
        return pa.struct(kept) if kept else None
    return pa.string() if all_text or dtype == pa.null() else dtype


def _with_doubles(field: pa.Field, path: _Path) -> pa.Field:
    if not path:
        return field.with_type(pa.list_(pa.field("element", pa.float64())))
    inner = [_with_doubles(f, path[1:]) if f.name == path[0] else f for f in field.type]
    return field.with_type(pa.struct(inner))


def _conformed(column: pa.Array, dtype: pa.DataType) -> pa.Array | None:
    """Convert a block's column to the type of all blocks, or return None if it must be reparsed."""
    if column.type in (dtype, pa.null()):
        return types.conform(column, dtype)
    if pa.types.is_struct(dtype):
        parts = dict(zip(fields_of(column.type), column.flatten(), strict=True))
        fields = [_conformed(parts.get(f.name, pa.nulls(len(column))), f.type) for f in dtype]
        if any(part is None for part in fields):
            return None
        return pa.StructArray.from_arrays(fields, fields=list(dtype), mask=column.is_null())
    if pa.types.is_list(dtype):
        values, offsets = _conformed(column.flatten(), dtype.value_type), types.offsets_of(column)
        return None if values is None else pa.ListArray.from_arrays(offsets, values, dtype)
    if column.type == pa.string():  # the elements of a vector
        return as_numbers(column)
    is_number = types.is_number(column.type) and column.type != pa.bool_()
    if not is_number or (column.type, dtype) == (pa.float64(), pa.string()):
        return None
    return column.cast(dtype, safe=False)


def _at(block: JsonBlock, path: _Path) -> pa.Array:
    """Return a column or a nested field in the block's own type."""
    nothing = pa.nulls(len(block.lines))
    column = block.columns.get(path[0], nothing)
    for step in path[1:]:
        column = pc.struct_field(column, [step]) if step in fields_of(column.type) else nothing
    return column


def _first_cells(path: _Path, block: JsonBlock) -> list[str]:
    column = _at(block, path)
    is_cells = column.type == pa.string() or pa.types.is_list(column.type)
    return embeddings.first_cells(column) if is_cells else []
