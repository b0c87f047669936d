"""The GPs of outputs, and how the search tells a sum of squares."""

import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime

import kernode as kn
from kernode.surrogate import KERNELS, space_filling
from kernode.surrogate.kernels import PROFILES
from kernode.surrogate.outer import Outer
from kernode.surrogate.output_model import OutputModel, variogram
from kernode.training.problem import sum_of_squares

BOX = [0.0, -1.0], [1.0, 1.0]
RNG = np.random.default_rng


def waves(p, count=3):
    return (p[:, :1] * torch.linspace(1, 2, count) + p[:, 1:]).sin()


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_variogram_is_that_of_the_kernel(kernel):
    s = torch.logspace(-3, 2, 9, dtype=torch.float64)
    for order, found in enumerate(variogram(kernel, s.numpy())):
        assert found == pytest.approx((float(order == 0) - PROFILES[kernel](s, order)).numpy())


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("noise", [0.0, 0.05, None])
def test_the_local_models_derivatives_match_differences(kernel, noise):
    offsets = RNG(0).uniform(-1, 1, (9, 2))
    changes = waves(torch.tensor(offsets), 12).numpy()
    model = OutputModel(kernel, offsets, changes, noise, np.zeros(0))
    at = np.array([-0.5, 0.2, 1.0, -3.0, -4.0])
    slope = approx_fprime(at, lambda at: model._cost(at)[0], 1e-6)
    assert model._cost(at)[1] == pytest.approx(slope, abs=1e-4)

    point, alpha = np.array([0.3, -0.1]), RNG(1).standard_normal(9)
    _, slopes, hessian = model.cross(point)
    assert slopes == pytest.approx(approx_fprime(point, lambda x: model.cross(x)[0]), abs=1e-5)
    bend = approx_fprime(point, lambda x: alpha @ model.cross(x)[1])
    assert hessian(alpha) == pytest.approx(bend, abs=1e-5)


WEIGHTS = torch.tensor([1e-6, 1.0, 1e6], dtype=torch.float64)


@pytest.mark.parametrize(
    ("function", "curvature"),
    [
        (sum_of_squares, [2, 2, 2]),
        (lambda y: (WEIGHTS * (y - 1e3).square()).mean(-1) + 5, (2 * WEIGHTS / 3).tolist()),
        (lambda y: y.norm(dim=-1) ** 2 / 2, [1, 1, 1]),
        (lambda y: sum_of_squares(y[..., :2]) + y[..., 2], [2, 2, 0]),
        (lambda y: y.norm(dim=-1), None),
        (lambda y: y.sum(-1).square(), None),
        (lambda y: -sum_of_squares(y), None),
        (lambda y: y.cosh().sum(-1), None),
    ],
)
def test_sums_of_squares_are_told_from_other_losses(function, curvature):
    outer, rng = Outer(function, torch.device("cpu")), RNG(0)
    found = outer.expand(rng.standard_normal(3), rng.standard_normal((4, 3)), rng).curvature
    assert found is None if curvature is None else found == pytest.approx(curvature, rel=1e-9)


def test_the_microscopic_loss_is_fitted_to_5e_5_through_its_outputs(micro):
    shares, errors = torch.linspace(0, 1, 26, dtype=torch.float64), []
    grid = torch.cartesian_prod(shares, shares) * micro.upper
    for seed in range(3):
        points = space_filling(micro.lower, micro.upper, 20, seed)
        gp = kn.LossSurrogate(micro.lower, micro.upper, outer=lambda y: y.square().mean(-1))
        guess = gp.fit(points, micro.residuals(points)).predict(grid)
        errors.append(float((guess / micro(grid) - 1).abs().max()))
    assert np.median(errors) < 5e-5


def test_one_output_gives_the_scalar_fit(rand):
    points, query = space_filling(*BOX, 9), rand(5, 2)
    values = waves(3 * points)[:, 0]
    scalar, shared = (kn.LossSurrogate(*BOX).fit(points, y) for y in (values, values[:, None]))
    for member in (
        lambda gp: gp.predict(query),
        lambda gp: gp.variance(query),
        lambda gp: gp.leave_one_out(),
        lambda gp: gp.alpha,
        lambda gp: torch.as_tensor(gp.rkhs_norm),
        lambda gp: torch.as_tensor(gp.mean),
    ):
        assert member(shared)[..., 0].tolist() == pytest.approx(member(scalar).tolist(), rel=1e-4)


def test_thousands_of_outputs_in_any_units_are_interpolated(rand):
    units = torch.logspace(-3, 3, 3000, dtype=torch.float64)
    units[0] = 0
    points, query = space_filling(*BOX, 30).repeat(2, 1), rand(4, 2)
    gp = kn.LossSurrogate(*BOX).fit(points, units * waves(points, 3000))
    assert ((gp.predict(points) - units * waves(points, 3000)).abs() <= 2e-6 * units).all()
    assert ((gp.predict(query) - units * waves(query, 3000)).abs() <= 1e-2 * units).all()
    assert gp.variance(query).shape == (4, 3000) and gp.leave_one_out().shape == (60, 3000)


def test_a_linear_outer_has_the_variance_of_the_output_that_it_picks(rand):
    points, query = space_filling(*BOX, 8), rand(3, 2).requires_grad_()
    plain = kn.LossSurrogate(*BOX).fit(points, waves(3 * points))
    picked = kn.LossSurrogate(*BOX, outer=lambda y: 3 * y[..., 1]).fit(points, waves(3 * points))
    torch.testing.assert_close(picked.variance(query), 9 * plain.variance(query)[:, 1])
    torch.testing.assert_close(picked.leave_one_out(), 3 * plain.leave_one_out()[:, 1])
    assert torch.equal(picked.predict_outputs(query), plain.predict(query))
    assert torch.autograd.gradcheck(picked.predict, query)
    torch.testing.assert_close(torch.vmap(picked.predict)(query), picked.predict(query))


@pytest.mark.parametrize("noise", [0.1, None])
def test_noisy_outputs_are_smoothed(noise):
    points = space_filling(*BOX, 60)
    exact = waves(points, 20)
    gp = kn.LossSurrogate(*BOX, noise=noise).fit(points, exact + 0.1 * torch.randn(60, 20))
    assert (gp.predict(points) - exact).std() < 0.05
    assert gp.fitted_noise.tolist() == pytest.approx([0.1] * 20, rel=0.15)


def test_outputs_that_do_not_suit_are_refused():
    points = space_filling(*BOX, 5)
    with pytest.raises(kn.InputError, match="not their losses"):
        kn.LossSurrogate(*BOX, outer=sum_of_squares).fit(points, points[:, 0])
    with pytest.raises(kn.InputError, match="gradients go with losses"):
        kn.LossSurrogate(*BOX).fit(points, points, points)
    with pytest.raises(kn.InputError, match=r"or \(N, m\)"):
        kn.LossSurrogate(*BOX).fit(points, points[..., None])
    with pytest.raises(kn.InputError, match="outer must map"):
        kn.LossSurrogate(*BOX, outer=torch.sum).fit(points, points).predict(points)
