import numpy as np
import pandas as pd
import pytest

from kernode.data import read_table
from kernode.data.inputs import choose_inputs

ROWS = 40
RANDOM = np.random.default_rng(0)
COUNT, SCATTERED = np.arange(1, ROWS + 1), RANDOM.choice(10**6, ROWS, replace=False)


@pytest.fixture
def table_of(tmp_path):
    def build(columns):
        pd.DataFrame(columns).to_csv(tmp_path / "t.csv", index=False)
        return read_table(tmp_path / "t.csv")

    return build


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        *((name, COUNT, "ignored") for name in ("PassengerId", "No", "...1", "X", "Lfd", "番号")),
        ("whatever", COUNT + 891, "ignored"),
        ("whatever", COUNT[::-1], "ignored"),
        ("whatever", RANDOM.permutation(ROWS), "ignored"),
        ("whatever", np.delete(np.arange(50), RANDOM.choice(50, 10, replace=False)), "ignored"),
        ("customerID", SCATTERED, "ignored"),
        ("Sample code number", np.r_[SCATTERED[1:], SCATTERED[1]], "ignored"),
        *((name, COUNT, "number") for name in ("x", "t", "Time (s)", "day", "age_in_years")),
        ("built", COUNT + 1970, "number"),
        ("Reynolds number", SCATTERED, "number"),
        ("NO", SCATTERED, "number"),
        ("humid", SCATTERED, "number"),
        ("income", np.sort(SCATTERED), "number"),
        ("store_id", COUNT % 4, "number"),
        ("whatever", COUNT / 2, "number"),
    ],
)
def test_row_numbers_are_told_from_quantities(table_of, name, values, kind):
    table = table_of({"noise": RANDOM.normal(size=ROWS), name: values})
    assert choose_inputs(table).kinds == {"noise": "number", name: kind}
    assert choose_inputs(table, [name]).kinds == {name: "number"}
    assert choose_inputs(table, row_numbers=True).kinds[name] == "number"


def test_a_count_that_is_the_only_input_stays(table_of):
    table = table_of({"n": COUNT, "y": COUNT**2})
    assert choose_inputs(table, exclude=["y"]).kinds == {"n": "number"}


def test_text_joins_only_on_request_and_only_if_it_repeats(table_of):
    days = pd.date_range("2024-01-01", periods=ROWS).strftime("%Y-%m-%d")
    names = [f"person {chr(65 + n)}" for n in range(ROWS)]
    columns = {"zip": COUNT % 3, "colour": ["red", "blue"] * 20, "day": days, "name": names}
    table = table_of(columns | {"blank": ""})
    plain = choose_inputs(table)
    assert (plain.kinds, plain.suitable) == ({"zip": "number"}, ["colour", "day"])
    whole = choose_inputs(table, text=True, categories=["ZIP"])
    assert whole.kinds == {"zip": "category", "colour": "category", "day": "date"}
    assert list(whole.left_out) == ["name", "blank"]
