"""Criteria that offer outputs give the same loss through them, and the surrogate uses them."""

from functools import partial

import pytest
import torch

from kernode import InputError, losses
from kernode.meanfield import Grid
from kernode.training import (
    ControlSpace,
    FlowObjective,
    Matching,
    ParticleFlow,
    Regression,
    SurrogateTrainer,
    surrogate,
)

RANDOM = torch.Generator().manual_seed(0)
GRID = Grid([-4.0], [4.0], [64])


def normal(*shape):
    return torch.randn(*shape, generator=RANDOM, dtype=torch.float64)


def bumps(centres, mass=1.0):
    density = (-(GRID.centres(0).double() - centres[:, None]).square() * 2).exp()
    return mass * density / (density.sum(-1, keepdim=True) * GRID.cell_volume)


W2 = partial(losses.sliced_wasserstein, p=2, power=True)
SQUARED = partial(losses.expected_loss, ell="squared")
WEIGHTED = losses.Samples(normal(7, 1), normal(7).abs())
BUMP = losses.GridMeasure(GRID, bumps(torch.tensor([0.5]))[0])


@pytest.mark.parametrize(
    ("criterion", "final"),
    [
        (Regression(normal(9, 2)), normal(3, 9, 3)),
        (Regression(normal(9, 2), "absolute", ridge=1e-3), normal(3, 9, 3)),
        (Regression(normal(9, 1), lambda z: z.cosh().log().sum(-1)), normal(3, 9, 1)),
        (Matching(normal(9, 1), W2), normal(3, 9, 1)),
        (Matching(WEIGHTED, losses.wasserstein), normal(3, 9, 1)),
        (Matching(BUMP, W2), normal(3, 9, 1)),
        (Matching(normal(30, 1), W2, GRID), bumps(normal(3), mass=0.9)),
        (Matching(normal(5, 2), SQUARED), normal(3, 9, 2)),
        (Matching(BUMP, SQUARED, GRID), bumps(normal(3))),
    ],
)
def test_the_outputs_give_the_loss_and_mark_failures(criterion, final):
    outputs, outer = criterion.composite()
    torch.testing.assert_close(outer(outputs(final)), criterion(final), rtol=1e-12, atol=0)
    final = torch.cat([final, torch.full_like(final[:1], torch.nan)])
    assert outputs(final).isfinite().all(1).tolist() == [True, True, True, False]


def test_the_quantiles_of_a_shifted_density_all_differ_by_the_shift():
    outputs, _ = Matching(BUMP, W2, GRID).composite()
    found = outputs(bumps(torch.tensor([-0.5])))[0]
    torch.testing.assert_close(found[:-1] * 8, torch.full((64,), -1.0).double())
    assert abs(found[-1]) < 1e-9


@pytest.mark.parametrize(
    "criterion",
    [
        Matching(normal(5, 2), W2),
        Matching(normal(5, 1), partial(losses.wasserstein, p=1)),
        Matching(normal(5, 1), losses.expected_loss),
        Matching(normal(5, 1), losses.energy_distance),
        Regression(normal(5, 1), lambda z: torch.from_numpy(abs(z.numpy()).sum(-1))),
        Regression(normal(5, 1), lambda z: z.abs().round().sum(-1)),
    ],
)
def test_other_losses_offer_no_outputs(criterion):
    assert criterion.composite() is None


def recovery(criterion):
    """A flow on a line, which the parameters (0.5, -0.3) take to its target."""
    space = ControlSpace(1, w_bounds=(-2.0, 2.0), b_bounds=(-2.0, 2.0))
    flow = ParticleFlow("tanh", steps=4, backend="torch")
    x = torch.linspace(-1, 2, 12, dtype=torch.float64)[:, None]
    target = flow.advance(space, x.new_tensor([[0.5, -0.3]]), x)[0]
    return FlowObjective(space, flow, x, criterion(target))


@pytest.mark.parametrize("criterion", [Regression, lambda target: Matching(target.flip(0), W2)])
def test_the_trainer_models_outputs_by_itself_and_gains_by_it(criterion):
    objective = recovery(criterion)
    best = SurrogateTrainer(budget=12, target_loss=1e-12).fit(objective)
    assert best.details["outputs"] and best.details["stop_reason"] == "target"
    assert best.x.tolist() == pytest.approx([0.5, -0.3], abs=1e-5)
    assert best.loss == pytest.approx(float(objective(best.x[None])), abs=1e-20)
    assert SurrogateTrainer(budget=12, outputs=False).fit(objective).loss > 1e-8


def test_the_trainer_models_the_loss_where_that_is_meant(monkeypatch):
    objective, states = recovery(Regression), []
    scalar = SurrogateTrainer(6, outputs=False)
    whole = scalar.fit(objective, callback=lambda progress: states.append(progress.state))
    resumed = SurrogateTrainer(6).fit(objective, state=states[0])
    assert torch.equal(resumed.details["points"], whole.details["points"])
    for options in ({"noise": 0.1}, {"use_gradients": True}):
        assert not SurrogateTrainer(3, **options).fit(objective).details["outputs"]
    monkeypatch.setattr(surrogate, "_MOST_RECORDED", 6 * 11)
    assert torch.equal(SurrogateTrainer(6).fit(objective).x, whole.x)
    with pytest.raises(InputError, match="offers no outputs"):
        SurrogateTrainer(outputs=True).fit(lambda x: x.sum(-1), [0.0], [1.0])
