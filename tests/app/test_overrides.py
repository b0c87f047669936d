from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from kernode.app.overrides import with_brackets


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("data.targets=tip", ["tip"]),
        ("data.targets=3", ["3"]),
        ("data.inputs=a, b", ["a", "b"]),
        ("data.inputs=mass (g, wet),é", ["mass (g, wet)", "é"]),
        ("data.inputs=[mass (g),é]", ["mass (g)", "é"]),
        ("data.inputs=speed [m/s]", ["speed [m/s]"]),
        ('data.inputs="a,b",c', ["a,b", "c"]),
        ("data.inputs=[a,1]", ["a", 1]),
        ("data.inputs=null", None),
        ("++data.missing=-999", ["-999"]),
        ("model.w_bounds=-1,1", ["-1", "1"]),
        ("data.label=a", "a"),
    ],
)
def test_a_list_needs_no_brackets(typed, expected):
    assert OverridesParser.create().parse_override(with_brackets(typed, False)).value() == expected


@pytest.mark.parametrize("typed", ["a,b", "[a],[b]", "choice(a,b)"])
def test_commas_still_part_the_jobs_of_a_sweep(typed):
    assert with_brackets(f"data.targets={typed}", True) == "data.targets=[a],[b]"


def test_bare_values_reach_the_run(kernode):
    Path("t.csv").write_text(
        "a,b,tip (€)\n" + "".join(f"{i},{i % 3},{i}\n" for i in range(9)), "utf-8"
    )
    run = kernode(
        *("experiment=regress", "data.path=t.csv", "data.inputs=a,b", "data.targets=tip (€)"),
        *("model.w_bounds=-1,1", "trainer.adam_steps=1", "trainer.lbfgs_steps=0", "figures=false"),
    )
    assert (run.results["inputs"], run.results["targets"]) == (["a", "b"], ["tip (€)"])
    assert run.results["settings"]["model.w_bounds"] == [-1.0, 1.0]


def test_the_terminal_gets_the_doubts_and_the_log_every_note(kernode, capsys):
    rows = "".join(f"{i if i else -999};{i},5;a\n" for i in range(9))
    Path("t.csv").write_text(f"Report\n\nx;y;k\n{rows}")
    run = kernode(
        *("experiment=regress", "data.path=t.csv", "data.targets=y", "figures=false"),
        *("trainer.adam_steps=1", "trainer.lbfgs_steps=0"),
    )
    printed = capsys.readouterr().out
    assert "9 rows of 3 columns" in printed and "lines 4 to 12" in printed
    assert "kept -999" in printed and "'Report'" not in printed
    assert run.log.count("kept -999") == run.log.count("'Report' was skipped") == 1
