"""What every fitted model has: a map from rows to rows, and its figures."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from jlspark import pickles
from jlspark.core.matrix import Array, as_matrix, has_names, is_one_vector, is_zero
from jlspark.core.table import Features, Form, InputLayout, InputSpec, Json, Output, RowMap, Table
from jlspark.report.markup import Markup
from jlspark.report.page import in_iframe, page
from jlspark.report.scatter import scatter
from jlspark.storage.model_format import Parts, files_of


@dataclass(frozen=True, eq=False, repr=False)
class Model(ABC):
    """A fitted model. It takes rows `input_dim` wide, and gives results `output_dim` wide.

    Every model that a fit or `jlspark.load` returns is of a subclass of this one.

    Attributes
    ----------
    kind : str
        The kind of model, such as "low_rank".
    input_dim, output_dim : int
        The widths of a row and of its result.

    Notes
    -----
    `transform`, `describe` and `to_html` are public, as is any method of a subclass that has an
    example. The other methods are internal, and so is the field `layout`, which names the
    columns that the model was fitted on.

    Examples
    --------
    >>> import jlspark
    >>> model = jlspark.fit([[3, 3], [-3, -2], [0, 1]], rank=1)
    >>> isinstance(model, jlspark.Model), model.input_dim, model.output_dim
    (True, 2, 1)
    """

    #: The name under which the model format stores this class.
    kind: ClassVar[str]
    #: The heading of its report.
    title: ClassVar[str]
    form: ClassVar[Form] = "array"
    layout: InputLayout = field(default=InputLayout(), kw_only=True)

    @property
    @abstractmethod
    def input_dim(self) -> int: ...

    @property
    @abstractmethod
    def output_dim(self) -> int: ...

    @property
    def allows_missing(self) -> bool:
        """Whether a NaN in a row stands for a missing value, and does not make the row bad."""
        return False

    @property
    def refuses_zeros(self) -> bool:
        """Whether the zero vector is a bad row, since the model needs each row's direction."""
        return False

    @abstractmethod
    def row_map(self) -> RowMap:
        """Return `transform` as a function of a matrix, small enough to send to executors."""

    @abstractmethod
    def figures(self) -> Json:
        """Return the part of `describe` that belongs to this kind of model."""

    @abstractmethod
    def to_parts(self) -> Parts:
        """Return the JSON values and named arrays that the model format stores."""

    @classmethod
    @abstractmethod
    def from_parts(cls, values: Json, arrays: dict[str, Array]) -> Model:
        """Rebuild a model from the `values` and `arrays` of `to_parts`, in any format version."""

    @abstractmethod
    def summary_lines(self) -> dict[str, str]:
        """Return the main figures for people, each a short line under a short label."""

    def panels(self) -> list[Markup]:
        """Return the charts and tables of its report."""
        return []

    def input_spec(self, features: Features) -> InputSpec:
        """Describe what the model reads from a table whose features are in `features`."""
        from jlspark.readers.columns import in_fitted_order  # arrays never need the readers

        features = in_fitted_order(features, self.layout.columns)
        zero_test = is_zero if self.refuses_zeros else None
        spec = InputSpec(features, self.input_dim, zero_test=zero_test)
        return replace(spec, role="allows_missing") if self.allows_missing else spec

    def output_column(self, name: str) -> Output:
        """Describe the column called `name` that holds the model's results."""
        return Output(name, self.row_map(), self.output_dim, self.form)

    def transform(self, X: Any) -> Array:
        """Apply the model to rows, or to one row.

        Parameters
        ----------
        X : array, sparse matrix, table or row
            An array is (n, input_dim) or one vector, and is taken by position. From any table that
            `jlspark.fit` takes, a pandas row, a named tuple or a Spark Row, the fitted columns are
            taken by name. For a Spark DataFrame, use `jlspark.spark.transform`.

        Returns
        -------
        ndarray
            The result for each row, (n, output_dim), or for the one row.

        Examples
        --------
        >>> import jlspark, pandas as pd
        >>> model = jlspark.fit(pd.DataFrame({"a": [3, -3, 0, 0], "b": [0, 0, 1, -1]}), rank=1)
        >>> model.transform(pd.DataFrame({"B": [5], "A": [2]})).round(6)
        array([[2.]])
        """
        return self.apply(self.row_map(), X)

    def apply(self, compute: RowMap, X: Any) -> Array:
        """Return `compute` of the rows `X`, given in any way that `transform` takes."""
        results = []
        for rows in self.feature_batches(X):
            result = compute(as_matrix(rows, self.input_dim))
            results.append(np.asarray(result[0]) if is_one_vector(rows) else result)
        return results[0] if len(results) == 1 else np.concatenate(results)

    def feature_batches(self, X: Any) -> Iterable[Any]:
        """Return the features of `X` in batches. Data that has no column names is one batch."""
        if not has_names(X):
            return [X]
        from jlspark.readers import objects  # slow to import, and arrays never need it

        return objects.feature_batches(X, self)

    def describe(self) -> Json:
        """Return every figure of the model, as `jlspark inspect --json` prints them.

        Returns
        -------
        dict
            `kind`, `input_dim`, `output_dim`, `columns`, and the figures of this kind of model.

        Examples
        --------
        >>> import jlspark
        >>> jlspark.fit([[3, 0], [-3, 0], [0, 1]], rank=1).describe()["n_rows"]
        3
        """
        sizes = {"kind": self.kind, "input_dim": self.input_dim, "output_dim": self.output_dim}
        columns = self.layout.columns and list(self.layout.columns)
        return sizes | self.figures() | {"columns": columns}

    def to_html(self, data: Any = None, *, color_col: str | None = None) -> str:
        """Return the page that `jlspark report` writes.

        Parameters
        ----------
        data : optional
            Rows, in any form that `jlspark.fit` takes. The page plots a sample of them.
        color_col : str, optional
            A column of `data` by which to colour the points.

        Returns
        -------
        str
            A whole HTML document, which needs no other file.

        Examples
        --------
        >>> import jlspark
        >>> jlspark.fit([[3, 0], [-3, 0], [0, 1]], rank=1).to_html()[:15]
        '<!DOCTYPE html>'
        """
        if data is None:
            return self.page(repr(self))
        from jlspark.readers.data import opened  # slow to import, and executors never need it

        with opened(data, on_bad_rows="skip", fitted=self) as rows:
            return self.page(repr(self), rows.table(self.input_spec(rows.features)), color_col)

    def page(self, name: str, rows: Table | None = None, color_col: str | None = None) -> str:
        """Render the report under the subtitle `name`. Any `rows` are plotted by `color_col`."""
        n_rows, panels = self.figures().get("n_rows"), self.panels()
        facts = {"Rows": f"{n_rows:,}"} if n_rows else {}
        facts |= {"Width": f"{self.input_dim:,} → {self.output_dim:,}"} | self.summary_lines()
        if rows is not None:
            panels.insert(0, scatter(rows, self.output_column("scores"), color_col))
        return page(self.title, name, facts, panels)

    def _repr_html_(self) -> str:
        return in_iframe(self.to_html())

    def __reduce__(self) -> tuple[Any, ...]:
        return pickles.model, (dict(files_of(self)),)
