"""Equal weights take quicker ways than the merge, which the same weights spelt out still take."""

import pytest
import torch
from torch.testing import assert_close

from kernode.losses import GridMeasure, Samples, ranks, sliced_wasserstein, wasserstein
from kernode.meanfield import Grid

F64 = torch.float64


def spelt_out(x):
    return Samples(x, x.new_ones(x.shape[-2]))


def with_slopes(loss, *tensors):
    return loss, *torch.autograd.grad(loss.sum(), tensors)


@pytest.mark.parametrize("p", [1, 2, 3.5, 200])
@pytest.mark.parametrize("sizes", [(1, 5), (12, 8), (7, 21), (50, 49)])
def test_unequal_counts_agree_with_the_merge(p, sizes):
    x = torch.randn(3, sizes[0], 2, dtype=F64, requires_grad=True)
    y = torch.randn(sizes[1], 2, dtype=F64, requires_grad=True)
    found, expected = (sliced_wasserstein(mu, y, p, projections=3) for mu in (x, spelt_out(x)))
    assert_close(with_slopes(found, x, y), with_slopes(expected, x, y), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    ("p", "power"), [(1, False), (2, False), (2, True), (3.5, True), (90, False)]
)
@pytest.mark.parametrize("batches", [((), ()), ((2,), ()), ((2, 1), (3,))])
@pytest.mark.parametrize("points_first", [True, False])
def test_a_crowd_against_a_grid_agrees_with_the_merge(monkeypatch, p, power, batches, points_first):
    monkeypatch.setattr(ranks, "_BLOCK_NUMBERS", 5000)
    x = torch.randn(*batches[0], 2**13 + 5, 1, dtype=F64, requires_grad=True)
    # Empty cells, and cells with far less than one point, at both ends and inside.
    pattern = torch.tensor([0, 1e-30, 1, 1, 0, 0, 1e-5, 1, 1, 1e-40, 0], dtype=F64)
    density = (torch.rand(*batches[1], 11, dtype=F64) + 0.1) * pattern
    density = (density / density.sum(-1, keepdim=True)).requires_grad_()
    cells = GridMeasure(Grid([-5], [6], 11), density)
    found, expected = (
        with_slopes(wasserstein(*(mu, cells)[:: 1 if points_first else -1], p, power), x, density)
        for mu in (x, spelt_out(x))
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, rtol=1e-8, atol=1e-10 * float(theirs.detach().abs().median()))


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_a_crowd_at_the_middles_of_its_shares_has_the_closed_form(scale):
    count = 2**14
    x = (torch.arange(count, dtype=F64)[:, None] + 0.5) / count * scale
    uniform = GridMeasure(Grid([0], [scale], 8), torch.ones(8, dtype=F64) / scale)
    assert_close(
        wasserstein(x, uniform), torch.tensor(scale / count / 12**0.5, dtype=F64), rtol=1e-9, atol=0
    )


def test_a_crowd_is_right_under_vmap_and_with_a_broken_entry():
    x, cells = torch.randn(2, 2**13, 1, dtype=F64), torch.full((4,), 0.25, dtype=F64)
    x[1, 7] = torch.nan

    def loss(x):
        return wasserstein(x, GridMeasure(Grid([-2], [2], 4), cells))

    expected = torch.stack([loss(spelt_out(x[0])), x.new_tensor(torch.nan)])
    assert_close([loss(x), torch.vmap(loss)(x)], [expected] * 2, equal_nan=True)
