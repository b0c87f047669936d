import gpytorch
import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.kernel_ridge import KernelRidge

import kernode as kn
from kernode.errors import LimitError
from kernode.surrogate import KernelInterpolant
from kernode.surrogate.posterior import exact_algebra, pack


def test_coefficients_and_norm_solve_the_kernel_system(rand):
    points, values = rand(12, 2), rand(12)
    fit = KernelInterpolant(gamma=0.03).fit(points, values)
    matrix = np.exp(-cdist(points, points, "sqeuclidean") / 0.06)
    alpha = np.linalg.solve(matrix, values.numpy())
    np.testing.assert_allclose(fit.alpha, alpha, rtol=1e-8)
    assert fit.rkhs_norm == pytest.approx((alpha @ matrix @ alpha) ** 0.5)
    assert fit.residual < 1e-10


def test_the_discrepancy_principle_gives_a_kernel_ridge_fit(rand):
    points, query = rand(60, 1), rand(9, 1)
    values = (4 * points[:, 0]).sin() + 0.1 * torch.randn(60)
    fit = KernelInterpolant(gamma=0.05, noise=0.12).fit(points, values)
    assert float((fit.predict(points) - values).square().mean().sqrt()) == pytest.approx(0.12)
    ridge = KernelRidge(60 * fit.regularisation, kernel="rbf", gamma=10).fit(points, values)
    np.testing.assert_allclose(fit.predict(query), ridge.predict(query), atol=1e-9)


def test_predictions_are_those_of_the_exact_gp(rand):
    query, fit = rand(5, 2), KernelInterpolant(gamma=0.1).fit(rand(10, 2), rand(10))
    posterior = fit._fit.posterior
    assert isinstance(posterior.model, gpytorch.models.ExactGP)
    with exact_algebra():
        normal = posterior.model(pack(posterior.sites._replace(points=query)))
        torch.testing.assert_close(normal.mean, fit.predict(query))
        torch.testing.assert_close(normal.variance, posterior.variance(query))


def test_no_noise_floor_or_jitter_spoils_the_papers_fit(micro):
    shares = torch.linspace(0, 1, 26, dtype=torch.float64)
    grid = torch.cartesian_prod(shares, shares) * micro.upper
    exact, errors = micro(grid), []
    for _ in range(20):
        drawn = torch.randperm(676)[:20]
        guess = KernelInterpolant().fit(grid[drawn], exact[drawn]).predict(grid)
        errors.append(float((guess / exact - 1).abs().max()))
    assert np.median(errors) <= 5e-2


def test_the_fit_stays_exact_above_800_points_and_far_from_the_origin(rand):
    points, query = rand(900, 2), 0.1 + 0.8 * rand(50, 2)
    with gpytorch.settings.fast_computations(True, True, True):
        fit = KernelInterpolant(gamma=0.1).fit(points + 1e5, points.sum(1).sin())
    torch.testing.assert_close(fit.predict(query + 1e5), query.sum(1).sin(), atol=1e-6, rtol=0)


def test_repeated_points_are_averaged():
    with pytest.warns(UserWarning, match="residual is 1"):
        fit = KernelInterpolant(gamma=1.0).fit([[0.0], [0.0], [1.0]], [1.0, 3.0, 5.0])
    assert fit.predict([[0.0], [1.0]]).tolist() == pytest.approx([2, 5])
    assert fit.residual == pytest.approx((2 / 3) ** 0.5)


def test_bad_input_is_refused(rand):
    with pytest.raises(kn.InputError, match="gamma"):
        KernelInterpolant(gamma=0)
    with pytest.raises(kn.InputError, match="Call fit"):
        KernelInterpolant().predict(rand(1, 1))
    with pytest.raises(LimitError, match="2000"):
        KernelInterpolant().fit(rand(2001, 1), rand(2001))
