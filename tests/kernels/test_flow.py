"""The fused kernels give the values and gradients of the torch loop."""

import math

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import kernode as kn
from kernode.dynamics import ACTIVATIONS
from kernode.dynamics.runge_kutta import ADAPTIVE_METHODS
from kernode.kernels import cost

F64, F32 = torch.float64, torch.float32
# Each is compiled apart: in registers, with scaled weights, and in blocks with a remainder.
VARIANTS = [("tanh", 2, F64), ("relu", 1, F64), ("identity", 2, F64), ("sigmoid", 5, F32)]


@pytest.fixture(autouse=True)
def _own_kernels(monkeypatch):
    """Give small work the kernels that are compiled for one ``d``."""
    monkeypatch.setattr(cost, "_LEAST_OWN_WORK", 0)


def layer(kind, activation, dim, batches=((), ()), knots=(0.0, 0.3, 1.0), dtype=F64):
    constant = kind is kn.ConstantControl
    values = () if constant else (len(knots) - kind.stepwise,)
    w = normal(*batches[0], *values, dim, dim, dtype=dtype) / dim**0.5
    b = normal(*batches[1], *values, dim, dtype=dtype)
    return kn.VectorField(kind(w, b) if constant else kind(w, b, knots), activation)


def outcome(field, x, backend, **options):
    """Return the output and the gradients of a fixed weighted sum of it."""
    y = kn.ResNet(field, backend=backend, **options)(x)
    weights = torch.arange(y.shape[-2:].numel()).cos().to(y).reshape(y.shape[-2:])
    sources = [t for t in (x, field.control.w, field.control.b) if t.requires_grad]
    return y, *torch.autograd.grad(y, sources, weights.expand_as(y))


def assert_agree(field, x, tolerance=1e-12, **options):
    pairs = outcome(field, x, "fused", **options), outcome(field, x, "torch", **options)
    for fused, plain in zip(*pairs, strict=True):
        scale = plain.detach().nan_to_num(0, 0, 0).abs().max().item()
        torch.testing.assert_close(fused, plain, rtol=0, atol=tolerance * scale, equal_nan=True)


def normal(*shape, dtype=F64):
    return torch.randn(shape, dtype=dtype, requires_grad=True)


@pytest.mark.parametrize(("activation", "dim", "dtype"), VARIANTS)
@given(
    kind=st.sampled_from([kn.ConstantControl, kn.PiecewiseControl]),
    inner=st.lists(st.integers(1, 19), max_size=4, unique=True),
    batches=st.tuples(*[st.sampled_from([(), (1,), (3,), (2, 1), (2, 3)])] * 3),
    samples=st.sampled_from([9, 32, 65, 130]),
    steps=st.integers(1, 12),
    ends=st.sampled_from([(0.0, 1.0), (0.33, 1.0), (0.9, 0.0)]),
    seed=st.integers(0, 99),
)
def test_values_and_gradients_match_torch(
    activation, dim, dtype, kind, inner, batches, samples, steps, ends, seed
):
    torch.manual_seed(seed)
    knots = [0.0, *sorted(n / 20 for n in inner), 1.0]
    field = layer(kind, activation, dim, batches, knots, dtype)
    x, tolerance = normal(*batches[2], samples, dim, dtype=dtype), 1e-12 if dtype == F64 else 1e-4
    options = {"steps": steps, "t_start": ends[0], "t_final": ends[1]}
    assert_agree(field, x, tolerance, **options)


@pytest.mark.parametrize(
    ("kind", "method", "controls", "samples"),
    [
        (kn.PiecewiseControl, "euler", 37, 1),
        (kn.PiecewiseControl, "euler", 5, 7),
        (kn.PiecewiseLinearControl, "rk4", 2, 21),
        (kn.PiecewiseLinearControl, "dopri5", 2, 21),
        (kn.PiecewiseLinearControl, "midpoint", 19, 3),
        (kn.PiecewiseLinearControl, "bosh3", 19, 3),
    ],
)
def test_other_methods_and_a_control_in_each_lane(kind, method, controls, samples):
    field, x = layer(kind, "tanh", 2, ((controls,), ())), normal(samples, 2)
    adaptive, found = method in ADAPTIVE_METHODS, []
    options = {"rtol": 1e-4, "atol": 1e-5} if adaptive else {"steps": 5}
    for backend in ("fused", "torch"):
        model = kn.NeuralODE(field, method=method, backend=backend, **options)
        y = model.trajectory(x, [0.0, 0.45, 0.6, 1.0]).states
        found.append([y, *torch.autograd.grad(y.sin().sum(), (x, *field.buffers()))])
    torch.testing.assert_close(*found, rtol=0, atol=1e-8 if adaptive else 1e-11)


@pytest.mark.parametrize("values", [3, 150])
def test_flows_longer_than_the_tape(values):
    knots = torch.linspace(0, 1, values + 1, dtype=F64)
    assert_agree(layer(kn.PiecewiseControl, "tanh", 2, knots=knots), normal(5, 2), steps=600)


def test_large_results_with_many_tiles_in_a_group():
    field = kn.VectorField(kn.ConstantControl(normal(2, 2), normal(2)))
    assert_agree(field, normal(300_001, 2), steps=2)


@pytest.mark.parametrize("wanted", range(3))
def test_only_one_input_needs_a_gradient(wanted):
    x, w, b = (
        tensor.detach().requires_grad_(index == wanted)
        for index, tensor in enumerate((normal(9, 2), normal(2, 2), normal(2)))
    )
    assert_agree(kn.VectorField(kn.ConstantControl(w, b)), x, steps=4)


def test_strided_inputs_and_a_control_of_another_dtype(monkeypatch):
    control = kn.ConstantControl(normal(3, 2, 2).mT, normal(4)[::2])
    assert_agree(kn.VectorField(control), normal(2, 40).T[::2], steps=4)
    monkeypatch.undo()
    assert_agree(kn.VectorField(control), normal(9, 2, dtype=F32), 1e-5, steps=4)


@pytest.mark.parametrize(("batch", "samples"), [((0,), 3), ((2,), 0)])
def test_empty_inputs(batch, samples):
    field = kn.VectorField(kn.ConstantControl(normal(*batch, 2, 2), normal(2)))
    assert kn.ResNet(field, backend="fused")(normal(samples, 2)).shape == (*batch, samples, 2)


def test_linear_flow_matches_the_matrix_power():
    w, x = normal(2, 2), normal(50, 2)
    field = kn.VectorField(kn.ConstantControl(w, torch.zeros(2, dtype=F64)), "identity")
    exact = x @ torch.linalg.matrix_power(torch.eye(2) + w / 500, 500).T
    found = kn.ResNet(field, steps=500, backend="fused")(x)
    torch.testing.assert_close(found, exact, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("activation", "own"), [("tanh", True), ("identity", True), *((n, False) for n in ACTIVATIONS)]
)
@pytest.mark.parametrize("bad", [math.nan, -math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("where", range(3))
def test_nan_and_infinity_propagate_as_in_torch(monkeypatch, activation, own, bad, where):
    if not own:
        monkeypatch.undo()
    x, w, b = tensors = normal(2, 9, 2), normal(2, 2, 2), normal(2, 2)
    tensors[where].detach().view(-1)[1] = bad
    field = kn.VectorField(kn.ConstantControl(w, b), activation)
    for steps in (1, 3):
        assert_agree(field, x, steps=steps)
    assert kn.ResNet(field, backend="fused")(x)[1].isfinite().all()


def test_overflow_in_unused_lanes_stays_out_of_the_gradient():
    # The one sample rests where w x + b = 0, while a lane that starts from 0 explodes.
    w = torch.tensor([[-(2.0**40), 0], [0, 0]], dtype=F64, requires_grad=True)
    b = torch.tensor([2.0**40, 0], dtype=F64, requires_grad=True)
    field = kn.VectorField(kn.ConstantControl(w, b), "identity")
    y = kn.ResNet(field, steps=64, backend="fused")(torch.ones(1, 2, dtype=F64))
    gradients = torch.autograd.grad(y[0, 1], (w, b))
    assert [g.tolist() for g in gradients] == [[[0, 0], [1, 1]], [0, 1]]


def test_a_sample_on_the_kink_of_relu_has_no_slope():
    b = -torch.arange(1.0, 30, dtype=F64)[:, None].requires_grad_()
    field = kn.VectorField(kn.ConstantControl(torch.ones(1, 1, dtype=F64), b), "relu")
    x = -b.detach()[:, None].expand(-1, 9, -1)
    y = kn.ResNet(field, backend="fused")(x)
    assert torch.equal(y, x)
    assert not torch.autograd.grad(y.sum(), b)[0].any()


def test_a_control_does_not_depend_on_its_batch_or_the_threads():
    w, b, x = normal(5, 3, 2, 2), normal(5, 3, 2), normal(2500, 2)

    def run(part, threads):
        field = kn.VectorField(kn.PiecewiseControl(w[part], b[part], [0, 0.2, 0.5, 1]))
        before = torch.get_num_threads()
        torch.set_num_threads(threads)
        try:
            return outcome(field, x.detach(), "fused", steps=30)
        finally:
            torch.set_num_threads(before)

    together = run(slice(None), 3)
    for threads in (1, 2):
        assert all(map(torch.equal, run(2, threads), (part[2] for part in together)))


EXACT = {
    "tanh": mpmath.tanh,
    "sigmoid": lambda z: 1 / (1 + mpmath.exp(-z)),
    "gcu": lambda z: z * mpmath.cos(z),
}


def activate(name, z):
    """Return ``σ(z)`` as the kernels compute it: one step from 0 of a coordinate that z drives."""
    w = torch.tensor([[0, 1], [0, 0]], dtype=z.dtype)
    field = kn.VectorField(kn.ConstantControl(w, z.new_zeros(2)), name)
    return kn.ResNet(field, steps=1, backend="fused")(torch.stack([0 * z, z], -1))[:, 0]


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("dtype", [F64, F32])
def test_activations_are_accurate_to_four_roundings(monkeypatch, name, dtype):
    monkeypatch.undo()
    zeros = (torch.logspace(0, 6, 200, dtype=F64).round() + 0.5) * math.pi
    sizes = torch.cat([torch.logspace(-30, 30, 600), 4 * torch.rand(600), 800 * torch.rand(200)])
    z = torch.cat([sizes, -sizes, zeros, torch.zeros(1)]).to(dtype)
    with mpmath.workdps(40):
        exact = torch.tensor([float(EXACT[name](mpmath.mpf(v))) for v in z.tolist()], dtype=F64)
    limits = torch.finfo(dtype)
    torch.testing.assert_close(
        activate(name, z).double(), exact, rtol=4 * limits.eps, atol=limits.tiny
    )


def test_saturation_is_exact(monkeypatch):
    monkeypatch.undo()
    z = torch.tensor([-1e300, -800, 40, 1e300], dtype=F64)
    assert activate("tanh", z).tolist() == [-1, -1, 1, 1]
    assert activate("sigmoid", z).tolist() == [0, 0, 1, 1]
