import csv
import os
import signal
import sys
import time

import pytest

TASK = ("experiment=transport", "figures=false", "data.samples=30", "model.pieces=2")
TASK += ("model.steps=4", "trainer.lbfgs_steps=0")
KILLER = """
import os, pathlib
from hydra.experimental.callback import Callback

class Killer(Callback):
    def on_job_start(self, config, **_):
        if (mark := pathlib.Path(f"kill-{config.seed}")).exists():
            mark.unlink()
            os.kill(os.getpid(), 9)
"""
RUN_ARRAY = """
cp "$1" script; touch states
for task in 0 1; do
  export SLURM_JOB_ID=7 SLURM_ARRAY_JOB_ID=7 SLURM_ARRAY_TASK_ID=$task
  sh script && state=COMPLETED || state=OUT_OF_MEMORY
  echo "7_$task|$state" >> states
done > slurm.log 2>&1 &
echo Submitted batch job 7
"""


def summary(folder):
    with (folder / "summary.csv").open(newline="", encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


@pytest.fixture
def killer(tmp_path, monkeypatch):
    """Overrides with which a job kills its own process, once, if there is a file `kill-SEED`."""
    (tmp_path / "killer.py").write_text(KILLER)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))

    def doom(*seeds):
        for seed in seeds:
            (tmp_path / f"kill-{seed}").touch()
        return "+hydra.callbacks.killer._target_=killer.Killer"

    return doom


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Put mock Slurm commands on the PATH; return a function that sets what sbatch does."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")

    def install(sbatch, sacct=""):
        for name, text in {"sbatch": sbatch, "srun": 'shift 5; exec "$@"', "sacct": sacct}.items():
            (folder / name).write_text(f"#!/bin/sh\n{text}\n")
            (folder / name).chmod(0o755)

    return install


def test_a_failed_job_spares_the_others_and_fails_the_sweep(refused, outcome, tmp_path):
    varied = ("model.activation=tanh,swish,relu", "trainer.adam_steps=3", "hydra.sweep.dir=sweep")
    assert "1 of 3 runs failed" in refused("-m", *TASK, *varied)
    rows = summary(tmp_path / "sweep")
    assert [row["status"] for row in rows] == ["done", "failed", "done"]
    assert [row["model.activation"] for row in rows] == ["tanh", "swish", "relu"]
    assert float(rows[2]["w2"]) == outcome(tmp_path / "sweep/2").results["w2"]
    assert "swish" in outcome(tmp_path / "sweep/1").log
    assert "swish" in rows[1]["error"]


def test_killed_workers_are_named_and_a_repeat_finishes(spawn, kernode, killer, tmp_path):
    command = ("-m", *TASK, "trainer.adam_steps=2", "seed=0,1,2,3", "hydra.sweep.dir=sweep")
    process = spawn(*command, killer(0, 1, 3))
    printed, errors = process.communicate()
    assert process.returncode == 1 and "Traceback" not in errors
    assert printed.count("killed by SIGKILL") == 3
    first = summary(tmp_path / "sweep")
    assert [row["status"] for row in first] == ["failed", "failed", "done", "failed"]
    again = summary(kernode(*command).folder)
    assert [row["status"] for row in again] == ["done"] * 4
    assert {**again[2], "error": ""} == first[2]


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local", "slurm"])
def test_every_launcher_outlives_a_killed_job(
    refused, killer, slurm, monkeypatch, tmp_path, launcher
):
    slurm(RUN_ARRAY, "echo 'JobID|State'; cat states")
    monkeypatch.setattr("submitit.Job._results_timeout_s", 0)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "killer", raising=False)
    # The second job shows that it ran by refusing its seed, which spares it loading torch.
    command = ("-m", "seed=0,-1", f"launcher={launcher}", "hydra.sweep.dir=sweep", killer(0))
    assert "2 of 2 runs failed" in refused(*command)
    dead, alive = summary(tmp_path / "sweep")
    assert ("OUT_OF_MEMORY" if launcher == "slurm" else "killed") in dead["error"]
    assert "seed" in alive["error"]


@pytest.mark.parametrize(
    ("overrides", "requests"),
    [
        ("device=cuda", ["--gpus-per-node=1"]),
        ("device=cpu,cuda:1", ["--gpus-per-node=2"]),
        ("device=cuda hydra.launcher.gres=gpu:a100:1", ["--gres=gpu:a100:1"]),
        ("device=auto", []),
    ],
)
def test_slurm_is_asked_for_gpus_and_may_refuse(
    refused, slurm, tmp_path, capfd, overrides, requests
):
    slurm('cp "$1" script; echo "sbatch: error: no such partition" >&2; exit 1')
    assert "no such partition. Check" in refused("-m", "launcher=slurm", *overrides.split())
    words = (tmp_path / "script").read_text().split()
    assert [word for word in words if word.startswith(("--gpu", "--gres"))] == requests
    printed, errors = capfd.readouterr()
    assert ("gets no GPU" in printed) == (not requests) and not errors


def test_a_launcher_needs_a_sweep_and_its_tools(refused, monkeypatch, tmp_path):
    assert "Add -m" in refused("launcher=joblib")
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "needs sbatch" in refused("-m", "launcher=slurm")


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
