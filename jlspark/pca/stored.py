"""The stored form of a low-rank model."""

from __future__ import annotations

from dataclasses import asdict, fields
from typing import TYPE_CHECKING

import numpy as np

from jlspark.core.blocks import column_squares
from jlspark.core.matrix import Array
from jlspark.core.table import Json
from jlspark.pca import summaries
from jlspark.pca.batches import Drift, FittedBatch
from jlspark.pca.certificate import Certificate
from jlspark.pca.exact.covariance import Covariance
from jlspark.pca.preparation import PLAIN, PerColumn, Preparation, divisor
from jlspark.pca.settings import FitSettings
from jlspark.pca.sketch.credit import NO_CREDIT, Credit
from jlspark.pca.sketch.frequent_directions import Sketch
from jlspark.pca.summaries import Summary
from jlspark.storage.model_format import Parts

if TYPE_CHECKING:
    from jlspark.pca.model import LowRankModel

#: A summary's arrays, and the files that hold them.
_FILES = {
    "rows": "sketch",
    "triangle": "covariance",
    "mean": "mean",
    "squares": "squares",
    "slack": "slack",
    "columns": "columns",
}
#: Preparation's arrays, and the value of a column that one does not list.
_DEFAULTS = {"fill": 0.0, "scales": 1.0}


def to_parts(model: LowRankModel) -> Parts:
    """Return the JSON values and named arrays that the model format stores."""
    preparation = model.preparation
    summary = {field.name: getattr(model.sketch, field.name) for field in fields(model.sketch)}
    arrays = {
        "components": model.basis.T,
        "explained_variance": model.explained_variance,
        "variance_interval": model.variance_interval,
        "deviations": model.deviations,
        **{file: summary.pop(name, None) for name, file in _FILES.items()},
    }
    if (credit := summary.pop("credit", NO_CREDIT)).root.size:
        arrays["credit"], summary["credit_extra"] = credit.root, credit.extra
    for name in _DEFAULTS:
        if (per_column := getattr(preparation, name)) is not None:
            arrays |= {name: per_column.values, f"{name}_columns": per_column.columns}
    values: Json = {
        "covariance" if isinstance(model.sketch, Covariance) else "sketch": summary,
        "certificate": asdict(model.certificate),
        # The sketch size implies the solver.
        "settings": {k: v for k, v in asdict(model.settings).items() if k != "solver"},
        "preparation": {"imputed": preparation.imputed, "single": preparation.is_float32},
        "batches": [asdict(batch) for batch in model.batches],
    }
    if model.settings.weight_col is not None:
        values["squared_weights"] = preparation.squared_weights
    return values, {name: array for name, array in arrays.items() if array is not None}


def fields_from(values: Json, arrays: dict[str, Array]) -> Json:
    """Return the arguments of the `LowRankModel` that was stored."""
    settings, summary = FitSettings(**values["settings"]), _summary(values, arrays)
    basis, variances = np.ascontiguousarray(arrays["components"].T), arrays["explained_variance"]
    deviations = arrays.get("deviations")
    if deviations is None:  # format 1
        noise = summaries.noise(summary, basis, PLAIN) / divisor(summary.weight)
        deviations = np.sqrt(variances) * (variances > noise)
    fill, scales = (
        PerColumn(arrays.get(f"{name}_columns"), arrays[name], default) if name in arrays else None
        for name, default in _DEFAULTS.items()
    )
    prepared = values.get("preparation", {})  # format 1 has none
    imputed, is_float32 = prepared.get("imputed", 0), prepared.get("single", False)
    unit_length, squared_weights = settings.normalizes_input, values.get("squared_weights")
    return {
        "explained_variance": variances,
        "variance_interval": arrays["variance_interval"],
        "basis": basis,
        "deviations": deviations,
        "sketch": summary,
        "certificate": Certificate(**values["certificate"]),
        "settings": settings,
        "preparation": Preparation(fill, unit_length, scales, imputed, is_float32, squared_weights),
        "batches": tuple(
            FittedBatch(**{**batch, "drift": batch["drift"] and Drift(**batch["drift"])})
            for batch in values["batches"]
        ),
    }


def _summary(values: Json, arrays: dict[str, Array]) -> Summary:
    stored: Json = {name: arrays[file] for name, file in _FILES.items() if file in arrays}
    if "covariance" in values:
        return Covariance(**stored, **values["covariance"])
    stored = {"columns": None, **stored, **values["sketch"]}
    if "credit" in arrays:
        stored["credit"] = Credit(arrays["credit"], stored.pop("credit_extra"))
    if "squares" not in stored:
        # Format 1 has no weights, and does not say from which columns it discarded.
        squares = column_squares(stored["rows"])
        varies = squares > 0 if squares.any() else np.ones(len(squares), bool)
        stored["squares"] = squares + varies * (stored["discarded"] / max(1, varies.sum()))
        stored["weight"] = float(stored["n_rows"])
    return Sketch(**stored)
