"""The low-rank model: components and variances from a summary, with their certificate."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jlspark.core.blocks import spread
from jlspark.core.errors import InputError
from jlspark.core.matrix import Array, as_matrix, is_one_vector, read_only
from jlspark.core.table import Json, RowMap
from jlspark.models.base import Model
from jlspark.pca import report, stored, summaries
from jlspark.pca.batches import FittedBatch
from jlspark.pca.certificate import Certificate, certify, intervals, round_up
from jlspark.pca.export import to_sklearn as export
from jlspark.pca.preparation import PLAIN, Preparation, divisor
from jlspark.pca.row_maps import Residual, Scores, inverse_scores, squared_lengths
from jlspark.pca.settings import PREPARING, FitSettings
from jlspark.pca.sketch import frequent_directions as fd
from jlspark.pca.summaries import Summary

#: Entries this close in size count as tied, so that rounding cannot flip a component's sign.
_TIED = 1e-9

#: A mean shorter than this many standard deviations of every score can be subtracted after the
#: product. In float32, that moves a score by about 1e-5 of its standard deviation at most.
_SMALL_MEAN = 64


@dataclass(frozen=True, eq=False, repr=False)
class LowRankModel(Model):
    """Principal components, with bounds on how far they are from the exact ones.

    `jlspark.fit`, `jlspark.update`, `jlspark.merge` and `jlspark.load` return one. It is immutable,
    and can be pickled. Components, variances and bounds describe the prepared rows: as they are
    after imputing, normalising and scaling.

    With `lift=False`, the variances, bounds and anomaly scores describe those rows once they are
    projected. `components` and `mean` still give the scores, but are neither orthonormal nor the
    rows' mean, and `describe()["input_variance_kept"]` estimates what the scores keep of the input.

    Attributes
    ----------
    input_dim, output_dim : int
        The width of a row, and the rank.
    n_rows : int
        The number of rows fitted, or 0 for a model that came from MLlib.
    solver : {"exact", "sketch"}
        Whether the components come from the covariance, or from a Frequent Directions sketch.
    components : ndarray of shape (output_dim, input_dim)
        Orthonormal rows, in order of falling variance.
    mean : ndarray of shape (input_dim,)
        What `transform` subtracts. It is all zeros if the fit was not centred.
    explained_variance : ndarray of shape (output_dim,)
        The variance along each component, dividing by n - 1. A sketch understates it.
    explained_variance_ratio : ndarray of shape (output_dim,)
        Each component's share of `total_variance`.
    variance_interval : ndarray of shape (output_dim, 2)
        A lower and an upper bound on each variance of exact PCA.
    total_variance : float
        The sum of all the columns' variances.
    error_ratio : float
        The squared reconstruction error is at most this multiple of the best at this rank. It is
        infinite if no ratio can be certified.
    error_bound : float
        A bound on the spectral norm of A^T A - B^T B, for the rows A and their sketch B. For the
        exact solver it is only rounding.
    fill_values : ndarray of shape (input_dim,) or None
        What replaces a missing value, if the model imputes.
    scales : ndarray of shape (input_dim,) or None
        What each centred column is divided by, if the model scales.
    score_scales : ndarray of shape (output_dim,) or None
        What each score is multiplied by, if the model whitens.

    Notes
    -----
    The other fields are internal. `sketch` is the summary that updates and merges add to: despite
    its name, a covariance for most exact fits. `basis` is the components as columns, on the
    summary's columns. `deviations` is each score's standard deviation, or 0 where a component holds
    only rounding. `certificate` holds the bounds, `settings` the fit's options, and `preparation`
    the fill values and scales. `batches` lists the tables that were fitted, and `layout` names
    their columns.

    Examples
    --------
    >>> import jlspark
    >>> model = jlspark.fit([[3, 0], [-3, 0], [0, 1], [0, -1]], rank=1)
    >>> model.solver, model.error_ratio
    ('exact', 1.0)
    >>> model.explained_variance_ratio.round(6).tolist()
    [0.9]
    >>> model.transform([[2, 5]]).round(6).tolist()
    [[2.0]]
    """

    kind = "low_rank"
    title = "Principal components"
    explained_variance: Array
    variance_interval: Array
    basis: Array
    deviations: Array
    sketch: Summary
    certificate: Certificate
    settings: FitSettings
    preparation: Preparation = PLAIN
    batches: tuple[FittedBatch, ...] = ()

    @property
    def input_dim(self) -> int:
        return self.sketch.width

    @property
    def output_dim(self) -> int:
        return int(self.basis.shape[1])

    @property
    def n_rows(self) -> int:
        """The number of rows fitted, or 0 for a model that came from MLlib."""
        return self.sketch.n_rows

    @property
    def solver(self) -> str:
        """Either "exact", from the covariance as in MLlib, or "sketch", by Frequent Directions."""
        is_whole = self.sketch.size >= self.input_dim and self.sketch.is_exact
        return "exact" if (is_whole and not self.settings.dim) or not self.n_rows else "sketch"

    @property
    def allows_missing(self) -> bool:
        return self.preparation.fill is not None

    @cached_property
    def components(self) -> Array:
        """The components, (rank, input_dim), as orthonormal rows."""
        return self._on_all_columns(self.basis.T)

    @cached_property
    def mean(self) -> Array:
        """What `transform` subtracts, (input_dim,). All zeros if the fit was not centred."""
        return self._on_all_columns(self._mean)

    @property
    def fill_values(self) -> Array | None:
        """What stands in for a missing value, (input_dim,), if the model imputes."""
        fill = self.preparation.fill
        return None if fill is None else read_only(fill.on(None, self.input_dim))

    @property
    def scales(self) -> Array | None:
        """What each centred column is divided by, (input_dim,), if the model scales."""
        scales = self.preparation.scales
        return None if scales is None else read_only(scales.on(None, self.input_dim))

    @property
    def score_scales(self) -> Array | None:
        """What each score is multiplied by, (rank,), if the model whitens."""
        return self._whitening if self.settings.whiten else None

    @property
    def explained_variance_ratio(self) -> Array:
        """Each component's share of the total variance, (rank,)."""
        return self.explained_variance / (self.total_variance or 1.0)

    @property
    def error_bound(self) -> float:
        """A bound on the spectral norm of A^T A - B^T B, for the rows A and their sketch B."""
        return self.sketch.error_bound if self.n_rows else math.inf

    @property
    def error_ratio(self) -> float:
        """The squared reconstruction error is at most this multiple of the best at this rank."""
        return self.certificate.ratio or math.inf

    @property
    def divisor(self) -> float:
        """What sums of squares are divided by to give variances. It is n - 1 without weights."""
        return divisor(self.sketch.weight, self.preparation.squared_weights)

    @cached_property
    def total_variance(self) -> float:
        return self.sketch.total / self.divisor

    def inverse_transform(self, Y: Any) -> Array:
        """Map scores back to the rows that they stand for.

        This undoes whitening, scaling and centring. It cannot restore a normalised row's length.

        Parameters
        ----------
        Y : array-like of shape (n, output_dim), or one row
            Scores, as `transform` gives them.

        Returns
        -------
        ndarray of shape (n, input_dim)
            The reconstructed rows, or one vector for one row.

        Examples
        --------
        >>> import jlspark
        >>> model = jlspark.fit([[3, 0], [-3, 0], [0, 1], [0, -1]], rank=1)
        >>> (model.inverse_transform([[2]]).round(6) + 0).tolist()
        [[2.0, 0.0]]
        """
        rows = self.inverse_map()(as_matrix(Y, self.output_dim))
        return np.asarray(rows[0]) if is_one_vector(Y) else rows

    def residual(self, X: Any) -> Array:
        """Score how far each row lies off the components. This is also known as Q, or SPE.

        Parameters
        ----------
        X : array-like, sparse matrix or table of shape (n, input_dim), or one row
            The rows, in any form that `transform` takes.

        Returns
        -------
        ndarray of shape (n,)
            Each prepared row's squared distance from the space that the components span.

        Examples
        --------
        >>> import jlspark
        >>> model = jlspark.fit([[3, 0], [-3, 0], [0, 1], [0, -1]], rank=1)
        >>> model.residual([[2, 5]]).round(6).tolist()
        [25.0]
        """
        return self.apply(self.residual_map(), X)

    def t_squared(self, X: Any) -> Array:
        """Score how far out each row lies along the components, by Hotelling's T^2.

        Parameters
        ----------
        X : array-like, sparse matrix or table of shape (n, input_dim), or one row
            The rows, in any form that `transform` takes.

        Returns
        -------
        ndarray of shape (n,)
            The sum of each row's squared scores, each divided by its component's variance.

        Examples
        --------
        >>> import jlspark
        >>> model = jlspark.fit([[3, 0], [-3, 0], [0, 1], [0, -1]], rank=1)
        >>> model.t_squared([[6, 5]]).round(6).tolist()
        [6.0]
        """
        return self.apply(self.t_squared_map(), X)

    def as_affine(self) -> tuple[Array, Array]:
        """Export the model as an affine map, such that `transform(X)` is `X @ W.T + b`.

        Returns
        -------
        W : ndarray of shape (output_dim, input_dim)
        b : ndarray of shape (output_dim,)

        Raises
        ------
        InputError
            If the model imputes or normalises, which no affine map can do.

        Examples
        --------
        >>> import jlspark
        >>> model = jlspark.fit([[3, 0], [-3, 0], [0, 1], [0, -1]], rank=1)
        >>> W, b = model.as_affine()
        >>> ([2, 5] @ W.T + b).round(6).tolist()
        [2.0]
        """
        for name in ("impute", "normalize"):
            if (value := getattr(self.settings, name)) is not None:
                raise InputError(
                    f"The model has {name}={value!r}, which no affine map can express. "
                    f"Fit it without, and {name} the rows in a step of your own."
                )
        weights = np.array(self.components)
        if self.score_scales is not None:
            weights *= self.score_scales[:, np.newaxis]
        if self.scales is not None:
            weights /= self.scales
        return weights, -(weights @ self.mean)

    def to_sklearn(self) -> Any:
        """Export the model in scikit-learn's own classes, so that serving it needs no jlspark.

        Returns
        -------
        sklearn.decomposition.PCA or sklearn.pipeline.Pipeline
            A fitted PCA with the same `transform`. It is inside a Pipeline if the model imputes,
            normalises or scales.

        Examples
        --------
        >>> import jlspark
        >>> model = jlspark.fit([[3, 0], [-3, 0], [0, 1], [0, -1]], rank=1)
        >>> model.to_sklearn().transform([[2, 5]]).round(6).tolist()
        [[2.0]]
        """
        return export.to_sklearn(self)

    def to_mllib(
        self, spark: Any, *, input_col: str | None = None, output_col: str = "reduced"
    ) -> Any:
        """Export the model as Spark's own stages, which Scala can load without jlspark.

        Parameters
        ----------
        spark : SparkSession
            A classic session. Spark Connect cannot build MLlib's models from given values.
        input_col : str, optional
            A column of ML vectors to read. By default the stages read the fitted columns, or
            "features" if the fit had no names.
        output_col : str, default "reduced"
            The column of scores to write.

        Returns
        -------
        pyspark.ml.PipelineModel

        Raises
        ------
        InputError
            If the model imputes, or the session is Spark Connect's.

        Examples
        --------
        >>> model.to_mllib(spark).save("/models/pca")  # doctest: +SKIP
        """
        from jlspark.pca.export.to_mllib import to_mllib

        return to_mllib(self, spark, input_col, output_col)

    def row_map(self, center: bool = True) -> RowMap:
        """Return the map to the scores. With `center` false, they are uncentred like MLlib's."""
        scores = self._scores(self.score_scales, center)
        return replace(scores, unit_length=self.settings.normalizes_output)

    def inverse_map(self) -> RowMap:
        """Return `inverse_transform` as a function that can be sent to executors."""
        directions = self.basis.T * self._scales
        if self.settings.whiten:
            directions *= self.deviations[:, np.newaxis]
        return partial(inverse_scores, directions, self._mean, self.sketch.columns, self.input_dim)

    def residual_map(self) -> RowMap:
        """Return `residual` as a function that can be sent to executors."""
        return Residual(self.preparation, self.basis, self.sketch.mean, self.sketch.columns)

    def t_squared_map(self) -> RowMap:
        """Return `t_squared` as a function that can be sent to executors."""
        self.require_summary("asked for T^2")
        return partial(squared_lengths, self._scores(self._whitening, center=True))

    def score_map(self) -> RowMap:
        """Return the map to the scores before any whitening or normalising."""
        return self._scores(None, center=True)

    def kept_map(self) -> RowMap:
        """Return the map to each prepared row's squared length along the components."""
        return partial(squared_lengths, self.score_map())

    def prepared_map(self) -> RowMap:
        """Return the map to the rows as the summary holds them, in float64."""
        return self.preparation.in_float64

    def require_rank(self, rank: int | None) -> None:
        """Refuse a rank that a model which is not lifted can never have."""
        if not self.settings.lift and isinstance(rank, int) and rank > self.sketch.width:
            raise InputError(
                f"The model's rows were projected to {self.sketch.width:,} values, so it cannot "
                f"have rank {rank:,}. Lower the rank, or fit a new model with a larger --dim."
            )

    def require_summary(self, action: str) -> None:
        """Refuse `action`, such as "updated", for a model that came from MLlib."""
        if not self.n_rows:
            raise InputError(
                "This model came from MLlib, which keeps no mean or variances, so it cannot be "
                f"{action}. Fit it again with jlspark."
            )

    def figures(self) -> Json:
        total, has_rows = self.total_variance, self.n_rows > 0
        low, high = self.variance_interval.sum(axis=0) / total if total else (1.0, 1.0)
        if total and has_rows:
            low = max(low, 1 - self.certificate.reached / self.sketch.total)
        return {
            "n_rows": self.n_rows,
            "rank": self.output_dim,
            "solver": self.solver,
            "sketch_size": self.sketch.size,
            "center": self.sketch.center,
            "passes": self.settings.passes,
            "method": self.settings.method,
            "dim": self.settings.dim,
            "lift": self.settings.lift,
            "seed": self.settings.seed,
            **{name: getattr(self.settings, name) for name in PREPARING},
            "imputed_values": self.preparation.imputed,
            "total_weight": self.sketch.weight,
            "explained_variance": self.explained_variance.tolist(),
            "variance_interval": self.variance_interval.tolist(),
            "total_variance": total,
            "variance_kept": min(1.0, float(self.explained_variance_ratio.sum())) if total else 1.0,
            "variance_kept_interval": [min(1.0, float(low)), min(1.0, float(high))],
            "error_bound": self.error_bound if has_rows else None,
            "squared_error_at_most": self.certificate.reached if has_rows else None,
            "best_squared_error_at_least": self.certificate.best if has_rows else None,
            "error_ratio": self.certificate.ratio,
            "projected_error_ratio": self.certificate.projected_ratio,
            "failure_probability": self.sketch.failure,
            "batches": [asdict(batch) for batch in self.batches],
        }

    to_parts = stored.to_parts
    summary_lines = report.summary
    panels = report.panels

    @classmethod
    def from_parts(cls, values: Json, arrays: dict[str, Array]) -> LowRankModel:
        return cls(**stored.fields_from(values, arrays))

    def __repr__(self) -> str:
        return (
            f"LowRankModel({self.input_dim} -> {self.output_dim}, n_rows={self.n_rows}, "
            f"variance_kept={self.figures()['variance_kept']:.4f}, "
            f"error_ratio<={round_up(self.error_ratio)})"
        )

    @property
    def _scales(self) -> Array:
        return self.preparation.scales_on(self.sketch.columns, self.input_dim)

    @property
    def _mean(self) -> Array:
        return np.asarray(self.sketch.mean * self._scales)

    @cached_property
    def _is_mean_small(self) -> bool:
        return bool(np.linalg.norm(self.sketch.mean) < _SMALL_MEAN * self.deviations.min())

    @property
    def _whitening(self) -> Array:
        return np.asarray(1 / np.where(self.deviations > 0, self.deviations, np.inf))

    def _weights(self, score_scales: Array | None) -> Array:
        weights = self.basis if score_scales is None else self.basis * score_scales
        return weights / self._scales[:, np.newaxis] if self.settings.scale else weights

    def _scores(self, score_scales: Array | None, center: bool) -> Scores:
        mean = self._mean if center and self.sketch.center else None
        before = replace(self.preparation, scales=None)  # they are in the weights
        in_float64 = self.preparation.needs_float64
        scores = Scores(before, self._weights(score_scales), mean, self.sketch.columns, in_float64)
        return replace(scores, is_mean_small=self._is_mean_small)

    def _on_all_columns(self, values: Array) -> Array:
        return read_only(spread(values, self.sketch.columns, None, self.input_dim))


def from_summary(
    summary: Summary, rank: int, settings: FitSettings, preparation: Preparation = PLAIN
) -> LowRankModel:
    """Return the model of this rank, from a summary of rows that were prepared in this way."""
    summary = summaries.padded(summary, rank)
    top = summaries.spectrum(summary, rank)
    denominator = divisor(summary.weight, preparation.squared_weights)
    is_above_noise = top.values > summaries.noise(summary, top.directions, preparation)
    return LowRankModel(
        explained_variance=top.values / denominator,
        variance_interval=intervals(top) / denominator,
        basis=_signed(top.directions),
        deviations=np.sqrt(top.values / denominator) * is_above_noise,
        sketch=summary,
        certificate=certify(summary, top),
        settings=settings,
        preparation=preparation,
    )


def model_for(
    summary: Summary, settings: FitSettings, preparation: Preparation
) -> LowRankModel | None:
    """Return the model that the settings ask for, or None if no rank keeps their variance."""
    rank = settings.rank or summaries.rank_for(summary, settings.variance or 0)
    return from_summary(summary, rank, settings, preparation) if rank else None


def from_components(components: Any, explained_variance_ratio: Any) -> LowRankModel:
    """Wrap components, (rank, width), that another library found. The model subtracts no mean.

    Only shares of the variance are known, so its total variance is 1.
    """
    basis = np.array(components, np.float64, ndmin=2).T.copy()
    shares = np.nan_to_num(np.array(explained_variance_ratio, np.float64))
    width, rank = basis.shape[0], basis.shape[-1]
    if basis.ndim != 2 or shares.shape != (rank,) or not np.isfinite(basis).all():
        raise InputError("The components must be finite, with one share of the variance for each.")
    nothing = replace(fd.empty(width, rank, False), columns=None, rows=np.empty((0, width)))
    return LowRankModel(
        explained_variance=shares,
        variance_interval=np.column_stack([shares, shares]),
        basis=basis,
        deviations=np.sqrt(np.maximum(shares, 0)),
        sketch=replace(nothing, mean=np.zeros(width), squares=np.zeros(width), discarded=1.0),
        certificate=Certificate(1.0, 0.0, None),
        settings=FitSettings(rank, center=False),
    )


def _signed(basis: Array) -> Array:
    """Make each column's largest entry positive. Of entries tied to rounding, the first counts."""
    for column in basis.T:
        size = np.abs(column)
        column *= np.sign(column[np.argmax(size >= size.max() * (1 - _TIED))])
    return basis
