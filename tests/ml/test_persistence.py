import json
import os
from pathlib import Path

import numpy as np
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.evaluation import Evaluator
from pyspark.ml.tuning import CrossValidator, CrossValidatorModel, ParamGridBuilder
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable

import jlspark
from jlspark.ml import PCA, PCAModel, RandomProjection, RandomProjectionModel, persistence
from tests.ml.frames import ROWS, frame_of, pca_of, scores_of
from tests.support import read_column, write_parquet

FIXTURE = Path(__file__).parents[1] / "fixtures/format-1/pipeline"


class KeptVariance(Evaluator, DefaultParamsReadable, DefaultParamsWritable):
    def _evaluate(self, dataset):
        return float(scores_of(dataset).var(axis=0).sum())


def params_of(stage):
    return stage.uid, {param.name: value for param, value in stage.extractParamMap().items()}


def test_a_pipeline_saved_by_the_first_release_loads(spark):
    """An assembler, a Gaussian projection from 6 to 4 with seed 7, and PCA at k = 2, on ROWS."""
    model = PipelineModel.load(str(FIXTURE))
    projected = jlspark.projection("gaussian", 6, 4, seed=7).transform(ROWS)
    expected = pca_of(projected, 2).toLocal().transform(projected)
    scores = scores_of(model.transform(frame_of(spark, ROWS, "columns")))
    np.testing.assert_allclose(scores, expected, atol=1e-9)


def test_cross_validation_tunes_a_pipeline_and_saves_it(spark, tmp_path):
    project = RandomProjection(k=4, inputCols=[f"x{j}" for j in range(6)], outputCol="narrow")
    pca = PCA(inputCol="narrow")
    grid = ParamGridBuilder().addGrid(pca.k, [1, 2]).build()
    search = CrossValidator(
        estimator=Pipeline(stages=[project, pca]),
        estimatorParamMaps=grid,
        evaluator=KeptVariance(),
        numFolds=2,
        parallelism=2,
        seed=1,
    )
    frame = frame_of(spark, ROWS, "columns").coalesce(1)
    found = search.fit(frame)
    assert found.bestModel.stages[1].getK() == 2

    found.save(str(tmp_path / "search"))
    loaded = CrossValidatorModel.load(str(tmp_path / "search"))
    before = [*found.bestModel.stages, project, pca]
    after = [*loaded.bestModel.stages, *loaded.getEstimator().getStages()]
    assert [params_of(stage) for stage in after] == [params_of(stage) for stage in before]
    assert loaded.getEstimatorParamMaps() == grid
    expected = before[1].toLocal().transform(before[0].toLocal().transform(ROWS))
    np.testing.assert_allclose(scores_of(loaded.transform(frame)), expected, atol=1e-12)


def test_the_command_line_opens_a_saved_model(spark, cli, tmp_path):
    names = [f"x{j}" for j in reversed(range(6))]
    model = pca_of(ROWS[:, ::-1], 2).setInputCols(names)
    model.save(tmp_path / "model")
    assert {path.name for path in tmp_path.glob("model/*")} == {"metadata", "_model"}
    np.testing.assert_array_equal(jlspark.load(tmp_path / "model").components, model.pc.toArray().T)

    write_parquet(tmp_path / "in", 0 * ROWS, **{f"x{j}": ROWS[:, j] for j in range(6)})
    cli("transform", tmp_path / "in", tmp_path / "out", "--model", tmp_path / "model")
    expected = model.toLocal().transform(ROWS[:, ::-1])
    np.testing.assert_allclose(read_column(tmp_path / "out"), expected, atol=1e-12)


def test_models_open_what_the_command_line_wrote(spark, cli, tmp_path):
    source = write_parquet(tmp_path / "in", ROWS, a=ROWS[:, 0], b=ROWS[:, 1])
    cli("fit", source, tmp_path / "pca", "--rank", 1, "--input-cols", "b,a", "--no-center")
    pca = PCAModel.load(str(tmp_path / "pca"))
    assert (pca.getK(), pca.getInputCols(), pca.getCenter()) == (1, ["b", "a"], False)

    cli("project", source, tmp_path / "out", "--dim", 3, "--method", "srht", "--seed", 4)
    projection = RandomProjectionModel.load(str(tmp_path / "out"))
    assert (projection.getK(), projection.getMethod(), projection.getSeed()) == (3, "srht", 4)
    scores = scores_of(projection.transform(spark.read.parquet(str(source))))
    np.testing.assert_allclose(scores, read_column(tmp_path / "out"), atol=1e-12)


@pytest.mark.parametrize("store", ["local", "hadoop"])
def test_a_failed_overwrite_keeps_the_old_model(spark, tmp_path, monkeypatch, store):
    path = str(tmp_path / "model") if store == "local" else "viewfs://test/data/ml/model"
    old, new = pca_of(ROWS, 1), pca_of(ROWS, 2)
    old.save(path)
    with pytest.raises(jlspark.InputError, match=r"already exists.*overwrite\(\)"):
        new.save(path)

    def fail(self):
        raise OSError("disk full")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk full"):
        patch.setattr(persistence.Writer, "_metadata", fail)
        new.write().overwrite().save(path)
    assert params_of(PCAModel.load(path)) == params_of(old)
    new.write().overwrite().save(path)
    assert PCAModel.load(path).pc == new.pc


def test_a_relative_path_means_what_it_means_to_spark(spark, tmp_path, monkeypatch):
    """Or else Spark would write a Pipeline in one place, and its stages would go to another."""
    path = os.path.relpath(tmp_path / "model", spark._jvm.System.getProperty("user.dir"))
    elsewhere = tmp_path.joinpath(*"abcdefghijkl")
    elsewhere.mkdir(parents=True)
    monkeypatch.chdir(elsewhere)
    pca_of(ROWS, 2).save(path)
    assert jlspark.load(tmp_path / "model").output_dim == PCAModel.load(path).getK() == 2


def test_the_wrong_folder_is_refused(spark, tmp_path):
    model = pca_of(ROWS, 1)
    model.save(tmp_path / "saved")
    jlspark.save(model.toLocal(), tmp_path / "bare")
    for kind, name, message in [
        (RandomProjectionModel, "saved", "holds a saved jlspark.ml.PCAModel"),
        (RandomProjectionModel, "bare", "holds a low-rank model"),
        (PCA, "bare", "PCAModel.load"),
        (PCAModel, "missing", "does not exist"),
    ]:
        with pytest.raises(jlspark.InputError, match=message):
            kind.load(str(tmp_path / name))

    file = tmp_path / "saved/metadata/part-00000"
    newer = json.dumps(json.loads(file.read_text()) | {"paramMap": {"sharpen": True}})
    for text, message in [(newer, "param sharpen. Upgrade"), (newer[:20], "is damaged")]:
        file.write_text(text)
        with pytest.raises(jlspark.InputError, match=message):
            PCAModel.load(str(tmp_path / "saved"))
