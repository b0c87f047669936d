"""``minimize`` with ``outer``, against closed forms and SciPy's solvers."""

import io
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares, lsq_linear, minimize

import kernode as kn
from kernode.surrogate import KERNELS
from kernode.training import ControlSpace, ParticleFlow
from kernode.training.problem import sum_of_squares

BOX = [-2.0, -2.0], [2.0, 2.0]
TIMES = torch.linspace(0, 3, 25, dtype=torch.float64)
COUNTS = (20 * (-TIMES).exp() + 2 + 2 * (7 * TIMES).sin()).round()
DECAY_BOX = [1.0, 0.1, 0.1], [50.0, 5.0, 10.0]


def valley(p):
    return torch.stack([10 * (p[:, 1] - p[:, 0] ** 2), 1 - p[:, 0]], 1)


def decay(p):
    return p[:, :1] * (-p[:, 1:2] * TIMES).exp() + p[:, 2:]


def solve(outputs, lower, upper, budget, seed=0, outer=sum_of_squares, **options):
    return kn.minimize(outputs, lower, upper, budget, seed, outer=outer, **options)


@pytest.mark.parametrize(("dim", "most"), [(2, 14), (4, 35)])
def test_a_hidden_control_takes_few_evaluations(dim, most):
    space = ControlSpace(dim, t_final=2.0, w_bounds=(-1.0, 1.0), b_bounds=(-1.0, 1.0))
    flow, needed = ParticleFlow("tanh", steps=10, backend="torch"), []
    for seed in range(10):
        samples = torch.randn(64, dim, dtype=torch.float64)
        hidden = 1.6 * torch.rand(1, space.size, dtype=torch.float64) - 0.8

        def residuals(p, samples=samples, end=flow.advance(space, hidden, samples)):  # noqa: B008
            return (flow.advance(space, p, samples) - end).flatten(1) / 8

        needed.append(solve(residuals, *space.box(), 50, seed, target_loss=1e-6).evaluations)
    assert np.median(needed) <= most


@pytest.mark.parametrize("kernel", KERNELS)
def test_large_residuals_end_at_scipys_minimum(kernel):
    def residuals(p):
        return decay(p) - COUNTS

    best = solve(residuals, *DECAY_BOX, 60, kernel=kernel, stop_on_convergence=True)
    exact = least_squares(lambda p: residuals(torch.tensor(p)[None])[0], [20.0, 1, 2], ftol=1e-14)
    assert best.stop_reason == "converged"
    assert best.loss == pytest.approx(2 * exact.cost, rel=1e-8)
    assert best.x.tolist() == pytest.approx(exact.x, rel=1e-3)


OUTERS = {
    "weighted": lambda y: ((y - COUNTS).square() / COUNTS).sum(-1) - 7,
    "correlated": lambda y: (y - COUNTS).cumsum(-1).square().sum(-1),
    "norm": lambda y: (y - COUNTS).norm(dim=-1),
    "huber": lambda y: torch.nn.functional.huber_loss(y - COUNTS, 0 * y, reduction="none").sum(-1),
    "poisson": lambda y: -torch.distributions.Poisson(y).log_prob(COUNTS).sum(-1),
    "cauchy": lambda y: ((y - COUNTS) / 3).square().log1p().sum(-1),
}


@pytest.mark.parametrize("name", OUTERS)
def test_any_loss_of_the_outputs_ends_where_exact_gradients_do(name):
    def with_gradient(point):
        p = torch.tensor(point[None], requires_grad=True)
        loss = OUTERS[name](decay(p))[0]
        return loss.item(), torch.autograd.grad(loss, p)[0][0].numpy()

    bounds = list(zip(*DECAY_BOX, strict=True))
    exact = minimize(with_gradient, [20.0, 1, 2], jac=True, bounds=bounds, tol=1e-13).fun
    goal = exact + 1e-6 * abs(exact)
    best = solve(decay, *DECAY_BOX, 30, outer=OUTERS[name], target_loss=goal)
    assert best.stop_reason == "target" and best.loss >= exact - 1e-8 * abs(exact)


@settings(max_examples=10)
@given(st.integers(1, 5), st.integers(0, 99), st.sampled_from([None, 2, 9]))
def test_bounded_linear_problems_match_scipy(dim, seed, batch_size):
    rng = np.random.default_rng(seed)
    matrix, data = rng.standard_normal((dim + 3, dim)), 2 * rng.standard_normal(dim + 3)
    lower, upper, sizes = [-1.0] * dim + [2.0], [0.5] * dim + [2.0], []

    def residuals(p):
        sizes.append(len(p))
        return p.numpy()[:, :dim] @ matrix.T - data

    goal = 2 * lsq_linear(matrix, data, (-1, 0.5), method="bvls").cost * (1 + 1e-7)
    best = solve(residuals, lower, upper, 60, seed, batch_size=batch_size, target_loss=goal)
    assert best.stop_reason == "target" and len(sizes) <= dim + 6
    assert max(sizes) <= (batch_size or 1) and sum(sizes) == best.evaluations
    assert (best.points >= torch.tensor(lower)).all() and (best.points <= torch.tensor(upper)).all()
    assert torch.equal(best.values, sum_of_squares(best.outputs))


@pytest.mark.parametrize(
    ("outputs", "reach", "answer"),
    [
        (valley, 1e12, [1, 1]),
        (lambda p: valley(p * 1e9), 2e-9, [1e-9, 1e-9]),
        (lambda p: valley(p / 1e11), 1e12, [1e11, 1e11]),
        (lambda p: valley(p) * 1e-100, 2, [1, 1]),
        (lambda p: valley(p) * 1e100, 2, [1, 1]),
        (lambda p: (p * torch.tensor([1e-4, 1e4]).double() - 1).sinh(), 1e5, [1e4, 1e-4]),
    ],
)
def test_the_scales_do_not_matter(outputs, reach, answer):
    best = solve(outputs, [-reach] * 2, [reach] * 2, 70, stop_on_convergence=True)
    assert best.stop_reason == "converged"
    assert best.x.tolist() == pytest.approx(answer, rel=1e-6, abs=0)


@pytest.mark.parametrize("failure", [math.nan, -math.inf, 1e10, 1e200])
def test_failed_evaluations_are_avoided(failure):
    def cliff(p):
        return (p - 0.4).sinh().where((p[:, :1] > 0.1) & (p[:, 1:] < 0.5), failure)

    assert solve(cliff, [-1, -1], [1, 1], 30, target_loss=1e-10).stop_reason == "target"


@pytest.mark.parametrize("seed", range(3))
def test_the_edge_of_failure_is_followed_and_never_taken_for_a_minimum(seed):
    def cut(p):
        return (p - 0.9).where(p[:, 1:] < 0.6 + 0.1 * p[:, :1], math.nan)

    best, least = solve(cut, *BOX, 40, seed, stop_on_convergence=True), 0.21**2 / 1.01
    assert best.loss < 1.05 * least
    assert best.stop_reason == "budget" or best.loss < (1 + 1e-4) * least


def test_one_failed_output_fails_its_point():
    def outputs(p):
        return torch.cat([p, p * math.nan], 1)

    with pytest.raises(kn.DivergenceError, match="All 5"):
        solve(outputs, *BOX, 5, outer=lambda y: y.nansum(-1))


def test_restarts_leave_poor_basins_and_flat_starts():
    def wells(p):
        return torch.cat([(3 * p).sin() - math.sin(2.7), 0.3 * (p - 0.9)], 1)

    def dead(p):
        return (p.sum(1, keepdim=True) - 0.8).relu() - 0.5

    assert solve(wells, [-1, -1], [1, 1], 100, stop_on_convergence=True).loss > 0.01
    for outputs in (wells, dead):
        assert solve(outputs, [-1, -1], [1, 1], 100, target_loss=1e-8).stop_reason == "target"


@pytest.mark.parametrize("noise", [0.3, None])
def test_noise_is_averaged_below_that_of_one_evaluation(noise):
    exact = decay(torch.tensor([[20.0, 1.0, 2.0]]).double())

    def noisy(p):
        return decay(p) - exact + 0.3 * torch.randn(len(p), len(TIMES))

    found = torch.stack([solve(noisy, *DECAY_BOX, 30, seed, noise=noise).x for seed in range(3)])
    # A perfect fit to one noisy evaluation would be off by the variance for each parameter.
    assert sum_of_squares(decay(found) - exact).median() < 3 * 0.3**2


def test_a_tiny_known_noise_costs_little():
    assert solve(valley, *BOX, 20, noise=1e-14, target_loss=1e-12).stop_reason == "target"


@pytest.mark.parametrize("options", [{}, {"batch_size": 3}, {"noise": None}])
def test_a_stored_state_ends_as_the_unbroken_search(options):
    states, generator = [], torch.get_rng_state()
    whole = solve(valley, *BOX, 18, callback=lambda now: states.append(now.state), **options)
    assert torch.equal(generator, torch.get_rng_state())
    for state in states[::2]:
        torch.save(state, file := io.BytesIO())
        state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        assert torch.equal(solve(valley, *BOX, 18, state=state, **options).points, whole.points)


def test_the_stored_format_resumes_only_its_own_search():
    """It was written after 6 evaluations of this search."""
    state = torch.load(Path(__file__).parent / "state_3.pt", weights_only=True)
    best = solve(valley, *BOX, 20, state=state)
    assert torch.equal(best.points[:6], state["points"]) and best.loss < 1e-12
    with pytest.raises(kn.InputError, match="another outer"):
        solve(valley, *BOX, 20, outer=lambda y: y.abs().sum(-1), state=state)
    with pytest.raises(kn.InputError, match="with outer"):
        kn.minimize(valley, *BOX, 20, state=state)


def test_it_runs_in_inference_mode_and_leaves_a_modules_gradients_alone():
    layer = torch.nn.Linear(2, 2).double()
    with torch.inference_mode():
        best = solve(torch.sinh, *BOX, 25, outer=lambda y: sum_of_squares(layer(y) - layer.bias))
    assert best.loss < 1e-12 and layer.weight.grad is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outer": "squares"}, "outer must be callable"),
        ({"outer": lambda y: y.square().sum()}, "Reduce the last axis"),
        ({"outer": lambda y: y.detach().sum(-1)}, "differentiable"),
        ({"outputs": sum_of_squares}, r"shape \(1, m\)"),
        ({"outputs": lambda p: p[:, : 1 + int(p.any())]}, r"shape \(1, 1\)"),
        ({"outputs": lambda p: p.new_zeros(1, 10**6 + 1)}, "number of outputs"),
        ({"use_gradients": True}, "without outer"),
        ({"target_loss": math.nan}, "target_loss"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(kn.KernodeError, match=message):
        solve(**{"outputs": valley, "lower": BOX[0], "upper": BOX[1], "budget": 5, **change})


@pytest.mark.parametrize("shift", [1e9, 1e11])
def test_a_descent_that_outgrows_its_frame_claims_no_false_minimum(shift):
    box = [-10 * shift] * 2, [10 * shift] * 2
    result = solve(lambda p: valley(p - shift), *box, 120, stop_on_convergence=True)
    assert result.stop_reason == "budget" or result.loss < 1e-6


def test_a_minimum_far_beyond_the_first_point_is_confirmed():
    result = solve(lambda p: p - 1e9, [-1e10] * 2, [1e10] * 2, 80, stop_on_convergence=True)
    assert result.stop_reason == "converged"
    assert result.loss < 1e-6


def test_a_large_offset_does_not_limit_the_accuracy():
    def outputs(p):
        z = p - 1e11
        return torch.cat([z * torch.tensor([1, 30, 0.01]), torch.ones_like(z[:, :1])], 1)

    result = solve(outputs, [-2e11] * 3, [8e11] * 3, 80, start=[2e11] * 3, stop_on_convergence=True)
    assert result.stop_reason == "converged"
    assert result.loss == pytest.approx(1, abs=1e-6)
