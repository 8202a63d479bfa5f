"""Publishing a folder whole or not at all.

A run writes into a hidden sibling of its output. It then renames any old output aside, renames
its own into place, and deletes the old. Killed between the two renames, it leaves the old output
whole under its aside name, and the next run puts that back.
"""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from jlspark.core.errors import InputError
from jlspark.io.model_format import INSIDE_OUTPUT
from jlspark.io.storage import Place, locate

_CLAIM = "claim"


def _beside(target: Place, role: str) -> Place:
    return target.parent / f".{target.name}.jlspark-{role}"


def recover(place: Place) -> None:
    """Put back an output that a killed run had moved aside. `place` may be the model inside it."""
    target = place.resolved()
    if target.name == INSIDE_OUTPUT:
        target = target.parent
    previous = _beside(target, "previous")
    if not target.exists() and previous.exists():
        previous.rename(target)


def last_published(place: Place) -> Place:
    """`place`, or where it waits while a run replaces it. For readers, who must change nothing."""
    if place.exists():
        return place
    target = place.resolved()
    previous = _beside(target.parent if target.name == INSIDE_OUTPUT else target, "previous")
    return previous if previous.exists() else place


def check_target(target: Place, overwrite: bool, needed: Iterable[tuple[str, Place]] = ()) -> None:
    """Refuse an output that exists without `overwrite`, or that overlaps what the run reads.

    `needed` pairs a word for each such place, like "input", with the place.
    """
    real = target.resolved()
    for role, place in needed:
        if within(place.resolved(), real) or within(place, real):
            raise InputError(
                f"The output {target} is, or holds, this run's own {role} {place}, which "
                "replacing it would delete. Write to another folder."
            )
        if place.is_dir() and within(real, place.resolved()):
            raise InputError(
                f"The output {target} is inside this run's own {role} {place}, and would "
                "change it. Write to a folder outside it."
            )
    if within(locate(os.getcwd()).resolved(), real) or str(real.parent) == str(real):
        raise InputError(
            f"The output {target} holds the working folder. Write to a folder of its own."
        )
    recover(target)
    if is_taken(target) and not overwrite:
        raise InputError(
            f"{target} already exists. Choose another path, or replace it with --overwrite "
            "(overwrite=True in Python)."
        )


def is_taken(target: Place) -> bool:
    """Whether writing there would replace something. An empty folder is free."""
    return bool(target.children()) if target.is_dir() else target.exists()


def within(inner: Place, outer: Place) -> bool:
    """Whether `inner` is `outer` or lies under it."""
    if inner.local is not None and outer.local is not None:
        # samefile also sees through bind mounts and file systems that ignore letter case.
        return any(
            path == outer.local
            or (path.exists() and outer.local.exists() and path.samefile(outer.local))
            for path in (inner.local, *inner.local.parents)
        )
    return f"{inner}/".startswith(f"{str(outer).rstrip('/')}/")


@contextmanager
def publishing(target: Place, overwrite: bool) -> Iterator[Place]:
    """Yield a folder to create and fill, which becomes `target` if the block ends well."""
    check_target(target, overwrite)
    target = target.resolved() if target.local else target  # a link stays, and its target changes
    work, previous = _beside(target, "work"), _beside(target, "previous")
    token = uuid.uuid4().hex
    try:
        work.delete()  # left by a killed run, or in use by a rival, which then finds its claim gone
        (work / _CLAIM).write(token.encode())
    except OSError as error:
        raise InputError(
            f"Cannot write beside {target}: {error}. Choose a folder that this user may write to."
        ) from None

    def still_ours() -> bool:
        return (work / _CLAIM).exists() and (work / _CLAIM).read(64) == token.encode()

    try:
        yield work / token
        if not still_ours():
            raise InputError(
                f"Another run began to write {target}, so this one published nothing. "
                "Run one job at a time for each output."
            )
        check_target(target, overwrite)
        # Old outputs are deleted only under the work folder, so `previous` is always whole.
        if previous.exists():
            previous.rename(work / "stale")
        if target.exists():
            target.rename(previous)
        try:
            (work / token).rename(target)
        finally:
            recover(target)
        if previous.exists():
            previous.rename(work / "replaced")
    finally:
        if still_ours():
            work.delete()
