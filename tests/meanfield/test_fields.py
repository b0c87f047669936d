"""Fields that the solver knows nothing about, with inputs, backwards and with moving times."""

import math

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck
from torch.distributions import Independent, Normal
from torch.testing import assert_close

import kernode as kn
from kernode.errors import DivergenceError, InputError, StabilityError, UnsupportedError
from kernode.meanfield import Grid, MeanFieldSolver, density_from_distribution, mass, moments

LINE, SMALL = Grid([-4], [4], [120]), Grid([-2], [2], [7])


def normal(mean=0.0, spread=0.4, grid=LINE):
    return density_from_distribution(grid, Normal(torch.tensor(mean), torch.tensor(spread)))


def gap(found, expected, grid=LINE):
    return float(mass(grid, (found - expected).abs().detach()))


def mean_of(density):
    return moments(LINE, density)[0][..., 0]


@pytest.mark.parametrize("steps", [None, 30])
def test_a_function_moves_mass_as_the_layer_does(scheme, boundary, steps):
    w, b = torch.randn(2, 2), torch.randn(2)
    control = kn.FunctionControl(lambda t: w * t.cos(), lambda t: b * t)
    grid, density = Grid([-2, -1], [2, 3], [5, 6]), torch.rand(2, 5, 6)
    found, expected = (
        MeanFieldSolver(field, grid, 1.0, scheme, steps, boundary=boundary).solve(density)
        for field in (lambda t, x: torch.tanh(x @ w.T * t.cos() + b * t), kn.VectorField(control))
    )
    assert_close(found, expected)


@pytest.mark.parametrize(("start", "end"), [(0.0, 1.0), (1.0, -0.5)])
def test_a_stretch_that_varies_in_time_has_its_closed_form(start, end):
    solver = MeanFieldSolver(lambda t, x: t.cos() * x / 2, LINE, end, "weno5", t_start=start)
    times, states = solver.trajectory(normal(0.3), [end, start, (start + end) / 2])
    for time, state in zip(times.tolist(), states, strict=True):
        growth = math.exp((math.sin(time) - math.sin(start)) / 2)
        assert gap(state, normal(0.3 * growth, 0.4 * growth)) < 5e-4


def test_a_batch_of_controls_is_undone_backwards():
    control = kn.PiecewiseControl(torch.randn(3, 2, 1, 1) / 2, torch.randn(3, 2, 1), [0, 0.3, 1])
    field = kn.VectorField(control)
    there = MeanFieldSolver(field, LINE, 1.0, "weno5")(normal())
    back = MeanFieldSolver(field, LINE, 0.0, "weno5", t_start=1.0, paired=True)(there)
    assert max(gap(state, normal()) for state in back) < 1e-3


@pytest.mark.parametrize(("dim", "cells", "tolerance"), [(1, 120, 1e-4), (2, 48, 1e-2)])
def test_log_prob_of_particles_is_the_solved_density(dim, cells, tolerance):
    network, grid = kn.MLPField(dim, width=8, depth=1, inputs=1), Grid([-4] * dim, [4] * dim, cells)
    for parameter in network.requires_grad_(False).parameters():
        parameter.normal_(std=0.4)
    base = Independent(Normal(torch.zeros(dim), 0.6), 1)
    inputs, start = kn.Signal([0, 0.4], [[1.0], [-1.0]]), density_from_distribution(grid, base)
    solved = MeanFieldSolver(network, grid, scheme="weno5")(start, inputs)
    assert gap(solved, start, grid) > 0.1
    # Gauss's two nodes on each axis turn values into cell averages.
    nodes = torch.cartesian_prod(*[torch.tensor([-1, 1]) / 12**0.5] * dim).view(-1, 1, dim)
    points = (grid.points().view(-1, dim) + nodes * grid.spacing[0]).flatten(0, 1)
    models = {kn.NeuralODE(network, method="rk4", steps=5): tolerance}
    if dim == 1:
        models |= {kn.NeuralODE(network): tolerance, kn.ResNet(network, steps=50): 2e-2}
    for model, bound in models.items():
        values = model.log_prob(points, base, inputs).exp().view(len(nodes), *grid.cells)
        assert gap(solved, values.mean(0), grid) < bound


@pytest.mark.parametrize(("hold", "shift"), [("zero", 1.0), ("linear", 0.5)])
@pytest.mark.parametrize("layer", [False, True])
def test_a_short_input_is_not_stepped_over(constant, hold, shift, layer):
    values = torch.tensor([[0.0], [0.0], [1e4], [0.0], [0.0]])
    pulse = kn.Signal([0, 0.5 - 1e-10, 0.5, 0.5001, 1], values, hold)
    field = constant(0.0, 0.0) if layer else lambda t, x, u: u.expand_as(x)
    moved = MeanFieldSolver(field, LINE, scheme="weno5")(normal(), inputs=pulse)
    assert gap(moved, normal(shift)) < 5e-4


def test_an_unmarked_burst_is_found_and_a_marked_one_is_cheap():
    def burst(t, x):
        return torch.full_like(x, 100.0 if 0.613 <= t < 0.623 else 0.0)

    found, marked = (
        MeanFieldSolver(burst, LINE, knots=knots).solve(normal()) for knots in ([], [0.613, 0.623])
    )
    assert abs(mean_of(found.density) - 1) < 0.1 and abs(mean_of(marked.density) - 1) < 1e-9
    assert marked.steps < 30


@pytest.mark.parametrize("seed", range(2))
def test_a_rough_field_keeps_mass_and_sign(scheme, seed):
    torch.manual_seed(seed)
    place, time, rate = torch.rand(3).tolist()

    def rough(t, x):
        spike = 8 * torch.exp(-(((x - place) / 0.1) ** 2).sum(1, True) - ((t - time) / 0.03) ** 2)
        return spike + (9 * x.flip(1) + 40 * rate * t).sin().sign()

    grid, density = Grid([0, 0], [1, 1], [6, 5]), torch.rand(6, 5).round()
    end = MeanFieldSolver(rough, grid, scheme=scheme).solve(density)
    assert end.density.min() >= 0
    assert_close(mass(grid, end.density) + end.outflow, mass(grid, density), rtol=1e-13, atol=0)


def test_too_few_steps_name_a_count_that_works():
    def field(t, x):
        return 5 * (7 * t).sin() * x

    with pytest.raises(StabilityError) as caught:
        MeanFieldSolver(field, SMALL, steps=3)(torch.ones(7))
    assert (
        MeanFieldSolver(field, SMALL, steps=caught.value.required_steps)(torch.ones(7)).min() >= 0
    )


def test_a_field_that_ignores_time_is_called_a_few_times_to_the_same_effect():
    calls = []

    def still(t, x):
        calls.append(1)
        return torch.from_numpy(-x.numpy())

    found = MeanFieldSolver(still, LINE).solve(normal())
    few = len(calls)
    MeanFieldSolver(still, LINE, steps=500)(normal())
    assert len(calls) == 2 * few < found.steps
    assert_close(found, MeanFieldSolver(lambda t, x: 0 * t - x, LINE).solve(normal()))


@pytest.mark.filterwarnings("ignore:To copy construct")
@pytest.mark.parametrize("read", [float, torch.tensor])
def test_no_way_of_reading_the_time_goes_unseen(read):
    solver = MeanFieldSolver(lambda t, x: 0 * x + (read(t) > 0.75), LINE, steps=40)
    assert abs(mean_of(solver(normal())) - 0.25) < 0.03


@pytest.mark.parametrize(("checkpoint", "sign"), [(False, -1), (True, 1)])
def test_gradients_reach_closures_inputs_and_times(checkpoint, sign):
    def solve(gain, values, start, end, time):
        def field(t, x, u):
            return (gain * x + u * t).sin()

        options = {"t_start": sign * start, "checkpoint": checkpoint}
        solver = MeanFieldSolver(field, SMALL, sign * end, "muscl", 4, **options)
        inputs = kn.Signal([-2, 0.33, 2], values, "linear")
        return solver.trajectory(normal(grid=SMALL), sign * torch.stack([time, end]), inputs).states

    given = (0.7, [[0.3], [-0.9], [0.2]], 0.1, 0.8, 0.5)
    assert gradcheck(
        solve, [torch.tensor(value).requires_grad_() for value in given], fast_mode=True
    )


@pytest.mark.parametrize("steps", [None, 40])
def test_the_slope_in_a_time_is_the_velocity_there(steps):
    control = kn.PiecewiseControl(torch.zeros(2, 1, 1), torch.tensor([[1.0], [-0.5]]), [0, 0.4, 2])
    end, times = torch.tensor(1.0).requires_grad_(), torch.tensor([0.7, 0.2]).requires_grad_()
    solver = MeanFieldSolver(kn.VectorField(control, "identity"), LINE, end, "upwind", steps)
    assert_close(torch.autograd.grad(mean_of(solver(normal())), end)[0], torch.tensor(-0.5))
    path = solver.trajectory(normal(), times).states
    slopes = torch.autograd.grad(mean_of(path).sum(), (times, end))
    assert_close(slopes, (torch.tensor([-0.5, 1.0]), torch.tensor(0.0)))


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_a_checkpoint_repeats_the_field_as_it_was(backend):
    network, density = kn.MLPField(1, width=4, depth=1), normal(grid=SMALL)
    given = {
        f"field.{n}": torch.randn_like(p).requires_grad_() for n, p in network.named_parameters()
    }

    def slopes(checkpoint):
        solver = MeanFieldSolver(network, SMALL, steps=16, checkpoint=checkpoint, backend=backend)
        loss = torch.func.functional_call(solver, given, (density,)).square().sum()
        return torch.autograd.grad(loss, [*given.values()])

    assert_close(slopes(True), slopes(False))


def test_vmap_over_fields_needs_given_steps():
    def solve(gain, steps):
        return MeanFieldSolver(lambda t, x: gain * x * t, SMALL, steps=steps)(torch.ones(7))

    gains = torch.tensor([0.5, -1.0])
    assert_close(torch.vmap(solve, (0, None))(gains, 5), torch.stack([solve(g, 5) for g in gains]))
    with pytest.raises(StabilityError):
        torch.vmap(solve, (0, None))(10 * gains, 5)
    with pytest.raises(UnsupportedError, match="Give steps"):
        torch.vmap(solve, (0, None))(gains, None)


def of_x(network):
    return lambda t, x: network(x)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: nn.Linear(1, 1), InputError, r"called as f\(t, x\)"),
        (lambda: lambda t, x, u: x, InputError, "third argument"),
        (lambda: lambda t, x: x[:, 0], InputError, "shape of x"),
        (lambda: of_x(nn.Linear(2, 2)), InputError, "one width"),
        (lambda: kn.MLPField(2), InputError, "2 dimensions"),
        (lambda: of_x(nn.Dropout()), UnsupportedError, "dropout"),
        (lambda: of_x(nn.BatchNorm1d(1)), UnsupportedError, "other points"),
        (lambda: lambda t, x: x.detach().mean(0) - x, UnsupportedError, "other points"),
        (lambda: lambda t, x: 1 / (x + 2), DivergenceError, "not finite"),
        (lambda: lambda t, x: x * (0.5 - t).sqrt(), DivergenceError, "not finite"),
        (lambda: lambda t, x: 1e7 * x, DivergenceError, "steps on cells of width"),
    ],
)
def test_a_field_that_cannot_move_a_density_is_refused(build, error, message):
    with pytest.raises(error, match=message):
        MeanFieldSolver(build(), SMALL)(torch.ones(7))


def test_a_gradient_that_would_be_lost_is_refused():
    end = torch.tensor(1.0, requires_grad=True)
    with pytest.raises(UnsupportedError, match="plain number"):
        MeanFieldSolver(lambda t, x: math.sin(t.item()) * x, SMALL, end)(torch.ones(7))


def test_a_signal_for_each_sample_is_refused():
    inputs = kn.Signal([0.0], torch.ones(1, 3, 1))
    with pytest.raises(InputError, match="no samples"):
        MeanFieldSolver(lambda t, x, u: u * x, SMALL)(torch.ones(7), inputs)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_does_not_stall(constant, dtype):
    solver = MeanFieldSolver(constant(0.0, 1.0).to(dtype), LINE, steps=2000)
    moved = solver(normal().to(dtype))
    assert moved.dtype == mass(LINE, moved).dtype == mean_of(moved).dtype == dtype
    assert abs(mean_of(moved) - 1) < 1e-2 and abs(mass(LINE, moved) - 1) < 1e-2


def test_a_distant_grid_is_right_or_refused_in_float32(constant):
    far, density = Grid([2**23 - 4], [2**23 + 4], [120]), normal().float()
    found = MeanFieldSolver(constant(-1.0, 2.0**23).float(), far)(density)
    assert_close(found, MeanFieldSolver(constant(-1.0, 0.0), LINE)(density))
    assert_close(moments(far, found)[1], moments(LINE, found)[1])
    with pytest.raises(InputError, match="float64"):
        MeanFieldSolver(lambda t, x: 2**23 - x, far)(density)
    with pytest.raises(InputError, match="float64"):
        kn.meanfield.density_from_function(far, lambda x: x[:, 0], dtype=torch.float32)
