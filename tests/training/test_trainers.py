import io
from dataclasses import replace

import pytest
import torch

import kernode as kn
from kernode.training import (
    ControlSpace,
    FlowObjective,
    GradientTrainer,
    MPCTrainer,
    PaperTrainer,
    ParticleFlow,
    Regression,
    SurrogateTrainer,
    gradient,
)

TRAINERS = {
    "paper": PaperTrainer(iterations=20),
    "surrogate": SurrogateTrainer(budget=16),
    "gradient": GradientTrainer(adam_steps=5, lbfgs_steps=7, learning_rate=0.2),
    "mpc": MPCTrainer(GradientTrainer(adam_steps=3, lbfgs_steps=4), look_ahead=2),
    "mpc_surrogate": MPCTrainer(SurrogateTrainer(budget=10), look_ahead=1),
}


@pytest.mark.parametrize("model", ["resnet", "neural_ode", "meanfield"])
@pytest.mark.parametrize("name", TRAINERS)
def test_every_trainer_suits_every_model(shift_task, name, model):
    # The best bias is above this bound, so the bound binds.
    objective = shift_task(model, pieces=2 if "mpc" in name else 1, bounds=(-0.3, 0.4))
    result = TRAINERS[name].fit(objective)
    assert result.x.min() >= -0.3 and result.x.max() <= 0.4
    assert result.loss == pytest.approx(objective(result.x[None]).item(), rel=1e-9)
    assert result.loss < 0.3 * objective(torch.zeros_like(result.x)[None]).item()
    assert isinstance(result.control, kn.PiecewiseControl)


def through_a_file(state):
    stream = io.BytesIO()
    torch.save(state, stream)
    stream.seek(0)
    return torch.load(stream, weights_only=True)


@pytest.mark.parametrize("name", [*TRAINERS, "minibatch"])
def test_resuming_repeats_the_unbroken_run(shift_task, name, monkeypatch):
    monkeypatch.setattr(gradient, "_LBFGS_ROUND", 3)
    objective, reports = shift_task(), []
    trainer = TRAINERS.get(name) or GradientTrainer(
        45, 0, batch_size=8, validation=objective.subset(torch.arange(0, 40, 3)), patience=30
    )
    whole = trainer.fit(objective, seed=3, callback=reports.append)
    resumable = [index for index, report in enumerate(reports) if report.state]
    for index in {*resumable[:: max(1, len(resumable) // 4)], *resumable[-2:]}:
        rest = []
        state = through_a_file(reports[index].state)
        again = trainer.fit(objective, seed=3, callback=rest.append, state=state)
        assert torch.equal(again.x, whole.x)
        assert (again.loss, again.evaluations) == (whole.loss, whole.evaluations)
        assert [(r.step, r.loss) for r in rest] == [(r.step, r.loss) for r in reports[index + 1 :]]


def test_penalty_gives_the_ridge_solution_and_is_not_reported():
    trainer = GradientTrainer(adam_steps=0, energy_weight=1.0)
    result = trainer.fit(lambda x: (x - 2).square().sum(-1), [-torch.inf], [torch.inf])
    assert (result.x.item(), result.loss) == pytest.approx((1.0, 1.0))


def test_validation_picks_the_point_and_stops_early():
    trainer = GradientTrainer(500, 0, validation=lambda x: (x - 1).square().sum(-1), patience=5)
    result = trainer.fit(lambda x: (x - 3).square().sum(-1), [-9.0], [9.0])
    assert result.x.item() == pytest.approx(1, abs=0.05)
    assert result.details["stopped_early"] and result.evaluations < 40


def test_adjoint_and_direct_gradients_train_alike(shift_task):
    direct = shift_task("adaptive", pieces=1)
    adjoint = replace(direct, flow=replace(direct.flow, adjoint=True))
    first, second = (GradientTrainer(4, 0).fit(objective).x for objective in (direct, adjoint))
    torch.testing.assert_close(first, second, rtol=1e-5, atol=1e-6)


def test_lbfgs_backs_away_from_nan():
    def walled(x):
        return (x - 0.1).square().sum(-1).where(x[:, 0] < 0.2, torch.nan)

    assert GradientTrainer(0, 50).fit(walled, [-9.0], [9.0]).x.item() == pytest.approx(0.1)


@pytest.mark.parametrize("name", ["paper", "surrogate", "gradient"])
def test_a_loss_that_is_never_finite_is_divergence(name):
    with pytest.raises(kn.DivergenceError):
        TRAINERS[name].fit(lambda x: x.sum(-1) * torch.nan, [0.0], [1.0])


def test_mpc_leaves_only_the_last_push():
    x = torch.zeros(1, 1, dtype=torch.float64)
    space = ControlSpace(1, pieces=4, w_bounds=(0.0, 0.0))
    objective = FlowObjective(space, ParticleFlow("identity", 4), x, Regression(x + 1))
    inner = GradientTrainer(0, 20)
    trainer = MPCTrainer(inner, "shrinking", disturbance=lambda piece, state: state + 0.1)
    assert trainer.fit(objective).loss == pytest.approx(0.1**2)
    assert trainer.open_loop_loss(objective, inner.fit(objective).x) == pytest.approx(0.4**2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda task: SurrogateTrainer().fit(task(bounds=(-torch.inf, 1))), "finite bounds"),
        (lambda task: MPCTrainer().fit(torch.sum, [0.0], [1.0]), "FlowObjective"),
        (lambda task: GradientTrainer().fit(torch.sum, [0.0], [1.0]), r"\(1,\) losses"),
        (lambda task: GradientTrainer().fit(lambda x: x.detach()[0], [0.0], [1.0]), "no gradient"),
        (lambda task: GradientTrainer(batch_size=4).fit(task("meanfield")), "no rows"),
        (lambda task: GradientTrainer().fit(task(), start=[1.0]), "4 finite numbers"),
        (lambda task: GradientTrainer(learning_rate=0), "positive"),
        (lambda task: PaperTrainer(grid_points=2).fit(task(pieces=1)), "fewer than"),
        (lambda task: MPCTrainer().fit(replace(task(), flow=ParticleFlow(steps=3))), "multiple"),
    ],
)
def test_bad_training_is_refused(shift_task, call, message):
    with pytest.raises(kn.InputError, match=message):
        call(shift_task)


@pytest.mark.cuda
@pytest.mark.parametrize("name", TRAINERS)
def test_trainers_run_on_cuda(shift_task, name):
    objective = shift_task()
    x = objective.initial.cuda()
    result = TRAINERS[name].fit(replace(objective, initial=x, criterion=Regression(x + 1)))
    assert result.x.is_cuda and result.loss < 1


@pytest.mark.parametrize(
    "trainer",
    [
        GradientTrainer(adam_steps=4, lbfgs_steps=3),
        PaperTrainer(iterations=5),
        SurrogateTrainer(budget=8),
        MPCTrainer(GradientTrainer(adam_steps=3, lbfgs_steps=0)),
    ],
    ids=lambda trainer: type(trainer).__name__,
)
def test_every_report_foretells_the_last_step(trainer, shift_task):
    reports = []
    trainer.fit(shift_task(), callback=reports.append)
    assert {report.total for report in reports} == {reports[-1].step}
