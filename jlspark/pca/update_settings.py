"""The rules of an update: what it may change, and when its result is refused."""

from __future__ import annotations

from dataclasses import dataclass

from jlspark.core.counts import Counts
from jlspark.core.errors import InputError
from jlspark.core.voice import QUIET, Voice
from jlspark.pca.batches import check_id
from jlspark.pca.certificate import round_up
from jlspark.pca.model import LowRankModel
from jlspark.pca.settings import PREPARING, FitSettings


class RefusedUpdateError(InputError):
    """The batch was read, but the model with it in fails a limit."""

    def __init__(self, message: str, model: LowRankModel, counts: Counts) -> None:
        super().__init__(message)
        self.model, self.counts = model, counts

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        return InputError, (str(self),)


@dataclass(frozen=True)
class UpdateSettings:
    """A fit's options, so that one config serves both. None stands for the old model's value."""

    batch_id: str | None = None
    #: Refuse a batch of which the old model misses this much more than of its own rows.
    max_drift: float | None = None
    rank: int | None = None
    variance: float | None = None
    sketch_size: int | None = None
    tolerance: float | None = None
    center: bool | None = None
    passes: int = 1
    method: str | None = None
    dim: int | None = None
    seed: int = 0
    scale: bool | None = None
    whiten: bool | None = None
    normalize: str | None = None
    impute: str | None = None
    weight_col: str | None = None

    def __post_init__(self) -> None:
        if self.batch_id is None:
            raise InputError(
                "An update needs --batch-id (batch_id in Python), such as the date, so that a "
                "rerun is safe."
            )
        check_id(self.batch_id)
        if self.max_drift is not None and not self.max_drift >= 0:
            raise InputError(f"max_drift must be a number of at least 0, not {self.max_drift!r}.")

    def for_model(self, old: LowRankModel, voice: Voice = QUIET) -> FitSettings:
        """How to fit the batch, so that it merges into `old`."""
        old.require_summary("updated")
        size, center, asked = old.sketch.size, old.sketch.center, self.sketch_size
        resized = asked is not None and size not in (asked, min(asked, self.dim or old.input_dim))
        if resized and size >= old.input_dim:
            voice.note("The old model is exact, and stays so whatever --sketch-size says.")
            resized = False
        if resized or self.center not in (None, center):
            raise InputError(
                f"The old model has a sketch of {size:,} rows and is {'' if center else 'not '}"
                "centred, which an update cannot change. Leave out --sketch-size and --center."
            )
        preparing = {name: getattr(old.settings, name) for name in PREPARING}
        for name, kept in preparing.items():
            if getattr(self, name) not in (None, kept):
                flag = "--" + name.replace("_", "-")
                how = (
                    f"with {flag}" + f" {kept}" * (kept is not True) if kept else f"without {flag}"
                )
                raise InputError(
                    f"The old model was fitted {how}, which an update cannot change. "
                    f"Leave out {flag}, or fit anew."
                )
        rank = old.output_dim if self.rank is None else self.rank
        if self.variance is not None:
            voice.note(
                f"An update keeps the rank at {rank}, whatever --variance says; --rank sets it."
            )
        return FitSettings(
            rank=rank,
            sketch_size=size,
            center=center,
            passes=self.passes,
            method=self.method,
            dim=self.dim,
            seed=self.seed,
            **preparing,
        )

    def check(self, model: LowRankModel, counts: Counts) -> None:
        drift, limit, tolerance = model.batches[-1].drift, self.max_drift, self.tolerance
        if drift is not None and limit is not None and drift.excess > limit:
            message = (
                f"The batch has drifted by {drift.excess:.4f}, past --max-drift {limit:g}: the old "
                f"model misses {drift.residual:.2%} of its variance, against "
                f"{drift.residual - drift.excess:.2%} on its own rows. "
                "Check the batch, or raise the limit."
            )
        elif tolerance is not None and not model.error_ratio <= 1 + tolerance:
            message = (
                f"The updated model is certified to {round_up(model.error_ratio)}, outside "
                f"--tolerance {tolerance:g}. Its sketch cannot grow: fit anew, or raise the "
                "tolerance."
            )
        else:
            return
        raise RefusedUpdateError(message, model, counts)
