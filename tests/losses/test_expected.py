import numpy as np
import ot
import pytest
import torch
from scipy import stats

from kernode.losses import GridMeasure, Samples, energy_distance, expected_loss
from kernode.losses import sampled_expected_loss as sampled
from kernode.meanfield import Grid

KINDS = ["plain", "weighted", "grid"]


def lopsided(z):
    return (z + 0.3).abs().sum(-1) + z[..., 0]


@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.parametrize("first", KINDS)
@pytest.mark.parametrize("second", KINDS)
def test_values_agree_with_pots_cost_matrices(make, atoms, dim, first, second):
    mu, nu = make(first, dim, 6), make(second, dim, 4)
    (x, a), (y, b) = atoms(mu), atoms(nu)
    for ell, metric in (
        ("absolute", "minkowski"),
        ("squared", "sqeuclidean"),
        (lambda z: z.abs().sum(-1), "cityblock"),
    ):
        assert float(expected_loss(mu, nu, ell)) == pytest.approx(a @ ot.dist(x, y, metric) @ b)
    both, signed = np.concatenate([x, y]), np.concatenate([a, -b])
    energy = -signed @ ot.dist(both, both, "minkowski") @ signed
    assert float(energy_distance(mu, nu)) == pytest.approx(energy, rel=1e-10)


def test_energy_distance_is_the_square_of_scipys(make, atoms):
    mu, nu = make("weighted", 1, 30), make("weighted", 1, 20)
    (x, a), (y, b) = atoms(mu), atoms(nu)
    expected = stats.energy_distance(x[:, 0], y[:, 0], a, b) ** 2
    assert float(energy_distance(mu, nu)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("cells", [([400], [300]), ([20, 25], [30, 11]), ([7, 8, 9], [9, 6, 5])])
@pytest.mark.parametrize("ell", ["absolute", lopsided])
def test_the_fft_agrees_with_direct_sums_on_offset_grids(cells, ell):
    on_grid, as_points, densities = [], [], []
    for counts, lower in zip(cells, (0.0, 0.3), strict=True):
        grid = Grid([lower] * len(counts), [lower + n / 8 for n in counts], counts)
        densities.append(torch.rand(2, *counts, dtype=torch.float64, requires_grad=True))
        masses = densities[-1].flatten(1)
        masses = masses / masses.sum(-1, keepdim=True)
        on_grid.append(GridMeasure(grid, masses.unflatten(1, counts) / grid.cell_volume))
        as_points.append(Samples(grid.points(torch.float64, "cpu").flatten(0, -2), masses))
    results = []
    for measures in (on_grid, as_points):
        loss = expected_loss(*measures, ell)
        results.append([loss, *torch.autograd.grad(loss.sum(), densities, retain_graph=True)])
    torch.testing.assert_close(*results, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("ell", ["absolute", "squared"])
def test_points_far_from_the_origin_lose_no_accuracy(dim, ell):
    x, y = torch.randint(100, (2, 50, dim)).double()
    near, far = expected_loss(x, y, ell), expected_loss(x + 1e8, y + 1e8, ell)
    torch.testing.assert_close(far, near, rtol=1e-9, atol=0)


@pytest.mark.parametrize("dim", [1, 2])
def test_energy_distance_rests_at_its_optimum(dim):
    x = torch.randn(8, dim, dtype=torch.float64)
    assert energy_distance(x, x) < 1e-14
    assert torch.func.grad(energy_distance)(x, x.clone()).abs().max() < 1e-14


@pytest.mark.parametrize(("dim", "ell"), [(1, "absolute"), (2, "squared"), (2, lopsided)])
def test_sampling_is_unbiased_in_value_and_gradient_with_independent_entries(make, dim, ell):
    mu, nu, copies = make("grid", dim, mass=0.9), make("weighted", dim), 400
    density = mu.density.expand(copies, *mu.grid.cells).clone().requires_grad_()
    weights = nu.weights.expand(copies, -1).clone().requires_grad_()
    measures = GridMeasure(mu.grid, density), Samples(nu.points, weights)
    results = []
    for loss in (sampled(*measures, ell, 10, 10), expected_loss(*measures, ell)):
        results.append([loss.detach(), *torch.autograd.grad(loss.sum(), [density, weights])])
    for noisy, exact in zip(*results, strict=True):
        assert ((noisy.mean(0) - exact[0]).abs() < 4.5 * noisy.std(0) / copies**0.5).all()
    assert len(results[0][0].unique()) == copies


def test_a_generator_fixes_the_sampled_value(make):
    mu, nu = make("grid"), make("plain")
    values = [sampled(mu, nu, generator=torch.Generator().manual_seed(s)) for s in (1, 1, 2)]
    assert values[0] == values[1] != values[2]
