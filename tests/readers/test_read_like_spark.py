"""JSON, CSV and ORC as Python reads them, beside Spark's own readers."""

import datetime
import decimal

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import orc

import jlspark
from jlspark.core.errors import InputError, NeedsSparkError
from jlspark.engines.spark.schema import arrow_schema
from jlspark.readers.dispatch import read_input
from jlspark.readers.local import read_local
from jlspark.readers.options import ReadOptions
from tests.readers.reading import rows

#: Each field's values, one for each line, of which the last calls for another type than the first.
DRIFTING = {
    "widened": ["1", "2", "2.5"],
    "text": ["1", "true", '"x"'],
    "hash": ["1", "-2", "18446744073709551615"],
    "time": ['"2020-01-01"', '"2020-01-01 10:00:00"', "null"],
    "late": ["null", "null", '[{"t": "2020-01-01"}]'],
    "lists": ["[]", "[null, 1]", "[0.5]"],
    "struct": ['{"b": 1}', '{"a": [1], "e": {}}', '{"b": "x"}'],
    "mixed": ['{"a":1}', "[1,2]", '"x"'],
    "nothing": ["null", "null", "null"],
    "escaped": ['"\\u00e9\\n"', '"\\ud83d\\ude00"', "'single'"],
}


@pytest.mark.parametrize("block_bytes", [16, 2**22])
def test_json_has_sparks_types_and_values(spark, tmp_path, set_block_bytes, block_bytes):
    path = tmp_path / "rows.jsonl"
    fields = sorted({**DRIFTING, "features": ["[1.5]", "[2]", "[3]"]}.items())
    lines = (", ".join(f'"{name}": {values[at]}' for name, values in fields) for at in range(3))
    path.write_text("".join(f"{{{line}}}\n" for line in lines))
    set_block_bytes(block_bytes)
    opened, expected = read_local(str(path), ReadOptions()), spark.read.json(str(path))
    assert opened.frame.schema.types[:-1] == arrow_schema(expected.schema).types
    [batch] = (
        pa.Table.from_batches(opened.frame.batches(opened.frame.pieces, range(len(fields)), [], 9))
        .combine_chunks()
        .to_batches()
    )
    found = [tuple(row.values())[:-1] for row in batch.to_pylist()]
    assert found == [tuple(row.asDict(True).values()) for row in expected.collect()]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("[{'a':'x]','features':[1.5]},{'a':'5\" y','features':[2.5]}]", {"multiLine": "true"}),
        (
            '[{"a":"//", /* it\'s,\n] */ "features":[1.5]},\n// ]\n{"a":"y","features":[2.5]}]',
            {"multiLine": "true", "allowComments": "true"},
        ),
        ('/* c */ {"a":1,"features":[1.5]}\n{"a":2,"features":[2.5]}', {"allowComments": "true"}),
        (r'{"a":"\q\\q\n","features":[1.5]}', {"allowBackslashEscapingAnyCharacter": "true"}),
        ('{"a":+INF,"features":[1.5]}\n{"a":-INF,"features":[2.5]}', {}),
        ('{"a":1,"features":[1.5]};{"a":2,"features":[2.5]}', {"lineSep": ";"}),
    ],
)
def test_json_takes_sparks_options(spark, tmp_path, text, options):
    (path := tmp_path / "a.json").write_text(text)
    found = rows(read_input(spark, str(path), ReadOptions(options=options)))
    assert found == [
        (*row, None) for row in spark.read.options(**options).json(str(path)).collect()
    ]


def test_spark_infers_the_times_in_json_if_asked(spark, tmp_path):
    (path := tmp_path / "a.json").write_text('{"a":"2020-01-01T10:00:00","features":[1.5]}')
    opened = read_input(spark, str(path), ReadOptions(options={"inferTimestamp": "true"}))
    assert opened.frame.dtypes[0] == ("a", "timestamp")


@pytest.mark.parametrize("option", ["inferTimestamp", "prefersDecimal"])
@pytest.mark.parametrize("layout", ["{0}\n{0}\n", "[\n  {0},\n  {0}\n]\n"], ids=["lines", "array"])
def test_sparks_types_keep_the_layout_and_the_order_of_json(spark, tmp_path, option, layout):
    (folder := tmp_path / "day=1").mkdir()
    (folder / "a.json").write_text(layout.format('{"x2": 2.5, "t.s": "x10", "x10": 10.5}'))
    opened = read_input(spark, str(tmp_path), ReadOptions(options={option: "true"}))
    assert opened.frame.columns == ["x2", "t.s", "x10", "day"]
    assert list(opened.features) == ["x2", "x10"]
    assert [tuple(row) for row in opened.frame.collect()] == [(2.5, "x10", 10.5, 1)] * 2


ROW = '{"t": "2020-01-01T10:00:00", "a": 1.5, "b": 2}'
TIMES = {"inferTimestamp": "true"}


@pytest.mark.parametrize(
    "texts",
    [[f"[{ROW},\n{ROW[:9]}"], [f"[{ROW}]\n[{ROW}]\n"], [f"[{ROW}]", f"{ROW}\n{ROW}\n"]],
    ids=["cut short", "two arrays", "an array beside lines"],
)
def test_sparks_reader_gets_no_array_of_which_it_would_drop_rows(spark, tmp_path, texts):
    for number, text in enumerate(texts):
        (tmp_path / f"{number}.json").write_text(text)
    with pytest.raises(InputError, match="is not one whole JSON array"):
        read_input(spark, str(tmp_path), ReadOptions(options=TIMES))


@pytest.mark.parametrize("option", [{"multiLine": "true"}, {"mode": "DROPMALFORMED"}])
def test_no_option_makes_sparks_reader_drop_a_line(spark, tmp_path, option):
    (path := tmp_path / "a.json").write_text(f"{ROW}\n{ROW[:9]}\n{ROW}\n")
    opened = read_input(spark, str(path), ReadOptions(options=TIMES | option))
    assert [row.a for row in opened.frame.collect()] == [1.5, None, 1.5]


def test_a_stray_cell_does_not_take_its_column_out_of_the_features(spark, cli, tmp_path):
    cells = [*map(str, range(1, 21)), '"NA"']
    (path := tmp_path / "a.json").write_text("\n".join(ROW.replace("1.5", a) for a in cells))
    flags = "--rank", 1, "--option", "inferTimestamp=true"
    assert "'a'" in cli("fit", path, tmp_path / "model", *flags, code=2).err
    cli("fit", path, tmp_path / "model", *flags, "--impute", "mean")
    assert jlspark.load(tmp_path / "model").fill_values == pytest.approx([10.5, 2])


def test_sparks_types_take_bare_vectors_and_a_time_zone_but_only_utf_8(spark, tmp_path):
    (path := tmp_path / "a.json").write_text("[1.5, 2]\n[3, 4]\n")
    vectors = rows(read_input(spark, str(path), ReadOptions(options=TIMES)))
    assert vectors == [("[1.5, 2]", None), ("[3, 4]", None)]
    path.write_text(ROW)
    opened = read_input(spark, str(path), ReadOptions(options=TIMES | {"timeZone": "Asia/Tokyo"}))
    assert opened.frame.selectExpr("unix_seconds(t)").first()[0] == 1577840400  # 01:00 in UTC
    path.write_text(ROW, encoding="utf-16")
    with pytest.raises(InputError, match="need UTF-8"):
        read_input(spark, str(path), ReadOptions(options=TIMES))


def test_an_empty_array_does_not_decide_how_the_other_files_are_read(open_input, tmp_path):
    (tmp_path / "a.json").write_text("[]")
    (tmp_path / "b.json").write_text('[\n{"x2": 2.5, "x10": 10.5}\n]')
    assert rows(open_input(tmp_path)) == [(2.5, 10.5, None)]


def test_pandas_default_json_gets_the_way_to_write_rows(tmp_path):
    pd.DataFrame({"id": [1, 2], "features": [[1.5], [2.5]]}).to_json(tmp_path / "a.json")
    with pytest.raises(InputError, match="orient='records'"):
        read_local(str(tmp_path / "a.json"), ReadOptions())


def test_nested_names_that_spark_would_confuse_are_refused(tmp_path):
    (path := tmp_path / "a.json").write_text('{"s":[{"a":1,"A":2}],"features":[1.5]}')
    with pytest.raises(InputError, match="more than one column named 'a'"):
        read_local(str(path), ReadOptions())


def test_a_quote_in_a_comment_opens_nothing(open_input, tmp_path):
    (path := tmp_path / "a.csv").write_text('a,t\n1.5,x\n# sizes,"big\n2.5,"y\n# z"\n3.5,5"\n')
    found = rows(open_input(path, options={"comment": "#"}))
    assert found == [(1.5, "x", None), (2.5, "y\n# z", None), (3.5, '5"', None)]


def test_brackets_keep_the_spaces_around_them(tmp_path):
    (path := tmp_path / "a.csv").write_text("a,t\n1.5,x\n2.5,y\n3.5, [1] \n")
    assert rows(read_local(str(path), ReadOptions()))[2] == (3.5, " [1] ", None)


def test_ebcdic_has_its_own_line_ends(open_input, tmp_path):
    (path := tmp_path / "a.csv").write_bytes("a,b\n1,2\n3,4\n".encode("cp037"))
    assert rows(open_input(path, encoding="cp037")) == [(1, 2, None), (3, 4, None)]


def test_orc_that_spark_wrote_gives_sparks_rows(spark, tmp_path):
    columns = [
        "id",
        "array(float(id), 0.5f) AS features",
        "named_struct('a', id, 'b', nullif('x', 'x')) AS pair",
        "CAST(id / 4 AS decimal(9, 2)) AS price",
        "date_add(DATE '2020-02-28', int(id)) AS day",
        "CAST('é' AS BINARY) AS raw",
        "int(id % 2) AS part",
    ]
    path = str(tmp_path / "rows")
    spark.range(0, 4, 1, 1).selectExpr(*columns).write.partitionBy("part").orc(path)
    found = sorted(rows(read_local(path, ReadOptions())))
    assert found == sorted(map(tuple, spark.read.orc(path).collect()))
    assert found[1][3:5] == (decimal.Decimal("0.25"), datetime.date(2020, 2, 29))


@pytest.mark.parametrize(
    ("cell", "why"),
    [
        (datetime.datetime(2020, 1, 1), "times or intervals"),
        ([datetime.date(2020, 1, 1)], "times or intervals"),
        (datetime.date(1500, 1, 1), "before 1582"),
    ],
)
def test_orc_that_only_spark_can_interpret_is_left_to_it(tmp_path, cell, why):
    orc.write_table(pa.table({"features": [[1.0]], "when": [cell]}), tmp_path / "a.orc")
    with pytest.raises(NeedsSparkError, match=why):
        read_local(str(tmp_path), ReadOptions())


def test_an_orc_column_is_not_taken_for_the_nested_field_of_its_name(tmp_path):
    orc.write_table(pa.table({"a.b": [1.0], "a": [{"b": 2.0}]}), tmp_path / "a.orc")
    with pytest.raises(NeedsSparkError, match="nested field"):
        read_local(str(tmp_path), ReadOptions())


def test_orc_in_many_stripes_is_read_whole_or_refused(tmp_path):
    path, table = tmp_path / "a.orc", pa.table({"id": range(5000), "x": map(float, range(5000))})
    orc.write_table(table, path, stripe_size=1024, batch_size=500)
    opened = read_local(str(path), ReadOptions())
    assert len(opened.frame.pieces) > 1 and rows(opened) == [(at, at) for at in range(5000)]
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises((InputError, NeedsSparkError), match=r"a\.orc"):
        read_local(str(path), ReadOptions())
