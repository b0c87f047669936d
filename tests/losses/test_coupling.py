import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment

from kernode import InputError
from kernode.losses import wasserstein
from kernode.losses.coupling import exact_wasserstein, optimal_plan, pair_rows


def cloud(rows, dim, seed):
    return torch.tensor(np.random.default_rng(seed).normal(size=(rows, dim)))


def least_cost(x, y, p=2):
    costs = (x[:, None] - y).norm(dim=-1).numpy() ** p
    return costs[linear_sum_assignment(costs)].mean()


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_the_distance_is_that_of_the_best_assignment(p, unit):
    x, y = cloud(40, 3, 0), 2 * cloud(40, 3, 1) + 1
    found = exact_wasserstein(unit * x, unit * y, p) / unit
    assert found == pytest.approx(least_cost(x, y, p) ** (1 / p), rel=1e-10)


def test_unequal_sizes_and_masses_agree_with_quantiles():
    x, y = cloud(30, 1, 0), cloud(47, 1, 1)
    assert exact_wasserstein(x, y) == pytest.approx(float(wasserstein(x, y)))
    doubled = exact_wasserstein(x, y, mass=torch.tensor([2.0] * 10 + [1.0] * 20).double())
    assert doubled == pytest.approx(float(wasserstein(torch.cat([x, x[:10]]), y)))


def test_a_far_point_does_not_blur_the_plan_of_the_others():
    x, y, far = cloud(80, 2, 0), cloud(80, 2, 1), torch.tensor([[1e6, 0.0]])
    rows, columns, _ = optimal_plan(torch.cat([x, far]), torch.cat([y, far]))
    cost = (x[rows[:-1]] - y[columns[:-1]]).square().sum(1).mean()
    assert float(cost) == pytest.approx(least_cost(x, y))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_small_blocks_approach_the_least_cost(dim):
    x, y = cloud(501, dim, 0), cloud(501, dim, 1).square()
    costs = []
    for rounds in (0, 1, 3, 9):
        order = pair_rows(x, y + 1e6, block_size=40, rounds=rounds)
        assert sorted(order.tolist()) == list(range(501))
        costs.append(float((x - y[order]).square().sum(1).mean()))
    assert costs == sorted(costs, reverse=True)
    assert costs[-1] < 1.01 * least_cost(x, y)


def test_bad_samples_are_refused():
    x = cloud(4, 2, 0)
    for y, message in ((x[:3], "cannot be paired"), (x.T, "shapes"), (x / 0, "infinity")):
        with pytest.raises(InputError, match=message):
            pair_rows(x, y)
