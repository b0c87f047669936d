"""The surrogate inside torch's modes and transforms, and at its limits of size."""

import pickle
from pathlib import Path

import pytest
import torch
from torch.func import grad, hessian, jacrev, jvp, vmap
from torch.utils.checkpoint import checkpoint

import kernode as kn
from kernode.errors import LimitError, UnsupportedError
from kernode.surrogate import KernelInterpolant, space_filling

BOX = [0.0, 0.0], [1.0, 1.0]
POINTS = space_filling(*BOX, 20)


def wave(p):
    return (5 * p[:, 0]).sin() + (4 * p[:, 1]).cos()


@pytest.fixture(scope="module", params=["paper", "matern", "gradients", "variance"])
def predict(request):
    if request.param == "paper":
        return KernelInterpolant(0.05).fit(POINTS, wave(POINTS)).predict
    slopes = grad(lambda p: wave(p).sum())(POINTS) if request.param == "gradients" else None
    gp = kn.LossSurrogate(*BOX, kernel="matern").fit(POINTS, wave(POINTS), slopes)
    return gp.variance if request.param == "variance" else gp.predict


@pytest.mark.parametrize("count", [3, 2500])
def test_transforms_give_the_plain_result(predict, count, rand):
    query, direction = rand(count, 2), rand(count, 2)
    leaf = query.clone().requires_grad_()
    (slopes,) = torch.autograd.grad(checkpoint(predict, leaf, use_reentrant=False).sum(), leaf)
    torch.testing.assert_close(vmap(predict)(query), predict(query))
    torch.testing.assert_close(vmap(grad(predict))(query), slopes)
    torch.testing.assert_close(jacrev(predict)(query[0]), slopes[0])
    torch.testing.assert_close(jvp(predict, (query,), (direction,))[1], (slopes * direction).sum(1))


def test_the_curvature_at_a_data_point_matches_differences(predict):
    slope, steps = vmap(grad(predict)), 1e-5 * torch.eye(2, dtype=torch.float64)
    differences = (slope(POINTS[3] + steps) - slope(POINTS[3] - steps)) / 2e-5
    torch.testing.assert_close(hessian(predict)(POINTS[3]), differences, atol=2e-2, rtol=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_recordings_give_the_plain_result(predict, rand):
    class Model(torch.nn.Module):
        def forward(self, query):
            return predict(query)

    few, many = rand(3, 2), rand(2500, 2)
    torch.testing.assert_close(torch.jit.trace(Model(), few)(many), predict(many))
    torch.testing.assert_close(torch.export.export(Model(), (few / 2,)).module()(few), predict(few))
    torch.testing.assert_close(torch.compile(Model(), backend="eager")(few), predict(few))


@pytest.mark.parametrize(
    "call",
    [
        lambda y: kn.LossSurrogate(*BOX).fit(POINTS, y).predict(POINTS[0]),
        lambda y: KernelInterpolant().fit(POINTS, y).predict(POINTS[0]),
        lambda y: kn.minimize(lambda p: wave(p) * y[0], *BOX).x[0],
    ],
)
def test_a_fit_under_a_transform_is_refused(call):
    with pytest.raises(UnsupportedError, match="Fit it outside"):
        grad(call)(wave(POINTS))


def fit_and_search():
    gp = kn.LossSurrogate(*BOX, noise=None).fit(POINTS[:6], wave(POINTS[:6]))
    gp.noise = 0.0
    found = [kn.minimize(wave, *BOX, 6, use_gradients=use).points for use in (False, True)]
    return [gp.predict(POINTS / 2), gp.leave_one_out(), space_filling(*BOX, 3), *found]


@pytest.fixture(scope="module")
def plain_results():
    return fit_and_search()


@pytest.mark.parametrize(
    "mode",
    [
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
    ],
)
def test_modes_change_nothing(mode, plain_results):
    with mode():
        inside = fit_and_search()
    torch.testing.assert_close(inside, plain_results, atol=0, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_widened(dtype):
    points, values = POINTS.to(dtype), wave(POINTS).to(dtype)
    found = kn.LossSurrogate(*BOX).fit(points, values).predict(points)
    torch.testing.assert_close(found, values.double(), atol=1e-5, rtol=0)
    best = kn.minimize(lambda p: (p - 0.3).square().sum(1).to(dtype), *torch.tensor(BOX).to(dtype))
    assert best.x.tolist() == pytest.approx([0.3, 0.3], abs=1e-2)


def test_predictions_follow_the_querys_device(predict):
    assert predict(POINTS.to("meta")).is_meta


@pytest.mark.parametrize(
    "call",
    [
        lambda: kn.minimize(pytest.fail, *BOX, budget=10**9),
        lambda: kn.minimize(pytest.fail, *BOX, batch_size=10**6),
        lambda: kn.minimize(pytest.fail, torch.zeros(5000), torch.ones(5000)),
        lambda: kn.LossSurrogate(torch.zeros(10**6), torch.ones(10**6)),
        lambda: KernelInterpolant().fit(torch.zeros(1, 1).expand(10**7, 10**7), [0.0]),
        lambda: space_filling(*BOX, 10**10),
    ],
)
def test_too_much_is_refused_before_any_work(call):
    with pytest.raises(LimitError, match="limit"):
        call()


@pytest.mark.parametrize("version", [1, 2, 3])
def test_stored_surrogates_open(version):
    """Each file holds both GPs, fitted to x² at 0, 0.5 and 1; the third also one of outputs."""
    stored = (Path(__file__).parent / f"surrogates_{version}.pickle").read_bytes()
    for model in pickle.loads(stored):
        assert model.predict([[0.0], [0.5], [1.0]]).tolist() == pytest.approx(
            [0, 0.25, 1], abs=1e-6
        )
