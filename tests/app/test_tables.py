"""Tables as people have them: text, gaps, row numbers, and a second file to predict."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import kernode as kn
from kernode.data import read_table

STORED = Path(__file__).parents[1] / "fixtures"
BRIEF = ("figures=false", "trainer.adam_steps=2", "trainer.lbfgs_steps=0", "model.extra_dims=0")
REGRESS = ("experiment=regress", "data.path=t.csv", "data.targets=[cost]", *BRIEF)
CLASSIFY = ("experiment=classify", "data.path=t.csv", "data.label=kind", *BRIEF)
STILL = ("model.w_bounds=[0,0]", "model.b_bounds=[0,0]")


@pytest.fixture
def houses(tmp_path):
    random = np.random.default_rng(0)
    days = pd.Timestamp("2023-01-01") + pd.to_timedelta(random.integers(700, size=90), "D")
    frame = pd.DataFrame({"age": random.uniform(0, 60, 90).round(1)})
    frame["region"], frame["seen"] = ["north", "east", "south"] * 30, days.strftime("%d/%m/%Y")
    frame["cost"] = 10 * frame.age + 900 * (frame.region == "east") + 300 * (days.day_of_week > 4)
    frame.to_csv(tmp_path / "t.csv", index=False)
    return frame


@pytest.fixture
def sorted_classes(tmp_path):
    """Only the row number tells a from b, and only a gap tells c."""
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 2)), columns=["size", "mass"])
    frame["sample_id"], frame["kind"] = range(90), np.repeat(list("abc"), 30)
    frame.loc[60:, "mass"] = np.nan
    frame.to_csv(tmp_path / "t.csv", index=False)
    return frame


def predict(kernode, model, path, *overrides):
    run = kernode("experiment=predict", f"checkpoint={model}", f"data.path={path}", *overrides)
    return run, pd.read_csv(run.folder / "predictions.csv", encoding="utf-8-sig")


def test_text_is_named_when_left_out_and_used_on_request(kernode, houses):
    plain = kernode(*REGRESS)
    assert kn.load(plain.folder).inputs == ["age"]
    assert "Left out: region (text), seen (dates). Set data.text=true" in plain.log
    assert plain.results["test_rmse"] > 300
    assert kernode(*REGRESS, *STILL, "data.text=true").results["test_rmse"] < 1
    named = kernode(*REGRESS, "data.inputs=[region,age,seen]", "data.exclude=[seen]")
    assert named.results["inputs"] == ["region", "age"]


def test_predict_repeats_the_encoding_and_tells_of_stand_ins(kernode, houses, tmp_path):
    folder = kernode(*REGRESS, *STILL, "data.text=true").folder
    # The 3rd of February 2024 was a Saturday, and only training proved that days come first.
    rows = "03/02/2024,east,10,1300\n05/02/2024,west,10,\n05/02/2024,north,,\n"
    (tmp_path / "new.csv").write_text(f"seen,region,age,cost\n{rows}")
    run, found = predict(kernode, folder, "new.csv")
    share = kn.load(folder).features.columns[1]
    average = 100 + 900 * share.fill[share.levels.index("east")]
    np.testing.assert_allclose(found.predicted_cost, [1300, average, np.nan], atol=1)
    assert "'west' (line 3)" in run.log
    assert [run.results[f"rows_{n}"] for n in ("unseen", "missing", "scored")] == [1, 1, 1]
    assert run.results["rmse"] == pytest.approx(abs(found.predicted_cost[0] - 1300))
    filled = predict(kernode, folder, "new.csv", "data.gaps=fill")[1].predicted_cost[2]
    assert filled == pytest.approx(10 * houses.age.median(), abs=30)


def test_gaps_keep_their_class_and_row_numbers_have_no_effect(kernode, sorted_classes, tmp_path):
    run = kernode(*CLASSIFY)
    assert (run.results["rows_filled"], run.results["confusion"][2]) == (30, [0, 0, 6])
    assert "sample_id (row numbers)" in run.log
    model = kn.load(run.folder)
    assert model.inputs == ["size", "mass", "sample_id"]
    x = torch.tensor([[0.1, 0.2, 0], [0.1, 0.2, 59], [0.1, torch.nan, 0]])
    assert torch.equal(model(x)[0], model(x)[1])
    assert model(x)[2].argmax() == 2
    sorted_classes.drop(columns="sample_id").to_csv(tmp_path / "new.csv", index=False)
    scored, found = predict(kernode, run.folder, "new.csv")
    assert scored.results["accuracy"] == pytest.approx((found.predicted_kind == found.kind).mean())


def test_the_old_ways_can_be_asked_for_and_name_the_lost_class(kernode, sorted_classes):
    run = kernode(*CLASSIFY, "data.gaps=drop", "data.row_numbers=true")
    assert (run.results["lost_classes"], run.results["rows_dropped"]) == (["c"], 30)
    assert "Classes lost with the dropped rows: c" in run.log
    assert run.results["train_accuracy"] > 0.9


def test_predict_remembers_how_to_read(kernode, tmp_path):
    rows = "".join(f"{n},5;{2 * n + 1}\n" for n in range(20))
    (tmp_path / "t.csv").write_text(f"höhe;cost\n{rows}-999;3\n", "cp850")
    options = ("data.missing=[-999]", "data.decimal=comma", "data.delimiter=semicolon")
    folder = kernode(*REGRESS, *STILL, *options, "data.encoding=cp850").folder
    (tmp_path / "alike.csv").write_text("höhe;cost\n1.000;1\n-999;1\n", "cp850")
    (tmp_path / "unlike.csv").write_text("höhe,cost\n0.5,unknown\n-999,1\n", "utf-8")
    for path, value in (("alike.csv", 2000), ("unlike.csv", 1)):
        found = predict(kernode, folder, path)[1].predicted_cost
        np.testing.assert_allclose(found, [value, np.nan], rtol=1e-2)
    forgetful = predict(kernode, folder, "unlike.csv", "data.remember=false")[1]
    assert forgetful.predicted_cost[1] < -1900


def test_a_stored_encoding_predicts_what_it_did():
    model = kn.load(STORED / "v2/encoded")
    table = read_table(STORED / "v2/encoded/predictions.csv", **model.reading)
    torch.testing.assert_close(model(model.read(table)), table.numbers("predicted_cost"))


def test_a_released_run_resumes_on_the_rows_and_inputs_that_it_began_with(kernode, tmp_path):
    shutil.copytree(STORED / "v1/gaps", tmp_path / "old")
    shutil.copy(STORED / "v1/gaps/t.csv", tmp_path)
    run = kernode("resume=old")
    assert "Resuming after step" in run.log
    assert run.results["features"] == ["sample_id", "size", "mass"]
    assert run.results["loss"] == pytest.approx(0.015592786833335544, rel=1e-5)
