"""Outputs whose publishing was cut short on an object store."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

from jlspark.core.errors import InputError
from jlspark.core.outages import is_outage
from jlspark.io import publish_by_journal as by_journal
from jlspark.io.drafts import beside
from jlspark.io.journal import PREFIX, WRITE_ID
from jlspark.io.place import Place
from jlspark.spark.launch import running_session


def refuse_unfinished(inputs: Iterable[Place]) -> None:
    """Refuse inputs that are, hold or are part of an output whose rows are partial or mixed."""
    folders = {str(folder): folder for place in inputs for folder in _possible_outputs(place)}
    for folder in folders.values():
        if by_journal.is_unfinished(folder) or _is_half_renamed(folder):
            raise InputError(
                f"{folder} is an unfinished output: the run that writes it is still at work, or "
                "was stopped. Wait for that run, or run it again."
            )


@contextmanager
def explaining_unfinished(path: str, find: Callable[[str], Place]) -> Iterator[None]:
    """Wrap the opening of `path`, which if it is unfinished may well look empty or damaged."""
    try:
        yield
    except InputError:
        places = []
        with suppress(Exception):  # it may be a table's name, or a connector's
            if running_session() is not None and (place := find(path)).exists():
                places = [place]
        refuse_unfinished(places)
        raise


def left_by_renames(target: Place, *, drafts: bool = True) -> list[Place]:
    """Where else release 0.1, which renamed on every store, may have left files of `target`."""
    if target.renames_atomically or str(target.parent) == str(target):
        return []
    try:
        work = beside(target, "work")
        inside = work.children() if drafts and work.is_dir() else []
        return [place for place in (beside(target, "previous"), *inside) if place.is_dir()]
    except OSError as error:
        if is_outage(str(error)):
            raise
        return []  # a user may be allowed to see the output, and not its siblings


def put_back_files(target: Place) -> None:
    """Restore an output that release 0.1 had moved aside whole."""
    for previous in () if target.exists() else left_by_renames(target, drafts=False):
        for name in previous.files():
            (previous / name).rename(target / name)


def _possible_outputs(place: Place) -> Iterator[Place]:
    if place.renames_atomically:
        return
    if place.is_dir():
        yield place
        inside = {n.partition(f"/{PREFIX}")[0] for n in place.files() if f"/{PREFIX}" in n}
        yield from (place / name for name in inside)  # such as one day of the input
    else:
        yield (place := place.parent)
    while "=" in place.name:
        yield (place := place.parent)


def _is_half_renamed(target: Place) -> bool:
    """Whether some files of a write that it holds are elsewhere."""
    elsewhere = {name for place in left_by_renames(target) for name in place.files()}
    present = set(target.files()) if elsewhere else set()
    return not _writes(present).isdisjoint(_writes(elsewhere - present))


def _writes(names: Iterable[str]) -> set[str]:
    return {write for name in names for write in WRITE_ID.findall(name)}
