import numpy as np
import pytest
import torch
from scipy.stats import norm

from kernode.data import BUILTIN_TABLES, builtin_table, transport_example
from kernode.errors import DataError

# Rows, inputs and classes.
SHAPES = {
    "iris": (150, 4, 3),
    "wine": (178, 13, 3),
    "breast_cancer": (569, 30, 2),
    "moons": (500, 2, 2),
    "circles": (500, 2, 2),
    "diabetes": (442, 10, None),
    "wave": (500, 1, None),
}


@pytest.mark.parametrize("name", BUILTIN_TABLES)
def test_tables_are_complete_and_repeatable(name):
    table, (rows, width, classes) = builtin_table(name), SHAPES[name]
    inputs = table.numeric_columns(exclude=["label" if classes else "target"])
    assert table.numbers(inputs).shape == (rows, width)
    assert torch.equal(table.numbers(inputs), builtin_table(name).numbers(inputs))
    assert not classes or len(set(table.labels("label"))) == classes
    assert table.notes == []


def test_diabetes_is_in_its_own_units():
    assert builtin_table("diabetes").numbers("age")[0].item() == 59


@pytest.mark.parametrize("count", [1, 7, 400])
def test_transport_quantiles(count):
    source, target = (sample.numpy() for sample in transport_example(count))
    levels = (np.arange(count)[:, None] + 0.5) / count
    np.testing.assert_allclose(norm.cdf(source, 0, 0.5), levels, atol=1e-14, rtol=0)
    mixture = (norm.cdf(target, -1, 0.2) + norm.cdf(target, 1.5, 0.3)) / 2
    np.testing.assert_allclose(mixture, levels, atol=1e-14, rtol=0)


def test_bad_input():
    with pytest.raises(DataError, match="Did you mean 'iris'"):
        builtin_table("irs")
    with pytest.raises(DataError, match="count"):
        transport_example(0)
