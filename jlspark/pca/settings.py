"""The options of a fit: checked in one place, and completed once the width is known."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from jlspark.core.errors import InputError, fraction, one_of, valid_seed, whole_number
from jlspark.core.limits import MAX_SKETCH_BYTES, check_size
from jlspark.core.table import Features, Wanted
from jlspark.pca.costs import prefers_exact
from jlspark.projections.choice import METHODS

#: The options that say how rows are prepared, which every batch of a model must share.
PREPARING = ("scale", "whiten", "normalize", "impute", "weight_col")
NORMALIZE = ("input", "output", "both")
IMPUTE = ("mean",)


@dataclass(frozen=True)
class FitSettings:
    rank: int | None = None
    #: Instead of `rank`: the share of the variance to keep.
    variance: float | None = None
    sketch_size: int | None = None
    #: Instead of `sketch_size`: certify an error within 1 + tolerance of the best.
    tolerance: float | None = None
    center: bool = True
    passes: int = 1
    #: Project to `dim` by `method` before sketching.
    method: str | None = None
    dim: int | None = None
    seed: int = 0
    #: Divide each column by its standard deviation.
    scale: bool = False
    #: Divide each score by its standard deviation.
    whiten: bool = False
    #: Bring rows to length 1: the "input", the "output" or "both".
    normalize: str | None = None
    #: Fill missing values with their column's "mean".
    impute: str | None = None
    #: The column that says how many rows each row stands for.
    weight_col: str | None = None

    def __post_init__(self) -> None:
        if (self.rank is None) == (self.variance is None):
            raise InputError(
                "Give exactly one of a rank (--rank K) and a share of the variance to keep "
                "(--variance F)."
            )
        if isinstance(self.rank, float) and 0 < self.rank < 1:
            raise InputError(
                f"The rank counts components, and is not {self.rank}. To keep that share of the "
                f"variance, give variance={self.rank} instead."
            )
        for name in ("rank", "sketch_size", "passes", "dim"):
            if getattr(self, name) is not None:
                whole_number(f"The {name.replace('_', ' ')}", getattr(self, name))
        valid_seed(self.seed)
        if self.variance is not None:
            fraction("The variance to keep", self.variance)
        if self.method is not None:
            one_of("method", self.method, METHODS)
            if self.dim is None:
                raise InputError(
                    f"The method {self.method} needs the width to project to: add a dim, such "
                    "as 256, or leave the method out to sketch the rows as they are."
                )
        if self.dim is not None and self.rank is not None and self.rank > self.dim:
            raise InputError(
                f"Rank {self.rank} cannot be found in a projection {self.dim} wide. "
                "Raise the dim to several times the rank."
            )
        if self.tolerance is not None:
            self._check_tolerance(self.tolerance)
        self._check_preparing()

    def _check_preparing(self) -> None:
        for name in ("scale", "whiten"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.normalize is not None:
            one_of("choice for normalize", self.normalize, NORMALIZE)
        if self.impute is not None:
            one_of("choice for impute", self.impute, IMPUTE)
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
        if self.dim is not None:
            raise InputError(
                "A tolerance cannot be certified through a projection. "
                "Leave out the method and dim, or the tolerance."
            )

    def inputs(self, features: Features, width: int | None = None) -> tuple[Wanted, ...]:
        """What a table must be opened with, for a fit on these features."""
        rows = Wanted(features, width, "gappy" if self.impute else "values")
        if self.weight_col is None:
            return (rows,)
        return rows, Wanted([self.weight_col], role="weight")

    def sized(
        self, width: int, *, single: bool = False, dense: bool = True, used: int | None = None
    ) -> FitSettings:
        """These settings with a sketch size, for rows `width` wide. Refuses what cannot work.

        A size of `width` is exact PCA. `used` is how many columns sparse rows use, if known.
        """
        if self.rank is not None and self.rank > width:
            raise InputError(
                f"Rank {self.rank:,} is more than the {width:,} values in a row. "
                f"Ask for at most {width:,}."
            )
        sketched, held = min(self.dim or width, width), used or width
        size = min(self.sketch_size or self._default_size(held), sketched)
        if self.sketch_size is None and self.dim is None:
            by_share = self.rank is None
            if prefers_exact(width, size, single=single, dense=dense, by_share=by_share):
                size = width
        if self.rank is not None and size <= self.rank and size < sketched:
            raise InputError(
                f"A sketch of {size} rows cannot certify rank {self.rank}. "
                f"Use a sketch size above the rank, such as {min(3 * self.rank, sketched)}."
            )
        try:
            check_size(min(size, held), held)
        except InputError as error:
            if self.tolerance is None:
                raise
            raise InputError(
                f"Tolerance {self.tolerance:g} needs a sketch of {size:,} rows; a looser one "
                f"needs fewer. {error}"
            ) from None
        return replace(self, sketch_size=size, tolerance=None)

    def _default_size(self, width: int) -> int:
        if self.tolerance is not None and self.rank is not None:
            # Delta <= U/(l + 1), so the certified ratio U/(U - k Delta) is at most 1 + k/(l - k).
            return self.rank + math.ceil(self.rank / self.tolerance)
        size = max(64, 3 * (self.rank or 40))
        return min(size, max(MAX_SKETCH_BYTES // (8 * width), 2 * (self.rank or 1)))
