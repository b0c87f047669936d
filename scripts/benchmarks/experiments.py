"""The experiments over many seeds, run through the ``kernode`` command with its defaults."""

import argparse
import contextlib
import io
import json
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks._shared.report import header, row, spread
from kernode.app.main import main as kernode

Results = list[dict[str, Any]]


def run(seeds: int, overrides: Sequence[str]) -> Results:
    """Run one command for each seed, in this process, and return each ``results.json``."""
    results = []
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            sys.argv = ["kernode", *overrides, f"seed={seed}", "figures=false"]
            sys.argv.append(f"hydra.run.dir='{folder}'")
            kernode()
            results.append(json.loads(Path(folder, "results.json").read_text()))
    return results


def column(results: Results, key: str) -> list[float]:
    return [result[key] for result in results]


def paper(options: argparse.Namespace) -> None:
    header("Command", "Largest relative error", "Final loss / grid's least", "Final w")
    for command in (
        "experiment=micro",
        "experiment=meanfield",
        "experiment=meanfield loss=sampled",
        "experiment=meanfield loss=sampled trainer.noise=0",
    ):
        results = run(2 * options.seeds, command.split())
        ratios = [result["loss"] / result["grid_min_loss"] for result in results]
        errors = spread(column(results, "surrogate_max_rel_error"), ".1e")
        row(f"`{command}`", errors, spread(ratios, ".4f"), spread(column(results, "w"), ".4f"))
    header("Command", "Error of w, in % of 0.12")
    for loss in ("w1", "w2"):
        for trainer in ("paper", "surrogate"):
            command = f"experiment=meanfield loss={loss} trainer={trainer}"
            found = column(run(options.seeds, command.split()), "w")
            row(f"`{command}`", spread([100 * abs(w / 0.12 - 1) for w in found], ".2f"))


def transport(options: argparse.Namespace) -> None:
    header("Overrides", "W2", "Evaluations", "Seconds")
    for command in (
        "model.pieces=1",
        "model.pieces=8",
        "",
        "trainer=mpc trainer.look_ahead=1",
        "trainer=mpc trainer.look_ahead=2",
        "trainer=mpc",
        "trainer=mpc trainer.horizon=shrinking",
    ):
        results = run(options.seeds, ["experiment=transport", *command.split(), *options.set])
        costs = (f"{np.median(column(results, key)):.0f}" for key in ("evaluations", "seconds"))
        row(f"`{command}`" if command else "none", spread(column(results, "w2")), *costs)
    header("Drift", "W2 with MPC", "W2 of the open-loop plan", "Ratio")
    drift = ["experiment=transport", "trainer=mpc", "trainer.disturbance=0.1", *options.set]
    results = run(options.seeds, drift)
    closed, blind = np.array(column(results, "w2")), np.sqrt(column(results, "open_loop_loss"))
    row(0.1, spread(closed), spread(blind), spread(closed / blind))


def main(argv: list[str]) -> None:
    parts = {part.__name__: part for part in (paper, transport)}
    parser = argparse.ArgumentParser(prog="benchmark.py experiments", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=10, help="the paper's errors take twice these")
    parser.add_argument("--set", nargs="+", default=[], help="further overrides, KEY=VALUE")
    options = parser.parse_args(argv)
    print("Medians over seeds, with the least and the greatest in brackets.")
    for name in options.parts:
        parts[name](options)
