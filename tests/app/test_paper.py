import statistics

import pytest
import torch

import kernode as kn
from kernode.app import catalogue
from kernode.app.experiments.paper import build_objective
from kernode.app.run import Run
from kernode.app.run_folder import load_config
from kernode.training import PaperTrainer

BRIEF = ("figures=false", "trainer.iterations=200")


@pytest.mark.parametrize("experiment", ["micro", "meanfield"])
def test_a_run_folder_is_complete(kernode, capsys, experiment):
    run = kernode(f"experiment={experiment}", "trainer.iterations=50")
    assert run.figures == {"landscape", "descent", "training"}
    tags = {value.tag for _, value in run.summaries()}
    assert {"train/loss", "train/w", "train/b", "final/loss", "figures/landscape"} <= tags
    assert "_hparams_/session_start_info" in tags
    assert run.results["format_version"] == 1
    assert run.results["evaluations"] == 21
    assert float(kn.load(run.folder).flow.field.control.w) == run.results["w"]
    assert "largest relative error" in capsys.readouterr().out


@pytest.mark.parametrize(("experiment", "bound"), [("micro", 5e-2), ("meanfield", 2e-1)])
def test_the_papers_error_is_met_over_twenty_seeds(kernode, experiment, bound):
    folder = kernode(f"experiment={experiment}", *BRIEF).folder
    config = load_config(folder)
    with Run(config, folder) as run:
        objective, _ = build_objective(run, catalogue.module("experiment", experiment).STUDY)
    side = config.trainer.grid_points
    shares = torch.linspace(0, 1, side, dtype=torch.float64)
    grid = torch.lerp(
        *objective.space.box(run.device), torch.cartesian_prod(shares, shares).to(run.device)
    )
    exact, trainer = objective(grid), PaperTrainer(20, side, 1e-2, step_size=1.0, iterations=0)
    surrogates = [trainer.fit(objective, seed=seed).details["surrogate"] for seed in range(20)]
    errors = [float((gp.predict(grid) / exact - 1).abs().max()) for gp in surrogates]
    assert statistics.median(errors) <= bound


@pytest.mark.parametrize("trainer", ["surrogate", "gradient"])
def test_the_microscopic_minimiser_is_found(kernode, trainer):
    found = kernode(f"trainer={trainer}", "figures=false").results
    assert found["w"] == pytest.approx(0.12092654711144005, rel=1e-4)
    assert found["b"] == pytest.approx(0.0025)
    assert found["loss"] == pytest.approx(0.9682231039620605, rel=1e-6)


def test_a_seed_fixes_the_result(kernode):
    first, again, other = (kernode(*BRIEF, f"seed={seed}").results for seed in (0, 0, 1))
    assert {**first, "seconds": 0} == {**again, "seconds": 0}
    assert first["w"] != other["w"]


@pytest.mark.parametrize("loss", ["w1", "w2"])
def test_a_distance_recovers_the_control_of_the_target(kernode, loss):
    found = kernode("experiment=meanfield", f"loss={loss}", "figures=false").results
    assert found["w"] == pytest.approx(0.12, rel=0.01)


def test_a_sampled_loss_is_smoothed_and_reported_without_its_noise(kernode):
    sampled = kernode("experiment=meanfield", "loss=sampled", *BRIEF).results
    there = f"trainer.start=[{sampled['w']},{sampled['b']}]"
    exact = kernode("experiment=meanfield", "figures=false", "trainer.iterations=0", there).results
    assert sampled["loss"] == pytest.approx(exact["loss"], rel=1e-12)
    assert sampled["grid_min_loss"] == pytest.approx(exact["grid_min_loss"], rel=1e-12)
    assert sampled["settings"]["trainer.noise"] > 0
    assert sampled["surrogate_max_rel_error"] < 2e-1
