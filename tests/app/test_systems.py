"""The commands that learn a system, simulate it and steer it."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from kernode.app.checkpoint import Checkpoint

PENDULUM = f"checkpoint={Path(__file__).parents[1] / 'fixtures/v2/system'}"
LEARN = "experiment=dynamics data.path=log.csv data.time=when data.inputs=heat data.targets=temp"
BRIEF = "model.depth=0 model.extra_dims=0 trainer.validation_fraction=0"
OWN = """
import torch
class Room(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.loss, self.gain, self.size = (torch.nn.Parameter(torch.ones(())) for _ in range(3))
    def forward(self, t, x, u):
        return self.gain * self.size * u - self.loss * x
"""


def rooms(count, rows=30, seed=0):
    """Exact solutions of temp' = 2 heat - temp / 2, at irregular times in hours."""
    random, parts = np.random.default_rng(seed), []
    for name in range(count):
        minutes, heat = random.integers(10, 50, rows).cumsum(), random.uniform(0, 1, rows)
        temp = [random.uniform(0, 4)]
        for gap, u in zip(np.diff(minutes) / 60, heat, strict=False):
            temp.append(4 * u + (temp[-1] - 4 * u) * np.exp(-gap / 2))
        when = pd.Timestamp("2024-01-31") + pd.to_timedelta(minutes, "min")
        parts.append(pd.DataFrame({"room": f"r{name}", "when": when, "heat": heat, "temp": temp}))
    return pd.concat(parts, ignore_index=True)


def test_learn_predict_and_plan_a_messy_record(kernode):
    log = rooms(5)
    log.loc[7::9, "temp"] = np.nan
    log.sample(frac=1, random_state=0).to_csv("log.csv", index=False)
    run = kernode(*f"{LEARN} {BRIEF} data.group=room".split())
    assert run.results["test_rmse"] < 1e-3
    assert (run.results["rows_tested"], run.results["states"]) == (30, 1)
    assert run.figures == {"simulation", "phase_portrait", "training"}

    truth = rooms(2, seed=1).sample(frac=1, random_state=1)
    later, model = truth.index % 30 >= 3, [f"checkpoint={run.folder}", "data.path=new.csv"]
    truth.assign(temp=truth.temp.mask(later)).to_csv("new.csv", index=False)
    found = pd.read_csv(kernode("experiment=predict", *model).folder / "predictions.csv")
    np.testing.assert_allclose(found.predicted_temp, truth.temp, atol=2e-3)

    truth.assign(heat=truth.heat.mask(later)).to_csv("new.csv", index=False)
    run = kernode("experiment=control", *model, "control.change=0", "control.upper=1")
    found, acts = pd.read_csv(run.folder / "plan.csv"), truth.index % 30 < 29
    np.testing.assert_allclose(found.planned_heat[acts], truth.heat[acts], atol=0.02)
    assert run.results["reachable"]
    assert run.figures == {"plan"}


def test_the_test_record_chooses_nothing(kernode):
    rooms(1).to_csv("log.csv", index=False)
    results = []
    for factor in (1, 50):
        rooms(1, seed=1).eval(f"temp = temp * {factor}").to_csv("test.csv", index=False)
        command = f"{LEARN} {BRIEF} data.test_path=test.csv figures=false"
        results.append(kernode(*command.split()).results)
    assert results[0]["loss"] == results[1]["loss"]
    assert results[0]["test_rmse"] < 1e-3 < 1 < results[1]["test_rmse"]


def test_own_equations_are_reported_and_resume(kernode, monkeypatch):
    rooms(1, 60).to_csv("log.csv", index=False)
    Path("room.py").write_text(OWN)
    monkeypatch.delitem(sys.modules, "room", raising=False)
    command = f"{LEARN} model.field=room.Room data.time_unit=hours model.extra_dims=0 "
    command += "model.steps=2 trainer.guesses=1 trainer.newton_steps=6 figures=false"
    whole, record = kernode(*command.split()), Checkpoint.record
    assert whole.results["parameters"]["loss"] == pytest.approx(0.5, rel=1e-3)
    assert "cannot tell gain and size apart" in whole.log

    def interrupted(self, step, *rest):
        if step == 9:
            raise KeyboardInterrupt
        record(self, step, *rest)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Checkpoint, "record", interrupted)
        kernode(*command.split(), "hydra.run.dir=cut")
    resumed = kernode("resume=cut")
    assert "Resuming after step 8" in resumed.log
    assert resumed.results["parameters"] == whole.results["parameters"]


def test_a_wish_out_of_reach_names_its_line(kernode):
    Path("w.csv").write_text("time,torque,angle\n0,0,0\n0.05,0,0\n0.1,,\n0.2,,3\n")
    run = kernode("experiment=control", PENDULUM, "data.path=w.csv", "control.lower=[nan]")
    assert not run.results["reachable"]
    assert "out of reach" in run.log
    assert "line 5" in run.log
    assert "count as wishes" not in run.log


def test_measurements_that_a_gap_turns_into_wishes_are_pointed_out(kernode):
    Path("w.csv").write_text("time,torque,angle\n0,0,0\n0.05,0,\n0.1,0,0\n0.15,,\n1,,0.1\n")
    run = kernode("experiment=control", PENDULUM, "data.path=w.csv", "figures=false")
    assert "line 4, count as wishes" in run.log


def test_mistakes_are_explained(refused):
    Path("w.csv").write_text("time,torque,angle\n0,0,\n0.05,0,1\n")
    assert "line 2 begins a run" in refused("experiment=predict", PENDULUM, "data.path=w.csv")
    assert "data.time" in refused("experiment=dynamics", "data.path=w.csv", "data.targets=angle")
    assert "cannot fit a series" in refused("experiment=dynamics", "data=pendulum", "trainer=mpc")
    classifier = PENDULUM.replace("v2/system", "v1/classifier")
    assert "cannot be steered" in refused("experiment=control", classifier, "data.path=w.csv")
