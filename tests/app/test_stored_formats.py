"""Files that released versions wrote. Add a folder for a new format, and never rewrite one."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import kernode as kn
from kernode.app import defaults
from kernode.data import builtin_table

STORED = Path(__file__).parents[1] / "fixtures/v1"
# What each run ended with when nothing interrupted it.
UNBROKEN_LOSSES = {
    "paper": 2.3730832371604573,
    "surrogate": 0.8997564478471932,
    "gradient": 0.8997564477512704,
    "mpc": 0.8996030863345843,
}


def stored_results(name):
    return json.loads((STORED / name / "results.json").read_text())


def test_a_classifier_gives_its_recorded_confusion():
    model, iris = kn.load(STORED / "classifier"), builtin_table("iris")
    found = torch.zeros(3, 3, dtype=torch.long)
    guesses = model(iris.numbers(model.inputs)).argmax(1)
    for label, guess in zip(iris.labels(model.outputs[0]), guesses, strict=True):
        found[model.classes.index(label), guess] += 1
    assert found.tolist() == stored_results("classifier")["confusion"]


def test_a_regressor_gives_its_recorded_error():
    model, iris = kn.load(STORED / "regressor"), builtin_table("iris")
    errors = model(iris.numbers(model.inputs)) - iris.numbers(model.outputs)
    recorded = stored_results("regressor")["train_rmse"]
    assert float(errors.square().mean().sqrt()) == pytest.approx(recorded, rel=1e-10)


class Spring(torch.nn.Module):
    def __init__(self, dim, rate=1.0):
        super().__init__()
        self.pull, self.rate = torch.nn.Parameter(torch.ones(dim)), rate

    def forward(self, t, x):
        return self.rate * (self.pull * x).sin()


@pytest.mark.parametrize(
    ("name", "field", "recorded"),
    [("network", None, 0.2446986524660832), ("own_field", Spring, 0.6759720967035804)],
)
def test_a_module_gives_its_recorded_error(name, field, recorded):
    model, wave = kn.load(STORED.parent / "v2" / name, field=field), builtin_table("wave")
    errors = model(wave.numbers(model.inputs)) - wave.numbers(model.outputs)
    assert float(errors.square().mean().sqrt()) == pytest.approx(recorded, rel=1e-10)


def test_a_finished_run_opens(kernode, tmp_path):
    shutil.copytree(STORED / "regressor", tmp_path / "old")
    assert f"{stored_results('regressor')['train_rmse']:.6g}" in kernode("resume=old").log


@pytest.mark.parametrize("trainer", UNBROKEN_LOSSES)
def test_a_checkpoint_resumes(kernode, tmp_path, trainer):
    shutil.copytree(STORED / trainer, tmp_path / "old")
    run = kernode("resume=old")
    assert "Resuming after step" in run.log
    assert run.results["loss"] == pytest.approx(UNBROKEN_LOSSES[trainer], rel=1e-5)


@pytest.mark.parametrize(("name", "unbroken"), [("dynamics", 0.0285075), ("branches", 0.120113)])
def test_a_checkpoint_of_several_stages_resumes(kernode, tmp_path, name, unbroken):
    shutil.copytree(STORED.parent / "v2" / name, tmp_path / "old")
    run = kernode("resume=old")
    assert "Resuming after step" in run.log
    assert run.results["train_rmse"] == pytest.approx(unbroken, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "file"),
    [("regressor", "run.json"), ("regressor", "results.json"), ("gradient", "checkpoint.pt")],
)
def test_a_newer_format_is_refused_and_kept(refused, tmp_path, name, file):
    path = shutil.copytree(STORED / name, tmp_path / "new") / file
    if path.suffix == ".json":
        path.write_text(json.dumps({**json.loads(path.read_text()), "format_version": 99}))
    else:
        torch.save({**torch.load(path, weights_only=True), "format_version": 99}, path)
    before = path.read_bytes()
    assert "99" in refused("resume=new")
    assert path.read_bytes() == before


@pytest.fixture
def other_defaults(monkeypatch):
    """Stand in for a later release, whose defaults differ."""
    changed = {"model.pieces": 3, "trainer.learning_rate": 1.0, "trainer.batch_size": 2}
    monkeypatch.setattr(defaults, "fill_plain", lambda config, *_: defaults.fill(config, changed))


@pytest.mark.parametrize(
    ("folder", "loss"),
    [("v1/gradient", UNBROKEN_LOSSES["gradient"]), ("v2/gradient", 0.3413826069260573)],
)
def test_new_defaults_leave_a_stored_run_alone(kernode, other_defaults, tmp_path, folder, loss):
    shutil.copytree(STORED.parent / folder, tmp_path / "old")
    before = (tmp_path / "old/run.json").read_bytes()
    run = kernode("resume=old")
    assert "Resuming after step" in run.log
    assert run.results["loss"] == pytest.approx(loss, rel=1e-5)
    assert run.results["settings"]["trainer.batch_size"] is None
    assert (tmp_path / "old/run.json").read_bytes() == before


def test_a_run_stores_what_it_used_and_knows_its_command_again(kernode, refused):
    command = ("-m", "figures=false", "trainer.iterations=1", "hydra.sweep.dir=sweep")
    stored = json.loads((kernode(*command).folder / "0/run.json").read_text())
    assert (stored["format_version"], stored["config"]["model"]["steps"]) == (2, 1000)
    assert stored["automatic"]["model.steps"] is None
    assert "already finished" in (kernode(*command).folder / "0/kernode.log").read_text()
    kernode("resume=sweep/0", "model.steps=1000")
    assert "model.steps=1000, not 5" in refused("resume=sweep/0", "model.steps=5")
