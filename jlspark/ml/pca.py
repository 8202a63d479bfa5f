"""Principal components as a Pipeline stage."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyspark import keyword_only
from pyspark.ml import feature
from pyspark.ml.linalg import DenseMatrix, DenseVector
from pyspark.ml.param import TypeConverters
from pyspark.ml.util import MLReader
from pyspark.sql import DataFrame

from jlspark.core.applying import Applying
from jlspark.core.model import RowMap
from jlspark.core.table import Output
from jlspark.ml.params import SharedParams, assign, param
from jlspark.ml.persistence import Reader
from jlspark.ml.stages import Fitted, Fitter
from jlspark.pca import passes as pca
from jlspark.pca.model import LowRankModel, from_components
from jlspark.pca.settings import FitSettings

if TYPE_CHECKING:
    from typing_extensions import Self

_MLLIB = "org.apache.spark.ml.feature.PCAModel"


class _PCAParams(SharedParams):
    sketchSize = param(
        "sketchSize", TypeConverters.toInt, "rows in the sketch; more is slower and closer to exact"
    )
    center = param("center", TypeConverters.toBoolean, "whether the fit subtracts the mean")
    centerTransform = param(
        "centerTransform",
        TypeConverters.toBoolean,
        "whether transform subtracts the fit's mean, which MLlib's does not",
    )
    passes = param("passes", TypeConverters.toInt, "passes over the data; each refines the last")
    tolerance = param(
        "tolerance",
        TypeConverters.toFloat,
        "instead of sketchSize: certify an error within 1 + tolerance of the best",
    )
    variance = param(
        "variance", TypeConverters.toFloat, "instead of k: the share of the variance to keep"
    )
    dim = param("dim", TypeConverters.toInt, "project to this width before sketching")
    scale = param(
        "scale",
        TypeConverters.toBoolean,
        "whether columns are divided by their standard deviations",
    )
    whiten = param(
        "whiten",
        TypeConverters.toBoolean,
        "whether scores are divided by their standard deviations",
    )
    normalize = param(
        "normalize", TypeConverters.toString, "what gets a length of 1: input, output or both"
    )
    impute = param(
        "impute", TypeConverters.toString, "mean: fill each null or NaN with the mean of its column"
    )
    weightCol = param("weightCol", TypeConverters.toString, "a column of weights for the rows")
    residualCol = param(
        "residualCol", TypeConverters.toString, "a column for each row's squared residual"
    )
    tSquaredCol = param(
        "tSquaredCol", TypeConverters.toString, "a column for each row's Hotelling T^2"
    )

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(center=True, centerTransform=True, passes=1, scale=False, whiten=False)

    def getSketchSize(self) -> int | None:
        return self._value(self.sketchSize)

    def getCenter(self) -> bool:
        return bool(self.getOrDefault(self.center))

    def getPasses(self) -> int:
        return int(self.getOrDefault(self.passes))

    def getTolerance(self) -> float | None:
        return self._value(self.tolerance)

    def getVariance(self) -> float | None:
        return self._value(self.variance)

    def getDim(self) -> int | None:
        return self._value(self.dim)

    def getScale(self) -> bool:
        return bool(self.getOrDefault(self.scale))

    def getWhiten(self) -> bool:
        return bool(self.getOrDefault(self.whiten))

    def getNormalize(self) -> str | None:
        return self._value(self.normalize)

    def getImpute(self) -> str | None:
        return self._value(self.impute)

    def getWeightCol(self) -> str | None:
        return self._value(self.weightCol)

    def getResidualCol(self) -> str | None:
        return self._value(self.residualCol)

    def getTSquaredCol(self) -> str | None:
        return self._value(self.tSquaredCol)

    def setResidualCol(self, value: str | None) -> Self:
        return assign(self, residualCol=value)

    def setTSquaredCol(self, value: str | None) -> Self:
        return assign(self, tSquaredCol=value)

    def getCenterTransform(self) -> bool:
        return bool(self.getOrDefault(self.centerTransform))

    def setCenterTransform(self, value: bool) -> Self:
        return assign(self, centerTransform=value)


class PCAModel(Fitted[LowRankModel], _PCAParams):
    """Fitted principal components. `toLocal()` holds the mean and the error bounds."""

    _kind = LowRankModel

    @property
    def pc(self) -> DenseMatrix:
        """(input width, k): each column is a principal component."""
        components = self._model.components
        return DenseMatrix(components.shape[1], len(components), components.flatten())

    @property
    def explainedVariance(self) -> DenseVector:
        """(k,): each component's share of the total variance."""
        return DenseVector(self._model.explained_variance_ratio)

    def _fit_params(self) -> dict[str, Any]:
        settings, sketch = self._model.settings, self._model.sketch
        names = ("passes", "method", "dim", "seed", "scale", "whiten", "normalize", "impute")
        recorded = {name: getattr(settings, name) for name in names}
        return {
            "sketchSize": sketch.size,
            "center": sketch.center,
            "weightCol": settings.weight_col,
            **recorded,
        }

    def _row_map(self) -> RowMap:
        return self._model.row_map(center=self.getCenterTransform())

    def _further_outputs(self) -> list[Output]:
        asked = Applying(self.getOutputCol(), self.getResidualCol(), self.getTSquaredCol())
        return asked.outputs(self._model)[1:]

    @classmethod
    def read(cls) -> MLReader[Self]:
        return Reader(cls, cls._from_folder, {_MLLIB: cls._from_mllib})

    @classmethod
    def _from_mllib(cls, path: str) -> Self:
        """It gives MLlib's scores, since that keeps no mean to subtract."""
        theirs = feature.PCAModel.load(path)
        stage = cls(from_components(theirs.pc.toArray().T, theirs.explainedVariance.toArray()))
        names = (name for name in ("inputCol", "outputCol") if theirs.isDefined(name))
        return assign(stage, **{name: theirs.getOrDefault(name) for name in names})


class PCA(Fitter[PCAModel], _PCAParams):
    """PCA for rows of any width, exact or by a sketch, with a bound on its error.

    It takes the place of `pyspark.ml.feature.PCA`. Its transform subtracts the mean, which
    MLlib's does not; `centerTransform=False` gives MLlib's scores. docs/python.md has examples.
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
        sketchSize: int | None = None,
        center: bool = True,
        centerTransform: bool = True,
        passes: int = 1,
        tolerance: float | None = None,
        variance: float | None = None,
        method: str | None = None,
        dim: int | None = None,
        seed: int = 0,
        scale: bool = False,
        whiten: bool = False,
        normalize: str | None = None,
        impute: str | None = None,
        weightCol: str | None = None,
        residualCol: str | None = None,
        tSquaredCol: str | None = None,
        onBadRows: str = "error",
        outputType: str = "auto",
    ) -> None:
        super().__init__()
        assign(self, **self._input_kwargs)

    def setSketchSize(self, value: int | None) -> Self:
        return assign(self, sketchSize=value)

    def setCenter(self, value: bool) -> Self:
        return assign(self, center=value)

    def setPasses(self, value: int) -> Self:
        return assign(self, passes=value)

    def setTolerance(self, value: float | None) -> Self:
        return assign(self, tolerance=value)

    def setVariance(self, value: float | None) -> Self:
        return assign(self, variance=value)

    def setDim(self, value: int | None) -> Self:
        return assign(self, dim=value)

    def setScale(self, value: bool) -> Self:
        return assign(self, scale=value)

    def setWhiten(self, value: bool) -> Self:
        return assign(self, whiten=value)

    def setNormalize(self, value: str | None) -> Self:
        return assign(self, normalize=value)

    def setImpute(self, value: str | None) -> Self:
        return assign(self, impute=value)

    def setWeightCol(self, value: str | None) -> Self:
        return assign(self, weightCol=value)

    def _fit(self, dataset: DataFrame) -> PCAModel:
        settings = FitSettings(
            rank=self.getK(),
            variance=self.getVariance(),
            sketch_size=self.getSketchSize(),
            tolerance=self.getTolerance(),
            center=self.getCenter(),
            passes=self.getPasses(),
            method=self.getMethod(),
            dim=self.getDim(),
            seed=self.getSeed(),
            scale=self.getScale(),
            whiten=self.getWhiten(),
            normalize=self.getNormalize(),
            impute=self.getImpute(),
            weight_col=self.getWeightCol(),
        )
        model, _ = pca.fit(self._open(dataset, *settings.inputs(self._features())), settings)
        return self._adopt(PCAModel(model))
