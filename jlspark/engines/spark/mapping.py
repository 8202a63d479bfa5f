"""Adding columns to a DataFrame by mapping each batch's matrix, and carrying the others through."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from jlspark.core.counts import Counts
from jlspark.core.table import Output
from jlspark.engines.arrow.source import by_position
from jlspark.engines.spark import udf
from jlspark.engines.spark.rows import PartitionMap, SparkInput
from jlspark.engines.spark.schema import field_of


def map_rows(table: SparkInput, outputs: Sequence[Output]) -> DataFrame:
    """Return a lazy frame of the good rows, with all their columns and then the new ones."""
    decoder = table.columns.decoder
    carried = table.columns.carried([output.name for output in outputs], keep_input=True)
    if table.lazy and len(outputs) == 1 and udf.is_supported(table.frame):
        return udf.with_column(table, outputs[0])

    def apply(number: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        results = map(by_position, decoder.mapped_rows(outputs, number, batches, Counts()))
        return (batch for batch in results if batch.num_rows)

    return with_columns(table, carried, apply, outputs)


def with_columns(
    table: SparkInput,
    carried: list[int],
    function: PartitionMap,
    outputs: Sequence[Output],
    note: T.StructField | None = None,
) -> DataFrame:
    """Map batches to the carried columns and the outputs, whose names may be dotted or repeated.

    `note` adds a last column. A row with a note may be null in any other column.
    """
    is_float32 = table.columns.decoder.inputs[0].is_float32
    fields = table.fields(carried) + [field_of(o, is_float32) for o in outputs]
    if note:
        fields.append(note)
    schema = T.StructType()
    for i, field in enumerate(fields):
        schema.add(f"c{i}", field.dataType, bool(note) or field.nullable, field.metadata)
    return table.map_batches(carried, function, schema).toDF(*(field.name for field in fields))
