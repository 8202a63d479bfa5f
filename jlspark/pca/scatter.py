"""A uniform sample of rows along the first two components, for a picture."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jlspark.core.counts import Counts
from jlspark.core.errors import InputError
from jlspark.core.matrix import Array
from jlspark.core.model import Model
from jlspark.core.table import Batch, Table

POINTS = 2000


@dataclass(frozen=True)
class Scatter:
    #: A random number for each row. The rows with the least are the sample.
    keys: Array
    #: (points, 2)
    scores: Array
    #: Each point's value in the colouring column, as objects.
    values: Array

    def __add__(self, other: Scatter) -> Scatter:
        keys = np.concatenate([self.keys, other.keys])
        kept = np.argsort(keys)[:POINTS]
        scores, values = (
            np.vstack([self.scores, other.scores]),
            np.append(self.values, other.values),
        )
        return Scatter(keys[kept], scores[kept], values[kept])


def draw(table: Table, model: Model, color_col: str | None) -> tuple[Scatter, Counts]:
    if model.form != "array" or model.output_dim < 2:
        raise InputError(
            "A scatter needs a model that gives at least two scores a row. Leave out the input."
        )
    compute = model.row_map()

    def summarise(number: int, batches: Iterator[Batch]) -> Scatter:
        draws = np.random.Generator(np.random.Philox(number))
        found = Scatter(np.empty(0), np.empty((0, 2)), np.empty(0, object))
        for rows, *colors in batches:
            keys = draws.random(rows.shape[0])
            chosen = np.flatnonzero(keys < (found.keys[-1] if len(found.keys) == POINTS else 1))
            values: Any = np.empty(len(chosen), object)
            for at, value in enumerate(colors[0].take(chosen).to_pylist() if colors else ()):
                values[at] = value
            found += Scatter(keys[chosen], compute(rows[chosen])[:, :2], values)
        return found

    return table.fold(summarise, Scatter.__add__, carry=[] if color_col is None else [color_col])
