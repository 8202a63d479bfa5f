"""Spark's failures to open a source, as messages with no trace and no secrets."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException

from jlspark.core.errors import InputError

_CREDENTIALS = re.compile(r"(?i)(://[^/\s:@]*:|(?:password|pwd|token|secret|sig)=)([^\s@&;]+)")
_REMEDIES = {
    "DATA_SOURCE_NOT_FOUND|Failed to find (the )?data source": (
        "Check --format, and that its connector is on Spark's class path."
    ),
    "TABLE_OR_VIEW_NOT_FOUND|SCHEMA_NOT_FOUND": "Check the table's name and the session's catalog.",
    "PATH_NOT_FOUND": "Check the path.",
}


def scrub(text: str, options: Mapping[str, str]) -> str:
    """`text` without the values of `options`, or credentials inside a URL."""
    secrets = set(options.values())
    secrets.update(found[2] for value in options.values() for found in _CREDENTIALS.finditer(value))
    for secret in sorted(filter(str.strip, secrets), key=len, reverse=True):
        # A short value such as "1" is hidden only where it stands alone, to keep the text legible.
        pattern = re.escape(secret) if len(secret) > 5 else rf"(?<!\w){re.escape(secret)}(?!\w)"
        text = re.sub(pattern, "***", text, flags=re.IGNORECASE)
    return _CREDENTIALS.sub(r"\1***", text)


@contextmanager
def explained(source: str, options: Mapping[str, str]) -> Iterator[None]:
    """Turn what Spark or the file system raises on `source` into an InputError."""
    try:
        yield
    except (PySparkException, Py4JJavaError, OSError) as error:
        text = str(error)
        if "OutOfMemoryError" in text:
            raise
        remedy = next(
            (remedy for sign, remedy in _REMEDIES.items() if re.search(sign, text)),
            "Check that the input is whole and readable, and that --format and --option fit it.",
        )
        cause = root_cause(scrub(text, options))
        raise InputError(f"Cannot read {scrub(source, {})}: {cause}. {remedy}") from None


def root_cause(text: str) -> str:
    """The one line of a Java or Python trace that says what went wrong."""
    lines = [line for line in text.splitlines() if line.strip()] or ["no reason given"]
    if "Traceback (most recent call last)" in text:
        causes = [line for line in lines if re.match(r"[\w.]+(Error|Exception): ", line)]
    else:
        causes = [line for line in lines if line.startswith(("Caused by: ", ": "))]
    cause = causes[-1] if causes else lines[0]
    cause = re.sub(r"^(Caused by)?: |(\w+\.)+\w*(Exception|Error):? ?", "", cause)
    return cause.partition(" SQLSTATE")[0][:500].strip(" .") or "no reason given"
