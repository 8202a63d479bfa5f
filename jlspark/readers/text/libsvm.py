"""libsvm text: `label [qid:N] index:value ... [# comment]`, with one index base for the job."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jlspark.core.errors import InputError
from jlspark.core.limits import MAX_WIDTH
from jlspark.core.matrix import Array
from jlspark.readers.columns import refuse_choice
from jlspark.readers.options import Input
from jlspark.readers.text import sections
from jlspark.readers.text.rows import TextColumns
from jlspark.readers.text.scan import TextFiles
from jlspark.readers.text.sections import BLANK, Block, Fault, Section, flags, matches, only, spread

_NUMBER = r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|(?i:nan|inf(inity)?))"
_END = r"(\s+|$)"
_LINE = rf"^({_NUMBER}(,{_NUMBER})*{_END})?(qid:\d{{1,18}}{_END})?(\d{{1,18}}:{_NUMBER}{_END})*$"
_INDICES, _VALUES = (pa.list_(pa.field("element", dtype)) for dtype in (pa.int32(), pa.float64()))
_VECTOR = pa.struct({"type": pa.int8(), "size": pa.int32(), "indices": _INDICES, "values": _VALUES})


@dataclass
class _PairBlock(Block):
    #: The label as text, the qid and the comment. Each is null in a row with a fault.
    columns: dict[str, pa.Array]
    #: The pairs of all rows, each row's by index, and where each row's start.
    indices: Array
    values: Array
    offsets: Array


class _Contents(NamedTuple):
    #: The lowest index and the highest, if there are any.
    extremes: tuple[int, ...] = ()
    #: Any of "qid", "comment" and "many labels".
    parts: frozenset[str] = frozenset()

    @staticmethod
    def of(block: _PairBlock) -> _Contents:
        parts = {name for name, cells in block.columns.items() if cells.null_count < len(cells)}
        if matches(block.columns["label"], ",").any():
            parts.add("many labels")
        return _Contents(_extremes(block.indices), frozenset(parts))

    def merged(self, other: _Contents) -> _Contents:
        extremes = _extremes(np.array([*self.extremes, *other.extremes]))
        return _Contents(extremes, self.parts | other.parts)


def _extremes(indices: Array) -> tuple[int, ...]:
    return (int(indices.min()), int(indices.max())) if len(indices) else ()


@dataclass
class _Columns(TextColumns[_PairBlock]):
    fields: list[pa.Field]
    base: int
    size: int

    def own_column(self, block: _PairBlock, position: int) -> pa.Array:
        field, count = self.fields[position], len(block.lines)
        if field.name != "features":
            return block.columns[field.name].cast(field.type)
        # An index that the survey did not meet must stay out of range in 32 bits.
        indices = np.minimum(block.indices - self.base, self.size).astype(np.int32)
        parts = [
            pa.array(np.zeros(count, np.int8)),
            pa.array(np.full(count, self.size, np.int32)),
            pa.ListArray.from_arrays(block.offsets, indices, _INDICES),
            pa.ListArray.from_arrays(block.offsets, block.values, _VALUES),
        ]
        is_null = pa.array(block.faults > 0)
        return pa.StructArray.from_arrays(parts, fields=list(_VECTOR), mask=is_null)


def read_libsvm(text: TextFiles) -> Input:
    """Read `label` and a sparse `features` column, after one pass that finds the index range."""
    options, source = text.options, text.source.text
    refuse_choice(options, "libsvm")
    base = _agreed("--index-base", options.index_base, options.fitted.index_base)
    width = _agreed("--input-dim", options.input_dim, options.fitted_width)
    if options.index_base is None:
        base = _declared(text, base)
    scan, contents = text.survey(_parse, _Contents.of, _Contents.merged)
    extremes, parts = contents or _Contents()
    lowest, highest = extremes or (None, None)

    notes = text.notes
    if base is None:
        base = 0 if lowest == 0 else 1
        notes.append(f"libsvm indices are taken to start at {base}. Change with --index-base.")
    elif lowest is not None and lowest < base:
        remedy = "Give --index-base 0."
        if options.fitted.index_base is not None:
            remedy = "That is the model's base: fit again with --index-base 0."
        raise InputError(f"{source} holds index 0, but indices start at 1. {remedy}")
    if width is None:
        if highest is None:
            raise InputError(f"{source} has no readable index:value pairs. Check --format.")
        width = highest - base + 1
        notes.append(f"The highest index gives {width:,} features. Allow more with --input-dim.")
    elif highest is not None and highest - base >= width:
        limit, remedy = "--input-dim is", "Give"
        if options.fitted_width:
            limit, remedy = "the model has", "Fit again with"
        raise InputError(
            f"{source} holds index {highest}, but {limit} {width} features, which end at index "
            f"{width + base - 1}. {remedy} --input-dim {highest - base + 1} or more."
        )
    if width > MAX_WIDTH:
        raise InputError(f"{width:,} features are over the limit of {MAX_WIDTH:,}. Renumber them.")

    label = pa.string() if "many labels" in parts else pa.float64()
    dtypes = {"label": label, "qid": pa.int64(), "features": _VECTOR, "comment": pa.string()}
    fields = [pa.field(n, t) for n, t in dtypes.items() if n in {"label", "features", *parts}]
    columns = _Columns(fields, base, width, width=len(fields))
    opened = scan.input(columns, fields, "features", "libsvm")
    return replace(opened, index_base=base, notes=tuple(notes))


def _agreed(flag: str, given: int | None, stored: int | None) -> int | None:
    if given is not None and stored is not None and given != stored:
        raise InputError(
            f"{flag} is {given}, but the model was fitted with {stored}. Leave the flag out."
        )
    return given if stored is None else stored


def _declared(text: TextFiles, base: int | None) -> int | None:
    """The base that scikit-learn's opening comment states. It must agree with a model's."""
    for head in text.heads:
        if comment := re.search(r"(?m)^# Column indices are (zero|one)-based", head.text):
            stated = int(comment[1] == "one")
            if base not in (None, stated):
                raise InputError(
                    f"{head.file} says that its indices start at {stated}, but those of the model "
                    f"or another file start at {base}. Write it again with indices from {base}."
                )
            base = stated
    return base


def _parse(section: Section, chunks: Iterable[bytes]) -> Iterator[_PairBlock]:
    for data in map(sections.with_plain_breaks, section.blocks(chunks, sections.end_of_lines)):
        lines, faults = section.decoded_lines(sections.split(data, b"\n"))
        halves = pc.split_pattern(lines, "#", max_splits=1)
        bodies = pc.ascii_trim_whitespace(pc.list_element(halves, 0))
        is_row = ~matches(bodies, BLANK)
        lines, faults, bodies = pc.filter(lines, is_row), faults[is_row], pc.filter(bodies, is_row)
        faults[(faults == 0) & ~matches(bodies, _LINE)] = Fault.MALFORMED
        halves = pc.filter(halves, is_row)
        has_comment = halves.value_lengths().to_numpy() > 1
        comments = spread(pc.list_slice(halves, 1, 2).flatten(), has_comment)
        yield _block(section, lines, faults, bodies, pc.ascii_ltrim_whitespace(comments))


def _block(
    section: Section, lines: pa.Array, faults: Array, bodies: pa.Array, comments: pa.Array
) -> _PairBlock:
    """Take apart the bodies that have no fault, and so match `_LINE`."""
    words = pc.ascii_split_whitespace(only(bodies, faults == 0))
    rows, words = pc.list_parent_indices(words).to_numpy(), words.flatten()
    halves = pc.split_pattern(words, ":")
    is_label, is_qid = halves.value_lengths().to_numpy() == 1, flags(pc.starts_with(words, "q"))
    is_pair = ~(is_label | is_qid)
    starts, parts = halves.offsets.to_numpy()[:-1], halves.flatten()
    indices = parts.take(starts[is_pair]).cast(pa.int64()).to_numpy()
    values = parts.take(starts[is_pair] + 1).cast(pa.float64()).to_numpy()
    owners = rows[is_pair]
    is_inner = owners[1:] == owners[:-1]
    if (is_inner & (indices[1:] <= indices[:-1])).any():
        order = np.lexsort((indices, owners))
        indices, values = indices[order], values[order]
        faults[owners[1:][is_inner & (indices[1:] == indices[:-1])]] = Fault.MALFORMED
        is_kept = faults[owners] == 0
        indices, values, owners = indices[is_kept], values[is_kept], owners[is_kept]
    every = np.arange(len(lines) + 1)
    columns = {
        "label": spread(pc.filter(words, is_label), np.isin(every[:-1], rows[is_label])),
        "qid": spread(parts.take(starts[is_qid] + 1), np.isin(every[:-1], rows[is_qid])),
        "comment": only(comments, flags(pc.not_equal(comments, ""))),
    }
    columns = {name: only(cells, faults == 0) for name, cells in columns.items()}
    offsets = np.searchsorted(owners, every).astype(np.int32)
    return _PairBlock(section, lines, faults, columns, indices, values, offsets)
