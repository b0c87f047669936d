import dataclasses
import math
import pickle

import numpy as np
import pytest
import torch

from kernode.errors import InputError, LimitError
from kernode.meanfield import Grid, density_from_samples


def test_geometry():
    grid = Grid([0, -1], [3, 1], [3, 2])
    assert (grid.dim, grid.spacing, grid.cell_volume) == (2, (1.0, 1.0), 1.0)
    assert grid.edges(1).tolist() == [-1, 0, 1]
    assert grid.centres(0, torch.float32).tolist() == [0.5, 1.5, 2.5]
    assert grid.points()[2, 0].tolist() == [2.5, -0.5]


def test_is_a_plain_value():
    grid = Grid(torch.zeros(2), np.ones(2), np.array([4, 4]))
    assert {grid, Grid([0, 0], [1, 1], 4), pickle.loads(pickle.dumps(grid))} == {grid}
    assert type(grid.lower[0]) is float and type(grid.cells[0]) is int
    with pytest.raises(dataclasses.FrozenInstanceError):
        grid.cells = (2, 2)


@pytest.mark.parametrize(
    "arguments",
    [
        ([0], [1, 1], [2]),
        ([], [], []),
        ([1], [1], [2]),
        ([0], [math.inf], [2]),
        ([math.nan], [1], [2]),
        ([0], [1], [0]),
        ([0], [1], [2.5]),
        ([[0]], [[1]], [2]),
        ([1e15], [1e15 + 1], [100]),
    ],
)
def test_refuses_bad_boxes(arguments):
    with pytest.raises(InputError):
        Grid(*arguments)


def test_around_covers_every_set_with_its_margin():
    grid = Grid.around(torch.tensor([[0.0, 5.0]]), torch.tensor([[4.0, 7.0]]), cells=[3, 4])
    assert grid == Grid([-1, 4.5], [5, 7.5], [3, 4])


@pytest.mark.parametrize("value", [0.0, -3.0, 1e20])
@pytest.mark.parametrize("margin", [0.0, 0.25])
def test_around_copes_with_no_range(value, margin):
    samples = torch.full((3, 1), value)
    grid = Grid.around(samples, cells=5, margin=margin)
    assert density_from_samples(grid, samples).argmax() == 2


@pytest.mark.parametrize(
    "sets",
    [(), (torch.ones(3),), (torch.ones(3, 1), torch.ones(3, 2)), (torch.full((1, 1), math.nan),)],
)
def test_around_refuses_bad_samples(sets):
    with pytest.raises(InputError):
        Grid.around(*sets, cells=4)


def test_points_of_a_huge_grid_are_refused():
    with pytest.raises(LimitError, match="particles"):
        Grid([0] * 3, [1] * 3, 100_000).points()
