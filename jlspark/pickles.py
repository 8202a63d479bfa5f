"""Pickles that outlive moves of the code: they hold the versioned format, and name this module.

Stored pickles call `model` and `projection`, so those two names and their arguments never change.
"""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from jlspark.core.model import Json, Model
from jlspark.projections.base import Projection
from jlspark.projections.operators import KINDS


def of_model(fitted: Model) -> tuple[Any, ...]:
    from jlspark.io.model_format import files_of

    return model, (dict(files_of(fitted)),)


def model(files: dict[str, bytes]) -> Model:
    from jlspark.io.model_format import from_files

    return from_files(files.get)


def of_projection(made: Projection) -> tuple[Any, ...]:
    return projection, (made.method, asdict(made))


def projection(method: str, spec: Json) -> Projection:
    return KINDS[method](**spec)
