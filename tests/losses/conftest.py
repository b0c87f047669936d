from functools import partial

import pytest
import torch

from kernode import losses
from kernode.meanfield import Grid


def _sampled(mu, nu):
    generator = torch.Generator().manual_seed(0)
    return losses.sampled_expected_loss(mu, nu, samples=20, repeats=3, generator=generator)


EXACT = {
    "expected": losses.expected_loss,
    "expected_squared": partial(losses.expected_loss, ell="squared"),
    "expected_wavy": partial(losses.expected_loss, ell=lambda z: (3 * z + 1).sum(-1).sin()),
    "energy": losses.energy_distance,
    "w1": partial(losses.sliced_wasserstein, p=1, projections=4),
    "w2": partial(losses.sliced_wasserstein, p=2, projections=4),
    "w1.5_power": partial(losses.sliced_wasserstein, p=1.5, projections=4, power=True),
}


@pytest.fixture(params=EXACT)
def exact_loss(request):
    return EXACT[request.param]


@pytest.fixture(params=[*EXACT, "sampled"])
def any_loss(request):
    return EXACT.get(request.param, _sampled)


@pytest.fixture
def make():
    """Return a builder of random float64 measures of a given kind."""

    def build(kind, dim=1, size=5, batch=(), mass=1.0):
        if kind == "grid":
            grid = Grid([-1.0] * dim, [1.5] * dim, [size] + [3] * (dim - 1))
            density = torch.rand(*batch, *grid.cells, dtype=torch.float64) + 0.1
            total = density.sum(tuple(range(-dim, 0)), keepdim=True) * grid.cell_volume
            return losses.GridMeasure(grid, density / total * mass)
        points = torch.randn(*batch, size, dim, dtype=torch.float64)
        if kind == "plain":
            return losses.Samples(points)
        return losses.Samples(points, torch.rand(*batch, size, dtype=torch.float64) + 0.1)

    return build


@pytest.fixture
def atoms():
    """Return a map from an unbatched measure to NumPy points and weights."""

    def split(measure):
        if isinstance(measure, losses.GridMeasure):
            points = measure.grid.points(torch.float64, "cpu").reshape(-1, measure.grid.dim)
            weights = measure.density.flatten()
        else:
            points = measure.points
            weights = torch.ones_like(points[:, 0]) if measure.weights is None else measure.weights
        return points.numpy(), (weights / weights.sum()).numpy()

    return split
