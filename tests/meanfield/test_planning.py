import math

import pytest
import torch

import kernode as kn
from kernode.errors import DivergenceError, StabilityError
from kernode.meanfield import Grid, MeanFieldSolver, mass

GRID = Grid([-1], [1], [10])


def solver_for(control, activation="identity", grid=GRID, **options):
    return MeanFieldSolver(kn.VectorField(control, activation), grid, **options)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_control_does_not_depend_on_its_batch(make_control, scheme, dim):
    speeds = torch.tensor([1.0, 0.0, 2.5, 0.3])
    w, b = torch.randn(4, 2, dim, dim) * speeds.view(4, 1, 1, 1), torch.randn(4, 2, dim) / 4
    grid, density = Grid([-1] * dim, [1] * dim, 6), torch.rand(2, *[6] * dim)
    together = solver_for(make_control(w, b), grid=grid, scheme=scheme).solve(density)
    assert len(together.steps.unique()) > 1
    for k in range(4):
        alone = solver_for(make_control(w[k], b[k]), grid=grid, scheme=scheme).solve(density)
        for batched, single in zip(together, alone, strict=True):
            torch.testing.assert_close(batched[k], single, rtol=0, atol=1e-11)


@pytest.mark.parametrize("linear", [False, True])
def test_the_result_is_continuous_where_a_step_is_added(scheme, linear):
    # At this speed two steps of Courant number 0.25 just cross the interval.
    b = (0.1 + torch.tensor([-1e-10, 1e-10])).view(2, 1, 1) * torch.tensor([[0.5], [1.0]])
    control = kn.PiecewiseLinearControl(torch.zeros(2, 1, 1), b, [0, 1])
    control = control if linear else kn.ConstantControl(torch.zeros(1, 1), b[:, 1])
    solution = solver_for(control, scheme=scheme, cfl=0.25).solve(torch.rand(10))
    assert solution.steps.tolist() == [2, 3]
    torch.testing.assert_close(*solution.density, rtol=0, atol=1e-8)


@pytest.mark.parametrize("steps", [None, 77])
def test_steps_land_on_the_knots(steps):
    control = kn.PiecewiseControl(torch.zeros(2, 1, 1), [[2.0], [-1.0]], [0, 0.313, 1])
    grid, density = Grid([-20], [20], [200]), torch.eye(200)[100]
    moved = solver_for(control, grid=grid, steps=steps)(density)
    # Upwind moves the mean at exactly a uniform speed.
    shift = ((moved - density) * grid.centres(0)).sum()
    assert shift.item() == pytest.approx(2 * 0.313 - 0.687, abs=1e-12)


def test_too_few_steps_name_a_count_that_works(make_control, scheme):
    control = make_control(3 * torch.randn(2, 2, 1, 1), torch.randn(2, 2, 1))
    with pytest.raises(StabilityError) as caught:
        solver_for(control, "gcu", scheme=scheme, steps=1)(torch.ones(10))
    steps = caught.value.required_steps
    assert f"steps={steps}," in str(caught.value)
    solution = solver_for(control, "gcu", scheme=scheme, steps=steps).solve(torch.rand(10))
    assert solution.density.min() >= 0 and (solution.steps >= steps).all()


def test_a_step_exactly_on_the_bound_is_accepted_and_is_the_least(constant):
    grid, density = Grid([0], [3], [30]), torch.rand(30)
    with pytest.raises(StabilityError) as caught:
        MeanFieldSolver(constant(0.0, 0.7), grid, steps=6)(density)
    assert caught.value.required_steps == 7
    moved = MeanFieldSolver(constant(0.0, 0.7), grid, steps=7)(density)
    torch.testing.assert_close(moved, torch.cat([torch.zeros(7), density[:-7]]))
    assert moved.min() >= 0


def test_a_cell_that_empties_both_ways_counts_both(constant):
    solver = MeanFieldSolver(constant(50.0, 0.0, "tanh"), Grid([-1], [1], [5]), steps=4)
    with pytest.raises(StabilityError) as caught:
        solver(torch.ones(5))
    assert caught.value.required_steps == 5


def pulse(z):
    return 1 + 9 * (-(((z - 0.26) / 0.01) ** 2)).exp()


@pytest.mark.parametrize("scheme", ["upwind", "muscl"])
@pytest.mark.parametrize("linear", [False, True])
def test_a_peak_between_the_probes_keeps_the_cfl_bound(scheme, linear):
    control = kn.PiecewiseLinearControl(torch.zeros(2, 1, 1), [[0.0], [1.0]], [0, 1])
    control = control if linear else kn.FunctionControl(torch.zeros(1, 1), lambda t: t.view(1))
    grid, density = Grid([0], [1], [40]), (torch.arange(40) % 2).double()
    solution = solver_for(control, pulse, grid, scheme=scheme, boundary="periodic").solve(density)
    assert solution.steps >= 390 and solution.density.min() >= 0
    assert mass(grid, solution.density).item() == pytest.approx(0.5, abs=1e-13)


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e12, 1e308])
@pytest.mark.parametrize("steps", [None, 40])
def test_a_diverging_control_spoils_no_other(make_control, bad, steps):
    w = (0.5 * torch.randn(2, 1, 1)).requires_grad_()
    b = torch.tensor([[[0.1], [0.2]], [[0.1], [bad]], [[-0.3], [0.4]]])
    density = torch.rand(10, requires_grad=True)
    with pytest.raises((DivergenceError, StabilityError)):
        solver_for(make_control(w, b), steps=steps)(density)
    mixed = solver_for(make_control(w, b), steps=steps, on_divergence="nan").solve(density)
    clean = solver_for(make_control(w, b[::2]), steps=steps)(density)
    assert mixed.density[1].isnan().all() and mixed.outflow[1].isnan() and mixed.steps[1] == 0
    torch.testing.assert_close(mixed.density[::2], clean)
    torch.testing.assert_close(
        torch.autograd.grad(mixed.density[::2].square().sum(), (w, density)),
        torch.autograd.grad(clean.square().sum(), (w, density)),
    )


def test_the_error_names_the_control_and_the_remedy(constant):
    solver = MeanFieldSolver(constant(0.0, [[0.1, 0.1], [9.0, 0.1]]), GRID, max_steps=20)
    with pytest.raises(DivergenceError, match=r"Control \[1, 0\].*max_steps=20"):
        solver(torch.ones(10))


@pytest.mark.parametrize("steps", [None, 5])
def test_a_bounded_activation_does_not_hide_an_infinite_bias(constant, steps):
    with pytest.raises(DivergenceError):
        MeanFieldSolver(constant(1.0, math.inf, "tanh"), GRID, steps=steps)(torch.ones(10))


def test_backward_works_when_every_control_diverges(constant, boundary):
    b = torch.tensor([math.nan], requires_grad=True)
    solver = MeanFieldSolver(constant(0.0, b), GRID, boundary=boundary, on_divergence="nan")
    solution = solver.solve(torch.ones(10))
    solution.density.sum().backward()
    assert solution.density.isnan().all() and solution.outflow.isnan().all() and b.grad == 0
