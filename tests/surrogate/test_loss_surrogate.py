import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern

import kernode as kn
from kernode.surrogate import KERNELS, space_filling
from kernode.surrogate.likelihood import Evidence

UNIT = [0.0, 0.0], [1.0, 1.0]


def wave(p):
    return (5 * p[:, 0]).sin() + (4 * p[:, 1]).cos() * p[:, 0]


def with_slopes(function, points):
    points = points.clone().requires_grad_()
    values = function(points)
    return values.detach(), torch.autograd.grad(values.sum(), points)[0]


@pytest.mark.parametrize(("gradients", "target"), [(False, 3e-3), (True, 5e-5)])
def test_largest_error_on_the_microscopic_loss(micro, gradients, target):
    shares = torch.linspace(0, 1, 26, dtype=torch.float64)
    grid = torch.cartesian_prod(shares, shares) * micro.upper
    exact, errors = micro(grid), []
    for seed in range(10):
        points = space_filling(micro.lower, micro.upper, 20, seed)
        data = with_slopes(micro, points)[: 1 + gradients]
        guess = kn.LossSurrogate(micro.lower, micro.upper).fit(points, *data).predict(grid)
        errors.append(float((guess / exact - 1).abs().max()))
    assert np.median(errors) <= target


@pytest.mark.parametrize("kernel", KERNELS)
def test_posterior_and_leave_one_out_match_scikit_learn(kernel, rand):
    points, query = rand(15, 2), rand(6, 2)
    values = wave(points)
    gp = kn.LossSurrogate(*UNIT, kernel=kernel, noise=0.05).fit(points, values)
    lengths, amplitude = gp.length_scales.numpy(), float(gp.variance([[1e6, 1e6]]))
    smoothness = {"matern": 2.5, "matern32": 1.5}.get(kernel)
    prior = amplitude * (Matern(lengths, nu=smoothness) if smoothness else RBF(lengths))

    def peer(rows):
        model = GaussianProcessRegressor(prior, alpha=0.05**2, optimizer=None)
        return model.fit(points[rows].numpy(), values[rows].numpy() - gp.mean)

    mean, deviation = peer(slice(None)).predict(query.numpy(), return_std=True)
    np.testing.assert_allclose(gp.predict(query), mean + gp.mean, atol=1e-8)
    np.testing.assert_allclose(gp.variance(query), deviation**2, atol=1e-8)
    np.testing.assert_allclose(gp.alpha, peer(slice(None)).alpha_ * amplitude, rtol=1e-6)
    others = [peer(np.arange(15) != row).predict(points[[row]].numpy())[0] for row in range(15)]
    np.testing.assert_allclose(gp.leave_one_out(), values.numpy() - gp.mean - others, atol=1e-8)


@pytest.mark.parametrize("kernel", KERNELS)
def test_values_and_gradients_are_interpolated(kernel):
    box = [0.0, 2.0], [1.0, 5.0]
    points = space_filling(*box, 8)
    observed = with_slopes(wave, points)
    gp = kn.LossSurrogate(*box, kernel=kernel).fit(points, *observed)
    for found, wanted in zip(with_slopes(gp.predict, points + 1e-9), observed, strict=True):
        torch.testing.assert_close(found, wanted, atol=1e-5, rtol=0)


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("noise", ["none", "known", "learned"])
def test_the_likelihoods_gradient_matches_differences(gradients, noise, rand):
    points = rand(8, 2)
    values, slopes = with_slopes(wave, points)
    known = torch.full_like(values, 0.1) if noise == "known" else None
    patterns = [torch.ones_like(values)] * (noise == "learned")
    evidence = Evidence("matern", points, values, slopes if gradients else None, known, patterns)
    at = torch.cat(evidence.guess(0.3, 1e-2)).numpy()
    differences = approx_fprime(at, lambda flat: evidence(flat)[0], 1e-6)
    np.testing.assert_allclose(evidence(at)[1], differences, rtol=1e-3, atol=1e-3)


def test_length_scales_and_noise_are_learned(rand):
    points = rand(120, 2)
    values = (6 * points[:, 0]).sin() + 0.05 * torch.randn(120)
    gp = kn.LossSurrogate(*UNIT, noise=None).fit(points, values)
    assert gp.length_scales[1] > 5 * gp.length_scales[0]
    assert gp.fitted_noise == pytest.approx(0.05, rel=0.25)
    assert gp.loo_error == pytest.approx(0.05, rel=0.3)


@given(st.integers(-20, 20), st.integers(-200, 200))
def test_units_change_nothing(width, height):
    points, query = space_filling(*UNIT, 10), space_filling(*UNIT, 4, seed=1)
    plain = kn.LossSurrogate(*UNIT).fit(points, wave(points)).predict(query)
    gp = kn.LossSurrogate([0, 0], [2.0**width] * 2)
    gp.fit(points * 2.0**width, wave(points) * 2.0**height)
    torch.testing.assert_close(gp.predict(query * 2.0**width) / 2.0**height, plain)


def test_a_fit_under_inference_mode_is_differentiable(rand):
    points = rand(8, 2)
    with torch.inference_mode():
        gp = kn.LossSurrogate(*UNIT).fit(points, wave(points))
        gp.predict(points)
    assert torch.autograd.gradcheck(gp.predict, rand(3, 2).requires_grad_(), atol=1e-4)
    assert torch.autograd.gradcheck(gp.variance, rand(3, 2).requires_grad_(), atol=1e-4)


def test_flat_values_repeats_and_a_fixed_axis(rand):
    points = rand(5, 2).repeat(2, 1)
    gp = kn.LossSurrogate([0, 0.5], [1, 0.5]).fit(points, torch.full((10,), 7.0))
    assert gp.predict(rand(3, 2)).tolist() == [7, 7, 7]
    assert gp.loo_error == 0 and gp.length_scales[1] == torch.inf


def test_a_refused_fit_keeps_the_previous_one(rand):
    points = rand(6, 2)
    gp = kn.LossSurrogate(*UNIT).fit(points, wave(points))
    for bad, message in (
        ((points, wave(points) / 0), "finite"),
        ((points, rand(5)), "values"),
        ((points, rand(6), rand(6, 3)), "gradients"),
    ):
        with pytest.raises(kn.InputError, match=message):
            gp.fit(*bad)
    torch.testing.assert_close(gp.predict(points), wave(points), atol=1e-6, rtol=0)


@given(st.integers(2, 30), st.integers(1, 6), st.integers(0, 99))
def test_a_design_takes_each_level_once(count, dim, seed):
    points = space_filling([-1.0] * dim, [3.0] * dim, count, seed)
    levels = torch.linspace(-1, 3, count, dtype=torch.float64)[:, None].expand(-1, dim)
    torch.testing.assert_close(points.sort(0).values, levels)


@pytest.mark.cuda
def test_results_stay_on_the_callers_device(rand):
    points = rand(8, 2).cuda()
    gp = kn.LossSurrogate(*UNIT).fit(points, wave(points))
    torch.testing.assert_close(gp.predict(points), wave(points), atol=1e-6, rtol=0)
