"""Every loss at the edges of the floating-point numbers."""

from decimal import Decimal
from functools import partial

import pytest
import torch
from scipy import stats

import kernode as kn
from kernode import losses
from kernode.errors import LimitError
from kernode.losses import GridMeasure, Samples, energy_distance, sliced_wasserstein, wasserstein

F32, F64 = torch.float32, torch.float64
KINDS = ["plain", "weighted", "grid"]
DISTANCES = {
    "w1": partial(sliced_wasserstein, p=1, projections=5),
    "w2": partial(sliced_wasserstein, projections=5),
    "w40": partial(sliced_wasserstein, p=40, projections=5),
    "energy": energy_distance,
}
LENGTHS = {**DISTANCES, "expected": losses.expected_loss}


def moved(measure, dtype, scale=1.0, shift=0.0):
    if isinstance(measure, Samples):
        weights = None if measure.weights is None else (measure.weights * scale).to(dtype)
        return Samples((measure.points * scale + shift).to(dtype).requires_grad_(), weights)
    grid = measure.grid
    lower, upper = ([v * scale + shift for v in ends] for ends in (grid.lower, grid.upper))
    density = (measure.density / scale**grid.dim).to(dtype)
    return GridMeasure(kn.Grid(lower, upper, grid.cells), density)


@pytest.mark.parametrize("name", LENGTHS)
@pytest.mark.parametrize(
    ("dtype", "scale"), [(F32, 1e-30), (F32, 1e30), (F64, 1e-200), (F64, 1e200)]
)
def test_values_and_gradients_follow_the_scale_of_the_data(make, name, dtype, scale):
    loss, rtol = LENGTHS[name], 1e-5 if dtype == F32 else 1e-11
    cases = [(1, kind) for kind in KINDS] + [(3, kind) for kind in KINDS[:2]]
    for dim, kind in cases:
        mu, nu = make("weighted" if kind == "grid" else kind, dim), make(kind, dim)
        results = []
        for precision, unit in ((dtype, scale), (F64, 1.0)):
            source = moved(mu, precision, unit)
            value = loss(source, moved(nu, precision, unit))
            assert value.dtype == precision
            (slope,) = torch.autograd.grad(value, source.points)
            results.append([value.double() / unit, slope.double()])
        torch.testing.assert_close(*results, rtol=10 * rtol, atol=rtol)


@pytest.mark.parametrize("name", LENGTHS)
@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(("dtype", "shift"), [(F32, 2.0**17), (F64, 2.0**46)])
def test_a_common_shift_changes_nothing(name, dim, dtype, shift):
    x, y = (torch.randint(-64, 64, (n, dim)).to(dtype) / 32 for n in (30, 20))
    loss = LENGTHS[name]
    torch.testing.assert_close(loss(x + shift, y + shift), loss(x, y))


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("far", [1e7, -1e12, 1e30])
@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.parametrize("name", DISTANCES)
def test_a_shared_outlier_only_takes_its_share_of_the_mass(name, dim, far, dtype):
    x, y = torch.randn(2, 99, dim, dtype=dtype)
    weights, order = torch.rand(99, dtype=dtype) + 0.1, torch.randperm(100)
    outlier, loss = far * (1 + torch.rand(1, dim, dtype=dtype)), DISTANCES[name]
    power = 2 if name == "energy" else 1 / int(name[1:])
    first, second = torch.cat([x, outlier]), torch.cat([outlier, y])
    for target in (second, second.repeat(3, 1)):
        torch.testing.assert_close(loss(first, target), loss(x, y) * 0.99**power, rtol=1e-5, atol=0)
    padded = torch.cat([weights, weights.new_ones(1)])
    got = loss(Samples(first, padded), Samples(torch.cat([y, outlier])[order], padded[order]))
    right = loss(Samples(x, weights), Samples(y, weights)) * (1 - 1 / padded.sum()) ** power
    torch.testing.assert_close(got, right, rtol=1e-5, atol=0)


@pytest.mark.parametrize("side", [1, -1])
def test_a_faint_atom_counts_in_either_tail(side):
    mu = Samples(torch.tensor([[0.0], [side * 1e20]]), torch.tensor([1.0, 1e-30]))
    assert float(wasserstein(mu, torch.zeros(1, 1))) == pytest.approx(1e5)


@pytest.mark.parametrize("p", [16, 300, 5000])
@pytest.mark.parametrize("scale", [1e-3, 500.0])
def test_high_orders_agree_with_long_arithmetic(p, scale):
    x, y = (torch.randn(2, 12, 1) * scale).sort(1).values
    gaps = [Decimal(gap) for gap in (x.double() - y.double()).flatten().tolist()]
    right = (sum(abs(gap) ** p for gap in gaps) / 12) ** (Decimal(1) / p)
    slopes = [float(((abs(gap) / right) ** (p - 1) / 12).copy_sign(gap)) for gap in gaps]
    for target in (y, y.repeat(2, 1)):
        slope, value = torch.func.grad_and_value(wasserstein)(x, target, p)
        assert float(value) == pytest.approx(float(right), rel=1e-6)
        assert slope.flatten().tolist() == pytest.approx(slopes, abs=1e-6)


@pytest.mark.parametrize("p", [2, 16, 300])
@pytest.mark.parametrize("mass", [1 - 2e-7, 1.0, 1 + 2e-7, 1 + 1e-4])
def test_rounded_mass_neither_swamps_nor_cancels_a_high_order(p, mass):
    density = torch.zeros(100)
    density[40:50] = mass / 10
    grid = kn.Grid([0.0], [100.0], [100])
    target = GridMeasure(grid, density.roll(2))
    value = wasserstein(GridMeasure(grid, density.requires_grad_()), target, p)
    assert float(value.detach()) == pytest.approx(2, rel=1e-3)
    assert torch.autograd.grad(value, density)[0].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_rounded_only_once(dtype):
    x, y = (torch.randn(2, 70_000, 1) * 100).to(dtype)
    heavy = Samples(x, torch.full((70_000,), 100.0, dtype=dtype))
    for loss in (wasserstein, energy_distance, losses.expected_loss):
        assert loss(heavy, y[:999]) == loss(x.double(), y[:999].double()).to(dtype)
    right = losses.paired_loss(x.double(), y.double()).to(dtype)
    torch.testing.assert_close(losses.paired_loss(x, y), right)
    flat = GridMeasure(kn.Grid([0.0], [3.0], [70_000]), torch.full((70_000,), 1 / 3, dtype=dtype))
    assert float(wasserstein(flat, x.new_zeros(1, 1), 1)) == pytest.approx(1.5, rel=1e-2)


@pytest.mark.parametrize(("dtype", "scale"), [(F32, 1e-30), (F32, 1e30), (F64, 1e-200)])
def test_paired_lengths_at_any_scale(dtype, scale):
    x = torch.tensor([[3.0, 4.0]], dtype=dtype) * scale
    slope, value = torch.func.grad_and_value(losses.paired_loss)(x, x * 0, "absolute")
    assert [float(value) / scale, *slope[0].tolist()] == pytest.approx([5, 0.6, 0.8])


def test_a_square_may_overflow_where_the_mean_does_not():
    x = torch.zeros(1000, 1)
    x[0] = 1e20
    assert float(losses.paired_loss(x, x * 0)) == pytest.approx(1e37)
    assert float(losses.expected_loss(x, x * 0, "squared")) == pytest.approx(1e37)


def test_close_float32_samples_keep_their_energy_distance():
    x = torch.randn(500, 1)
    y = x + 1e-4
    right = stats.energy_distance(x[:, 0].double(), y[:, 0].double()) ** 2
    assert float(energy_distance(x, y)) == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: sliced_wasserstein(x, x, projections=10**9),
        lambda x: sliced_wasserstein(*[x.new_zeros(1, 10**6)] * 2, projections=10**6),
        lambda x: losses.sampled_expected_loss(x, x, samples=10**9),
        lambda x: losses.sampled_expected_loss(x, x, samples=10**6, repeats=10**6),
        lambda x: energy_distance(x, x[:1].expand(2 * 10**6, 2)),
    ],
)
def test_absurd_sizes_are_refused(call):
    with pytest.raises(LimitError, match="limit"):
        call(torch.zeros(3, 2))
