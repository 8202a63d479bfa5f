"""Tables with a column for each feature, and the limits on text."""

import gzip
import weakref

import numpy as np
import pandas as pd
import pytest

import jlspark
from jlspark.core import limits
from jlspark.engines.arrow import parquet
from jlspark.engines.local import spill
from jlspark.readers.local import read_local
from jlspark.readers.options import ReadOptions
from jlspark.readers.text import heads, local_scan, sections
from tests.readers.reading import rows


def read(path, content):
    path.write_bytes(content)
    return read_local(str(path), ReadOptions())


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_thousands_of_columns_give_the_svd(run, format):
    counts = np.random.default_rng(0).poisson(3, (12, 3000))
    frame = pd.DataFrame(counts).add_prefix("gene").assign(id=range(12))
    getattr(frame, f"to_{format}")(f"in.{format}", index=False)
    run("reduce", f"in.{format}", "out", "--rank", 2)
    left, values, _ = np.linalg.svd(counts - counts.mean(axis=0), full_matrices=False)
    found = pd.read_parquet("out").sort_values("id")
    assert list(found) == ["id", "reduced"]
    assert np.allclose(abs(np.stack(found.reduced)), abs(left * values)[:, :2], atol=1e-4)


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.jsonl", "a.libsvm"])
@pytest.mark.parametrize("lines_before", [0, 20_000])
def test_a_line_past_the_limit_is_refused(
    tmp_path, monkeypatch, set_block_bytes, name, lines_before
):
    for module in (heads, local_scan, sections):
        monkeypatch.setattr(module, "MAX_LINE_BYTES", 2**17)
    set_block_bytes(2**16)
    line = {"a.jsonl": b'{"a": 1.5}\n', "a.libsvm": b"1 1:2\n"}.get(name, b"1.5,2\n")
    content = line * lines_before + b"1" * 2**19
    with pytest.raises(jlspark.InputError, match=r"has a line .* which is the limit"):
        read(tmp_path / name, gzip.compress(content) if name.endswith("gz") else content)


def test_columns_past_the_limit_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TEXT_COLUMNS", 2)
    for name, content in {"a.csv": b"a,b,c\n1,2,3\n", "a.json": b'{"a":1,"b":2,"c":3}'}.items():
        with pytest.raises(jlspark.InputError, match="more than 2 columns"):
            read(tmp_path / name, content)


def test_nesting_is_carried_up_to_its_limit(run, tmp_path):
    def save(depth):
        deep = "[" * depth + '"[["' + "]" * depth
        (tmp_path / "a.jsonl").write_text(f'{{"features": [1.5, 2], "deep": {deep}}}\n')

    save(limits.MAX_JSON_DEPTH - 1)
    run("project", "a.jsonl", "out", "--dim", 1)
    assert str(pd.read_parquet("out").deep[0]).count("[") == limits.MAX_JSON_DEPTH + 1
    for depth in (limits.MAX_JSON_DEPTH, 100_000):
        save(depth)
        assert "nested more than" in run("project", "a.jsonl", "more", "--dim", 1, code=2).err


@pytest.mark.parametrize("room", [0, 10_000, 2**30])
def test_text_is_parsed_again_where_the_spill_has_no_room(
    tmp_path, monkeypatch, set_block_bytes, room
):
    monkeypatch.setattr(spill, "_MOST_BYTES", room)
    set_block_bytes(64)
    lines = "".join(f"{at},{at}.5\n" for at in range(100))
    opened = read(tmp_path / "a.csv", f"a,b\n{lines}".encode())
    assert rows(opened) == rows(opened) == [(at, at + 0.5, None) for at in range(100)]


def test_objects_that_are_used_as_maps_come_in_short_blocks(tmp_path):
    lines = "".join(f'{{"features": [{at}.5], "counts": {{"w{at}": 1}}}}\n' for at in range(1100))
    source = read(tmp_path / "a.jsonl", lines.encode()).frame
    batches = [batch.column(0) for batch in source.batches(source.pieces, [0], [], 10**6)]
    assert max(map(len, batches)) == 256
    assert [row for batch in batches for (row,) in batch.to_pylist()] == list(np.arange(0.5, 1100))


def test_a_short_row_group_is_read_a_few_columns_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_OPEN_COLUMNS", 2)
    table = pd.DataFrame({"s": [{"a": 1, "b": 2}] * 3, "x": [1.5, 2, 3], "y": [4, 5, 6], "z": 7})
    table.to_parquet(tmp_path / "a.parquet", row_group_size=2)
    found = rows(read_local(str(tmp_path / "a.parquet"), ReadOptions()))
    assert found == [((1, 2), 1.5, 4, 7), ((1, 2), 2, 5, 7), ((1, 2), 3, 6, 7)]


def test_carried_columns_do_not_keep_their_blocks_in_memory(tmp_path, monkeypatch):
    def recorded(*arguments, **options):
        maps.append(weakref.ref(made := original(*arguments, **options)))
        return made

    maps, original = [], spill.mmap.mmap
    monkeypatch.setattr(spill.mmap, "mmap", recorded)
    source = read(tmp_path / "a.jsonl", b'{"id": 7, "features": [1.5, 2]}\n').frame
    (batch,) = source.batches(source.pieces, [0], [], 10)
    assert batch.column(0).to_pylist() == [7]
    assert [held() for held in maps] == [None]
