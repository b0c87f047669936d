import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kernode.losses import GridMeasure, Samples, sliced_wasserstein, wasserstein
from kernode.losses.transport import directions
from kernode.meanfield import Grid

ORDERS = [1, 1.5, 2, 3]


@given(
    kinds=st.tuples(*[st.sampled_from(["plain", "weighted"])] * 2),
    sizes=st.tuples(st.integers(1, 6), st.integers(1, 6)),
    p=st.sampled_from(ORDERS),
)
def test_samples_agree_with_pot(make, atoms, kinds, sizes, p):
    mu, nu = (make(kind, 1, size) for kind, size in zip(kinds, sizes, strict=True))
    (x, a), (y, b) = atoms(mu), atoms(nu)
    expected = ot.emd2(a, b, np.abs(x - y.T) ** p)
    assert float(wasserstein(mu, nu, p, power=True)) == pytest.approx(expected, rel=1e-12)
    assert float(wasserstein(mu, nu, p)) == pytest.approx(expected ** (1 / p), rel=1e-12)


@pytest.mark.parametrize("p", ORDERS)
@pytest.mark.parametrize("kind", ["plain", "weighted", "grid"])
def test_grids_agree_with_pot_on_finely_split_cells(make, atoms, kind, p):
    def split(measure):
        if isinstance(measure, GridMeasure):
            grid = measure.grid
            fine = Grid(grid.lower, grid.upper, [grid.cells[0] * 4000])
            measure = GridMeasure(fine, measure.density.repeat_interleave(4000))
        points, weights = atoms(measure)
        return points[:, 0], weights

    mu, nu = make(kind, 1, 4), make("grid", 1, 7)
    nu.density[[0, 3]] = 0
    (x, a), (y, b) = split(mu), split(nu)
    expected = ot.wasserstein_1d(x, y, a, b, p)
    assert float(wasserstein(mu, nu, p, power=True)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("p", ORDERS)
@pytest.mark.parametrize("shift", [1e-6, 0.013, 7.0])
def test_a_shift_smaller_than_a_cell_is_measured_exactly(make, shift, p):
    mu = make("grid")
    moved = Grid([mu.grid.lower[0] + shift], [mu.grid.upper[0] + shift], mu.grid.cells)
    points = Samples(torch.zeros(1, 1, dtype=torch.float64))
    assert wasserstein(points, points, p) == 0
    distance = wasserstein(mu, GridMeasure(moved, mu.density), p, power=True)
    assert float(distance) == pytest.approx(shift**p, rel=1e-9, abs=1e-14)


@pytest.mark.parametrize("p", ORDERS)
def test_an_empty_cell_has_the_one_sided_derivative(make, p):
    mu, nu = make("grid", 1, 9, mass=0.99), make("grid", 1, 6)
    mu.density[[0, 1, 4, 8]] = 0
    nu.density[[0, 5]] = 0

    def loss(density):
        return wasserstein(GridMeasure(mu.grid, density), nu, p, power=True)

    stepped = mu.density + 1e-8 * torch.eye(9, dtype=torch.float64)
    slopes = (loss(stepped) - loss(mu.density)) / 1e-8
    torch.testing.assert_close(torch.func.grad(loss)(mu.density), slopes, rtol=0, atol=1e-6)


@pytest.mark.parametrize("kind", ["plain", "weighted", "grid"])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("p", [1, 2])
def test_sliced_agrees_with_pot(make, atoms, kind, dim, p):
    mu, nu = make(kind, dim, 6), make("plain", dim, 6)
    (x, a), (y, b) = atoms(mu), atoms(nu)
    lines = directions(dim, 10, 3).T
    expected = ot.sliced_wasserstein_distance(x, y, a, b, p=p, projections=lines)
    assert float(sliced_wasserstein(mu, nu, p, 10, seed=3)) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_spread_directions_measure_a_shift_exactly(dim):
    x, shift = torch.randn(20, dim, dtype=torch.float64), torch.randn(dim, dtype=torch.float64)
    torch.testing.assert_close(sliced_wasserstein(x, x + shift), shift.norm() / dim**0.5)


def test_sliced_is_exact_on_the_line_and_leaves_the_global_generator_alone(make):
    mu, nu, x = make("grid", mass=0.9), make("weighted"), torch.randn(2, 9, 3)
    state = torch.get_rng_state()
    assert sliced_wasserstein(mu, nu) == wasserstein(mu, nu)
    assert sliced_wasserstein(*x) == sliced_wasserstein(*x) != sliced_wasserstein(*x, seed=1)
    assert torch.equal(state, torch.get_rng_state())


def test_the_numpy_sort_keeps_every_kind_of_derivative():
    x, y, push = torch.randn(3, 6, 1, dtype=torch.float64)
    expected = torch.autograd.functional.jacobian(lambda z: wasserstein(z, y), x)
    torch.testing.assert_close(torch.func.grad(wasserstein)(x, y), expected)
    with torch.autograd.forward_ad.dual_level():
        dual = wasserstein(torch.autograd.forward_ad.make_dual(x, push), y)
        slope = torch.autograd.forward_ad.unpack_dual(dual).tangent
    torch.testing.assert_close(slope, (expected * push).sum())
