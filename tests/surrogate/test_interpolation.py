"""With noise=0 a fit passes through its data or says so, and it always follows its settings."""

import copy
import pickle
import re

import pytest
import torch

import kernode as kn
from kernode.surrogate import KERNELS, KernelInterpolant

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LINE = torch.linspace(0, 1, 200, dtype=torch.float64)[:, None]
SHAPES = {
    "chirp": lambda x: torch.sin(60 * x.mean(1) ** 4),
    "step": lambda x: (x[:, 0] > 0.4) + 0 * x.sum(1),
    "kink": lambda x: (x - 0.4).abs().sum(1),
}


def unit_gp(dim=1, **settings):
    return kn.LossSurrogate([0.0] * dim, [1.0] * dim, **settings)


def miss(model, points, values):
    return float((model.predict(points) - values).abs().max().detach())


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dim", [1, 3])
def test_rough_values_are_interpolated(kernel, shape, dim, rand):
    points = LINE if dim == 1 else rand(60, dim)
    values = SHAPES[shape](points)
    assert miss(unit_gp(dim, kernel=kernel).fit(points, values), points, values) < 3e-6


def test_a_chirp_is_right_between_its_points_too():
    between = (LINE[1:] + LINE[:-1]) / 2
    assert (
        miss(unit_gp().fit(LINE, SHAPES["chirp"](LINE)), between, SHAPES["chirp"](between)) < 1e-3
    )


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("shape", SHAPES)
def test_rough_gradients_are_interpolated(kernel, shape):
    points = LINE[::4].clone().requires_grad_()
    values = SHAPES[shape](points)
    (slopes,) = torch.autograd.grad(values.sum(), points)
    gp = unit_gp(kernel=kernel).fit(points, values, slopes)
    (found,) = torch.autograd.grad(gp.predict(points).sum(), points)
    assert miss(gp, points, values) < 3e-6
    assert (found - slopes).abs().max() < 3e-6 * max(1, slopes.abs().max())


@pytest.mark.filterwarnings("ignore:.*falls back to the mean")
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("width", [1e-3, 1e-6])
def test_a_step_inside_a_cluster_is_interpolated(kernel, width):
    points = torch.cat([LINE[::5], 0.4 + width * (LINE[::10] - 0.5)])
    values = SHAPES["step"](points)
    assert miss(unit_gp(kernel=kernel).fit(points, values), points, values) < 3e-6


def test_interpolating_by_spikes_is_reported(rand):
    points = torch.cat([LINE[::5], 0.4 + 1e-5 * LINE[::10]])
    with pytest.warns(UserWarning, match="falls back to the mean"):
        unit_gp().fit(points, points[:, 0] + 1e-3 * rand(60))


@pytest.mark.parametrize("make", [unit_gp, KernelInterpolant])
@pytest.mark.parametrize("gap", [0, 1e-13])
def test_a_contradiction_is_reported_with_its_residual(make, gap):
    points = torch.cat([LINE[::20], LINE[100:101] + gap])
    values = torch.cat([points[:-1, 0], points[-1] + 1])
    with pytest.warns(UserWarning, match="residual") as caught:
        model = make().fit(points, values)
    stated = float(re.search(r"residual is (\S+)\. ", str(caught[0].message))[1])
    assert stated == pytest.approx(miss(model, points, values), rel=0.02)
    if make is unit_gp:
        assert miss(model, points[:5], values[:5]) < 1e-5
    assert len(caught) == 1 and caught[0].filename == __file__


def test_contradictory_gradients_are_reported():
    with pytest.warns(UserWarning, match=r"gradients.*residual is 1\."):
        unit_gp().fit([[0.0], [0.0], [1.0]], [0.0, 0.0, 1.0], [[0.0], [2.0], [1.0]])


def test_the_papers_kernel_asks_for_a_gamma_that_interpolates():
    values = SHAPES["chirp"](LINE)
    with pytest.warns(UserWarning, match="Lower gamma"):
        fit = KernelInterpolant().fit(LINE, values)
    fit.gamma = 1e-4
    assert miss(fit, LINE, values) < 1e-6


def test_the_rounding_of_float32_values_is_no_miss():
    values = 100 + LINE[:, 0].sin()
    assert miss(unit_gp().fit(LINE[::2], values[::2].float()), LINE[1:-1], values[1:-1]) < 1e-4


def test_a_search_on_a_rough_loss_warns_of_nothing():
    best = kn.minimize(lambda p: SHAPES["kink"](p) + SHAPES["step"](p - 0.2), [0, 0], [1, 1], 30)
    assert best.loss < 0.1


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (unit_gp, "kernel", "matern32"),
        (unit_gp, "noise", 0.3),
        (unit_gp, "noise", None),
        (KernelInterpolant, "gamma", 1e-3),
        (KernelInterpolant, "noise", 0.3),
    ],
)
def test_a_changed_setting_gives_a_fresh_fit(make, name, value, clone):
    points, values = LINE[::20], SHAPES["chirp"](LINE[::20])
    original = make().fit(points, values)
    before, changed = original.predict(LINE), clone(original)
    with pytest.raises(kn.InputError):
        setattr(changed, name, -1)
    setattr(changed, name, value)
    assert torch.equal(
        changed.predict(LINE), make(**{name: value}).fit(points, values).predict(LINE)
    )
    assert not torch.equal(changed.predict(LINE), before)
    assert torch.equal(original.predict(LINE), before)


def test_a_fit_stored_without_its_data_is_dropped_when_a_setting_changes():
    fitted = unit_gp().fit(LINE[::20], LINE[::20, 0])
    old = object.__new__(kn.LossSurrogate)
    old.__setstate__({name: vars(fitted)[name] for name in ("_box", "kernel", "noise", "_result")})
    assert torch.equal(old.predict(LINE), fitted.predict(LINE))
    old.kernel = "matern"
    with pytest.raises(kn.InputError, match="Call fit"):
        old.predict(LINE)
