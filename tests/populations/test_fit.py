import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm

import kernode as kn
from kernode.populations import (
    MatchingTrainer,
    Paths,
    PopulationFlow,
    PopulationObjective,
    fit,
    scores,
)
from kernode.populations.flow import Extrapolation
from kernode.populations.frame import Frame
from kernode.training import ModuleSpace, save
from kernode.training.construction import construct

FIXTURES = Path(__file__).parents[1] / "fixtures/v2/population"
STRETCH = torch.tensor([[1.5, 0.6], [0.0, 0.7]], dtype=torch.float64)


def cloud(rows, seed, dim=2):
    return torch.tensor(np.random.default_rng(seed).normal(size=(rows, dim)))


def network(seed=0):
    return construct(kn.MLPField, {"dim": 2, "width": 16, "time_dependent": True}, seed)


class Growth(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.zeros(()))

    def forward(self, t, x):
        return self.rate * x * (t.ndim == 0)


@pytest.fixture(scope="module")
def model():
    samples = [cloud(1500, 0), cloud(1200, 1) @ STRETCH + 1e5]
    return fit(samples, [3, 5], field=network(), trainer=MatchingTrainer(200), rounds=2)


def test_gaussians_are_joined_by_their_optimal_map_along_straight_lines(model):
    x = cloud(200, 2)
    best = x @ torch.tensor(sqrtm((STRETCH.T @ STRETCH).numpy())) + 1e5
    assert (model(x) - best).norm(dim=1).mean() < 0.15
    assert (model.move(x, 3, 4) - (x + model(x)) / 2).norm(dim=1).mean() < 0.02


def test_moves_compose_reverse_and_treat_each_row_alone(model):
    x = cloud(5, 3)
    halfway = model.move(x, 3, 3.7)
    torch.testing.assert_close(model.move(halfway, 3.7, 5), model(x), rtol=0, atol=1e-5)
    torch.testing.assert_close(model.move(halfway, 3.7, 3), x, rtol=0, atol=1e-5)
    assert torch.equal(model.move(x, 4, 4), x)
    spoilt = model(torch.cat([x, torch.full((1, 2), torch.nan)]))
    torch.testing.assert_close(spoilt[:5], model(x))
    assert spoilt[5].isnan().all()
    assert model(x.float().numpy()).dtype == torch.float32
    assert model(x[:0]).shape == (0, 2)
    assert torch.autograd.gradcheck(lambda x: model.move(x, 3, 3.01), x[:1].requires_grad_())


def test_beyond_the_snapshots_the_centre_drifts_on_with_a_warning(model):
    x = cloud(3, 4)
    with pytest.warns(Extrapolation):
        assert (model.move(x, 3, 7) - model(x) - 1e5).abs().max() < 0.5
    for rows, time in ((x.T, 4), (x, math.nan), (x, "noon"), (x, None), (x, "2024-03-01")):
        with pytest.raises(kn.InputError):
            model.move(rows, 3, time)


def test_a_saved_model_moves_alike(model, tmp_path):
    save(model, tmp_path / "model.pt")
    assert torch.equal(kn.load(tmp_path).move(cloud(4, 5), 5, 3.5), model.move(cloud(4, 5), 5, 3.5))


def test_the_first_stored_format_opens():
    stored = kn.load(FIXTURES)
    assert (stored.times, stored.inputs, stored.time_column) == ([0, 1, 4], ["p", "q"], "day")
    assert stored.move(torch.ones(1, 2).double(), 0.5, 3)[0].tolist() == pytest.approx(
        [0.26393843, 2.12024939]
    )


def test_your_own_field_finds_a_rate_in_the_datas_units(tmp_path):
    x, times, own = cloud(50, 0), [10, 11, 13, 14], Growth()
    samples = [x * math.exp(0.2 * (time - 10)) for time in times]
    trainer = MatchingTrainer(100, batch_size=64)
    found = fit(samples, times, field=own, trainer=trainer, scale=False)
    assert float(found.field.rate) == pytest.approx(0.2, abs=0.005)
    assert own.rate == 0
    save(found, tmp_path / "model.pt")
    torch.testing.assert_close(kn.load(tmp_path, field=Growth)(x), found(x))


def test_the_kinetic_energy_is_that_of_the_paths_and_its_weight_shortens_them():
    x = cloud(40, 0)
    paths = Paths.through([x, 2 * x], scale=False, dtype=torch.float64)
    objective, rate = PopulationObjective(ModuleSpace(Growth().double()), paths), math.log(2)
    loss, energy = objective.simulated(x.new_tensor([rate]))
    assert loss < 1e-10
    assert float(energy) == pytest.approx(float(x.square().mean()) * rate * 3 / 2, rel=1e-3)
    free, charged = (
        float(MatchingTrainer(0, 60, 0.15, kinetic_weight=weight).fit(objective).x)
        for weight in (0, 0.5)
    )
    assert charged + 0.1 < free == pytest.approx(rate, abs=0.03)


def test_resuming_from_any_report_ends_alike():
    paths = Paths.through([cloud(30, 0), cloud(30, 1) @ STRETCH])
    objective = PopulationObjective(ModuleSpace(network()), paths, steps=1)
    trainer, reports = MatchingTrainer(30, refine_steps=7, batch_size=16), []
    whole = trainer.fit(objective, seed=4, callback=reports.append)
    assert [report.step for report in reports] == [25, 30, 35, 37]
    for report in reports:
        resumed = trainer.fit(objective, seed=4, state=report.state)
        assert torch.equal(resumed.x, whole.x)
        assert resumed.loss == whole.loss == float(objective(whole.x[None]))


def test_the_first_stored_state_resumes():
    stored = torch.load(FIXTURES / "state.pt", weights_only=True)
    x = cloud(20, 0, dim=1)
    space = ModuleSpace(kn.MLPField(1, width=2, depth=1, time_dependent=True))
    objective = PopulationObjective(space, Paths.through([x, x.exp()], dtype=torch.float64))
    trainer = MatchingTrainer(30, batch_size=8)
    torch.testing.assert_close(trainer.fit(objective, state=stored["state"]).x, stored["final"])
    with pytest.raises(kn.InputError, match="newer release"):
        trainer.fit(objective, state=stored["state"] | {"version": 2})


def test_a_divergence_is_named():
    with pytest.raises(kn.DivergenceError, match="learning_rate"):
        fit([cloud(9, 0), 3 * cloud(9, 0)], field=Growth(), trainer=MatchingTrainer(3, 0, 1e300))


def test_the_cost_of_a_detour_is_counted():
    def quarter_turn(t, x):
        return math.pi / 2 * x.flip(1) * x.new_tensor([-1, 1])

    x = torch.tensor([[1.0, 0.0]], dtype=torch.float64)
    found = scores.transport(PopulationFlow(quarter_turn, Frame.fixed(2, [0, 1])), x, x.flip(1))
    assert found["w2"] < 1e-5
    assert found["cost_ratio"] == pytest.approx(math.pi**2 / 8, rel=1e-3)


@pytest.mark.parametrize("dim", [1, 2, 20])
def test_a_miss_is_told_from_sampling_noise(dim):
    target = cloud(400, 0, dim)
    assert not any(scores.misses(cloud(200, seed, dim), target) for seed in range(1, 6))
    assert scores.misses(cloud(200, 1, dim) + 0.8, target)
