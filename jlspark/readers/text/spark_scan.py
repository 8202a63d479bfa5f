"""Text on Spark, which lists, unpacks and splits the files on any store. Workers parse lines."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain, groupby, pairwise
from typing import Generic
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from jlspark.core.errors import InputError
from jlspark.core.table import Merge, S
from jlspark.engines.arrow.columns import Selection
from jlspark.engines.arrow.rows import BATCH_BYTES
from jlspark.engines.spark.fold import fold_frame
from jlspark.engines.spark.rows import FileTasks
from jlspark.engines.spark.schema import arrow_schema
from jlspark.engines.spark.session import batches_of_at_most
from jlspark.engines.spark.sizing import count_partitions
from jlspark.readers import sinks
from jlspark.readers.files import COMPRESSED, InputPath, list_files
from jlspark.readers.globs import literal
from jlspark.readers.options import ReadOptions
from jlspark.readers.text.heads import read_head
from jlspark.readers.text.rows import TextColumns
from jlspark.readers.text.scan import Scan, TextFiles, TextRows
from jlspark.readers.text.sections import B, Parser, Section, TextFile, flags
from jlspark.storage.path import split_uri

#: Spark reads a file with one of these endings in one task. It can split bzip2.
_NEVER_SPLIT = tuple(ending for ending in COMPRESSED if ending != ".bz2")


def open_text(spark: SparkSession, source: InputPath, options: ReadOptions) -> TextFiles:
    files = list_files(spark, source, options.options)
    sinks.refuse_uncommitted(spark, source, map(str, files), files)
    heads = [read_head(spark, file, options) for file in files]
    value, *partitions = spark.read.options(**options.options).text(source.pattern).schema
    if (value.name, value.dataType) != ("value", T.StringType()):
        raise InputError(f"Spark cannot read text from folders named value=…: {source.text}.")
    fields = list(arrow_schema(T.StructType(partitions)))
    return TextFiles(source, options, heads, fields, partial(SparkScan, spark, partitions))


class SparkScan(Scan[B]):
    def __init__(
        self,
        spark: SparkSession,
        partitions: list[T.StructField],
        text: TextFiles,
        parse: Parser[B],
        whole: bool,
    ) -> None:
        super().__init__(text, parse)
        self.piece_bytes = [sum(head.file.size() for head in text.heads)]
        groups = defaultdict(list)
        for file in text.files:
            in_order = (whole or not file.can_be_split) and not file.path.endswith(_NEVER_SPLIT)
            groups[file.line_end.decode(), in_order].append(file.path)
        frames = [_lines(spark, partitions, text, paths, *key) for key, paths in groups.items()]
        self._lines = reduce(lambda first, second: first.union(second), frames)
        has_shuffle = any(in_order for _, in_order in groups)
        self._count = None if has_shuffle else count_partitions(self._lines)
        by_path = {_without_store(file.path): file for file in text.files}
        self._reader = _LineReader(by_path, [field.type for field in text.partitions], parse)

    def fold(self, summarise: Callable[[B], S], merge: Merge[S]) -> S | None:
        reader, head = self._reader, self.text.heads[0].text
        rows = BATCH_BYTES * (head.count("\n") + 1) // (len(head) + 1)
        with batches_of_at_most(self._lines.sparkSession, max(1, rows)):
            return fold_frame(
                self._lines, self._count, lambda sent: map(summarise, reader.blocks(sent)), merge
            )

    def tasks(self, rows: TextRows) -> FileTasks:
        read = partial(self._reader.batches, rows.columns)
        return FileTasks(self._lines, self._count, read, "Spark splits text, and Python parses it")


def _lines(
    spark: SparkSession,
    partitions: list[T.StructField],
    text: TextFiles,
    paths: list[str],
    line_end: str,
    in_order: bool,
) -> DataFrame:
    """Read each line's bytes, its file, the start of its split, and its partition values.

    With a separator given, Spark drops nothing else, so workers get back the file's own bytes.
    """
    settings = {"linesep": line_end, **text.options.options, "wholetext": "false"}
    if partitions:
        settings.setdefault("basepath", str(text.source.root))
    reader = spark.read.schema(T.StructType([T.StructField("value", T.StringType()), *partitions]))
    keys = [f"key{number}" for number in range(len(partitions))]
    frame = reader.options(**settings).text(list(map(literal, paths))).toDF("line", *keys)
    columns = ["CAST(line AS BINARY) AS line", "input_file_name() AS file"]
    columns += ["input_file_block_start() AS start", *keys]
    if not in_order:
        return frame.selectExpr(*columns)
    numbered = frame.selectExpr(*columns, "monotonically_increasing_id() AS number")
    ordered = numbered.repartition(len(paths), "file").sortWithinPartitions(
        "file", "start", "number"
    )
    return ordered.selectExpr("line", "file", "0L AS start", *keys)


@dataclass(frozen=True)
class _LineReader(Generic[B]):
    """What a worker needs to parse the lines that it is sent."""

    files: Mapping[str, TextFile]
    key_types: Sequence[pa.DataType]
    parse: Parser[B]

    def blocks(self, sent: Iterable[pa.RecordBatch]) -> Iterator[B]:
        for (uri, start), runs in groupby(_runs(sent), _split_of):
            file, first = self.files[_without_store(unquote(uri))], next(runs)
            pairs = zip(first.columns[3:], self.key_types, strict=True)
            keys = tuple(values[:1].cast(dtype)[0] for values, dtype in pairs)
            lines = (run.column(0).to_pylist() for run in chain([first], runs))
            chunks = (file.line_end.join([*some, b""]) for some in lines)
            if file.line_end.decode(file.encoding, "ignore").strip():  # a letter, in EBCDIC
                chunks = (chunk.removesuffix(file.line_end) for chunk in chunks)
            yield from self.parse(Section(file, keys, is_first=start == 0), chunks)

    def batches(
        self,
        columns: TextColumns[B],
        sent: Iterable[pa.RecordBatch],
        carried: Sequence[int],
        inputs: Sequence[Selection],
        rows: int,
    ) -> Iterator[pa.RecordBatch]:
        return columns.batches(self.blocks(sent), carried, inputs, rows)


def _runs(sent: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Cut the batches wherever a split ends."""
    for batch in (batch for batch in sent if len(batch)):
        files, starts = batch.column(1), batch.column(2).to_numpy()
        is_new = flags(pc.not_equal(files[1:], files[:-1])) | (starts[1:] != starts[:-1])
        cuts = [0, *(np.flatnonzero(is_new) + 1).tolist(), len(batch)]
        yield from (batch[first:stop] for first, stop in pairwise(cuts))


def _split_of(run: pa.RecordBatch) -> tuple[str, int]:
    return run.column(1)[0].as_py(), run.column(2)[0].as_py()


def _without_store(uri: str) -> str:
    """Spark spells one file's scheme and host in several ways."""
    return "/".join(split_uri(uri)[2])
