import json
import logging
import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from kernode.app.main import main


@dataclass
class Outcome:
    folder: Path

    @property
    def results(self):
        return json.loads((self.folder / "results.json").read_text())

    @property
    def log(self):
        return (self.folder / "kernode.log").read_text(encoding="utf-8")

    @property
    def figures(self):
        return {file.stem for file in self.folder.glob("figures/*.png")}

    def summaries(self):
        """Every (step, value) in the event files, as written: nothing purged or sampled."""
        return [
            (event.step, value)
            for file in sorted(self.folder.glob("events.out.tfevents.*"))
            for event in LegacyEventFileLoader(str(file)).Load()
            for value in event.summary.value
        ]

    def curve(self, tag):
        return [(step, value.simple_value) for step, value in self.summaries() if value.tag == tag]


@pytest.fixture
def outcome():
    return Outcome


@pytest.fixture
def kernode(tmp_path, monkeypatch):
    """Run the command in this process, in `tmp_path`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.setattr(sys, "path", list(sys.path))
    numbers = count()

    def run(*overrides):
        given = dict(override.partition("=")[::2] for override in overrides)
        key = "hydra.sweep.dir" if "-m" in given else "hydra.run.dir"
        folder = given.get("resume") or given.get(key)
        if folder is None:
            folder = f"run{next(numbers)}"
            overrides = (*overrides, f"{key}={folder}")
        monkeypatch.setattr(sys, "argv", ["kernode", *overrides])
        # Hydra replaces the root logger's handlers, pytest's among them.
        root = logging.getLogger()
        handlers, level = list(root.handlers), root.level
        try:
            main()
        finally:
            root.handlers, root.level = handlers, level
        return Outcome(tmp_path / folder)

    return run


@pytest.fixture
def refused(kernode):
    """Run a command that must fail, and return its one message."""

    def run(*overrides):
        with pytest.raises(SystemExit) as caught:
            kernode(*overrides)
        message = caught.value.code
        assert isinstance(message, str)
        assert message.startswith("kernode: ")
        return message

    return run


@pytest.fixture
def spawn(tmp_path):
    """Start the command as a real process; whatever still runs at the end is killed."""
    started = []

    def start(*overrides):
        command = [sys.executable, "-m", "kernode", *overrides]
        environment = {**os.environ, "OMP_NUM_THREADS": "1"}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        # Under a shell's background job SIGINT is ignored, and a child would inherit that.
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        started.append(subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes))
        signal.signal(signal.SIGINT, before)
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()
