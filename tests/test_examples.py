import math
import re
import runpy
import sys
from pathlib import Path

import torch

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_normalising_flow_learns_and_draws(tmp_path, monkeypatch, capsys):
    picture = tmp_path / "flow.png"
    monkeypatch.setattr(sys, "argv", ["moons_flow.py", str(picture), "--steps=20"])
    with torch.random.fork_rng(devices=[]):
        runpy.run_path(str(EXAMPLES / "moons_flow.py"), run_name="__main__")
    nats = float(re.search(r"fresh rows: (\S+)", capsys.readouterr().out)[1])
    # The data is standardised, so the base alone scores the entropy of a standard normal.
    assert nats < math.log(2 * math.pi * math.e)
    assert picture.stat().st_size > 0
