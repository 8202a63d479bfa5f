"""`--output-table`: rows wait in the output's draft until the run has passed every check."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import SparkSession

from jlspark.cli.settings import Writing
from jlspark.core.errors import InputError
from jlspark.core.table import Table
from jlspark.io import publish
from jlspark.io.readers.globs import literal
from jlspark.io.readers.options import Input
from jlspark.io.storage import Place, locate
from jlspark.spark.catalog import CatalogTable, wants_dynamic_overwrite
from jlspark.spark.session import setting
from jlspark.spark.table import SparkTable


class OutputTable:
    def __init__(self, spark: SparkSession, writing: Writing, overwrite: bool) -> None:
        self._spark, self._table = spark, CatalogTable(spark, writing.output_table or "")
        self._waiting: tuple[SparkTable, Place] | None = None
        table, asked = self._table, writing.partition_by
        self.partition_by = tuple(table.partition_columns) if table.exists else asked
        # A session that asks for dynamic overwrites expects the other partitions to stay.
        dynamic = bool(self.partition_by) and wants_dynamic_overwrite(spark)
        self._partitions_only = writing.replace_partitions or dynamic
        if table.exists and not (overwrite or writing.replace_partitions):
            raise InputError(
                f"The table {table.name} already exists. Replace all its rows with --overwrite, "
                "or only the partitions that this run writes with --replace-partitions."
            )
        if asked and [n.lower() for n in asked] != [n.lower() for n in self.partition_by]:
            raise InputError(
                f"The table {table.name} is partitioned by "
                f"{', '.join(self.partition_by) or 'no column'}. Leave out --partition-by."
            )
        if writing.replace_partitions and not self.partition_by:
            raise InputError(
                f"--replace-partitions needs a table with partitions, and {table.name} has none. "
                "Make a new table with --partition-by, or replace all rows with --overwrite."
            )
        table.check_replacing(self._partitions_only)

    @property
    def is_forgotten(self) -> bool:
        """Whether the catalog ends with the session."""
        catalog = self._spark.catalog.currentCatalog()
        plugged = (
            f"spark.sql.catalog.{name}" for name in (catalog, self._table.name.split(".")[0])
        )
        is_hive = setting(self._spark, "spark.sql.catalogImplementation") == "hive"
        return not is_hive and not any(setting(self._spark, key) for key in plugged)

    def check_apart(self, found: Input, output: Place, others: Sequence[tuple[str, Place]]) -> None:
        """Refuse a table that the run reads, or whose files lie with OUTPUT or `others`."""
        if self._table.is_read_by(found.frame):
            raise InputError(
                f"The table {self._table.name} is this run's own input, which writing it would "
                "replace. Write to another table."
            )
        for location in self._table.locations:
            place = locate(location, self._spark)
            publish.check_apart(f"table {self._table.name} at", place, others)
            table, real = place.resolved(), output.resolved()
            if publish.within(table, real) or publish.within(real, table):
                raise InputError(
                    f"The output {output} overlaps the table {self._table.name} at {place}. "
                    "Give the model and the record a folder of their own."
                )

    def hold(self, source: Table, folder: Place) -> Place:
        """Where in the draft `folder` the rows of `source` are to be written."""
        assert isinstance(source, SparkTable)
        self._waiting = source, folder / "rows"
        return folder / "rows"

    def fill(self) -> None:
        assert self._waiting is not None
        source, folder = self._waiting
        with source.running():
            rows = self._spark.read.parquet(literal(folder))
            self._table.write(rows, self.partition_by, self._partitions_only)
        folder.delete()
