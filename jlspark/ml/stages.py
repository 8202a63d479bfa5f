"""What the Estimators share, and what their Models share."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

from pyspark import ml
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import DataFrame

from jlspark.core.errors import InputError
from jlspark.core.model import Form, Model, RowMap
from jlspark.core.table import Output, input_of
from jlspark.io.model_format import require_kind
from jlspark.io.models import read_published
from jlspark.io.storage import Place
from jlspark.ml.params import SharedParams, assign
from jlspark.ml.persistence import Reader, Writer
from jlspark.spark import mapping
from jlspark.spark.schema import field_at, is_ml_vector
from jlspark.spark.table import SparkTable

if TYPE_CHECKING:
    from typing_extensions import Self

M = TypeVar("M", bound=Model)
F = TypeVar("F", bound="Fitted[Any]")


class Fitter(ml.Estimator[F], SharedParams, MLReadable[Any], MLWritable):
    """An Estimator that fits a jlspark model to a table."""

    def setParams(self, **params: Any) -> Self:
        """Set any of the constructor's params."""
        return assign(self, **params)

    def setK(self, value: int | None) -> Self:
        return assign(self, k=value)

    def setMethod(self, value: str | None) -> Self:
        return assign(self, method=value)

    def setSeed(self, value: int) -> Self:
        return assign(self, seed=value)

    def write(self) -> MLWriter:
        return Writer(self, None)

    @classmethod
    def read(cls) -> MLReader[Self]:
        return Reader(cls, None)

    def _adopt(self, fitted: F) -> F:
        """Share the uid, as MLlib does, so that a param map for this stage reaches its model."""
        chosen = {"k": fitted.getK(), "method": fitted.getMethod()}
        return assign(self._copyValues(fitted._resetUid(self.uid)), **chosen)


class Fitted(ml.Model, SharedParams, MLReadable[Any], MLWritable, Generic[M]):
    """A Model that maps rows with a jlspark model."""

    _kind: ClassVar[type[Any]]

    def __init__(self, model: M) -> None:
        super().__init__()
        if not isinstance(model, self._kind):
            raise InputError(
                f"{type(self).__name__} needs a {self._kind.__name__}, not "
                f"{type(model).__name__}. Get one from fit or load."
            )
        self._model: M = model
        assign(self, k=model.output_dim, inputCols=model.layout.columns, **self._fit_params())

    def toLocal(self) -> M:
        """The model for NumPy and SciPy rows, as `jlspark.load` gives it. It needs no Spark."""
        several = self._value(self.inputCols)
        layout = replace(self._model.layout, columns=tuple(several) if several else None)
        return replace(self._model, layout=layout)

    def write(self) -> MLWriter:
        return Writer(self, self.toLocal())

    @classmethod
    def read(cls) -> MLReader[Self]:
        return Reader(cls, cls._from_folder)

    def __repr__(self) -> str:
        return f"{type(self).__name__}: uid={self.uid}, k={self._model.output_dim}"

    @classmethod
    def _from_folder(cls, folder: Place) -> Self:
        return cls(require_kind(cls._kind, read_published(folder), folder))

    @abstractmethod
    def _fit_params(self) -> dict[str, Any]:
        """The params that the model itself records."""

    def _row_map(self) -> RowMap:
        return self._model.row_map()

    def _further_outputs(self) -> list[Output]:
        return []

    def _transform(self, dataset: DataFrame) -> DataFrame:
        table = self._open(dataset, input_of(self._model, self._features()), lazy=True)
        source, kind = table.found.selections[0], self.getOutputType()
        field, _ = field_at(dataset.schema, source.paths[0])
        if is_vector := is_ml_vector(field.dataType):
            _check_declared_width(table, field.metadata)
        as_vector = kind == "vector" or (kind == "auto" and (is_vector or source.form == "scalars"))
        form: Form = "vector" if as_vector else "array"
        scores = Output(self.getOutputCol(), self._row_map(), self._model.output_dim, form)
        return mapping.map_rows(table, [scores, *self._further_outputs()])


def _check_declared_width(table: SparkTable, metadata: dict[str, Any]) -> None:
    """Refuse now a column that says it has another width, of which every row would be bad."""
    source, declared = table.inputs[0], metadata.get("ml_attr", {}).get("num_attrs", table.width)
    if declared != table.width:
        raise InputError(
            f"The model takes {table.width:,} values a row, but {source.label} has "
            f"{declared:,}. Name the column that it was fitted on."
        )
