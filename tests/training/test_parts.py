"""Spaces, criteria and objectives of other kinds work with the trainers as they are."""

from dataclasses import dataclass, replace

import pytest
import torch
from torch import nn

import kernode as kn
from kernode import limits
from kernode.errors import LimitError
from kernode.surrogate import ask_tell
from kernode.surrogate.checks import MAX_OBSERVATIONS
from kernode.training import (
    ControlSpace,
    FlowObjective,
    GradientTrainer,
    MPCTrainer,
    PaperTrainer,
    ParticleFlow,
    Regression,
    SurrogateTrainer,
    checks,
)
from kernode.training.criteria import Criterion
from kernode.training.problem import Composite, Problem, as_problem
from kernode.training.space import Space

X = torch.linspace(-1, 1, 8, dtype=torch.float64)[:, None]


@dataclass(frozen=True)
class LayerSpace(Space):
    layer: nn.Linear
    t_start: float = 0.0
    t_final: float = 1.0
    size = 2

    def origin(self):
        return nn.utils.parameters_to_vector(self.layer.parameters())

    def field(self, x, activation):
        return kn.VectorField(kn.ConstantControl(x[:1].view(1, 1), x[1:]), activation)


@pytest.mark.parametrize(
    "trainer",
    [
        GradientTrainer(5, 20, batch_size=4),
        SurrogateTrainer(budget=25),
        PaperTrainer(iterations=200),
        MPCTrainer(GradientTrainer(0, 20)),
    ],
    ids=lambda trainer: type(trainer).__name__,
)
def test_any_trainer_fits_another_space(trainer):
    # One Euler step gives x + w x + b.
    flow, criterion = ParticleFlow("identity", steps=1), Regression(1.5 * X - 0.25)
    objective = FlowObjective(LayerSpace(nn.Linear(1, 1)), flow, X, criterion)
    result = trainer.fit(objective, [-1.0, -1.0], [1.0, 1.0])
    assert result.x.tolist() == pytest.approx([0.5, -0.25], abs=0.02)
    assert result.control is None


def test_another_space_starts_from_its_own_parameters(shift_task):
    space, reports = LayerSpace(nn.Linear(1, 1)), []
    for model in ("resnet", "meanfield"):
        objective = replace(shift_task(model), space=space)
        GradientTrainer(1, 0).fit(objective, callback=reports.append)
        assert reports[-2].x.tolist() == space.origin().tolist()
        x = torch.rand(3, 2, dtype=torch.float64)
        torch.testing.assert_close(objective(x), replace(objective, space=ControlSpace(1))(x))


@dataclass(frozen=True)
class Mean(Problem):
    values: torch.Tensor

    def __call__(self, x):
        return (x - self.values).square().mean(-1)

    def count_rows(self):
        return len(self.values)

    def subset(self, rows):
        return Mean(self.values[rows])


def test_any_objective_with_rows_takes_minibatches():
    result = GradientTrainer(100, 0, batch_size=4).fit(Mean(X[:, 0] + 0.5), [-1.0], [1.0])
    assert result.x.item() == pytest.approx(0.5, abs=0.03)


class Squares(Criterion):
    def score(self, final, readout):
        return final.square().sum((-2, -1))

    def composite(self):
        return Composite(lambda final: final.flatten(1), lambda y: y.square().sum(-1))


def test_an_objective_offers_the_outputs_of_its_criterion(shift_task):
    objective, x = replace(shift_task(), criterion=Squares()), torch.rand(3, 4).double()
    outputs, outer = objective.composite()
    assert outputs(x).shape == (3, 40)
    torch.testing.assert_close(outer(outputs(x)), objective(x))
    assert as_problem(torch.sum).composite() is None


class OwnLoss:
    box = energy = control = subset = fit = score = origin = device = "the user's own"

    def __call__(self, values):
        return (values - 0.5).square().flatten(1).mean(1)


def test_a_plain_callable_is_only_called(shift_task):
    found = GradientTrainer(0, 20, energy_weight=1.0).fit(OwnLoss(), [-1.0], [1.0])
    assert found.x.item() == pytest.approx(0.25)
    objective = replace(shift_task(), criterion=OwnLoss())
    held_out = objective.subset(torch.arange(5))
    assert held_out.criterion is objective.criterion
    trainer = GradientTrainer(20, 0, batch_size=8, validation=objective.scored_on(held_out))
    assert trainer.fit(objective).loss < objective(torch.zeros(1, 4)).item()


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        *((GradientTrainer, name) for name in ("adam_steps", "lbfgs_steps", "batch_size")),
        *((PaperTrainer, name) for name in ("observations", "grid_points", "iterations")),
        *((SurrogateTrainer, name) for name in ("budget", "batch_size")),
        (MPCTrainer, "look_ahead"),
        (ControlSpace, "dim"),
        (lambda pieces: ControlSpace(1, pieces), "pieces"),
    ],
)
def test_every_size_is_whole_and_limited(kind, name):
    with pytest.raises(LimitError, match=f"{name} is .* the limit is"):
        kind(**{name: 10**13})
    for bad in (2.5, -1, float("nan"), "3"):
        with pytest.raises(kn.InputError, match=f"{name} must be a whole number"):
            kind(**{name: bad})
    assert repr(getattr(kind(**{name: 1e1}), name)) == "10"


def test_the_trainers_share_the_limits_of_the_surrogate():
    ours = checks.MAX_BUDGET, checks.MAX_BATCH, checks.MAX_OBSERVATIONS
    assert ours == (ask_tell.MAX_BUDGET, ask_tell.MAX_BATCH, MAX_OBSERVATIONS)


@pytest.mark.parametrize(
    "work",
    [
        lambda task: ControlSpace(100, pieces=100),
        lambda task: GradientTrainer().fit(None, torch.zeros(10**4), torch.ones(10**4)),
        lambda task: PaperTrainer(observations=500).fit(None, [0.0] * 3, [1.0] * 3),
        lambda task: MPCTrainer().fit(replace(task(), initial=torch.zeros(10**5, 1))),
    ],
)
def test_what_cannot_fit_is_refused_before_any_work(work, shift_task, monkeypatch):
    monkeypatch.setattr(limits, "usable_bytes", lambda device=None: 2**20)
    with pytest.raises(LimitError, match="GiB"):
        work(shift_task)
