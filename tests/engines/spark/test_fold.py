import numpy as np
import pytest
from pyspark import TaskContext, cloudpickle
from pyspark.errors import PySparkException

from jlspark import InputError
from jlspark.core.table import InputSpec
from jlspark.engines.spark import fold, mapping
from jlspark.engines.spark.table import SparkTable, open_table
from jlspark.pca.sketch import passes as sketched
from jlspark.projections.model import ProjectionModel
from jlspark.projections.operators import KINDS


def numbered(spark, partitions, width=1):
    frame = spark.range(partitions, numPartitions=partitions)
    return open_table(frame.selectExpr(f"array_repeat(id, {width}) AS features"), "features")


def test_the_merge_has_real_levels_on_executors_and_keeps_partition_order(spark, monkeypatch):
    monkeypatch.setattr(fold, "FAN_IN", 3)
    monkeypatch.setattr(fold, "DIRECT_SUMMARIES", 1)

    def summarise(_, batches):
        return [int(rows[0, 0]) for (rows,) in batches], []

    def merge(first, second):
        task = TaskContext.get()
        return first[0] + second[0], [*first[1], *second[1], (task.stageId(), task.partitionId())]

    table = numbered(spark, 12)
    order, merges = table.fold(summarise, merge)
    assert order == list(range(12)) and table.counts.rows == 12
    stages = sorted({stage for stage, _ in merges})
    assert [sum(s == stage for s, _ in merges) for stage in stages] == [8, 2, 1]
    assert len({task for stage, task in merges if stage == stages[0]}) > 1


def test_a_summary_too_large_for_one_result_comes_in_slices(spark, monkeypatch):
    monkeypatch.setattr(fold, "_DRIVER_BYTES", 2**19)

    def summarise(_, batches):
        return np.concatenate([np.arange(40_000) + rows[0, 0] for (rows,) in batches])

    def observe(rows):
        slices.append(type(rows))
        return unpack(rows)

    slices, unpack = [], fold.unpack
    monkeypatch.setattr(fold, "unpack", observe)
    found = numbered(spark, 3).fold(summarise, lambda a, b: np.concatenate([a, b]))
    assert np.array_equal(found, np.concatenate([np.arange(40_000) + i for i in range(3)]))
    assert len(slices) == 1 and slices[0] is not list  # each leaf alone would have fitted


@pytest.mark.parametrize("method", KINDS)
def test_a_projection_ships_its_spec_and_never_its_matrix(spark, monkeypatch, method):
    import jlspark

    shipped = []

    def measure(self, carried, function, schema):
        shipped.append(len(cloudpickle.dumps(function)))
        return spark.createDataFrame([], schema)

    monkeypatch.setattr(SparkTable, "map_batches", measure)
    monkeypatch.setattr(mapping.udf, "is_supported", lambda _: False)
    frame = spark.range(1).selectExpr("array(1.0f) AS features")
    for width, dim in ((8, 2), (2**15, 128)):
        model = ProjectionModel(jlspark.projection(method, width, dim))
        model.transform(np.ones(width))
        table = open_table(frame, InputSpec("features", width), lazy=True)
        mapping.map_rows(table, [model.output_column("out")])
        assert len(cloudpickle.dumps(model.row_map())) < 400
    assert shipped[1] - shipped[0] < 50


def test_workers_use_one_thread_for_each_task_cpu_and_import_no_cli(spark):
    def summarise(_, batches):
        import sys

        from threadpoolctl import threadpool_info

        list(batches)
        loaded = {"click", "rich", "jlspark.cli"} & set(sys.modules)
        return {pool["num_threads"] for pool in threadpool_info()} | loaded

    assert numbered(spark, 1).fold(summarise, set.union) == {1}


def test_a_pass_leaves_the_session_as_it_found_it(spark):
    before = spark.sql("SET").collect()
    sketched.summarise(numbered(spark, 2, width=50_000), 2, True)
    with pytest.raises(InputError, match="is empty"):
        empty = spark.range(0).selectExpr("array_repeat(id, 50000) AS features")
        sketched.summarise(open_table(empty, InputSpec("features", 50_000)), 2, True)
    assert spark.sql("SET").collect() == before
    assert not spark.sparkContext._jsc.getPersistentRDDs()


@pytest.fixture
def fold_without_a_cache(spark, monkeypatch):
    """Sums the frame `first`, which is `again` whenever Spark computes it after the first time."""

    def refuse(*_):
        raise PySparkException("PERSIST TABLE is not supported on serverless compute.")

    def fold_sum(first, again):
        class Leaves:
            persist = unpersist = refuse
            sparkSession = spark

            def __init__(self, *arguments):
                self.frames = (
                    map_batches(open_table(f, wanted), *arguments) for f in (first, again)
                )

            def __getattr__(self, name):
                return getattr(next(self.frames), name)

        wanted, map_batches = InputSpec("features", 1), SparkTable.map_batches
        monkeypatch.setattr(SparkTable, "map_batches", lambda _, *arguments: Leaves(*arguments))
        table = open_table(first, wanted)
        total = table.fold(lambda _, batches: sum(rows.sum() for (rows,) in batches), np.add)
        return total, table.counts.rows

    monkeypatch.setattr(type(spark.range(1)), "persist", refuse)
    monkeypatch.setattr(fold, "FAN_IN", 2)
    monkeypatch.setattr(fold, "DIRECT_SUMMARIES", 1)
    return fold_sum


def ids(spark, partitions, count=24):
    return spark.range(count, numPartitions=partitions).selectExpr("array(id) AS features")


def test_an_input_that_is_cut_into_more_partitions_the_second_time_is_merged_whole(
    spark, fold_without_a_cache
):
    assert fold_without_a_cache(ids(spark, 2), ids(spark, 3)) == (sum(range(24)), 24)


def test_the_counts_are_those_of_the_rows_that_were_summarised(spark, fold_without_a_cache):
    assert fold_without_a_cache(ids(spark, 2), ids(spark, 2, 20)) == (sum(range(20)), 20)


@pytest.mark.parametrize("is_counted", [False, True])
def test_what_the_driver_collects_does_not_grow_with_the_tasks(spark, monkeypatch, is_counted):
    def collect(frame):
        collected.append(len(rows := original(frame)))
        return rows

    collected, original = [], fold._collect
    monkeypatch.setattr(fold, "_collect", collect)
    monkeypatch.setattr(fold, "coalesced", lambda rows, _: (rows, 17 if is_counted else None))
    total = numbered(spark, 17).fold(lambda _, batches: sum(r.sum() for (r,) in batches), np.add)
    assert total == sum(range(17))
    assert collected == ([1] if is_counted else [fold.DIRECT_SUMMARIES + 1, 1])
