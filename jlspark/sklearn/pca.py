"""`jlspark.fit` and `jlspark.update` as a scikit-learn estimator."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.metaestimators import available_if

import jlspark
from jlspark.core.errors import BadRowError, InputError, fraction, whole_number
from jlspark.core.limits import MAX_SKETCH_BYTES
from jlspark.core.matrix import Array, Matrix
from jlspark.pca.batches import batch_of
from jlspark.pca.model import LowRankModel
from jlspark.pca.summaries import rank_for
from jlspark.sklearn.base import ModelTransformer, open_model

#: The parameters that the library takes under the same names, and that a model remembers.
_OPTIONS = ("center", "scale", "whiten", "normalize", "impute", "passes", "method", "dim", "lift")
#: Matches the library's warning that the rank is more than the rows can fill.
_SPARE_COMPONENTS = ".*hold no variance"
_SCALE_FIRST = (
    "partial_fit can scale only an exact, centred fit: any other would keep the standard "
    "deviations of the first batch. Use solver='exact' and center=True, or scale the rows first."
)


def _supports_batches(pca: PCA) -> bool:
    """Refuse the options under which the first batch would decide how all rows are prepared."""
    if pca.impute is not None:
        raise AttributeError(
            "partial_fit cannot impute: it would fill every batch with the means of the first. "
            "Use fit, or fill the missing values first."
        )
    may_sketch = pca.solver == "sketch" or pca.sketch_size or pca.dim or pca.method or not pca.lift
    if pca.scale and (may_sketch or not pca.center):
        raise AttributeError(_SCALE_FIRST)
    return True


class PCA(ModelTransformer[LowRankModel]):
    """Principal component analysis, with a bound on its error.

    It is exact where that is affordable, and otherwise uses a Frequent Directions sketch [1]_.
    Sparse rows are centred without being made dense.

    Parameters
    ----------
    n_components : int or float, optional
        How many components to keep, or, between 0 and 1, the share of the variance to keep.
        None keeps `n_features` components, or, if there are no more rows than that, one for each
        direction in which the rows vary.
    variance : float, optional
        The share to keep, under the name that `jlspark.fit` gives it. `n_components` overrides it.
    solver : {"auto", "exact", "sketch"}, default "auto"
        Whether to fit exactly or with a sketch. "auto" chooses by cost. The fit is also exact
        where a sketch could save nothing, because it would need as many rows as there are columns.
    sketch_size : int, optional
        The number of rows in the sketch. More is slower and closer to exact.
    tolerance : float, optional
        Instead of `sketch_size`: certify an error of at most 1 + tolerance times the best.
    passes : int, default 1
        Passes over the rows. Each one after the first refines a sketch's components.
    center : bool, default True
        Subtract the mean. False gives a truncated SVD.
    scale : bool, default False
        Divide each column by its standard deviation, with n - 1.
    whiten : bool, default False
        Divide each output column by its standard deviation.
    normalize : {"input", "output", "both"}, optional
        Give those rows a length of 1.
    impute : {"mean"}, optional
        Fill each NaN with its column's mean. Without it, a NaN is an error.
    method : str, optional
        Project the rows first, as in `jlspark.projection`. This pays for wide rows and high ranks.
    dim : int, optional
        The width to project to. With `method` or `lift=False`, the default is 16 times the rank.
    lift : bool, default True
        Whether a second pass takes the components back to the input's columns. False gives a PCA
        of the projected rows, whose variances and bounds are for those rows alone.
    random_state : int, RandomState or None, default 0
        The seed of that projection. An int is the seed itself; otherwise each fit draws one.
    seed : int, optional
        The same seed, under the name that `jlspark.fit` gives it. It overrides `random_state`.

    Attributes
    ----------
    model_ : jlspark.LowRankModel
        The fitted model, for `jlspark.save`, anomaly scores, reports and Spark.
    components_ : ndarray of shape (n_components, n_features)
        The components, in order of falling variance.
    explained_variance_, explained_variance_ratio_, singular_values_ : ndarray
        Each component's variance, its share of the total, and its singular value.
    mean_ : ndarray of shape (n_features,)
        What is subtracted from each row.
    scale_ : ndarray of shape (n_features,) or None
        What each column is divided by, with `scale`.
    noise_variance_ : float
        The mean variance along the directions that were left out.
    error_ratio_, error_bound_, variance_interval_ : float, float, ndarray
        How far the fit can be from exact PCA, as in `jlspark.LowRankModel`.
    n_components_, n_features_in_ : int
        The widths of the output and of the input.
    n_samples_, n_samples_seen_ : int
        The rows fitted, under both of scikit-learn's names.
    feature_names_in_ : ndarray of shape (n_features,)
        Set only if the columns had names.

    References
    ----------
    .. [1] Ghashami, Liberty, Phillips and Woodruff, "Frequent Directions: Simple and
       Deterministic Matrix Sketching", SIAM Journal on Computing, 2016.

    Examples
    --------
    >>> from jlspark.sklearn import PCA
    >>> pca = PCA(n_components=1).fit([[3, 0], [-3, 0], [0, 1], [0, -1]])
    >>> pca.explained_variance_ratio_.round(6), pca.error_ratio_
    (array([0.9]), 1.0)
    >>> pca.transform([[2, 5]]).round(6)
    array([[2.]])
    """

    #: Set for a stored model, whose scores others may already hold.
    _keeps_signs = False
    #: For an estimator that was pickled before this parameter existed.
    lift = True

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        variance: float | None = None,
        solver: str = "auto",
        sketch_size: int | None = None,
        tolerance: float | None = None,
        passes: int = 1,
        center: bool = True,
        scale: bool = False,
        whiten: bool = False,
        normalize: str | None = None,
        impute: str | None = None,
        method: str | None = None,
        dim: int | None = None,
        lift: bool = True,
        random_state: Any = 0,
        seed: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.variance = variance
        self.solver = solver
        self.sketch_size = sketch_size
        self.tolerance = tolerance
        self.passes = passes
        self.center = center
        self.scale = scale
        self.whiten = whiten
        self.normalize = normalize
        self.impute = impute
        self.method = method
        self.dim = dim
        self.lift = lift
        self.random_state = random_state
        self.seed = seed

    @classmethod
    def from_model(cls, model: Any) -> PCA:
        """Make a fitted estimator from a model that any front end of jlspark fitted.

        Parameters
        ----------
        model : LowRankModel, jlspark.ml.PCAModel, str or path
            The model, or a folder that `jlspark.load` opens.

        Returns
        -------
        PCA
            It has the model's options as parameters, and its columns as `feature_names_in_`.

        Examples
        --------
        >>> import jlspark
        >>> model = jlspark.fit([[0, 0], [6, 8]], rank=1)
        >>> PCA.from_model(model).transform([[9, 12]]).round(6)
        array([[10.]])
        """
        fitted = open_model(model, LowRankModel)
        settings = fitted.settings
        options = {name: getattr(settings, name) for name in _OPTIONS}
        if fitted.solver == "sketch" and fitted.n_rows:
            options["sketch_size"] = fitted.sketch.size
        pca = cls(fitted.output_dim, random_state=settings.seed, **options)._adopt(fitted)
        pca._keeps_signs = True
        return pca

    @available_if(_supports_batches)  # type: ignore[untyped-decorator]
    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> PCA:
        """Add a batch of rows, of any length, to the model.

        An exact fit gives what `fit` would give on all the batches. The method is absent with
        `impute`, and with `scale` unless the fit is exact and centred.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`. A batch without weights has the weight 1 for each row.

        Returns
        -------
        self

        Examples
        --------
        >>> pca = PCA(1).partial_fit([[0, 0]]).partial_fit([[6, 8]])
        >>> pca.components_.round(6), pca.n_samples_seen_
        (array([[0.6, 0.8]]), 2)
        """
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _SPARE_COMPONENTS)  # later batches will fill them
            self._partial_fit(X, sample_weight)
        return self

    @property
    def components_(self) -> Array:
        """The components, as orthonormal rows. A fit makes the largest entry of each positive."""
        return self._model.components

    @property
    def explained_variance_(self) -> Array:
        """The variance along each component, dividing by n - 1. A sketch understates it."""
        return self._model.explained_variance

    @property
    def explained_variance_ratio_(self) -> Array:
        """Each component's share of the total variance."""
        return self._model.explained_variance_ratio

    @property
    def singular_values_(self) -> Array:
        """The singular value of the centred rows that belongs to each component."""
        return np.asarray(np.sqrt(self.explained_variance_ * self._model.divisor))

    @property
    def noise_variance_(self) -> float:
        """The mean variance of the components that were not kept."""
        weight, squared_weights = self._model.sketch.weight, self._model.preparation.squared_weights
        are_counts = squared_weights is None or squared_weights >= weight
        n_rows = round(weight) if are_counts else self.n_samples_
        n_dropped = min(n_rows, self.n_features_in_) - self.n_components_
        dropped = self._model.total_variance - float(self.explained_variance_.sum())
        return max(0.0, dropped) / n_dropped if n_dropped > 0 else 0.0

    @property
    def mean_(self) -> Array:
        """What `transform` subtracts from each column. It is zero with `center=False`."""
        return self._model.mean

    @property
    def scale_(self) -> Array | None:
        """What `transform` divides each centred column by, or None without `scale`."""
        return self._model.scales

    @property
    def n_samples_(self) -> int:
        """The same as `n_samples_seen_`."""
        return self.n_samples_seen_

    @property
    def error_ratio_(self) -> float:
        """The squared reconstruction error is at most this multiple of the best at this rank."""
        return self._model.error_ratio

    @property
    def error_bound_(self) -> float:
        """A bound on the spectral norm of A^T A - B^T B, for the rows A and their summary B."""
        return self._model.error_bound

    @property
    def variance_interval_(self) -> Array:
        """For each component, a lower and an upper bound on the variance that exact PCA finds."""
        return self._model.variance_interval

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.impute is not None
        return tags

    def _fit_model(self, rows: Matrix, weights: Array | None) -> LowRankModel:
        self._keeps_signs = False
        n_rows, width = rows.shape
        rank, share = self._rank_or_share()
        options = self._options()
        options.update(seed=self._choose_seed(), weight_col=weights)
        with self._explaining_bad_rows():
            if rank is not None or share is not None:
                solver = self._solver_for(rank or 1, width)
                return jlspark.fit(rows, rank, variance=share, solver=solver, **options)
            options["solver"] = self._solver_for(width, width)
            if self.solver != "exact" and self.sketch_size is None and self.dim is None:
                options.update(sketch_size=_largest_sketch_size(rows), tolerance=None)
            rank = self._greatest_rank(n_rows, width, options["sketch_size"] or width)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", _SPARE_COMPONENTS)  # all were asked for
                return _without_spare_components(jlspark.fit(rows, rank, **options))

    def _update_model(self, rows: Matrix, weights: Array | None) -> LowRankModel:
        old = self.model_
        if self.scale and old.solver == "sketch":
            raise InputError(_SCALE_FIRST)
        rank, share = self._rank_or_share()
        keeps_all = rank is None and share is None
        if keeps_all:
            rank = self._greatest_rank(
                old.n_rows + rows.shape[0], old.sketch.width, old.sketch.size
            )
        with self._explaining_bad_rows(), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # or each batch would repeat the advice
            model = _add_batch(old, rows, weights, rank=rank, **self._options())
            if not self._keeps_signs:
                model = _with_signs_of_a_fit(model)
            if keeps_all:
                return _without_spare_components(model)
            return model if share is None else _keeping_share(model, share)

    def _rank_or_share(self) -> tuple[int | None, float | None]:
        if self.n_components is None:
            return None, self.variance
        if isinstance(self.n_components, numbers.Integral):
            return whole_number("n_components", self.n_components), None
        return None, fraction("n_components, unless it is an int or None,", self.n_components)

    def _solver_for(self, rank: int, width: int) -> str:
        """Return `solver`, except that rows too narrow for a sketch are not refused."""
        least_size = max(rank + 1, whole_number("sketch_size", self.sketch_size or 1))
        return "auto" if self.solver == "sketch" and least_size >= width else self.solver

    def _greatest_rank(self, n_rows: int, width: int, sketch_size: int) -> int:
        """Return the rank that stands for `n_components=None`."""
        rank = min(n_rows, width, whole_number("dim", self.dim or width))
        if rank < sketch_size or sketch_size >= width:
            return rank
        if self.sketch_size is None and self.dim is None:
            raise InputError(
                f"n_components=None asks for all {rank:,} components of rows with {width:,} "
                "columns, which would take too much memory. Set n_components."
            )
        return max(1, min(rank, sketch_size - 1))  # a sketch needs one row more than the rank

    def _options(self) -> dict[str, Any]:
        names = (*_OPTIONS, "sketch_size", "tolerance")
        return {name: getattr(self, name) for name in names}

    @contextmanager
    def _explaining_bad_rows(self) -> Iterator[None]:
        """Replace the library's advice to skip bad rows, which a transformer cannot follow."""
        try:
            yield
        except BadRowError as error:
            remedy = "Drop or fix such rows first."
            if self.impute is None:
                remedy += " impute='mean' fills in NaN."
            message = str(error).replace("column 'features'", "X")
            raise InputError(message.replace(BadRowError.REMEDY, remedy)) from None


def _largest_sketch_size(rows: Matrix) -> int:
    """Return the most rows that a summary may keep, which leaves room for later batches too."""
    n_rows, width = rows.shape
    size = MAX_SKETCH_BYTES // (8 * width)
    if sparse.issparse(rows):  # a summary holds only the columns in use, so all the rows may fit
        size = max(size, min(n_rows + 1, MAX_SKETCH_BYTES // (8 * max(1, rows.nnz))))
    return int(min(width, max(1, size)))


def _add_batch(
    old: LowRankModel, rows: Matrix, weights: Array | None, **options: Any
) -> LowRankModel:
    """Run `jlspark.update`, without its rules for scheduled jobs.

    Here a batch that comes twice counts twice, some batches may lack weights, and the model's
    size does not depend on how the rows were cut into batches.
    """
    settings = old.settings
    if weights is None and settings.weight_col is not None:
        weights = np.ones(rows.shape[0])
    if weights is not None and settings.weight_col is None:
        settings = replace(settings, weight_col="sample_weight")
    model = jlspark.update(
        replace(old, batches=(), settings=settings),
        rows,
        batch_id="partial_fit",
        weight_col=weights,
        seed=settings.seed,
        **options,
    )
    # A stored model keeps its batch ids, so its job can still be rerun. All else is one batch.
    named = [batch for batch in old.batches if batch.id is not None]
    n_unnamed = model.n_rows - sum(batch.n_rows for batch in named)
    unnamed = replace(batch_of(model.sketch, None, model.preparation), n_rows=n_unnamed)
    return replace(model, batches=(*named, unnamed))


def _with_signs_of_a_fit(model: LowRankModel) -> LowRankModel:
    """Make each largest entry positive. Among those that are tied to rounding, the first counts."""
    largest = np.abs(model.basis).round(9).argmax(axis=0)
    signs = np.sign(model.basis[largest, np.arange(model.output_dim)])
    return replace(model, basis=model.basis * signs)


def _keeping_share(model: LowRankModel, share: float) -> LowRankModel:
    rank = rank_for(model.sketch, share)
    if rank is None:
        raise InputError(
            f"With this batch, a sketch of {model.sketch.size:,} rows no longer keeps {share:g} of "
            "the variance. Start again with a larger sketch_size, or with solver='exact'."
        )
    return _with_rank(model, rank)


def _without_spare_components(model: LowRankModel) -> LowRankModel:
    """With few rows, drop the components that hold no variance, since they are arbitrary."""
    if model.n_rows > model.input_dim:
        return model
    return _with_rank(model, max(1, int(np.count_nonzero(model.deviations))))


def _with_rank(model: LowRankModel, rank: int) -> LowRankModel:
    return model if rank == model.output_dim else jlspark.merge([model], rank=rank)
