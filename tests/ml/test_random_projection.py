import numpy as np
import pytest
from pyspark.ml.linalg import Vectors
from scipy import sparse

import jlspark
from jlspark.ml import RandomProjection
from tests.ml.frames import ROWS, frame_of, scores_of


def test_rows_meet_the_same_matrix_as_without_spark(spark):
    frame = frame_of(spark, ROWS, "mixed")
    stage = RandomProjection(k=4, method="srht", seed=7, inputCol="features", outputCol="reduced")
    expected = jlspark.projection("srht", 6, 4, seed=7).transform(ROWS)
    np.testing.assert_allclose(scores_of(stage.fit(frame).transform(frame)), expected, atol=1e-12)


def test_eps_freezes_the_width_at_fit(spark):
    rows = np.random.default_rng(0).normal(size=(5, 200))
    model = RandomProjection(eps=0.5).fit(frame_of(spark, rows, "array<double>"))
    assert (model.getK(), model.getMethod()) == (jlspark.min_dim(5, 0.5), "gaussian")
    expected = jlspark.projection("gaussian", 200, model.getK()).transform(rows[:1])
    alone = model.transform(frame_of(spark, rows[:1], "array<double>"))
    np.testing.assert_allclose(scores_of(alone), expected, atol=1e-12)


def test_wide_sparse_vectors_are_never_made_dense(spark):
    width, count = 2**30, 20  # one dense row would take 8 GiB
    columns = np.arange(count) * 50_000_000
    vectors = [(i, Vectors.sparse(width, {int(j): 1.0})) for i, j in enumerate(columns)]
    frame = spark.createDataFrame(vectors, ["id", "features"])
    model = RandomProjection(k=16).fit(frame)
    rows = sparse.csr_matrix((np.ones(count), columns, np.arange(count + 1)), (count, width))
    scores = scores_of(model.transform(frame))
    np.testing.assert_array_equal(scores, model.toLocal().transform(rows))
    np.testing.assert_allclose(np.linalg.norm(scores, axis=1), 1)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({}, "exactly one of"),
        ({"k": 1, "eps": 0.5}, "exactly one of"),
        ({"k": 1, "method": "gausian"}, "Did you mean 'gaussian'"),
        ({"k": 3}, "to 3 dimensions would widen rows that have 1"),
    ],
)
def test_bad_params_are_refused(spark, params, message):
    with pytest.raises(jlspark.InputError, match=message):
        RandomProjection(inputCols=["id"], **params).fit(spark.range(3))
