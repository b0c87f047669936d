import csv
import os
import signal
import time

import pytest

TASK = ("experiment=transport", "figures=false", "data.samples=30", "model.pieces=2")
TASK += ("model.steps=4", "trainer.lbfgs_steps=0")


def summary(folder):
    with (folder / "summary.csv").open(newline="", encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


def test_a_failed_job_spares_the_others_and_fails_the_sweep(refused, outcome, tmp_path):
    varied = ("model.activation=tanh,swish,relu", "trainer.adam_steps=3", "hydra.sweep.dir=sweep")
    assert "1 of 3 runs failed" in refused("-m", *TASK, *varied)
    rows = summary(tmp_path / "sweep")
    assert [row["status"] for row in rows] == ["done", "failed", "done"]
    assert [row["model.activation"] for row in rows] == ["tanh", "swish", "relu"]
    assert float(rows[2]["w2"]) == outcome(tmp_path / "sweep/2").results["w2"]
    assert "swish" in outcome(tmp_path / "sweep/1").log


def test_a_repeated_sweep_keeps_finished_runs(kernode):
    command = ("-m", *TASK, "trainer.adam_steps=2,3", "hydra.sweep.dir=sweep")
    first = summary(kernode(*command).folder)
    assert summary(kernode(*command).folder) == first


def test_joblib_gives_the_results_of_plain_runs(kernode, spawn, tmp_path):
    task = (*TASK, "trainer.adam_steps=5", "model.backend=fused")
    process = spawn("-m", *task, "seed=0,1", "launcher=joblib", "hydra.sweep.dir=sweep")
    printed, errors = process.communicate()
    assert process.returncode == 0, errors
    assert "summary.csv" in printed
    for seed, row in enumerate(summary(tmp_path / "sweep")):
        assert float(row["w2"]) == pytest.approx(kernode(*task, f"seed={seed}").results["w2"])
    assert seed == 1


def test_a_job_that_submitit_requeues_resumes(kernode, spawn, outcome, tmp_path):
    task = (*TASK, "trainer.adam_steps=200", "save_seconds=0")
    process = spawn("-m", *task, "launcher=submitit_local", "hydra.sweep.dir=sweep")
    deadline = time.monotonic() + 200
    while not (tmp_path / "sweep/0/checkpoint.pt").exists():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.01)
    # TensorBoard names an event file after the process. This signal is Slurm's warning.
    [events] = (tmp_path / "sweep/0").glob("events.out.tfevents.*")
    os.kill(int(events.name.split(".")[-2]), signal.SIGUSR2)
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    requeued = outcome(tmp_path / "sweep/0")
    assert "Resuming after step" in requeued.log
    unbroken = kernode(*task)
    assert requeued.results["w"] == unbroken.results["w"]
    assert requeued.curve("train/loss") == unbroken.curve("train/loss")
