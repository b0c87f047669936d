import sys

import pytest
import torch

import kernode as kn

OWN_CODE = """
import torch

def softsign(z):
    return z / (1 + z.abs())

def mean_gap(mu, nu):
    return (mu.mean(-2) - nu.mean(-2)).square().sum(-1)
"""
OWN_EXPERIMENT = """# @package _global_
defaults:
  - transport

figures: false
model:
  activation: own.softsign
  pieces: 1
loss:
  name: own.mean_gap
trainer:
  adam_steps: 0
"""


@pytest.fixture
def trained(kernode, tmp_path):
    (tmp_path / "own.py").write_text(OWN_CODE)
    (tmp_path / "mine/experiment").mkdir(parents=True)
    (tmp_path / "mine/experiment/means.yaml").write_text(OWN_EXPERIMENT)
    yield kernode("experiment=means", "hydra.run.dir=means", "--config-dir=mine")
    del sys.modules["own"]


def test_own_experiment_activation_and_loss(trained):
    model = kn.load(trained.folder, activation=torch.nn.functional.softsign)
    assert float(model(kn.data.transport_example()[0]).mean()) == pytest.approx(0.25, abs=1e-5)


def test_a_model_file_never_imports_the_activation(trained, kernode, refused, tmp_path):
    (tmp_path / "new.csv").write_text("x\n0.5\n1.5\n")
    command = ("experiment=predict", "checkpoint=means", "data.path=new.csv")
    assert "model.activation=own.softsign" in refused(*command)
    assert kernode(*command, "model.activation=own.softsign").results["rows_used"] == 2
