"""An experiment and a trainer are each one module and one YAML file."""

import json
import os
import shutil
import subprocess
import sys
from importlib.resources import files

NEW_FILES = {
    "conf/experiment/shift.yaml": """# @package _global_
# Move a point
defaults:
  - override /trainer: adam
task: shift
data:
  by: 1.0
auto:
  always: {model.pieces: 2}
""",
    "app/experiments/shift.py": """
import torch
from kernode.app import defaults, fitting, flows
from kernode.app.schema import POSITIVE, OwnKeys, key
from kernode.training import FlowObjective, Regression

class Keys(OwnKeys, section="data"):
    by: float = key(POSITIVE)

def reads(config):
    return Keys.names() | fitting.reads(config)

def execute(run):
    defaults.complete(run.config, dim=1, rows=1)
    x = torch.zeros(1, 1, dtype=torch.float64)
    parts = flows.control_space(run.config, 1), flows.particle_flow(run)
    objective = FlowObjective(*parts, x, Regression(x + Keys.of(run.config).by))
    return fitting.fit(run, objective)[1]
""",
    "conf/trainer/adam.yaml": """name: adam
rounds: null
auto:
  always: {trainer.rounds: 3, model.w_bounds: [-9, 9], model.b_bounds: [-9, 9]}
""",
    "app/trainers/adam.py": """
from kernode.app.schema import POSITIVE, OwnKeys, key
from kernode.app.trainers import Recipe, Work
from kernode.training import GradientTrainer

class Keys(OwnKeys, section="trainer"):
    rounds: int | None = key(POSITIVE, most=100)

class RECIPE(Recipe):
    def reads(self):
        return Keys.names()

    def work(self, size):
        return Work(Keys.of(self.config).rounds, True)

    def build(self, objective, validation):
        return GradientTrainer(Keys.of(self.config).rounds, 0)
""",
}


def test_new_files_alone_add_an_experiment_and_a_trainer(tmp_path):
    package = shutil.copytree(files("kernode"), tmp_path / "kernode")
    shutil.copytree(files("kernode.conf"), package / "conf", dirs_exist_ok=True)
    for name, text in NEW_FILES.items():
        (package / name).write_text(text)

    def run(*overrides):
        command = [sys.executable, "-m", "kernode", *overrides]
        environment = {**os.environ, "OMP_NUM_THREADS": "1"}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.decode()

    assert "Move a point" in run("--help")
    run("experiment=shift", "data.by=2", "figures=false", "hydra.run.dir=run")
    results = json.loads((tmp_path / "run/results.json").read_text())
    wanted = {"data.by": 2.0, "trainer.rounds": 3, "model.pieces": 2}
    assert wanted.items() <= results["settings"].items()
    assert results["evaluations"] == 4
