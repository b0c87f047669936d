"""Couplings of samples whose distances span many orders of magnitude, against SciPy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from kernode.controllability import couple, steer_samples
from kernode.errors import LimitError

F64 = {"dtype": torch.float64}


def least(x, y):
    both = np.lcm(len(x), len(y))
    costs = cdist(*(z.repeat(both // len(z), 1) for z in (x, y)), "sqeuclidean")
    return costs[linear_sum_assignment(costs)].mean()


def cost(x, y, coupling):
    return float((x[coupling.source] - y[coupling.target]).square().sum(-1) @ coupling.weights)


@pytest.mark.parametrize("far", [[1e7], [1e12, -1e7, 1e3], [1e30, 1e15], [1e100]])
@pytest.mark.parametrize("copies", [1, 2])
def test_shared_outliers_hide_nothing(far, copies):
    outliers = torch.tensor(far, **F64)[:, None] * (1 + torch.rand(len(far), 2, **F64))
    x, y = torch.randn(100, 2, **F64), torch.randn(100 * copies, 2, **F64)
    right = least(x, y) * 100 / (100 + len(far))
    x, y = torch.cat([x, outliers]), torch.cat([outliers.repeat(copies, 1), y])
    assert cost(x, y, couple(x, y)) == pytest.approx(right, rel=1e-12)
    if max(far) < 1e13:
        plan, coupling = steer_samples(torch.zeros(2, 2, **F64), x, y)
        assert float(plan.energy @ coupling.weights) == pytest.approx(right, rel=1e-6)


@given(power=st.integers(0, 13), dim=st.integers(2, 5), seed=st.integers(0, 10**6))
def test_clusters_far_apart(power, dim, seed):
    torch.manual_seed(seed)
    centres = torch.randn(3, dim, **F64) * 10.0**power
    x, y = (centres.repeat(n, 1) + torch.randn(3 * n, dim, **F64) for n in (8, 12))
    assert cost(x, y, couple(x, y)) == pytest.approx(least(x, y), rel=1e-9)


@pytest.mark.parametrize("far", [1e7, 1e12, 1e40])
def test_the_rest_is_optimal_although_one_sample_must_travel_far(far):
    x, y = torch.randn(2, 80, 2, **F64)
    x[0] = far
    target = couple(x, y).target
    assert target[0] == y.sum(1).argmax()
    got = float((x[1:] - y[target[1:]]).square().sum(-1).mean())
    assert got == pytest.approx(least(x[1:], y[target[1:]]), rel=1e-12)


@pytest.mark.parametrize(("first", "second"), [(1e-200, 1e-200), (1e200, 1e-200), (1e300, 1.0)])
def test_scales_do_not_change_the_pairs(first, second):
    x, y = torch.randn(2, 40, 3, **F64)
    assert torch.equal(couple(x * first, y * second).target, couple(x, y).target)


def test_ties_and_duplicates_are_no_obstacle():
    x, y = torch.randint(3, (2, 60, 2)).double()
    x[0] = y[0] = 1e12
    assert cost(x, y, couple(x, y)) == pytest.approx(least(x, y))
    assert cost(x * 0, y * 0, couple(x * 0, y * 0)) == 0


def test_what_cannot_be_proved_is_refused():
    x, y = torch.randn(2, 20, 2, **F64)
    x[0] = y[0] = 1e305
    with pytest.raises(LimitError, match="orders of magnitude"):
        couple(x, y)
