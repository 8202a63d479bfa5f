"""Searching on both engines, against brute force in float64."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jlspark
from jlspark import InputError
from jlspark.search.metrics import METRICS
from tests.search import reference
from tests.support import read_record, write_parquet

ROWS = reference.clustered(150, 8) * np.geomspace(1, 30, 8) + 20
QUERIES = reference.clustered(12, 8, seed=1) * np.geomspace(1, 30, 8) + 20
WEIGHTS = np.arange(150) % 3
K = 5


@pytest.fixture
def command(run):
    """A command line, given as one text, on the engine under test."""
    return lambda line, code=0: run(*line.split(), code=code)


@pytest.fixture
def local(cli, tmp_path, monkeypatch):
    """The same on the local engine, for what no engine affects."""
    monkeypatch.chdir(tmp_path)
    return lambda line, code=0: cli(*line.split(), "--engine", "local", code=code)


def changed(rows, place, value):
    rows = rows.copy()
    rows[place] = value
    return rows


def with_gaps(rows):
    return changed(rows, np.random.default_rng(0).random(rows.shape) < 0.05, np.nan)


def write_sparse(path, rows):
    """As Spark writes sparse ML vectors."""
    cells = [
        {"type": 0, "size": len(row), "indices": np.flatnonzero(row), "values": row[row != 0]}
        for row in rows
    ]
    fields = {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32())}
    kind = pa.struct(fields | {"values": pa.list_(pa.float64())})
    write_parquet(path, rows)
    table = pa.table({"id": np.arange(len(rows)), "features": pa.array(cells, kind)})
    pq.write_table(table, Path(path, "part-000.parquet"))


def ids_in(path):
    return sorted(pq.read_table(path)["id"].to_pylist())


def assert_nearest(path, distances, name="neighbor_id", rtol=1e-7):
    """The output holds each query's K nearest, by a matrix of all distances."""
    pairs = pq.read_table(path).sort_by([("query_id", "ascending"), ("rank", "ascending")])
    ids, measured = (np.reshape(pairs[own].to_pylist(), (-1, K)) for own in (name, "distance"))
    assert_array_equal(ids.astype(int), np.argsort(distances, kind="stable")[:, :K])
    assert_allclose(measured, np.sort(distances)[:, :K], rtol=rtol)


class Expected:
    """What docs/codes.md says of a model of principal components, in plain NumPy."""

    def __init__(self, rows, flags, rank, metric):
        self.flags, self.metric, self.rows = flags, metric, rows
        repeated = rows.repeat(WEIGHTS, axis=0) if "--weight-col" in flags else rows
        self.fill, self.scales = np.nanmean(repeated, axis=0), 1
        if "--scale" in flags:
            self.scales = self.prepared(repeated).std(axis=0, ddof=1)
        fitted = self.prepared(repeated)
        self.mean = 0 if "--no-center" in flags else fitted.mean(axis=0)
        _, values, directions = np.linalg.svd(fitted - self.mean, full_matrices=False)
        self.rank, self.directions = rank, directions
        self.deviations = np.maximum(values, values[rank - 1]) / np.sqrt(len(fitted) - 1)
        self.has_length_1 = "output" in flags or "both" in flags
        self.compares_scores = metric == "euclidean" or self.has_length_1

    def prepared(self, rows):
        rows = np.where(np.isnan(rows), self.fill, rows)
        is_normalised = "input" in self.flags or "both" in self.flags
        return (reference.unit(rows) if is_normalised else rows) / self.scales

    def scores(self, rows, rank):
        scores = (self.prepared(rows) - self.mean) @ self.directions[:rank].T
        scores = scores / self.deviations[:rank] if "--whiten" in self.flags else scores
        return reference.unit(scores) if self.has_length_1 else scores

    def exact(self, queries):
        if self.compares_scores:
            pair = (self.scores(rows, rank=None) for rows in (queries, self.rows))
            return reference.distances(*pair, self.metric)
        return reference.distances(self.prepared(queries), self.prepared(self.rows), self.metric)

    def estimated(self, queries):
        if self.compares_scores:
            pair = (self.scores(rows, self.rank) for rows in (queries, self.rows))
            return reference.distances(*pair, self.metric)
        kept = self.directions[: self.rank]
        restored = self.mean + (self.prepared(self.rows) - self.mean) @ kept.T @ kept
        return reference.distances(self.prepared(queries), restored, self.metric)

    def recall(self):
        far = np.diag(np.full(len(self.rows), np.inf))
        pair = (
            np.argsort(search(self.rows) + far)[:, :K] for search in (self.estimated, self.exact)
        )
        return reference.recall(*pair)


def check_components(command, flags, rank, metrics=METRICS, is_sparse=False):
    rows, queries = map(with_gaps, (ROWS, QUERIES)) if "--impute" in flags else (ROWS, QUERIES)
    if is_sparse:
        rows, queries = (changed(own, own < 15, 0) for own in (rows, queries))
        write_sparse("in", rows)
        write_sparse("queries", queries)
    else:
        write_parquet("in", rows, files=2, weight=WEIGHTS)
        write_parquet("queries", queries)
    command(f"reduce in reduced --rank {rank} {flags}")
    for metric in metrics:
        expected = Expected(rows, flags, rank, metric)
        search = f"neighbors reduced queries out --overwrite --k {K} --metric {metric}"
        command(search)
        assert_nearest("out", expected.estimated(queries))
        command(f"{search} --rerank in --shortlist 150")
        assert_nearest("out", expected.exact(queries))
        said = command(f"evaluate in --model reduced --k {K} --metric {metric} --json")
        recall = json.loads(said.out)["recall"]
        assert recall == pytest.approx(expected.recall())
        assert (recall == 1) == (rank == 8)


@pytest.mark.parametrize(
    ("flags", "rank"),
    [
        ("", 8),
        ("", 3),
        ("--no-center", 3),
        ("--scale", 8),
        ("--scale --no-center --normalize input", 3),
        ("--normalize input", 8),
        ("--whiten", 8),
        ("--whiten --scale", 3),
        ("--normalize output", 8),
        ("--normalize output --no-center", 3),
        ("--normalize both --whiten", 3),
        ("--impute mean", 8),
        ("--weight-col weight --scale", 3),
    ],
)
def test_components_are_searched_as_the_prepared_rows_would_be(local, flags, rank):
    check_components(local, flags, rank)


@pytest.mark.parametrize("flags", ["--impute mean --scale", "--whiten --normalize both"])
def test_sparse_rows_are_prepared_alike(local, flags):
    check_components(local, flags, 4, is_sparse=True)


def test_prepared_rows_on_each_engine(command):
    check_components(command, "--impute mean --normalize input --scale", 8, ["cosine"])


def test_the_output_says_which_rows_are_compared(local):
    write_parquet("in", with_gaps(ROWS))
    local("reduce in reduced --rank 3 --impute mean --scale")
    words = "the prepared rows (imputed, scaled)"
    assert words in local("evaluate in --model reduced").out
    assert words in local("neighbors reduced in out --rerank in").out
    assert read_record("out")["searched"]["distances_between"] == words
    result = jlspark.evaluate(jlspark.load("reduced"), with_gaps(ROWS))
    assert result.truth == result.describe()["truth"] == words and words in result.to_html()
    assert jlspark.evaluate(jlspark.fit(ROWS, rank=3), ROWS).truth == "the rows as given"


def test_nearly_parallel_float32_rows_are_compared_as_in_float64(command):
    rows, queries = ((own + 3e6).astype(np.float32) for own in (ROWS, QUERIES))
    write_parquet("in", rows)
    write_parquet("queries", queries)
    for more in ("", "--rerank in"):
        command(f"neighbors in queries out --overwrite --metric cosine --k {K} {more}")
        assert_nearest("out", reference.distances(queries, rows, "cosine"))


def test_a_zero_vector_is_a_bad_row_for_a_cosine_encoder(command):
    write_parquet("in", changed(ROWS, 7, 0))
    encode = "encode in codes --bytes 8 --metric cosine"
    said = command(encode, 2).err
    assert "zero vector" in said and "row 8" in said and "--on-bad-rows" in said

    command(f"{encode} --on-bad-rows quarantine")
    assert read_record("codes")["rows"]["by_reason"] == {"zero_vector": 1}
    assert ids_in("codes/_quarantine") == [7]
    command("transform in later --model codes --on-bad-rows skip")
    for output in ("codes", "later"):
        assert_array_equal(ids_in(output), np.delete(np.arange(150), 7))


def test_zero_queries_and_stored_rows_follow_the_policy(command):
    write_parquet("in", changed(ROWS, 7, 0))
    write_parquet("queries", np.concatenate([QUERIES, np.zeros((1, 8))]))
    search = f"neighbors in queries out --metric cosine --k {K}"
    assert "row 13" in command(search, 2).err
    said = command(f"{search} --on-bad-rows quarantine")
    assert ids_in("out/_quarantine") == [12] and "stored rows: 1 zero_vector" in said.err
    distances = reference.distances(QUERIES, ROWS, "cosine")
    assert_nearest("out", changed(distances, np.s_[:, 7], np.inf))


@pytest.mark.parametrize(
    ("fit", "is_seen_in_output"),
    [
        ("reduce --rank 8", True),
        ("reduce --rank 8 --scale --whiten", True),
        ("reduce --rank 3 --no-center", True),
        ("reduce --rank 3", False),
        ("project --dim 4", True),
        ("project --dim 4 --compact int8", True),
        ("project --dim 8 --compact bits", False),
    ],
)
def test_a_zero_vector_is_a_bad_row_behind_any_model(local, fit, is_seen_in_output):
    rows = changed(ROWS, 7, 0).astype(np.float32)
    write_parquet("in", rows)
    write_parquet("queries", QUERIES)
    local(fit.replace(" ", " in stored ", 1))
    search = "neighbors stored queries out --overwrite --metric cosine --k 150"
    said = local(f"{search} --rerank in", 2).err
    assert "zero vector" in said and ("row 8" if is_seen_in_output else "id = 7") in said
    for more in ("", "--rerank in") if is_seen_in_output else ("--rerank in",):
        assert "Skipped" in local(f"{search} --on-bad-rows skip {more}").err
        neighbours = pq.read_table("out")["neighbor_id"].to_pylist()
        assert len(neighbours) == 12 * 149 and 7 not in neighbours

    assert "row 8" in local("evaluate in --model stored --metric cosine", 2).err
    model = jlspark.load("stored")
    skipping = jlspark.evaluate(model, rows, metric="cosine", on_bad_rows="skip")
    assert skipping == jlspark.evaluate(model, np.delete(rows, 7, axis=0), metric="cosine")


@pytest.mark.parametrize("write", [write_parquet, write_sparse])
def test_one_far_cell_leaves_the_other_rows_their_codes(command, write):
    rows = changed(ROWS, (149, 3), 999_999_999)
    write("in", rows)
    assert "1 of 150 sampled rows lies far" in command("encode in codes --bytes 8").err
    codes = pq.read_table("codes").sort_by("id")["reduced"]
    nearest = jlspark.load("codes").search(codes, QUERIES, K)[0]
    assert reference.recall(nearest, reference.nearest(QUERIES, rows, K)) > 0.9


def test_rows_with_no_id_are_reranked_whatever_their_other_columns_hold(command):
    number = np.arange(150)
    columns = {
        "name": number.astype(str),
        "price": np.where(number % 2, np.nan, 1.5),
        "weight": pa.array(np.where(number % 3, np.nan, 2).astype("f4"), mask=number % 5 == 0),
        "note": [None if at % 4 else "x" for at in number],
        "hour": [f"{at % 2:02}" for at in number],
    }
    table = pq.read_table(write_parquet("numbered", ROWS, **columns)).drop_columns("id")
    pq.write_table(table, "in.parquet")
    write_parquet("queries", QUERIES)
    command("reduce in.parquet reduced --rank 3 --residual-col q --partition-by hour")
    command(f"neighbors reduced queries out --k {K} --rerank in.parquet --shortlist 150")
    assert_nearest("out", reference.distances(QUERIES, ROWS), "neighbor_name")


def test_a_full_rank_output_is_refused_as_its_own_queries(command):
    write_parquet("in", ROWS)
    command("reduce in reduced --rank 8")
    assert "reduced twice" in command("neighbors reduced reduced out", 2).err


def test_a_models_output_is_refused_wherever_its_input_is_due(local):
    write_parquet("in", ROWS)
    local("reduce in reduced --rank 8")
    local("transform in later --model reduced --output-col small")
    local("reduce in rows --rank 8 --model-output model --output-col small")
    local("reduce reduced again --rank 8")
    pq.write_table(pq.read_table("reduced"), "copy.parquet")
    for line in (
        "neighbors reduced later out",
        "neighbors reduced copy.parquet out",
        "neighbors reduced in out --rerank reduced",
        "neighbors rows rows out --model model --input-col small",
        "neighbors again again out",
        "evaluate reduced --model reduced",
        "evaluate rows --model model",
    ):
        assert "reduced twice" in local(line, 2).err, line
    with pytest.raises(InputError, match="reduced twice"), pytest.warns(match="is used"):
        jlspark.evaluate(jlspark.load("reduced"), "reduced")
    assert "--model" in local("neighbors copy.parquet in warned").err


def test_original_vectors_are_known_wherever_they_lie(local):
    write_parquet("in", ROWS)
    local("reduce in kept --rank 8 --keep-input")
    local("reduce in reduced --rank 8")
    local("reduce reduced again --rank 8")
    local("transform reduced restored --model reduced --inverse")
    true = reference.distances(ROWS[:12] + 1, ROWS)
    write_parquet("queries", ROWS[:12] + 1)
    local("transform queries small --model reduced")
    for line in (
        "kept queries out --rerank kept",
        "kept queries out --codes-col features",
        "restored queries out",
        "reduced queries out --rerank restored",
        "again small out",
    ):
        local(f"neighbors {line} --k {K} --overwrite")
        assert_nearest("out", true)
