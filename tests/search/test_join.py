"""`jlspark.neighbors` on the local engine, against distances that SciPy computes."""

import datetime
import decimal
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jlspark
from jlspark.core.hashing import hash_columns
from jlspark.engines.local import shuffle
from jlspark.search import nearest, neighbors
from jlspark.search.join import passes, tuning
from jlspark.search.join.cells import Cells
from jlspark.search.metrics import SearchSpace
from jlspark.search.recall import interval
from tests.search import reference
from tests.search.joining import as_lists, as_set, many_tasks, others, searched
from tests.support import write_parquet

ROWS = reference.clustered(300, 12)
LARGE = reference.clustered(4000, 12).astype(np.float32)
METRICS = ["euclidean", "cosine", "inner_product"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def scored(monkeypatch):
    """How many pairs each call has scored one by one."""

    def counting(queries, points, left, *rest):
        counts.append(len(left))
        return score(queries, points, left, *rest)

    counts, score = [], nearest.pair_scores
    monkeypatch.setattr(nearest, "pair_scores", counting)
    return counts


@pytest.fixture(scope="module")
def truth():
    return np.argsort(others(LARGE), axis=1, kind="stable")[:, :10]


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_self_join_is_exact_and_leaves_each_row_out(monkeypatch, metric, is_sparse):
    many_tasks(monkeypatch, ROWS)
    monkeypatch.setattr(shuffle, "MEMORY_BYTES", 20_000)
    rows = np.concatenate([ROWS, ROWS[:9]])
    pairs = jlspark.neighbors(sparse.csr_matrix(rows) if is_sparse else rows, k=4, metric=metric)
    assert pairs.column_names == ["query_row", "neighbor_row", "rank", "distance"]
    ids, distances = as_lists(pairs)
    assert_allclose(distances, np.sort(others(rows, metric))[:, :4], atol=1e-12)
    assert_allclose(distances, np.take_along_axis(others(rows, metric), ids, 1), atol=1e-12)


@pytest.mark.parametrize(
    "fit", ["", "reduce --rank 5", "encode --bytes 8", "project --dim 8 --compact bits"]
)
def test_many_queries_get_what_few_do(cli, monkeypatch, fit):
    write_parquet("in", np.concatenate([ROWS, ROWS]), files=3)
    write_parquet("queries", ROWS[:70] + 0.1)
    pq.write_table(pq.read_table("queries").drop_columns("id"), "bare.parquet")
    stored = "in"
    if fit:
        cli(fit.split()[0], "in", stored := "stored", *fit.split()[1:], "--engine", "local")
    few = jlspark.neighbors(stored, "bare.parquet", engine="local")
    many_tasks(monkeypatch, ROWS)
    many = jlspark.neighbors(stored, "bare.parquet", engine="local")
    assert many.drop_columns("distance").equals(few.drop_columns("distance"))
    assert_allclose(many["distance"], few["distance"], rtol=1e-9)


@pytest.mark.parametrize("metric", METRICS)
def test_a_self_join_of_scores_compares_the_rows_that_they_stand_for(metric):
    model = jlspark.reduce(write_parquet("in", ROWS), "scores", rank=6, engine="local").model
    restored = model.inverse_transform(model.transform(ROWS))
    _, distances = as_lists(jlspark.neighbors("scores", metric=metric, engine="local"))
    assert_allclose(distances, np.sort(others(restored, metric))[:, :10], atol=1e-9)


@pytest.mark.parametrize("metric", METRICS)
def test_a_self_join_of_codes_estimates_the_distances(metric):
    jlspark.encode(write_parquet("in", ROWS), "codes", bytes=16, metric=metric, engine="local")
    ids, distances = as_lists(jlspark.neighbors("codes", engine="local"))
    assert_allclose(
        distances, np.take_along_axis(others(ROWS, metric), ids, 1), rtol=0.1, atol=0.01
    )


def test_a_join_with_the_originals_is_exact_among_the_stored_rows(monkeypatch):
    write_parquet("in", ROWS, day=np.arange(300) % 2)
    jlspark.reduce("in", "scores", rank=2, partition_by="day", engine="local")
    many_tasks(monkeypatch, ROWS)
    ids, distances = as_lists(jlspark.neighbors("scores/day=1", rerank="in", engine="local"))
    assert_array_equal(ids, 2 * np.argsort(others(ROWS[1::2]))[:, :10] + 1)
    assert_allclose(distances, np.sort(others(ROWS[1::2]))[:, :10])

    pairs = jlspark.neighbors("scores", ROWS[:5], rerank="in", max_distance=4, engine="local")
    assert as_set(pairs) == set(
        zip(*np.nonzero(reference.distances(ROWS[:5], ROWS) <= 4), strict=True)
    )
    with pytest.raises(jlspark.InputError, match="no good rows with id = 299"):
        jlspark.neighbors("scores", rerank=write_parquet("less", ROWS[:-1]), engine="local")


def test_cells_reach_the_recall_and_measure_it(truth):
    pairs = jlspark.neighbors(LARGE, recall=0.9)
    (ids, distances), figures = as_lists(pairs), searched(pairs)
    assert 0.9 <= (recall := reference.recall(ids, truth)) < 0.97
    assert figures["interval"][0] < recall < figures["interval"][1]
    assert figures["share_compared"] < 0.2 and figures["n_queries"] == 500
    assert_allclose(distances, np.take_along_axis(others(LARGE), ids, 1), rtol=1e-12)


@pytest.mark.parametrize("queries", [None, LARGE])
def test_the_measured_recall_is_not_biased_by_the_rows_that_cells_are_fitted_on(truth, queries):
    true = truth if queries is None else np.column_stack([np.arange(4000), truth[:, :9]])
    results = [jlspark.neighbors(LARGE, queries, recall=0.9, seed=seed) for seed in range(6)]
    errors = [searched(p)["recall"] - reference.recall(as_lists(p)[0], true) for p in results]
    assert abs(np.mean(errors)) < 0.007


def test_the_pairs_do_not_depend_on_the_order_of_rows_or_on_the_tasks(monkeypatch):
    table = pq.read_table(write_parquet("in", LARGE))
    expected = jlspark.neighbors(table, recall=0.8)
    many_tasks(monkeypatch, LARGE)
    shuffled = table.take(np.random.default_rng(0).permutation(len(table)))
    assert jlspark.neighbors(shuffled, recall=0.8).equals(expected, check_metadata=True)
    assert not jlspark.neighbors(table, recall=0.8, seed=1).equals(expected)


@pytest.mark.parametrize("metric", METRICS[1:])
def test_cells_serve_other_metrics_and_other_queries(metric):
    queries = reference.clustered(4000, 12, seed=1)
    ids, _ = as_lists(
        pairs := jlspark.neighbors(LARGE[:2000], queries, k=3, recall=0.8, metric=metric)
    )
    true = reference.nearest(queries, LARGE[:2000], 3, metric)
    assert reference.recall(ids, true) >= 0.8 and searched(pairs)["share_compared"] < 0.2


def test_a_costly_recall_is_reached_and_announced(caplog):
    rows = np.random.default_rng(0).normal(size=(4000, 100)).astype(np.float32)
    pairs = jlspark.neighbors(rows, k=2, recall=0.98)
    assert "all pairs are compared" in caplog.text and searched(pairs)["recall"] == 1
    assert_array_equal(as_lists(pairs)[0][:50], reference.nearest(rows[:50], rows, 3)[:, 1:])


def test_a_query_in_a_small_cell_still_gets_k_rows():
    rows = np.concatenate([LARGE, 1000 * np.eye(12, dtype=np.float32)])
    assert len(jlspark.neighbors(rows, k=70, recall=0.5)) == 70 * len(rows)


@pytest.mark.parametrize(
    ("metric", "distance"), [("euclidean", 2.2), ("cosine", 0.08), ("inner_product", -90)]
)
@pytest.mark.parametrize("count", [300, 4000])
def test_a_distance_gives_every_pair_within_it(metric, distance, count):
    rows = LARGE[:count]
    is_near = others(rows, metric) <= distance
    pairs = jlspark.neighbors(rows, metric=metric, max_distance=distance)
    assert is_near.any() and as_set(pairs) == set(zip(*np.nonzero(is_near), strict=True))
    nearest_two = jlspark.neighbors(rows, metric=metric, max_distance=distance, k=2)
    assert nearest_two.equals(pairs.filter(pa.array(pairs["rank"].to_numpy() <= 2)))


def test_a_distance_counts_its_own_boundary_and_may_leave_no_pair():
    rows = [[0, 0], [3, 4], [0, 0]]
    assert as_set(jlspark.neighbors(rows, max_distance=0)) == {(0, 2), (2, 0)}
    assert len(jlspark.neighbors(rows, [[0, 0]], max_distance=5)) == 3
    for pairs in (jlspark.neighbors(rows, [[9, 9]], max_distance=1), jlspark.neighbors([[1, 2]])):
        assert len(pairs) == 0 and pairs.schema.field("neighbor_row").type == pa.int64()
    jlspark.neighbors(rows[:2], max_distance=1, output="none")
    assert pq.read_table("none").shape == (0, 4)


def test_rare_pairs_are_measured_or_else_all_found(caplog):
    rows = np.random.default_rng(0).normal(size=(6000, 8))
    rows[:300] = rows[300:600] + 0.03 * rows[600:900]
    planted = {(at, (at + 300) % 600) for at in range(600)}
    pairs = jlspark.neighbors(rows, max_distance=0.2, recall=0.8)
    assert 0.8 <= len(as_set(pairs) & planted) / 600 < 1 and searched(pairs)["n_queries"] > 30
    assert planted <= as_set(jlspark.neighbors(rows, max_distance=0.2, recall=0.999))
    assert "too few pairs" in caplog.text


def test_equal_rows_cost_no_more_than_others_and_flood_nothing(scored):
    rows = np.concatenate([np.ones((20_000, 12)), ROWS])
    for recall in (None, 0.9):
        ids, _ = as_lists(jlspark.neighbors(rows, k=2, recall=recall))
        assert ids[:3].tolist() == [[1, 2], [0, 2], [0, 1]] and (ids[3:20_000] == [0, 1]).all()
    assert sum(scored) < 20 * len(rows)
    for queries in (None, rows[:2]):
        with pytest.raises(jlspark.InputError, match=r"more than 1,000 rows .* --k"):
            jlspark.neighbors(rows, queries, max_distance=0.1)


def test_the_limit_counts_the_pairs_of_all_tasks(monkeypatch):
    many_tasks(monkeypatch, ROWS)
    monkeypatch.setattr(neighbors, "MAX_PAIRS", 299)
    assert len(jlspark.neighbors(ROWS, max_distance=1e9)) == 300 * 299
    monkeypatch.setattr(neighbors, "MAX_PAIRS", 298)
    with pytest.raises(jlspark.InputError, match="more than 298 rows"):
        jlspark.neighbors(ROWS, max_distance=1e9)


@pytest.mark.parametrize("metric", METRICS[:2])
def test_nearly_equal_rows_are_not_all_scored_in_pairs(scored, metric):
    random = np.random.default_rng(0)
    crowds = [ROWS[at] * (1 + 1e-6 * random.normal(size=(700, 12))) for at in range(2)]
    rows = np.concatenate([LARGE[:1500], *crowds]).astype(np.float32)
    _, distances = as_lists(jlspark.neighbors(rows, k=3, metric=metric))
    assert_allclose(distances, np.sort(others(rows, metric))[:, :3], rtol=1e-6)
    assert sum(scored) < 20 * len(rows)


def test_repeated_queries_count_each_time_in_the_recall():
    rows = np.concatenate([LARGE, np.repeat(LARGE[:2], 2000, axis=0)])
    pq.write_table(pq.read_table(write_parquet("in", rows)).drop_columns("id"), "bare.parquet")
    pairs = jlspark.neighbors(LARGE, "bare.parquet", recall=0.7, engine="local")
    true = np.concatenate(
        [
            reference.nearest(LARGE, LARGE, 10),
            np.repeat(reference.nearest(LARGE[:2], LARGE, 10), 2000, axis=0),
        ]
    )
    assert reference.recall(as_lists(pairs)[0], true) == pytest.approx(
        searched(pairs)["recall"], abs=0.02
    )


def test_sparse_queries_are_made_dense_a_few_at_a_time(monkeypatch):
    def recording(model, points):
        sizes.append(points.shape[0])
        return convert(model, points)

    sizes, convert = [], nearest.in_format_of
    monkeypatch.setattr(nearest, "in_format_of", recording)
    many_tasks(monkeypatch, ROWS)
    queries = sparse.csr_matrix(np.tile(np.eye(12), (100, 1)))
    ids, _ = as_lists(jlspark.neighbors(ROWS, queries))
    assert_array_equal(ids, reference.nearest(queries.toarray(), ROWS, 10))
    assert max(sizes) * 12 <= 2 * passes._QUERY_VALUES


def test_numeric_columns_go_by_name_and_an_id_is_no_feature(caplog):
    stored = pd.DataFrame(ROWS[:, :3], columns=list("abc")).assign(doc=range(300))
    names = {"id_cols": ["doc"], "k": 1}
    ids, _ = as_lists(jlspark.neighbors(stored, **names))
    assert_array_equal(ids.ravel(), others(ROWS[:, :3]).argmin(axis=1))
    turned = stored[["doc", "c", "b", "a"]]
    for more in ({}, {"rerank": turned}):
        assert as_set(jlspark.neighbors(stored, turned[:9], **names, **more)) == {
            (at, at) for at in range(9)
        }
    jlspark.neighbors(stored, stored[list("abc")].rename(columns={"a": "x"}), **names)
    assert "matched by position" in caplog.text
    jlspark.neighbors(stored.assign(doc=0), **names)
    assert "will not tell them apart" in caplog.text


def test_hamming_takes_bits_as_other_tools_pack_them():
    bits = np.random.default_rng(0).integers(2, size=(60, 40))
    packed, differing = np.packbits(bits, axis=1), (bits[:, None] != bits).sum(axis=2)
    cells = [row.tobytes() for row in packed]
    forms = [packed, (packed.astype(int) - 128).astype(np.int8), pd.DataFrame({"hash": cells})]
    for stored in (*forms, pa.table({"hash": pa.array(cells, pa.binary(5))})):
        ids, distances = as_lists(jlspark.neighbors(stored, stored[:9], metric="hamming", k=5))
        assert_array_equal(ids, np.argsort(differing[:9], kind="stable")[:, :5])
        assert_array_equal(distances, np.sort(differing[:9])[:, :5])
        near = as_set(jlspark.neighbors(stored, metric="hamming", max_distance=12))
        assert near == {(a, b) for a, b in np.argwhere(differing <= 12) if a != b}


IDS = {
    "text": ["b", None, "é", ""],
    "day": [datetime.date(2020, 1, day) for day in (4, 3, 2, 1)],
    "price": [decimal.Decimal(text) for text in ("1.5", "2.5", "0.1", "7")],
    "size": [np.nan, 0.5, None, 0.0],
    "flag": [True, False, None, True],
}


@pytest.mark.parametrize("name", IDS)
def test_rows_are_named_by_any_plain_column(name):
    table = pa.table({name: IDS[name], "features": [[0.0], [1], [3], [7]]})
    pairs = jlspark.neighbors(table, k=1).sort_by([("distance", "ascending")])
    assert pairs["distance"].to_pylist() == [1, 1, 2, 4]
    assert pairs[f"neighbor_{name}"][2:].equals(table[name][1:3])
    keys = hash_columns([table[name].chunk(0)], np.zeros(4, np.uint64))
    assert len(set(keys)) == len(set(map(str, IDS[name])))
    assert_array_equal(hash_columns([table[name].chunk(0)[2:]], np.zeros(2, np.uint64)), keys[2:])


def test_a_skipped_row_in_memory_keeps_the_positions_of_the_rest():
    pairs = jlspark.neighbors([[np.nan], [1], [2]], on_bad_rows="skip")
    assert as_set(pairs) == {(1, 2), (2, 1)}


def test_the_command_joins_a_table_to_itself(cli):
    write_parquet("in", [*map(list, LARGE), None])
    line = ["neighbors", "in", "out", "--self", "--engine", "local", "--recall", 0.9, "--k", 2]
    assert "is null" in cli(*line, code=2).err
    said = cli(*line, "--on-bad-rows", "quarantine").out
    assert (
        "2 for each query, among 4,000 rows" in said and "8,000" in said and "95% interval" in said
    )
    assert pq.read_table("out/_quarantine")["id"].to_pylist() == [4000]
    with open("out/_run.json") as record:
        assert json.load(record)["searched"]["recall"] > 0.87


def test_refusals(cli):
    write_parquet("in", ROWS)
    jlspark.reduce("in", "scores", rank=2, engine="local")
    for line, message in {
        "in out": "with --self",
        "in in out --self": "Leave it out, or the queries",
        "in in --self --overwrite": "own input",
        "in out --self --recall 0": "asks for no neighbours",
        "in out --self --recall 98": "from 0 to 1",
        "in out --self --max-distance -1": "is negative",
        "in out --self --max-distance nan": "not a number",
        "in out --self --metric hamming": "not a byte",
        "scores out --self --metric hamming": "no model",
        "in out --self --query-id-cols id": "--id-cols names the queries too",
        "in out --self --partition-by rank": "--output-table",
    }.items():
        assert message in cli("neighbors", *line.split(), "--engine", "local", code=2).err, line
    with pytest.raises(jlspark.InputError, match="Give output="):
        jlspark.neighbors(ROWS, on_bad_rows="quarantine")


def test_a_query_that_a_rerun_task_sends_differently_is_noticed(monkeypatch):
    many_tasks(monkeypatch, ROWS)
    searches, search = [], passes._Plan.search

    def losing_one(*arguments):
        searches.append(messages := list(search(*arguments)))
        return iter(messages[1:] if messages is searches[0] else messages)

    monkeypatch.setattr(passes._Plan, "search", losing_one)
    with pytest.raises(jlspark.InputError, match="another order"):
        jlspark.neighbors(ROWS)


@given(st.integers(0, 999), st.sampled_from([3, 80]), st.sampled_from([1e-9, 1, 1e9]))
def test_a_margin_is_a_lower_bound_and_ignores_the_batch(seed, width, unit):
    random = np.random.default_rng(seed)
    points = unit * (random.standard_cauchy((150, width)) + 50)
    cells = Cells.fit(points, 12, 0, "euclidean")
    [(homes, margins)] = cells.margins(cells.lattice(points))
    reaches = np.vectorize(cells.lattice.reach)(reference.distances(points, points) ** 2)
    assert (margins[:, homes] <= reaches).all()
    assert_array_equal(next(cells.margins(cells.lattice(points[7:8])))[1], margins[7:8])


@given(st.floats(-1e9, 1e9), st.sampled_from(METRICS))
def test_the_greatest_score_within_a_distance(distance, metric):
    distance = distance if metric == "inner_product" else abs(distance)
    space = SearchSpace(metric, None, None, unit=0.37)
    score = space.max_score(distance)
    assert (
        space.distances(np.array(score)) <= distance < space.distances(np.nextafter(score, np.inf))
    )


def test_the_interval_covers_a_recall_over_lists_of_unequal_length():
    random = np.random.default_rng(0)
    totals = random.geometric(0.2, (500, 200))
    found = random.binomial(totals, random.beta(1.8, 0.2, totals.shape))
    low, high = np.array(list(map(interval, found / totals, totals))).T
    assert 0.92 < np.mean((low <= 0.9) & (high >= 0.9)) < 0.99


def test_the_drivers_sample_does_not_grow_with_the_table(monkeypatch):
    monkeypatch.setattr(tuning, "_SAMPLE_VALUES", 12 * 400)
    assert searched(jlspark.neighbors(LARGE, recall=0.8))["n_queries"] == 100
