"""One session with Hadoop's S3A client and a Hive metastore. `make test-stores` runs these."""

import os

import pytest

from tests.stores.s3a import session


@pytest.fixture(scope="session")
def spark(server, tmp_path_factory):
    home = tmp_path_factory.mktemp("hive")
    with session(server, os.environ["S3A_JARS"], hive=home) as spark:
        yield spark
