"""Joins on Spark, which must give what the local engine does."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jlspark
from jlspark.engines.spark.shuffle import partition_labels
from jlspark.workflows import searching
from tests.search import reference
from tests.search.joining import as_set, many_tasks, others, searched
from tests.support import write_parquet

ROWS = reference.clustered(4000, 12).astype(np.float32)


@pytest.fixture(autouse=True)
def in_a_folder(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    spark.catalog.clearCache()


def in_order(frame):
    return sorted(map(tuple, frame.collect()), key=lambda pair: (pair[0], pair[2]))


def as_tuples(table):
    return [tuple(row.values()) for row in table.to_pylist()]


def test_each_partition_of_a_shuffle_has_a_task_of_its_own(spark):
    hashes = ", ".join(f"pmod(hash({label}), 7)" for label in partition_labels(7))
    assert spark.sql(f"SELECT array({hashes})").first()[0] == list(range(7))


def test_a_dataframe_gives_a_dataframe_of_the_same_pairs(spark, tmp_path, monkeypatch):
    path = str(write_parquet(tmp_path / "in", ROWS, files=3))
    expected = jlspark.neighbors(pq.read_table(path), k=3, recall=0.9)
    many_tasks(monkeypatch, ROWS)
    pairs = jlspark.neighbors(spark.read.parquet(path).repartition(3), k=3, recall=0.9)
    assert in_order(pairs) == as_tuples(expected)
    assert json.loads(pairs.schema["distance"].metadata["jlspark"]) == searched(expected)


def test_queries_meet_stored_rows_wherever_each_is(spark, tmp_path, monkeypatch):
    stored = spark.read.parquet(str(write_parquet(tmp_path / "in", ROWS[:200], files=2)))
    expected = as_tuples(jlspark.neighbors(ROWS[:200], ROWS[200:230], k=2))
    assert in_order(jlspark.neighbors(stored, ROWS[200:230], k=2)) == expected
    monkeypatch.setattr(searching, "MOST_BLOCKS", 0)
    assert in_order(jlspark.neighbors(stored, ROWS[200:230], k=2)) == expected
    bare = spark.createDataFrame(
        [(row.tolist(),) for row in ROWS[200:230]], "features array<float>"
    )
    assert (
        as_tuples(
            pa.table(
                jlspark.neighbors("in", bare, k=2)
                .toPandas()
                .sort_values(["query_row", "rank"], ignore_index=True)
            )
        )
        == expected
    )


def test_the_pairs_of_the_originals_go_to_a_table(spark, cli):
    jlspark.encode(write_parquet("in", ROWS[:200]), "codes", bytes=4, engine="local")
    flags = "--self --rerank in --max-distance 3 --output-table pairs --partition-by rank --k 2"
    try:
        assert "Table" in cli("neighbors", "codes", "out", *flags.split()).out
        found = pa.table(spark.table("pairs").where("rank = 1").toPandas())
    finally:
        spark.sql("DROP TABLE IF EXISTS pairs")
    nearest = enumerate(others(ROWS[:200]))
    assert as_set(found) == {(at, row.argmin()) for at, row in nearest if row.min() <= 3}


def test_a_flood_of_pairs_is_refused_at_the_call(spark):
    equal = spark.range(1100).selectExpr("id", "array(1.5D, 2) AS features")
    with pytest.raises(jlspark.InputError, match="more than 1,000 rows"):
        jlspark.neighbors(equal, max_distance=0.1)
