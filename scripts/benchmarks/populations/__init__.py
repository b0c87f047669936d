"""Transport and snapshots through the ``kernode`` command, beside torchcfm. Times are CPU time."""

import argparse
import contextlib
import io
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from importlib.util import find_spec
from itertools import combinations, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import kernode as kn
from benchmarks._shared.report import header, row, spread
from benchmarks.populations import peer
from benchmarks.populations.problems import PAIRS, SERIES
from kernode.app.main import main as kernode
from kernode.data import read_table, write_csv
from kernode.populations import scores

_FRESH = 2000


def run(files: dict[str, Tensor], *words: str) -> tuple[dict[str, Any], Any, float]:
    """Write each key's rows to a file and run the command; return results, model and seconds."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        sys.argv = ["kernode", *words, "figures=false", f"hydra.run.dir='{folder}/run'"]
        for key, rows in files.items():
            write_csv(f"{folder}/{key}.csv", [f"x{j}" for j in range(rows.shape[1])], rows.tolist())
            sys.argv.append(f"{key}={folder}/{key}.csv")
        began = time.process_time()
        kernode()
        seconds = time.process_time() - began
        results = json.loads(Path(folder, "run/results.json").read_text())
        return results, kn.load(f"{folder}/run"), seconds


def shapes(options: argparse.Namespace) -> None:
    header("Shape", "Method", "W2", "Floor", "Cost / optimal", "Gap between seeds", "Seconds")
    for name in options.shapes:
        pair, found = PAIRS[name], {}
        probe = torch.tensor(pair.source(np.random.default_rng(2**31), 500))
        for seed in range(options.seeds):
            random = np.random.default_rng(seed)
            sizes = (*pair.sizes, _FRESH, _FRESH, _FRESH)
            draws = pair.source, pair.target, pair.source, pair.target, pair.target
            a, b, x, y, again = (
                torch.tensor(f(random, n)) for f, n in zip(draws, sizes, strict=True)
            )
            words = "experiment=transport", "model.field=mlp", f"seed={seed}", *options.set
            _, model, seconds = run({"data.source": a, "data.target": b}, *words)
            movers = {"kernode": (model.move, seconds)}
            if seed < options.peer_seeds and name == "moons":
                began = time.process_time()
                move = peer.fit([a, b], [0, 1], 5000, 0.0, seed)
                movers["OT-CFM"] = move, time.process_time() - began
            floor, least = scores.distance(again, y, 2), scores.distance(x, y, 2) ** 2
            for method, (move, seconds) in movers.items():
                reached = move(x, 0, 1)
                cost = float((reached - x).square().sum(1).mean()) / least
                figures = scores.distance(reached, y, 2), floor, cost, seconds, move(probe, 0, 1)
                found.setdefault(method, []).append(figures)
        for method, runs in found.items():
            w2, floor, cost, seconds, ends = zip(*runs, strict=True)
            gaps = [float((p - q).norm(dim=1).mean()) for p, q in combinations(ends, 2)]
            gap = f"{np.median(gaps):.2g}" if gaps else ""
            medians = (f"{np.median(values):.3g}" for values in (floor, cost))
            row(name, method, spread(w2), *medians, gap, f"{np.median(seconds):.0f}")


def series(options: argparse.Namespace) -> None:
    header("Process", "W1 at the left-out time", "Straight", "Previous", "Floor")
    for name, (draw, times, left_out) in SERIES.items():
        runs = []
        for seed in range(options.seeds):
            random, every = np.random.default_rng(seed), (*times, left_out)
            rows = np.vstack([np.c_[np.full(1000, t), draw(random, 1000, t)] for t in every])
            words = "data.time=x0", f"data.holdout={left_out}", f"seed={seed}", *options.set
            runs.append(run({"data.path": torch.tensor(rows)}, "experiment=snapshots", *words)[0])
        row(name, *_left_out(runs))


def cells(options: argparse.Namespace) -> None:
    header("File, time", "W1", "Straight", "Previous", "Floor", "Seconds", "OT-CFM", "Its seconds")
    for path in options.cells:
        table = read_table(path)
        values = table.numbers(table.columns)
        samples = {t: values[values[:, 0] == t, 1:] for t in values[:, 0].unique().tolist()}
        times = list(samples)
        for before, left_out in pairwise(times[:-1]):
            words = "experiment=snapshots", f"data.path={path}", f"data.time={table.columns[0]}"
            words += f"data.holdout={left_out}", *options.set
            runs = [run({}, *words, f"seed={seed}") for seed in range(options.seeds)]
            theirs, began = [], time.process_time()
            for seed in range(options.peer_seeds):
                kept = {t: x[torch.randperm(len(x))] for t, x in samples.items()}
                target = kept.pop(left_out)
                move = peer.fit(list(kept.values()), list(kept), 1500, 0.1, seed)
                theirs.append(scores.distance(move(kept[before], before, left_out), target, 1))
            seconds = (time.process_time() - began) / max(1, len(theirs))
            row(
                f"{Path(path).name}, {left_out:g}",
                *_left_out([results for results, _, _ in runs]),
                f"{np.median([seconds for _, _, seconds in runs]):.0f}",
                *((spread(theirs), f"{seconds:.0f}") if theirs else ("", "")),
            )


def _left_out(runs: Sequence[dict[str, Any]]) -> list[str]:
    rivals = ([r[f"holdout_w1_{name}"] for r in runs] for name in ("straight", "previous", "floor"))
    return [
        spread([r["holdout_w1"] for r in runs], ".4f"),
        *(f"{np.median(v):.4f}" for v in rivals),
    ]


def size(options: argparse.Namespace) -> None:
    header("Rows, d = 50", "Seconds", "Peak MB")
    for rows in (10**5, 10**6):
        command = [sys.executable, "-m", "benchmarks.populations.memory", str(rows), "50"]
        said = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
        row(f"{rows:,}", *(f"{float(word):.0f}" for word in said.split()))


def main(arguments: Sequence[str]) -> None:
    parts = {part.__name__: part for part in (shapes, series, cells, size)}
    parser = argparse.ArgumentParser("benchmark.py populations", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--shapes", nargs="+", choices=PAIRS, default=list(PAIRS))
    parser.add_argument("--cells", nargs="+", default=[], help="tables whose first column is time")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--peer-seeds", type=int, default=int(find_spec("torchcfm") is not None))
    parser.add_argument("--set", nargs="+", default=[], help="overrides for every run")
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    for name in options.parts:
        parts[name](options)
