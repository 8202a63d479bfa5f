"""What a failed run says: one line, with the cause and no secrets."""

from __future__ import annotations

import re
import traceback
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

import click

from jlspark.core.errors import BadRowError, InputError
from jlspark.core.outages import is_outage
from jlspark.io.messages import root_cause, scrub, secrets_among
from jlspark.io.readers.options import Input

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def keys_of(conf: Mapping[str, str], spark: SparkSession | None) -> dict[str, str]:
    """The keys that the run was given, or that its session has from elsewhere."""
    own: Mapping[str, str] = {}
    with suppress(Exception):  # the JVM may be gone
        own = dict(spark.sparkContext.getConf().getAll()) if spark else {}
    return secrets_among({**own, **conf})


def explained(error: InputError, found: Input | None, keys: Mapping[str, str]) -> InputError:
    """A failure that the user can mend, for exit code 2."""
    if isinstance(error, BadRowError) and found is not None:
        error = found.pinpointed(error)
    shown = scrub(str(error), keys)
    return error if shown == str(error) else InputError(shown)


def unexpected(
    error: BaseException, secrets: Mapping[str, str], verbose: bool, on_spark: bool
) -> click.ClickException:
    """A failure that is not the user's, for exit code 1."""
    if not isinstance(error, Exception):
        return click.ClickException("Interrupted.")
    if verbose:
        click.echo(scrub("".join(traceback.format_exception(error)), secrets), err=True)
    text, hint = str(error), "--verbose shows the trace and Spark's log."
    cause = root_cause(scrub(text, secrets))
    if re.search("OutOfMemoryError|MemoryError", f"{type(error)} {text}"):
        hint = "Give Spark more memory: in local mode, --conf spark.driver.memory=8g."
        hint = hint if on_spark else "Use a smaller sketch, or a machine with more memory."
    elif is_outage(text):
        hint = "A store or a service is busy or out of reach, so a retry may succeed."
    return click.ClickException(f"The job failed with {type(error).__name__}: {cause}. {hint}")
