import pytest
import torch

from kernode.errors import DataError


def column(*cells):
    return "k\tx\n" + "".join(f"{row}\t{cell}\n" for row, cell in enumerate(cells))


def test_names_ignore_case_spaces_and_normal_form(read):
    table = read(" Body  Mass ,caf\u00e9,1\n1,2,3\n", header=True)
    assert table.resolve("body mass") == table.resolve(0) == "Body  Mass"
    assert table.resolve("CAFE\u0301") == "caf\u00e9"
    assert table.resolve(1) == table.resolve("2") == "1"
    for name, hint in [("body_mass", "mean 'Body  Mass'"), (3, "0 to 2"), (-1, "0 to 2")]:
        with pytest.raises(DataError, match=hint):
            table.resolve(name)


def test_names_that_collide_are_never_guessed(read):
    table = read("x,x,ab,AB\n1,2,3,4\n")
    assert table.numbers(table.columns).tolist() == [[1, 2, 3, 4]]
    for name in ("x", "Ab"):
        with pytest.raises(DataError, match="could be any of"):
            table.resolve(name)


@pytest.mark.parametrize(
    "cell", ["", " ", "NA", "n/a", "NaN", "None", "#N/A", "?", "-", "<NA>", "-1.#IND"]
)
def test_usual_spellings_of_missing(read, cell):
    table = read(column(1, cell, 2))
    assert table.numbers(["x"]).isnan().flatten().tolist() == [False, True, False]
    assert table.labels("x") == ["1", None, "2"]


def test_own_spellings_of_missing(read):
    table = read(column(1, "-999.0", "lost", "inf"), missing=[-999, "lost", "inf"])
    assert table.numbers("x").isnan().flatten().tolist() == [False, True, True, True]
    assert table.labels("x") == ["1", None, None, None]


@pytest.mark.parametrize(
    "cell", ["oops", "1_0", "0x10", "2²", "5%", "(3)", "#DIV/0!", "inf", "1e999", "2,5", "1,234"]
)
def test_a_bad_cell_is_cited_and_spoils_only_its_column(read, values, cell):
    table = read(column(1.5, 2.5, cell, 3.5))
    assert table.numbers(["k"]).dtype == torch.float64
    assert table.numeric_columns(exclude=["X"]) == ["k"]
    assert table.text("x")[2] == cell
    with pytest.raises(DataError, match=r"sample\.csv, line 4, column 'x'"):
        values(table)


@pytest.mark.parametrize(
    ("cells", "decimal", "expected"),
    [
        (["1,234.5", "2,000"], None, [1234.5, 2000]),
        (["1.234,5", "2.000"], None, [1234.5, 2000]),
        (["1\u00a0234,5", "2,000"], None, [1234.5, 2]),
        (["1'234.5", "2.000"], None, [1234.5, 2]),
        (["1,234", "5"], "point", [1234, 5]),
        (["1,234", "5"], "comma", [1.234, 5]),
        (["1.234", "5"], "comma", [1234, 5]),
        (["TRUE", "false"], None, [1, 0]),
    ],
)
def test_number_formats(read, cells, decimal, expected):
    assert read(column(*cells), decimal=decimal).numbers("x").flatten().tolist() == expected


@pytest.mark.parametrize(
    "content", [column("1,234", 5), column("1.234", "2,5"), "k;x\n1;3.750\n", "k\tx\n1,5\t3.750\n"]
)
def test_thousands_are_never_guessed(read, content):
    with pytest.raises(DataError, match=r"line 2, column 'x'.*data\.decimal=comma"):
        read(content).numbers("x")


def test_other_columns_settle_a_decimal_mark(read, values):
    assert values(read("k;x\n1,5;3,750\n")) == values(read("k;x\n1.5;3.750\n")) == [[1.5, 3.75]]


def test_a_wrong_declared_mark_does_not_make_a_text_column(read):
    with pytest.raises(DataError, match=r"data\.decimal"):
        read(column("1,5", "2,5"), decimal="point").numeric_columns()


@pytest.mark.parametrize("cell", ["(1.5)", "1.5-", "<0.1", "5%", "$3", "39.1 mm"])
def test_adorned_numbers_do_not_turn_a_column_into_text(read, cell):
    with pytest.raises(DataError, match=r"line 3, column 'x'.*data\.inputs"):
        read(column(2.5, cell, cell)).numeric_columns()


@pytest.mark.parametrize(
    ("cells", "note"),
    [
        ([2**53 + 1, 1], "rounded whole numbers"),
        ([2**60, "1e300"], ""),
        ([-999, 1, "NA"], "kept -999 as a number"),
        ([-999, -900, 1], ""),
    ],
)
def test_doubtful_numbers_are_kept_with_a_note(read, cells, note):
    table = read(column(*cells))
    assert table.numbers("x")[0].item() == float(cells[0])
    assert note in "".join(table.notes) and bool(note) == bool(table.notes)


def test_default_inputs_note_each_omission_once(read):
    table = read("name,x,void,t\na,1,,0\nb,2,,1\n")
    assert table.numeric_columns() == table.numeric_columns() == ["x", "t"]
    assert len(table.notes) == 2


@pytest.mark.parametrize(
    ("cells", "expected", "note"),
    [
        (["1", "1.0", "1e0", "0.50"], ["1", "1", "1", "0.5"], "as one class"),
        (["1", "1.0", "other"], ["1", "1", "other"], "as one class"),
        (["007", "12"], ["7", "12"], "'007' as '7'"),
        (["EU", "NA", "Na"], ["EU", None, "Na"], "'NA' as a missing label"),
        (["Mild", "None"], ["Mild", "None"], "kept 'None' as a class"),
        (["+", "-"], ["+", "-"], "kept '-' as a class"),
        (["cat", " Cat ", "cat."], ["cat", "Cat", "cat."], "separate classes"),
        (["\u00e9", "e\u0301"], ["\u00e9"] * 2, ""),
        ([2**53, 2**53 + 1], [str(2**53), str(2**53 + 1)], ""),
    ],
)
def test_labels(read, cells, expected, note):
    table = read(column(*cells))
    assert table.labels("x") == expected
    assert note in "".join(table.notes) and bool(note) == bool(table.notes)
