"""What every loss promises, for every mix of kinds."""

from dataclasses import fields, replace
from itertools import product

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import kernode as kn
from kernode import losses
from kernode.losses import GridMeasure, Samples, arrays
from kernode.meanfield import Grid, density_from_distribution

KINDS = ("plain", "weighted", "grid")
MIXES = list(product(KINDS, KINDS))


def tensors(measure):
    values = {field.name: getattr(measure, field.name) for field in fields(measure)}
    return {name: value for name, value in values.items() if isinstance(value, torch.Tensor)}


def mapped(measure, change):
    return replace(measure, **{name: change(value) for name, value in tensors(measure).items()})


@pytest.mark.parametrize("dim", [1, 2])
def test_batches_broadcast_and_entries_are_independent(exact_loss, make, dim):
    for first, second in MIXES:
        mu, nu = make(first, dim, 5, (2, 1), mass=0.9), make(second, dim, 7, (3,))
        together = exact_loss(mu, nu)
        assert together.shape == (2, 3)
        alone = exact_loss(mapped(mu, lambda t: t[1, 0]), mapped(nu, lambda t: t[2]))
        torch.testing.assert_close(together[1, 2], alone, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("dim", [1, 2])
def test_gradcheck(exact_loss, make, dim):
    for first, second in MIXES:
        mu, nu = make(first, dim, 4, (2,)), make(second, dim, 5)
        own, other = tensors(mu), tensors(nu)

        def loss(*values, mu=mu, nu=nu, own=own, other=other):
            return exact_loss(
                replace(mu, **dict(zip(own, values, strict=False))),
                replace(nu, **dict(zip(other, values[len(own) :], strict=True))),
            )

        inputs = [t.clone().requires_grad_() for t in (*own.values(), *other.values())]
        assert torch.autograd.gradcheck(loss, inputs, eps=1e-7, fast_mode=True)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_nan_stays_in_its_batch_entry(any_loss, make, dim, bad):
    for kind in KINDS:
        mu = make(kind, dim, 5, (3,))
        nu = make("plain", dim).points.requires_grad_()
        clean = any_loss(mu, nu)
        list(tensors(mu).values())[-1][1].view(-1)[2] = bad
        loss = any_loss(mu, nu)
        assert loss.isnan().tolist() == [False, True, False]
        torch.testing.assert_close(loss[::2], clean[::2])
        assert torch.autograd.grad(loss[::2].sum(), nu)[0].isfinite().all()
        assert any_loss(nu, mu).isnan().tolist() == [False, True, False]


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_are_finite_at_zero_distance_and_in_empty_cells(any_loss, make, dim, dtype):
    for kind in KINDS:
        nu = mapped(make(kind, dim, 9), lambda t: t.to(dtype))
        if kind != "plain":
            masses = list(tensors(nu).values())[-1]
            masses[[0, 4, 8]] = 0
            masses[1] = torch.finfo(dtype).tiny / 64
        if kind == "grid":
            masses /= masses.sum() * nu.grid.cell_volume
        mu = mapped(nu, lambda t: t.clone().requires_grad_())
        loss = any_loss(mu, nu)
        assert loss.dtype == dtype
        gradients = torch.autograd.grad(loss, list(tensors(mu).values()))
        assert all(gradient.isfinite().all() for gradient in gradients)


@given(seed=st.integers(0, 10**6), dim=st.integers(1, 2), kind=st.sampled_from(KINDS))
def test_losing_mass_never_lowers_a_loss(exact_loss, make, seed, dim, kind):
    torch.manual_seed(seed)
    mu, nu = make("grid", dim), make(kind, dim, 4)
    grid = mu.grid
    kept = mu.density * (torch.rand_like(mu.density) * 2 - 0.7).clamp(0, 1)
    lost = 1 / grid.cell_volume - kept.sum()
    in_each_cell = torch.eye(kept.numel(), dtype=kept.dtype).reshape(-1, *grid.cells) * lost
    restored = torch.cat([kept + in_each_cell, mu.density[None], (kept + mu.density)[None] / 2])
    bound = exact_loss(GridMeasure(grid, kept), nu)
    assert (exact_loss(GridMeasure(grid, restored), nu) <= bound + 1e-12).all()


@pytest.mark.parametrize("dim", [1, 2])
def test_the_charge_is_continuous_from_full_to_empty(any_loss, make, dim):
    mu, nu = make("grid", dim), make("weighted", dim)
    for mass, near in ((1.0, 1 - 1e-7), (0.0, 1e-7), (0.0, 1e-300)):
        scales = [torch.tensor(m, dtype=torch.float64, requires_grad=True) for m in (mass, near)]
        values = [any_loss(GridMeasure(mu.grid, mu.density * scale), nu) for scale in scales]
        assert abs(values[0] - values[1]) < 2e-6
        slopes = torch.autograd.grad(sum(values), scales)
        assert all(slope.isfinite() and slope < 0 for slope in slopes)


def test_the_target_is_normalised(exact_loss, make):
    mu, nu = make("plain"), make("grid")
    scaled = GridMeasure(nu.grid, nu.density * 0.3)
    torch.testing.assert_close(exact_loss(mu, scaled), exact_loss(mu, nu))


@pytest.mark.parametrize("p", [1, 2])
def test_the_papers_weight_is_recovered_although_mass_leaves(p):
    grid = Grid([0.0], [3.0], [30])
    mean = torch.tensor(1.5, dtype=torch.float64)
    start = density_from_distribution(grid, torch.distributions.Normal(mean, 0.1))

    def flow(w):
        control = kn.ConstantControl(w[..., None, None], w.new_tensor([0.0012]))
        solver = kn.MeanFieldSolver(kn.VectorField(control, "relu"), grid, 1.0, "upwind", 100)
        return GridMeasure(grid, solver(start))

    weights = torch.linspace(0, 0.24, 1000, dtype=torch.float64)
    loss = losses.wasserstein(flow(weights), flow(weights.new_tensor(0.12)), p)
    assert float(weights[loss.argmin()]) == pytest.approx(0.12, rel=2e-3)


@pytest.mark.parametrize("kinds", [("grid", "weighted"), ("plain", "plain"), ("weighted", "grid")])
def test_chunks_change_neither_value_nor_gradient(exact_loss, make, monkeypatch, kinds):
    mu = mapped(make(kinds[0], 2, 5, (2,), mass=0.8), torch.Tensor.requires_grad_)
    nu = make(kinds[1], 2)
    results = []
    for numbers in (10**9, 40):
        monkeypatch.setattr(arrays, "CHUNK_NUMBERS", numbers)
        loss = exact_loss(mu, nu)
        results.append([loss, *torch.autograd.grad(loss.sum(), list(tensors(mu).values()))])
    torch.testing.assert_close(*results)


class LargestTensor(TorchDispatchMode):
    numbers = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.numbers = max(self.numbers, result.untyped_storage().nbytes() // 8)
        return result


@pytest.mark.parametrize(
    ("cells", "upper"), [([2500], 1.0), ([2500], 1.1), ([50, 50], 1.0), ([50, 50], 1.1)]
)
def test_no_matrix_of_all_pairs_is_built_or_saved(exact_loss, monkeypatch, cells, upper):
    monkeypatch.setattr(arrays, "CHUNK_NUMBERS", 2**18)
    dim = len(cells)
    density = torch.ones(cells, dtype=torch.float64, requires_grad=True)
    mu = GridMeasure(Grid([0.0] * dim, [1.0] * dim, cells), density)
    nu = GridMeasure(Grid([0.0] * dim, [upper] * dim, cells), density)
    saved = []

    def record(tensor):
        saved.append(tensor.numel())
        return tensor

    with LargestTensor() as largest, torch.autograd.graph.saved_tensors_hooks(record, lambda t: t):
        exact_loss(mu, nu).backward()
    assert largest.numbers <= 2**18
    assert sum(saved) < 2500**2 / 2


LINE = Grid([0.0], [1.0], [4])
X = torch.zeros(4, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: losses.wasserstein(torch.zeros(4), X), "last axis"),
        (lambda: losses.wasserstein(torch.zeros(0, 1), X), "M, d >= 1"),
        (lambda: losses.wasserstein(torch.zeros(4, 2), X), "dimension 2"),
        (lambda: losses.wasserstein(torch.zeros(4, 2), torch.zeros(4, 2)), "sliced_wasserstein"),
        (lambda: losses.wasserstein(torch.zeros(2, 4, 1), torch.zeros(3, 4, 1)), "broadcast"),
        (lambda: losses.wasserstein(X, X, p=0.5), "at least 1"),
        (lambda: losses.wasserstein(X, Samples(X, torch.zeros(4))), "no mass"),
        (lambda: losses.wasserstein(X, GridMeasure(LINE, torch.zeros(4))), "no mass"),
        (lambda: losses.wasserstein(Samples(X, torch.tensor([1, -1, 1, 1])), X), "negative"),
        (lambda: losses.wasserstein(GridMeasure(LINE, torch.full((4,), 2.0)), X), "mass 2"),
        (lambda: losses.sliced_wasserstein(X, X, projections=0), "projections"),
        (lambda: losses.sliced_wasserstein(X, X, seed=None), "seed"),
        (lambda: losses.sampled_expected_loss(X, X, repeats=1.5), "repeats"),
        (lambda: losses.expected_loss(X, X, "square"), "Did you mean 'squared'"),
        (lambda: losses.expected_loss(X, X, torch.abs), "last axis only"),
        (lambda: Samples(X, torch.ones(3)), "one for each point"),
        (lambda: GridMeasure(LINE, torch.ones(5)), "grid's shape"),
        (lambda: GridMeasure(torch.ones(4), LINE), "Grid first"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(kn.InputError, match=message):
        call()


@pytest.mark.cuda
@pytest.mark.parametrize("dim", [1, 2])
def test_cuda_agrees_with_the_cpu(any_loss, make, dim):
    for first, second in MIXES:
        mu, nu = make(first, dim, mass=0.9), make(second, dim)
        moved = any_loss(mapped(mu, torch.Tensor.cuda), mapped(nu, torch.Tensor.cuda))
        torch.testing.assert_close(moved.cpu(), any_loss(mu, nu))
