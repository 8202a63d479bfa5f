"""How each kind of model's output is searched."""

from __future__ import annotations

import numpy as np

from jlspark.core.errors import InputError
from jlspark.core.matrix import Array, is_zero
from jlspark.core.table import Features
from jlspark.models.applying import OUTPUT_COL
from jlspark.models.base import Model
from jlspark.pca.model import LowRankModel
from jlspark.search import compact, low_rank
from jlspark.search.compact_model import CompactModel
from jlspark.search.encoder import Encoder
from jlspark.search.metrics import ExactSearch, SearchSpace, unpacked_bits, valid_metric


def space_of(model: Model | None, metric: str | None = None) -> SearchSpace:
    """Return the space that compares rows, as the model takes them, with the model's output.

    With no model, both are vectors as they stand.
    """
    is_given = metric is not None
    metric = "euclidean" if metric is None else valid_metric(metric)
    if model is None:
        return SearchSpace.of_vectors(metric)
    if isinstance(model, Encoder):
        if is_given and metric != model.metric:
            raise InputError(
                f"The encoder was fitted for the {model.metric} metric. Leave out the metric, or "
                f"fit another for {metric}."
            )
        return model.codebook.space
    if isinstance(model, LowRankModel):
        return low_rank.space_of(model, metric)
    apply = model.row_map()
    if isinstance(model, CompactModel):
        if model.code == "int8":
            decode = compact.from_int8
            return SearchSpace.of_output(
                metric, lambda rows: decode(apply(rows)), decode, lambda rows: is_zero(decode(rows))
            )
        if is_given and metric != "cosine":
            raise InputError("Sign bits keep angles alone. Use the cosine metric, or leave it out.")
        unit = 1 / model.output_dim
        return _SignSpace("cosine", lambda rows: unpacked_bits(apply(rows)), unpacked_bits, unit)
    if model.form not in ("array", "vector"):
        raise InputError(
            f"A {model.kind} model gives one number per row, in which there are no neighbours to "
            "find. Use a model from `jlspark reduce`, `project` or `encode`."
        )
    return SearchSpace.of_output(metric, apply)


def exact_search(model: Model | None, metric: str | None = None) -> ExactSearch:
    """Return the search of the original rows that a search of the model's output stands in for."""
    metric = space_of(model, metric).metric
    if isinstance(model, LowRankModel):
        return low_rank.exact_search(model, metric)
    return ExactSearch(SearchSpace.of_vectors(metric))


def looks_like_output(model: Model, features: Features, output_col: str = OUTPUT_COL) -> bool:
    """Tell whether a column is named as the model's output is, and not as its input was."""
    layout = model.layout
    has_named_input = layout.vector_column is not None or layout.columns is not None
    return has_named_input and features == output_col and layout.vector_column != output_col


def stored_width(model: Model) -> int:
    """Return how many values or bytes a row of the model's output has."""
    if isinstance(model, CompactModel):
        return compact.code_bytes(model.code, model.output_dim)
    return model.output_dim


class _SignSpace(SearchSpace):
    """A score counts the bits that differ, and `unit` is one bit's share of a straight angle."""

    def distances(self, scores: Array) -> Array:
        return np.asarray(1 - np.cos(np.minimum(np.pi * self.unit * scores, np.pi)))
