"""Parquet files read by pyarrow, a row group at a time, in the types that Spark would give."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, chain, groupby
from operator import itemgetter
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from jlspark.core.errors import InputError, NeedsSparkError
from jlspark.core.matrix import slices
from jlspark.engines.arrow import checksums, logical_types, types
from jlspark.engines.arrow.failures import explaining_read_errors
from jlspark.engines.arrow.source import BatchSource

SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
SPARK_VERSION = b"org.apache.spark.version"
_OLD_CALENDARS = (b"org.apache.spark.legacyDateTime", b"org.apache.spark.legacyINT96")
#: The first versions of Spark to write dates, and INT96 times, in today's calendar.
_NEW_DATES, _NEW_INT96 = b"3.0.0", b"3.1.0"
#: The bytes around a footer: "PAR1" before it, and its length and "PAR1" after it.
_FRAME_BYTES = 12
_SIGNATURE_BYTES = 28  # a nonce and a GCM tag
#: In a file of very many columns, chunks this small are read faster whole than through a buffer.
_SMALL_CHUNK_BYTES = 2**12
#: A column's decoder can outweigh its values, so a short row group opens this many at a time.
_OPEN_COLUMNS = 2**10
_ARROW_WRITER = "parquet-cpp"
_NEW_CALENDAR_WRITERS = (_ARROW_WRITER, "DuckDB", "Polars")


class RowGroup(NamedTuple):
    rows: int
    #: In bytes.
    size: int


@dataclass(frozen=True)
class Footer:
    path: str
    #: As `logical_types.schema_of` gives it.
    schema: pa.Schema
    groups: list[RowGroup]
    created_by: str = ""
    #: Whether Spark's own reader can be trusted with its pages.
    suits_spark: bool = True

    @cached_property
    def _by_name(self) -> dict[str, list[pa.Field]]:
        fields: dict[str, list[pa.Field]] = {}
        for field in self.schema:
            fields.setdefault(field.name.lower(), []).append(field)
        return fields

    def stored(self, name: str) -> pa.Field | None:
        """Return the file's column of this name, in any letter case."""
        return self._by_name.get(name.lower(), [None])[0]

    @cached_property
    def metadata(self) -> dict[bytes, bytes]:
        """The schema's, which pyarrow would copy for each use. It can grow with the columns."""
        return self.schema.metadata or {}

    def has_plainly(self, field: pa.Field, dtype: pa.DataType) -> bool:
        """Whether a column is of this type, has no marks, and shares its name with no other."""
        is_alone = len(self._by_name[field.name.lower()]) == 1
        return is_alone and not field.metadata and bool(field.type == dtype)

    def why_only_spark_reads(self, field: pa.Field) -> str | None:
        """Return the end of the sentence "The column ...", or None if pyarrow can read it."""
        least = _NEW_INT96 if logical_types.INT96_COLUMNS in (field.metadata or {}) else _NEW_DATES
        is_old = any(key in self.metadata for key in _OLD_CALENDARS)
        is_old = is_old or self.metadata.get(SPARK_VERSION, least) < least  # as Spark compares them
        if is_old and any(map(pa.types.is_temporal, types.leaves(field.type))):
            return "holds dates or times in Spark 2's calendar"
        if len(self._by_name[field.name.lower()]) > 1:
            return "differs from another column only in case"
        return None

    @property
    def has_known_calendar(self) -> bool:
        """Whether it says which calendar its dates are in, or its writer has only today's."""
        is_from_spark = SPARK_VERSION in self.metadata
        return is_from_spark or self.created_by.startswith(_NEW_CALENDAR_WRITERS)

    def int96_columns_to_check(self, field: pa.Field) -> list[int]:
        """List the numbers of the field's Parquet columns that need the check in `int96.py`."""
        if not self.created_by.startswith(_ARROW_WRITER):
            return []
        return list(json.loads((field.metadata or {}).get(logical_types.INT96_COLUMNS, "[]")))


def read_footer(path: str) -> Footer:
    if types.PYARROW_VERSION < types.OLDEST_PARQUET_READER:  # as a cluster's own Python may have
        raise NeedsSparkError(f"pyarrow {pa.__version__} cannot verify checksums")
    with explaining_read_errors(path, spark_may_read=True):
        stored = _stored_footer(path)
        without_arrow_types = _parse_footer(stored, path)
        has_int128 = False
        try:
            metadata = pq.read_metadata(pa.BufferReader(stored))
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            # Parquet's own types may be readable where the Arrow schema beside them is not.
            metadata = without_arrow_types
            has_int128 = "more than 64 bits" in str(error)
        groups = []
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            first, last = group.column(0), group.column(group.num_columns - 1)
            size = _byte_range(last)[1] - _byte_range(first)[0]
            groups.append(RowGroup(group.num_rows, max(1, size)))
        with open_file(path, metadata) as file:
            schema = logical_types.schema_of(file, has_int128)
        return Footer(path, schema, groups, metadata.created_by or "", _suits_spark(metadata))


def _suits_spark(metadata: pq.FileMetaData) -> bool:
    """Spark lacks Brotli, and may lack an encoding.

    Of DuckDB's files, it misreads null arrays of a fixed size, and 3.5 refuses short dictionaries.
    """
    if (metadata.created_by or "").startswith("DuckDB"):
        return False
    groups = map(metadata.row_group, range(min(1, metadata.num_row_groups)))
    chunks = (group.column(at) for group in groups for at in range(group.num_columns))
    return not any(c.compression == "BROTLI" or "BYTE_STREAM_SPLIT" in c.encodings for c in chunks)


def why_pyarrow_may_fail(metadata: pq.FileMetaData, leaves: list[int]) -> str | None:
    """Name a kind of page in these Parquet columns that Spark writes, and pyarrow may refuse."""
    is_from_java = (metadata.created_by or "").startswith("parquet-mr")
    for chunk in (metadata.row_group(0).column(at) for at in leaves if metadata.num_row_groups):
        if chunk.compression in ("UNKNOWN", "LZ4_HADOOP"):  # two names for one codec
            return "pyarrow cannot decompress Hadoop's LZ4 in large pages"
        has_v2_pages = is_from_java and not {"RLE", "BIT_PACKED"}.intersection(chunk.encodings)
        if has_v2_pages and types.PYARROW_VERSION < 20:
            return "pyarrow before 20 cannot decompress a version 2 page of nulls"
    return None


class ParquetFiles(BatchSource):
    """Parquet files in which a piece is a row group. It is small, since it is sent to workers."""

    def __init__(
        self, fields: Iterable[pa.Field], files: Sequence[tuple[Footer, Mapping[str, Any]]]
    ) -> None:
        """Each file comes with the values that its folders give to partition columns."""
        self.schema = pa.schema(fields)
        self._files = [(footer.path, values) for footer, values in files]
        self._pieces = [(i, j) for i, (f, _) in enumerate(files) for j in range(len(f.groups))]
        self.piece_rows = [group.rows for footer, _ in files for group in footer.groups]
        self.piece_bytes = [group.size for footer, _ in files for group in footer.groups]
        self._last_opened: _FileIndex | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last_opened": None}

    def read(
        self, pieces: Sequence[int], positions: Sequence[int], rows: int
    ) -> Iterator[dict[int, pa.Array]]:
        for number, file_pieces in groupby((self._pieces[at] for at in pieces), itemgetter(0)):
            path, values = self._files[number]
            with explaining_read_errors(path):
                index = self._index_of(path)
                keys = {self._positions[key.lower()]: value for key, value in values.items()}
                in_file = sorted((index.columns[at], at) for at in positions if at not in keys)
                in_file = [(column, at) for column, at in in_file if column >= 0]
                leaves = [index.leaves(column) for column, _ in in_file]
                absent = {*positions}.difference(at for _, at in in_file)
                fill = {at: pa.scalar(keys.get(at), self.schema.field(at).type) for at in absent}
                with open_file(path, index.metadata) as file:
                    for _, group in file_pieces:  # one at a time, or pyarrow keeps those it read
                        verify_checksums(path, file, group, list(chain(*leaves)))
                        for parts in _read_in_parts(file, group, leaves, rows):
                            count, read = len(parts[0]), chain(*(part.columns for part in parts))
                            columns = {at: pa.repeat(cell, count) for at, cell in fill.items()}
                            for (_, at), column in zip(in_file, read, strict=True):
                                columns[at] = _conformed(column, self.schema.field(at), path)
                            yield columns

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name.lower(): at for at, name in enumerate(self.schema.names)}

    def _index_of(self, path: str) -> _FileIndex:
        """Find the columns in a file. The last result is kept, since a wide file's is costly."""
        stored, last = _stored_footer(path), self._last_opened
        if last is not None and last.footer == stored:
            return last
        metadata = _parse_footer(stored, path)
        with open_file(path, metadata) as file:
            schema = file.schema_arrow
        # Of two names that differ only in case, the first counts.
        numbers = {name.lower(): at for at, name in reversed(list(enumerate(schema.names)))}
        columns = [numbers.get(name, -1) for name in self._positions]
        first_leaves = [0, *accumulate(len(types.leaves(dtype)) for dtype in schema.types)]
        self._last_opened = index = _FileIndex(stored, metadata, columns, first_leaves)
        return index


class _FileIndex(NamedTuple):
    footer: bytes
    metadata: pq.FileMetaData
    #: For each column of the table, its position in the file, or -1.
    columns: list[int]
    #: For each column of the file, the number of its first Parquet column, and then their count.
    first_leaves: list[int]

    def leaves(self, column: int) -> range:
        return range(self.first_leaves[column], self.first_leaves[column + 1])


def _conformed(column: pa.Array, field: pa.Field, path: str) -> pa.Array:
    try:
        return types.conform(column, field.type)
    except pa.ArrowInvalid as error:
        raise InputError(
            f"The column {field.name!r} of {path} holds a value that {field.type} cannot: "
            f"{error}. Write the column in another type, the same in every file."
        ) from None


def footer_bytes(read: Callable[[int, int], bytes], size: int) -> bytes:
    """Return the end of a file, as a Parquet file of its own. `read` takes a length and a start."""
    end = read(8, max(0, size - 8))  # the footer's length, and the magic bytes
    length = int.from_bytes(end[:4], "little") if end[4:] in (b"PAR1", b"PARE") else 0
    return b"PAR1" + read(length + 8, max(0, size - length - 8))


def _stored_footer(path: str) -> bytes:
    with pa.OSFile(path) as file:
        return footer_bytes(file.read_at, file.size())


def read_metadata(source: pa.NativeFile, path: str) -> pq.FileMetaData:
    """Read the footer of an open file. `path` is for messages."""
    return _parse_footer(footer_bytes(source.read_at, source.size()), path)


def _parse_footer(stored: bytes, path: str) -> pq.FileMetaData:
    """Parse a footer as Spark does, without Arrow's schema, some of whose types fail on nulls."""
    if stored.endswith(b"PARE"):
        raise NeedsSparkError(f"{path} is encrypted")
    before, key, after = stored.rpartition(b"ARROW:schema")
    metadata = pq.read_metadata(pa.BufferReader(before + key.lower() + after))
    # A signed footer means encrypted columns, and asking pyarrow for one aborts the process.
    if len(stored) == _FRAME_BYTES + metadata.serialized_size + _SIGNATURE_BYTES:
        raise NeedsSparkError(f"{path} is encrypted")
    if metadata.num_row_groups and metadata.row_group(0).column(0).compression == "LZO":
        raise NeedsSparkError(f"{path} is compressed with LZO")
    return metadata


def open_file(
    source: str | pa.NativeFile, metadata: pq.FileMetaData, buffer_size: int = 2**20
) -> pq.ParquetFile:
    """Open a file to be streamed, through a buffer of this size for each of its columns."""
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    if all(group.total_byte_size < _SMALL_CHUNK_BYTES * group.num_columns for group in groups):
        buffer_size = 0
    return pq.ParquetFile(
        source,
        metadata=metadata,
        buffer_size=buffer_size,
        pre_buffer=False,
        coerce_int96_timestamp_unit="us",  # nanoseconds would overflow past the year 2262
        page_checksum_verification=True,
    )


def read_group(
    file: pq.ParquetFile, group: int, leaves: list[int], rows: int
) -> Iterator[pa.RecordBatch]:
    """Decode the Parquet columns of these numbers in a row group, at most `rows` at a time."""
    rows_left = file.metadata.row_group(group).num_rows
    # By number, since pyarrow reads a dot in a name as a path into a struct, and ignores "".
    batches = file.reader.iter_batches(rows, [group], column_indices=leaves, use_threads=False)
    for batch in batches if rows_left else ():
        rows_left -= len(batch)
        yield batch
    if rows_left:
        raise pa.ArrowInvalid("it holds a different number of rows than its footer says")


def _read_in_parts(
    file: pq.ParquetFile, group: int, leaves: list[range], rows: int
) -> Iterator[tuple[pa.RecordBatch, ...]]:
    """Like `read_group`, but each batch is in parts side by side. `leaves` are each column's."""
    if len(leaves) <= _OPEN_COLUMNS or file.metadata.row_group(group).num_rows > rows:
        return zip(read_group(file, group, list(chain(*leaves)), rows))
    runs = (list(chain(*leaves[part])) for part in slices(len(leaves), _OPEN_COLUMNS))
    return zip(*(list(read_group(file, group, run, rows)) for run in runs), strict=True)


def _byte_range(column: Any) -> tuple[int, int]:
    start = column.data_page_offset
    if column.has_dictionary_page and 0 < column.dictionary_page_offset < start:
        start = column.dictionary_page_offset
    return start, start + column.total_compressed_size


def verify_checksums(path: str, file: pq.ParquetFile, group: int, leaves: list[int]) -> None:
    """Hold the bytes on which these columns of a row group depend to Hadoop's checksums."""
    if not checksums.exist(path):
        return
    size, stored = os.path.getsize(path), file.metadata.row_group(group)
    spans = [_byte_range(stored.column(at)) for at in leaves]
    if group == 0:
        spans.append((size - 8 - file.metadata.serialized_size, size))
    checksums.verify(path, spans)


def distinct_footers(footers: Sequence[Footer]) -> list[Footer]:
    """Return the first file with each schema and writer. The files of one job share both."""
    first_of_each: dict[tuple[bytes, str], Footer] = {}
    for footer in footers:
        schema = footer.schema.serialize().to_pybytes()
        first_of_each.setdefault((schema, footer.created_by), footer)
    return list(first_of_each.values())
