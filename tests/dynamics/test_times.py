"""Inputs, output times, backward time, and gradients in time."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lsim
from torch import nn
from torch.testing import assert_close

import kernode as kn
from kernode.errors import UnsupportedError

F64 = torch.float64
TIGHT = partial(kn.NeuralODE, rtol=1e-10, atol=1e-11)
MODELS = {
    "resnet": partial(kn.ResNet, steps=4),
    "rk4": partial(kn.NeuralODE, method="rk4", steps=3),
    "rk4 adjoint": partial(kn.NeuralODE, method="rk4", steps=3, adjoint=True),
    "dopri8": partial(TIGHT, method="dopri8"),
    "dopri8 adjoint": partial(TIGHT, method="dopri8", adjoint=True),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def randn(*shape):
    return torch.randn(shape, dtype=F64)


def driven(t, x, u):
    return (u - x * t).sin()


def swelling(t, x):
    """Its solution from t = 0 is x exp(sin t)."""
    return x * t.cos()


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_inputs_match_scipy_for_each_sample(hold):
    times, values = np.linspace(0, 2, 9), randn(9, 3, 1)
    signal, x = kn.Signal(times, values, hold), randn(3, 1)
    found = TIGHT(lambda t, x, u: u - 2 * x, 2.0).trajectory(x, times, inputs=signal).states
    for m in range(3):
        exact = lsim(
            (-2.0, 1.0, 1.0, 0.0),
            values[:, m, 0].numpy(),
            times,
            x[m].numpy(),
            interp=hold == "linear",
        )[1]
        np.testing.assert_allclose(found[:, m, 0], exact, atol=1e-9)


@each_model
@pytest.mark.parametrize("ends", [(0.0, 1.0), (1.0, 0.0)])
def test_a_short_pulse_is_never_stepped_over(model, ends):
    signal = kn.Signal([0, 0.5, 0.5 + 1e-9], [[0.0], [1e9], [0.0]])
    found = model(lambda t, x, u: u + 0 * x, ends[1], t_start=ends[0])([[0.0]], inputs=signal)
    assert found.item() == pytest.approx(ends[1] - ends[0], rel=1e-6)


def test_inputs_add_to_the_bias_of_a_layer():
    w, b, u, x = randn(2, 2, 2), randn(2, 2), randn(3, 2), randn(4, 2)
    field = kn.VectorField(kn.PiecewiseControl(w, b, [0, 0.5, 1]))
    merged = kn.PiecewiseControl(w[[0, 0, 1]], b[[0, 0, 1]] + u, [0, 0.2, 0.5, 1])
    signal = kn.Signal(torch.tensor([0, 0.2, 0.5]), u)
    assert_close(TIGHT(field)(x, inputs=signal), TIGHT(kn.VectorField(merged))(x))


def test_a_signal_is_a_module():
    signal = kn.Signal([0, 1], nn.Parameter(torch.tensor([[1.0], [3.0]])), "linear")
    other = kn.Signal([5, 6], torch.zeros(2, 1), "linear")
    other.load_state_dict(signal.state_dict())
    assert [other(t).item() for t in (-1, 0.25, 1, 2)] == [1, 1.5, 3, 3]
    assert len([*signal.parameters()]) == 1


@each_model
@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_gradcheck_in_the_ends_and_the_signal(model, hold):
    def flow(start, end, values, x):
        return model(driven, end, t_start=start)(x, kn.Signal([-1, 0.33, 2], values, hold))

    ends = torch.tensor([0.9, 0.1] if hold == "zero" else [0.1, 0.9], dtype=F64)
    arguments = [t.clone().requires_grad_() for t in (*ends, randn(3, 2, 1), randn(2, 1))]
    assert torch.autograd.gradcheck(flow, arguments, fast_mode=True)
    assert torch.autograd.gradgradcheck(flow, arguments, fast_mode=True, atol=1e-4)


@each_model
@pytest.mark.parametrize("times", [[0.6, 0.15], [[0.1, 0.45], [0.85, 0.6]]])
def test_gradcheck_in_the_output_times(model, times):
    def states(times, end, values):
        signal = kn.Signal([0, 0.4, 2], values, "linear")
        return model(driven, end).trajectory([[0.3], [-0.5]], times, signal).states

    numbers = torch.tensor(times, dtype=F64), torch.tensor(0.93, dtype=F64), randn(3, 1)
    assert torch.autograd.gradcheck(states, [t.requires_grad_() for t in numbers], fast_mode=True)


@each_model
def test_a_learned_horizon(model):
    end = nn.Parameter(torch.tensor(0.5))
    flow = model(lambda t, x: torch.ones_like(x), end)
    assert [*flow.parameters()] == [end]
    with torch.no_grad():
        end += 1
    times, states = flow.trajectory(torch.zeros(1, 1))
    assert states[-1].item() == pytest.approx(1.5) and times[-1] == 1.5
    assert torch.autograd.grad(states[-1].sum(), end)[0].item() == pytest.approx(1)


def test_a_field_that_drops_the_gradient_of_time():
    def field(t, x):
        return x * math.cos(t.item())

    end = torch.tensor(0.7, dtype=F64, requires_grad=True)
    (found,) = torch.autograd.grad(TIGHT(field, end)([[1.0]]), end)
    assert found.item() == pytest.approx(math.cos(0.7) * math.exp(math.sin(0.7)))
    with pytest.raises(UnsupportedError, match="reads t as a plain number"):
        kn.ResNet(field, end)([[1.0]])


@pytest.mark.parametrize("end", [4.0, -4.0])
@pytest.mark.parametrize("options", [{}, {"method": "dopri8"}, {"method": "rk4", "steps": 200}])
def test_each_sample_has_its_own_times(end, options):
    x, times = randn(50, 2, 3), end * torch.rand(7, 50, dtype=F64)
    times[0, 0], times[1, :2] = 0, end
    found = kn.NeuralODE(swelling, end, 1e-8, 1e-9, **options).trajectory(x, times)
    assert torch.equal(found.times, times)
    assert_close(found.states, x * times.sin().exp()[..., None, None], rtol=1e-7, atol=1e-8)


@given(st.lists(st.floats(0, 1), min_size=6, max_size=6), st.sampled_from(["resnet", "rk4"]))
def test_asking_for_times_changes_no_step(times, name):
    control = kn.PiecewiseControl(randn(4, 2, 2, 2) / 4, randn(2, 2), [0, 0.3, 1])
    model, x = MODELS[name](kn.VectorField(control)), randn(3, 2)
    times = torch.tensor([*times, 1, 1, 1], dtype=F64).view(3, 3)
    together = model.trajectory(x, times).states
    assert_close(together[-1], model(x), rtol=1e-12, atol=1e-12)
    for m in range(3):
        alone = model.trajectory(x[m : m + 1], times[:, m]).states
        assert_close(together[..., m : m + 1, :], alone, rtol=0, atol=1e-6)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("kind", [kn.PiecewiseControl, kn.PiecewiseLinearControl])
def test_backward_time_is_forward_time_of_the_mirrored_field(kind, backend):
    count = 3 if kind.stepwise else 4
    w, b, x = randn(count, 2, 2), randn(count, 2), randn(5, 2)
    back = kn.VectorField(kind(w, b, [0, 0.37, 0.5, 1]))
    mirrored = kn.VectorField(kind(-w.flip(0), -b.flip(0), [0, 0.5, 0.63, 1]))
    model = kn.ResNet(back, 0.0, 6, t_start=1.0, backend=backend)
    assert_close(model(x), kn.ResNet(mirrored, steps=6)(x))
    assert_close(model.trajectory(x).states, kn.ResNet(mirrored, steps=6).trajectory(x).states)


ONE = kn.Signal([0.0, 0.5], [[1.0], [2.0]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kn.Signal([0, 1], [1.0, 2.0]), r"values\[:, None\]"),
        (lambda: kn.Signal([0, 1, 1], torch.ones(3, 1)), "entry 2"),
        (lambda: kn.Signal([0, 1], torch.ones(2, 1), "cubic"), "Choose from: zero, linear"),
        (lambda: TIGHT(driven, t_start=-1)([[1.0]], ONE), "Extend the signal"),
        (lambda: TIGHT(driven)([[1.0]], kn.Signal([0, 0.5], ONE.values, "linear")), "cover"),
        (lambda: TIGHT(driven)([[1.0]], kn.Signal([0], torch.ones(1, 3, 1))), "for 3 samples"),
        (lambda: TIGHT(driven)([[1.0]], torch.ones(1)), "must be a Signal"),
        (lambda: TIGHT(swelling)([[1.0]], ONE), r"called as f\(t, x, u\)"),
        (lambda: TIGHT(swelling).trajectory([[1.0]], [[0.1, 0.2]]), r"\(T, 1\)"),
        (lambda: TIGHT(swelling).trajectory([[1.0]], [math.nan]), "not nan"),
        (lambda: TIGHT(swelling, torch.ones(2)), "call trajectory"),
    ],
)
def test_bad_times_and_inputs_are_refused(call, message):
    with pytest.raises(kn.InputError, match=message):
        call()
