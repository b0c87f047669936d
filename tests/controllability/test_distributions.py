"""Steering one distribution onto another: couplings, Gaussians and the extended flow."""

from itertools import permutations

import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torchdiffeq import odeint

import kernode as kn
from kernode.controllability import (
    ExtendedFlow,
    couple,
    gaussian_control,
    replay,
    steer,
    steer_samples,
)
from kernode.errors import LimitError
from kernode.losses import GridMeasure, Samples, sliced_wasserstein, wasserstein
from kernode.meanfield import density_from_distribution, mass


@given(dim=st.integers(1, 3), sizes=st.tuples(st.integers(1, 9), st.integers(1, 9)))
def test_a_coupling_is_optimal_and_keeps_both_marginals(randn, dim, sizes):
    x0, y = (randn(size, dim) for size in sizes)
    source, target, weights = couple(x0, y)
    cost = weights @ (x0[source] - y[target]).square().sum(-1)
    assert float(cost) == pytest.approx(ot.emd2([], [], ot.dist(x0.numpy(), y.numpy())))
    for rows, size in zip((source, target), sizes, strict=True):
        assert rows.bincount(weights).tolist() == pytest.approx([1 / size] * size)


def test_a_coupling_does_not_depend_on_units(randn):
    x0, y = randn(2, 30, 2)
    assert torch.equal(couple(x0 * 1e-12, y * 1e-12).target, couple(x0 + 1e6, y).target)


@pytest.mark.parametrize("dim", [1, 2])
def test_no_other_pairing_needs_less_energy(twisting, randn, dim):
    w, (x0, y) = twisting(dim), randn(2, 5, dim)
    costs = steer(w, x0.repeat_interleave(5, 0), y.repeat(5, 1)).energy.view(5, 5)
    least = min(float(costs[range(5), order].mean()) for order in permutations(range(5)))
    plan, coupling = steer_samples(w, x0, y)
    assert float(plan.energy @ coupling.weights) == pytest.approx(least)


@pytest.mark.parametrize("dim", [1, 3])
def test_samples_of_unequal_size_land_on_each_other(twisting, randn, dim):
    x0, y = randn(20, dim), randn(13, dim) + 2
    plan, coupling = steer_samples(twisting(dim), x0, y)
    assert sliced_wasserstein(Samples(replay(plan), coupling.weights), y, p=1) < 1e-10


@pytest.fixture
def gaussians(randn):
    means, roots = randn(2, 3), randn(2, 3, 3)
    covariances = roots @ roots.mT + 0.1 * torch.eye(3)
    return means[0], covariances[0], means[1], covariances[1]


def test_the_gaussian_control_is_pots_optimal_map(gaussians, randn):
    mean0, covariance0, mean1, covariance1 = (t.numpy() for t in gaussians)
    matrix, shift = ot.gaussian.bures_wasserstein_mapping(mean0, mean1, covariance0, covariance1)
    field, x = (
        kn.VectorField(gaussian_control(*gaussians, 3.0, t_start=1.0), "identity"),
        randn(6, 3),
    )
    for model in (
        kn.ResNet(field, 3.0, steps=3, t_start=1.0),
        kn.NeuralODE(field, 3.0, t_start=1.0),
    ):
        np.testing.assert_allclose(model(x), x.numpy() @ matrix + shift, atol=1e-9)


def test_the_gaussian_control_moves_a_density():
    grid = kn.Grid([-4.0], [6.0], [200])
    start, goal = (normal(grid, *moments) for moments in ((0.0, 0.5), (2.0, 0.8)))
    field = kn.VectorField(gaussian_control([0.0], [[0.25]], [2.0], [[0.64]]), "identity")
    assert mass(grid, (kn.MeanFieldSolver(field, grid, scheme="weno5")(start) - goal).abs()) < 1e-4


def test_gaussian_gradients_hold_at_repeated_eigenvalues(randn):
    def outputs(mean0, root0, mean1, root1):
        return gaussian_control(mean0, root0 @ root0.mT, mean1, root1 @ root1.mT)(0.3)

    identity = torch.eye(2, dtype=torch.float64)
    inputs = [t.requires_grad_() for t in (randn(2), 1 * identity, randn(2), 2 * identity)]
    assert torch.autograd.gradcheck(outputs, inputs)


def test_the_extended_flow_carries_its_labels_to_the_target(twisting, randn):
    w, (x0, y) = twisting(3), randn(2, 4, 3)
    flow, times = ExtendedFlow(w), x0.new_tensor([0.0, 0.4, 1.0])
    states = odeint(flow, torch.cat([x0, x0, y], -1), times, rtol=1e-10, atol=1e-12)
    torch.testing.assert_close(states[1], flow.particles(x0, y, 0.4))
    torch.testing.assert_close(states[2], torch.cat([y, x0, y], -1))


def normal(grid, *moments):
    law = torch.distributions.Normal(*torch.tensor(moments, dtype=torch.float64))
    return density_from_distribution(grid, law)


def line(cells):
    grid = kn.Grid([-3.0], [3.0], [cells])
    return grid, normal(grid, 0.0, 0.5), (normal(grid, -1.0, 0.2) + normal(grid, 1.5, 0.3)) / 2


@pytest.fixture
def flow():
    return ExtendedFlow(lambda t: [[torch.sin(3 * t) - 0.5]])


@pytest.mark.parametrize("scheme", ["upwind", "muscl", "weno5"])
def test_the_marginal_converges_to_the_target(flow, scheme):
    sizes, errors = [32, 64, 128], []
    for grid, source, target in map(line, sizes):
        result = flow.density(grid, source, target, scheme=scheme)
        assert float(mass(grid, result.marginal) + result.outflow) == pytest.approx(1, abs=1e-12)
        moved = GridMeasure(grid, result.marginal)
        errors.append(float(wasserstein(moved, GridMeasure(grid, target), p=1)))
    assert -np.polyfit(np.log(sizes), np.log(errors), 1)[0] > 0.8
    assert errors[-1] < 0.05


@pytest.mark.parametrize("coupling", ["monotone", "independent"])
def test_the_density_follows_the_particles_and_keeps_its_labels(flow, coupling):
    grid, source, target = line(32)
    result = flow.density(grid, source, target, 0.5, coupling=coupling, scheme="muscl")
    centres, pairs = grid.points(torch.float64, "cpu"), result.coupling
    moved = flow.particles(centres[pairs.source], centres[pairs.target], 0.5)[:, :1]
    assert wasserstein(GridMeasure(grid, result.marginal), Samples(moved, pairs.weights), 1) < 0.1
    masses = result.dense() * grid.cell_volume**2
    for axes, expected in (((1, 2), result.marginal), ((0, 2), source), ((0, 1), target)):
        torch.testing.assert_close(masses.sum(axes), expected, rtol=0, atol=1e-4)
    start = flow.density(grid, source, target, 0.0, coupling=coupling)
    torch.testing.assert_close(start.marginal, source)


def test_gradients_reach_the_weight_through_the_density():
    grid, source, target = line(8)

    def marginal(w):
        return ExtendedFlow(w).density(grid, source, target, 0.5, steps=10).marginal

    w = torch.tensor([[0.3]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(marginal, [w], fast_mode=True)


def test_work_that_is_too_large_is_refused_at_once(flow):
    with pytest.raises(LimitError, match="subsample"):
        couple(torch.zeros(6000, 2), torch.zeros(6000, 2))
    even = torch.ones(2000)
    with pytest.raises(LimitError, match="fewer cells"):
        flow.density(kn.Grid([0], [1], [2000]), even, even, coupling="independent")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: couple(torch.ones(3, 2), torch.ones(3, 1)), r"\(M, 2\)"),
        (lambda: gaussian_control([0.0], [[0.0]], [0.0], [[1.0]]), "positive definite"),
        (lambda: gaussian_control([0.0], [1.0], [0.0], [[1.0]]), "shapes"),
        (lambda: gaussian_control([0, 0], torch.eye(2), [0.0], [[1.0]]), "dimensions 2 and 1"),
        (lambda: ExtendedFlow(torch.eye(2))(0.0, torch.ones(4, 2)), "last axis of 6"),
        (lambda: ExtendedFlow(torch.eye(2)).density(*line(8)), "Use particles"),
        (lambda: ExtendedFlow([[0.0]]).density(*line(8)[:2], torch.zeros(8)), "not all 0"),
        (lambda: ExtendedFlow([[0.0]]).density(*line(8), coupling="monotonic"), "Did you mean"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(kn.InputError, match=message):
        call()
