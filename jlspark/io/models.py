"""Loading and saving models by path."""

from __future__ import annotations

import os
import sys
from typing import Any

from jlspark.core.errors import InputError
from jlspark.core.model import Model
from jlspark.io.model_format import read_model, write_model
from jlspark.io.publish import last_published, publishing
from jlspark.io.storage import Place, locate
from jlspark.projections.model import ProjectionModel
from jlspark.projections.operators import Projection


def load(path: str | os.PathLike[str]) -> Any:
    """Open a model folder, or an output folder that holds `_model`. It starts no JVM.

    A URI is opened by the running Spark session if there is one, and otherwise by pyarrow.
    """
    return read_model(last_published(_find(path)))


def save(
    model: Model | Projection, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Store a model or a projection as a folder, whole or not at all."""
    if isinstance(model, Projection):
        model = ProjectionModel(model)
    if not isinstance(model, Model):
        raise InputError(
            f"Cannot save a {type(model).__name__}. Give a projection or a fitted jlspark model; "
            "Spark ML models have a save method of their own."
        )
    with publishing(_find(path), overwrite) as folder:
        write_model(model, folder)


def _find(path: str | os.PathLike[str]) -> Place:
    sql = sys.modules.get("pyspark.sql")
    is_uri = ":/" in os.fspath(path)
    return locate(path, sql.SparkSession.getActiveSession() if sql and is_uri else None)
