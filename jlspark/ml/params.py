"""The params that every stage has: its columns, its width, and its random projection."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.param.shared import HasInputCol, HasInputCols, HasOutputCol
from pyspark.sql import DataFrame

from jlspark.core.errors import InputError, one_of
from jlspark.core.table import Features, InputSpec
from jlspark.engines.spark.table import SparkTable, open_table
from jlspark.projections.choice import METHODS

T = TypeVar("T")
P = TypeVar("P", bound="SharedParams")
#: For each type of value, the method of `TypeConverters` that converts to it.
_CONVERTERS = {bool: "toBoolean", int: "toInt", float: "toFloat", str: "toString"}


def param(name: str, kind: type, doc: str) -> Param[Any]:
    """Declare a param whose values are converted to `kind`: bool, int, float or str."""
    return Param(Params._dummy(), name, doc, getattr(TypeConverters, _CONVERTERS[kind]))


def getter(param: Param[T]) -> Callable[[Params], T | None]:
    """Make the `getName` method of a param."""

    def get(self: Params) -> T | None:
        return self.getOrDefault(param.name) if self.isDefined(param.name) else None

    get.__doc__ = f"Get {param.name}, or its default, or else None: {param.doc}."
    return get


def setter(param: Param[T]) -> Callable[[P, T | None], P]:
    """Make the `setName` method of a param."""

    def set(self: P, value: T | None) -> P:
        return assign(self, **{param.name: value})

    set.__doc__ = f"Set {param.name} to `value`, or reset it with None. Return self: {param.doc}."
    return set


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
    """The params of every stage, with setters for those that can still change after a fit."""

    k = Param(Params._dummy(), "k", "the width of the output", _width)
    method = param("method", str, f"the projection: {', '.join(METHODS)}")
    seed = param("seed", int, "the seed of the random projection")
    onBadRows = param("onBadRows", str, "what to do with an unusable row: error or skip")
    outputType = param("outputType", str, "vector, array, or auto (an array only from arrays)")

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(inputCol="features", outputCol="reduced", outputType="auto")
        self._setDefault(seed=0, onBadRows="error")

    getK = getter(k)
    getMethod = getter(method)
    getSeed = getter(seed)
    getOnBadRows = getter(onBadRows)
    getOutputType = getter(outputType)
    setOutputCol = setter(HasOutputCol.outputCol)
    setOnBadRows = setter(onBadRows)
    setOutputType = setter(outputType)

    def setInputCol(self: P, value: str) -> P:
        """Read the vector column named `value`, in place of any `inputCols`."""
        self.clear(self.inputCols)
        return assign(self, inputCol=value)

    def setInputCols(self: P, value: list[str]) -> P:
        """Read the numeric columns named in `value`, in place of any `inputCol`."""
        self.clear(self.inputCol)
        return assign(self, inputCols=value)

    def _value(self, param: Param[T]) -> T | None:
        return self.getOrDefault(param) if self.isDefined(param) else None

    def _features(self) -> Features:
        columns = self._value(self.inputCols)
        if columns is not None and self.isSet(self.inputCol):
            raise InputError(
                "Both inputCol and inputCols are set. Give one vector column as inputCol, or "
                "several numeric columns as inputCols."
            )
        return self.getInputCol() if columns is None else columns

    def _open(self, dataset: DataFrame, *inputs: InputSpec, lazy: bool = False) -> SparkTable:
        one_of("outputType", self.getOutputType(), ("auto", "vector", "array"))
        on_bad_rows = self.getOrDefault(self.onBadRows)
        table = open_table(dataset, *inputs, on_bad_rows=on_bad_rows, lazy=lazy)
        table.columns.carried([self.getOutputCol()], True)  # a taken name fails before any fit
        return table
