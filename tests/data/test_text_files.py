import bz2
import gzip
import lzma
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kernode.data import limits, read_table
from kernode.errors import DataError, LimitError

CLEAN = "x,y\n1.5,-2\n3,4.25\n"
EXPECTED = [[1.5, -2], [3, 4.25]]

UNREMARKABLE = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed ends": "x,y\r\n1.5,-2\r3,4.25",
    "dos end": CLEAN + "\x1a",
    "blank edges": f"\n\n{CLEAN}\n  \n",
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", " ", " , ")},
    "aligned": "   x      y\n   1.5e+00  -2\n   3\t4.25  \n",
    "runs of tabs": "x\t\ty\n1.5\t-2\n3\t\t4.25\n",
    "quoted": '"x", "y"\n"1.5", "-2"\n"3","4.25"\n',
    "trailing delimiter": "x,y\n1.5,-2,\n3,4.25,\n",
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
}
REMARKED = {
    "title": ("Report\n" + CLEAN, "'Report' was skipped"),
    "padded title": ("Report,\n,\n" + CLEAN, "'Report' was skipped"),
    "title with delimiter": ("Report, final\n" + CLEAN, "'Report, final' was skipped"),
    "title over spaces": ("My data\n" + CLEAN.replace(",", " "), "'My data' was skipped"),
    "title with a number": ("Run 3\n" + CLEAN.replace(",", " "), "'Run 3' was skipped"),
    "semicolons in labels": ("x y k\n1.5 -2 a;b\n3 4.25 c;d\n", "holds text"),
    "commas in labels": ("x\ty\tk\n1.5\t-2\t1,2,3,4\n3\t4.25\t5,6,7,8\n", "holds text"),
    "details": ("Name,Bob\nRows,2\n\n" + CLEAN, "'Rows,2' was skipped"),
    "many comments": ("# a; b; c\n" * 300 + CLEAN, "295 more lines"),
    "group names": ("size,size\n" + CLEAN, "'size,size' was skipped"),
    "units": ("x,y\nmm,(kg)\n1.5,-2\n3,4.25\n", "row of units"),
    "compound units": ("x,y\nkg m/s^2,Seconds\n1.5,-2\n3,4.25\n", "row of units"),
    "dated title": ("Exported 2024-01-05\n" + CLEAN.replace(",", " "), "2024-01-05' was skipped"),
    "details like data": ("Rows,2\n\n" + CLEAN, "'Rows,2' was skipped"),
    "row commented out": (CLEAN + "# 5,6\n # so, then, no more\n", "comments (line 4, 5)"),
    "label like a comment": ("k,x,y\na,1.5,-2\n# b,3,4.25\n", "like a comment (line 3)"),
    "markdown": ("|x|y|\n|---|---|\n|1.5|-2|\n|3|4.25|\n", "a rule"),
    "fence": (f"```csv\n{CLEAN}```\n", "comments"),
    "sep line": ("sep=;\n" + CLEAN.replace(",", ";"), "sep=;"),
    "blank inside": ("x,y\n1.5,-2\n\n3,4.25\n", "inside the data"),
    "padding below": (CLEAN + ",\n,\n", "bare delimiters"),
    "decimal comma": ("x;y\n1,5;-2\n3;4,25\n", "decimal comma"),
    "decimal comma, spaces": ("x y\n1,5 -2\n3 4,25\n", "decimal comma"),
    "decimal comma, quotes": ('x,y\n"1,5",-2\n3,"4,25"\n', "decimal comma"),
    "numpy header": ("# x y\n1.5 -2\n3 4.25\n# the end\n", "taken for the header"),
    "pandas index": (",x,y\n0,1.5,-2\n1,3,4.25\n", "an index"),
    "saved index": ("Unnamed: 0,x,y\n7,1.5,-2\n2,3,4.25\n", "an index"),
    "id": ("ID,x,y\n7,1.5,-2\n2,3,4.25\n", "an index"),
    "r row names": ('"x" "y"\n"1" 1.5 -2\n"2" 3 4.25\n', "an index"),
    "total": ("k,x,y\na,1.5,-2\nb,3,4.25\nTotal,4.5,2.25\n", "sums up"),
    "unmarked utf-16": (CLEAN.encode("utf-16-be"), "utf-16-be"),
    "typography": ("x,y\n１.５,−2\n3,0.425D+01\n", "'−2' as -2.0"),
}


@pytest.mark.parametrize("name", UNREMARKABLE)
def test_a_saved_form_reads_as_the_clean_file(read, values, name):
    table = read(UNREMARKABLE[name])
    assert (table.columns, values(table), table.notes) == (["x", "y"], EXPECTED, [])


@pytest.mark.parametrize("name", REMARKED)
def test_what_is_skipped_or_guessed_is_noted(read, values, name):
    content, note = REMARKED[name]
    table = read(content)
    assert (table.numeric_columns(), values(table)) == (["x", "y"], EXPECTED)
    assert note in "\n".join(table.notes)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1.5,-2\n3,4.25\n", EXPECTED),
        ("1,5;-2\n3;4,25\n", EXPECTED),
        ("1.5\t-2\t\n3\t4.25\t\n", EXPECTED),
        ("Three word title\n\n1.5 -2\n3 4.25\n", EXPECTED),
        ("1.5,-2,a\n3,4.25,b\n", EXPECTED),
        ("NA,NA\n1.5,2\n", [[None, None], [1.5, 2]]),
        (",\n1.5,2\n", [[None, None], [1.5, 2]]),
        ("a,,\nb,1,2\na,3,4\n", [[None, None], [1, 2], [3, 4]]),
        ("# Source: me\n1.5\n2\n", [[1.5], [2]]),
        ("1,05\n2,5\n", [[1.05], [2.5]]),
        ("7", [[7]]),
        ("Title\n#1\t1,5\n#2\t2,5\n", [[1.5], [2.5]]),
        ("Title\n1 2.5\n2 NA\n", [[1, 2.5], [2, None]]),
        ("1,5 2,5\n3,5 NA\n", [[1.5, 2.5], [3.5, None]]),
        ('"1,5" "2,5"\n"3,5" "4,5"\n', [[1.5, 2.5], [3.5, 4.5]]),
    ],
)
def test_no_header_loses_no_row(read, values, content, expected):
    table = read(content)
    assert not table.has_header and table.columns[0] == "0"
    assert values(table) == expected


@pytest.mark.parametrize(
    "content",
    [
        "x\n1.5\n2\n",
        "x\n1,5\n2\n",
        "body mass\n1.5\n2\n",
        "My run\nx\n1.5\n2\n",
        'Run\n""\nx\n1.5\n2\n',
        "Na\n1.5\n2\n",
    ],
)
def test_one_column(read, values, content):
    assert values(read(content)) == [[1.5], [2]]


def test_options_settle_what_the_file_does_not(read, values):
    assert values(read("1,5\n2,25\n")) == [[1, 5], [2, 25]]
    assert "data.decimal=comma" in read("1,5\n2,25\n").notes[0]
    assert values(read("1,5\n2,25\n", decimal="comma")) == [[1.5], [2.25]]
    assert values(read("1,05\n2,25\n", delimiter="comma")) == [[1, 5], [2, 25]]
    assert values(read("x:y\n1:2\n", delimiter=":")) == [[1, 2]]
    assert read("400,410\n1,2\n", header=True).columns == ["400", "410"]
    assert read("a,b\nc,d\n", header=False).labels(0) == ["a", "c"]
    assert values(read("My data\n1 2 3\n4 5 6\n", header=False)) == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize("above", ["", "Rows,2\n\n", "Results, May 2024\n"])
def test_a_label_and_a_number(read, values, above):
    table = read(above + "kind,x\nGroup 1,5\nGroup 2,7\n")
    assert (table.labels("kind"), values(table)) == (["Group 1", "Group 2"], [[5], [7]])


def test_a_line_above_an_empty_row_may_be_a_name_or_a_title(read, values):
    content = 'Report\n""\n1.5\n2\n'
    assert values(read(content)) == [[None], [1.5], [2]]
    assert "data.header=false" in read(content).notes[0]
    assert values(read(content, header=False)) == [[1.5], [2]]


def test_missing_rows_count_and_lines_are_the_files_own(read, values):
    table = read('Title\n\nx,y,z\n1,2,"a\nb"\n\nNA,NA,NA\n,,\n3,4,c\n')
    assert values(table) == [[1, 2], [None, None], [None, None], [3, 4]]
    assert [table.line(row) for row in range(len(table))] == [4, 7, 8, 9]
    assert "several lines" in "".join(table.notes)


def test_rows_that_only_look_special_are_kept(read):
    assert read("c,x\n#fff,1\n#000,2\n").labels("c") == ["#fff", "#000"]
    assert len(read("x\n1\n#N/A\n2\n")) == 3
    assert read("label\nclass 1\nclass 2\n").labels(0) == ["class 1", "class 2"]
    table = read("k,x\na,1\nb,2\nTotal,7\n")
    assert len(table) == 3 and "kept the 'Total' row" in table.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (" \n,,\n", "is empty"),
        ("x,y\n", "no data rows"),
        ("x,y\n1,2\n3\n", "line 3, column 2"),
        ("x,y\n1,2\n3,4,5\n", "line 3, column 3"),
        ("x,y\n1,2,3\n4,5,6\n", "line 1.*2 cells"),
        ("3 2\n1 2 3\n4 5 6\n", "line 1"),
        ('x,y\n1,"a\n2,b\n', "line 2.*quotation mark"),
        ("x,y\noops,bad\n3,4\n5,6\n", "line 2, column 'x'"),
        ("x,y\n1,2\nx,y\n3,4\n", "line 3, column 'x'"),
        ("oops,2\n3,4\n5,6\n", "line 1.*data.header"),
        ("#DIV/0!\n1\n2\n", "line 1.*data.header"),
        ("0,1\n0.5,1.5\n0.7,2.5\n", "line 1.*data.header"),
        ("400,410,420\n0.5,1.5,2.5\n", "line 1.*data.header"),
        ("label,1,2\na,5,3\nb,4,4\n", "line 1.*data.header"),
        ("\nGroup 1,5\nGroup 2,7\n", "line 2.*data.delimiter=space"),
        ("k,x\na,1\nb,2\n\nk,y\nc,3\nd,4\n", "line 5, column 'x'"),
        ("x,y\n1,2\n3\0\0004,5\n", "line 3, column 'x'"),
        ('[{"x": 1}]', "JSON"),
        (bytes(range(256)), "not text"),
        (pickle.dumps([1]), "pickle"),
        (b"\xd0\xcf\x11\xe0", "old or password"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged"),
        ("x\né\n".encode() + b"\xe9\n", "line 3.*data.encoding"),
    ],
)
def test_a_broken_or_ambiguous_file_is_refused(read, values, content, message):
    with pytest.raises(DataError, match=f"sample.csv.*{message}"):
        values(read(content))


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("Масса", "cp1251"), ("重", "gbk"), ("ペンギン", "cp932"), ("펭귄", "cp949")],
)
def test_other_scripts_need_their_code_page(read, word, encoding):
    content = f"x,k\n1,{word}\n".encode(encoding)
    with pytest.raises(DataError, match=r"line 2.*data\.encoding"):
        read(content)
    assert read(content, encoding=encoding).labels("k") == [word]


def test_western_code_page_is_guessed_with_a_note(read):
    table = read("Größe;°C\n1;2\n".encode("cp1252"))
    assert table.columns == ["Größe", "°C"] and "cp1252" in table.notes[0]


@pytest.mark.parametrize("option", ["delimiter", "decimal", "encoding", "header"])
def test_a_bad_option_is_named(read, option):
    with pytest.raises(DataError, match=f"data.{option}"):
        read(CLEAN, **{option: "hex"})


def test_paths(read, tmp_path, monkeypatch):
    assert "data.sheet does not apply" in read(CLEAN, sheet="a").notes[0]
    monkeypatch.setenv("HOME", str(tmp_path))
    assert len(read_table("~/sample.csv")) == 2
    with pytest.raises(DataError, match=r"Did you mean .*sample\.csv"):
        read_table(tmp_path / "sampel.csv")
    with pytest.raises(DataError, match="folder"):
        read_table(tmp_path)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(LimitError, match="limit of 1 "):
        read(CLEAN)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_the_row_limit_is_exact_and_applies_before_parsing(read, monkeypatch, end, encoding):
    monkeypatch.setattr(limits, "MAX_ROWS", 1000)
    assert len(read(f"x{end}{f'1{end * 3}' * 1000}".encode(encoding))) == 1000
    with pytest.raises(LimitError):
        read(f"x{end}{f'1{end}' * 1001}".encode(encoding))
    with pytest.raises(LimitError):  # Not the broken row that a full reading would meet first.
        read(f"x,y{end}{f'1,2{end}' * 500}3{end}{f'1,2{end}' * 1000}".encode(encoding))


@given(
    rows=st.lists(st.tuples(*[st.floats(-99, 99)] * 2), min_size=2, max_size=6),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    title=st.sampled_from(["", "Report\n", "Run 7\n\n", "Results, May 2024\n\n", "# by me\n"]),
    quoted=st.booleans(),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_habits_combine(read, values, rows, marks, title, quoted, end, encoding):
    delimiter, decimal = marks
    cells = [["x", "y", "kind"]]
    cells += [[*(f"{value:.2f}".replace(".", decimal) for value in row), "café"] for row in rows]
    lines = (delimiter.join(f'"{cell}"' if quoted else cell for cell in row) for row in cells)
    table = read((title + "\n".join(lines)).replace("\n", end).encode(encoding))
    assert values(table) == [[round(value, 2) for value in row] for row in rows]
    assert (table.columns, table.labels("kind")) == (cells[0], ["café"] * len(rows))


def test_a_long_file_from_pandas_and_numpy_reads_exactly(tmp_path):
    data = np.random.default_rng(0).normal(size=(30_000, 3)) * [1e-300, 1, 1e300]
    path = tmp_path / "long.txt"
    for save in (
        lambda: np.savetxt(path, data),
        lambda: pd.DataFrame(data).to_csv(path),
        lambda: pd.DataFrame(data).to_csv(path, index=False, sep=";", decimal=","),
    ):
        save()
        table = read_table(path)
        np.testing.assert_array_equal(table.numbers(table.numeric_columns()), data)


@settings(max_examples=500)
@given(
    st.lists(st.sampled_from([*',,;\t \n\n\n\r"#%-.x012\0é', "NA", "1.234", "sep=", "Total"])),
    st.sampled_from([None, True, False]),
)
def test_any_text_gives_a_table_or_a_data_error(read, pieces, header):
    try:
        table = read("".join(pieces), header=header)
        assert all(len(table.labels(name)) == len(table) > 0 for name in table.columns)
        assert len(table.numbers(table.numeric_columns())) == len(table)
    except DataError as error:
        assert "sample.csv" in str(error)
