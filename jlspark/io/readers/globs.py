"""Hadoop's globs: what one matches now, and whether it would match a path that is yet to be."""

from __future__ import annotations

import glob
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from jlspark.io.storage import Place

WILDCARD = re.compile(r"[*?\[{]")
_INNERMOST_BRACES = re.compile(r"(?<!\\)\{((?:\\.|[^{}\\])*)\}")


@dataclass(frozen=True)
class Glob:
    matches: tuple[Place, ...]
    #: Each folder that the search entered, by its true name, with the steps then left to match.
    _searched: tuple[tuple[str, Sequence[str]], ...]

    @classmethod
    def expand(cls, root: Place, pattern: str) -> Glob:
        """Search under `root`, to which `pattern` is relative."""
        visits = [visit for text in _without_braces(pattern) for visit in _walk(root, _steps(text))]
        return cls(
            tuple(place for place, steps in visits if not steps),
            tuple((_true_name(place), steps) for place, steps in visits if steps),
        )

    def would_match(self, place: Place, inside: Sequence[str] = ()) -> bool:
        """Whether it would match `place`, a folder above it, or a file in it named in `inside`."""
        path = _true_name(place)
        for folder, steps in self._searched:
            if path.startswith(folder):
                below = path[len(folder) :].split("/")[:-1]
                for names in (below, *([*below, name] for name in inside)):
                    if len(names) >= len(steps) and all(map(fnmatchcase, names, steps)):
                        return True
        return False


def literal(path: Place | str) -> str:
    """The glob that matches `path` alone."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", str(path))


def _true_name(place: Place) -> str:
    real = place.resolved()
    return f"{str(real.local or real).rstrip('/')}/"


def _without_braces(pattern: str) -> list[str]:
    found = _INNERMOST_BRACES.search(pattern)
    if found is None:
        return [pattern]
    before, after = pattern[: found.start()], pattern[found.end() :]
    choices = re.split(r"(?<!\\),", found[1])
    every = (text for choice in choices for text in _without_braces(before + choice + after))
    return list(dict.fromkeys(every))


def _steps(pattern: str) -> list[str]:
    """A pattern for each level, as fnmatch spells it."""
    spelled = re.sub(r"\\(.)|\[\^", lambda at: glob.escape(at[1]) if at[1] else "[!", pattern)
    return [step for step in spelled.split("/") if step not in ("", ".")]


def _walk(place: Place, steps: Sequence[str]) -> Iterator[tuple[Place, Sequence[str]]]:
    if not steps:
        yield place, steps
    elif place.is_dir():
        yield place, steps
        if WILDCARD.search(steps[0]):
            found = [child for child in place.children() if fnmatchcase(child.name, steps[0])]
        else:
            found = [child for child in [place / steps[0]] if child.exists()]
        for child in found:
            yield from _walk(child, steps[1:])
