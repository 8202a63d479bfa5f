"""A random projection as a Pipeline stage."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyspark import keyword_only
from pyspark.ml.param import TypeConverters
from pyspark.sql import DataFrame

from jlspark.core.table import Wanted
from jlspark.ml.params import SharedParams, assign, param
from jlspark.ml.stages import Fitted, Fitter
from jlspark.projections import passes as random_projection
from jlspark.projections.model import ProjectionModel
from jlspark.projections.settings import ProjectionSettings

if TYPE_CHECKING:
    from typing_extensions import Self


class _RandomProjectionParams(SharedParams):
    eps = param(
        "eps", TypeConverters.toFloat, "instead of k: keep squared distances within 1 +- eps"
    )

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(method="auto")

    def getEps(self) -> float | None:
        return self._value(self.eps)


class RandomProjectionModel(Fitted[ProjectionModel], _RandomProjectionParams):
    """A projection whose matrix is frozen. `getK` and `getMethod` say what the fit chose."""

    _kind = ProjectionModel

    def _fit_params(self) -> dict[str, Any]:
        projection = self._model.projection
        return {"method": projection.method, "seed": projection.seed, "eps": self._model.eps}


class RandomProjection(Fitter[RandomProjectionModel], _RandomProjectionParams):
    """Narrow rows at random, keeping their distances. docs/python.md has examples.

    A fit reads only the first rows, to learn their width; with `eps` it also counts them all.
    """

    _input_kwargs: dict[str, Any]

    @keyword_only
    def __init__(
        self,
        *,
        k: int | None = None,
        inputCol: str = "features",
        inputCols: list[str] | None = None,
        outputCol: str = "reduced",
        eps: float | None = None,
        method: str = "auto",
        seed: int = 0,
        onBadRows: str = "error",
        outputType: str = "auto",
    ) -> None:
        super().__init__()
        assign(self, **self._input_kwargs)

    def setEps(self, value: float | None) -> Self:
        return assign(self, eps=value)

    def _fit(self, dataset: DataFrame) -> RandomProjectionModel:
        method = self.getOrDefault(self.method)
        settings = ProjectionSettings(self.getK(), self.getEps(), method, self.getSeed())
        model = random_projection.fit(self._open(dataset, Wanted(self._features())), settings)
        return self._adopt(RandomProjectionModel(model))
