"""The features of torch on each kind of measure, whole and in chunks."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import kernode as kn
from kernode import losses
from kernode.errors import UnsupportedError
from kernode.losses import GridMeasure, Samples, arrays

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*deprecated")
F64 = {"dtype": torch.float64}


class Call(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


@pytest.fixture(params=[("plain", 2), ("weighted", 1), ("grid", 1), ("grid", 2)], ids=str)
def case(request, exact_loss, make, monkeypatch):
    """Return a loss of one tensor, and two values for it."""
    monkeypatch.setattr(arrays, "CHUNK_NUMBERS", 50)
    kind, dim = request.param
    nu, mu = make("plain", dim), make(kind, dim, batch=(2,), mass=0.9)
    if kind == "grid":
        return lambda z: exact_loss(GridMeasure(mu.grid, z), nu), *mu.density
    if kind == "weighted":
        return lambda z: exact_loss(Samples(mu.points[0], z), nu), *mu.weights
    return lambda z: exact_loss(z, nu), *mu.points


def test_derivatives_of_every_kind_agree(case):
    loss, x, other = case
    leaf = x.clone().requires_grad_()
    (slope,) = torch.autograd.grad(checkpoint(loss, leaf, use_reentrant=False), leaf)
    torch.testing.assert_close(torch.func.jvp(loss, (x,), (other,))[1], (slope * other).sum())
    slopes, values = torch.vmap(torch.func.grad_and_value(loss))(torch.stack([x, other]))
    torch.testing.assert_close([slopes[0], values[1]], [slope, loss(other)])
    assert torch.autograd.gradgradcheck(lambda z: loss(z) ** 2, leaf, fast_mode=True)


def test_a_trace_holds_for_other_values(case):
    loss, x, other = case
    torch.testing.assert_close(torch.jit.trace(loss, x, check_trace=False)(other), loss(other))


def test_a_trace_follows_other_sizes_and_fails_on_another_dimension(exact_loss, monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK_NUMBERS", 50)
    for dim in (1, 2):
        traced = torch.jit.trace(lambda x, y: exact_loss(x, y), (*torch.randn(2, 6, dim, **F64),))
        x, y = torch.randn(11, dim, **F64), torch.randn(1, dim, **F64)
        torch.testing.assert_close(traced(x, y), exact_loss(x, y))
        with pytest.raises(RuntimeError, match="unflatten"):
            traced(*torch.randn(2, 6, 3, **F64))


@pytest.mark.parametrize("loss", [losses.sliced_wasserstein, losses.energy_distance])
def test_export_and_compile_take_a_whole_graph(make, loss):
    mu, nu = make("weighted", 2, batch=(2,)), make("plain", 2).points
    module = Call(lambda z: loss(Samples(mu.points[0], z), nu))
    first, second = mu.weights
    exported = torch.export.export(module, (first,)).module()
    for twin in (exported, torch.compile(module, backend="eager", fullgraph=True)):
        torch.testing.assert_close(twin(second), module(second))
        assert twin(second - 0.7 * second.max()).isnan()


def test_autocast_reaches_no_loss(any_loss):
    x, y = torch.randn(2, 30, 2)
    with torch.autocast("cpu", torch.bfloat16):
        got = any_loss(x, y)
    assert got == any_loss(x, y)


@pytest.mark.parametrize("reentrant", [False, True])
def test_recomputed_draws_are_the_same_or_refused(reentrant):
    x, y = torch.randn(2, 9, 2)
    shared = torch.Generator().manual_seed(5)

    def slope(generator, wrap):
        def loss(z):
            return losses.sampled_expected_loss(z, y, "absolute", 5, 2, generator())

        torch.manual_seed(0)
        leaf = x.clone().requires_grad_()
        wrap(loss, leaf).backward()
        return leaf.grad

    saving = partial(checkpoint, use_reentrant=reentrant)
    for generator in (lambda: None, lambda: torch.Generator().manual_seed(1)):
        torch.testing.assert_close(slope(generator, saving), slope(generator, lambda f, z: f(z)))
    with pytest.raises(UnsupportedError, match="seed it inside"):
        slope(lambda: shared, saving)


def test_chunks_recompute_with_the_parameters_of_their_forward_pass(monkeypatch):
    x, y = torch.randn(2, 9, 2)
    ell = nn.Sequential(nn.Linear(2, 1), nn.Tanh(), nn.Flatten(-2))
    weight = torch.ones(1, 2, requires_grad=True)

    def slope(function):
        module = Call(partial(losses.expected_loss, nu=y, ell=function))
        module.ell = ell
        value = torch.func.functional_call(module, {"ell.0.weight": weight}, x)
        return torch.autograd.grad(value, weight)

    right = slope(ell)
    monkeypatch.setattr(arrays, "CHUNK_NUMBERS", 50)
    torch.testing.assert_close(slope(ell), right)
    with pytest.raises(kn.InputError, match="Module itself"):
        slope(lambda z: ell(z))
