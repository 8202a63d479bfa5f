"""An object store through pyarrow."""

import os
import subprocess
import sys
from dataclasses import replace

import pytest

from jlspark import InputError
from jlspark.io import publish
from jlspark.io.model_format import write_model
from jlspark.io.models import read_published
from jlspark.io.storage import locate
from tests.stores.publishing_cases import *  # noqa: F403
from tests.stores.publishing_cases import (
    each_write,
    holds_only,
    save,
    stored,
    succeeds,
    write_rows,
)
from tests.stores.server import KEY, SECRET


@pytest.fixture
def at(store):
    bucket = locate(store.uri)
    return lambda key: bucket / key if key else bucket


def add_batch(name, place):
    """As an update does: read, claim, see that nothing has changed, and write."""
    old = read_published(place)
    with publish.publishing(place, True) as folder:
        if read_published(place).batches != old.batches:
            raise InputError("Another run has just updated it.")
        batch = replace(old.batches[0], id=name)
        write_model(replace(old, batches=(*old.batches, batch)), folder)


def test_an_update_that_stalls_at_any_write_drops_no_batch_of_another(store, at):
    rivals, outcomes = [], set()

    def rival():
        rivals.append(succeeds(add_batch, "b", at("m")))

    for passed in each_write(store, stored(10), rival, lambda: add_batch("a", at("m"))):
        held = {batch.id for batch in read_published(at("m")).batches}
        assert (passed or rivals[-1]) and ("a" in held or not passed)
        assert "b" in held or not rivals[-1]
        assert not any("/" in name for name in store.files("m"))
        outcomes.add(passed)
    assert outcomes == {True, False}


@pytest.mark.parametrize("is_new", [True, False])
def test_a_rival_at_any_write_leaves_its_own_rows_alone(store, at, is_new):
    if not is_new:
        write_rows("old", at("out"))
    for passed in each_write(
        store,
        store.objects(),
        lambda: write_rows("b", at("out")),
        lambda: write_rows("a", at("out")),
    ):
        assert holds_only(store, "b") or (passed and holds_only(store, "a"))


def test_a_reader_that_an_update_overtakes_gets_a_whole_model(store, at):
    store.put(stored(10))
    states = store.kills(lambda: save(20, at("m")))
    committed = next(s for s in states if any(key.endswith("/outcome") for key in s))
    for before, after in ((states[0], states[-1]), (committed, states[-1])):
        for number in range(0, 24, 2):

            def change(_, number=number, after=after):
                if len(store.requests) > number:
                    store.restore(after)

            store.restore(before)
            store.watch(change)
            assert read_published(at("m")).n_rows in (10, 20)


@pytest.mark.parametrize("source", ["environment", "uri", "defaults"])
def test_load_and_save_start_no_jvm_and_show_no_key(store, tmp_path, source):
    uri, environment = f"{store.uri}/a b%20/m", dict(os.environ)
    if source != "environment":  # so that only the other source can give the keys
        environment = {k: v for k, v in environment.items() if v not in (KEY, SECRET)}
    if source == "uri":
        uri = uri.replace("s3a://", f"s3://{KEY}:{SECRET}@")
    if source == "defaults":
        lines = (f"{key} {value}\n" for key, value in store.properties.items())
        (tmp_path / "spark-defaults.conf").write_text("".join(lines))
        environment["SPARK_CONF_DIR"] = str(tmp_path)
    store.put(stored(10, "a b%20/m"))
    script = """
import sys, jlspark
jlspark.save(jlspark.load(sys.argv[1]), sys.argv[1] + "2")
try:
    jlspark.load(sys.argv[1] + "3")
except jlspark.InputError as error:
    print(error, "pyspark" in sys.modules)
"""
    said = subprocess.check_output([sys.executable, "-c", script, uri], env=environment, text=True)
    assert store.files("a b%20/m2") == store.files("a b%20/m") != {}
    assert "m3 is not a jlspark model" in said and said.endswith("False\n") and "dummy" not in said
