"""The gradients of the ends of a flow where the first steps lie between times that stay put."""

import pytest
import torch

import kernode as kn

F64 = torch.float64


def drift():
    """Return the field x' = u."""
    zero = torch.zeros(1, 1, dtype=F64)
    return kn.VectorField(kn.ConstantControl(zero, zero[0]), "identity")


@pytest.mark.parametrize(
    ("method", "adjoint"), [("euler", False), ("rk4", False), ("rk4", True), ("dopri5", False)]
)
@pytest.mark.parametrize("knot", [1e-3, 0.5])
@pytest.mark.parametrize("times", [None, [1.0], [[1.0, 1.0]]])
def test_the_end_keeps_its_gradient_behind_a_knot(method, adjoint, knot, times):
    end = torch.tensor(1.0, dtype=F64, requires_grad=True)
    x = torch.zeros(2, 1, dtype=F64, requires_grad=True)
    u = kn.Signal([0.0, knot], torch.tensor([[5.0], [3.0]], dtype=F64))
    steps = None if method == "dopri5" else 50
    model = kn.NeuralODE(drift(), end, method=method, steps=steps, adjoint=adjoint)
    y = model(x, u) if times is None else model.trajectory(x, times, u).states
    # The penalty would hide a lost gradient from autograd's own check.
    (y.mean() + end).backward()
    assert y.mean().item() == pytest.approx(5 * knot + 3 * (1 - knot))
    assert end.grad.item() == pytest.approx(1 + 3 * (times is None))


def test_a_resnet_of_pieces_follows_its_end():
    end = torch.tensor(1.0, dtype=F64, requires_grad=True)
    w, b = torch.zeros(2, 1, 1, dtype=F64), torch.tensor([[5.0], [3.0]], dtype=F64)
    field = kn.VectorField(kn.PiecewiseControl(w, b, knots=[0.0, 0.5, 2.0]), "identity")
    (kn.ResNet(field, end)(torch.zeros(1, 1, dtype=F64)).sum() + end).backward()
    assert end.grad.item() == pytest.approx(4.0)
