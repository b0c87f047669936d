"""The backward pass that repeats the steps must repeat the forward pass, or refuse."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.func import functional_call
from torch.testing import assert_close

import kernode as kn
from kernode.dynamics import adjoint
from kernode.errors import UnsupportedError

F64 = torch.float64
RK4 = {"method": "rk4", "steps": 20}
each_method = pytest.mark.parametrize("options", [{"rtol": 1e-6}, RK4], ids=["dopri5", "rk4"])


def randn(*shape):
    return torch.randn(shape, dtype=F64)


class Conditioned(nn.Module):
    def __init__(self, dropout=0.0):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Dropout(dropout), nn.Linear(6, 2))
        self.context = torch.zeros(2)
        self.double()

    def forward(self, t, x):
        return self.net(x + self.context)


def both_ways(gradients):
    found = []
    for repeated in (True, False):
        torch.manual_seed(3)
        found.append((gradients(repeated), torch.rand(1)))
    assert_close(*found, rtol=1e-9, atol=1e-11)


@given(st.integers(1, 70), st.sampled_from([2, 3, 16]))
def test_any_number_of_steps_and_checkpoints(monkeypatch, steps, checkpoints):
    monkeypatch.setattr(adjoint, "_CHECKPOINTS", checkpoints)
    rate, x = randn(2).requires_grad_(), randn(3, 2).requires_grad_()

    def gradients(repeated):
        def noisy(t, x):
            return (rate * x + t).sin() * torch.rand(2)

        model = kn.NeuralODE(noisy, method="euler", steps=steps, adjoint=repeated)
        return torch.autograd.grad(model.trajectory(x).states.square().sum(), (rate, x))

    both_ways(gradients)


def test_second_order_terms():
    w, x = (
        nn.Parameter(torch.tensor([[0.5]], dtype=F64)),
        torch.ones(1, 1, dtype=F64).requires_grad_(),
    )
    y = kn.NeuralODE(kn.VectorField(kn.ConstantControl(w, [0.0]), "identity"), adjoint=True)(
        x
    ).sum()
    (slope,) = torch.autograd.grad(y, x, create_graph=True)
    (y + slope.square().sum()).backward()
    assert w.grad.item() == pytest.approx(math.exp(0.5) + 2 * math.e, rel=1e-6)


@each_method
def test_the_field_moves_on_before_the_backward_pass(options):
    field, encoder, x = (
        Conditioned(0.3 * (options is RK4)),
        randn(2, 2).requires_grad_(),
        randn(3, 2),
    )

    def gradients(repeated):
        model, loss, contexts = kn.NeuralODE(field.train(), adjoint=repeated, **options), 0, []
        for row in encoder.tanh():
            field.context = row
            contexts.append(row)
            loss = loss + model(x).square().sum()
        field.eval()
        return torch.autograd.grad(loss, [*contexts, encoder, *field.parameters()])

    both_ways(gradients)
    assert not field.training


@each_method
def test_functional_call_reaches_a_field_that_closes_over_its_owner(options):
    class Owner(nn.Module):
        def __init__(self, repeated):
            super().__init__()
            self.net = nn.Linear(2, 2, dtype=F64)
            self.flow = kn.NeuralODE(lambda t, x: self.net(x).tanh(), adjoint=repeated, **options)

        def forward(self, x):
            return self.flow(x)

    weight, x = randn(2, 2).requires_grad_(), randn(3, 2)
    both_ways(
        lambda repeated: torch.autograd.grad(
            functional_call(Owner(repeated), {"net.weight": 2 * weight}, (x,)).sum(), weight
        )
    )


@each_method
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_fields_that_hide_their_tensors(options):
    weights, x = [randn(2).requires_grad_() for _ in range(40)], randn(3, 2)
    scripted = torch.jit.script(nn.Linear(2, 2, dtype=F64))

    def field(t, x):
        with torch.enable_grad():
            point = x if x.requires_grad else x.detach().requires_grad_()
            (force,) = torch.autograd.grad(scripted(point).cos().sum(), point, create_graph=True)
        return force + weights[min(int(t * 4), 3)]

    def gradients(repeated):
        model = kn.NeuralODE(field, adjoint=repeated, knots=[0.25, 0.5, 0.75], **options)
        return torch.autograd.grad(model(x).square().sum(), [*weights[:4], scripted.weight])

    both_ways(gradients)


def test_a_compiled_field():
    field, x = Conditioned(), randn(3, 2)
    fast = torch.compile(field, backend="aot_eager")
    both_ways(
        lambda repeated: torch.autograd.grad(
            kn.NeuralODE(fast if repeated else field, adjoint=repeated, rtol=1e-3, **RK4)(x).sum(),
            [*field.parameters()],
        )
    )


def test_a_hook_on_a_weight_runs_once():
    rate, seen = randn(1).requires_grad_(), []
    rate.register_hook(seen.append)
    kn.NeuralODE(lambda t, x: rate * x, adjoint=True, **RK4)([[1.0]]).sum().backward()
    assert len(seen) == 1 and seen[0].item() == pytest.approx(rate.exp().item(), rel=1e-5)


def test_what_cannot_be_repeated_is_refused():
    x, own, settings = randn(3, 2).requires_grad_(), torch.Generator(), {"rate": 1.0}
    noisy = kn.NeuralODE(lambda t, x: x * torch.rand(2, generator=own), adjoint=True, **RK4)(x)
    changed = kn.NeuralODE(lambda t, x: x * settings["rate"], adjoint=True)(x)
    settings["rate"] = 2.0
    for y in (noisy, changed):
        with pytest.raises(UnsupportedError, match=r"changed since.*adjoint=False"):
            y.sum().backward()


def test_a_failed_backward_pass_is_a_divergence():
    x = torch.zeros(1, 1, dtype=F64, requires_grad=True)
    y = kn.NeuralODE(lambda t, x: x.abs().sqrt(), adjoint=True, max_steps=10**5, t_final=1e-4)(x)
    with pytest.raises(kn.DivergenceError, match="backward pass"):
        y.sum().backward()


@pytest.mark.parametrize("repeated", [False, True])
def test_gradient_at_rest_under_an_unknown_field(repeated):
    x = torch.tensor([[0.0, 0.0], [50.0, 1e4]], dtype=F64, requires_grad=True)
    spin = torch.tensor([[0.0, 1.0], [-400.0, 0.0]], dtype=F64)
    y = kn.NeuralODE(lambda t, x: x.tanh() @ spin.T, adjoint=repeated, rtol=1e-5)(x)
    assert_close(torch.autograd.grad(y[0, 0], x)[0][0], spin.matrix_exp()[0], rtol=1e-4, atol=0)


def test_what_is_kept_does_not_grow_with_the_steps():
    def saved(steps):
        tensors = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: tensors.append(t) or t, lambda t: t
        ):
            kn.NeuralODE(Conditioned(), method="euler", steps=steps, adjoint=True)(randn(3, 2))
        return len(tensors)

    assert saved(40) == saved(320) <= 24


def test_a_vectorised_jacobian_passes_through_the_adjoint():
    rates = torch.tensor([0.5, -1.0], dtype=torch.float64)
    model = kn.NeuralODE(lambda t, x: rates * x, adjoint=True)
    found = torch.autograd.functional.jacobian(model, torch.ones_like(rates)[None], vectorize=True)
    torch.testing.assert_close(found.view(2, 2), rates.exp().diag(), rtol=1e-6, atol=1e-9)
