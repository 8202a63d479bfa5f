"""A catalog table as the place for a job's rows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any
from urllib.parse import unquote

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from jlspark.batches.columns import quoted
from jlspark.core.errors import InputError
from jlspark.core.outages import is_outage
from jlspark.spark.session import setting

_PART = r"\w+|`(?:[^`]|``)+`"
_OVERWRITE_MODE = "spark.sql.sources.partitionOverwriteMode"
_TEXT_TYPE = "__CHAR_VARCHAR_TYPE_STRING"
#: Types whose values a column of a later type in the same row holds too, floats to rounding.
_WIDENING = (
    ("tinyint", "smallint", "int", "bigint"),
    ("tinyint", "smallint", "int", "double"),
    ("double", "float", "double"),
    ("array<double>", "array<float>", "array<double>"),
)


def wants_dynamic_overwrite(spark: SparkSession) -> bool:
    return (setting(spark, _OVERWRITE_MODE) or "").lower() == "dynamic"


class CatalogTable:
    """A table as it was when first looked at. It need not exist."""

    def __init__(self, spark: SparkSession, name: str) -> None:
        # So that the name is safe in a statement, where Spark would also expand ${...}.
        if not re.fullmatch(rf"({_PART})(\.({_PART}))*", name) or "${" in name:
            raise InputError(
                f"{name!r} is no table name. Write it like sales.reduced, with backticks around "
                "a part that holds more than letters, digits and underscores."
            )
        self.name, self._spark = name, spark
        self._parts = [p if p[0] == "`" else quoted(p) for p in re.findall(_PART, name)]
        self._sql = ".".join(self._parts)
        with self._explained():
            self.exists = spark.catalog.tableExists(self._sql)
            if self.exists and spark.catalog.getTable(self._sql).tableType in ("VIEW", "TEMPORARY"):
                raise InputError(f"{name} is a view, which holds no rows. Name a table.")

    @cached_property
    def partition_columns(self) -> list[str]:
        every = self._spark.catalog.listColumns(self._sql) if self.exists else []
        return [column.name for column in every if column.isPartition]

    @cached_property
    def locations(self) -> list[str]:
        """The folders that a write may change, as far as the catalog tells."""
        if not self.exists:
            space = ".".join(self._parts[:-1]) or quoted(self._spark.catalog.currentDatabase())
            with self._explained():
                home = self._spark.catalog.getDatabase(space).locationUri
            own = self._parts[-1][1:-1].lower()
            return [f"{unquote(home).rstrip('/')}/{own}"] if home else []
        home = unquote(self._details.get("Location", ""))
        # A partition can lie outside its table's folder.
        files = self._spark.table(self._sql).inputFiles() if self.partition_columns else []
        folders = {unquote(uri).rpartition("/")[0] + "/" for uri in files}
        inside = re.sub("^file:/+", "file:///", home) + "/"
        outside = (folder for folder in folders if not folder.startswith((inside, f"{home}/")))
        return [folder for folder in (home, *sorted(outside)) if "/" in folder]

    def is_read_by(self, frame: DataFrame) -> bool:
        """Through any depth of views. It needs no files, which some formats do not show."""
        if not self.exists:
            return False
        own = _analysed(self._spark.table(self._sql)).splitlines()[0]
        lines = (line.lstrip(" :+-") for line in _analysed(frame).splitlines())
        return own.startswith("SubqueryAlias") and own in lines

    def check_replacing(self, partitions_only: bool) -> None:
        """A table's own overwrite mode beats the session's, and so the user's flag."""
        stored = self._details.get("Storage Properties", "") if self.exists else ""
        own = re.search(r"(?i)partitionOverwriteMode=(\w+)", stored)
        if own and self.partition_columns and (own[1].lower() == "dynamic") != partitions_only:
            flag = "--overwrite alone" if partitions_only else "--replace-partitions"
            raise InputError(
                f"The table {self.name} sets partitionOverwriteMode to {own[1]} for itself. "
                f"Remove that option from it, or use {flag}."
            )

    def write(self, rows: DataFrame, partition_by: Sequence[str], partitions_only: bool) -> None:
        """Create the table, or replace its rows and keep its format, place and properties."""
        with self._explained():
            if not self.exists:
                rows.write.partitionBy(*partition_by).saveAsTable(self._sql)
                return
            rows = self._arranged(rows)
            modes = {
                _OVERWRITE_MODE: "dynamic" if partitions_only else "static",
                "hive.exec.dynamic.partition.mode": "nonstrict",
            }
            with _settings(self._spark, modes):
                rows.write.insertInto(self._sql, overwrite=True)
            is_hive = self._details.get("Provider", "").lower() == "hive"
            if is_hive and self.partition_columns and not partitions_only:
                self._drop_partitions_not_in(rows)

    @cached_property
    def _details(self) -> dict[str, str]:
        described = self._spark.sql(f"DESCRIBE TABLE EXTENDED {self._sql}").collect()
        keys = [row[0] for row in described]
        start = keys.index(head) if (head := "# Detailed Table Information") in keys else len(keys)
        return {row[0]: row[1] for row in described[start:]}

    def _arranged(self, rows: DataFrame) -> DataFrame:
        """Spark inserts by position, and would cut 1.5 to 1 without a word."""
        wanted = self._spark.table(self._sql).schema.fields
        given = {field.name.lower(): field for field in rows.schema.fields}
        remedy = "Alter the table, or write to a new one."
        if sorted(given) != sorted(field.name.lower() for field in wanted):
            raise InputError(
                f"The table {self.name} has the columns {_listed(wanted)}, but the rows have "
                f"{_listed(rows.schema.fields)}. {remedy}"
            )
        columns = []
        for field in wanted:
            own = given[field.name.lower()]
            have, want = own.dataType.simpleString(), field.dataType.simpleString()
            widens = any(have in row and want in row[row.index(have) :] for row in _WIDENING)
            is_key = field.name in self.partition_columns and want == "string"
            if have.lower() != want.lower() and not (widens or is_key):
                raise InputError(
                    f"The column {field.name!r} of the table {self.name} is of type {want}, but "
                    f"the rows have {have}. {remedy}"
                )
            column = F.col(quoted(own.name))
            # Spark would find this out after it has deleted the old rows.
            limit = re.fullmatch(r"\w+\((\d+)\)", field.metadata.get(_TEXT_TYPE, ""))
            if limit and not rows.where(F.length(F.rtrim(column)) > int(limit[1])).isEmpty():
                raise InputError(
                    f"The column {field.name!r} of the table {self.name} is of type {limit[0]}, "
                    f"but the rows have longer text. {remedy}"
                )
            columns.append(column.cast("string").alias(own.name) if is_key else column)
        return rows.select(*columns)

    def _drop_partitions_not_in(self, rows: DataFrame) -> None:
        """Hive's writer replaces only the partitions that it meets, whatever the mode."""
        names = [quoted(name) for name in self.partition_columns]
        keys = [F.expr(f"nullif(CAST({name} AS STRING), '')") for name in names]
        stale = self._spark.table(self._sql).select(*keys).subtract(rows.select(*keys))
        for values in stale.collect():
            spec = ", ".join(f"{n} = {_literal(v)}" for n, v in zip(names, values, strict=True))
            self._spark.sql(f"ALTER TABLE {self._sql} DROP PARTITION ({spec})")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            text, remedy = str(error), "Check the name, and the session's catalog."
            if "LOCATION_ALREADY_EXISTS" in text:
                remedy = "Use the catalog that knows the table there, or another name."
            elif is_outage(text) or not isinstance(error, AnalysisException | ParseException):
                raise
            cause = re.split(r"\n| SQLSTATE", text)[0].rstrip(". ")
            raise InputError(f"Cannot write the table {self.name}: {cause}. {remedy}") from None


def _analysed(frame: Any) -> str:
    return str(frame._jdf.queryExecution().analyzed().toString())


def _listed(fields: Sequence[T.StructField]) -> str:
    return ", ".join(field.name for field in fields[:12]) + (", ..." if len(fields) > 12 else "")


def _literal(text: str | None) -> str:
    """Every character as an escape, so that none can mean anything to the parser."""
    if text is None:
        return "NULL"
    return "'" + re.sub("(.{4})", r"\\u\1", text.encode("utf-16-be").hex()) + "'"


@contextmanager
def _settings(spark: SparkSession, values: Mapping[str, str]) -> Iterator[None]:
    before = {key: setting(spark, key) for key in values}
    try:
        for key, value in values.items():
            spark.conf.set(key, value)
        yield
    finally:
        for key, old in before.items():
            if old is None:
                spark.conf.unset(key)
            else:
                spark.conf.set(key, old)
