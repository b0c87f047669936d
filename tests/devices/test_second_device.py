"""Nothing mixes devices, on a stand-in for a GPU that needs none."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from . import calls, runs, standin

pytestmark = pytest.mark.skipif(
    bool(standin.MISSING), reason=f"torch {torch.__version__} lacks {', '.join(standin.MISSING)}"
)


@pytest.fixture(scope="module")
def on_device():
    """Return a function that has a case run in the stand-in's process, and returns its notes."""
    with subprocess.Popen(
        [sys.executable, "-m", "tests.devices.worker"],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "OMP_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as worker:

        def ask(case):
            print(case, file=worker.stdin, flush=True)
            notes = json.loads(worker.stdout.readline() or '{"error": "The worker died."}')
            if "error" in notes:
                pytest.fail(notes["error"], pytrace=False)
            assert notes["operations"], "Nothing ran on the device."
            return notes

        yield ask
        worker.kill()


def test_the_stand_in_notices_misuse(on_device):
    notes = on_device("misuse")
    assert [fault.partition(" at ")[0] for fault in notes["faults"]] == [
        "add: mixed devices",
        "numpy() of a device tensor",
        "index: a CPU tensor with a device index",
    ]
    assert sum(notes["waits"].values()) == 3


@pytest.mark.parametrize("name", calls.CALLS)
def test_a_call_stays_on_the_device_and_agrees_with_the_cpu(on_device, name):
    assert on_device(f"call {name}")["faults"] == {}


@pytest.mark.parametrize("name", calls.MARCHES)
def test_more_fixed_steps_add_no_wait_for_the_device(on_device, name):
    notes = on_device(f"march {name}")
    assert (notes["waits"], notes["faults"]) == ({}, {})


@pytest.mark.parametrize(
    ("group", "entered"),
    [
        ("experiment", runs.TRAINED | runs.UNTRAINED),
        ("model", runs.MODELS),
        ("trainer", runs.TRAINERS.keys() | runs.SPECIAL_TRAINERS),
    ],
)
def test_no_choice_is_left_out(group, entered):
    assert sorted(entered) == runs.choices(group), f"Enter each {group} in tests/devices/runs.py."


@pytest.mark.parametrize("name", runs.names())
def test_an_experiment_runs(on_device, name):
    assert on_device(f"run {name}")["faults"] == {}
