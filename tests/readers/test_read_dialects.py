"""What is told from the start of a file, which needs no Spark."""

import gzip

import pyarrow as pa
import pytest

from jlspark.core.errors import InputError
from jlspark.engines.arrow.vectors import Reason, decode
from jlspark.readers.files import InputPath
from jlspark.readers.formats import detect_format
from jlspark.readers.options import ReadOptions
from jlspark.readers.text import embeddings, forms
from jlspark.readers.text.decimals import decimal_mark
from jlspark.readers.text.heads import read_head
from jlspark.readers.text.layout import sniff
from jlspark.storage.locate import locate

CLEAN = "name,a,b\nZoë,1.5,2\nAl,-3,4\n"


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return locate(tmp_path / name)

    return save


def layout_of(file, **given):
    options = ReadOptions(**given)
    return sniff(read_head(None, file, options), options)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_needs_no_flag(saved, encoding):
    packed = saved(gzip.compress(CLEAN.encode(encoding)), "data.csv.gz")
    for file in (saved(CLEAN.encode(encoding)), packed):
        assert read_head(None, file, ReadOptions()).text == CLEAN


@pytest.mark.parametrize(
    ("content", "delimiter", "above"),
    [
        (CLEAN.replace("\n", "\r"), ",", 1),
        (CLEAN.replace(",", ";").replace(".", ","), ";", 1),
        (CLEAN.replace(",", "\t"), "\t", 1),
        (CLEAN.replace(",", "|"), "|", 1),
        (CLEAN.replace(",", "   "), " ", 1),
        (CLEAN.replace(",", ", "), ",", 1),
        (CLEAN.replace("\n", ",\n"), ",", 1),
        ("sep=;\n" + CLEAN.replace(",", ";"), ";", 2),
        ("Sales report\n\n" + CLEAN, ",", 3),
        (",Sales report,\n,,\n" + CLEAN, ",", 3),
    ],
)
def test_dialects_give_the_clean_header(saved, content, delimiter, above):
    layout = layout_of(saved(content))
    assert layout.names == ("name", "a", "b")
    assert (layout.dialect.delimiter, len(layout.preamble)) == (delimiter, above)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("1.5,2\n3,4\n", ("_c0", "_c1")),
        ("x,NA,2\ny,3,4\n", ("_c0", "_c1", "_c2")),
        (",a\n0,1.5\n1,2.5\n", ("_c0", "a")),
        (",0,1\n0,1.5,2\n1,2.5,3\n", ("_c0", "0", "1")),
        ("id,2020,2021\n1,1.5,2\n2,2.5,3\n", ("id", "2020", "2021")),
    ],
)
def test_a_header_is_told_from_data(saved, content, names):
    assert layout_of(saved(content)).names == names


@pytest.mark.parametrize(
    ("content", "remedy"),
    [
        ("2020,2021\n1.5,2\n", "--header or --no-header"),
        ("a,A\n1,2\n", "Rename one"),
        ("a,b\n1,2,3\n4,5,6\n", "Fix the header"),
        (b"\x00\x00\x01\xe9", "--encoding cp1252"),
        (b"2 1\nthe \x00\x00\x80?", "binary form"),
        (gzip.compress(CLEAN.encode(), mtime=0), r"ends in \.gz"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
)
def test_what_cannot_be_told_names_its_remedy(saved, content, remedy):
    with pytest.raises(InputError, match=remedy):
        layout_of(saved(content))


@pytest.mark.parametrize(
    ("content", "name", "format"),
    [
        ("1 2:0.5 7:1\n", "train", "libsvm"),
        ('{"a": 1}\n', "rows.txt", "json"),
        ("[ 0.5 1.5\nthe 2.5 1\nof 1 0.5\n", "glove.txt", "csv"),
        ("PAR1", "part", "parquet"),
        (CLEAN, "rows.dat", "csv"),
        (CLEAN, "ROWS.TSV.GZ", "tsv"),
    ],
)
def test_formats_by_name_or_content(saved, content, name, format):
    source = InputPath(name, name, saved(content, name))
    assert detect_format(None, source, ReadOptions()) == format


@pytest.mark.parametrize(
    ("content", "first", "above"),
    [
        ('4 3\nthe 3 0 0\n" -3 0 0\n, 0 1 0\n# 0 -1 0\n', "word", 1),
        ("2 3\r\n17 0.5 1 2 \r\n4 0.5 1 2 \r\n", "word", 1),
        ('# 0.5 1 2\n" 0.5 1 2\nid 0.5 1 2\n', "_c0", 0),
        ('a\t0.5\t1\t2\n"\t0.5\t1\t2\n', "_c0", 0),
    ],
)
def test_word_vectors_are_told_by_their_lines(saved, content, first, above):
    layout = layout_of(saved(content))
    assert layout.has_words and layout.names == (first, "_c1", "_c2", "_c3")
    assert len(layout.preamble) == above


@pytest.mark.parametrize(
    "content",
    [
        "4 1\n5 6\n7 8\n",
        "1.5 2 3\n4 5 6\n",
        "name a b\nx 1 2.5\ny 3 4\n",
        "id 2020 2021\nx 1 2.5\ny 3 4\n",
        '"New York" 1.5 2\nRome 3 5\nOslo 3 5\n',
        "x\t1.5\t2\ny\t\t4\n",
    ],
)
def test_other_tables_are_not_taken_for_word_vectors(saved, content):
    assert not layout_of(saved(content)).has_words


@pytest.mark.parametrize(
    ("column", "width"),
    [
        (["[0.5, null, 2]", "[n/a, 1, 2]", "[oops, 1, 2]"], 3),
        (["[0.1 0.2 ... 0.9]"], 1000),
        (["0.5 1 2 3"], 4),
        (["[101, 7592, 102]"], 0),
        (["[see, fig., 2]"], 0),
        (["up 1.5 in 2020"], 0),
        (['{"score": 0.5, "n": 2}'], 0),
        ([], 0),
    ],
)
def test_an_embedding_is_told_even_when_damaged(column, width):
    assert embeddings.width_of(column) == width


def test_a_stray_byte_does_not_turn_utf8_into_a_code_page(saved):
    assert layout_of(saved("name,größe\n".encode() + b"x\xa0,1\n")).names == ("name", "größe")
    assert layout_of(saved("name,größe\nx,1\n".encode("cp1252"))).names == ("name", "größe")


def mark_of(*column, delimiter=";"):
    tally = forms.Tally.count(forms.forms_of(pa.array(column))[:, None])
    return decimal_mark(tally, ["a"], delimiter)


def test_the_decimal_mark_is_never_guessed():
    assert mark_of("1,5", "1,234") == mark_of("1.234,5", "1.234") == ","
    assert mark_of("1.5", "1,234.5") == mark_of("1.234", delimiter=",") == "."
    for column in (["1,234", "2"], ["1.234"], ["1.5", "2,5"]):
        with pytest.raises(InputError, match="--decimal"):
            mark_of(*column)


def test_executors_and_the_driver_see_the_same_forms():
    samples = ["", "007", "1.10", "9,876", "1 234", "2e-05", "NA", "$5", "5.1.2024", "[7]", "é"]
    names = list(forms.FORMS)
    assert [names[at] for at in forms.forms_of(pa.array(samples))] == [*map(forms.form_of, samples)]


def test_vectors_as_text():
    good = ["[1,2,3]", "[ 1.  2.\n 3.]", "(1; 2; +3e+0)", "{1,2,3}", "1 2 3"]
    bad = {
        "[1 2 ... 9]": Reason.ELIDED,
        "[1,5 2,5 3,5]": Reason.NOT_NUMBERS,
        "[1,,3]": Reason.NOT_NUMBERS,
        "[1,2]": Reason.WRONG_LENGTH,
        "[1,NaN,3]": Reason.NOT_FINITE,
        " ": Reason.NULL,
    }
    matrix, reasons = decode(pa.array([*good, *bad]), 3)
    assert matrix.tolist() == [[1, 2, 3]] * len(good)
    assert reasons.tolist() == [Reason.GOOD] * len(good) + list(bad.values())
