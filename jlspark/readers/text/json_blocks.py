"""Parsing JSON Lines, or one array of objects, into blocks of columns in each block's own types."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from jlspark.core.errors import InputError
from jlspark.core.limits import MAX_JSON_DEPTH, MAX_TEXT_COLUMNS, check_text_columns
from jlspark.core.matrix import Array, slices
from jlspark.engines.arrow import types
from jlspark.readers.text import json_values, sections
from jlspark.readers.text.sections import BLANK, Block, Fault, Section, flags, matches, spread

#: So many lines show whether the keys differ from line to line.
_MAP_ROWS = 256
#: With this bit set, a square bracket becomes a curly one.
_CURLY = 0x20
_ONE_LINE = bytes.maketrans(b"\r\n", b"  ")


@dataclass
class JsonBlock(Block):
    #: Every column is null in a row with a fault.
    columns: dict[str, pa.Array]


@dataclass(frozen=True)
class JsonParser:
    #: Whether each file is one array of objects, and whether each line is a bare vector.
    is_array: bool
    is_vectors: bool
    #: Keys of `json_values.LENIENT`.
    lenient: Collection[str]

    @property
    def _opaque(self) -> re.Pattern[bytes]:
        """The pattern of strings and comments, in which a bracket or a comma means nothing."""
        keys = (key for key in ("allowsinglequotes", "allowcomments") if key in self.lenient)
        patterns = [json_values.STRING, *(json_values.LENIENT[key][0] for key in keys)]
        return re.compile("|".join(patterns).encode())

    def __call__(self, section: Section, chunks: Iterable[bytes]) -> Iterator[JsonBlock]:
        if self.is_array:
            blocks = _elements(section, chunks, self._opaque)
        else:
            blocks = map(sections.with_plain_breaks, section.blocks(chunks, sections.end_of_lines))
        for data in blocks:
            lines, faults = section.decoded_lines(sections.split(data, b"\n"))
            if (is_blank := matches(lines, BLANK)).any():
                lines, faults = pc.filter(lines, ~is_blank), faults[~is_blank]
            if self.is_vectors:
                yield JsonBlock(section, lines, faults, {"features": lines})
            else:
                _refuse_past_limits(section, lines, self._opaque)
                for part in slices(len(lines), _block_rows(lines)):
                    yield self._objects(section, lines[part], faults[part])

    def reparsed(self, block: JsonBlock, name: str, dtype: pa.DataType) -> pa.Array:
        """Read a column again in a type that other blocks call for."""
        lines = sections.only(block.lines, block.faults == 0).to_pylist()
        objects = [line and json_values.parsed_object(line, self.lenient) for line in lines]
        return json_values.columns_of(objects, {name: dtype})[name]

    def _objects(self, section: Section, lines: pa.Array, faults: Array) -> JsonBlock:
        trimmed = pc.ascii_trim_whitespace(lines)
        is_object = flags(pc.starts_with(trimmed, "{")) & flags(pc.ends_with(trimmed, "}"))
        if "allowcomments" not in self.lenient:
            faults[(faults == 0) & ~is_object] = Fault.MALFORMED
        is_sound = faults == 0
        sound = trimmed if is_sound.all() else pc.filter(trimmed, is_sound)
        if is_object[is_sound].all() and (table := _read_by_arrow(sound)) is not None:
            arrays = (spread(column.combine_chunks(), is_sound) for column in table.columns)
            columns = dict(zip(table.schema.names, arrays, strict=True))
        else:
            objects = [json_values.parsed_object(line, self.lenient) for line in sound.to_pylist()]
            faults[np.flatnonzero(is_sound)[[row is None for row in objects]]] = Fault.MALFORMED
            columns = {n: spread(c, is_sound) for n, c in json_values.columns_of(objects).items()}
        check_text_columns(len(columns), section.file.path)
        return JsonBlock(section, lines, faults, columns)


def _block_rows(lines: pa.Array) -> int:
    """Keep a block short if its objects are used as maps, since each key becomes a column."""
    if len(lines) > 4 * _MAP_ROWS:
        sample = lines[:: len(lines) // _MAP_ROWS].to_pylist()
        keys = [re.findall(r'"([^"]*)"\s*:', line) for line in sample]
        if len(set(chain(*keys))) > _MAP_ROWS // 4 + 2 * max(map(len, keys)):
            return _MAP_ROWS
    return len(lines)


def _read_by_arrow(lines: pa.Array) -> pa.Table | None:
    """Parse lines that each start and end an object. Return None if Arrow would change a value."""
    if not len(lines):
        return pa.table({})
    # Arrow takes some strings for times unless it is told otherwise. The first line shows most.
    as_text: dict[str, pa.DataType] = {}
    try:
        for some in (lines[:1], lines, lines):
            table = _read(some, as_text)
            times = [
                f for f in table.schema if any(map(pa.types.is_timestamp, types.leaves(f.type)))
            ]
            as_text |= {f.name: types.with_leaves(f.type, _without_times) for f in times}
            if some is lines and not times:
                break
        table.validate(full=True)  # older versions miscount a list that starts with a null
    except pa.ArrowException:
        return None
    # No object can span such lines, so a line with two would show in the count.
    is_exact = len(table) == len(lines) and not any(map(_may_be_rounded, table.columns))
    return table if is_exact and not times else None


def _read(lines: pa.Array, declared: dict[str, pa.DataType]) -> pa.Table:
    data = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_buffer()
    reading = pa.json.ReadOptions(use_threads=False, block_size=len(data) + 1)
    parsing = pa.json.ParseOptions(pa.schema(declared) if declared else None)
    return pa.json.read_json(pa.BufferReader(data), reading, parsing)


def _without_times(leaf: pa.DataType) -> pa.DataType:
    return pa.string() if pa.types.is_timestamp(leaf) else leaf


def _may_be_rounded(column: pa.Array | pa.ChunkedArray) -> bool:
    """Whether a double may stand for an integer beyond 64 bits, such as a hash."""
    if pa.types.is_list(column.type):
        return _may_be_rounded(pc.list_flatten(column))
    if pa.types.is_struct(column.type):
        return any(map(_may_be_rounded, column.flatten()))
    return pa.types.is_float64(column.type) and (pc.max(pc.abs(column)).as_py() or 0) >= 2**63


def _structure(data: bytes, opaque: re.Pattern[bytes]) -> tuple[Array, Array]:
    """Return the bytes with strings blanked out, and how many brackets are open after each."""
    letters = np.frombuffer(opaque.sub(lambda text: bytes(len(text[0])), data), np.uint8)
    curly = letters | _CURLY
    steps = (curly == ord("{")).view(np.int8) - (curly == ord("}")).view(np.int8)
    return letters, np.cumsum(steps, dtype=np.int32)


def _refuse_past_limits(section: Section, lines: pa.Array, opaque: re.Pattern[bytes]) -> None:
    """Refuse what would take a parser minutes, or overflow its stack or a later reader's."""
    _, offsets, data = lines.buffers()
    openings = np.flatnonzero((np.frombuffer(data or b"", np.uint8) | _CURLY) == ord("{"))
    starts = np.frombuffer(offsets, np.int32, len(lines) + 1)
    may_be_deep = np.diff(np.searchsorted(openings, starts)) > MAX_JSON_DEPTH
    for at in np.flatnonzero(may_be_deep | (np.diff(starts) > 4 * MAX_TEXT_COLUMNS)):
        letters, depths = _structure(lines[int(at)].as_py().encode(), opaque)
        check_text_columns(int((depths[letters == ord(":")] == 1).sum()), section.file.path)
        if depths.max() > MAX_JSON_DEPTH:
            raise InputError(
                f"{section.file.path} has JSON that is nested more than {MAX_JSON_DEPTH} deep, "
                "which is the limit. Flatten it, or write the deep part as a string."
            )


def _separators(data: bytes, opaque: re.Pattern[bytes]) -> tuple[list[int], int | None]:
    """Find the commas between elements, and the array's end. `data` starts with [ or a comma."""
    start = len(data) - len(data.lstrip())
    letters, depths = _structure(data[start + 1 :], opaque)
    ends = np.flatnonzero(depths < 0)[:1] + start + 1
    commas = np.flatnonzero((letters == ord(",")) & (depths == 0)) + start + 1
    return [start, *commas.tolist()], int(ends[0]) if len(ends) else None


def _elements(
    section: Section, chunks: Iterable[bytes], opaque: re.Pattern[bytes]
) -> Iterator[bytes]:
    """Rewrite an array as JSON Lines, a block at a time."""
    broken = InputError(
        f"{section.file.path} is not one whole JSON array: it is cut short, or has more after "
        "its end. Write it again, or write one object on each line."
    )
    is_open, opening = False, b"["
    for data in filter(bytes.strip, section.blocks(chunks, partial(_end_of_elements, opaque))):
        if b"//" in data or b"/*" in data:  # on one line, a comment would swallow the rest
            data = opaque.sub(lambda text: b" " if text[0].startswith(b"/") else text[0], data)
        cuts, end = _separators(data, opaque)
        if data[cuts[0] : cuts[0] + 1] != opening or (
            end and data[end:].strip(b" \t\r\n\x1a") != b"]"
        ):
            raise broken
        is_open, opening, flat = end is None, b",", data.translate(_ONE_LINE)
        yield b"\n".join(flat[a + 1 : b].strip() for a, b in pairwise([*cuts, end or len(data)]))
    if is_open and not section.is_sample:
        raise broken


def _end_of_elements(opaque: re.Pattern[bytes], data: bytes) -> int:
    cuts, _ = _separators(data, opaque)
    return cuts[-1] if len(cuts) > 1 else 0
