"""Runs with the built-in network, with a user's class, and in float32."""

import csv
import sys

import pytest
import torch
from sklearn.datasets import make_moons

import kernode as kn
from kernode.app.checkpoint import Checkpoint
from kernode.data import builtin_table

OWN = """
import torch
from torch import nn

class Net(nn.Module):
    def __init__(self, dim, hidden=3):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(dim, hidden), nn.Dropout(), nn.Linear(hidden, dim))
        self.gain = nn.Parameter(torch.tensor(0.7), requires_grad=False)
        self.mixing = torch.randn(dim, dim)

    def forward(self, t, x):
        return self.gain * self.net(x @ self.mixing).tanh()

class Changed(Net):
    def forward(self, t, x):
        return -super().forward(t, x)

class Fixed(nn.Linear):
    def __init__(self, size=2):
        super().__init__(size, size)

    def forward(self, t, x):
        return super().forward(x)

class Timeless(Net):
    def forward(self, x):
        return x

class Narrow(Net):
    def forward(self, t, x):
        return x[:, :1]

class Faulty(Net):
    def forward(self, t, x):
        return self.missing

class Needy(Net):
    def __init__(self, dim, rate):
        super().__init__(dim)

class Idle(nn.Module):
    def forward(self, t, x):
        return x

def function(t, x):
    return x
"""
MOONS = ("experiment=classify", "data=moons", "figures=false", "model.steps=4")
BRIEF = (*MOONS, "trainer.adam_steps=4")
SMALL = ("model.field=mlp", "model.width=2", "model.depth=1")
WAVE = ("experiment=regress", "data=wave", "figures=false", "model.steps=4")


@pytest.fixture(autouse=True)
def own(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    yield
    sys.modules.pop("own", None)


def test_the_network_parts_the_moons(kernode):
    run = kernode(*MOONS, "model.field=mlp", "trainer.adam_steps=150")
    # The best possible rule gets 97.2% of these, so it too would often fail on 100 test rows.
    x, labels = map(torch.tensor, make_moons(5000, noise=0.2, random_state=7))
    assert (kn.load(run.folder)(x).argmax(1) == labels).double().mean() > 0.972 - 0.01
    # Four coordinates and the time, two hidden layers of 64.
    assert run.results["parameter_count"] == 6 * 64 + 65 * 64 + 65 * 4
    assert type(kn.load(run.folder).flow.field) is kn.MLPField


@pytest.mark.parametrize(
    "choice",
    [
        "dtype=float32 model.backend=torch trainer.adam_steps=5 trainer.lbfgs_steps=2",
        "model.field=own.Net model=neural_ode trainer.adam_steps=5 trainer.lbfgs_steps=2",
        "model.field=own.Net dtype=float32 trainer=mpc trainer.adam_steps=3 model.pieces=2",
        "model.field=mlp model.width=3 trainer=mpc trainer.adam_steps=3 model.pieces=2",
        "model.field=own.Net dtype=float32 trainer=surrogate trainer.budget=6",
        "model.field=mlp model.width=2 trainer=paper trainer.observations=4 trainer.iterations=2",
    ],
)
def test_the_saved_model_is_the_trained_one(kernode, choice):
    run = kernode(*WAVE, *choice.split(), "data.test_fraction=0")
    model = kn.load(run.folder, field=sys.modules["own"].Net if "own" in choice else None)
    table = builtin_table("wave")
    x, y = table.numbers(model.inputs), table.numbers(model.outputs)
    error = float((model(x) - y).square().mean())
    assert error**0.5 == pytest.approx(run.results["train_rmse"], rel=1e-6)
    assert error / float(y.var(correction=0)) == pytest.approx(run.results["loss"], rel=1e-2)
    assert run.results["settings"]["dtype"] == ("float32" if "32" in choice else "float64")


def test_a_class_gets_its_arguments_and_is_named_again_to_predict(kernode, refused):
    run = kernode(*BRIEF, "model.field=own.Net", "model.field_args={hidden:5}")
    assert "no effect" not in run.log
    assert len(run.results["parameters"]["net.0.bias"]) == 5
    assert "gain" not in run.results["parameters"]
    predict = ("experiment=predict", "data=moons", f"checkpoint={run.folder}")
    del sys.modules["own"]
    assert "model.field=own.Net" in refused(*predict)
    assert "own" not in sys.modules
    assert "computes something else" in refused(*predict, "model.field=own.Changed")
    assert "own.Net" in refused(*predict, "model.field=own.Fixed")
    with (kernode(*predict, "model.field=own.Net").folder / "predictions.csv").open() as file:
        rows = list(csv.DictReader(file))
    model = kn.load(run.folder, field=sys.modules["own"].Net)
    [label], scores = model.outputs, run.results
    right = sum(row[label] == row[f"predicted_{label}"] for row in rows)
    assert right == round(400 * scores["train_accuracy"] + 100 * scores["test_accuracy"])
    assert float(model.flow.field.gain) == 0.7


def test_a_class_without_dim_moves_the_inputs_as_they_are(kernode):
    run = kernode(*BRIEF, "model.field=own.Fixed")
    assert (run.results["parameter_count"], run.results["settings"]["model.extra_dims"]) == (6, 0)


def test_the_seed_fixes_the_first_weights(kernode):
    command = (*MOONS, *SMALL, "trainer.adam_steps=1", "trainer.learning_rate=1e-12")
    first, again, other = (
        torch.tensor(kernode(*command, f"seed={seed}").results["parameters"]["layers.0.weight"])
        for seed in (0, 0, 1)
    )
    assert torch.equal(first, again)
    assert (first - other).abs().max() > 0.01


@pytest.mark.parametrize("choice", ["dtype=float32", "trainer=mpc"])
def test_a_stopped_run_ends_as_an_unbroken_one(kernode, monkeypatch, choice):
    command = (*BRIEF, "model.field=own.Net", "+model.field_args.hidden=2", choice)
    whole, record = kernode(*command), Checkpoint.record

    def stop(self, step, *report):
        record(self, step, *report)
        if step == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Checkpoint, "record", stop)
        kernode(*command, "hydra.run.dir=stopped")
    resumed = kernode("resume=stopped")
    assert "Resuming after step 2" in resumed.log
    assert resumed.results["parameters"] == whole.results["parameters"]


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("model.field=net", "layer, mlp or module.Class"),
        ("model.field=nowhere.Net", "No module named 'nowhere'"),
        ("model.field=own.Nett", "no attribute 'Nett'"),
        ("model.field=own.Needy", "'rate'. Give the constructor's arguments as 'model.field_args"),
        ("model.field=own.Net model.field_args={hiden:2}", "unexpected keyword argument 'hiden'"),
        ("model.field=own.Net model.field_args=3", "names with their values"),
        ("model.field=own.function", "subclass of torch.nn.Module"),
        ("model.field=own.Timeless", "called as f(t, x), but it takes (x)"),
        ("model.field=own.Narrow", "in the shape of x"),
        ("model.field=own.Fixed model.field_args={size:3}", "state, of 2 coordinates"),
        ("model.field=own.Faulty", "AttributeError"),
        ("model.field=own.Idle", "nothing to train"),
        ("model.field=mlp model.field_args={width:3}", "use model.width"),
        ("model.field=mlp model.width=1000000", "model.width"),
        ("model.field=mlp trainer=surrogate", "too many for the surrogate trainer"),
        ("model.field=mlp trainer=paper", "too many for the paper trainer"),
        ("dtype=float16", "float32"),
    ],
)
def test_a_bad_field_gets_one_message(refused, overrides, words):
    assert words in refused(*MOONS, *overrides.split())


@pytest.mark.parametrize("experiment", ["micro", "meanfield", "hum", "static_control"])
def test_the_papers_experiments_refuse_other_fields_and_precisions(refused, experiment):
    assert "model.field=layer" in refused(f"experiment={experiment}", "model.field=mlp")
    assert "float64 only" in refused(f"experiment={experiment}", "dtype=float32")
