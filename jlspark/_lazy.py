"""Public names that load on first use, so that a worker imports only what its task needs."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import Any


def load_name(package: str, homes: Mapping[str, str], name: str) -> Any:
    """`homes` gives each name's module, inside jlspark."""
    if name not in homes:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"jlspark.{homes[name]}"), name)
