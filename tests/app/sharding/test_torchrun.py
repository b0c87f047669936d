"""Two processes on loopback against one."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from kernode import InputError
from kernode.training import sharded

HERE = Path(__file__).parent
BRIEF = "figures=false device=cpu trainer.adam_steps=6 trainer.lbfgs_steps=2"
SHARED = {
    "regress": f"experiment=regress data=wave data.samples=81 model.steps=4 {BRIEF}",
    "classify": f"experiment=classify data=iris trainer.batch_size=25 model.field=mlp {BRIEF}",
    "transport": f"experiment=transport data.samples=21 trainer=mpc model.pieces=2 {BRIEF}",
    "branches": "experiment=regress data=wave data.samples=81 trainer.adam_steps=4 "
    "model.branches=2 model.extra_dims=4 model.ridge=0.01 figures=false device=cpu",
    "windows": "experiment=dynamics data=pendulum model.extra_dims=1 model.width=2 "
    "trainer.rows=200 trainer.guesses=1 trainer.newton_steps=1 trainer.adam_steps=2 "
    "figures=false device=cpu",
    "snapshots": "experiment=snapshots data=moons data.time=label model.width=4 dtype=float64 "
    "trainer.matching_steps=3 trainer.refine_steps=2 trainer.batch_size=9 figures=false device=cpu",
}
OTHERS = {
    "density": f"experiment=transport model=meanfield model.cells=12 model.pieces=1 {BRIEF}",
    "untrained": "experiment=static_control figures=false",
    "flock": f"experiment=regress data=wave model.field=own.Flock {BRIEF}",
}
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Names Linux's loopback")


def torchrun(folder, *words):
    shutil.copy(HERE / "own.py", folder)
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([*command, *words], cwd=folder, env=environment, **output) as job:
        try:
            said, _ = job.communicate(timeout=300)
        finally:
            job.terminate()  # Unlike a kill, this lets torchrun end its processes.
    assert job.returncode == 0, said


def assert_same_results(ours, theirs):
    if isinstance(ours, dict):
        assert ours.keys() == theirs.keys()
        for key in ours.keys() - {"seconds"}:
            assert_same_results(ours[key], theirs[key])
    elif isinstance(ours, list):
        for pair in zip(ours, theirs, strict=True):
            assert_same_results(*pair)
    elif isinstance(ours, float):
        assert ours == pytest.approx(theirs, rel=1e-7, abs=1e-9)
    else:
        assert ours == theirs


def test_two_processes_give_what_one_does(tmp_path, kernode, outcome):
    commands = {name: line.split() for name, line in (SHARED | OTHERS).items()}
    (tmp_path / "commands.json").write_text(json.dumps(commands))
    torchrun(tmp_path, str(HERE / "worker.py"))
    first, second = (json.loads((tmp_path / f"rank{n}.json").read_text()) for n in (0, 1))

    assert (first["seen"], second["seen"]) == ([0, 1], [2, 3, 4])
    for found in (first, second):
        torch.testing.assert_close(found["shared"], found["alone"], rtol=1e-12, atol=1e-14)
        assert found["slope"] == 2
        assert found["error"] == "Only the last rows diverge."
        assert "lets rows act on each other" in found["exits"].pop("flock")
        assert not any(found["exits"].values())

    for name in SHARED:
        two, one = outcome(tmp_path / "two" / name), kernode(*commands[name])
        assert "among 2 processes" in two.log
        assert "no rows to share" not in two.log
        assert len(list(two.folder.iterdir())) == len(list(one.folder.iterdir()))
        assert_same_results(two.results, one.results)
    assert "no rows to share" in outcome(tmp_path / "two/density").log


def test_a_job_that_loses_a_process_goes_on_from_its_checkpoint(tmp_path, kernode, outcome):
    words = "experiment=regress data=wave model.steps=4 model.activation=own.fatal_tanh"
    words = f"{words} save_seconds=0 {BRIEF} trainer.adam_steps=15".split()
    torchrun(tmp_path, "--max-restarts=1", "-m", "kernode", *words, "hydra.run.dir=two")
    two = outcome(tmp_path / "two")
    assert "Resuming after step" in two.log
    try:
        one = kernode(*words)
    finally:
        sys.modules.pop("own", None)
    assert_same_results(two.results, one.results)
    assert [step for step, _ in two.curve("train/loss")] == [n for n, _ in one.curve("train/loss")]


def test_a_sweep_and_a_named_gpu_are_refused(refused, monkeypatch):
    for name, value in {"TORCHELASTIC_RUN_ID": "a", "WORLD_SIZE": "2", "RANK": "0"}.items():
        monkeypatch.setenv(name, value)
    assert "not a sweep" in refused("-m", "experiment=transport", "seed=0,1")
    assert "CUDA_VISIBLE_DEVICES" in refused("experiment=transport", "device=cuda:0")


def test_sharing_needs_a_process_group():
    with pytest.raises(InputError, match="torchrun"), sharded():
        pass
