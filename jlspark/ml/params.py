"""The params that every stage has: its columns, its width, and its random projection."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.param.shared import HasInputCol, HasInputCols, HasOutputCol
from pyspark.sql import DataFrame

from jlspark.core.errors import InputError, one_of
from jlspark.core.table import Features, Wanted
from jlspark.projections.choice import METHODS
from jlspark.spark.table import SparkTable, open_table

if TYPE_CHECKING:
    from typing_extensions import Self

T = TypeVar("T")
P = TypeVar("P", bound=Params)


def param(name: str, convert: Callable[[Any], Any], doc: str) -> Param[Any]:
    return Param(Params._dummy(), name, doc, convert)


def _width(value: Any) -> int:
    if isinstance(value, float) and 0 < value < 1:
        raise InputError(
            f"k counts dimensions, and is not {value}. To keep that share of the variance, "
            f"use PCA(variance={value})."
        )
    return TypeConverters.toInt(value)


def assign(stage: P, **values: Any) -> P:
    """Set params by name. None puts one back to its default."""
    for name, value in values.items():
        if value is None:
            stage.clear(stage.getParam(name))
        else:
            stage._set(**{name: value})
    return stage


class SharedParams(HasInputCol, HasInputCols, HasOutputCol):
    """The setters here are those that a fitted model can still honour."""

    k = param("k", _width, "the width of the output")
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
        return assign(self, inputCol=value)

    def setInputCols(self, value: list[str]) -> Self:
        """Read several numeric columns, in place of any `inputCol`."""
        self.clear(self.inputCol)
        return assign(self, inputCols=value)

    def setOutputCol(self, value: str) -> Self:
        return assign(self, outputCol=value)

    def setOnBadRows(self, value: str) -> Self:
        return assign(self, onBadRows=value)

    def setOutputType(self, value: str) -> Self:
        return assign(self, outputType=value)

    def _value(self, param: Param[T]) -> T | None:
        return self.getOrDefault(param) if self.isDefined(param) else None

    def _features(self) -> Features:
        several = self._value(self.inputCols)
        if several is not None and self.isSet(self.inputCol):
            raise InputError(
                "Both inputCol and inputCols are set. Give one vector column as inputCol, or "
                "several numeric columns as inputCols."
            )
        return self.getInputCol() if several is None else several

    def _open(self, dataset: DataFrame, *wanted: Wanted, lazy: bool = False) -> SparkTable:
        one_of("outputType", self.getOutputType(), ("auto", "vector", "array"))
        table = open_table(dataset, *wanted, on_bad_rows=self.getOnBadRows(), lazy=lazy)
        table.found.carried([self.getOutputCol()], True)  # a taken name fails before any fit
        return table
