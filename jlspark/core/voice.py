"""How an algorithm speaks to whoever runs it."""

from __future__ import annotations

import warnings


class Voice:
    """The library's own: silent, but for warnings. A command shows and records all three."""

    def step(self, text: str) -> None:
        """A step begins."""

    def note(self, text: str) -> None:
        """A choice was made for the user."""

    def warn(self, text: str) -> None:
        """The result may not be what the user hopes for."""
        warnings.warn(text, stacklevel=2)


QUIET = Voice()
