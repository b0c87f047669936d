"""Runs cases on the stand-in device: one name on each line in, and one line of JSON out.

By hand, from the root of the checkout: ``echo "run hum" | python -m tests.devices.worker``.
"""

import json
import pkgutil
import sys
import tempfile
import traceback
from contextlib import redirect_stdout
from importlib import import_module

import torch

import kernode.app

from ..released.commands import launch
from . import calls, runs, standin


def make_automatic(device):
    """Let ``device=auto`` choose the stand-in, wherever the app makes that choice."""
    for found in pkgutil.walk_packages(kernode.app.__path__, "kernode.app."):
        if hasattr(module := import_module(found.name), "pick_device"):
            module.pick_device = lambda name: device if name == "auto" else torch.device(name)


def run(name, device):
    make_automatic(device)
    with tempfile.TemporaryDirectory() as folder, standin.watching() as notes:
        launch(*runs.overrides(name), f"hydra.run.dir={folder}/run")
    return notes


def call(name, device):
    expected = calls.CALLS[name](calls.CPU)
    with standin.watching() as notes:
        found = calls.CALLS[name](device)
        assert [tensor.device for tensor in found] == [device] * len(found)
        found = [tensor.detach().cpu() for tensor in found]
    torch.testing.assert_close(found, list(expected), rtol=1e-6, atol=1e-8)
    return notes


def march(name, device):
    with standin.watching() as short:
        calls.MARCHES[name](device, steps=4)
    with standin.watching() as notes:
        calls.MARCHES[name](device, steps=12)
    notes.waits -= short.waits
    return notes


def misuse(name, device):
    with standin.watching() as notes:
        here, there = torch.ones(2), torch.ones(2, device=device)
        (here + there).sum().item(), there.numpy(), here[there > 0]
    return notes


def main():
    device = standin.install()
    for line in sys.stdin:
        kind, _, name = line.strip().partition(" ")
        try:
            with redirect_stdout(sys.stderr):
                case = {"run": run, "call": call, "march": march, "misuse": misuse}[kind]
                answer = vars(case(name, device))
        except (Exception, SystemExit):
            answer = {"error": traceback.format_exc(limit=-6)}
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
