"""What test_connect.py runs, against a real local server whose workers have no jlspark."""

import os

import numpy as np
import pyarrow.parquet as pq
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import VectorAssembler
from pyspark.sql import SparkSession
from pyspark.sql.connect.client.core import DefaultChannelBuilder

import jlspark
from jlspark.ml import PCA, PCAModel, RandomProjection
from tests.deploy.processes import free_port
from tests.ml import test_transform
from tests.ml.frames import ROWS, frame_of, pca_of, scores_of
from tests.support import decaying, read_column, write_parquet

test_columns = test_transform.test_other_columns_pass_through_unchanged
test_laziness = test_transform.test_transform_reads_no_row_and_changes_no_setting
test_stream = test_transform.test_a_stream_is_transformed_and_assembled


@pytest.fixture(scope="module")
def spark():
    port = free_port()
    with pytest.MonkeyPatch.context() as patch:
        # A local remote always dials the default port, whichever its server binds.
        patch.setattr(DefaultChannelBuilder, "default_port", staticmethod(lambda: port))
        patch.setenv("PYSPARK_PYTHON", os.environ["WORKERS_PYTHON"])
        settings = {
            "spark.connect.grpc.binding.address": "127.0.0.1",
            "spark.connect.grpc.binding.port": str(port),
            "spark.driver.maxResultSize": "1m",
            "spark.ui.enabled": "false",
        }
        session = SparkSession.builder.remote("local[2]").config(map=settings).getOrCreate()
        assert "connect" in type(session).__module__
        yield session
        session.stop()


def test_a_pipeline_fits_transforms_saves_and_loads(spark, tmp_path):
    frame = frame_of(spark, ROWS, "mixed")
    stages = [
        RandomProjection(k=4, method="srht", seed=7, outputCol="narrow"),
        PCA(k=2, inputCol="narrow"),
        VectorAssembler(inputCols=["reduced"], outputCol="all"),
    ]
    Pipeline(stages=stages).fit(frame).save(str(tmp_path / "pipeline"))
    reduced = PipelineModel.load(str(tmp_path / "pipeline")).transform(frame)

    projected = jlspark.projection("srht", 6, 4, seed=7).transform(ROWS)
    expected = pca_of(projected, 2).toLocal().transform(projected)
    np.testing.assert_allclose(scores_of(reduced, "all"), expected, atol=1e-9)
    assert reduced.schema["reduced"].metadata == {"ml_attr": {"num_attrs": 2}}


def test_a_tree_merge_leaves_the_settings_as_found(spark, tmp_path):
    """The sketches are too large for the driver to take whole."""
    rows = decaying(200, 300)
    frame = spark.createDataFrame([(row.tolist(),) for row in rows], "features array<double>")
    before = spark.conf.getAll
    model = PCA(k=3).fit(frame.repartition(5))
    assert spark.conf.getAll == before

    model.save(str(tmp_path / "model"))
    model.write().overwrite().save(str(tmp_path / "model"))
    expected = pca_of(rows, 3).pc.toArray()
    loaded = PCAModel.load(str(tmp_path / "model"))
    np.testing.assert_allclose(loaded.pc.toArray(), expected, atol=1e-9)


def test_the_python_api_fits_and_updates(spark):
    first, second = (frame_of(spark, rows, "array<double>") for rows in (ROWS[::2], ROWS[1::2]))
    model = jlspark.update(jlspark.fit(first, rank=2), second, batch_id="b")
    np.testing.assert_allclose(model.components, jlspark.fit(ROWS, rank=2).components, atol=1e-9)


def test_a_job_publishes_and_keeps_its_input(spark, tmp_path):
    write_parquet(tmp_path / "in", ROWS)
    frame = spark.read.parquet(str(tmp_path / "in"))
    model = jlspark.project(frame, tmp_path / "out", dim=2).model
    np.testing.assert_allclose(read_column(tmp_path / "out"), model.transform(ROWS))
    with pytest.raises(jlspark.InputError, match="own input"):
        jlspark.project(frame, tmp_path / "in", dim=2, overwrite=True)


def test_a_bad_row_is_a_plain_error(spark):
    frame = spark.sql("SELECT * FROM VALUES (array(1d, 2d)), (array(1d)), (array(2d, 1d))")
    with pytest.raises(jlspark.InputError, match="has length 1 where 2 was expected"):
        PCA(k=1, inputCol="col1").fit(frame)


def test_a_pipeline_is_not_split_between_client_and_server(spark, tmp_path):
    model = pca_of(ROWS, 2)
    with pytest.raises(jlspark.InputError, match="store or mount that both reach"):
        model.save(str(tmp_path / f"unseen/stages/0_{model.uid}"))


def test_a_table_is_joined_to_itself(spark, tmp_path):
    path = str(write_parquet(tmp_path / "in", decaying(4000, 6)))
    expected = jlspark.neighbors(pq.read_table(path), k=1, recall=0.9)
    frame = spark.read.parquet(path)
    found = jlspark.neighbors(frame, k=1, recall=0.9).orderBy("query_id").toArrow()
    assert found.to_pydict() == expected.to_pydict()
    jlspark.neighbors(frame, frame.limit(3), max_distance=0, rerank=frame, output=tmp_path / "out")
    assert pq.read_table(tmp_path / "out")["distance"].to_pylist() == [0, 0, 0]
