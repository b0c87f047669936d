import numpy as np
import pytest
import torch
from scipy import stats

from kernode.errors import InputError
from kernode.meanfield import Grid, mass, moments, quantiles, sample_density

GRID = Grid([0, -2], [1, 4], [4, 3])


def histogram(density, axis):
    marginal = density.sum(1 - axis).numpy()
    return stats.rv_histogram((marginal, GRID.edges(axis).numpy()), density=True)


@pytest.mark.parametrize("axis", [0, 1])
def test_moments_and_quantiles_agree_with_scipy(axis):
    density, levels = torch.rand(2, 4, 3), [0.0, 0.1, 0.5, 0.93, 1.0]
    mean, covariance = moments(GRID, density)
    found = quantiles(GRID, density, levels, axis)
    for k in range(2):
        reference = histogram(density[k], axis)
        assert mean[k, axis].item() == pytest.approx(reference.mean())
        assert covariance[k, axis, axis].item() == pytest.approx(reference.var())
        np.testing.assert_allclose(found[k], reference.ppf(levels), atol=1e-12)


def test_extreme_quantiles_are_the_ends_of_the_support():
    grid, density = Grid([0], [5], [5]), torch.tensor([0.0, 1.0, 0.0, 1.0, 0.0])
    assert quantiles(grid, density, [0.0, 0.5, 1.0]).tolist() == [1.0, 2.0, 4.0]
    assert quantiles(grid, density, 0.25).shape == ()


def test_statistics_are_differentiable():
    def statistics(density):
        return mass(GRID, density), *moments(GRID, density), quantiles(GRID, density, [0.3], 1)

    assert torch.autograd.gradcheck(statistics, torch.rand(4, 3, requires_grad=True))


def test_samples_follow_the_density():
    density = torch.rand(2, 4, 3) ** 4
    samples = sample_density(GRID, density, 50_000)
    mean, covariance = moments(GRID, density)
    for k in range(2):
        torch.testing.assert_close(samples[k].mean(0), mean[k], atol=0.03, rtol=0)
        torch.testing.assert_close(samples[k].T.cov(), covariance[k], atol=0.01, rtol=0.03)
        assert stats.kstest(samples[k, :, 1], histogram(density[k], 1).cdf).pvalue > 1e-3


def test_a_generator_repeats_the_samples():
    draws = [
        sample_density(GRID, torch.ones(4, 3), 5, torch.Generator().manual_seed(1))
        for _ in range(2)
    ]
    assert torch.equal(*draws)


@pytest.mark.parametrize(
    "call",
    [
        lambda: mass(GRID, torch.ones(3, 4)),
        lambda: quantiles(GRID, torch.ones(4, 3), [50]),
        lambda: quantiles(GRID, torch.ones(4, 3), [0.5], axis=2),
        lambda: sample_density(GRID, torch.zeros(4, 3), 1),
        lambda: sample_density(GRID, torch.ones(4, 3), 1.5),
    ],
)
def test_bad_input_is_refused(call):
    with pytest.raises(InputError):
        call()
