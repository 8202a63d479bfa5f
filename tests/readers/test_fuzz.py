"""Seeded fuzzing of the text parsers. JLSPARK_FUZZ_FILES=5000 runs it at length."""

import csv
import faulthandler
import gzip
import io
import os
import random

import pytest

from jlspark import InputError
from jlspark.engines.local.table import open_table
from jlspark.readers.local import read_local
from jlspark.readers.options import ReadOptions
from tests.readers.reading import rows

FILES = int(os.environ.get("JLSPARK_FUZZ_FILES", 40))
SAMPLES = {
    "plain.csv": 'id,name,a,b\n1,"Zoë, ""Z""",1.5,2\n2,"two\nlines",-3e2,NA\n3,x,4,5\nTotal,,1,7\n',
    "european.csv": "Title\n\nid;a;b\r\n1;1.234,5;2\r\n2;3,5;1 000\r\n3;-1;\r\n",
    "vectors.tsv": 'id\tfeatures\n1\t[1.5, 2, 3]\n2\t"[4 5.5 6]"\n3\t[7,8,9]\n',
    "words.vec": '4 3\nthe 3 0.5 0\n" -3 0 0\nof 0 1 0\n, 0 -1 0\n',
    "rows.jsonl": '{"id": 1, "features": [1.5, 2], "m": {"a": [{"b": null}], "t": "2020-01-01"}}\n'
    '{"id": 2, "features": [3, 4], "m": {"a": []}}\n{"id": "x\\u00e9", "features": [null, "5"]}\n',
    "array.json": '[\n{"a": 1, "b": 2.5, "s": "]},"},\n{"a": 3, "b": "4", "s": [true]}, {"a": 5}]',
    "rows.libsvm": "# a comment\n1 qid:3 1:0.5 7:2 # first\n-1,2 2:1e-3 3:4\n0\n",
}
SPLINTERS = [
    *(bytes([byte]) for byte in b"\"'\\,;\t|\r\n []{}:#.-+e019\0\x1a\x85\xff\xfe\xfd\xc3"),
    *(b"\r\n", b'""', b"\xef\xbb\xbf", b"\xed\xb3\xbf", b"\\ud800", b"\\u0000", b"null", b"NaN"),
    *(b"1e999", b"9" * 25, b"9" * 400, b"[" * 60, b"{}", b"[]", b'"":', b'"a":1,', b"qid:"),
    *map(str.encode, "\u00a0\u2212\u2028\u0663\u0130"),
]


def mutated(data, draw):
    for _ in range(draw.choice([1, 1, 2, 3, 8])):
        at, other = draw.randrange(len(data) + 1), draw.randrange(len(data) + 1)
        new = draw.choice([b"", draw.randbytes(1), data[other : other + 20], *SPLINTERS])
        data = data[:at] + new + data[at + draw.choice([0, 0, 0, 1, 1, 3, 12, 999]) :]
    return data


@pytest.mark.parametrize("name", SAMPLES)
def test_a_mutated_file_gives_rows_or_an_input_error(tmp_path, set_block_bytes, name):
    outcomes = set()
    for seed in range(FILES):
        draw, path = random.Random(f"{name} {seed}"), tmp_path / name
        data = SAMPLES[name].encode(draw.choice(["utf-8"] * 9 + ["utf-16"]))
        if draw.random() < 0.05:
            data, path = gzip.compress(data, mtime=0), tmp_path / f"{name}.gz"
        path.write_bytes(data := mutated(data, draw))
        set_block_bytes(draw.choice([24, 100, 2**22]))
        options = ReadOptions(carries=draw.random() < 0.7, allows_missing=draw.random() < 0.3)
        faulthandler.dump_traceback_later(60, exit=True, file=2)  # a hang
        try:
            opened = read_local(str(path), options)
            table = open_table(opened.frame, opened.features, on_bad_rows="skip")
            assert len(rows(opened)) == table.count(), data
            table.fold(lambda _, blocks: len(list(blocks)), max)
            assert opened.find_bad_cell() != ""
            outcomes.add("rows")
        except InputError:
            outcomes.add("error")
        except Exception as error:
            raise AssertionError(f"seed {seed}: {data!r}") from error
        finally:
            faulthandler.cancel_dump_traceback_later()
    assert "rows" in outcomes


def written_by_csv(draw):
    """Return a file and its rows."""
    letters = ["a", "é", "€", '"', '"', ",", ";", "\t", " ", "\\", "'", "[", "]", "1", "#", "|"]
    letters += draw.choice([[], ["\n", "\r\n", "\r"]])

    def text():
        return "".join(draw.choices(letters, k=draw.randrange(8)))

    table = [(f"x{text()}", draw.gauss(0, 9), at, text()) for at in range(draw.randrange(2, 60))]
    file, delimiter = io.StringIO(newline=""), draw.choice(",;\t|")
    quoting = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
    # Python quotes a carriage return only where lines end in one.
    ending = "\r\n" if "\r" in letters else draw.choice(["\n", "\r\n", "\r"])
    writer = csv.writer(file, delimiter=delimiter, quoting=quoting, lineterminator=ending)
    writer.writerows([("key", "a", "b", "note"), ("first", 0.5, -1, "text"), *table])
    expected = [("first", 0.5, -1, "text"), *((*row[:3], row[3] or None) for row in table)]
    return file.getvalue().encode(), [(*row, None) for row in expected]


def test_what_the_csv_module_writes_reads_back_however_it_is_split(
    request, engine, open_input, tmp_path, set_block_bytes
):
    path, key = tmp_path / "rows.csv", "spark.sql.files.maxPartitionBytes"
    conf = request.getfixturevalue("spark").conf if engine == "spark" else None
    if conf:
        request.addfinalizer(lambda: conf.unset(key))
    for seed in range(FILES // 10 if conf else FILES):
        draw = random.Random(seed)
        data, expected = written_by_csv(draw)
        path.write_bytes(data)
        set_block_bytes(draw.choice([24, 100, 1000]))
        if conf:
            conf.set(key, len(data) // draw.randrange(2, 6))
        found = rows(open_input(path, input_cols=("a", "b")))
        assert sorted(found, key=lambda row: row[2]) == expected, f"seed {seed}: {data!r}"
