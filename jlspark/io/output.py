"""Writing a job's rows, and the rows that it set aside, as Parquet."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import DataFrame, Observation
from pyspark.sql import functions as F
from pyspark.sql import types as T

from jlspark.batches.rows import Counts
from jlspark.core.errors import InputError
from jlspark.io.storage import Place
from jlspark.spark import columns, mapping
from jlspark.spark.mapping import Output, Written
from jlspark.spark.table import Table

QUARANTINE = "_quarantine"
REASON = "_reason"


def check_columns(
    table: Table, name: str, keep_input: bool, partition_by: Sequence[str]
) -> list[str]:
    """Refuse a layout that could not be written. Returns the partition columns as spelled."""
    fields = table.frame.schema.fields
    carried = T.StructType([fields[at] for at in mapping.carried_columns(table, name, keep_input)])
    chosen = [carried.fields[columns.position(carried, wanted)] for wanted in partition_by]
    for field in chosen:
        if not isinstance(field.dataType, T.AtomicType):
            raise InputError(
                f"Cannot partition by {field.name!r}, of type {field.dataType.simpleString()}. "
                "Choose a column of plain values, such as a date."
            )
    return list(dict.fromkeys(field.name for field in chosen))


def write_output(
    table: Table,
    output: Output,
    folder: Place,
    *,
    keep_input: bool,
    partition_by: Sequence[str] = (),
    sample_rate: float = 0.0,
) -> Written:
    """Write the good rows with their new column into `folder`, which must not exist yet."""
    partitions = check_columns(table, output.name, keep_input, partition_by)

    def write(frame: DataFrame) -> None:
        options = _options(table) | {
            f"parquet.enable.dictionary#{output.name}.list.element": "false"
        }
        frame.write.options(**options).partitionBy(*partitions).parquet(str(folder))
        if partitions and not any(child.is_dir() for child in folder.children()):
            # With no rows there are no partitions, and so no file to hold the schema.
            frame.limit(0).write.mode("append").parquet(str(folder))

    return mapping.write_rows(table, output, write, keep_input=keep_input, sample_rate=sample_rate)


def write_quarantine(table: Table, counts: Counts, folder: Place) -> None:
    """Keep the bad rows whole, with their reasons, where Parquet readers of `folder` pass over."""
    reason, taken = REASON, {name.lower() for name in table.frame.columns}
    while reason in taken:  # the input may itself be a quarantine
        reason = "_" + reason
    seen = Observation()
    rows = mapping.bad_rows(table, reason).observe(seen, F.count(F.lit(1)).alias("rows"))
    with table.running():
        rows.write.options(**_options(table)).parquet(str(folder / QUARANTINE))
    if seen.get["rows"] != counts.rows - counts.good:
        raise InputError(
            f"The input changed between passes, from {counts.rows - counts.good:,} bad rows to "
            f"{seen.get['rows']:,}. Run again on input that stays as it is."
        )


def copy_quarantine(old: Place, new: Place) -> None:
    """Carry rows that earlier runs set aside into the folder that will replace theirs."""
    for file in (old / QUARANTINE).children() if (old / QUARANTINE).is_dir() else ():
        if file.name.endswith(".parquet"):
            with file.as_local_file() as path:
                (new / QUARANTINE / file.name).upload(path)


def _options(table: Table) -> dict[str, str]:
    # Parquet looks at a page's size only every 100 rows or more, which wide rows can far outgrow.
    return {"parquet.page.size.row.check.min": str(min(100, table.batch_rows))}
