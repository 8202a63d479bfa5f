import numpy as np
import pytest

from jlspark.core.errors import InputError
from jlspark.io.readers import Fitted, ReadOptions, npy, read_input
from jlspark.io.readers.columns import Kind, choose_features
from jlspark.io.readers.failures import scrub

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
    assert globbed.paths == (str(tmp_path / "t"),)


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
    frame = read_input(spark, "viewfs://test/data/array.npy", ReadOptions()).frame
    assert [tuple(row) for row in frame.collect()] == list(enumerate(data.reshape(7, 6).tolist()))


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
        (f"{tmp_path}/lake", None, "delta.*connector"),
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


def choose(names, fitted=None, **options):
    return choose_features(dict.fromkeys(names, Kind.NUMBER), ReadOptions(**options), fitted)[0]


def test_columns_by_name_and_pattern():
    names = ["id", "X1", "x2", "x[3]", "width", "y"]
    assert choose(names) == ("X1", "x2", "x[3]", "width")
    assert choose(["x", "y"]) == ("x", "y")
    assert choose(names, input_cols=("x[3]", "x?"), exclude_cols=("X2",)) == ("x[3]", "X1")
    with pytest.raises(InputError, match="Did you mean 'width'"):
        choose(names, exclude_cols=("widht",))


def test_a_model_picks_its_own_columns_in_its_own_order():
    model = Fitted(2, ("b", "a"), None)
    assert choose(["A", "extra", "B"], model) == ("B", "A")
    assert choose(["a", "b"], model, input_cols=("*",)) == ("b", "a")
    with pytest.raises(InputError, match="fitted on 'b', which the input lacks"):
        choose(["a", "c"], model)
