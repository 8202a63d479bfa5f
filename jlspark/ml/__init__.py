"""Estimators and Models for pyspark.ml: `from jlspark.ml import PCA` replaces MLlib's."""

from jlspark.ml.pca import PCA, PCAModel
from jlspark.ml.random_projection import RandomProjection, RandomProjectionModel

__all__ = ["PCA", "PCAModel", "RandomProjection", "RandomProjectionModel"]
