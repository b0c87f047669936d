import logging
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest
import torch

from kernode.app import meter
from kernode.app.failures import explain
from kernode.errors import DataError

resource = pytest.importorskip("resource")
TASK = ("experiment=transport", "figures=false", "data.samples=30", "model.pieces=2")
TASK += ("model.steps=4", "trainer.lbfgs_steps=0")


@contextmanager
def largest_file(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    ("file", "overrides"),
    [
        ("events.out.tfevents", "trainer.adam_steps=60 save_seconds=1000"),
        ("checkpoint.pt", "trainer.adam_steps=3 model.pieces=300 model.steps=300"),
    ],
)
def test_a_failed_write_is_named_and_the_run_resumes(kernode, refused, capsys, file, overrides):
    task = (*TASK, *overrides.split())
    unbroken = kernode(*task)
    with largest_file(12 * 1024):
        message = refused(*task, "hydra.run.dir=cut")
    assert f"cut/{file}" in message and "kernode resume=" in message
    assert not capsys.readouterr().err
    resumed = kernode("resume=cut")
    assert resumed.results["w"] == unbroken.results["w"]
    assert resumed.curve("train/loss") == unbroken.curve("train/loss")


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
@pytest.mark.parametrize("file", ["kernode.log", ".hydra/hydra.yaml"])
def test_a_full_disk_under_hydra_is_named(refused, tmp_path, capsys, file):
    (tmp_path / "full/.hydra").mkdir(parents=True)
    (tmp_path / "full" / file).symlink_to("/dev/full")
    assert f"full/{file}: No space left" in refused(*TASK, "hydra.run.dir=full")
    assert not capsys.readouterr().err


def fail(error, cause=None):
    raise error from cause


@pytest.mark.parametrize(
    ("allocate", "words"),
    [
        (lambda: torch.empty(2**58), "1.07e+09 GiB"),
        (lambda: torch.empty(2**40, 2**40), "more memory"),
        (lambda: np.empty(2**57), "EiB"),
        (lambda: np.empty((2**40, 2**40)), "more memory"),
        (lambda: bytearray(2**60), "more memory"),
        (lambda: fail(RuntimeError("std::bad_alloc")), "more memory"),
        (lambda: fail(DataError("The file is damaged."), MemoryError()), "more memory"),
        (lambda: fail(torch.OutOfMemoryError("CUDA out of memory.")), "device=cpu"),
    ],
)
def test_a_failed_allocation_gets_a_remedy(allocate, words):
    with pytest.raises((MemoryError, RuntimeError, ValueError)) as caught:
        allocate()
    message = explain(caught.value, "")
    assert "ran out of" in message and words in message


def test_other_errors_are_not_taken_for_a_lack_of_memory():
    assert explain(DataError("No column 'out of memory'."), "") == "No column 'out of memory'."
    assert explain(RuntimeError("shapes differ"), "") is None


def test_the_time_left_ignores_a_slow_first_step_and_earlier_runs(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(meter, "monotonic", lambda: now[0])
    gauge = meter.Meter()
    gauge.close()
    with gauge.training("gradient", 50):
        for step, now[0] in [(51, 30.0), (52, 32.0), (53, 34.0)]:
            gauge.advance(step, 113, {"loss": 0.5})
        assert gauge.line() == "After 00:34: step 53 of 113, loss 0.5, about 02:00 left."


def test_a_long_step_is_not_silent(monkeypatch, caplog):
    monkeypatch.setattr(meter, "_TICK_SECONDS", 0.01)
    monkeypatch.setattr(meter, "_PAUSE_SECONDS", (0.01, 0.01))
    monkeypatch.setattr(sys.stdout, "isatty", lambda: False)
    caplog.set_level(logging.INFO)
    gauge, deadline = meter.Meter(), time.monotonic() + 30
    with gauge.training("mpc", 0):
        while "first step" not in caplog.text and time.monotonic() < deadline:
            time.sleep(0.01)
    gauge.close()
    assert "in the first step" in caplog.text
