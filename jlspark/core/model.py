"""What every fitted model has: a map from rows to rows, a description, and a stored form."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from jlspark.core.errors import InputError
from jlspark.core.matrix import Array, Matrix, as_matrix

Json = dict[str, Any]
RowMap = Callable[[Matrix], Array]


@dataclass(frozen=True)
class Layout:
    """How the fitted table held its features, so that later tables are read the same way."""

    #: The names, when the features were several scalar columns.
    columns: tuple[str, ...] | None = None
    #: The first index of libsvm input.
    index_base: int | None = None
    #: The name, when the features were one vector column.
    vector_column: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Model(ABC):
    #: The name under which the model format stores this class.
    kind: ClassVar[str]
    _layout: Layout = field(default=Layout(), kw_only=True)

    @property
    @abstractmethod
    def input_dim(self) -> int: ...

    @property
    @abstractmethod
    def output_dim(self) -> int: ...

    def transform(self, X: Any) -> Array:
        """Apply the model to rows, (n, input_dim) and dense or sparse, or to one vector.

        A model that was fitted on named columns takes them by name from a pandas DataFrame.
        """
        names, given = self._layout.columns or (), getattr(X, "columns", ())
        if hasattr(X, "iloc") and any(name in given for name in names):
            if missing := [name for name in names if name not in given]:
                raise InputError(f"The model needs the column {missing[0]!r}. Add it to the rows.")
            X = X[list(names)]
        out = self._row_map()(as_matrix(X, self.input_dim))
        return np.asarray(out[0]) if np.ndim(X) == 1 else out

    @abstractmethod
    def _row_map(self) -> RowMap:
        """`transform` on a matrix. It is sent to executors, so it holds no more than it needs."""

    @abstractmethod
    def _describe(self) -> Json:
        """The figures that `jlspark inspect --json` and the run record show."""

    @abstractmethod
    def _summary(self) -> dict[str, str]:
        """The main figures for people, each a short line under a short label."""

    @abstractmethod
    def _to_parts(self) -> tuple[Json, dict[str, Array]]:
        """Everything to store, as JSON values and named arrays."""

    @classmethod
    @abstractmethod
    def _from_parts(cls, values: Json, arrays: dict[str, Array]) -> Model: ...
