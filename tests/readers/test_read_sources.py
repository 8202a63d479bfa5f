import numpy as np
import pytest

from jlspark.core.errors import InputError
from jlspark.core.messages import scrub
from jlspark.core.table import InputLayout
from jlspark.readers import npy
from jlspark.readers.columns import ColumnKind, choose_features
from jlspark.readers.dispatch import read_input
from jlspark.readers.globs import Glob
from jlspark.readers.options import ReadOptions
from jlspark.storage.locate import locate
from tests.readers.reading import rows
from tests.support import read_column

TABLE = "SELECT 1 AS userId, 2.5D AS `a.b`, 3 AS c, 'x' AS note, 7 AS day"


@pytest.mark.parametrize("format", ["parquet", "orc"])
def test_ids_and_partition_columns_are_not_features(spark, tmp_path, format):
    spark.sql(TABLE).write.partitionBy("day").format(format).save(str(tmp_path / "t"))
    result = read_input(spark, str(tmp_path / "t"), ReadOptions())
    assert (result.format, result.features) == (format, ("a.b", "c"))
    assert "'userId' (id or label)" in result.notes[1]
    assert "'day' (partition column)" in result.notes[1]
    assert tuple(result.frame.first()) == (1, 2.5, 3, "x", 7)
    globbed = read_input(spark, f"{tmp_path}/t/day=*/*.{format}", ReadOptions())
    assert globbed.paths == tuple(map(str, tmp_path.glob(f"t/day=7/*.{format}")))


def test_a_table_reports_its_location(spark):
    spark.sql(TABLE).write.partitionBy("day").saveAsTable("read_me")
    result = read_input(spark, "default.read_me", ReadOptions())
    assert (result.format, result.features) == ("table", ("a.b", "c"))
    assert [path.rpartition("/")[2] for path in result.paths] == ["read_me"]
    spark.sql("DROP TABLE read_me")


@pytest.mark.parametrize(("order", "dtype"), [("C", "<f4"), ("F", ">i2")])
def test_npy_is_read_in_row_ranges(spark, mounted, monkeypatch, order, dtype):
    monkeypatch.setattr(npy, "_BLOCK_BYTES", 100)
    data = np.arange(42).reshape(7, 2, 3).astype(dtype, order=order)
    np.save(mounted / "array.npy", data)
    result = read_input(spark, "viewfs://test/data/array.npy", ReadOptions())
    assert rows(result) == list(enumerate(data.reshape(7, 6).tolist()))


def test_unusable_inputs_name_the_cause_with_no_trace(spark, tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "lake" / "_delta_log").mkdir(parents=True)
    (tmp_path / "broken.parquet").write_text("not what its name says")
    np.save(tmp_path / "objects.npy", np.array([[{}]]))
    np.save(tmp_path / "short.npy", np.ones((4, 4)))
    (tmp_path / "short.npy").write_bytes((tmp_path / "short.npy").read_bytes()[:-8])
    for source, format, cause in [
        (f"{tmp_path}/emty", None, "does not exist. Did you mean 'empty'"),
        (f"{tmp_path}/empty", None, "is empty"),
        (f"{tmp_path}/*.csv", None, "Check the path"),
        (f"{tmp_path}/lake", None, "Delta.s connector.*DeltaTable"),
        (f"{tmp_path}/broken.parquet", None, "not a Parquet file"),
        (f"{tmp_path}/broken.parquet", "parquett", "Check --format"),
        (f"{tmp_path}/objects.npy", None, "holds object values"),
        (f"{tmp_path}/short.npy", None, "cut short"),
        ("absent", "table", "Check the table's name"),
    ]:
        with pytest.raises(InputError, match=cause) as caught:
            read_input(spark, source, ReadOptions(format=format))
        assert "\n" not in str(caught.value)


def test_option_values_are_never_shown(spark):
    options = ReadOptions(format="jdbc", options={"url": "jdbc:none:", "driver": "hunter2secret"})
    options.options["dbtable"] = "t"
    with pytest.raises(InputError, match=r"\*\*\*") as caught:
        read_input(spark, "-", options)
    assert "hunter2" not in str(caught.value) + repr(options)
    assert scrub("bad login s3cret", {"url": "jdbc:x://h?password=s3cret"}) == "bad login ***"


def choose(names, **options):
    kinds = dict.fromkeys(names, ColumnKind.NUMBER)
    return choose_features(kinds, ReadOptions(**options))[0]


def test_columns_by_name_and_pattern():
    names = ["id", "X1", "x2", "x[3]", "width", "y"]
    assert choose(names) == ("X1", "x2", "x[3]", "width")
    assert choose(["x", "y"]) == ("x", "y")
    assert choose(names, input_cols=("x[3]", "x?"), exclude_cols=("X2",)) == ("x[3]", "X1")
    with pytest.raises(InputError, match="Did you mean 'width'"):
        choose(names, exclude_cols=("widht",))


def test_a_model_picks_its_own_columns_in_its_own_order():
    model = InputLayout(("b", "a"))
    assert choose(["A", "extra", "B"], fitted=model) == ("B", "A")
    assert choose(["a", "b"], fitted=model, input_cols=("*",)) == ("b", "a")
    with pytest.raises(InputError, match="no column 'b', which the model was fitted on"):
        choose(["a", "c"], fitted=model)


def test_dates_are_not_features():
    assert choose(["day", "order_date", "days_late", "a"]) == ("days_late", "a")


@pytest.fixture
def days(tmp_path):
    root = tmp_path / "in [1]"
    for number, name in enumerate(["day1.csv", "day2.csv", "day*.csv", "old/day3.csv"]):
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(f"id,a,b\n{number},{number},7\n")
    return root


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("day?.csv", {"day1.csv", "day2.csv", "day*.csv"}),
        ("day[^1*].csv", {"day2.csv"}),
        (r"day\*.cs?", {"day*.csv"}),
        ("{old/day{3,4},day1}.csv", {"old/day3.csv", "day1.csv"}),
        ("o*", {"old"}),
    ],
)
def test_globs_match_as_hadoop_does(spark, days, pattern, names):
    found = Glob.expand(locate(days), pattern).matches
    assert {str(place.local.relative_to(days)) for place in found} == names
    read = spark.read.text(f"{days.parent}/in \\[1\\]/{pattern}").inputFiles()
    assert len(read) == len(names)


@pytest.mark.parametrize(
    ("pattern", "output", "matches"),
    [
        ("day*.csv", "out", False),
        ("day*.csv", "day9.csv", True),
        ("day*", "day9/out", True),
        ("*/*.csv", "out", False),
        ("*/*.parquet", "out", True),
        ("*/day*", "old/day9", True),
        ("*", "../out", False),
        ("day*", "../link/day9", True),
    ],
)
def test_what_a_glob_would_match_later(days, pattern, output, matches):
    (days.parent / "link").symlink_to(days)
    glob = Glob.expand(locate(days), pattern)
    assert glob.would_match(locate(days / output), ["part-0.parquet"]) is matches


def test_an_output_may_lie_beside_a_glob_but_not_in_its_way(spark, cli, days, monkeypatch):
    monkeypatch.chdir(days)
    for source, output, cause in [
        ("day[12].csv", "day1.csv", "own input"),
        ("*/day3.csv", "old", "own input"),
        ("o*", "old/out", "inside this run's own input"),
        ("day[129].csv", "day9.csv", "would match the output"),
    ]:
        assert cause in cli("reduce", source, output, "--rank", 1, "--overwrite", code=2).err
    cli("reduce", "day[12].csv", "out", "--rank", 1)
    assert read_column("out").tolist() == [[-0.5], [0.5]]
    assert (days / "day1.csv").is_file() and (days / "old" / "day3.csv").is_file()


def test_any_other_spark_source_is_read_by_its_format(spark, tmp_path):
    (tmp_path / "rows").write_text("[1, 2]|[3, 4]")
    options = ReadOptions(format="text", options={"lineSep": "|"}, input_col="VALUE")
    result = read_input(spark, str(tmp_path / "rows"), options)
    assert (result.features, result.paths) == ("value", (str(tmp_path / "rows"),))
    assert [row.value for row in result.frame.collect()] == ["[1, 2]", "[3, 4]"]
