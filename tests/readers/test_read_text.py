import bz2
import gzip

import pytest

import jlspark
from jlspark.core.errors import InputError
from jlspark.core.table import InputLayout
from jlspark.engines.arrow.source import UNREADABLE
from tests.readers.reading import rows

CLEAN = "id,name,a,b\n007,Zoë,1.5,2\n8,€x,-3.25,4\n"
ROWS = [("007", "Zoë", 1.5, 2, None), ("8", "€x", -3.25, 4, None)]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
LIBSVM_MODEL = {"fitted": InputLayout(index_base=1), "fitted_width": 10}


@pytest.fixture
def read(open_input, tmp_path):
    def read(content, name="data.csv", model=None, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return open_input(tmp_path / name, **options, **model or {})

    return read


def test_a_folder_of_files_saved_in_many_ways_gives_the_clean_rows(open_input, engine, mounted):
    files = {
        "clean.csv": CLEAN.encode(),
        "bom [1] 50%.csv": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        "utf16.csv": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "packed.csv.gz": gzip.compress(CLEAN.encode()),
        "packed.csv.bz2": bz2.compress(CLEAN.encode()),
        "title.csv": ("Sales report,,,\n\n" + CLEAN + ",,,\n\n").encode(),
        "order.csv": 'B,"A",id,name\n2,"1.5",007,Zoë\n4,-3.25,8,€x,\n'.encode(),
    }
    for day, (name, content) in enumerate(files.items()):
        (mounted / engine / f"day={day}").mkdir(parents=True)
        (mounted / engine / f"day={day}" / name).write_bytes(content)
    result = open_input("viewfs://test/data/spark" if engine == "spark" else mounted / engine)
    assert result.features == ("a", "b")
    assert result.frame.schema.names == ["id", "name", "a", "b", "day", UNREADABLE]
    assert sorted(rows(result)) == [(*row[:4], day, None) for row in ROWS for day in range(7)]


def test_a_code_page_is_asked_for_and_decimal_commas_are_read(read):
    with pytest.raises(InputError, match=r"Line 2 .* --encoding"):
        read(EUROPEAN.encode("cp1252"))
    assert rows(read(EUROPEAN.encode("cp1252"), encoding="cp1252")) == ROWS


def test_bad_bytes_far_into_a_file_are_found(read):
    with pytest.raises(InputError, match="--encoding"):
        read(b"name,a\n" + b"x,1\n" * 20_000 + b"\xe9,2\n")


def test_an_ambiguous_separator_needs_the_decimal_flag(read):
    content = "a;b\n1,234;1\n2,500;1.5\n"
    with pytest.raises(InputError, match="--decimal"):
        read(content)
    assert rows(read(content, decimal=",")) == [(1.234, "1", None), (2.5, "1.5", "2,500;1.5")]


def test_every_spelling_of_a_number_is_read(read):
    assert rows(read("a,b\n+1e2,.50\n 2.,1.230\t\n")) == [(100, 0.5, None), (2, 1.23, None)]
    assert rows(read("a,b\n1\u00a0,\u22122.50\n")) == [(1, -2.5, None)]


def test_no_damaged_row_or_stray_cell_vanishes(read):
    result = read("a,b\n1,2\n3\n4,5,6\noops,7\n3d,8\n9,1\n2,2\n")
    assert result.features == ("a", "b")
    assert [row for row in rows(result) if row[0] not in ("1", "9", "2")] == [
        (None, None, "3"),
        (None, None, "4,5,6"),
        ("oops", 7, None),
        ("3d", 8, "3d,8"),
    ]


def test_carried_columns_are_typed_only_where_nothing_is_lost(read):
    result = read(
        "n,big,version,w.`x y,features\n"
        '1,12345678901234567890,1.10,0.5,"[1,2,3]"\n2,1,1.1,2,[4 5 6]\n'
    )
    assert result.features == "features"
    assert result.frame.schema.names[3] == "w.`x y"
    assert rows(result) == [
        (1, "12345678901234567890", "1.10", 0.5, "[1,2,3]", None),
        (2, "1", "1.1", 2.0, "[4 5 6]", None),
    ]


def test_quoted_line_breaks(read):
    content = 'text,a\n"one\n""two"", 3",1\n5" nail,2\n'
    assert rows(read(content)) == [('one\n"two", 3', 1, None), ('5" nail', 2, None)]
    by_lines = rows(read(content, options={"multiLine": "false"}))
    assert [row[-1] for row in by_lines] == ['"one', '""two"", 3",1', None]


def test_a_row_that_equals_the_header_is_kept(read):
    content = "0,1,2\n5,5,5\n0,1,2\n"
    with pytest.raises(InputError, match="--header or --no-header"):
        read(content)
    assert rows(read(content, header=True)) == [(5, 5, 5, None), (0, 1, 2, None)]


def test_numpy_text_has_no_header(read):
    result = read("# made by savetxt\n1.0e+00  2.5e+00\n 3.0e+00 -4.0e+00\n", "data.txt")
    assert result.features == ("_c0", "_c1")
    assert rows(result) == [(1.0, 2.5, None), (3.0, -4.0, None)]


def test_files_with_other_columns_are_refused(open_input, tmp_path):
    (tmp_path / "1.csv").write_text("a,b\n1,2\n")
    (tmp_path / "2.csv").write_text("a,c\n1,2\n")
    with pytest.raises(InputError, match="only one has 'b', 'c'"):
        open_input(tmp_path)


def test_a_wide_table(read):
    names = tuple(f"pixel{at}" for at in range(784))
    result = read(",".join(["label", *names]) + "\n" + ",".join(map(str, range(7, 792))) + "\n")
    assert result.features == names
    assert rows(result) == [(*range(7, 792), None)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_lines(read, encoding):
    bad = ['{"id": "9", "Features": [1,', '{"id": "1"}{"id": "2"}', "null"]
    lines = ['{"id": "007", "Features": [1, 2.5]}', "", *bad, '{"Features": [3, "x"]}']
    result = read("\r\n".join(lines).encode(encoding), "data.jsonl")
    assert result.features == "Features"
    assert rows(result) == [
        ("007", [1.0, 2.5], None),
        *((None, None, line) for line in bad),
        (None, [3.0, None], None),
    ]


def test_a_json_array_keeps_its_column_order_and_stray_cells(read):
    result = read('[\n{"x2": 1, "x10": 2},\n{"x2": "oops", "x10": 4}\n]', "data.json")
    assert result.features == ("x2", "x10")
    assert rows(result) == [("1", 2, None), ("oops", 4, None)]


def test_libsvm(read):
    result = read("# title\n1 3:0.5 0:2\n\n-1\n1 2:1 2:3\n1 4:x\n", "data.txt")
    assert (result.format, result.index_base) == ("libsvm", 0)
    assert rows(result) == [
        (1.0, (0, 4, [0, 3], [2.0, 0.5]), None),
        (-1.0, (0, 4, [], []), None),
        (None, None, "1 2:1 2:3"),
        (None, None, "1 4:x"),
    ]


def test_libsvm_follows_the_model(read):
    model = LIBSVM_MODEL
    assert rows(read("2 qid:5 7:1 # doc\n", "a.svm", model)) == [
        (2.0, 5, (0, 10, [6], [1.0]), "doc", None)
    ]
    with pytest.raises(InputError, match="index 11, but the model has 10"):
        read("1 11:1\n", "a.svm", model)
    with pytest.raises(InputError, match="holds index 0"):
        read("1 0:1\n", "a.svm", model)
    with pytest.raises(InputError, match="--index-base is 0"):
        read("1 1:1\n", "a.svm", model, index_base=0)


def test_libsvm_is_never_shifted_against_its_own_comment(read):
    content = "# Column indices are zero-based\n1 1:5 2:6\n"
    assert rows(read(content, "a.svm")) == [(1.0, (0, 3, [1, 2], [5.0, 6.0]), None)]
    with pytest.raises(InputError, match="says that its indices start at 0"):
        read(content, "a.svm", LIBSVM_MODEL)


def test_a_row_of_totals_is_bad_but_the_word_total_is_data(read):
    result = read("name;a;b\nx;1,5;2\ny;2;5\nTotal;3,5;7\n")
    assert [row[-1] for row in rows(result)] == [None, None, "Total;3,5;7"]
    assert "add up the others" in result.notes[-1]
    assert rows(read("word,a,b\nx,1.5,2\ntotal,0.5,3\n"))[1] == ("total", 0.5, 3, None)


def test_columns_with_gaps_are_named(read):
    result = read("when,a,b,c\n05.01.2024,1,2,3\n06.01.2024,4,,6\n07.01.2024,7,8,(9)\n")
    assert result.features == ("a", "b", "c")
    assert result.notes[-1].startswith("2 cell(s) in 'b', 'c' are empty or not a plain number")


@pytest.mark.parametrize("body", ["", '1\t100,200,300\n2\t"4,5,6"\n'])
def test_a_features_column_holds_vectors_with_no_rows_or_no_brackets(read, body):
    result = read(f"id\tfeatures\n{body}", "data.tsv")
    assert (result.format, result.features) == ("tsv", "features")


def test_vectors_as_text_are_read_unless_elided(cli, tmp_path):
    source, out = tmp_path / "cells.csv", tmp_path / "out"
    source.write_text('id,features\n0,"[1,2,3]"\n1,"[4 5 6]"\n2,"[1 2 ... 9]"\n')
    assert "shortened with '...'" in cli("fit", source, out, "--rank", 1, code=2).err
    assert "1 elided" in cli("fit", source, out, "--rank", 1, "--on-bad-rows", "skip").out
    assert jlspark.load(out).mean.tolist() == [2.5, 3.5, 4.5]


def test_word_vectors_keep_every_word(read):
    words = ["the", '"', "007", "total", ". . .", "#", "\u00a0", "NA", "[", "of"]
    lines = "".join(f"{word} 0.5 {at} \n" for at, word in enumerate(words))
    result = read(f"11 2\n{lines}long 1 2 3\n", "words.vec")
    assert (result.frame.schema.names[0], result.features) == ("word", ("_c1", "_c2"))
    expected = [(word, 0.5, at, None) for at, word in enumerate(words)]
    assert rows(result) == [*expected, (None, None, None, "long 1 2 3")]
    assert "promises 11 words, but 10" in result.notes[1]


def test_a_code_page_is_assumed_unless_its_text_would_be_carried(read):
    result = read("name;größe;b\nZoë;1,5;2\n".encode("cp1252"), carries=False)
    assert result.features == ("größe", "b") and "cp1252 is assumed" in result.notes[0]
    assert rows(result) == [("Zoë", 1.5, 2, None)]
    assert rows(read("Été\nname,größe,b\nAl,1,2\n".encode("cp1252"))) == [("Al", 1, 2, None)]
    with pytest.raises(InputError, match="--encoding"):
        read("prénom,a,b\nAl,1,2\n".encode("cp1252"))
    with pytest.raises(InputError, match="--encoding"):  # its second byte is a bar
        read("name|a|b\nAl|1|2\nポ|3|4\nBo|5|6\n".encode("cp932"), carries=False)


def test_a_bad_cell_is_named_with_its_column_and_file(engine, cli, tmp_path):
    (source := tmp_path / "in").mkdir()
    header, good = ",".join("abcdefghijklm"), ",".join("1234567891234")
    (source / "1.csv").write_text(f"{header}\n{good}\n")
    (source / "2 b.csv").write_text(f"{header}\n{good}\n{good.replace('7', '')}\n", "utf-16")
    said = cli("fit", source, tmp_path / "out", "--rank", 1, "--engine", engine, code=2).err
    assert "column 'g' is empty (''), in the line '1,2,3,4,5,6,,8" in said
    assert f"of {source}/2 b.csv" in said


def test_gaps_may_be_filled_but_stray_cells_may_not(read):
    result = read("a,b,w\n1,,1\nNA,2,2\n$5,3,1\n4,5,1\n", allows_missing=True, weight_col="w")
    assert result.features == ("a", "b")
    assert [row[-1] for row in rows(result)] == [None, None, "$5,3,1", None]
    assert result.find_bad_cell().startswith("column 'a' holds '$5'")
    assert result.notes[-1].startswith("1 cell(s) in 'a' are not a plain number")
    lines = "".join(f'{{"d": {{"v": [1, {cell}]}}}}\n' for cell in ("null", '"NA"', '"$5"', "2"))
    found = rows(read(lines, "data.jsonl", allows_missing=True, input_col="d.v"))
    assert [(row[0][0][1], bool(row[1])) for row in found] == [
        *[(None, False)] * 2,
        (None, True),
        (2, False),
    ]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("data.csv", 'n_tokens,tokens,embedding\n10,"[5,6,7]","[3,0,0]"\n20,[8],"[-3,0,0]"\n'),
        ("data.csv", "n_tokens,embedding\n10,0.5 1 2\n20,1.5 1 2\n"),
        ("data.jsonl", '{"n_tokens": 9, "tokens": [5, 6], "embedding": [-3, 0, 0]}\n'),
        ("data.jsonl", '{"n_tokens": 9, "words": ["a", "b"], "embedding": [0.5, "1", 2]}\n'),
    ],
)
def test_an_embedding_is_preferred_to_the_numbers_beside_it(read, name, content):
    assert read(content, name).features == "embedding"


def test_a_field_of_json_in_a_cell(read):
    content = 'id,response\n1,"{""embedding"": [1, 2.5]}"\n'
    result = read(content, input_col="response.embedding")
    assert result.features == "response.embedding" and rows(result)[0][2] == "[1,2.5]"
    with pytest.raises(InputError, match=r"no column 'response\.vector'"):
        read(content, input_col="response.vector")
