import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import OneHotEncoder

from kernode.data import read_table
from kernode.training.features import MOST_LEVELS, Features


@pytest.fixture
def encoded(tmp_path):
    def encode(kind, cells, training, gaps=()):
        pd.DataFrame({"row": 0, "c": cells}).to_csv(tmp_path / "t.csv", index=False)
        table = read_table(tmp_path / "t.csv", header=True)
        features = Features.fit(table, {"c": kind}, torch.arange(training), gaps)
        return pd.DataFrame(features(features.read(table)).numpy(), columns=features.names)

    return encode


def test_gaps_are_filled_from_the_training_rows_as_scikit_learn_does(encoded):
    cells = np.array([1.0, np.nan, 7.0, 2.0, 100.0, np.nan, 200.0])
    peer = SimpleImputer(strategy="median", add_indicator=True).fit(cells[:4, None])
    np.testing.assert_array_equal(
        encoded("number", cells, 4, ["c"]), peer.transform(cells[:, None])
    )


def test_categories_are_one_hot_and_an_unseen_one_is_the_average(encoded):
    cells = [*"aaaabbcc", "B", "new", ""]
    found = encoded("category", cells, 8, ["c"])
    peer = OneHotEncoder(sparse_output=False).fit_transform(np.array(cells[:8])[:, None])
    np.testing.assert_array_equal(found.iloc[:8, :3], peer)
    assert found[8:].to_numpy().tolist() == [
        [0, 1, 0, 0],
        [0.5, 0.25, 0.25, 0],
        [0.5, 0.25, 0.25, 1],
    ]


def test_only_the_commonest_categories_are_kept(encoded):
    cells = [f"k{n}" for n in range(MOST_LEVELS + 50)] * 2 + ["last"] * 3
    found = encoded("category", cells, len(cells))
    assert (found.shape[1], found.columns[0]) == (MOST_LEVELS, "c=last")


def test_dates_give_their_calendar(encoded):
    moments = pd.date_range("1969-03-01", periods=900, freq="17h")
    found = encoded("date", moments, 900)
    np.testing.assert_array_equal(found["c: weekend"], moments.day_of_week >= 5)
    np.testing.assert_allclose(found["c: sin(day)"], np.sin(moments.hour * np.pi / 12), atol=1e-9)
    season = np.cos(2 * np.pi * (moments.day_of_year - 1) / 365.25)
    np.testing.assert_allclose(found["c: cos(year)"], season, atol=0.03)


@pytest.mark.parametrize(
    ("step", "count", "cycles"),
    [("YS", 9, []), ("MS", 30, ["year"]), ("W", 60, ["year"]), ("D", 30, ["week"]), ("D", 1, [])],
)
def test_only_cycles_that_the_dates_resolve_become_features(encoded, step, count, cycles):
    found = encoded("date", pd.date_range("2020-01-01", periods=count, freq=step), count)
    assert [name[7:-1] for name in found.columns if "sin" in name] == cycles
    assert np.isfinite(found.to_numpy()).all()
