import math

import pytest
import torch

import kernode as kn
from kernode.controllability import exponential_weight, power_weight, static_control, steer

# From 40-digit quadrature: b, and the states at t = 0.25, 0.5 and 0.75.
CASES = [
    (
        power_weight(-3, 0),
        -0.3143741789475357,
        [0.8894416615595956, 0.3648510476127127, 0.11705198770233112],
    ),
    (
        power_weight(-3, 4),
        -1.787473099069165,
        [1.5521783327851915, 1.0829591370457374, 0.5431877324714888],
    ),
    (
        exponential_weight(-3, 4),
        -1.1124196932144907e-15,
        [0.5512514671189566, 0.01659514836282007, 1.2147096124365122e-06],
    ),
]
TURN = torch.tensor([[0, -2 * math.pi], [2 * math.pi, 0]], dtype=torch.float64)


@pytest.mark.parametrize(("w", "bias", "states"), CASES)
def test_the_papers_three_cases(w, bias, states):
    plan = static_control(w, [[2.0]], [[0.0]])
    assert float(plan.bias(0.3)) == pytest.approx(bias, rel=1e-11, abs=0)
    assert [float(plan.state(t)) for t in (0.25, 0.5, 0.75)] == pytest.approx(states, abs=1e-12)
    assert float(plan.energy) == pytest.approx(bias**2, rel=1e-10, abs=0)
    assert abs(float(kn.NeuralODE(kn.VectorField(plan, "identity"))(plan.x0))) < 1e-6


def test_a_weight_with_an_infinite_slope(integrate):
    w = power_weight(-3, 0.5)
    plan = static_control(w, [[2.0]], [[1.0]])
    assert float(integrate(w, plan.bias, plan.x0)) == pytest.approx(1.0, abs=1e-10)


def test_a_twisting_weight_needs_the_resolvent(twisting, integrate, randn):
    w, (x0, y) = twisting(4), randn(2, 3, 4)
    plan = static_control(w, x0, y, 0.7, t_start=-0.5)
    assert (integrate(w, plan.bias, x0, (-0.5, 0.7)) - y).abs().max() < 1e-9
    torch.testing.assert_close(plan.energy, 1.2 * plan.bias(0.0).square().sum(-1))


def test_a_full_turn_has_no_static_control_but_a_varying_one():
    x0, y = [[1.0, 0.0]], [[1.0, 2.0]]
    with pytest.raises(kn.UnreachableError, match=r"No static control.*steer") as error:
        static_control(TURN, x0, y)
    assert error.value.distance == pytest.approx(2.0)
    assert float(steer(TURN, x0, y).energy) == pytest.approx(4.0)


def test_a_full_turn_leaves_the_other_directions_usable():
    w = torch.block_diag(TURN, torch.zeros(1, 1, dtype=torch.float64))
    plan = static_control(w, [[1.0, 0.0, 0.0]], [[1.0, 0.0, 3.0]])
    assert plan.bias(0.0)[0].tolist() == pytest.approx([0, 0, 3], abs=1e-12)
    assert not static_control(TURN, [[1.0, 0.0]], [[1.0, 0.0]]).bias(0.0).any()


def test_almost_a_full_turn_is_refused():
    with pytest.raises(kn.UnreachableError, match="ill-conditioned"):
        static_control(TURN * (1 + 1e-11), [[1.0, 0.0]], [[1.0, 2.0]])


def test_gradients_reach_the_family_and_the_pairs(randn):
    def outputs(omega, alpha, x0, y):
        plan = static_control(exponential_weight(omega, alpha), x0, y)
        return plan.bias(0.0), plan.state(0.4)

    inputs = [t.requires_grad_() for t in (randn(()), randn(()), randn(2, 1), randn(2, 1))]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)
