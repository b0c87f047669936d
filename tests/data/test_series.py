import math

import numpy as np
import pytest
import torch

from kernode.data import Series, read_series, read_table, split_series
from kernode.errors import DataError, InputError


def table(tmp_path, text):
    (tmp_path / "log.csv").write_text(text.replace(" ", "\n"))
    return read_table(tmp_path / "log.csv")


def test_rows_are_grouped_sorted_and_merged(tmp_path):
    log = table(tmp_path, "who,t,u,y b,2,1,5 a,1,,7 b,0,3, a,1,4, a,,0,0 a,0.5,2,6")
    b, a = read_series(log, ["y"], ["u"], time="t", group="who")
    assert (b.name, b.times.tolist(), b.inputs[:, 0].tolist()) == ("b", [0, 2], [3, 1])
    assert (a.outputs[:, 0].tolist(), a.inputs[:, 0].tolist()) == ([6, 7], [2, 4])
    assert "line 6" in log.notes[-1]


def test_a_step_counts_within_each_run(tmp_path):
    a, b = read_series(table(tmp_path, "run,y 1,0 2,5 1,1 1,2 2,6"), ["y"], step=0.5, group="run")
    assert (a.times.tolist(), b.times.tolist()) == ([0, 0.5, 1], [0, 0.5])


def test_dates_count_in_the_unit(tmp_path):
    log = table(tmp_path, "day,y 2024-03-01,1 2024-02-28,0")
    (run,) = read_series(log, ["y"], time="day", time_unit="days")
    assert run.times.diff().tolist() == [2]


def test_compact_dates_midnight_and_a_restart_are_noticed(tmp_path):
    log = table(tmp_path, "day,y 20240131,1 20240201,0")
    assert read_series(log, "y", time="day", time_unit="days")[0].times.diff().tolist() == [1]
    log = table(tmp_path, "t,y 23:58:00,0 23:59:00,1 00:00:00,2 00:01:00,3 00:02:00,4")
    (run,) = read_series(log, "y", time="t")
    assert (run.times.diff().tolist(), run.outputs[:, 0].tolist()) == ([60] * 4, [0, 1, 2, 3, 4])
    log = table(tmp_path, "t,y 0,0 1,1 2,2 0.5,3 1.5,4")
    read_series(log, "y", time="t")
    assert "line 5" in log.notes[-1]


def test_a_few_repeats_are_averaged_and_many_refused(tmp_path):
    log = table(tmp_path, "t,u,y 0,0,1 1,1,2 1,5,4 2,0,0")
    (run,) = read_series(log, ["y"], ["u"], time="t")
    assert (float(run.outputs[1]), float(run.inputs[1])) == (3, 5)
    assert "line 3 has the time of line 4" in log.notes[-1]
    with pytest.raises(DataError, match=r"line 2 has the time of line 4.*Set group"):
        read_series(table(tmp_path, "t,y 0,1 1,2 0,3 1,4"), ["y"], time="t")


@pytest.mark.parametrize(("hold", "wanted"), [("zero", [1, 1, 5, 5]), ("linear", [1, 2, 5, 5])])
def test_gaps_in_an_input_follow_the_hold(hold, wanted):
    run = Series([0, 1, 4, 5], [0] * 4, [1, math.nan, 5, math.nan])
    assert run.with_inputs_filled(hold).inputs[:, 0].tolist() == wanted


@pytest.mark.parametrize("seed", range(10))
def test_a_split_holds_out_only_later_rows_or_whole_runs(seed):
    random = np.random.default_rng(seed)
    lengths = random.integers(5, 200, random.integers(1, 7))
    runs = [Series(range(n), torch.zeros(n), name=str(i)) for i, n in enumerate(lengths)]
    kept, held = split_series(runs, 0.2)
    assert sum(map(len, kept + held)) == lengths.sum()
    for later in held:
        assert all(run.times[-1] < later.times[0] for run in kept if run.name == later.name)


def test_mistakes_are_explained(tmp_path):
    log = table(tmp_path, "t,who,y 0,a,1 1,,2")
    with pytest.raises(InputError, match="either a column of times or a step"):
        read_series(log, ["y"])
    with pytest.raises(InputError, match="named twice"):
        read_series(log, ["y"], ["y"], time="t")
    with pytest.raises(DataError, match=r"line 3.*no run"):
        read_series(log, ["y"], time="t", group="who")
    with pytest.raises(InputError, match="increase"):
        Series([0, 0], [1, 2])
