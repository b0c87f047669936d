"""Every model and loss, under each feature of torch: the plain result, or a refusal."""

import re
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.func import functional_call
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import kernode as kn
from kernode import losses
from kernode.errors import UnsupportedError

pytestmark = pytest.mark.filterwarnings("ignore")
F64 = torch.float64
GRID = kn.Grid([-3.0], [3.0], [8])
RK4 = partial(kn.NeuralODE, method="rk4", steps=2)
DOPRI5 = partial(kn.NeuralODE, rtol=1e-7, atol=1e-8, t_final=0.3)


def weights(*shape):
    return nn.Parameter(0.5 * torch.randn(*shape, dtype=F64))


def layer(dim=2):
    return kn.VectorField(kn.PiecewiseControl(weights(2, dim, dim), weights(2, dim), [0, 0.2, 1]))


def network(dim=2):
    return kn.MLPField(dim, width=4, depth=1).double()


class Solving(nn.Module):
    """Turns ``(4, 2)`` numbers into a density, so that every subject takes the same input."""

    def __init__(self, field, **options):
        super().__init__()
        self.solver = kn.MeanFieldSolver(field, GRID, **options)

    def forward(self, x):
        return self.solver(x.flatten().square() + 0.1)


class Loss(nn.Module):
    def __init__(self, loss, dim=2):
        super().__init__()
        self.loss, self.dim, self.target = loss, dim, weights(4, dim)

    def forward(self, x):
        return self.loss(x[:, : self.dim], self.target)


def sampled(x, y):
    torch.manual_seed(1)
    return losses.sampled_expected_loss(x, y, "squared", samples=5, repeats=2)


def on_grid(loss):
    return Loss(lambda x, y: loss(losses.GridMeasure(GRID, x.flatten().sigmoid() / 6), y[:, :1]))


# Each row of the table in the docs, and what stands for it.
SUBJECTS = {
    "`ResNet`": [lambda: kn.ResNet(layer(), steps=3), lambda: kn.ResNet(network(), steps=3)],
    "`GeneralResNet`": [lambda: kn.GeneralResNet([weights(3, 2)], [weights(3)])],
    "`NeuralODE`, fixed steps": [
        lambda: RK4(layer()),
        lambda: RK4(network()),
        lambda: RK4(network(), adjoint=True, backend="torch"),
    ],
    "`NeuralODE`, adaptive": [
        lambda: DOPRI5(layer()),
        lambda: DOPRI5(network(), adjoint=True, backend="torch"),
    ],
    "`MeanFieldSolver`": [
        lambda: Solving(layer(1), t_final=0.5, checkpoint=True),
        lambda: Solving(network(1), t_final=0.5, steps=2, checkpoint=True),
    ],
    "`paired_loss`": [lambda: Loss(losses.paired_loss)],
    "`expected_loss`": [lambda: Loss(losses.expected_loss), lambda: on_grid(losses.expected_loss)],
    "`sampled_expected_loss`": [lambda: Loss(sampled)],
    "`energy_distance`": [lambda: Loss(losses.energy_distance)],
    "`sliced_wasserstein`": [lambda: Loss(partial(losses.sliced_wasserstein, projections=4))],
    "`wasserstein`": [
        lambda: Loss(losses.wasserstein, 1),
        lambda: on_grid(losses.wasserstein),
    ],
}


def scalar(model):
    return lambda x: model(x).sin().sum()


def slope(model, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(scalar(model)(x), x)[0]


def difference(function, x, direction):
    return (function(x + 1e-5 * direction) - function(x - 1e-5 * direction)) / 2e-5


def autocast(model, x, other):
    model, x = model.float(), x.float()
    with torch.autocast("cpu", torch.bfloat16):
        found = model(x)
    return found, model(x)


def half_precision(model, x, other):
    found = model.bfloat16()(x.bfloat16())
    return found, model.double()(x.bfloat16().double()).bfloat16()


def double_backward(model, x, other):
    point = x.clone().requires_grad_()
    (first,) = torch.autograd.grad(scalar(model)(point), point, create_graph=True)
    (second,) = torch.autograd.grad((first * other).sum(), point)
    return second, difference(partial(slope, model), x, other)


def forward_mode(model, x, other):
    with forward_ad.dual_level():
        dual = forward_ad.unpack_dual(scalar(model)(forward_ad.make_dual(x, other))).tangent
    return [dual, torch.func.jvp(scalar(model), (x,), (other,))[1]], [
        (slope(model, x) * other).sum()
    ] * 2


def grad(model, x, other):
    return torch.func.grad(scalar(model))(x), slope(model, x)


def jacrev(model, x, other):
    return torch.func.jacrev(model)(x), torch.autograd.functional.jacobian(model, x)


def vmap(model, x, other):
    batched = torch.vmap(torch.func.grad_and_value(scalar(model)), randomness="same")
    found = batched(torch.stack([x, other]))
    plain = [(slope(model, point), scalar(model)(point)) for point in (x, other)]
    return found, tuple(map(torch.stack, zip(*plain, strict=True)))


def swapped(model, x, other):
    given = {name: (0.7 * p.detach()).requires_grad_() for name, p in model.named_parameters()}
    found = torch.autograd.grad(functional_call(model, given, (x,)).sin().sum(), [*given.values()])
    model.load_state_dict(given, strict=False)
    return found, torch.autograd.grad(scalar(model)(x), [*model.parameters()])


def checkpointed(model, x, other):
    return slope(partial(checkpoint, model, use_reentrant=False), x), slope(model, x)


def compiled(model, x, other):
    torch.compiler.reset()
    fast = torch.compile(model, backend="eager")
    fast(other)
    return (fast(x), slope(fast, x)), (model(x), slope(model, x))


def exported(model, x, other):
    return torch.export.export(model, (other,)).module()(x), model(x)


def traced(model, x, other):
    model.requires_grad_(False)
    recorded = torch.jit.trace(lambda x: model(x), other)
    torch.manual_seed(1)  # A trace keeps the draws of `sampled`, but not its seeding.
    return recorded(x), model(x)


# The columns of the table.
FEATURES = {
    "Autocast, half": [autocast, half_precision],
    "Double backward": [double_backward],
    "Forward mode": [forward_mode],
    "`grad`, `jacrev`": [grad, jacrev],
    "`vmap`": [vmap],
    "`functional_call`": [swapped],
    "Checkpoint": [checkpointed],
    "Compile": [compiled],
    "Export, trace": [exported, traced],
}


def documented():
    page = (Path(__file__).parents[1] / "docs/torch.md").read_text(encoding="utf-8")
    header, _, *rows = (
        re.findall(r"\s*([^|]*?)\s*\|", row[1:]) for row in re.findall(r"^\|.*", page, re.M)
    )
    return {
        (row[0], name): cell for row in rows for name, cell in zip(header[1:], row[1:], strict=True)
    }


@pytest.mark.parametrize(
    ("row", "build"),
    [
        pytest.param(row, b, id=f"{row} {n}")
        for row in SUBJECTS
        for n, b in enumerate(SUBJECTS[row])
    ],
)
@pytest.mark.parametrize(
    ("column", "use"),
    [pytest.param(column, use, id=use.__name__) for column in FEATURES for use in FEATURES[column]],
)
def test_each_cell_is_right_or_refused_as_documented(row, build, column, use):
    model, x, other = build(), torch.randn(4, 2, dtype=F64), 3 * torch.randn(4, 2, dtype=F64)
    if documented()[row, column] == "refused":
        with pytest.raises(UnsupportedError, match=r"\. \w+ .*\."):
            use(model, x, other)
    else:
        rtol = 2e-2 if use is half_precision else 1e-5
        assert_close(*use(model, x, other), rtol=rtol, atol=rtol / 10)


def test_draws_under_a_plain_vmap_are_refused_with_the_way_out():
    with pytest.raises(UnsupportedError, match="randomness"):
        torch.vmap(Loss(sampled))(torch.randn(2, 4, 2, dtype=F64))
