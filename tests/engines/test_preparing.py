"""Scaling, whitening, weights, anomaly scores and the inverse, through the commands."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.testing import assert_allclose
from sklearn.datasets import load_wine
from sklearn.decomposition import PCA

import jlspark
from tests.support import decaying, read_column, read_record, write_parquet

WINE = load_wine().data


def test_a_config_prepares_the_rows_and_reduce_writes_anomaly_scores(run):
    weights, with_gaps = np.arange(len(WINE)) % 3 + 1, WINE.copy()
    with_gaps[5, 2] = np.nan
    cells = {f"c{at}": pa.array(own, from_pandas=True) for at, own in enumerate(with_gaps.T)}
    table = pa.table({"id": range(len(WINE)), "w": weights, **cells})
    bad = table[:2].set_column(1, "w", pa.array([-1, None]))
    pq.write_table(pa.concat_tables([table, bad]), "in.parquet")
    Path("job.toml").write_text('scale = true\nwhiten = true\nimpute = "mean"\nweight_col = "w"\n')
    scores = ["--residual-col", "q", "--t-squared-col", "t2", "--on-bad-rows", "skip"]
    run("reduce", "in.parquet", "out", "--rank", 3, "--config", "job.toml", *scores)

    repeated = with_gaps.repeat(weights, axis=0)
    mean = np.nanmean(repeated, axis=0)
    repeated, filled = (
        np.where(np.isnan(rows), mean, rows) - mean for rows in (repeated, with_gaps)
    )
    scaled = filled / repeated.std(axis=0, ddof=1)
    peer = PCA(3, whiten=True).fit(repeated / repeated.std(axis=0, ddof=1))
    expected = peer.transform(scaled)
    assert_allclose(abs(read_column("out")), abs(expected), atol=1e-8)
    assert_allclose(read_column("out", "t2"), np.sum(expected**2, axis=1))
    missed = scaled - peer.inverse_transform(expected)
    assert_allclose(read_column("out", "q"), np.sum(missed**2, axis=1))
    record = read_record("out")
    assert record["rows"]["by_reason"] == {"negative_weight": 1, "null_value": 1}
    assert record["model"]["imputed_values"] == 1


def test_an_update_repeats_the_preparation_and_the_inverse_undoes_it(run):
    for day in (0, 1):
        write_parquet(f"in{day}", WINE[day::2], w=[2] * 89)
    run("fit", "in0", "old", "--rank", 13, "--scale", "--whiten", "--weight-col", "w")
    run("fit", "in1", "new", "--update", "old", "--batch-id", 1)
    whole = PCA().fit((WINE / WINE.std(axis=0)).repeat(2, axis=0))
    assert_allclose(jlspark.load("new").explained_variance_ratio, whole.explained_variance_ratio_)
    run("transform", "in0", "scores", "--model", "new")
    run("transform", "scores", "back", "--model", "new", "--inverse")
    assert pq.read_table("back").column_names == ["id", "w", "features"]
    assert_allclose(read_column("back", "features"), WINE[::2])


def test_a_column_that_holds_nearly_all_the_variance_is_named(run):
    people = np.random.default_rng(0).normal([40, 5e4, 170], [12, 2e4, 9], (50, 3))
    pq.write_table(pa.table(dict(zip(["age", "income", "height"], people.T, strict=True))), "in.pq")
    said = run("fit", "in.pq", "out", "--rank", 1).err
    assert "--scale" in said and "income" in said.partition("--scale")[0].splitlines()[-1]


def test_a_projection_has_an_inverse_but_no_anomaly_scores(run):
    run("project", write_parquet("in", WINE), "out", "--dim", 4, "--method", "gaussian")
    said = run("transform", "out", "back", "--model", "out", "--inverse", "--output-col", "x")
    assert "4 -> 13" in said.out
    matrix = jlspark.load("out").transform(np.eye(13))
    assert_allclose(read_column("back", "x"), WINE @ matrix @ np.linalg.pinv(matrix))
    said = run("transform", "in", "x", "--model", "out", "--residual-col", "q", code=2)
    assert "no anomaly scores" in said.err


def test_codes_are_decoded_by_the_inverse(run):
    run("encode", write_parquet("in", WINE), "out", "--bytes", 12)
    run("transform", "out", "back", "--model", "out", "--inverse")
    encoder = jlspark.load("out")
    expected = encoder.inverse_transform(encoder.transform(WINE))
    assert_allclose(read_column("back", "features"), expected)


def test_the_pass_that_writes_tightens_the_certificate(run, mnist):
    write_parquet("in", mnist[::4].astype(np.float32), files=2)
    for command in ("fit", "reduce"):
        run(command, "in", command, "--rank", 20, "--sketch-size", 64)
    once, twice = jlspark.load("fit"), jlspark.load("reduce")
    centred = mnist[::4] - once.mean
    best = np.sum(np.linalg.svd(centred, compute_uv=False)[20:] ** 2)
    true = (np.sum(centred**2) - np.sum(read_column("reduce").astype(float) ** 2)) / best
    assert true <= twice.error_ratio + 1e-6
    assert twice.error_ratio - 1 < (once.error_ratio - 1) / 10 < 0.006


def test_a_report_draws_rows_only_when_it_is_given_some(run):
    labels = ["<b>", "plain", None] * 1000
    write_parquet("in", np.tile(WINE[:3], (1000, 1)), kind=labels)
    jlspark.save(jlspark.fit(WINE, rank=2, scale=True), "model")
    run("report", "model", "--output", "bare.html")
    run("report", "model", "--output", "rows.html", "--input", "in", "--color-col", "kind")
    bare, rows = Path("bare.html").read_text(), Path("rows.html").read_text()
    assert rows.count("<circle") - bare.count("<circle") == 2000 and 'class="dots"' not in bare
    assert "<bdi>&lt;b&gt;</bdi>" in rows and "(none)" in rows and "2,000 of the input" in rows
    said = run("report", "model", "--output", "x.html", "--color-col", "kind", code=2)
    assert "--input" in said.err


def with_a_missing_time(count):
    """Eight factors and noise, then a day of epoch nanoseconds, of which the last is 0."""
    random = np.random.default_rng(0)
    rows = random.normal(size=(count, 8)) @ random.normal(size=(8, 130))
    rows += random.normal(size=rows.shape)
    rows[:, -1] = 1.7e18 + 8.64e13 * random.random(count)
    rows[-1, -1] = 0
    return rows


def assert_is_scaled_pca(model, rows):
    values, vectors = np.linalg.eigh(np.corrcoef(rows.T))
    np.testing.assert_allclose(model.scales, rows.std(axis=0, ddof=1), rtol=1e-9)
    np.testing.assert_allclose(model.explained_variance, values[:-6:-1], rtol=1e-9)
    np.testing.assert_allclose(abs(model.components), abs(vectors[:, :-6:-1].T), atol=1e-8)
    assert model.error_ratio < 1.0001


def test_one_far_value_in_a_short_last_block_leaves_the_scales_right(run):
    rows = with_a_missing_time(8220)
    run("fit", write_parquet("in", rows, files=2), "m", "--rank", 5, "--scale")
    assert_is_scaled_pca(jlspark.load("m"), rows)


def test_an_update_with_that_value_equals_one_fit(run):
    rows = with_a_missing_time(2068)
    run("fit", write_parquet("a", rows[:1034]), "m", "--rank", 5, "--scale")
    run("fit", write_parquet("b", rows[1034:]), "n", "--update", "m", "--batch-id", "b")
    assert_is_scaled_pca(jlspark.load("n"), rows)


def test_two_batches_whose_weights_each_sum_to_one_whiten_to_one(run):
    rows, weights = decaying(400, 12), np.full(200, 1 / 200)
    options = ("--rank", 3, "--whiten", "--weight-col", "w")
    run("fit", write_parquet("a", rows[:200], files=2, w=weights), "m", *options)
    run("fit", write_parquet("b", rows[200:], w=weights), "n", "--update", "m", "--batch-id", "b")
    np.testing.assert_allclose(jlspark.load("n").transform(rows).var(axis=0, ddof=1), 1)
