"""Publishing where a folder moves in one step, as on local disks and HDFS.

A run writes into a hidden sibling of its output. It then renames any old output aside, renames
its own into place, and deletes the old. Killed between the two renames, it leaves the old output
whole under its aside name, and the next run puts that back.

A run deletes only what is its own. It takes over from a rival by moving first the rival's claim and
then its draft into its own folder, so a draft is whole or gone when its owner comes to rename it.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from jlspark.io.drafts import Draft, beside, claiming, overtaken
from jlspark.io.place import Place


def put_back(target: Place) -> None:
    """Restore an output that a run had moved aside."""
    previous = beside(target, "previous")
    if not target.exists() and previous.exists():
        _move(previous, target)


@contextmanager
def publishing(target: Place, check: Callable[[], None]) -> Iterator[Draft]:
    """`check` raises if the output may not be replaced."""
    work, previous = beside(target, "work"), beside(target, "previous")
    draft = work / uuid.uuid4().hex
    own = work / f"{draft.name}.claim"

    def confirm() -> None:
        if not (own / "claim").exists():
            raise overtaken(target)

    with claiming(target):
        try:
            (own / "claim").write(b"")
        except FileNotFoundError:  # another run removed the folder as it was made
            (own / "claim").write(b"")
    try:
        for ending in ("claim", ""):  # left by a killed run, or in use by a rival
            for other in work.children():
                if other.name.endswith(ending) and other.name != own.name:
                    _move(other, own / "taken")
                    (own / "taken").delete()
        put_back(target)
        yield Draft(draft, confirm)
        confirm()
        check()
        if target.exists():
            if previous.exists():
                previous.rename(own / "stale")
            target.rename(previous)
        try:
            draft.rename(target)
        finally:
            put_back(target)
        if (target / draft.name).exists():  # Hadoop moves it into what a rival has put back
            (target / draft.name).delete()
            raise overtaken(target)
        with suppress(OSError):  # there was none, or a rival has taken over and will delete it
            previous.rename(own / "replaced")
    except Exception:
        with suppress(OSError):
            confirm()  # losing its folder to a rival makes a run fail in many ways
        raise
    finally:
        with suppress(OSError):  # the next run clears what is left
            draft.delete()
            own.delete()
            work.delete_if_empty()


def _move(source: Place, target: Place) -> None:
    """Rename, unless another run has been quicker."""
    try:
        source.rename(target)
    except OSError:
        if source.exists():
            raise
