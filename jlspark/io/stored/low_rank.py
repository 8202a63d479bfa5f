"""The stored form of a low-rank model."""

from __future__ import annotations

from dataclasses import asdict, fields

import numpy as np

from jlspark.core.matrix import Array
from jlspark.core.model import Json
from jlspark.io.stored import Parts
from jlspark.pca.model import Batch, Certificate, Drift, LowRankModel
from jlspark.pca.settings import FitSettings
from jlspark.pca.sketch import Sketch


def to_parts(model: LowRankModel) -> Parts:
    sketch = {field.name: getattr(model.sketch, field.name) for field in fields(Sketch)}
    arrays = {
        "components": model.basis.T,
        "explained_variance": model.explained_variance,
        "variance_interval": model.variance_interval,
        "sketch": sketch.pop("rows"),
        "mean": sketch.pop("mean"),
    }
    if (columns := sketch.pop("columns")) is not None:
        arrays["columns"] = columns
    values = {
        "sketch": sketch,
        "certificate": asdict(model.certificate),
        "settings": asdict(model.settings),
        "batches": [asdict(batch) for batch in model.batches],
    }
    return values, arrays


def from_parts(values: Json, arrays: dict[str, Array]) -> LowRankModel:
    rows, mean, columns = arrays["sketch"], arrays["mean"], arrays.get("columns")
    return LowRankModel(
        arrays["explained_variance"],
        arrays["variance_interval"],
        np.ascontiguousarray(arrays["components"].T),
        Sketch(columns=columns, rows=rows, mean=mean, **values["sketch"]),
        Certificate(**values["certificate"]),
        FitSettings(**values["settings"]),
        tuple(
            Batch(**{**batch, "drift": batch["drift"] and Drift(**batch["drift"])})
            for batch in values["batches"]
        ),
    )
