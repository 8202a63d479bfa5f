"""`jlspark.projection` as a scikit-learn estimator."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import DataDimensionalityWarning

from jlspark.core.errors import whole_number
from jlspark.core.matrix import Array, Matrix, as_matrix, require_usable
from jlspark.projections import distortion, rounding
from jlspark.projections.choice import dim_for
from jlspark.projections.model import ProjectionModel
from jlspark.projections.settings import ProjectionSettings
from jlspark.sklearn.base import ModelTransformer, open_model

#: The distortion to aim for when no width is given, as in scikit-learn's own projections.
_DEFAULT_EPS = 0.1


class RandomProjection(ModelTransformer[ProjectionModel]):
    """A Johnson-Lindenstrauss projection, which keeps the distances between rows.

    The matrix depends on the shape and density of `X`, and not on its values, so `sample_weight`
    is checked and has no effect. Only the seed is stored. `jlspark.projection` describes the
    methods and gives their references.

    Parameters
    ----------
    n_components : int, "auto" or None, default "auto"
        The number of output columns, at most `n_features`. "auto" and None take it from `eps`.
    eps : float, optional
        Keep all squared distances between the fitted rows within a factor of 1 +- eps. It is an
        error if that takes more than `n_features` columns. None aims for 0.1, but settles for
        `n_features` columns, with a warning. An int `n_components` overrides it.
    method : str, default "auto"
        "gaussian", "rademacher", "achlioptas", "sparse", "countsketch", "srht" or "fjlt".
        "auto" picks a fast one for rows as wide and as sparse as `X`.
    random_state : int, RandomState or None, default 0
        An int is the seed itself, and gives the same matrix as in every other front end.
        Otherwise each fit draws a seed.
    seed : int, optional
        The same seed, under the name that jlspark gives it elsewhere. It overrides `random_state`.

    Attributes
    ----------
    model_ : jlspark.ProjectionModel
        The fitted model, for `jlspark.save`, reports and Spark.
    components_ : ndarray of shape (n_components, n_features)
        The matrix, which is made each time that it is read.
    n_components_, n_samples_seen_, n_features_in_ : int
        The width of the output, the rows fitted, and the width of the input.
    feature_names_in_ : ndarray of shape (n_features,)
        Set only if the columns had names.

    Examples
    --------
    >>> import numpy as np
    >>> from jlspark.sklearn import RandomProjection
    >>> X = np.ones((3, 1000), np.float32)
    >>> reduced = RandomProjection(64, method="srht", random_state=7).fit_transform(X)
    >>> reduced.shape, reduced.dtype
    ((3, 64), dtype('float32'))
    """

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        eps: float | None = None,
        method: str = "auto",
        random_state: Any = 0,
        seed: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.method = method
        self.random_state = random_state
        self.seed = seed

    @classmethod
    def from_model(cls, model: Any) -> RandomProjection:
        """Make a fitted estimator from a projection that any front end of jlspark made.

        Parameters
        ----------
        model : Projection, ProjectionModel, jlspark.ml.RandomProjectionModel, str or path
            The projection, or a folder that `jlspark.load` opens.

        Returns
        -------
        RandomProjection
            It has the model's options as parameters, and its columns as `feature_names_in_`.

        Examples
        --------
        >>> import jlspark
        >>> RandomProjection.from_model(jlspark.projection("srht", 1000, 64, seed=7))
        RandomProjection(method='srht', n_components=64, random_state=7)
        """
        fitted = open_model(model, ProjectionModel)
        method, seed = fitted.projection.method, fitted.projection.seed
        return cls(fitted.output_dim, method=method, random_state=seed)._adopt(fitted)

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> RandomProjection:
        """Choose the matrix on the first batch. Later batches are only checked and counted.

        Set `n_components`: a width that `eps` picks is for the rows of the first batch alone.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`.

        Returns
        -------
        self

        Examples
        --------
        >>> RandomProjection(1).partial_fit([[0, 0]]).partial_fit([[6, 8]]).n_samples_seen_
        2
        """
        self._partial_fit(X, sample_weight)
        return self

    @property
    def components_(self) -> Array:
        """The matrix, dense, such that `transform(X)` is `X @ components_.T`."""
        return self._model.projection.transposed(np.eye(self.n_components_))

    def _fit_model(self, rows: Matrix, weights: Array | None) -> ProjectionModel:
        rows = as_matrix(rows)
        require_usable(rows)
        n_rows, width = rows.shape
        settings = ProjectionSettings(
            *self._dim_or_eps(n_rows, width), self.method, self._choose_seed()
        )
        nonzeros = rows.nnz / n_rows if sparse.issparse(rows) else None
        model = ProjectionModel(settings.projection(width, nonzeros, n_rows), n_rows, settings.eps)
        if model.is_proved:
            return replace(model, is_blurred=rounding.is_blurred(rows[: distortion.MIN_ROWS]))
        return model

    def _update_model(self, rows: Matrix, weights: Array | None) -> ProjectionModel:
        require_usable(as_matrix(rows))
        if (eps := self.model_.eps) is not None:
            warnings.warn(
                f"n_components was chosen for eps={eps:g} on the first {self.n_samples_seen_:,} "
                "rows, so that bound does not cover later batches. To cover them, set "
                "n_components=jlspark.min_dim(n_rows, eps), for the rows of all the batches.",
                DataDimensionalityWarning,
                stacklevel=4,  # the caller of partial_fit
            )
        return replace(self.model_, n_rows=self.n_samples_seen_ + rows.shape[0], eps=None)

    def _dim_or_eps(self, n_rows: int, width: int) -> tuple[int | None, float | None]:
        if self.n_components not in (None, "auto"):
            return whole_number("n_components", self.n_components), None
        if self.eps is not None:
            return None, self.eps
        if (needed := dim_for(self.method, n_rows, _DEFAULT_EPS)) <= width:
            return None, _DEFAULT_EPS
        warnings.warn(
            f"Keeping the distances between {n_rows:,} rows within eps={_DEFAULT_EPS} takes "
            f"{needed:,} columns, but X has {width:,}, so the projection keeps that width and "
            "promises no bound. To reduce the rows, set n_components or a larger eps.",
            DataDimensionalityWarning,
            stacklevel=5,  # the caller of fit
        )
        return width, None
