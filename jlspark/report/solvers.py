"""The solvers' models, for people."""

from __future__ import annotations

from jlspark.solvers.kmeans_model import KMeansModel
from jlspark.solvers.regression_model import RegressionModel


def regression(model: RegressionModel) -> dict[str, str]:
    how = "to rounding" if model.is_optimal else "on a sketch, so near the optimum"
    lines = {
        "Solved": f"{how}, in {model.passes} pass{'es' if model.passes > 1 else ''}",
        "RMSE": f"{model.rmse:.6g}" if model.is_optimal else f"about {model.rmse:.3g}",
        "Intercept": f"{model.intercept:.6g}",
    }
    if model.ridge:
        lines["Ridge"] = f"{model.ridge:g}"
    elif model.rank < model.input_dim:
        lines["Rank"] = f"{model.rank:,} of {model.input_dim:,}; the shortest solution is given"
    return lines


def kmeans(model: KMeansModel) -> dict[str, str]:
    through = f"{model.method} to {model.dim:,}" if model.method else "no projection"
    sizes = model.sizes
    return {
        "Clusters": f"{len(sizes):,}, of {sizes.min():,} to {sizes.max():,} rows",
        "Cost": f"{model.cost:.6g}, measured on the original rows",
        "Method": f"{through}, seed {model.seed}",
    }
