"""Publishing on a store that cannot rename a folder in one step.

New rows are written in place, with `_SUCCESS` last. All else is drafted inside the output and
committed by one write, as journal.py describes. Of two runs, the later takes over. The earlier may
have a write on its way, so the later keeps its draft until the earlier has seen that and has
mended the output from it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from jlspark.core.errors import InputError
from jlspark.io.drafts import Draft, claiming, overtaken
from jlspark.io.journal import (
    SUCCESS,
    WRITE_ID,
    Entry,
    Plan,
    entries,
    files_in,
    for_each,
    is_debris,
)
from jlspark.io.model_format import METADATA
from jlspark.io.place import Place


def committed_draft(target: Place) -> Place | None:
    """Where the newest model is whole, if the output's own files may be a mixture."""
    return next((entry.draft for entry in entries(target) if entry.is_committed()), None)


def is_taken(target: Place) -> bool:
    """Whether it holds anything but the unfinished work of runs."""
    present = set(files_in(target))
    for entry in entries(target):
        if (plan := entry.plan()) is not None:
            if entry.is_committed():
                return True
            if plan.in_place and is_debris(present):
                return False
            present.difference_update(plan.moved)
    return bool(present)


def is_unfinished(target: Place) -> bool:
    """Whether a run has left, or is leaving, rows that are partial or mixed."""
    for entry in entries(target):
        if (plan := entry.plan()) is None:
            continue
        if plan.in_place:
            if not any((target / name).exists() for name in (SUCCESS, METADATA)):
                return True
            continue
        present = set(files_in(target))
        if not entry.is_committed():
            if not present.isdisjoint(plan.moved):
                return True
        elif not present.isdisjoint(plan.removed) or not present.issuperset(plan.copied):
            return True
    return False


def settle(target: Place) -> None:
    """Stop every run, and finish or undo its work."""
    run = _Run(target)
    try:
        run.begin()
    finally:
        run.abandon()


def tidy(target: Place) -> None:
    """Settle what runs have left, unless that would stop one that has yet to commit."""
    found = entries(target)
    if found and all(entry.is_committed() or not entry.may_write() for entry in found):
        settle(target)


@contextmanager
def publishing(target: Place, check: Callable[[], None], rows: bool) -> Iterator[Draft]:
    """`check` raises if the output may not be replaced. `rows` says that it will hold rows."""
    run = _Run(target)
    try:
        run.begin()
        check()
        in_place = rows and not run.has_rivals and not files_in(target)
        if in_place:
            run.announce(Plan(in_place=True))
        try:
            yield Draft(target if in_place else run.entry.draft, run.confirm, in_place)
        except Exception:
            with suppress(OSError):
                run.confirm()  # losing its files to a rival makes a run fail in many ways
            raise
        if in_place:
            run.mark_finished()
        else:
            run.commit(check)
    except BaseException:
        run.abandon()
        _drop_spare(target)
        raise
    run.end()
    _drop_spare(target)


def _drop_spare(target: Place) -> None:
    """The last run to leave clears the draft that a rival kept on its account."""
    with suppress(InputError, OSError):
        found = entries(target)
        if found and not any(entry.may_write() for entry in found):
            settle(target)


class _Run:
    def __init__(self, target: Place) -> None:
        self.entry, self.has_rivals = Entry.new(target), False
        self._target, self._plan, self._may_be_committed = target, Plan(), False

    def begin(self) -> None:
        with claiming(self._target):
            self.entry.claim()
        for other in self.entry.others():
            self.has_rivals |= other.take_over()

    def confirm(self) -> None:
        if not self.entry.is_claimed():
            raise overtaken(self._target)

    def announce(self, plan: Plan) -> None:
        self.entry.announce(plan)
        self.confirm()  # so any rival that comes will see the plan
        self._plan = plan

    def mark_finished(self) -> None:
        self.confirm()
        (self._target / SUCCESS).write(b"")
        self.confirm()

    def commit(self, check: Callable[[], None]) -> None:
        target, draft = self._target, self.entry.draft
        self.confirm()
        if not self.has_rivals:  # whose stray rows would look like an output
            check()
        old, new = set(files_in(target)), set(draft.files())
        moved = {name for name in new - old if WRITE_ID.search(name.rpartition("/")[2])}
        self.announce(
            Plan(
                moved=sorted(moved),
                copied=sorted(new - moved),
                removed=sorted(old - new - {SUCCESS}),
                had_success=SUCCESS in old,
            )
        )
        if SUCCESS in old:
            (target / SUCCESS).delete()
        try:
            for_each(lambda name: (draft / name).rename(target / name), moved)
        finally:
            self.confirm()
        self._may_be_committed = True
        self.entry.commit()
        self.confirm()

    def end(self) -> None:
        try:
            if not self._plan.in_place:
                self._finish()
            with suppress(OSError):  # the output is whole, and the next run clears what is left
                self._leave()
        finally:
            self.entry.close()

    def abandon(self) -> None:
        """What cannot be undone now, the next run undoes."""
        try:
            with suppress(Exception):
                if self.entry.is_claimed():
                    self.entry.settle()
                elif self._plan.in_place:
                    self.entry.remove_strays()
                elif not self._may_be_committed:  # else the rival has decided what becomes of them
                    self.entry.remove_moved(self._plan)
                self._leave()
                self._target.delete_if_empty()
        finally:
            self.entry.close()

    def _finish(self) -> None:
        """There is no way back by now, so one failure is worth a second try."""
        with suppress(OSError):
            return self.entry.finish(self._plan)
        try:
            self.entry.finish(self._plan)
        except OSError as error:
            raise OSError(
                f"The new {self._target} is stored but not yet in place; a rerun finishes that. "
                f"The store said: {error}"
            ) from None

    def _leave(self) -> None:
        was_overtaken, others = not self.entry.is_claimed(), self.entry.others()
        for winner in others if was_overtaken else ():
            if winner.is_committed() and (plan := winner.plan()) is not None:
                winner.finish(plan)  # again, over whatever this run wrote too late
        contested = was_overtaken or any(other.may_write() for other in others)
        if contested and self.entry.is_committed():
            self.entry.release()
        else:
            self.entry.clear()
