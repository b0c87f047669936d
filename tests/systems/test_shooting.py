"""The Gauss–Newton machinery, against autograd, dense algebra and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear
from torch import nn
from torch.autograd.functional import jacobian

from kernode import MLPField
from kernode.data import Series
from kernode.systems import guesses
from kernode.systems.equations import Equations
from kernode.systems.law import Law
from kernode.systems.newton import solve_chain, solve_in_box
from kernode.systems.planning import Steering
from kernode.systems.shooting import Belief, Shooting, Windows
from kernode.systems.stepping import Scheme
from kernode.systems.thinning import thinned


class Forced(nn.Module):
    def __init__(self):
        super().__init__()
        self.k = nn.Parameter(torch.tensor([0.7, 0.3]).double())

    def forward(self, t, x, u):
        return self.k * x.flip(-1).sin() + u * torch.cos(t)


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def shooting(method, hold, depth, own):
    torch.manual_seed(0)
    runs = [Series((0.1 + normal(n).abs() / 4).cumsum(0), normal(n), normal(n)) for n in (7, 4)]
    runs[0].outputs[2] = torch.nan
    units = guesses.with_hidden(guesses.units_of(runs, False), 1)
    units = units._replace(ceiling=runs[0].outputs[4])
    network = None if depth is None else MLPField(2, 3, depth, inputs=1, linear=True).double()
    equations = Equations.of(Forced(), normal(1)[0], normal(2), normal(1)) if own else None
    law, scheme = Law(units, equations, network), Scheme(0.4, method, hold)
    tracks = [scheme.track(run, units) for run in runs]
    decay, belief = law.parameters().abs() / 10, Belief(normal(2), normal(2, 2))
    windows, weights = Windows.of(tracks, units, 3), normal(1)
    problem = Shooting(law, scheme, windows, weights, normal(2), decay, belief=belief)
    return problem, problem.vector(normal(sum(map(len, tracks)), 2)), tracks


@pytest.mark.parametrize(
    ("method", "hold", "depth", "own"),
    [
        ("rk4", "linear", 1, False),
        ("midpoint", "zero", 2, True),
        ("euler", "zero", 0, False),
        ("heun3", "linear", None, True),
    ],
)
def test_a_step_is_the_dense_one_of_autograd(method, hold, depth, own):
    problem, x, _ = shooting(method, hold, depth, own)
    matrix, residuals = jacobian(problem.residuals, x), problem.residuals(x).detach()
    wanted = -torch.linalg.solve(matrix.T @ matrix + 0.01 * torch.eye(len(x)), residuals @ matrix)
    with torch.no_grad():
        move, gain = problem.quadratic(x).step(0.01, *problem.box())
    torch.testing.assert_close(move, wanted, rtol=1e-5, atol=1e-6)
    left = (residuals + matrix @ wanted).square().sum()
    assert gain == pytest.approx(float(residuals.square().sum() - left), rel=1e-5)


@torch.no_grad()
def test_subsets_of_windows_average_to_the_whole():
    problem, x, _ = shooting("rk4", "zero", 1, False)
    problem = replace(problem, belief=None)
    parts = [problem.subset(torch.tensor([row]))(x[None]) for row in range(problem.count_rows())]
    outputs, outer = problem.composite()
    torch.testing.assert_close(torch.stack(parts).mean(0), problem(x[None]))
    torch.testing.assert_close(outer(outputs(x[None])), problem(x[None]))


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_a_plan_has_the_slopes_of_autograd(hold):
    problem, _, (track, _) = shooting("rk4", hold, 1, False)
    track.inputs[[1, 2, 4, 6]] = torch.nan
    parts = problem.law, problem.scheme, track, normal(2), normal(1), normal(1), 0.1, 0.2
    x = normal(4)
    matrix = jacobian(Steering(*parts).residuals, x)
    with torch.no_grad():
        torch.testing.assert_close(Steering(*parts).quadratic(x).shared, matrix.T @ matrix)


@pytest.mark.parametrize("count", [1, 2, 5, 12])
def test_a_chain_is_solved(count):
    torch.manual_seed(count)
    upper, right = normal(count, 2, 2), normal(count, 2, 3)
    upper[-1] = 0
    dense = torch.block_diag(*upper).roll(2, 1)
    dense = dense + dense.T + 9 * torch.eye(2 * count)
    found = solve_chain(9 * torch.eye(2).double().repeat(count, 1, 1), upper, right)
    torch.testing.assert_close(dense @ found.flatten(0, 1), right.flatten(0, 1))


@pytest.mark.parametrize("seed", range(5))
def test_a_box_is_solved_as_scipy_solves_it(seed):
    torch.manual_seed(seed)
    matrix, target, upper = normal(12, 8), 3 * normal(12), normal(8).abs() / 2
    found = solve_in_box(matrix.T @ matrix, -target @ matrix, -upper, upper)
    bounds = -upper.numpy(), upper.numpy()
    wanted = lsq_linear(matrix.numpy(), target.numpy(), bounds, method="bvls").x
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_a_long_record_is_thinned_and_keeps_its_inputs_integral():
    t = torch.arange(20_000.0) / 1000
    slow = Series(t, t.sin(), t.cos())
    (kept,) = thinned([slow], guesses.units_of([slow], False), 1000, "zero")
    area = (kept.inputs[:-1, 0] * kept.times.diff()).sum()
    assert len(kept) <= 1000
    assert float(area) == pytest.approx(float(kept.times[-1].sin()), abs=1e-3)
    quick = Series(t, (500 * t).sin())
    stretches = thinned([quick], guesses.units_of([quick], False), 1000, "zero")
    assert sum(map(len, stretches)) <= 1000
    assert (stretches[0].times[0], stretches[-1].times[-1]) == (0, t[-1])


def test_only_an_abrupt_limit_is_a_saturation():
    t = torch.arange(2000.0).double() / 50
    for outputs, ceiling in (
        (t.sin().clamp_max(0.8), 0.8),
        (t.sin().round(decimals=2), torch.inf),
        (t.sin().sign(), torch.inf),
        ((1 - (-(t % 10)).exp()).round(decimals=3), torch.inf),
    ):
        units = guesses.units_of([Series(t, outputs)], True)
        assert (float(units.floor), float(units.ceiling)) == (-torch.inf, ceiling)
