import csv
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kernode.data import read_table, write_csv
from kernode.errors import DataError


def written(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


@given(st.integers(1, 3), st.lists(st.none() | st.floats(allow_infinity=False), min_size=1))
def test_floats_and_empty_rows_survive(tmp_path, width, cells):
    names, rows = list("xyz"[:width]), [[cell] * width for cell in cells]
    write_csv(tmp_path / "a.csv", names, iter(rows))
    np.testing.assert_array_equal(
        read_table(tmp_path / "a.csv").numbers(names), np.array(rows, dtype=float)
    )


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-1+2", "@SUM(A1)", "\tx", "\r=1", " =1", "＝1"])
def test_formulas_stay_text(tmp_path, text):
    write_csv(tmp_path / "a.csv", [text], [[text]])
    assert written(tmp_path / "a.csv") == [["'" + text]] * 2


def test_other_cells_are_unchanged(tmp_path):
    texts = ["-1.5", "+2e-3", "-1,5", "-", 'a,"b"\nc', "é;=1"]
    row = [*texts, -2, np.int64(2**60 + 1), np.float64(0.1), math.nan]
    write_csv(tmp_path / "a.csv", list("abcdefghij"), [row])
    assert written(tmp_path / "a.csv")[1] == [*texts, "-2", str(2**60 + 1), "0.1", ""]


def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("old")
    with pytest.raises(DataError, match="line 3"):
        write_csv(path, ["x"], [[1], [1, 2]])
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
