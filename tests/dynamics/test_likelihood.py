"""``inverse`` and ``log_prob`` are those of the map that is computed."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.distributions import Independent, MultivariateNormal, Normal, Uniform
from torch.testing import assert_close

import kernode as kn
from kernode.errors import UnsupportedError

F64 = torch.float64
TIGHT = partial(kn.NeuralODE, rtol=1e-9, atol=1e-10)
MODELS = {
    "resnet": partial(kn.ResNet, steps=3),
    "midpoint": partial(kn.NeuralODE, method="midpoint", steps=2),
    "dopri8": partial(TIGHT, method="dopri8"),
    "adjoint": partial(TIGHT, method="dopri8", adjoint=True),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
STANDARD = Normal(torch.tensor(0.0, dtype=F64), 1.0)


def randn(*shape):
    return torch.randn(shape, dtype=F64)


@given(st.sampled_from([*MODELS][:3]), st.sampled_from([1, 3, 20]), st.sampled_from([1.0, -0.7]))
def test_inverse_undoes_the_model(name, dim, end):
    field = kn.MLPField(dim, 8, 1, inputs=1, time_dependent=True).double()
    model, x = MODELS[name](field, end), randn(5, dim)
    signal = kn.Signal([-1, 0.2], randn(2, 5, 1))
    with torch.no_grad():
        found = model.inverse(model(x, signal), signal)
    assert_close(found, x, rtol=0, atol=1e-8 if name == "dopri8" else 1e-13)


@each_model
def test_a_linear_flow_carries_a_normal_to_a_normal(model):
    w, b, y = randn(3, 2, 2) / 2, randn(2), randn(6, 2)
    flow = model(kn.VectorField(kn.ConstantControl(w, b), "identity"))
    if flow.steps:
        mean = flow(torch.zeros(1, 2, dtype=F64))
        matrix = (flow(torch.eye(2, dtype=F64)) - mean).mT
    else:
        matrix = w.matrix_exp()
        mean = torch.linalg.solve(w, (matrix - torch.eye(2)) @ b)[:, None]
    exact = MultivariateNormal(mean, (matrix @ matrix.mT)[:, None]).log_prob(y)
    unit = torch.zeros(2, dtype=F64), torch.ones(2, dtype=F64)
    for base in (
        STANDARD,
        Independent(Normal(*unit), 1),
        MultivariateNormal(unit[0], unit[1].diag()),
    ):
        found = flow.log_prob(y, base)
        assert_close(found, exact, rtol=1e-7, atol=1e-7)
        assert not found.requires_grad


@each_model
@pytest.mark.parametrize(("dim", "points"), [(1, 401), (2, 61)])
def test_the_density_integrates_to_one(model, dim, points):
    line = torch.linspace(-9, 9, points, dtype=F64)
    grid = torch.cartesian_prod(*[line] * dim).view(-1, dim)
    flow = model(kn.MLPField(dim, 8, 1, time_dependent=True).double())
    with torch.inference_mode():
        mass = flow.log_prob(grid, STANDARD).exp().sum() * (line[1] - line[0]) ** dim
    assert mass.item() == pytest.approx(1, abs=1e-6)


@each_model
@pytest.mark.parametrize("dim", [2, 17])
def test_gradcheck(model, dim):
    def flow(w, end):
        return model(lambda t, x: (x @ w + t).tanh(), end)

    numbers = randn(2, dim), randn(dim, dim) / dim, torch.tensor(0.6, dtype=F64)
    check = partial(torch.autograd.gradcheck, inputs=[t.requires_grad_() for t in numbers])
    assert check(lambda y, *rest: flow(*rest).inverse(y), fast_mode=True)
    if dim == 2:
        assert check(lambda y, *rest: flow(*rest).log_prob(y, STANDARD), fast_mode=True)


def test_second_derivatives_of_the_discrete_density():
    def log_prob(y, w):
        return kn.ResNet(lambda t, x: (x @ w).sin(), steps=2).log_prob(y, STANDARD)

    y, w = randn(2, 2).requires_grad_(), (randn(2, 2) / 2).requires_grad_()
    assert torch.autograd.gradgradcheck(log_prob, (y, w), fast_mode=True)
    plain = torch.autograd.grad(log_prob(y, w).sum(), y)[0]
    assert_close(torch.func.grad(lambda y: log_prob(y, w).sum())(y), plain)


@pytest.mark.parametrize("name", ["resnet", "dopri8"])
def test_hutchinson_is_unbiased_on_images(name):
    conv = nn.Conv2d(1, 1, 3, padding=1, dtype=F64)
    model, y = MODELS[name](lambda t, x: conv(x).tanh()), randn(1, 1, 2, 3)
    with torch.no_grad():
        exact, many = model.log_prob(y, STANDARD), y.expand(2000, 1, 2, 3)
        draws = model.log_prob(many, STANDARD, trace="hutchinson", probes=2)
    assert 0 < abs(draws.mean() - exact) < 4 * draws.std() / math.sqrt(2000)


@pytest.mark.parametrize(
    ("field", "y"),
    [
        (lambda t, x: -x, 0.0),
        (lambda t, x: -x, 1.0),
        (lambda t, x: -3 * x.tanh(), 0.0),
        (lambda t, x: -3 * x.tanh(), 0.1),
        (lambda t, x: -3 * x.tanh(), 1.2),
        (lambda t, x: -(100 * x).tanh(), 0.5),
        (lambda t, x: -x.square(), 1.0),
    ],
)
@pytest.mark.parametrize("dim", [1, 2, 300])
def test_a_step_that_folds_is_refused(field, y, dim):
    model, y = kn.ResNet(field, steps=1), torch.full((1, dim), y, dtype=F64)
    for call in (model.inverse, partial(model.log_prob, base=STANDARD)):
        with pytest.raises(kn.InputError, match=r"not invertible near sample 0.*more steps"):
            call(y)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize(
    "field",
    [
        lambda t, x: 5 * x,
        lambda t, x: 4 * x.tanh(),
        lambda t, x: 3 * x.flip(1) * x.new_tensor([1, -1]),
    ],
)
def test_a_long_step_that_does_not_fold_is_undone(field, dtype):
    model, x = kn.ResNet(field, steps=1), torch.randn(20, 2, dtype=dtype)
    assert_close(model.inverse(model(x)), x)


def test_points_from_outside_the_support_have_no_density():
    y = torch.tensor([[1.0], [3.0], [math.nan]], dtype=F64)
    found = kn.ResNet(lambda t, x: x, steps=1).log_prob(y, Uniform(0.0, 1.0)).exp()
    assert_close(found, y.new_tensor([0.5, 0, math.nan]), equal_nan=True)


def test_what_has_no_density_is_refused():
    norm, y = nn.BatchNorm1d(2, dtype=F64), randn(5, 2)
    with pytest.raises(UnsupportedError, match="mixes the samples"):
        TIGHT(lambda t, x: norm(x)).log_prob(y, STANDARD)
    for base in (MultivariateNormal(torch.zeros(3), torch.eye(3)), Normal(torch.zeros(3), 1), None):
        with pytest.raises(kn.InputError, match="base must be"):
            TIGHT(lambda t, x: x).log_prob(y, base)
