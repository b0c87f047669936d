import csv
import math

import numpy as np
import pytest
import torch

import kernode as kn
from kernode.losses.coupling import exact_wasserstein

SMALL = ("model.width=16", "model.depth=2", "trainer.batch_size=128", "coupling.rounds=2")
BRIEF = ("figures=false", "trainer.matching_steps=5", "model.steps=2", *SMALL)
FILES = ("experiment=transport", "data.source=a.csv", "data.target=b.csv")
CELLS = ("experiment=snapshots", "data.path=cells.csv", "data.time=day")


def write(file, header, rows):
    with file.open("w", newline="") as stream:
        csv.writer(stream).writerows([header, *rows])


def read(run):
    with (run.folder / "predictions.csv").open() as stream:
        return list(csv.DictReader(stream))


def centre(day):
    return np.array([3 * math.cos(day / 2), 3 * math.sin(day / 2), 50.0])


@pytest.fixture
def cells(tmp_path):
    """A cloud that goes round a circle, seen on uneven days."""
    random = np.random.default_rng(0)
    sizes = {0: 60, 1: 90, 2: 60, 3.5: 70, 4: 60}
    rows = [
        [day, *(centre(day) + 0.2 * random.normal(size=3))]
        for day, size in sizes.items()
        for _ in range(size)
    ]
    write(tmp_path / "cells.csv", ["day", "p", "q", "$r$"], random.permutation(rows))


@pytest.fixture
def ring(tmp_path):
    random = np.random.default_rng(0)
    around = random.normal(size=(400, 2))
    write(tmp_path / "a.csv", "pq", random.normal(size=(500, 2)))
    write(tmp_path / "b.csv", "pq", 3 * around / np.linalg.norm(around, axis=1, keepdims=True))


def test_a_network_alone_opens_a_cloud_into_a_ring_along_rays(kernode, ring):
    run = kernode(*FILES, "model.field=mlp", "trainer.matching_steps=200", *SMALL)
    found = run.results
    assert (found["settings"]["trainer.name"], found["test_rows"]) == ("matching", 100)
    assert found["w2"] < min(2 * found["w2_floor"], found["w2_before"] / 2)
    assert 1 <= found["cost_ratio"] < 1.05
    assert run.figures == {"training", "evolution"}
    assert "far above" not in run.log
    x = torch.tensor([[1.0, 0.0], [0.0, -1.0]])
    assert (kn.load(run.folder)(x) - 3 * x).norm(dim=1).max() < 0.6


def test_a_layer_that_misses_names_the_network(kernode, ring):
    brief = "model.pieces=1 trainer.adam_steps=5 trainer.lbfgs_steps=0 figures=false"
    run = kernode(*FILES, *brief.split())
    assert run.results["settings"]["trainer.name"] == "gradient"
    assert "far above the sampling floor" in run.log
    assert "model.field=mlp" in run.log


@pytest.mark.parametrize(
    "choice",
    [
        "model.field=mlp trainer=gradient trainer.adam_steps=2",
        "model.field=mlp trainer=mpc model.pieces=2 trainer.adam_steps=1 trainer.lbfgs_steps=0",
        "model.field=mlp trainer.matching_steps=0 trainer.refine_steps=2 model=resnet",
        "trainer=matching trainer.matching_steps=3",
    ],
)
def test_other_trainers_and_fields_report_the_saved_model(kernode, choice):
    words = f"experiment=transport data.samples=20 figures=false model.steps=2 {choice}"
    run = kernode(*words.split())
    source, target = kn.data.transport_example(20)
    assert run.results["w2"] == pytest.approx(
        exact_wasserstein(kn.load(run.folder)(source), target)
    )


def test_a_left_out_day_is_found_on_the_arc_and_predict_moves_rows(kernode, cells, tmp_path):
    run = kernode(*CELLS, "data.holdout=2", "trainer.matching_steps=25", *SMALL)
    found, model = run.results, kn.load(run.folder)
    assert model.times == found["times"] == [0, 1, 3.5, 4]
    assert found["holdout_w1"] < found["holdout_w1_straight"] / 2 < found["holdout_w1_previous"] / 4
    assert [entry["time"] for entry in found["snapshots"]] == [1, 3.5, 4]
    assert run.figures == {"training", "snapshots", "paths"}
    assert len(run.curve("train/matching_loss")) == 1

    write(
        tmp_path / "new.csv",
        ["q", "day", "p", "$r$"],
        [[0, 0, 3, 50], [2.7, 4, -1, 50], [0, "", 3, 50]],
    )
    apply = ("experiment=predict", f"checkpoint={run.folder}", "data.path=new.csv")
    x = torch.tensor([[3, 0, 50], [-1, 2.7, 50], [3, 0, 50]], dtype=torch.float64)
    for words, starts, end in ((["data.end=2"], [0, 4, None], 2), (["data.start=1"], [1, 1, 1], 4)):
        for row, start, given in zip(read(kernode(*apply, *words)), starts, x, strict=True):
            cells = [row[f"predicted_{name}"] for name in model.inputs]
            if start is None:
                assert cells == [""] * 3
            else:
                assert [*map(float, cells)] == pytest.approx(model.move(given[None], start, end)[0])
    assert "a guess" in kernode(*apply, "data.end=9").log


def test_left_out_rows_never_reach_the_model(kernode, cells, tmp_path):
    first = kernode(*CELLS, "data.holdout=[2,4]", *BRIEF)
    rows = np.loadtxt(tmp_path / "cells.csv", delimiter=",", skiprows=1)
    rows[np.isin(rows[:, 0], [2, 4]), 1:] += 7
    write(tmp_path / "cells.csv", ["day", "p", "q", "$r$"], rows)
    second = kernode(*CELLS, "data.holdout=[2,4]", *BRIEF)
    x = torch.tensor(centre(0))[None]
    assert torch.equal(kn.load(first.folder)(x), kn.load(second.folder)(x))
    assert "no two snapshots enclose time 4" in first.log


def test_dates_are_times(kernode, tmp_path):
    days = {"2024-01-01": 0, "2024-01-03": 2, "2024-01-11": 10}
    rows = [[day, number + offset] for day, number in days.items() for offset in (-0.1, 0, 0.1)]
    write(tmp_path / "cells.csv", ["day", "size"], rows)
    run = kernode(*CELLS, "data.holdout=2024-01-03", *BRIEF, "figures=true")
    moved = kn.load(run.folder).move(torch.zeros(1, 1), "2024-01-01", np.datetime64("2024-01-06"))
    assert float(moved) == pytest.approx(5, abs=0.05)
    assert run.results["holdout_w1"] < 0.05


def test_labels_are_times_and_row_numbers_are_no_coordinate(kernode, tmp_path):
    rows = [[n + 1, f"E{day}", day + n % 3 / 10] for n, day in enumerate([7.5, 8, 10] * 9)]
    write(tmp_path / "cells.csv", ["cell_id", "day", "size"], rows)
    found = kernode(*CELLS, "data.holdout=E8", *BRIEF).results
    assert (found["inputs"], found["times"]) == (["size"], [7.5, 10])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("data.time=null", "Set data.time"),
        ("data.time=p", "experiment=dynamics"),
        ("data.holdout=3", "Choose from: 0, 1, 2, 3.5, 4"),
        ("data.holdout=soon", "data.holdout: 'soon' is no time"),
        ("data.holdout=[0,1,2,4]", "needs two"),
        ("trainer=mpc", "neither model=meanfield nor trainer=mpc"),
        ("model.method=dopri5", "rk4"),
        ("coupling.block_size=100000", "limit is 10,000"),
        ("experiment=regress data.targets=p trainer=matching", "Use trainer=gradient here"),
    ],
)
def test_mistakes_are_explained(refused, cells, words, message):
    given = dict(word.split("=") for word in (*CELLS, *words.split()))
    assert message in refused(*map("=".join, given.items()))


LAYER = ("trainer.adam_steps=1", "trainer.lbfgs_steps=0", "model.pieces=1", "model.steps=2")
NETWORK = ("model.field=mlp", *BRIEF)


@pytest.fixture
def numbered(tmp_path):
    """Two files, of which only the first numbers its rows."""
    random = np.random.default_rng(0)
    rows = [[n, *row] for n, row in enumerate(random.normal(size=(30, 3)))]
    write(tmp_path / "a.csv", ["cell", *"pqr"], rows)
    write(tmp_path / "b.csv", "pqr", random.normal(size=(20, 3)) + np.array([5, -5, 0]))


@pytest.mark.parametrize("field", [(*LAYER, "figures=false"), NETWORK])
def test_either_field_excludes_columns_and_refuses_unknown_ones(kernode, refused, numbered, field):
    assert kernode(*FILES, *field, "data.exclude=[cell,q]").results["inputs"] == ["p", "r"]
    named = kernode(*FILES, *field, "data.inputs=[p,q]", "data.exclude=q")
    assert named.results["inputs"] == ["p"]
    assert "'cel', which is a column of neither" in refused(*FILES, *field, "data.exclude=cel")


def test_the_layer_warns_of_row_numbers_and_refuses_times(kernode, refused, numbered):
    run = kernode(*FILES[:2], "data.target=a.csv", *LAYER, "figures=false")
    assert run.results["inputs"] == ["cell", *"pqr"]
    assert "'cell' seems only to number the rows" in run.log
    predict = ("experiment=predict", f"checkpoint={run.folder}", "data.path=a.csv")
    for time in ("data.start", "data.end"):
        assert f"Drop {time}" in refused(*predict, f"{time}=0")


def test_the_layer_warns_when_it_lands_between_two_modes(kernode, tmp_path):
    noise = 0.3 * np.random.default_rng(0).normal(size=(2, 150, 1))
    write(tmp_path / "a.csv", "p", noise[0])
    write(tmp_path / "b.csv", "p", noise[1] + np.resize([-2, 2], (150, 1)))
    run = kernode(*FILES, *LAYER, "figures=false")
    assert run.results["w2"] > 1
    assert "far above" in run.log


@pytest.mark.parametrize("names", ["uv", "qp"])
def test_rows_go_back_under_the_targets_names(kernode, numbered, tmp_path, names):
    y = np.random.default_rng(1).normal(size=(20, 2)) + np.array([5, -5])
    write(tmp_path / "b.csv", names, y)
    run = kernode(*FILES, *NETWORK, "data.inputs=[p,q]", f"data.targets=[{','.join(names)}]")
    predict = ("experiment=predict", f"checkpoint={run.folder}", "data.path=b.csv")
    rows = read(kernode(*predict, "data.start=1", "data.end=0"))
    back = np.array([[float(row[f"predicted_{name}"]) for name in "pq"] for row in rows])
    assert np.allclose(back, kn.load(run.folder).move(torch.tensor(y), 1, 0).detach())
    assert np.abs(back.mean(0)).max() < 1
