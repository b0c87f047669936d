import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal, Normal

import kernode as kn
from kernode.meanfield import (
    Grid,
    MeanFieldSolver,
    density_from_distribution,
    density_from_function,
    mass,
    moments,
    quantiles,
)


def l1_error(solver, start, end):
    moved = solver(density_from_distribution(solver.grid, start))
    return mass(solver.grid, (moved - density_from_distribution(solver.grid, end)).abs()).item()


def fitted_order(cells, errors):
    return -np.polyfit(np.log(cells), np.log(errors), 1)[0]


def test_the_papers_experiment_matches_an_independent_prototype(constant):
    grid = Grid([0], [3], [30])
    solver = MeanFieldSolver(constant([0.12, 0.24], [0.0012, 0.0024], "relu"), grid, steps=100)
    density = solver(density_from_distribution(grid, Normal(1.5, 0.1)))
    found = [mass(grid, density), mass(grid, density * grid.centres(0)), density.amax(-1)]
    expected = [
        [0.9999996817627888, 0.9995783648565562],
        [1.698767574392109, 1.9212656266323134],
        [2.1687748669339917, 1.552756818598252],
    ]
    np.testing.assert_allclose(torch.stack(found), expected, rtol=1e-9)


def test_upwind_is_forward_euler_on_upwind_fluxes_of_either_sign(constant):
    grid, density = Grid([-1], [1], [12]), torch.rand(12)
    found = MeanFieldSolver(constant(-1.3, 0.2, "tanh"), grid, steps=20)(density)
    velocity, expected = np.tanh(-1.3 * np.linspace(-1, 1, 13) + 0.2), density.numpy()
    for _ in range(20):
        padded = np.pad(expected, 1)
        expected = (
            expected - np.diff(velocity * np.where(velocity > 0, padded[:-1], padded[1:])) * 0.3
        )
    np.testing.assert_allclose(found, expected, atol=1e-13)


ORDERS = [
    ("upwind", [200, 400, 800], 0.9),
    ("muscl", [100, 200, 400], 1.8),
    ("weno5", [50, 100, 200], 4.0),
]


@pytest.mark.parametrize(("scheme", "cells", "order"), ORDERS)
@pytest.mark.parametrize("w", [0.5, -0.4])
def test_order_against_a_linear_push_forward(constant, scheme, cells, order, w):
    end = Normal(0.3 * math.expm1(w) / w, 0.4 * math.exp(w))
    solvers = [MeanFieldSolver(constant(w, 0.3), Grid([-4], [5], n), 1.0, scheme) for n in cells]
    assert fitted_order(cells, [l1_error(s, Normal(0.0, 0.4), end) for s in solvers]) >= order


@pytest.mark.parametrize(("scheme", "cells", "order"), ORDERS)
def test_order_against_a_tanh_push_forward(constant, scheme, cells, order):
    w, b, start, errors = 0.6, -0.2, Normal(0.0, 0.4), []
    for count in cells:
        grid = Grid([-4], [4], count)
        # Along this flow sinh(w x + b) grows as exp(w t).
        origins = (((w * grid.edges(0) + b).sinh() * math.exp(-w)).asinh() - b) / w
        solver = MeanFieldSolver(constant(w, b, "tanh"), grid, scheme=scheme)
        moved = solver(density_from_distribution(grid, start))
        errors.append((moved * grid.cell_volume - start.cdf(origins).diff()).abs().sum().item())
    assert fitted_order(cells, errors) >= order


@pytest.mark.parametrize(("scheme", "cells", "order"), ORDERS)
@pytest.mark.parametrize("kind", ["linear", "function"])
def test_a_control_that_varies_in_time_keeps_the_order(scheme, cells, order, kind):
    # With b = w, x + 1 grows by exp(∫w), and ∫w is 0.25 for both.
    if kind == "linear":
        b = torch.tensor([[-0.3], [0.6], [0.1]])
        control = kn.PiecewiseLinearControl(b[..., None], b, [0.0, 0.5, 1.0])
    else:
        control = kn.FunctionControl(lambda t: t.view(1, 1) ** 3, lambda t: t.view(1) ** 3)
    field, end = kn.VectorField(control, "identity"), Normal(math.expm1(0.25), 0.4 * math.exp(0.25))
    solvers = [MeanFieldSolver(field, Grid([-4], [4], n), scheme=scheme) for n in cells]
    assert fitted_order(cells, [l1_error(s, Normal(0.0, 0.4), end) for s in solvers]) >= order


def test_weno5_is_as_accurate_as_sharpclaw(constant):
    solver = MeanFieldSolver(constant(0.0, 1.0), Grid([0], [3], [400]), scheme="weno5")
    assert l1_error(solver, Normal(1.0, 0.1), Normal(2.0, 0.1)) <= 4.0e-5


def pushed(normal, matrix):
    return MultivariateNormal(matrix @ normal.mean, matrix @ normal.covariance_matrix @ matrix.T)


@pytest.mark.parametrize(
    ("scheme", "cells", "order", "error"),
    [
        ("upwind", [64, 128], 0.8, 0.1),
        ("muscl", [32, 64], 1.8, 0.01),
        ("weno5", [24, 48], 1.8, 0.01),
    ],
)
def test_rotation_with_shear_matches_the_exact_gaussian(scheme, cells, order, error):
    w = torch.tensor([[0.1, -1.2], [0.6, -0.1]])
    start = MultivariateNormal(torch.tensor([0.6, 0.0]), torch.diag(torch.tensor([0.3, 0.2])))
    field = kn.VectorField(kn.ConstantControl(w, torch.zeros(2)), "identity")
    solvers = [MeanFieldSolver(field, Grid([-3, -3], [3, 3], n), 0.5, scheme) for n in cells]
    errors = [l1_error(s, start, pushed(start, torch.matrix_exp(w / 2))) for s in solvers]
    assert fitted_order(cells, errors) >= order and errors[-1] < error


def test_three_dimensions_with_weights_that_do_not_commute():
    w = 0.3 * torch.tensor(
        [[[0, -2, 0], [1, 0, 1], [0, 0, -1]], [[1, 0, 0], [0, 0, -2], [1, 2, 0]]]
    )
    start = MultivariateNormal(torch.tensor([0.5, 0.0, -0.3]), 0.4 * torch.eye(3))
    field = kn.VectorField(kn.PiecewiseControl(w, torch.zeros(2, 3), [0, 0.3, 1]), "identity")
    solver = MeanFieldSolver(field, Grid([-3] * 3, [3.5] * 3, [18, 17, 16]), scheme="weno5")
    end = pushed(start, torch.matrix_exp(0.7 * w[1]) @ torch.matrix_exp(0.3 * w[0]))
    assert l1_error(solver, start, end) < 0.03
    mean, _ = moments(solver.grid, solver(density_from_distribution(solver.grid, start)))
    torch.testing.assert_close(mean, end.mean, atol=3e-3, rtol=0)


@pytest.mark.parametrize(("scheme", "order"), [("upwind", 0.9), ("muscl", 1.8), ("weno5", 4.0)])
def test_periodic_transport_returns_after_one_turn(constant, scheme, order):
    cells, errors = [20, 40, 80], []
    for count in cells:
        grid = Grid([0], [2 * math.pi], count)
        density = density_from_function(grid, lambda x: 2 + x[:, 0].sin())
        solver = MeanFieldSolver(constant(0.0, -2 * math.pi), grid, 1, scheme, boundary="periodic")
        errors.append(mass(grid, (solver(density) - density).abs()).item())
    assert fitted_order(cells, errors) >= order


@pytest.mark.parametrize("speed", [1.0, -1.0])
def test_outflow_is_the_mass_beyond_the_boundary(constant, scheme, speed):
    grid = Grid([-1], [1], [100])
    solver = MeanFieldSolver(constant(0.0, speed), grid, 0.9, scheme)
    solution = solver.solve(density_from_distribution(grid, Normal(0.0, 0.2)))
    assert solution.outflow.item() == pytest.approx(stats.norm.sf(0.5), abs=5e-3)


def test_a_wall_gathers_the_mass_in_its_last_cell(constant, scheme):
    solver = MeanFieldSolver(constant(0.0, 1.0), Grid([0], [1], [10]), 4.0, scheme, boundary="wall")
    solution = solver.solve(torch.ones(10))
    assert solution.outflow == 0 and solution.density[-1].item() == pytest.approx(10, abs=1e-3)


def test_particles_converge_to_the_density_at_the_monte_carlo_rate(constant):
    field, grid, counts = constant(1.5, -0.2, "tanh"), Grid([-4], [4], [200]), [30, 300, 3000]
    start = Normal(0.0, 0.5)
    density = MeanFieldSolver(field, grid, scheme="weno5")(density_from_distribution(grid, start))
    exact = quantiles(grid, density, (torch.arange(30_000) + 0.5) / 30_000)
    distances = []
    for count in counts:
        clouds = kn.NeuralODE(field, method="rk4", steps=10)(start.sample((30, count, 1)))
        ordered = clouds[..., 0].sort().values.repeat_interleave(30_000 // count, -1)
        distances.append((ordered - exact).abs().mean().item())
    assert fitted_order(counts, distances) == pytest.approx(0.5, abs=0.07)
