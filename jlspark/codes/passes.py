"""The passes of an encoder's fit: a sample of the rows, and their principal components."""

from __future__ import annotations

from dataclasses import dataclass

from jlspark.codes import design, sampling
from jlspark.codes.encoder import Encoder, Trial
from jlspark.codes.metrics import metric_named, prepared, row_lengths
from jlspark.codes.parallel import side_by_side
from jlspark.core.counts import Counts
from jlspark.core.errors import InputError, valid_seed, whole_number
from jlspark.core.table import Table
from jlspark.core.voice import QUIET, Voice
from jlspark.pca import passes as pca
from jlspark.pca.settings import FitSettings

_SAMPLE_VALUES = 2**24
#: The trial also tries these multiples of the budget.
_BUDGETS = (0.25, 0.5, 2)
#: The components that are fitted hold no more values than this.
_BASIS_VALUES = 2**25


@dataclass(frozen=True)
class EncoderSettings:
    n_bytes: int
    metric: str = "euclidean"
    seed: int = 0

    def __post_init__(self) -> None:
        whole_number("The budget in bytes", self.n_bytes, least=-(2**63))
        if self.n_bytes < design.LEAST_BYTES:
            raise InputError(
                f"A budget of {self.n_bytes} bytes is too small to tell rows apart. Ask for at "
                f"least {design.LEAST_BYTES}; a bit for each value in a row is a good start."
            )
        metric_named(self.metric)
        valid_seed(self.seed)


def fit(table: Table, settings: EncoderSettings, voice: Voice = QUIET) -> tuple[Encoder, Counts]:
    metric, width, budget = metric_named(settings.metric), table.width, int(settings.n_bytes)
    if budget > (most := design.most_bytes(width)):
        raise InputError(
            f"A budget of {budget:,} bytes is too large for rows {width:,} wide, which take "
            f"{4 * width:,} as float32. Ask for at most {most:,}, or keep the rows as they are."
        )
    voice.step("Sampling the rows")
    size = _SAMPLE_VALUES // int(table.nonzeros or width or 1)
    size = min(design.SAMPLE_ROWS, max(2 * design.TRIAL_ROWS, size))
    is_cosine = metric == "cosine"
    sample, counts = sampling.draw(
        table, size, settings.seed, check=row_lengths if is_cosine else None
    )
    rows = prepared(sample.rows, metric)

    voice.step("Finding the principal components")
    rank = min(width, max(design.CENTRE_WIDTH, 8 * budget))
    if rank > (held := max(1, _BASIS_VALUES // width)):
        rank = held
        if held < 8 * budget:
            voice.warn(
                f"Rows {width:,} wide leave room for only {held:,} directions in the model. For "
                "better codes, narrow them first with `jlspark project`."
            )
    asked = FitSettings(rank=min(rank, counts.good), normalize="input" if is_cosine else None)
    model, again = pca.fit(table, asked, _Unheard())
    counts.require_same(again)
    if rows.shape[0] < 2 or not model.total_variance > 0:
        raise InputError(
            "An encoder learns how rows differ, and these are all the same. Fit it on more rows."
        )

    voice.step("Choosing the code")
    others = [n for factor in _BUDGETS if design.LEAST_BYTES <= (n := int(budget * factor)) <= most]
    with side_by_side() as each:
        designer = design.Designer(rows, model, metric, settings.seed, each)
        book, recalls = designer.design(budget, others)
    if book.n_bytes < budget:
        voice.note(f"Codes take {book.n_bytes:,} bytes, since more would hold nothing more.")
    count = min(design.TRIAL_ROWS, rows.shape[0])
    trial = Trial(count, min(design.TRIAL_K, count - 1), list(recalls), list(recalls.values()))
    found = table.inputs[0]
    encoder = Encoder(
        book,
        n_rows=counts.good,
        seed=int(settings.seed),
        trial=trial,
        single=found.single,
        layout=found.layout,
    )
    return encoder, counts


class _Unheard(Voice):
    """A low-rank fit's advice is about flags that an encoder does not have."""

    def warn(self, text: str) -> None:
        pass
