"""Fitting a projection, which takes only a table's shape, and sampling what it does to the rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jlspark.core.blocks import stack
from jlspark.core.errors import InputError
from jlspark.core.matrix import Array, Matrix
from jlspark.core.model import RowMap
from jlspark.core.table import Batch, Table, Tap
from jlspark.projections import distortion, rounding
from jlspark.projections.model import ProjectionModel
from jlspark.projections.settings import ProjectionSettings

#: Some rows, and what became of them.
Sample = tuple[Matrix, Array]
_FIRST_ROWS = 32


def fit(table: Table, settings: ProjectionSettings) -> ProjectionModel:
    """`from_shape`, with a look at the first rows before any eps is called proved."""
    model = from_shape(table, settings)
    if model.is_proved and (rows := first_rows(table)) is not None:
        return replace(model, is_blurred=rounding.is_blurred(rows))
    return model


def from_shape(table: Table, settings: ProjectionSettings) -> ProjectionModel:
    n_rows = None if settings.eps is None else table.count()
    projection = settings.projection(table.width, table.nonzeros, n_rows or 0)
    return ProjectionModel(projection, n_rows, settings.eps, layout=table.inputs[0].layout)


def first_rows(table: Table) -> Matrix | None:
    """A few rows, from the starts of the partitions. A whole pass will report any bad ones."""

    def summarise(_: int, batches: Iterator[Batch]) -> Matrix | None:
        return next((batch[0][:_FIRST_ROWS].copy() for batch in batches), None)

    try:
        return table.fold(summarise, lambda *parts: stack(list(parts))[:_FIRST_ROWS])[0]
    except InputError:
        return None


def sampling(table: Table, compute: RowMap, n_rows: int | None) -> Tap[Sample]:
    """Draws a uniform sample for `distortion.measure`, in the pass that writes the rows."""
    wanted = distortion.sample_size(table.nonzeros or table.width)
    rate = wanted / max(1, n_rows or table.count())
    return Tap(lambda number: _Sampler(number, rate, compute), _join)


class _Sampler:
    def __init__(self, number: int, rate: float, compute: RowMap) -> None:
        self._draws = np.random.Generator(np.random.Philox(number))
        self._rate, self._compute = rate, compute
        self._chosen: list[Matrix] = []

    def update(self, *matrices: Matrix) -> None:
        if (chosen := self._draws.random(matrices[0].shape[0]) < self._rate).any():
            self._chosen.append(matrices[0][chosen])

    def result(self) -> Sample | None:
        if not self._chosen:
            return None
        rows = stack(self._chosen)
        return rows, self._compute(rows)


def _join(first: Sample, second: Sample) -> Sample:
    return stack([first[0], second[0]]), stack([first[1], second[1]])
