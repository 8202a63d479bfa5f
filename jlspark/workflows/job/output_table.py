"""`--output-table`: rows wait in the output's draft until the run has passed every check."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from pyspark.sql import SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from jlspark.core.errors import InputError
from jlspark.core.launch import is_connect
from jlspark.core.reporter import Reporter
from jlspark.core.table import Table
from jlspark.engines.arrow.columns import quoted
from jlspark.engines.spark.catalog import CatalogTable, wants_dynamic_overwrite
from jlspark.engines.spark.schema import spark_field
from jlspark.engines.spark.session import setting, temporary_settings
from jlspark.engines.spark.table import SparkTable
from jlspark.readers.globs import literal
from jlspark.readers.options import Input
from jlspark.storage.locate import locate
from jlspark.storage.path import StoragePath
from jlspark.workflows.job.settings import JobSettings

_INFERS_FOLDER_TYPES = "spark.sql.sources.partitionColumnTypeInference.enabled"


class OutputTable:
    def __init__(self, spark: SparkSession, settings: JobSettings, reporter: Reporter) -> None:
        if is_connect(spark):
            raise InputError(
                "output_table needs a classic session, since Spark Connect cannot show whether the "
                "table is safe to replace. Write a folder, and load that into the table."
            )
        self.name, self._spark, self._settings = settings.output_table or "", spark, settings
        table = self._table = CatalogTable(spark, self.name, reporter.warn)
        self._reporter = reporter
        #: The input's columns as Spark infers them, if some were then read as text.
        self._inferred_schema = T.StructType()
        self.partition_by = table.partition_columns if table.exists else settings.partition_by
        self._partitioning = table.partitioning if table.exists else settings.partition_by
        # A session that asks for dynamic overwrites expects the other partitions to stay.
        dynamic = bool(self._partitioning) and wants_dynamic_overwrite(spark)
        self._partitions_only = settings.replace_partitions or dynamic
        #: Where a write may change files.
        self.folders = [locate(uri, spark) for uri in table.locations]

    def check(self, source: Input) -> None:
        """Refuse options that do not suit the table, and a table that `source` reads."""
        table, settings, partitioning = self._table, self._settings, self._partitioning
        keys = settings.partition_by
        if table.exists and not (settings.overwrite or settings.replace_partitions):
            raise InputError(
                f"The table {table.name} already exists. Replace all its rows with --overwrite, "
                "or only the partitions that this run writes with --replace-partitions."
            )
        if keys and [n.lower() for n in keys] != [n.lower() for n in self.partition_by]:
            raise InputError(
                f"The table {table.name} is partitioned by "
                f"{', '.join(partitioning) or 'no column'}. Leave out --partition-by."
            )
        if settings.replace_partitions and not partitioning:
            raise InputError(
                f"--replace-partitions needs a table with partitions, and {table.name} has none. "
                "Make a new table with --partition-by, or replace all rows with --overwrite."
            )
        table.check_replacing(self._partitions_only)
        if source.files is None and table.is_read_by(source.frame):
            raise InputError(
                f"The table {table.name} is this run's own input, which writing it would "
                "replace. Write to another table."
            )
        is_hive = setting(self._spark, "spark.sql.catalogImplementation") == "hive"
        if not is_hive and not setting(self._spark, f"spark.sql.catalog.{table.catalog}"):
            self._reporter.note(
                "This session's catalog is in memory, and will forget the table. For a Hive "
                "metastore, add --conf spark.sql.catalogImplementation=hive."
            )

    def with_folder_text(self, opened: Input, read_again: Callable[[], Input]) -> Input:
        """Return the input, with its key=value folders as text if the table has text.

        Spark infers the number 1 from hour=01, which would reach such a table as "1".
        """
        if opened.format == "table":  # its types are declared, and not inferred
            return opened
        is_text = self._text_columns()
        carried = [field for field in opened.frame.schema if field.name.lower() in is_text]
        fields = carried if opened.files is None else map(spark_field, carried)
        not_text = [field for field in fields if not _is_text(field)]
        if not any(is_text[field.name.lower()] for field in not_text):
            return opened
        with temporary_settings(self._spark, {_INFERS_FOLDER_TYPES: "false"}):
            as_text = read_again()
        self._inferred_schema = T.StructType(not_text)
        return replace(opened, frame=as_text.frame, files=as_text.files)

    def staging_folder(self, draft: StoragePath) -> StoragePath:
        """Return where in the output's draft the rows wait."""
        return draft / "rows"

    def fill(self, source: Table, draft: StoragePath) -> None:
        """Move the rows that `source` has staged into the table."""
        assert isinstance(source, SparkTable)
        folder, is_text = self.staging_folder(draft), self._text_columns()
        with source.running():
            rows = self._spark.read.parquet(literal(folder))
            read_as_text = {field.name for field in rows.schema if _is_text(field)}
            for field in self._inferred_schema:
                # It was read as text only because other folder columns had to be.
                if field.name in read_as_text and not is_text[field.name.lower()]:
                    column = F.col(quoted(field.name)).cast(field.dataType)
                    rows = rows.withColumn(field.name, column)
            if self._table.exists:
                self._table.replace(rows, self._partitions_only, self._inferred_schema)
            else:
                self._table.create(rows, self.partition_by)
        folder.delete()

    def _text_columns(self) -> dict[str, bool]:
        return {field.name.lower(): _is_text(field) for field in self._table.fields}


def _is_text(field: T.StructField) -> bool:
    return isinstance(field.dataType, T.StringType)
