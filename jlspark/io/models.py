"""Loading and saving models by path."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from typing import Any

from jlspark.core.errors import InputError
from jlspark.core.model import Model
from jlspark.io.model_format import INSIDE_OUTPUT, METADATA, read_model, write_model
from jlspark.io.publish import last_published, publishing
from jlspark.io.storage import Place, locate
from jlspark.io.unfinished import left_by_renames
from jlspark.projections.base import Projection
from jlspark.projections.model import ProjectionModel
from jlspark.spark.launch import site_properties

#: A reader starts again so many times, if the model keeps changing under it.
_TRIES = 20


def load(path: str | os.PathLike[str]) -> Any:
    """Open a model folder, or an output folder that holds `_model`. It starts no JVM.

    A URI is opened by the running Spark session if there is one, and otherwise by pyarrow.
    """
    return read_published(_find(path))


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


def read_published(place: Place) -> Model:
    """The model at `place`, old or new but whole, even while a run replaces it."""
    seen = None
    for _ in range(_TRIES):
        try:
            return read_model(_model_folder(place))
        except (InputError, OSError) as error:
            failure = error
        folder = _model_folder(place)
        before, seen = seen, (str(folder), str(failure), (folder / METADATA).content())
        if seen == before:
            break
    if isinstance(failure, InputError) and (model := _from_halves(place)):
        return model
    raise failure


def _from_halves(place: Place) -> Model | None:
    """A model whose rename was cut short. Its checksums tell which files belong together."""
    whole = place.parent if place.name == INSIDE_OUTPUT else place
    aside = [(previous, whole) for previous in left_by_renames(whole, drafts=False)]
    for folders in [*((whole, other) for other in left_by_renames(whole)), *aside]:
        with suppress(InputError):
            return read_model(*folders)
    return None


def _model_folder(place: Place) -> Place:
    """The model inside an output can itself be updated in place."""
    folder = last_published(place)
    is_output = (folder / INSIDE_OUTPUT).is_dir() and not (folder / METADATA).exists()
    return last_published(folder / INSIDE_OUTPUT) if is_output and folder is place else folder


def _find(path: str | os.PathLike[str]) -> Place:
    sql = sys.modules.get("pyspark.sql")
    is_uri = ":/" in os.fspath(path)
    spark = sql.SparkSession.getActiveSession() if sql and is_uri else None
    return locate(path, spark, site_properties() if is_uri else None)
