import csv

import numpy as np
import pytest
import torch
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import kernode as kn

BRIEF = ("figures=false", "trainer.adam_steps=30", "trainer.lbfgs_steps=0")
NAMES = ["=SUM(A1)", "$x^2$", "_hidden"]


def write(file, header, rows):
    with file.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows([header, *rows])


def read(file):
    with file.open(newline="", encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


@pytest.fixture
def blobs(tmp_path):
    labels = np.arange(90) % 3
    x = np.random.default_rng(0).normal(size=(90, 2)) + 8 * np.c_[labels, labels % 2]
    write(
        tmp_path / "blobs.csv",
        ["$a", "b", "kind"],
        [[*p, NAMES[n]] for p, n in zip(x, labels, strict=True)],
    )
    return ("experiment=classify", "data.path=blobs.csv", "data.label=kind")


@pytest.mark.parametrize("slope", [50.0, -50.0])
def test_a_linear_flow_reaches_least_squares_in_the_tables_units(kernode, tmp_path, slope):
    random = np.random.default_rng(0)
    x = random.normal(200, 14, (120, 1))
    y = slope * x[:, 0] - 5000 + random.normal(0, 400, 120)
    write(tmp_path / "my (é), table.csv", ["Length", "mass"], [*np.c_[x, y], ["NA", 1], [2, ""]])
    run = kernode(
        *("experiment=regress", "data.path=my (é), table.csv", "data.inputs=[length]"),
        *("data.targets=[mass]", "data.test_fraction=0", "model.activation=identity"),
        "trainer=surrogate",
    )
    best = np.sqrt(np.mean((LinearRegression().fit(x, y).predict(x) - y) ** 2))
    assert run.results["rows_used"] == 120
    assert run.results["train_rmse"] == pytest.approx(best, rel=1e-3)
    assert "Dropped 2 of 122 rows" in run.log
    assert "fit" in run.figures
    loaded = kn.load(run.folder / "model.pt")(torch.tensor(x))[:, 0].numpy()
    assert np.sqrt(np.mean((loaded - y) ** 2)) == pytest.approx(run.results["train_rmse"])


@pytest.mark.parametrize("model", ["resnet", "neural_ode"])
def test_regression_takes_more_targets_than_inputs(kernode, tmp_path, model):
    x = np.linspace(-2, 2, 80)
    write(tmp_path / "t.csv", list("xcuv"), np.c_[x, 0 * x, x**2, np.abs(x)])
    run = kernode(
        "experiment=regress", "data.path=t.csv", "data.targets=[u,v]", f"model={model}", *BRIEF
    )
    assert run.results["test_rmse"] < run.results["least_squares_test_rmse"] / 3
    assert "Ignoring the constant inputs: c" in run.log


def test_the_defaults_separate_two_moons(kernode):
    assert (
        kernode("experiment=classify", "data=moons", "figures=false").results["test_accuracy"]
        > 0.92
    )


@pytest.mark.parametrize(
    "choice",
    [
        "trainer=surrogate trainer.budget=15",
        "trainer=paper trainer.iterations=5",
        "trainer=mpc trainer.adam_steps=3",
        "model=meanfield model.cells=16 trainer.adam_steps=3",
    ],
)
def test_every_trainer_and_model_classifies(kernode, blobs, choice):
    found = kernode(*blobs, "figures=false", *choice.split()).results
    assert found["test_accuracy"] > 0.9
    assert np.sum(found["confusion"], axis=1).tolist() == [6, 6, 6]


def test_predictions_keep_rows_and_text(kernode, blobs, tmp_path):
    trained = kernode(*blobs, "trainer.adam_steps=30")
    assert trained.figures == {"training", "trajectories", "decision_regions", "confusion"}
    rows = [["007", 8, 8], ["@home", "", 0], ["c", 0, 16], ["d", 0, 0]]
    write(tmp_path / "new.csv", ["id", " B ", "$a"], rows)
    run = kernode("experiment=predict", f"checkpoint={trained.folder}", "data.path=new.csv")
    found = read(run.folder / "predictions.csv")
    assert [row["id"] for row in found] == ["007", "'@home", "c", "d"]
    assert [row["predicted_kind"] for row in found] == ["$x^2$", "", "_hidden", "'=SUM(A1)"]
    assert run.results["rows_missing"] == 1


def test_prediction_names_the_columns_it_lacks(kernode, refused, blobs, tmp_path):
    folder = kernode(*blobs, *BRIEF).folder
    write(tmp_path / "new.csv", ["$a", "z"], [[1, 2]])
    message = refused("experiment=predict", f"checkpoint={folder}", "data.path=new.csv")
    assert "The model takes ['$a', 'b']" in message


def test_a_class_of_one_row_trains_and_is_pointed_out(kernode, blobs, tmp_path):
    with (tmp_path / "blobs.csv").open("a") as stream:
        stream.write("30,30,rare\n")
    run = kernode(*blobs, *BRIEF)
    assert "rare" in run.results["classes"]
    assert "These classes have one row" in run.log


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n", "no rows|empty|no data"),
        ("x,y\n1,a\n2,a\n3,a\n", "same y"),
        ("x,y\n1,a\n1,b\n1,a\n1,b\n", "constant"),
        ("x,y\n1,a\ninf,b\n2,b\n", "line 3"),
        ("x,y\n" + "".join(f"{n},{n / 7}\n" for n in range(60)), "experiment=regress"),
    ],
)
def test_a_useless_table_is_refused(refused, tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    found = refused("experiment=classify", "data.path=t.csv", "data.label=y")
    assert any(part in found for part in message.split("|"))


@pytest.mark.parametrize(
    "choice", ["trainer.adam_steps=30", *(f"model.branches=0 seed={seed}" for seed in range(3))]
)
def test_training_leaves_the_linear_saddle_of_two_rings(kernode, choice):
    run = kernode("experiment=classify", "data=circles", "figures=false", *choice.split())
    assert run.results["test_accuracy"] >= 0.95


def test_skewed_classes_get_the_logistic_read_out(kernode):
    still = (
        "trainer.adam_steps=1",
        "model.w_bounds=[0,0]",
        "model.b_bounds=[0,0]",
        "figures=false",
    )
    run = kernode("experiment=classify", "data=breast_cancer", "data.test_fraction=0", *still)
    model, table = kn.load(run.folder), kn.data.builtin_table("breast_cancer")
    x = table.numbers(model.inputs)
    peer = make_pipeline(StandardScaler(), LogisticRegression()).fit(x, table.labels("label"))
    assert run.results["readout"] == "logistic"
    np.testing.assert_allclose(model(x).softmax(1), peer.predict_proba(x), atol=0.02)
