"""The `jlspark` command: its subcommands and its exit codes."""

from __future__ import annotations

import gc
import logging
import sys
from collections.abc import Sequence

import click

from jlspark._version import __version__
from jlspark.cli.commands import COMMANDS
from jlspark.cli.signals import interruptible
from jlspark.core.errors import InputError
from jlspark.core.messages import scrub
from jlspark.core.progress import logger


class _Printer(logging.Handler):
    """Prints the library's log on standard error."""

    has_shown_error = False

    def emit(self, record: logging.LogRecord) -> None:
        is_error = record.levelno >= logging.ERROR
        self.has_shown_error |= is_error
        click.echo(("Error: " if is_error else "") + record.getMessage(), err=True)


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_InOrder,
    commands=COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="jlspark")
def command() -> None:
    """Random projections and certified PCA for Apache Spark.

    Exit codes: 0 done, 2 you must change something, 1 anything else.
    """


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit code."""
    printer, level, propagates = _Printer(), logger.level, logger.propagate
    logger.addHandler(printer)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        return int(command.main(list(arguments), "jlspark", standalone_mode=False) or 0)
    except InputError as error:
        click.echo(f"Error: {scrub(str(error), {})}", err=True)
        return 2
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except click.Abort:
        click.echo("Error: Interrupted.", err=True)
        return 1
    except Exception:
        if not printer.has_shown_error:  # a job logs its failure in one line, without secrets
            raise
        return 1
    finally:
        logger.removeHandler(printer)
        logger.setLevel(level)
        logger.propagate = propagates


def main(*first: str) -> None:
    """The entry point of the command, and of each script in jobs/, which names its subcommand."""
    gc.set_threshold(50_000)  # or a table's many columns are searched for cycles over and over
    with interruptible():
        sys.exit(run([*first, *sys.argv[1:]]))
