"""Spark's failures to open a source, as messages with no trace and no secrets."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException

from jlspark.core.errors import InputError
from jlspark.core.messages import root_cause, scrub
from jlspark.core.outages import is_outage

_REMEDIES = {
    r"delta\.DefaultSource|data source: delta": (
        "Put Delta's connector on Spark's class path. Or, in Python and with no Java, pass "
        "deltalake.DeltaTable(PATH)."
    ),
    "DATA_SOURCE_NOT_FOUND|Failed to find (the )?data source": (
        "Check --format, and that its connector is on Spark's class path."
    ),
    "TABLE_OR_VIEW_NOT_FOUND|SCHEMA_NOT_FOUND": "Check the table's name and the session's catalog.",
    r"TIMESTAMP\(NANOS": (
        "On a remote store, Spark reads nanosecond times only with "
        "--conf spark.sql.legacy.parquet.nanosAsLong=true."
    ),
    r"\((UUID|INTERVAL)\)": "On a remote store, Spark cannot read that type. Write it as text.",
    "DECIMAL_PRECISION_EXCEEDS": "Write the column as text, or use --engine local.",
    r"LogicalType\$_Fields|ParquetMetadataConverter.getLogicalTypeAnnotation": (
        "A column is of a type that this Spark does not know, such as VARIANT. Write it as text, "
        "or upgrade Spark."
    ),
    "native zStandard": "This Spark cannot unpack Zstandard. Use --engine local, gzip or bzip2.",
    "PATH_NOT_FOUND": "Check the path.",
}


@contextmanager
def explained(source: str, options: Mapping[str, str]) -> Iterator[None]:
    """Turn what Spark or the file system raises on `source` into an InputError.

    A store that is busy or down is no fault of the input, and its error passes.
    """
    try:
        yield
    except (PySparkException, Py4JJavaError, OSError) as error:
        text = str(error)
        if "OutOfMemoryError" in text or is_outage(text):
            raise
        remedy = next(
            (remedy for sign, remedy in _REMEDIES.items() if re.search(sign, text)),
            "Check that the input is complete and readable, and that --format and --option fit it.",
        )
        cause = root_cause(scrub(text, options))
        raise InputError(f"Cannot read {scrub(source, {})}: {cause}. {remedy}") from None
