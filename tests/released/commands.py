"""Brief runs of the released command, and the keys that they show."""

import io
import json
import logging
import sys
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import patch

from omegaconf import OmegaConf

from kernode.app.main import main

CLASSIFIER = Path(__file__).parents[1] / "fixtures/v1/classifier"
FEW = "trainer.adam_steps=1 trainer.lbfgs_steps=1"
COMMANDS = [
    "experiment=static_control",
    "experiment=micro trainer.iterations=2",
    "experiment=meanfield trainer.iterations=2",
    "experiment=hum",
    f"experiment=regress data=wave {FEW}",
    f"experiment=classify data=iris {FEW}",
    f"experiment=transport {FEW}",
    f"experiment=transport trainer=mpc model.pieces=2 trainer.disturbance=0.1 {FEW}",
    "experiment=transport trainer=surrogate model.pieces=1 trainer.budget=6",
    "experiment=predict data=iris checkpoint={classifier}",
]


def launch(*overrides):
    # Hydra replaces the root logger's handlers, pytest's among them.
    root = logging.getLogger()
    with (
        patch.object(sys, "argv", ["kernode", *overrides]),
        patch.object(sys, "path", list(sys.path)),
        patch.object(root, "handlers", list(root.handlers)),
        patch.object(root, "level", root.level),
        patch.dict("os.environ"),
        redirect_stdout(io.StringIO()) as printed,
    ):
        main()
    return printed.getvalue()


def dotted_keys(tree, prefix=""):
    keys = []
    for key, value in tree.items():
        nested = isinstance(value, dict) and value
        keys += dotted_keys(value, f"{prefix}{key}.") if nested else [prefix + key]
    return keys


def config_keys(*overrides):
    printed = launch(*overrides, "--cfg", "job")
    return dotted_keys(OmegaConf.to_container(OmegaConf.create(printed)))


def result_keys(command, folder):
    overrides = [word.format(classifier=CLASSIFIER) for word in command.split()]
    launch(*overrides, "figures=false", "device=cpu", f"hydra.run.dir={folder}")
    return dotted_keys(json.loads(Path(folder, "results.json").read_text()))
