"""The kernels for networks, signals and Runge–Kutta steps give what the torch loop gives."""

import re

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import kernode as kn
from kernode.dynamics.description import fused_windows
from kernode.dynamics.runge_kutta import ADAPTIVE_METHODS, FIXED_STEP_METHODS
from kernode.kernels.flow import call

F64, F32 = torch.float64, torch.float32


def normal(*shape, dtype=F64):
    return torch.randn(shape, dtype=dtype, requires_grad=True)


def assert_agree(field, x, signal=None, times=None, tolerance=1e-11, **options):
    """Compare the states, and the gradients of a weighted sum of them, between the backends."""
    given = [x, *field.parameters(), *field.buffers(), *([signal.values] if signal else [])]
    sources, found = [tensor for tensor in given if tensor.requires_grad], []
    for backend in ("fused", "torch"):
        model = kn.NeuralODE(field, backend=backend, **options)
        if times is None:
            y = model(x, signal)
        else:
            y = model.trajectory(x, None if isinstance(times, str) else times, signal).states
        weights = torch.arange(y.numel()).cos().to(y).view(y.shape)
        found.append([y, *torch.autograd.grad(y, sources, weights, materialize_grads=True)])
    for fused, plain in zip(*found, strict=True):
        scale = max(plain.detach().nan_to_num(0, 0, 0).abs().max().item(), 1e-3)
        torch.testing.assert_close(fused, plain, rtol=0, atol=tolerance * scale, equal_nan=True)


def signal_for(kind, samples, size, dtype=F64):
    hold, _, own = kind.partition(" ")
    values = normal(4, *[samples] * bool(own), size, dtype=dtype)
    return kn.Signal([-0.5, 0.25, 0.61, 1.0], values, hold) if kind else None


def times_for(kind, samples):
    shared = torch.tensor([0.9, 0.0, 0.13, 0.5, 0.14, 0.13, 1.0], dtype=F64)
    return {"final": None, "all": "all", "some": shared, "own": torch.rand(3, samples)}[kind]


SIGNALS = st.sampled_from(["", "zero", "linear", "zero own", "linear own"])
TIMES = st.sampled_from(["final", "all", "some", "own"])


@pytest.mark.parametrize(
    ("activation", "dtype"), [("tanh", F64), ("tanh", F32), ("gcu", F64), ("relu", F64)]
)
@settings(max_examples=25)
@given(
    dim=st.sampled_from([1, 2, 5, 9]),
    width=st.sampled_from([1, 3, 8, 13, 45]),
    depth=st.integers(0, 3),
    options=st.fixed_dictionaries({"time_dependent": st.booleans(), "linear": st.booleans()}),
    batch=st.sampled_from([(), (), (2,)]),
    samples=st.sampled_from([1, 2, 7, 70]),
    method=st.sampled_from(FIXED_STEP_METHODS),
    steps=st.integers(1, 6),
    driven=SIGNALS,
    wanted=TIMES,
    start=st.sampled_from([0.0, 1.0]),
)
def test_a_network_matches_torch(
    activation,
    dtype,
    dim,
    width,
    depth,
    options,
    batch,
    samples,
    method,
    steps,
    driven,
    wanted,
    start,
):
    torch.manual_seed(samples)
    signal = signal_for(driven, samples, 2, dtype)
    field = kn.MLPField(dim, width, depth, activation, 2 * bool(signal), **options).to(dtype)
    x, tolerance = normal(*batch, samples, dim, dtype=dtype), 1e-11 if dtype == F64 else 3e-4
    solving = {"method": method, "steps": steps, "t_start": start, "t_final": 1 - start}
    assert_agree(field, x, signal, times_for(wanted, samples), tolerance, **solving)


@settings(max_examples=40)
@given(
    kind=st.sampled_from([kn.ConstantControl, kn.PiecewiseControl, kn.PiecewiseLinearControl]),
    dim=st.sampled_from([1, 3, 17]),
    batches=st.tuples(*[st.sampled_from([(), (3,), (2, 1)])] * 3),
    samples=st.sampled_from([1, 6]),
    method=st.sampled_from(FIXED_STEP_METHODS),
    driven=SIGNALS,
    wanted=TIMES,
)
def test_a_layer_with_inputs_matches_torch(kind, dim, batches, samples, method, driven, wanted):
    torch.manual_seed(dim)
    knots = [] if kind is kn.ConstantControl else [[0.0, 0.3, 0.5, 1.0]]
    values = [4 - kind.stepwise] * len(knots)
    w, b = normal(*batches[0], *values, dim, dim) / dim**0.5, normal(*batches[1], *values, dim)
    field, x = kn.VectorField(kind(w, b, *knots)), normal(*batches[2], samples, dim)
    signal, times = signal_for(driven, samples, dim), times_for(wanted, samples)
    assert_agree(field, x, signal, times, method=method, steps=4)


@pytest.mark.parametrize("budget", [1 << 26, 0])
@pytest.mark.parametrize("wanted", ["final", "all", "some"])
def test_checkpoints_give_the_same_gradient(monkeypatch, budget, wanted):
    monkeypatch.setattr(call, "_TAPE_BYTES", 5000)
    monkeypatch.setattr(call, "_CHECKPOINT_BYTES", budget)
    field, x = kn.MLPField(2, 8, 1, inputs=1).double(), normal(7, 2)
    signal = signal_for("linear", 7, 1)
    assert_agree(field, x, signal, times_for(wanted, 7), method="midpoint", steps=100)


@pytest.mark.parametrize("method", ADAPTIVE_METHODS)
@settings(max_examples=6)
@given(samples=st.sampled_from([1, 11]), driven=SIGNALS, wanted=TIMES, backwards=st.booleans())
def test_adaptive_steps_match_torch(method, samples, driven, wanted, backwards):
    torch.manual_seed(samples)
    signal, x = signal_for(driven, samples, 1), normal(samples, 3)
    field = kn.MLPField(3, 5, 1, inputs=bool(signal) + 0, time_dependent=backwards).double()
    times = None if wanted == "all" else times_for(wanted, samples)
    ends = {"t_start": float(backwards), "t_final": 1.0 - backwards}
    # Rounding in the estimate of the error shifts the steps a little, far within the tolerance.
    assert_agree(field, x, signal, times, 1e-8, method=method, rtol=1e-3, atol=1e-4, **ends)
    with torch.no_grad():
        found, expected = (
            kn.NeuralODE(field, rtol=1e-3, atol=1e-4, method=method, backend=name, **ends)(
                x, signal
            )
            for name in ("fused", "torch")
        )
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("rate", "start", "options"),
    [(1.0, torch.nan, {}), (900.0, 1.0, {}), (-1e5, 1.0, {"max_steps": 50})],
    ids=["not finite", "blows up", "stiff"],
)
def test_a_flow_that_fails_is_explained_as_by_torch(rate, start, options):
    field, x, messages = kn.MLPField(1, depth=0).double(), torch.zeros(5, 1, dtype=F64), []
    field.load_state_dict({"layers.0.weight": x[:1] + rate, "layers.0.bias": x[0]})
    x[3] = start
    for backend in ("fused", "torch"):
        with pytest.raises(kn.KernodeError, match="sample 3") as caught, torch.no_grad():
            kn.NeuralODE(field, rtol=1e-2, backend=backend, **options)(x)
        messages.append(re.sub(r"[\d.e+-]*\d", "#", str(caught.value)))
    assert messages[0] == messages[1]


@pytest.mark.parametrize("hold", ["zero", "linear"])
@pytest.mark.parametrize("samples", [1, 5])
def test_each_window_takes_its_own_steps(hold, samples):
    field, x = kn.MLPField(2, 8, 1, inputs=2, linear=True).double(), normal(samples, 2)
    sizes, u = 0.1 + torch.rand(4, samples, dtype=F64), normal(5, samples, 2)
    found = fused_windows(
        field, "rk4", x, sizes, u[:-1], u[1:] if hold == "linear" else None, "fused"
    )
    expected = []
    for sample in range(samples):
        times = [0.0, *sizes[:, sample].cumsum(0).tolist()]
        model = kn.NeuralODE(field, times[-1], method="rk4", steps=1, backend="torch")
        signal = kn.Signal(times, u[:, sample], hold)
        expected.append(model.trajectory(x[sample, None], times, signal).states)
    outcomes = [
        (y, torch.autograd.grad(y.sin().sum(), (x, u, *field.parameters()), create_graph=again))
        for y, again in ((torch.cat(expected, 1), False), (found, True), (found, False))
    ]
    for outcome in outcomes[1:]:
        torch.testing.assert_close(outcome, outcomes[0], rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("options", [{"method": "rk4", "steps": 5}, {}])
def test_the_state_and_the_inputs_may_be_overwritten_before_the_backward_pass(options):
    field, start, found = kn.MLPField(2, 4, 1, inputs=1).double(), normal(3, 2), []
    for backend in ("fused", "torch"):
        x, values = start.clone(), torch.ones(2, 1, dtype=F64)
        x += kn.NeuralODE(field, backend=backend, **options)(x, kn.Signal([0.0, 0.5], values))
        values.zero_()
        found.append(torch.autograd.grad(x.square().sum(), [start, *field.parameters()]))
    torch.testing.assert_close(*found, rtol=1e-6, atol=1e-7)
