"""A Hive metastore, with tables in Spark's own format and in Hive's."""

import pytest

from tests.stores.table_cases import *  # noqa: F403


@pytest.fixture(params=["USING parquet", "STORED AS PARQUET"])
def using(request, spark):
    """Unconverted, so that Hive's own reader and writer do the work."""
    spark.conf.set(key := "spark.sql.hive.convertMetastoreParquet", "false")
    yield request.param
    spark.conf.unset(key)
