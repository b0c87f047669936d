"""``trainer=surrogate`` on the outputs of a loss, from the command line."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

BINDING = '''
import torch
from scipy.optimize import brentq


class Drug(torch.nn.Module):
    """Only the unbound drug is cleared, and SciPy solves for how much that is."""

    def __init__(self):
        super().__init__()
        self.clearance = torch.nn.Parameter(torch.tensor(1.0))
        self.sites = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, t, x):
        sites = self.sites.item()
        free = [brentq(lambda c: c + sites * c / (1 + c) - y, -0.5, 99) for y in x[:, 0].tolist()]
        return -self.clearance.item() * x.new_tensor(free)[:, None]
'''


def test_a_scipy_simulator_is_calibrated_without_gradients(kernode, tmp_path):
    def rate(t, y):
        return [-0.6 * brentq(lambda c: c + 2.5 * c / (1 + c) - y[0], -0.5, 99)]

    times = np.linspace(0, 6, 15)
    course = solve_ivp(rate, (0, 6), [5.0], t_eval=times, rtol=1e-10).y[0]
    np.savetxt(tmp_path / "drug.csv", np.c_[times, course], "%.12g", ",", header="t,c", comments="")
    (tmp_path / "binding.py").write_text(BINDING)
    data = "experiment=dynamics data.path=drug.csv data.time=t data.targets=c figures=false"
    search = "model.field=binding.Drug trainer=surrogate trainer.stop_on_convergence=true"
    results = kernode(*data.split(), *search.split()).results
    assert results["parameters"] == pytest.approx({"clearance": 0.6, "sites": 2.5}, rel=1e-3)
    assert results["stop_reason"] == "converged" and results["evaluations"] < 40


def models_outputs(run):
    return torch.load(run.folder / "checkpoint.pt", weights_only=True)["state"]["settings"]["outer"]


def test_the_papers_problem_uses_outputs_unless_told_otherwise(kernode):
    command = "trainer=surrogate", "figures=false", "trainer.target_loss=0.9682241"
    ours, scalar = kernode(*command), kernode(*command, "trainer.outputs=false")
    assert models_outputs(ours) and not models_outputs(scalar)
    assert ours.results["stop_reason"] == "target" and "evaluations: target" in ours.log
    assert ours.results["evaluations"] < scalar.results["evaluations"]


def test_a_run_from_before_outputs_stays_on_the_loss(kernode, tmp_path):
    """Without its checkpoint, only the missing key tells how the run began."""
    old = shutil.copytree(Path(__file__).parents[1] / "fixtures/v1/surrogate", tmp_path / "old")
    (old / "checkpoint.pt").unlink()
    assert "outputs" not in json.loads((old / "run.json").read_text())["config"]["trainer"]
    run = kernode("resume=old")
    assert run.results["settings"]["trainer.outputs"] is False and not models_outputs(run)
