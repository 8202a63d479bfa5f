"""What applying a model to a table reads, and which columns it writes."""

from __future__ import annotations

from dataclasses import dataclass

from jlspark.core.errors import InputError
from jlspark.core.model import Model, RowMap
from jlspark.core.table import Features, Output, Wanted, input_of, output_of


@dataclass(frozen=True)
class Applying:
    output_col: str = "reduced"
    #: Columns for each row's anomaly scores, if they are wanted.
    residual_col: str | None = None
    t_squared_col: str | None = None
    #: Map scores back to rows.
    inverse: bool = False

    def __post_init__(self) -> None:
        if self.inverse and len(self.names) > 1:
            raise InputError(
                "Anomaly scores are of rows, and --inverse reads scores. Leave one of them out."
            )

    @property
    def names(self) -> list[str]:
        every = self.output_col, self.residual_col, self.t_squared_col
        return [name for name in every if name is not None]

    def wanted(self, model: Model, features: Features) -> Wanted:
        if not self.inverse:
            return input_of(model, features)
        return Wanted(features, model.output_dim, "bytes" if model.form == "bytes" else "values")

    def outputs(self, model: Model) -> list[Output]:
        if self.inverse:
            back = _map_of(model, "inverse_map", "inverse on tables")
            return [Output(self.output_col, back, model.input_dim, "array")]
        scores = {"residual_map": self.residual_col, "t_squared_map": self.t_squared_col}
        return [output_of(model, self.output_col)] + [
            Output(name, _map_of(model, method, "anomaly scores"))
            for method, name in scores.items()
            if name is not None
        ]


def _map_of(model: Model, method: str, what: str) -> RowMap:
    if not hasattr(model, method):
        raise InputError(
            f"A {model.kind} model has no {what}. For that, fit principal components with "
            "`jlspark fit` or `jlspark reduce`."
        )
    compute: RowMap = getattr(model, method)()
    return compute
