import numpy as np
import pytest
import torch

import kernode as kn
from kernode.data import transport_example

EXAMPLE = ("experiment=transport", "figures=false")


def test_the_best_constant_control_is_far_off(kernode):
    found = kernode(*EXAMPLE, "model.pieces=1", "trainer.adam_steps=50").results
    assert found["w2"] == pytest.approx(0.555, abs=1e-3)


def test_gradients_carry_the_example_and_w2_is_that_of_the_saved_model(kernode):
    run = kernode(*EXAMPLE, "trainer.lbfgs_steps=200")
    source, target = transport_example()
    gaps = kn.load(run.folder)(source).sort(0).values - target.sort(0).values
    assert run.results["w2"] == pytest.approx(float(gaps.square().mean().sqrt()))
    assert run.results["w2"] < 0.05


def test_feedback_halves_the_error_under_a_drift(kernode):
    found = kernode("experiment=transport", "trainer=mpc", "trainer.disturbance=0.1").results
    assert found["w2"] ** 2 == pytest.approx(found["loss"])
    assert found["w2"] < min(0.13, found["open_loop_loss"] ** 0.5 / 2)


def test_a_disturbed_density_and_its_particles_end_together(kernode):
    choices = "model=meanfield trainer=mpc trainer.disturbance=0.2 model.pieces=2 model.cells=96"
    found = kernode(*EXAMPLE, *choices.split(), "trainer.adam_steps=2").results
    assert found["w2"] == pytest.approx(found["loss"] ** 0.5, rel=0.15)


@pytest.mark.parametrize("model", ["resnet", "neural_ode", "meanfield"])
def test_files_are_matched_by_column_name(kernode, tmp_path, model):
    cloud = np.random.default_rng(0).normal(size=(150, 2)) * [10, 1]
    moved = cloud[:120] + np.array([30, -2])
    np.savetxt(tmp_path / "a.csv", cloud, delimiter=",", header="p,q", comments="")
    np.savetxt(tmp_path / "b.csv", moved[:, ::-1], delimiter=",", header="Q,P", comments="")
    run = kernode(
        *("experiment=transport", "data.source=a.csv", "data.target=b.csv", f"model={model}"),
        *("model.pieces=1", "model.cells=16", "trainer.adam_steps=25", "trainer.lbfgs_steps=10"),
    )
    assert run.results["w2"] < 6
    reached = kn.load(run.folder)(torch.tensor(cloud)).mean(0)
    assert (np.abs(reached.numpy() - moved.mean(0)) < [3, 0.3]).all()
    assert "evolution" in run.figures
    assert ("densities" in run.figures) == (model == "meanfield")
