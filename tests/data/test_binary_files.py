import sys
from datetime import date
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest

from kernode.data import read_table
from kernode.errors import DataError, LimitError

MATRIX = np.array([[0.1, -2.0], [1 / 3, 4.0]])
ROWS = [["x", "y"], [0.1, -2], [1.234, 4]]


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "array",
    [
        MATRIX,
        MATRIX[:, 0],
        np.asfortranarray(MATRIX),
        *(MATRIX.astype(dtype) for dtype in (">f8", "f2", "i1", bool, "U30", "S30")),
    ],
)
def test_npy(tmp_path, values, array):
    np.save(tmp_path / "a.npy", array)
    assert values(read_table(tmp_path / "a.npy")) == array.astype(float).reshape(2, -1).tolist()


def test_records_and_a_missing_code_in_float32(tmp_path, values):
    np.save(tmp_path / "a.npy", np.array([(-99.9, "a"), (2, "b")], [("x", "f4"), ("k", "U1")]))
    table = read_table(tmp_path / "a.npy", missing=["-99.9"])
    assert (values(table), table.labels("k")) == ([[None], [2]], ["a", "b"])
    assert table.labels("x") == [None, "2"]


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}]), "could run code"),
        (np.zeros((2, 2, 2)), "Reshape"),
        (np.array(1.0), "Reshape"),
        (np.zeros((0, 2)), "no data rows"),
        (np.zeros((2, 0)), "no data rows"),
        (np.array([1j]), "real numbers"),
        (np.array([1, np.inf]), "row 2, column '0'.*infinite"),
    ],
)
@pytest.mark.parametrize(("save", "name"), [(np.save, "a.npy"), (np.savez, "a.npz")])
def test_unusable_arrays(tmp_path, values, save, name, array, message):
    save(tmp_path / name, array)
    with pytest.raises(DataError, match=message):
        values(read_table(tmp_path / name))


def test_a_huge_array_is_refused_from_its_header(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 2)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(LimitError):
        read_table(tmp_path / "a.npy")


def test_npz(tmp_path, values):
    path = tmp_path / "a.npz"
    np.savez_compressed(path, x=MATRIX[:, 0], y=MATRIX[:, 1])
    assert (read_table(path).columns, values(read_table(path))) == (["x", "y"], MATRIX.tolist())
    np.savez(path, X=MATRIX, y=[7, 8])
    table = read_table(path)
    assert (table.columns, table.labels("y")) == (["X_0", "X_1", "y"], ["7", "8"])
    assert table.numbers(["x_0", "x_1"]).tolist() == MATRIX.tolist()
    np.savez(path, X=MATRIX, y=np.zeros(3))
    assert values(read_table(path, sheet="x")) == MATRIX.tolist()
    for sheet in (None, "z"):
        with pytest.raises(DataError, match=r"data\.sheet"):
            read_table(path, sheet=sheet)


def test_whole_numbers_that_a_float_rounds_are_noted(tmp_path):
    np.save(tmp_path / "a.npy", np.array([2**60, 2**60 + 1]))
    table = read_table(tmp_path / "a.npy")
    assert table.numbers(0).tolist() == [[2.0**60]] * 2
    assert f"rounded whole numbers such as '{2**60 + 1}'" in table.notes[0]


def test_workbook_with_margins_a_title_and_notes(tmp_path, values):
    rows = [[], [None, "Report"], [], *([None, *row] for row in ROWS)]
    table = read_table(save_workbook(tmp_path / "a.xlsx", notes=[["Read me"]], data=rows))
    assert (table.columns, values(table), table.line(0)) == (["x", "y"], ROWS[1:], 5)
    assert "sheet 'data'" in table.notes[0]


def test_several_tables_need_a_choice(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", one=ROWS, two=[*ROWS, [5, 6]])
    with pytest.raises(DataError, match=r"data\.sheet to one of 'one', 'two'"):
        read_table(path)
    assert len(read_table(path, sheet="TWO")) == len(read_table(path, sheet=1)) == 3


def test_a_decimal_comma_leaves_stored_numbers_alone(tmp_path, values):
    path = save_workbook(tmp_path / "a.xlsx", data=[*ROWS, ["2,5", None]])
    for decimal in (None, "comma"):
        assert values(read_table(path, decimal=decimal)) == [*ROWS[1:], [2.5, None]]


@pytest.mark.parametrize("cell", ["=1+1", "#DIV/0!", date(2024, 1, 5)])
def test_cells_without_a_number_are_not_taken_as_missing(tmp_path, values, cell):
    with pytest.raises(DataError, match="row 4, column"):
        values(read_table(save_workbook(tmp_path / "a.xlsx", data=[*ROWS, [cell, 1]])))


def test_parquet(tmp_path, values):
    frame = pd.DataFrame(
        {
            "x": [1 / 3, None, 2.0],
            "n": pd.array([1, None, 3], dtype="Int64"),
            "d": [Decimal("1.234"), None, Decimal(2)],
            "k": pd.Categorical(["a", None, "b"]),
            "t": pd.to_datetime(["2024-01-01"] * 3, utc=True),
        },
        index=[5, 3, 9],
    )
    frame.to_parquet(tmp_path / "a.parquet")
    table = read_table(tmp_path / "a.parquet")
    assert values(table) == [[1 / 3, 1, 1.234], [None] * 3, [2, 3, 2]]
    assert table.labels("k") == ["a", None, "b"]


SAVERS = {
    "a.npy": lambda path: np.save(path, MATRIX),
    "a.npz": lambda path: np.savez(path, MATRIX),
    "a.xlsx": lambda path: save_workbook(path, data=ROWS),
    "a.parquet": lambda path: pd.DataFrame({"x": [1.0]}).to_parquet(path),
}


@pytest.mark.parametrize("name", SAVERS)
def test_content_tells_the_format_and_damage_is_reported(tmp_path, read, name):
    SAVERS[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    assert read(content).columns == read_table(tmp_path / name).columns
    with pytest.raises(DataError, match="damaged"):
        read(content[:-10])


def test_a_missing_extra_says_how_to_install_it(tmp_path, monkeypatch):
    name = "a.xlsx"
    SAVERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(DataError, match=r'pip install "\.\[tables\]"'):
        read_table(tmp_path / name)
