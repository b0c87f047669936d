import copy
import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import kernode as kn
from kernode.dynamics.time_grid import Knots, step_runs


def staircase(knots):
    pieces = len(knots) - 1
    levels = torch.arange(pieces, dtype=torch.float64)[:, None]
    return kn.PiecewiseControl(torch.zeros(pieces, 1, 1).double(), levels, knots)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_knot_starts_its_own_piece(dtype):
    # int(t * 49) is one too small at several of these times.
    control = staircase(torch.linspace(0, 1, 50, dtype=dtype))
    assert [control(k / 49)[1].item() for k in range(49)] == list(range(49))


def test_outer_pieces_extend_for_solvers_that_overshoot():
    control = staircase([0.0, 1.0, 2.0])
    assert [control(t)[1].item() for t in (-5.0, 2.0, 9.0)] == [0, 1, 1]


def test_a_far_knot_does_not_blur_a_near_one():
    control = staircase(torch.tensor([0, 1, 1e9]))
    assert [control(t)[1].item() for t in (0.9999, 1.0)] == [0, 1]
    model = kn.ResNet(kn.VectorField(control, "identity"), t_final=1.2, steps=5)
    assert model(torch.zeros(1, 1).double()).item() == pytest.approx(0.2, rel=1e-12)


def test_a_subclass_may_vary_within_a_piece():
    class Ramp(kn.PiecewiseControl):
        def forward(self, t):
            w, b = super().forward(t)
            return w, b * t

    control = Ramp(torch.zeros(2, 1, 1), [[2.0], [4.0]], [0, 0.5, 1])
    assert not control.stepwise
    model = kn.NeuralODE(kn.VectorField(control, "identity"), method="heun2", steps=2)
    assert model(torch.zeros(1, 1).double()).item() == pytest.approx(0.25 + 1.5, rel=1e-12)


def test_a_converted_model_still_follows_its_optimiser():
    b = torch.ones(1, requires_grad=True)
    optimiser = torch.optim.SGD([b], lr=0.25)
    model = kn.ResNet(kn.VectorField(kn.ConstantControl([[0.0]], b), "identity"), steps=1).double()
    x = torch.zeros(1, 1).double()
    model(x).sum().backward()
    optimiser.step()
    assert model(x).item() == 0.75
    assert model.float().field.control.b.grad.dtype == torch.float32
    assert model.to("meta")(x.to("meta")).is_meta


def test_linear_control_interpolates():
    w = torch.tensor([0.0, 2.0, -2.0]).view(3, 1, 1)
    control = kn.PiecewiseLinearControl(w, 3 * w[..., 0], [1.0, 2.0, 4.0])
    assert [value.item() for value in control(3.5)] == [-1.0, -3.0]


@given(st.integers(1, 40), st.sets(st.integers(1, 96), max_size=5), st.floats(-3, 3))
def test_runs_tile_the_interval_and_land_on_knots(steps, marks, start):
    knots = Knots.parse([start + mark / 97 for mark in sorted(marks)], bounding=False)
    runs = step_runs(start, start + 1, steps, knots)
    assert (runs[0].start, runs[-1].end) == (start, start + 1)
    assert [run.end for run in runs[:-1]] == [run.start for run in runs[1:]]
    assert sum(run.steps for run in runs if run.on_grid) == steps
    assert set(knots.times) <= {run.end for run in runs}


def test_parameters_are_listed_and_other_tensors_get_gradients():
    w, source = nn.Parameter(torch.ones(1, 1)), torch.ones(1, requires_grad=True)
    model = kn.ResNet(kn.VectorField(kn.ConstantControl(w, 2 * source), "identity"), steps=1)
    model(torch.full((1, 1), 3.0)).sum().backward()
    assert [p is w for p in model.parameters()] == [True]
    assert (w.grad.item(), source.grad.item()) == (3.0, 2.0)


def test_models_are_ordinary_modules():
    w = torch.randn(3, 2, 2, requires_grad=True)
    control = kn.PiecewiseControl(2 * w, torch.randn(3, 2), [0, 1 / 3, 0.5, 1])
    model = nn.Sequential(nn.Linear(4, 2), kn.ResNet(kn.VectorField(control), steps=6))
    x = torch.randn(5, 4)
    twin = copy.deepcopy(model)
    assert torch.equal(twin(x), model(x))
    assert torch.equal(pickle.loads(pickle.dumps(twin))(x), model(x))
    assert twin.double()(x.double()).dtype == torch.float64
    assert twin.float()[1].field.control.knots[1].item() == 1 / 3

    blank = kn.PiecewiseControl(torch.zeros(3, 2, 2), torch.zeros(3, 2), [0, 0.1, 0.2, 1])
    other = nn.Sequential(nn.Linear(4, 2), kn.ResNet(kn.VectorField(blank), steps=6))
    other.load_state_dict(model.state_dict())
    assert torch.equal(other(x), model(x))


def test_function_control_takes_modules_and_plain_math():
    class Bias(nn.Linear):
        def forward(self, t):
            return super().forward(t[None])

    control = kn.FunctionControl(lambda t: [[math.sin(t)]], Bias(1, 1))
    assert control(0.1)[0].item() == math.sin(0.1)
    assert len(list(control.parameters())) == 2


W, B = torch.zeros(2, 1, 1), torch.zeros(2, 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kn.ConstantControl(torch.zeros(2, 3), torch.zeros(2)), r"w \(\*batch, d, d\)"),
        (lambda: kn.ConstantControl(W, torch.zeros(3, 1)), "got w"),
        (lambda: kn.ConstantControl(W * 1j, B), "complex"),
        (lambda: kn.PiecewiseControl(W, B, [0, 1]), "needs 3 knots"),
        (lambda: kn.PiecewiseControl(W, B, [0, 1, 1]), "strictly increasing"),
        (lambda: kn.PiecewiseControl(W, B, torch.arange(3.0).requires_grad_()), "no gradient"),
        (lambda: kn.VectorField(kn.ConstantControl(W, B), "tnah"), "Did you mean 'tanh'"),
        (lambda: kn.VectorField(kn.ConstantControl(W, B), nn.Tanh), "Pass an instance"),
        (lambda: kn.PiecewiseControl(W, B, None), "knots must be"),
        (lambda: kn.VectorField(W), "ConstantControl"),
    ],
)
def test_bad_controls_are_refused(build, message):
    with pytest.raises(kn.InputError, match=message):
        build()
