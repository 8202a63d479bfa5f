"""What both estimators share: scikit-learn's input checks and conventions, around `model_`."""

from __future__ import annotations

import numbers
import os
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jlspark.core.errors import InputError
from jlspark.core.matrix import Array, Matrix, as_matrix, is_table
from jlspark.pca.model import LowRankModel
from jlspark.projections.model import ProjectionModel
from jlspark.workflows.models import as_model, load

M = TypeVar("M", LowRankModel, ProjectionModel)
E = TypeVar("E", bound="ModelTransformer[Any]")


class ModelTransformer(
    ClassNamePrefixFeaturesOutMixin,  # type: ignore[misc]
    TransformerMixin,  # type: ignore[misc]
    BaseEstimator,  # type: ignore[misc]
    ABC,
    Generic[M],
):
    """A transformer whose only fitted state is a jlspark model and the names of its input.

    The other fitted attributes are read from the model, so they cannot disagree with it, and a
    pickle holds the model's versioned format and nothing else of jlspark's.
    """

    model_: M
    seed: int | None
    random_state: Any

    @abstractmethod
    def _fit_model(self, rows: Matrix, weights: Array | None) -> M:
        """Return the model of these rows alone."""

    @abstractmethod
    def _update_model(self, rows: Matrix, weights: Array | None) -> M:
        """Return `model_` with these rows added."""

    def fit(self: E, X: Any, y: Any = None, sample_weight: Any = None) -> E:
        """Fit a new model, and forget any earlier one.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            The rows to fit.
        y : ignored
            It is there so that a Pipeline can pass it.
        sample_weight : array-like of shape (n_samples,) or float, optional
            A whole number counts as that many copies of the row, and 0 leaves the row out.

        Returns
        -------
        self

        Examples
        --------
        >>> from jlspark.sklearn import PCA
        >>> PCA(1).fit([[0, 0], [4, 4]], sample_weight=[3, 1]).mean_
        array([1., 1.])
        """
        self._fit(X, sample_weight)
        return self

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Fit a new model and apply it to the same rows, which are converted only once.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            As from `transform`.

        Examples
        --------
        >>> from jlspark.sklearn import PCA
        >>> PCA(1).fit_transform([[0, 0], [6, 8]]).round(6).tolist()
        [[-5.0], [5.0]]
        """
        rows = self._fit(X, sample_weight)
        return self.model_.transform(rows)

    def transform(self, X: Any) -> Array:
        """Reduce rows with the fitted model.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            A DataFrame must have the columns `feature_names_in_`, in that order.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            float32 for float32 rows, and otherwise float64. `set_output` makes it a DataFrame.

        Examples
        --------
        >>> from jlspark.sklearn import PCA
        >>> PCA(1).fit([[0, 0], [6, 8]]).transform([[9, 12]]).round(6)
        array([[10.]])
        """
        return self._model.transform(self._checked_rows(X, reset=False))

    def inverse_transform(self, X: Any) -> Array:
        """Map reduced rows back to the original columns. What the reduction dropped stays lost.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_components)
            Rows as `transform` returns them.

        Returns
        -------
        ndarray of shape (n_samples, n_features)

        Examples
        --------
        >>> from jlspark.sklearn import PCA
        >>> PCA(1).fit([[0, 0], [6, 8]]).inverse_transform([[10]]).round(6)
        array([[ 9., 12.]])
        """
        model = self._model
        return model.inverse_transform(check_array(X, accept_sparse="csr", ensure_all_finite=False))

    @property
    def n_components_(self) -> int:
        """The number of output columns."""
        return self._model.output_dim

    @property
    def n_samples_seen_(self) -> int:
        """The number of rows fitted, or 0 for a stored model that did not count them."""
        return self._model.n_rows or 0

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _model(self) -> M:
        check_is_fitted(self)
        return self.model_

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _fit(self, X: Any, sample_weight: Any) -> Matrix:
        """Fit, and return the checked rows."""
        # If this fit fails, the old model must not be left under the new feature names.
        self.__dict__.pop("model_", None)
        rows = self._checked_rows(X, reset=True)
        weights = _checked_weights(sample_weight, rows.shape[0])
        if weights is not None and not weights.any():
            raise InputError("Every sample weight is zero. Give some rows a weight above zero.")
        model = self._fit_model(rows, weights)
        if hasattr(self, "feature_names_in_"):  # so that other front ends take them by name
            layout = replace(model.layout, columns=tuple(self.feature_names_in_))
            model = replace(model, layout=layout)
        self.model_ = model
        return rows

    def _partial_fit(self, X: Any, sample_weight: Any) -> None:
        if not self.__sklearn_is_fitted__():
            self._fit(X, sample_weight)
            return
        rows = self._checked_rows(X, reset=False)
        weights = _checked_weights(sample_weight, rows.shape[0])
        if weights is None or weights.any():
            self.model_ = self._update_model(rows, weights)

    def _checked_rows(self, X: Any, *, reset: bool) -> Matrix:
        """Check the shape and the names. The library finds NaN and infinity as it reads values."""
        if isinstance(X, str | os.PathLike) or (is_table(X) and not hasattr(type(X), "__array__")):
            raise InputError(
                f"The estimators take rows in memory, unlike a {type(X).__name__}. Load it as a "
                "pandas, Polars or Arrow table, or use jlspark.fit, or on Spark jlspark.ml."
            )
        if isinstance(X, np.ma.MaskedArray):
            X = as_matrix(X)  # refuses masked values, where scikit-learn would drop the mask
        if (header := _header_of(X)) is not None:  # first, to name a stray column of text
            validate_data(self, header, reset=reset, skip_check_array=True)
        rows = check_array(X, "csr", ensure_all_finite=False, estimator=self, input_name="X")
        if rows.dtype == object:  # scikit-learn converts objects only in NumPy and pandas input
            rows = as_matrix(rows)
        if header is None:
            validate_data(self, rows, reset=reset, skip_check_array=True)
        elif header.shape[1] != rows.shape[1]:
            raise InputError(
                "X has a column of vectors, but the estimators take one number per column. Pass "
                "that column alone, as a 2-D array, or use jlspark.fit."
            )
        return rows

    def _choose_seed(self) -> int:
        if self.seed is not None:
            return self.seed
        if isinstance(self.random_state, numbers.Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**32, dtype=np.int64))

    def _adopt(self: E, model: Any) -> E:
        """Become the fitted estimator of a stored model."""
        self.model_, self.n_features_in_ = model, model.input_dim
        if model.layout.columns:
            self.feature_names_in_ = np.array(model.layout.columns, object)
        return self


def open_model(source: Any, kind: type[M]) -> M:
    """Return the model at a path, or `source` itself as a local model."""
    return as_model(load(source) if isinstance(source, str | os.PathLike) else source, kind)


def _header_of(X: Any) -> pd.DataFrame | None:
    """Return a table's columns as an empty pandas frame, or None if `X` is not a table.

    Each release of scikit-learn overlooks the names of some tables, and would take their columns by
    position: 1.6 those of Polars 2, and 1.9 those of an Arrow record batch.
    """
    if isinstance(X, pa.Table | pa.RecordBatch):
        names = X.schema.names
    elif (names := getattr(X, "columns", None)) is None:
        return None
    return pd.DataFrame(np.empty((0, len(names))), columns=names)


def _checked_weights(sample_weight: Any, n_rows: int) -> Array | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(n_rows, sample_weight)
    weights: Array = check_array(
        sample_weight,
        ensure_2d=False,
        dtype=np.float64,
        ensure_non_negative=True,
        input_name="sample_weight",
    )
    if weights.shape != (n_rows,):
        raise InputError(
            f"sample_weight has the shape {weights.shape}, but X has {n_rows:,} rows. "
            "Give one weight for each row."
        )
    return weights
