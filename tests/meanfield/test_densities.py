import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

from kernode.errors import InputError, LimitError
from kernode.meanfield import (
    Grid,
    density_from_distribution,
    density_from_function,
    density_from_samples,
    mass,
)


def averages(grid, reference, axis=0):
    edges = grid.edges(axis).numpy()
    rising, falling = np.diff(reference.cdf(edges)), -np.diff(reference.sf(edges))
    return np.where(edges[:-1] > reference.median(), falling, rising) / grid.spacing[axis]


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("weighted", [False, True])
def test_binning_agrees_with_numpy(dim, weighted):
    grid = Grid([0] * dim, [1] * dim, [3, 4, 5][:dim])
    samples = torch.cat([torch.rand(500, dim), torch.zeros(1, dim), torch.ones(1, dim)])
    weights = torch.rand(502) if weighted else None
    expected, _ = np.histogramdd(samples.numpy(), grid.cells, [(0, 1)] * dim, True, weights)
    np.testing.assert_allclose(density_from_samples(grid, samples, weights), expected, rtol=1e-12)


def test_strays_are_refused_unless_told_otherwise():
    grid, samples = Grid([0], [2], [2]), torch.tensor([[0.5], [9.0]])
    with pytest.raises(InputError, match="1 of 2 samples"):
        density_from_samples(grid, samples)
    assert density_from_samples(grid, samples, outside="clamp").tolist() == [0.5, 0.5]
    assert density_from_samples(grid, samples, outside="drop").tolist() == [0.5, 0.0]


def test_binning_is_differentiable_in_the_weights():
    grid, samples = Grid([0], [1], [3]), torch.rand(6, 1)
    weights = torch.rand(6, requires_grad=True)
    assert torch.autograd.gradcheck(lambda w: density_from_samples(grid, samples, w), weights)


@pytest.mark.parametrize("weights", [[1.0], [1.0, -1.0], [0.0, 0.0], [1.0, math.nan]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(InputError, match="weights"):
        density_from_samples(Grid([0], [1], [2]), torch.rand(2, 1), weights)


@pytest.mark.parametrize(
    ("build", "reference"),
    [
        (lambda: D.Normal(1.5, 0.25), stats.norm(1.5, 0.25)),
        (lambda: D.Normal(torch.tensor([1.5]), 0.25), stats.norm(1.5, 0.25)),
        (lambda: D.Uniform(0.33, 2.0), stats.uniform(0.33, 1.67)),
        (lambda: D.Exponential(10.0), stats.expon(scale=0.1)),
        (lambda: D.Laplace(1.0, 0.1), stats.laplace(1.0, 0.1)),
        (lambda: D.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
        (lambda: D.Gamma(0.5, 2.0), stats.gamma(0.5, scale=0.5)),
        (lambda: D.Beta(2.0, 3.0), stats.beta(2, 3)),
        (lambda: D.StudentT(3.0), stats.t(3)),
    ],
)
def test_scalar_distributions_are_accurate_far_into_the_tails(build, reference):
    grid = Grid([-2], [6], [64])
    density = density_from_distribution(grid, build())
    np.testing.assert_allclose(density, averages(grid, reference), rtol=1e-6)
    np.testing.assert_allclose(density, averages(grid, reference), atol=1e-11, rtol=0)


def test_mixtures_of_products_are_exact_even_when_narrower_than_a_cell():
    grid = Grid([-1, -2], [2, 2], [6, 5])
    loc, scale = torch.tensor([[0.1, 0.0], [1.0, -1.0]]), torch.tensor([[1e-4, 1.0], [0.3, 0.2]])
    parts = D.Independent(D.Normal(loc, scale), 1)
    mixture = D.MixtureSameFamily(D.Categorical(torch.tensor([0.25, 0.75])), parts)
    expected = sum(
        share * np.outer(*(averages(grid, stats.norm(m[a], s[a]), a) for a in range(2)))
        for share, m, s in zip([0.25, 0.75], loc.numpy(), scale.numpy(), strict=True)
    )
    np.testing.assert_allclose(density_from_distribution(grid, mixture), expected, rtol=1e-10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_correlated_normal_has_the_orthant_mass_of_the_closed_form(dtype):
    covariance = torch.tensor([[1.0, 0.5], [0.5, 1.0]], dtype=dtype)
    normal = D.MultivariateNormal(torch.zeros(2, dtype=dtype), covariance)
    grid = Grid([0, 0], [9, 9], 6)
    density = density_from_distribution(grid, normal)
    assert density.dtype == dtype
    assert mass(grid, density).item() == pytest.approx(1 / 3, abs=1000 * torch.finfo(dtype).eps)


def test_a_distribution_passes_gradients_to_its_parameters():
    def density(loc, scale):
        return density_from_distribution(Grid([-1], [2], [5]), D.Normal(loc, scale))

    inputs = [torch.tensor(value, requires_grad=True) for value in (0.3, 0.7)]
    assert torch.autograd.gradcheck(density, inputs)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: D.Poisson(1.0), "discrete"),
        (lambda: D.Normal(torch.zeros(2), 1.0), "Independent"),
        (lambda: math.exp, "density_from_function"),
        (
            lambda: D.TransformedDistribution(D.Exponential(1.0), D.AffineTransform(0.5, 1.0)),
            "support",
        ),
    ],
)
def test_unusable_distributions_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        density_from_distribution(Grid([0], [1], [4]), build())


def test_a_function_is_averaged_not_sampled():
    grid = Grid([0, 0], [2, 1], [2, 3])
    density = density_from_function(grid, lambda x: x[:, 0].exp() * x[:, 1] ** 2)
    expected = torch.outer(grid.edges(0).exp().diff(), (grid.edges(1) ** 3).diff())
    torch.testing.assert_close(density, expected, rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: -x[:, 0],
        lambda x: x.sum(),
        lambda x: x[:, 0] * math.nan,
        lambda x: x[:, 0] * 0,
        lambda x: (-(((x[:, 0] - 0.25) / 1e-6) ** 2)).exp(),
    ],
)
def test_unusable_functions_are_refused(fn):
    with pytest.raises(InputError):
        density_from_function(Grid([0], [1], [2]), fn)


@pytest.mark.parametrize(
    "build",
    [
        lambda grid: density_from_samples(grid, torch.rand(2, 3)),
        lambda grid: density_from_function(grid, lambda x: x[:, 0]),
        lambda grid: density_from_distribution(grid, D.Independent(D.Normal(torch.zeros(3), 1), 1)),
    ],
)
def test_a_huge_grid_is_refused(build):
    with pytest.raises(LimitError, match="particles"):
        build(Grid([0] * 3, [1] * 3, 100_000))
