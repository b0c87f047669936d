from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_iris
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import Ridge

import kernode as kn
from kernode import losses
from kernode.meanfield import density_from_samples, mass
from kernode.training import (
    Classification,
    ControlSpace,
    DensityFlow,
    FlowObjective,
    GradientTrainer,
    Matching,
    Regression,
)
from kernode.training.readout import least_squares


@pytest.mark.parametrize("model", ["resnet", "adaptive", "meanfield"])
def test_a_loss_does_not_depend_on_its_batch(shift_task, model):
    objective = shift_task(model)
    x = torch.tensor([[0.1, 0.2, -0.1, 0.1], [9.0, 3.0, -7.0, 2.0], [torch.nan] * 4]).double()
    together = objective(x)
    alone = torch.cat([objective(row[None]) for row in x[:2]])
    torch.testing.assert_close(together[:2], alone, rtol=1e-13, atol=0)
    assert together[2].isnan()


@pytest.mark.parametrize(
    "distance",
    [partial(losses.wasserstein, power=True), losses.expected_loss, losses.energy_distance],
)
def test_a_trainer_gains_nothing_by_pushing_mass_out(distance):
    # Half of the mass is far from the target and next to the boundary: dropping it is tempting.
    grid = kn.Grid([0.0], [4.0], [40])
    x = torch.tensor([[1.05], [3.85]], dtype=torch.float64)
    space = ControlSpace(1, w_bounds=(0.0, 1.0), b_bounds=(-2.0, -2.0))
    flow = DensityFlow(grid, "relu", scheme="upwind")
    objective = FlowObjective(
        space, flow, density_from_samples(grid, x), Matching(x[:1], distance, grid)
    )
    expel = torch.tensor([[1.0, -2.0]], dtype=torch.float64)
    assert mass(grid, objective.final(expel)).item() < 0.51
    result = GradientTrainer(20, 10, learning_rate=0.1).fit(objective, start=[0.55, -2.0])
    assert mass(grid, objective.final(result.x[None])).item() > 0.999
    assert result.loss < objective(expel).item()


def test_lost_mass_costs_a_classifier_more_than_any_cell():
    grid = kn.Grid([0.0], [1.0], [4])
    densities = torch.tensor([[[2.0, 1.0, 0.5, 0.5], [0.5, 0.5, 1.0, 2.0]]]).double()
    pruned = densities * torch.tensor([[1, 1, 0, 0], [0, 0, 1, 1]])
    criterion = Classification(torch.tensor([0, 1]), 2, grid=grid)
    assert criterion(pruned) > criterion(densities)


def test_discriminant_matches_scikit_learn():
    x, y = (values[:130] for values in load_iris(return_X_y=True))
    readout = Classification(torch.tensor(y), 3, ridge=0.0).fit(torch.tensor(x))
    wanted = LinearDiscriminantAnalysis(solver="lsqr").fit(x, y).predict_proba(x)
    np.testing.assert_allclose(readout.apply(torch.tensor(x)).softmax(1), wanted, atol=1e-9)


def test_densities_and_samples_at_cell_centres_classify_alike():
    grid = kn.Grid([0.0, 0.0], [1.0, 2.0], [5, 4])
    x, labels = grid.points().flatten(0, 1)[torch.randint(20, (50,))], torch.arange(50) % 3
    densities = torch.stack([density_from_samples(grid, x[labels == k]) for k in range(3)])
    criterion = Classification(labels, 3)
    torch.testing.assert_close(replace(criterion, grid=grid)(densities[None]), criterion(x[None]))


@given(st.integers(1, 4), st.integers(1, 3), st.floats(1e-6, 1))
def test_least_squares_matches_scikit_learn(dim, outputs, ridge):
    x, y = torch.randn(12, dim).double() + 5, torch.randn(12, outputs).double()
    wanted = Ridge(alpha=12 * ridge).fit(x, y).predict(x).reshape(12, outputs)
    np.testing.assert_allclose(least_squares(x, y, ridge).apply(x), wanted, atol=1e-9)


def test_held_out_rows_do_not_fit_the_read_out(shift_task):
    objective = shift_task()
    x = objective.initial
    objective = replace(objective, criterion=Regression(torch.cat([x[:20], x[20:] + 3]), ridge=0.0))
    score = objective.subset(torch.arange(20)).scored_on(objective.subset(torch.arange(20, 40)))
    assert score(torch.zeros(1, 4).double()).item() == pytest.approx(9)


def test_vectors_list_w_by_rows_then_b_and_energy_is_their_integral():
    space = ControlSpace(2, pieces=2, t_final=3.0)
    w, b = space.split(torch.arange(12.0))
    assert (w[1].tolist(), b[1].tolist()) == ([[6, 7], [8, 9]], [10, 11])
    assert space.energy(torch.ones(12)).item() == 6 * 3.0
