"""Users' own fields in the particle models."""

import math

import numpy as np
import pytest
import torch
import torchdiffeq
from scipy.integrate import solve_ivp
from torch import nn
from torch.nn.utils import prune
from torch.testing import assert_close

import kernode as kn
from kernode.dynamics.neural_ode import ADAPTIVE_METHODS, FIXED_STEP_METHODS
from kernode.errors import LimitError, UnsupportedError

F64 = torch.float64
MODELS = [kn.ResNet, kn.NeuralODE, lambda f, **options: kn.NeuralODE(f, adjoint=True, **options)]


def van_der_pol(t, x):
    return torch.stack([x[:, 1], 2 * (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0]], 1)


def lorenz(t, state):
    x, y, z = state.unbind(1)
    return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], 1)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize(
    ("field", "start", "end"), [(van_der_pol, [2.0, 0.0], 3.0), (lorenz, [1.0, 1.0, 1.0], 1.0)]
)
def test_error_is_within_ten_tolerances_of_scipy(field, start, end, tolerance):
    def slope(t, x):
        return field(t, torch.tensor(x)[None])[0].numpy()

    exact = solve_ivp(slope, (0, end), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    found = kn.NeuralODE(field, end, tolerance, tolerance)([start])[0].numpy()
    assert np.abs(found - exact).max() <= 10 * tolerance * (1 + np.abs(exact).max())


class Convolving(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.nfe = nn.Conv2d(3, 2, 3, padding=1), 0

    def forward(self, t, x):
        self.nfe += 1
        assert t.ndim == 0 and t.dtype == x.dtype
        return self.conv(torch.cat([x, t.expand_as(x[:, :1])], 1)).tanh()


@pytest.mark.parametrize("method", FIXED_STEP_METHODS + ADAPTIVE_METHODS)
def test_a_field_on_images_gives_what_torchdiffeq_gives(method):
    field, x, fixed = (
        Convolving().double(),
        torch.randn(2, 2, 4, 4, dtype=F64),
        method in FIXED_STEP_METHODS,
    )
    model = kn.NeuralODE(field, rtol=1e-5, atol=1e-5, method=method, steps=5 if fixed else None)
    times = torch.linspace(0, 1, 6, dtype=F64)
    theirs = torchdiffeq.odeint(field, x, times, method=method if fixed else "dopri5")
    tolerance = 1e-12 if fixed else 2e-4
    assert_close(model.trajectory(x, times).states, theirs, rtol=0, atol=tolerance)
    gradients = (torch.autograd.grad(y.mean(), field.conv.weight) for y in (model(x), theirs[-1]))
    assert_close(*gradients, rtol=0, atol=tolerance)


@pytest.mark.parametrize("shapes", [[(3, 2), (3,)], [(), (4,)], [(2, 2)]])
def test_a_state_may_be_a_tuple(shapes):
    x = tuple(torch.randn(shape, dtype=F64) for shape in shapes)
    model = kn.NeuralODE(lambda t, state: tuple(-part for part in state))
    assert_close(model(x), tuple(part / math.e for part in x))
    assert_close(model.inverse(model(x)), x, rtol=1e-6, atol=1e-6)
    assert [part.shape for part in model.trajectory(x, [0.5, 1]).states] == [
        (2, *s) for s in shapes
    ]


@pytest.mark.parametrize("shape", [(), (3,), (0, 2)])
def test_a_state_of_any_shape(shape):
    x = torch.randn(shape, dtype=F64)
    assert_close(kn.NeuralODE(lambda t, x: -x)(x), x / math.e)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("model", MODELS[1:])
def test_only_a_field_that_reads_the_time_pays_for_the_search_for_pulses(model):
    def pulse(t, x):
        return torch.exp(-(((t - 0.6) / 0.01) ** 2)) + 0 * x

    for field in (pulse, torch.jit.script(pulse), lambda t, x: pulse(torch.tensor(float(t)), x)):
        assert model(field)([[0.0]]).item() == pytest.approx(0.01 * math.sqrt(math.pi), rel=1e-4)
    calls = []
    model(lambda t, x: calls.append(0) or -x, rtol=1e-3)([[1.0]])
    assert len(calls) < 25


def test_a_field_may_reuse_its_buffer():
    buffer = torch.empty(1, 1, dtype=F64)
    found = kn.NeuralODE(lambda t, x: torch.neg(x, out=buffer), method="rk4")([[1.0]])
    assert found.item() == pytest.approx(1 / math.e, rel=1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("model", MODELS)
def test_a_field_is_landed_on_its_knots(model, dtype):
    def pulse(t, x):
        return torch.ones_like(x) * ((t >= 0.3) & (t < 0.3001)) * 1e4

    x = torch.zeros(1, 1, dtype=dtype)
    assert model(pulse, knots=[0.3, 0.3001])(x).item() == pytest.approx(1, rel=1e-6)


def test_knots_of_controls_inside_a_module_are_found():
    class Damped(nn.Module):
        def __init__(self):
            super().__init__()
            self.push = kn.Signal([0, 0.5, 0.500001], [[0.0], [1e6], [0.0]])

        def forward(self, t, x):
            return self.push(t) + 0 * x

    assert kn.NeuralODE(Damped())([[0.0]]).item() == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("field", "message"),
    [
        (nn.Linear(2, 2), r"called as f\(t, x\), but it takes \(input\)"),
        (lambda t, x, u: x, "goes with inputs="),
        (lambda t, x: x[:, 0], r"shape of x, \(3, 2\), not \(3,\)"),
        (lambda t, x: x.sum(0, keepdim=True), r"not \(1, 2\)"),
        (lambda x, t: -x, r"not \(\)"),
        (lambda t, x: x.numpy(), "not a ndarray"),
        (lambda t, x: x @ torch.ones(5, 2), "one width, dtype and device"),
        (lambda t, x: x @ torch.ones(2, 2, dtype=F64), "one width, dtype and device"),
        (lambda t, x: x.neg_(), "in place"),
        (kn.MLPField(4), r"takes x \(M, 4\)"),
        (kn.MLPField(2, inputs=1), "no inputs"),
        (kn.MLPField, "is a class"),
        (torch.ones(2), "not Tensor"),
    ],
)
def test_a_wrong_field_is_explained(model, field, message):
    x = torch.ones(3, 2)
    with pytest.raises(kn.InputError, match=message):
        model(field)(x)
    assert (x == 1).all()


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (lambda t, x: x**2, r"blew up near t=0\.5, where sample 1"),
        (lambda t, x: 300 * x, "blew up"),
        (lambda t, x: -1e6 * (x - t.cos()), r"looks stiff near t=.*rate of 1e\+06"),
        (lambda t, x: (1e4 * t).sin() + 0 * x, "accuracy limits"),
        (lambda t, x: (0.25 - t).sqrt() + 0 * x, r"diverged near t=0\.25.*not finite"),
        (lambda t, x: (1 - x).sqrt(), "at t=0, in sample 1"),
    ],
)
def test_a_failed_solve_says_why_and_where(field, message):
    with pytest.raises(kn.DivergenceError, match=message):
        kn.NeuralODE(field, max_steps=400)([[0.1], [2.0], [0.3]])


def test_a_random_field_is_refused_where_it_cannot_be_one_field():
    dropout, x = nn.Dropout(), torch.ones(4, 8)
    for call in (kn.NeuralODE(lambda t, x: dropout(x)), kn.ResNet(lambda t, x: dropout(x)).inverse):
        with pytest.raises(UnsupportedError, match=r"dropout.*eval\(\)"):
            call(x)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("model", MODELS)
def test_half_precision_moves_in_float32(model, dtype):
    x, rate = torch.full((2, 1), 4.0, dtype=dtype), torch.full((1, 1), 0.125, dtype=dtype)
    layer = kn.VectorField(kn.ConstantControl(0 * rate, 8 * rate[0]), nn.PReLU(dtype=dtype))
    for field, right in ((layer, 5.0), (lambda t, x: x @ rate, 4 * math.exp(0.125))):
        assert_close(model(field)(x), torch.full_like(x, right))


def test_half_precision_keeps_running_statistics():
    norm = nn.BatchNorm1d(2, momentum=1.0).bfloat16()
    kn.ResNet(lambda t, x: norm(x), steps=1)(torch.tensor([[1.0, 2.0], [3.0, 6.0]]).bfloat16())
    assert norm.running_mean.tolist() == [2, 4]


def test_the_network_is_its_formula():
    field = kn.MLPField(2, 5, 1, "sigmoid", inputs=1, time_dependent=True, linear=True)
    x, u = torch.randn(3, 4, 2, dtype=F64), torch.randn(4, 1, dtype=F64)
    prune.l1_unstructured(field.layers[0], "weight", 0.5)
    found, (first, last) = field(0.3, x, u), field.double().layers
    read = torch.cat([x, u.expand(3, 4, 1), x.new_full((3, 4, 1), 0.3)], -1)
    assert_close(found, last(first(read).sigmoid()) + read @ field.skip.weight.T)
    assert torch.equal(kn.MLPField(2, depth=0)(0, x).isfinite(), x.isfinite())


@pytest.mark.parametrize(
    "call",
    [
        lambda: kn.ResNet(van_der_pol, steps=10**9),
        lambda: kn.MLPField(2, width=10**6, depth=3),
        lambda: kn.ResNet(van_der_pol, steps=10**8).trajectory(torch.ones(10**4, 2)),
        lambda: kn.ResNet(van_der_pol, steps=10**8)(torch.ones(10**4, 2, requires_grad=True)),
    ],
)
def test_sizes_are_refused_before_the_work(call):
    with pytest.raises(LimitError, match="limit is"):
        call()
