"""How an algorithm speaks to whoever runs it."""

from __future__ import annotations

import sys
import traceback
import warnings
from itertools import takewhile


class Voice:
    """The library's own: silent, but for warnings. A command shows and records all three."""

    def step(self, text: str) -> None:
        """A step begins."""

    def note(self, text: str) -> None:
        """A choice was made for the user."""

    def warn(self, text: str) -> None:
        """The result may not be what the user hopes for."""
        callers = (
            frame.f_globals.get("__name__", "")
            for frame, _ in traceback.walk_stack(sys._getframe())
        )
        inner = takewhile(
            lambda name: name.startswith(("jlspark", "pyspark", "contextlib")), callers
        )
        warnings.warn(text, stacklevel=1 + len(list(inner)))  # so that it names the user's line


QUIET = Voice()
