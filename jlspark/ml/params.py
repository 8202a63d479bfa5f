"""The params that every stage has: its columns, its width, and its random projection."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.param.shared import HasInputCol, HasInputCols, HasOutputCol
from pyspark.sql import DataFrame

from jlspark.core.errors import InputError, one_of
from jlspark.projections.choice import METHODS
from jlspark.spark.table import Table, open_table

if TYPE_CHECKING:
    from typing_extensions import Self

T = TypeVar("T")


def param(name: str, convert: Callable[[Any], Any], doc: str) -> Param[Any]:
    return Param(Params._dummy(), name, doc, convert)


class SharedParams(HasInputCol, HasInputCols, HasOutputCol):
    """The setters here are those that a fitted model can still honour."""

    k = param("k", TypeConverters.toInt, "the width of the output")
    method = param("method", TypeConverters.toString, f"the projection: {', '.join(METHODS)}")
    seed = param("seed", TypeConverters.toInt, "the seed of the random projection")
    onBadRows = param(
        "onBadRows", TypeConverters.toString, "what a row that is no vector does: error or skip"
    )
    outputType = param(
        "outputType",
        TypeConverters.toString,
        "vector, array, or auto: a vector from ML vectors or inputCols, and else an array",
    )

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(
            inputCol="features", outputCol="reduced", seed=0, onBadRows="error", outputType="auto"
        )

    def getK(self) -> int | None:
        return self._value(self.k)

    def getMethod(self) -> str | None:
        return self._value(self.method)

    def getSeed(self) -> int:
        return int(self.getOrDefault(self.seed))

    def getOnBadRows(self) -> str:
        return str(self.getOrDefault(self.onBadRows))

    def getOutputType(self) -> str:
        return str(self.getOrDefault(self.outputType))

    def setInputCol(self, value: str) -> Self:
        """Read one vector column, in place of any `inputCols`."""
        self.clear(self.inputCols)
        return self._assign(inputCol=value)

    def setInputCols(self, value: list[str]) -> Self:
        """Read several numeric columns, in place of any `inputCol`."""
        self.clear(self.inputCol)
        return self._assign(inputCols=value)

    def setOutputCol(self, value: str) -> Self:
        return self._assign(outputCol=value)

    def setOnBadRows(self, value: str) -> Self:
        return self._assign(onBadRows=value)

    def setOutputType(self, value: str) -> Self:
        return self._assign(outputType=value)

    def _assign(self, **values: Any) -> Self:
        """Set params by name. None puts one back to its default."""
        for name, value in values.items():
            if value is None:
                self.clear(self.getParam(name))
            else:
                self._set(**{name: value})
        return self

    def _value(self, param: Param[T]) -> T | None:
        return self.getOrDefault(param) if self.isDefined(param) else None

    def _open(self, dataset: DataFrame, width: int | None = None) -> Table:
        """The input as vectors. A model gives its `width`, and then no row is read."""
        several = self._value(self.inputCols)
        if several is not None and self.isSet(self.inputCol):
            raise InputError(
                "Both inputCol and inputCols are set. Give one vector column as inputCol, or "
                "several numeric columns as inputCols."
            )
        one_of("outputType", self.getOutputType(), ("auto", "vector", "array"))
        features = self.getInputCol() if several is None else several
        return open_table(
            dataset, features, on_bad_rows=self.getOnBadRows(), width=width, lazy=width is not None
        )
