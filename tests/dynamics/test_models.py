import math

import numpy as np
import pytest
import torch
import torchdiffeq
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import kernode as kn
from kernode.dynamics.neural_ode import ADAPTIVE_METHODS

SIGMAS = {
    "identity": lambda z: z,
    "relu": lambda z: np.maximum(z, 0),
    "sigmoid": lambda z: 1 / (1 + np.exp(-z)),
    "tanh": np.tanh,
    "gcu": lambda z: z * np.cos(z),
}
KNOTS = [0.0, 0.37, 0.5, 1.0]


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def affine_flow(w, b, knots, x):
    """The exact linear flow, by the exponential of the augmented matrix."""
    for k in range(len(w)):
        generator = torch.nn.functional.pad(torch.cat([w[k], b[k, :, None]], 1), (0, 0, 0, 1))
        step = torch.linalg.matrix_exp((knots[k + 1] - knots[k]) * generator)
        x = x @ step[:-1, :-1].T + step[:-1, -1]
    return x


@pytest.mark.parametrize("name", SIGMAS)
def test_flow_matches_scipy(name):
    w, b, x = randn(2, 2), randn(2), randn(1, 2)
    control = kn.FunctionControl(lambda t: w * torch.cos(t), lambda t: b * t)
    found = kn.NeuralODE(kn.VectorField(control, name), 1.5, 1e-10, 1e-12, t_start=-0.5)(x)

    def slope(t, state):
        return SIGMAS[name](w.numpy() @ state * math.cos(t) + b.numpy() * t)

    exact = solve_ivp(slope, (-0.5, 1.5), x[0].numpy(), "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    np.testing.assert_allclose(found[0], exact, atol=1e-7)


@given(st.sampled_from(list(SIGMAS)), st.integers(1, 60), st.integers(1, 3), st.booleans())
def test_resnet_is_the_euler_neural_ode(name, steps, dim, linear):
    kind, count = (kn.PiecewiseLinearControl, 4) if linear else (kn.PiecewiseControl, 3)
    field = kn.VectorField(kind(randn(2, 3, count, dim, dim), randn(3, count, dim), KNOTS), name)
    x = randn(4, dim)
    resnet, ode = kn.ResNet(field, steps=steps), kn.NeuralODE(field, method="euler", steps=steps)
    times, states = resnet.trajectory(x)
    assert states.shape == (steps + 1, 2, 3, 4, dim) and times.shape == (steps + 1,)
    for found, wanted in (
        (ode(x), resnet(x)),
        (ode.trajectory(x).states, states),
        (states[-1], resnet(x)),
    ):
        torch.testing.assert_close(found, wanted, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(
    ("method", "order"), [("euler", 1), ("midpoint", 2), ("heun2", 2), ("heun3", 3), ("rk4", 4)]
)
def test_order_survives_knots_between_steps(method, order):
    w, b, x = randn(3, 2, 2), randn(3, 2), randn(5, 2)
    field = kn.VectorField(kn.PiecewiseControl(w, b, KNOTS), "identity")
    counts = [25, 49, 99, 199]
    exact = affine_flow(w, b, KNOTS, x)
    errors = [(kn.NeuralODE(field, method=method, steps=n)(x) - exact).abs().max() for n in counts]
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("options", [{}, {"method": "rk4", "steps": 3}])
def test_a_short_pulse_is_not_missed(options):
    knots = [0.0, 0.5, 0.500001, 1.0]
    stored = kn.PiecewiseControl(torch.zeros(3, 1, 1), [[0.0], [1e6], [0.0]], knots)
    written = kn.FunctionControl(
        torch.zeros(1, 1), lambda t: [1e6 if 0.5 <= t < 0.500001 else 0.0], knots[1:3]
    )
    for control in (stored, written):
        model = kn.NeuralODE(kn.VectorField(control, "identity"), **options)
        assert model(torch.zeros(1, 1).double()).item() == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("method", ADAPTIVE_METHODS)
def test_adaptive_methods_meet_their_tolerance_across_knots(method):
    w, b, x = randn(3, 2, 2), randn(3, 2), randn(5, 2)
    field = kn.VectorField(kn.PiecewiseControl(w, b, KNOTS), "identity")
    found = kn.NeuralODE(field, rtol=1e-5, atol=1e-5, method=method)(x)
    torch.testing.assert_close(found, affine_flow(w, b, KNOTS, x), rtol=1e-3, atol=1e-3)


def test_still_samples_do_not_loosen_the_tolerance():
    field = kn.VectorField(kn.ConstantControl([[3.0]], [0.0]), "relu")
    x = -torch.ones(10_000, 1, dtype=torch.float64)
    x[0] = 1
    model = kn.NeuralODE(field, rtol=1e-5, atol=1e-7)
    assert model(x)[0].item() == pytest.approx(model(x[:1]).item(), rel=1e-12)
    assert model(x)[0].item() == pytest.approx(math.exp(3), rel=1e-4)


def test_control_is_never_asked_for_times_outside_the_flow():
    asked = []
    control = kn.FunctionControl(torch.zeros(1, 1), lambda t: asked.append(float(t)) or t[None])
    kn.NeuralODE(kn.VectorField(control, "identity"))(randn(1, 1))
    assert min(asked) == 0 and 1 - 1e-15 < max(asked) <= 1


def test_adaptive_trajectory_lands_on_its_times():
    field = kn.VectorField(kn.ConstantControl([[-2.0]], [0.0]), "identity")
    model = kn.NeuralODE(field, rtol=1e-10, atol=1e-12, method="dopri8")
    times, states = model.trajectory(torch.ones(1, 1).double(), [0.0, 0.3, 0.9])
    torch.testing.assert_close(states.flatten(), torch.exp(-2 * times), rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    "model", [kn.ResNet, lambda f, steps: kn.NeuralODE(f, method="rk4", steps=steps)]
)
def test_gradcheck(model):
    def flow(w, b, x):
        return model(kn.VectorField(kn.PiecewiseControl(w, b, KNOTS)), steps=4)(x)

    inputs = [t.requires_grad_() for t in (randn(3, 2, 2), randn(3, 2), randn(2, 2))]
    assert torch.autograd.gradcheck(flow, inputs)


@pytest.mark.parametrize("options", [{"rtol": 1e-9, "atol": 1e-11}, {"method": "rk4", "steps": 60}])
@pytest.mark.parametrize("kind", ["piecewise", "linear", "closure"])
def test_adjoint_reaches_every_tensor(options, kind):
    source, gain, x = (t.requires_grad_() for t in (randn(4, 2, 2), randn(()), randn(3, 2)))

    def gradients(adjoint):
        w = 0.5 * source
        control = {
            # b is computed from w, which must not count twice.
            "piecewise": lambda: kn.PiecewiseControl(w[:3], w[:3].sum(-1), KNOTS),
            "linear": lambda: kn.PiecewiseLinearControl(w, w.sum(-1), KNOTS),
            "closure": lambda: kn.FunctionControl(lambda t: t * w[0], w[1, 0]),
        }[kind]()
        field = kn.VectorField(control, lambda z: torch.tanh(gain * z))
        loss = kn.NeuralODE(field, adjoint=adjoint, **options)(x).square().sum()
        return torch.autograd.grad(loss, (source, gain, x))

    torch.testing.assert_close(gradients(True), gradients(False), rtol=1e-5, atol=1e-6)


def test_adjoint_counts_a_shared_tensor_once():
    w, x = randn(2, 2).requires_grad_(), randn(3, 2)
    field = kn.VectorField(kn.ConstantControl(w, randn(2)), lambda z: torch.tanh(z * w[0]))
    found, expected = (
        torch.autograd.grad(kn.NeuralODE(field, adjoint=adjoint)(x).sum(), w)
        for adjoint in (True, False)
    )
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("options", [{"rtol": 1e-6}, {"method": "rk4", "steps": 150}])
def test_adjoint_retraces_a_contracting_flow(options):
    w = torch.tensor([[-60, 0], [3, 0.5]], dtype=torch.float64, requires_grad=True)
    field = kn.VectorField(kn.ConstantControl(w, [1.0, 0.0]))
    found, expected = (
        torch.autograd.grad(kn.NeuralODE(field, adjoint=adjoint, **options)([[0.3, 0.2]]).sum(), w)
        for adjoint in (True, False)
    )
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("adjoint", [False, True])
def test_gradient_of_a_sample_at_rest(adjoint):
    b = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    model = kn.NeuralODE(kn.VectorField(kn.ConstantControl([[-5.0]], b)), adjoint=adjoint)
    times, states = model.trajectory([[0.0]], [0.25, 1.0])
    found = torch.autograd.grad(states.sum(), b)[0].item()
    assert found == pytest.approx(((1 - torch.exp(-5 * times)) / 5).sum().item(), rel=1e-6)


def test_a_smooth_pulse_after_a_calm_start_is_not_missed():
    control = kn.FunctionControl([[0.0]], lambda t: torch.exp(-(((t - 0.6) / 0.01) ** 2))[None])
    found = kn.NeuralODE(kn.VectorField(control, "identity"))([[0.0]]).item()
    assert found == pytest.approx(0.01 * math.sqrt(math.pi), rel=1e-5)


def test_late_times_survive_float32_samples():
    control = kn.PiecewiseLinearControl(torch.zeros(2, 1, 1), [[0.0], [2.0]], [1e7, 1e7 + 0.4])
    model = kn.NeuralODE(kn.VectorField(control, "identity"), 1e7 + 0.4, t_start=1e7)
    assert model(torch.zeros(1, 1)).item() == pytest.approx(0.4, rel=1e-5)


def test_field_works_in_torchdiffeq():
    w, b, x = randn(1, 2, 2), randn(1, 2), randn(3, 2)
    field = kn.VectorField(kn.PiecewiseControl(w, b, [0, 1]), "identity")
    found = torchdiffeq.odeint(field, x, torch.tensor([0.0, 1.0]).double(), rtol=1e-10)[-1]
    torch.testing.assert_close(found, affine_flow(w, b, [0, 1], x))


@pytest.mark.parametrize("weight", [math.nan, 1e4])
def test_divergence_is_named(weight):
    field = kn.VectorField(kn.ConstantControl([[weight]], [0.0]), "identity")
    with pytest.raises(kn.DivergenceError, match="diverged"):
        kn.NeuralODE(field, max_steps=200)(torch.ones(1, 1).double())


@pytest.mark.parametrize(
    ("w", "b", "loss"),
    [
        (0, 0, 14.193130146633866),
        (0.125, 0.00125, 1.0132186753824401),
        (0.2, 0.002, 38.97395569614313),
        (0.25, 0.0025, 183.16204015884773),
        (0.12092654711144005, 0.0025, 0.9682231039620605),
    ],
)
def test_microscopic_reference_values(w, b, loss):
    x = 1 + (torch.arange(50).double()[:, None] + 0.5) / 50
    control = kn.ConstantControl([[[0.125]], [[w]]], [[0.00125], [b]])
    made, moved = kn.ResNet(kn.VectorField(control, "relu"), 10.0, 1000)(x)
    assert made.mean().item() == pytest.approx(5.256305385166902, rel=1e-9)
    assert (moved - made.mean()).square().mean().item() == pytest.approx(loss, rel=1e-9)


def test_general_resnet_follows_its_recursion():
    w, b, skip, x = [randn(3, 2), randn(1, 3)], [randn(3), randn(1)], randn(1, 3), randn(4, 2)
    hidden = np.pad(x, ((0, 0), (0, 1))) + 0.1 * np.tanh((x @ w[0].T + b[0]).numpy())
    wanted = hidden @ skip.numpy().T + 0.1 * np.tanh(hidden @ w[1].numpy().T + b[1].numpy())
    np.testing.assert_allclose(kn.GeneralResNet(w, b, [None, skip], "tanh", 0.1)(x), wanted)


FIELD = kn.VectorField(kn.PiecewiseControl(torch.zeros(1, 2, 2), torch.zeros(1, 2), [0, 1]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kn.ResNet(FIELD, steps=0), "at least 1"),
        (lambda: kn.ResNet(FIELD, t_final=0), "must differ"),
        (lambda: kn.ResNet(FIELD, t_final=2)(randn(1, 2)), "Extend the knots"),
        (lambda: kn.ResNet(FIELD)(randn(2, 3)), r"\(M, 2\)"),
        (lambda: kn.NeuralODE(FIELD, steps=5), "chooses its own steps"),
        (lambda: kn.NeuralODE(FIELD, method="rk5"), "Did you mean"),
        (lambda: kn.NeuralODE(FIELD).trajectory(randn(1, 2), [0.5, 3.0]), "values in"),
        (lambda: kn.GeneralResNet([randn(3, 2)], [randn(2)]), "Layer 0"),
        (lambda: kn.GeneralResNet([randn(2, 1, 1)], [randn(3, 1)])(randn(4, 1)), "broadcast"),
        (lambda: kn.NeuralODE(FIELD, max_steps=0), "max_steps must"),
    ],
)
def test_bad_models_are_refused(call, message):
    with pytest.raises(kn.InputError, match=message):
        call()


@pytest.mark.parametrize("model", [kn.ResNet, kn.NeuralODE])
def test_dtype_follows_the_samples(model):
    assert model(FIELD)(torch.ones(3, 2).double()).dtype == torch.float64
    assert model(FIELD)(torch.ones(0, 2)).shape == (0, 2)


@pytest.mark.cuda
@pytest.mark.parametrize("model", [kn.ResNet, kn.NeuralODE])
def test_cuda_matches_the_cpu(model):
    flow, x = (
        model(kn.VectorField(kn.PiecewiseControl(randn(3, 2, 2), randn(3, 2), KNOTS))),
        randn(5, 2),
    )
    wanted = flow(x)
    torch.testing.assert_close(flow.cuda()(x.cuda()).cpu(), wanted)
