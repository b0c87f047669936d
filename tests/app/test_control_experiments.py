import csv
import math

import numpy as np
import pytest
import torch

from kernode.app.experiments import hum

QUIET = ("experiment=hum", "figures=false")
PAIRED = ("data.path=pairs.csv", "data.inputs=[a,b]", "data.targets=[u,v]")


@pytest.fixture
def table(tmp_path):
    (tmp_path / "pairs.csv").write_text("a,b,u,v\n0,0,300,400\n1,NA,2,2\n1000,5,1000,7\n")


def pairs(run):
    with (run.folder / "pairs.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def column(run, name):
    return [float(row[name]) for row in pairs(run)]


def test_static_control_gives_the_papers_three_biases(kernode):
    run = kernode("experiment=static_control")
    biases = [-0.3143741789475357, -1.787473099069165, -1.1124196932144907e-15]
    assert run.results["b"] == pytest.approx(biases, rel=1e-9, abs=0)
    assert run.results["cases"]["power"]["state"][50] == pytest.approx(1.0829591370457374, abs=1e-8)
    assert run.results["terminal_error"] < 1e-12
    assert run.figures == {"static_control"}
    assert len(run.curve("exponential/state")) == 101


def test_a_static_control_that_rounding_would_spoil_names_its_weight(refused):
    message = refused("experiment=static_control", "static.omega=3", "figures=false")
    assert "w = 3 exp(4 t)" in message
    assert "model.t_final" in message


def test_the_example_arrives_and_logs_everything(kernode):
    run = kernode("experiment=hum")
    results = run.results
    assert results["terminal_error"] == max(column(run, "error")) < 1e-10
    assert results["rows_used"] == len(pairs(run)) == 24
    assert all(np.array(column(run, "energy")) < column(run, "static_energy"))
    assert run.figures == {"trajectories", "controls", "gramian", "energy"}
    logged = [value for _, value in run.curve("gramian/eigenvalue")]
    assert logged == pytest.approx(results["gramian_spectrum"])
    for name in ("hum", "static"):
        assert run.curve(f"{name}/distance")[-1] == (100, pytest.approx(0, abs=1e-10))
    squares = [value**2 for _, value in run.curve("hum/bias")]
    assert np.trapezoid(squares, dx=0.01) == pytest.approx(results["energy"], rel=1e-3)
    assert run.curve("final/static_energy")[0][1] == pytest.approx(results["static_energy"])


def test_a_table_is_steered_in_its_own_units(kernode, table):
    run = kernode(*QUIET, *PAIRED, "hum.w=0", "model.t_final=2")
    assert (run.results["rows_used"], run.results["rows_dropped"]) == (2, 1)
    assert column(run, "line") == [2, 4]
    assert column(run, "energy") == pytest.approx([500**2 / 2, 2**2 / 2])
    assert run.results["terminal_error"] < 1e-9


def test_a_column_may_be_its_own_target(kernode, table):
    run = kernode(*QUIET, *PAIRED[:2], "data.targets=[u,b]", "hum.w=0")
    assert column(run, "energy") == pytest.approx([300**2, 0])


def test_the_error_comes_from_integrating_the_control(kernode, monkeypatch):
    steer = hum.steer

    def spoilt(*arguments, **options):
        plan = steer(*arguments, **options)
        plan.gain.coefficients.mul_(1.01)
        return plan

    monkeypatch.setattr(hum, "steer", spoilt)
    assert kernode(*QUIET).results["terminal_error"] > 0.01


@pytest.mark.parametrize("w", ["-.5", "[[-.5,0],[0,-5e-1]]", "own_w.number", "own_w.matrix"])
def test_each_way_to_give_the_weight(kernode, table, tmp_path, w):
    (tmp_path / "own_w.py").write_text(
        "import torch\n"
        "def number(t): return -0.5\n"
        "def matrix(t): return torch.eye(2) * -0.1 - torch.eye(2) * 0.4\n"
    )
    results = kernode(*QUIET, *PAIRED, f"hum.w={w}").results
    assert results["gramian_spectrum"] == pytest.approx([1 - math.exp(-1)] * 2, rel=1e-13)
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize("dim", [1, 5])
def test_the_built_in_weight_suits_any_dimension_and_a_long_horizon(kernode, tmp_path, dim):
    names = [f"{side}{index}" for side in "xy" for index in range(dim)]
    values = np.random.default_rng(0).normal(size=(60, 2 * dim))
    np.savetxt(tmp_path / "t.csv", values, delimiter=",", header=",".join(names), comments="")
    targets = f"data.targets=[{','.join(names[dim:])}]"
    run = kernode(*QUIET, "data.path=t.csv", targets, "model.t_final=20")
    assert run.results["terminal_error"] < 1e-10
    assert len(run.results["gramian_spectrum"]) == dim


def test_a_shared_bias_is_refused_or_goes_to_the_closest_state(kernode, refused, tmp_path):
    (tmp_path / "t.csv").write_text("$x^$,=1+1\n0,1\n2,7\n")
    shared = ("experiment=hum", "data.path=t.csv", "data.targets=['1']", "hum.w=0", "hum.shared=1")
    message = refused(*shared)
    assert "2.82843 from the reachable set" in message
    assert "hum.closest=true" in message
    run = kernode(*shared, "hum.closest=true")
    assert column(run, "'=1+1 reached") == pytest.approx([3, 5])
    assert column(run, "static_energy") == pytest.approx([9, 9])
    assert run.results["terminal_error"] == pytest.approx(2)
    assert run.results["distance_to_reachable"] == pytest.approx(8**0.5)


def test_hum_goes_on_where_no_static_control_exists(kernode):
    run = kernode("experiment=hum", f"hum.w=[[0,{-math.tau}],[{math.tau},0]]")
    assert run.results["terminal_error"] < 1e-10
    assert run.results["static_energy"] is None
    assert {row["static_energy"] for row in pairs(run)} == {""}
    assert "No static control" in run.log


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["hum.w=[[1,2,3]]"], "2 rows of 2 numbers"),
        (["hum.w=[[1,2],[3]]"], "is not possible"),
        (["hum.w=fast"], "module.function"),
        (["hum.w=true"], "is not possible"),
        (["hum.w=[[1,0],[0,inf]]"], "finite"),
        (["hum.w=absent.w"], "Cannot load hum.w"),
        (["hum.w=60"], "or change model.t_final"),
        (["data.targets=[u]"], "data.path"),
        (["data.path=pairs.csv"], "Set data.targets"),
        (["data.path=pairs.csv", "data.targets=[u]"], "equally many"),
    ],
)
def test_bad_input_is_named(refused, table, overrides, message):
    assert message in refused(*QUIET, *overrides)
