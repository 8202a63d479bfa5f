"""The options of a fit: checked in one place, and completed once the width is known."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from jlspark.core.errors import InputError, byte_size, fraction, one_of, valid_seed, whole_number
from jlspark.core.limits import MAX_SKETCH_BYTES, check_sketch_size
from jlspark.core.options import declare, options_of
from jlspark.core.table import Features, InputSpec
from jlspark.pca.costs import LEAST_SKETCH_SIZE, default_dim, oversampled, prefers_exact
from jlspark.projections.base import Projection
from jlspark.projections.choice import METHODS, are_sparse, for_table

#: The options that say how rows are prepared, which every batch of a model must share.
PREPARING = ("scale", "whiten", "normalize", "impute", "weight_col")
SOLVERS = ("auto", "exact", "sketch")
#: The rank to plan for, when a share of the variance will decide it.
ASSUMED_RANK = 40
#: The default sketch has this many rows for each component, which proves a ratio of 1.5 at worst.
_ROWS_PER_COMPONENT = 3


@dataclass(frozen=True)
class FitSettings:
    """The one declaration of a fit's options. Every front end takes its list from these fields."""

    rank: int | None = declare(None, int, "The number of components.", "K")
    variance: float | None = declare(
        None, float, "Instead of --rank: the share of the variance to keep.", "F"
    )
    solver: str = declare(
        "auto",
        str,
        "exact sums the covariance, and sketch uses Frequent Directions. auto picks by cost.",
        choices=SOLVERS,
    )
    sketch_size: int | None = declare(
        None, int, "Rows in the sketch. More is slower and closer to exact.", "L"
    )
    tolerance: float | None = declare(
        None, float, "Instead of --sketch-size: certify 1 + T times the best error.", "T"
    )
    center: bool = declare(True, bool, "Subtract the mean.  [default: yes]")
    passes: int = declare(1, int, "Passes over the data; each refines the last.", "N")
    method: str | None = declare(None, str, f"The projection: {', '.join(METHODS)}.", "M")
    dim: int | None = declare(
        None, int, "Project to this width first.  [default with --method: 16 x the rank]", "P"
    )
    lift: bool = declare(
        True, bool, "Take the projected components back to the input's columns.  [default: yes]"
    )
    seed: int = declare(0, int, "The seed of the random projection.", "S")
    scale: bool = declare(False, bool, "Divide each column by its standard deviation.")
    whiten: bool = declare(False, bool, "Divide each score by its standard deviation.")
    normalize: str | None = declare(
        None, str, "Normalise rows or scores to length 1.", choices=("input", "output", "both")
    )
    impute: str | None = declare(
        None, str, "Fill each null or NaN with its column's mean.", choices=("mean",)
    )
    weight_col: str | None = declare(
        None, str, "A column of weights: 2 counts a row twice.", "NAME"
    )

    def __post_init__(self) -> None:
        if (self.rank is None) == (self.variance is None):
            raise InputError(
                "Give exactly one of a rank (--rank K) and a share of the variance to keep "
                "(--variance F)."
            )
        if isinstance(self.rank, float) and 0 < self.rank < 1:
            raise InputError(
                f"The rank counts components, so it cannot be {self.rank}. To keep that share of "
                f"the variance, give variance={self.rank} instead."
            )
        for name in ("rank", "sketch_size", "passes", "dim"):
            if getattr(self, name) is not None:
                whole_number(f"The {name.replace('_', ' ')}", getattr(self, name))
        valid_seed(self.seed)
        if self.variance is not None:
            fraction("The variance to keep", self.variance)
        if self.method is not None:
            one_of("method", self.method, METHODS)
        if self.dim is not None and self.rank is not None and self.rank > self.dim:
            raise InputError(
                f"Rank {self.rank} cannot be found in a projection {self.dim} wide. "
                "Raise the dim to several times the rank."
            )
        if self.tolerance is not None:
            self._check_tolerance(self.tolerance)
        if self.solver == "exact" and (self.sketch_size or (self.projects and self.lift)):
            raise InputError(
                "--solver exact sums the whole covariance, so it takes no --sketch-size, --method "
                "or --dim. Leave those out, or use --solver sketch."
            )
        for name in ("lift", "scale", "whiten"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        for name, option in options_of(FitSettings).items():
            if option.choices and getattr(self, name) != option.default:
                option.checked(getattr(self, name))
        if self.weight_col is not None and not isinstance(self.weight_col, str):
            raise InputError(
                f"weight_col must be a column's name, not a {type(self.weight_col).__name__}. "
                "Put the weights in a table beside the features."
            )

    def _check_tolerance(self, tolerance: float) -> None:
        if not 0 < tolerance < math.inf:
            raise InputError(f"The tolerance must be above 0, such as 0.05, not {tolerance!r}.")
        if self.sketch_size is not None:
            raise InputError("A tolerance picks the sketch size. Give one or the other.")
        if self.projects:
            raise InputError(
                "A tolerance cannot be certified through a projection. "
                "Leave out --method, --dim and --no-lift, or the tolerance."
            )

    @property
    def normalizes_input(self) -> bool:
        return self.normalize in ("input", "both")

    @property
    def normalizes_output(self) -> bool:
        return self.normalize in ("output", "both")

    @property
    def projects(self) -> bool:
        return self.dim is not None or self.method is not None or not self.lift

    @property
    def lifted_size(self) -> int:
        """How many directions the lift takes, once the settings are `sized`."""
        size = self.sketch_size
        assert size is not None
        return size if self.rank is None else min(size, max(size // 2, oversampled(self.rank)))

    def with_dim(self, width: int) -> FitSettings:
        """Choose the width to project to, if there is a projection and none was given."""
        if self.dim is not None or not self.projects or (self.rank or 0) > width:
            return self
        return replace(self, dim=default_dim(width, self.rank or ASSUMED_RANK))

    def projection(self, width: int, nonzeros: float | None) -> Projection:
        assert self.dim is not None
        method = self.method or "auto"
        if method == "auto" and not self.lift:  # the same on every machine, so that models merge
            method = "sparse" if are_sparse(width, nonzeros) else "srht"
        return for_table(method, width, nonzeros, self.seed, self.dim)

    def of_projected_rows(self) -> FitSettings:
        """Return the settings that apply to the rows once they are prepared and projected."""
        normalize = "output" if self.normalizes_output else None
        plain = replace(self, scale=False, impute=None, normalize=normalize)
        return replace(plain, method=None, dim=None, lift=True)

    def sums_projected_rows(self, is_float32: bool) -> bool:
        """Say whether a lifted fit, once `sized`, can afford the projected rows' covariance."""
        assert self.dim is not None and self.sketch_size is not None
        shape = {"is_float32": is_float32, "dense": True, "by_variance": False}
        return self.sketch_size >= self.dim or prefers_exact(self.dim, self.sketch_size, **shape)

    def is_exact(self, width: int) -> bool:
        """Say whether these settings, once `sized`, take the exact solver."""
        return self.dim is None and (self.sketch_size or 0) >= width

    def scales_after_summing(self, width: int) -> bool:
        """Say whether the summary itself gives the columns' scales, which saves a pass."""
        return self.scale and self.center and self.is_exact(width)

    def largest_size(self, width: int) -> int:
        if self.dim is not None:
            return min(self.dim, width)
        return width - 1 if self.solver == "sketch" else width

    def inputs(self, features: Features, width: int | None = None) -> tuple[InputSpec, ...]:
        """Return the inputs to open a table with, for a fit on these features."""
        rows = InputSpec(features, width, "allows_missing" if self.impute else "values")
        if self.weight_col is None:
            return (rows,)
        return rows, InputSpec([self.weight_col], role="weight")

    def sized(
        self, width: int, *, is_float32: bool = False, dense: bool = True, used: int | None = None
    ) -> FitSettings:
        """Choose the solver and the sketch size for rows `width` wide, or refuse the settings.

        In the result, `sketch_size` alone holds both choices, as it does in a stored model: it is
        `width` for the exact solver. `used` is how many columns sparse rows use, if that is known.
        """
        if self.rank is not None and self.rank > width:
            raise InputError(
                f"Rank {self.rank:,} is more than the {width:,} values in a row. "
                f"Ask for at most {width:,}."
            )
        if self.projects and self.dim is None:
            return self.with_dim(width).sized(width, is_float32=is_float32, dense=dense, used=used)
        if not self.lift:
            inner = self.of_projected_rows().sized(self.dim or width, is_float32=is_float32)
            return replace(self, sketch_size=inner.sketch_size, solver="auto")
        self._check_solver(width)
        largest, n_columns = self.largest_size(width), used or width
        size = min(self.sketch_size or self._default_size(n_columns), largest)
        is_free = self.solver == "auto" and self.sketch_size is None and self.dim is None
        shape = {"is_float32": is_float32, "dense": dense, "by_variance": self.rank is None}
        if self.solver == "exact" or (is_free and prefers_exact(width, size, **shape)):
            size = width
        if self.rank is not None and size <= self.rank and size < largest:
            raise InputError(
                f"A sketch of {size} rows cannot certify rank {self.rank}. Lower that, or use a "
                f"size above the rank, such as {min(_ROWS_PER_COMPONENT * self.rank, largest)}."
            )
        try:
            check_sketch_size(min(size, n_columns), n_columns)
        except InputError as error:
            if self.tolerance is None:
                raise InputError(
                    f"{error} Or project and fit in one job, with --no-lift (lift=False in Python)."
                ) from None
            raise InputError(
                f"Tolerance {self.tolerance:g} needs a sketch of {size:,} rows; a looser one "
                f"needs fewer. {error}"
            ) from None
        return replace(self, sketch_size=size, tolerance=None, solver="auto")

    def _check_solver(self, width: int) -> None:
        if self.solver == "exact" and 8 * width**2 > MAX_SKETCH_BYTES:
            raise InputError(
                f"The covariance of {width:,} columns takes {byte_size(8 * width**2)}, and each "
                "worker would hold several copies. --solver exact takes at most "
                f"{math.isqrt(MAX_SKETCH_BYTES // 8):,} columns. Use --solver sketch."
            )
        least = max(self.sketch_size or 0, (self.rank or 0) + 1)
        if self.solver == "sketch" and self.dim is None and least >= width:
            raise InputError(
                f"A sketch needs more rows than the rank and fewer than the {width:,} columns, but "
                f"this one would have {least:,}. Lower the rank or the sketch size, or use "
                "--solver exact."
            )

    def _default_size(self, width: int) -> int:
        if self.tolerance is not None and self.rank is not None:
            # The certified ratio is at most 1 + k / (l - k), which this makes 1 + tolerance.
            return self.rank + math.ceil(self.rank / self.tolerance)
        size = max(LEAST_SKETCH_SIZE, _ROWS_PER_COMPONENT * (self.rank or ASSUMED_RANK))
        return min(size, max(MAX_SKETCH_BYTES // (8 * width), 2 * (self.rank or 1)))
