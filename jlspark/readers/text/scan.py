"""The files of a text input on either engine, and the first pass, which finds their columns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from jlspark.core.table import Features, Merge, S
from jlspark.engines.arrow.columns import Selection
from jlspark.engines.arrow.source import FIRST_ROWS, UNREADABLE, BatchSource, Sizes, sizes_of
from jlspark.readers.columns import refuse_repeats
from jlspark.readers.files import InputPath
from jlspark.readers.options import Input, ReadOptions
from jlspark.readers.text.heads import Head, unknown_encoding
from jlspark.readers.text.rows import TextColumns
from jlspark.readers.text.sections import B, Block, Fault, Parser, Section, TextFile, flags

T = TypeVar("T")
#: A block stays near the processor's cache, but holds enough rows to repay any work by column.
_LEAST_BLOCK_BYTES, _MOST_BLOCK_BYTES, _BLOCK_LINES = 2**22, 2**25, 64


@dataclass(frozen=True)
class TextFiles:
    """The files of one text input."""

    source: InputPath
    options: ReadOptions
    heads: Sequence[Head]
    #: Columns that come from key=value folders.
    partitions: Sequence[pa.Field]
    #: Makes the engine's scan. Its last argument says whether each file must be read in one task.
    open_scan: Callable[[TextFiles, Parser[Any], bool], Scan[Any]]

    @cached_property
    def files(self) -> list[TextFile]:
        is_checked = self.options.carries or self.options.encoding is not None
        longest = max(map(len, self.heads[0].text.split("\n")))
        size = min(max(_LEAST_BLOCK_BYTES, _BLOCK_LINES * longest), _MOST_BLOCK_BYTES)
        return [
            TextFile(str(h.file), h.encoding, h.line_end, bool(h.assumed_at), is_checked, size)
            for h in self.heads
        ]

    @property
    def partition_names(self) -> list[str]:
        return [field.name for field in self.partitions]

    @property
    def notes(self) -> list[str]:
        others = sorted({head.encoding for head in self.heads if not head.assumed_at} - {"utf-8"})
        notes = [f"Read the text as {' and '.join(others)}."] if others else []
        if head := next((head for head in self.heads if head.assumed_at), None):
            notes.append(
                f"{head.assumed_at} is not UTF-8, so the encoding {head.encoding} is assumed for "
                "the names of columns. No number depends on it. Change it with --encoding."
            )
        return notes

    def refuse_assumed(self) -> None:
        """Refuse a guessed encoding, where it could spoil text that is written out."""
        if head := next((head for head in self.heads if head.assumed_at), None):
            raise unknown_encoding(str(head.assumed_at), "utf-8")

    def survey(
        self, parse: Parser[B], summarise: Callable[[B], S], merge: Merge[S], whole: bool = False
    ) -> tuple[Scan[B], S | None]:
        """Summarise every block: in parallel, unless that proves to misread the files."""
        scan = self.open_scan(self, parse, whole)
        if not whole and any(block.needs_whole_file for block in scan.head_blocks):
            return self.survey(parse, summarise, merge, whole=True)
        survey = scan.fold(partial(_Survey.of, summarise), partial(_Survey.merged, merge))
        if survey is None:
            return scan, None
        if survey.needs_whole_files and not whole:
            return self.survey(parse, summarise, merge, whole=True)
        # In the wrong code page, half of a Japanese letter can be a delimiter or a backslash.
        if survey.has_garbled or survey.has_foreign_fault:
            self.refuse_assumed()
        if survey.has_garbled and self.options.encoding is None:
            raise unknown_encoding(f"A line of {self.source.text}", self.heads[0].encoding)
        scan.piece_rows = survey.rows
        return scan, survey.summary


class _Survey(NamedTuple):
    summary: Any
    #: By the section's number.
    rows: Counter[int]
    needs_whole_files: bool
    has_garbled: bool
    #: Whether a line that is not ASCII could not be parsed.
    has_foreign_fault: bool

    @staticmethod
    def of(summarise: Callable[[Any], Any], block: Block) -> _Survey:
        is_ascii = flags(pc.string_is_ascii(pc.filter(block.lines, block.faults > Fault.GARBLED)))
        rows = Counter({block.section.number: len(block.lines)})
        has_garbled = Fault.GARBLED in block.faults
        return _Survey(
            summarise(block), rows, block.needs_whole_file, has_garbled, not is_ascii.all()
        )

    @staticmethod
    def merged(merge: Merge[Any], first: _Survey, second: _Survey) -> _Survey:
        first.rows.update(second.rows)
        findings = map(any, zip(first[2:], second[2:], strict=True))
        return _Survey(merge(first.summary, second.summary), first.rows, *findings)


class Scan(ABC, Generic[B]):
    """An engine's way to parse the files."""

    #: The stored bytes of each piece that can be read apart.
    piece_bytes: list[int]

    def __init__(self, text: TextFiles, parse: Parser[B]) -> None:
        self.text, self.parse = text, parse
        #: The rows of each piece, which the survey counts.
        self.piece_rows = Counter[int]()

    @abstractmethod
    def fold(self, summarise: Callable[[B], S], merge: Merge[S]) -> S | None:
        """Summarise each block, and merge the summaries. If there is no block, return None."""

    def blocks(self, pieces: Sequence[int]) -> Iterator[B]:
        """Parse some pieces in this process, which only the local engine does."""
        raise NotImplementedError

    def tasks(self, rows: TextRows) -> Any:
        """Return the `FileTasks` by which Spark's workers read the rows, if they are to."""

    @cached_property
    def head_blocks(self) -> list[B]:
        """The start of the first file, parsed on the driver."""
        head, file = self.text.heads[0], replace(self.text.files[0], encoding="utf-8")
        keys = tuple(pa.scalar(None, field.type) for field in self.text.partitions)
        section = Section(file, keys, is_sample=not head.is_whole)
        return list(self.parse(section, [head.text.encode("utf-8", "replace")]))

    def first(self, measure: Callable[[B], list[T]], count: int) -> list[T]:
        """Return the first `count` items that `measure` finds, or the head's if those are many."""
        sample = [item for block in self.head_blocks for item in measure(block)]
        is_all = len(self.text.heads) == 1 and self.text.heads[0].is_whole
        if len(sample) < FIRST_ROWS and not is_all:
            sample = self.fold(lambda b: measure(b)[:count], lambda a, b: (a + b)[:count]) or []
        return sample[:count]

    def input(
        self, columns: TextColumns[B], fields: list[pa.Field], features: Features, format: str
    ) -> Input:
        """Return the opened input, whose own columns are `fields`."""
        rows = TextRows(self, columns, fields)
        refuse_repeats(rows.schema.names, self.text.source.text)
        return Input(rows, features, format, files=self.tasks(rows))


class TextRows(BatchSource):
    has_unreadable = True

    def __init__(self, scan: Scan[B], columns: TextColumns[B], fields: list[pa.Field]) -> None:
        self._scan: Scan[Any] = scan
        self.columns: TextColumns[Any] = columns
        self.schema = pa.schema([*fields, *scan.text.partitions, (UNREADABLE, pa.string())])
        self.partition_names = scan.text.partition_names
        self.piece_bytes = scan.piece_bytes
        self.piece_rows = [scan.piece_rows[number] for number in range(len(scan.piece_bytes))]

    def batches(
        self, pieces: Sequence[int], carried: Sequence[int], inputs: Sequence[Selection], rows: int
    ) -> Iterator[pa.RecordBatch]:
        return self.columns.batches(self._scan.blocks(pieces), carried, inputs, rows)

    def read(
        self, pieces: Sequence[int], positions: Sequence[int], rows: int
    ) -> Iterator[dict[int, pa.Array]]:
        for batch in self.batches(pieces, positions, [], rows):
            yield dict(zip(positions, batch.columns, strict=False))

    def first_sizes(self, selection: Selection) -> Sizes:
        return self._scan.first(partial(_first_sizes, self.columns, selection), FIRST_ROWS)


def _first_sizes(columns: TextColumns[B], selection: Selection, block: B) -> Sizes:
    vectors = columns.input(block, selection).drop_null()
    sizes = sizes_of(vectors[:FIRST_ROWS])
    return sizes if len(sizes) == FIRST_ROWS else sizes_of(vectors)
