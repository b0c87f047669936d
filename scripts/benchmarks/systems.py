"""Learning and steering with the default settings: a pendulum, and two records if given."""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks._shared.report import spread
from kernode.data import Series, read_series, read_table
from kernode.data.series_examples import INTERVAL, NOISE, series_columns, swing
from kernode.systems import Controller, SystemModel, learn, plan

_HISTORY, _LOAD, _WISH = 5, 1.5, 0.4


class LotkaVolterra(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.rates = nn.Parameter(torch.tensor([1.0, 0.05, 1.0, 0.05]))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        (hare, lynx), (birth, eaten, death, fed) = x.unbind(-1), self.rates
        return torch.stack([hare * (birth - eaten * lynx), lynx * (fed * hare - death)], -1)


def rms(errors: Tensor) -> float:
    return float(errors.square().nanmean().sqrt())


def tanks(path: Path, seed: int) -> dict[str, float]:
    """The file holds the estimation and the test record side by side."""
    columns = read_table(path).numbers(["yEst", "uEst", "yVal", "uVal"]).T
    times = 4.0 * torch.arange(columns.shape[1])
    train, test = Series(times, *columns[:2]), Series(times, *columns[2:])
    began = time.process_time()
    model = learn(train, seed=seed)
    figures = {"CPU seconds": time.process_time() - began, "states": model.dim}
    models = {"test RMSE": model}
    if not seed:
        models["linear test RMSE"] = learn(train, depth=0, newton_steps=10, saturation=False)
    for name, one in models.items():
        figures[name] = rms((one.predict(test, _HISTORY) - test.outputs)[_HISTORY:])
    return figures


def lynx_hare(path: Path, seed: int) -> dict[str, float]:
    (run,) = read_series(path, ["Hare", "Lynx"], time="Year")
    model = learn(run, LotkaVolterra(), seed=seed)
    simulated = model.simulate(model.report["initial_states"][0], run.times)
    return model.report["parameters"] | {"RMSE": rms(simulated - run.outputs)}


def record(name: str, seed: int) -> Series:
    columns = series_columns(name, seed)
    return Series(columns["time"], columns["angle"], columns["torque"])


def true_angles(torques: Tensor) -> Tensor:
    states = [(0.0, 0.0)]
    for torque in torques[:-1, 0].tolist():
        states.append(swing(*states[-1], torque))
    return torch.tensor(states, dtype=torch.float64)[:, :1]


def closed_loop(model: SystemModel, seed: int, steps: int = 400) -> tuple[Tensor, list[float]]:
    """Return the true angles and the torques, and the seconds of each decision."""
    controller, state, rows, seconds = Controller(model, _WISH), (0.0, 0.0), [], []
    for noise in np.random.default_rng(seed).normal(0, NOISE, steps):
        began = time.process_time()
        torque = float(controller(state[0] + noise))
        seconds.append(time.process_time() - began)
        rows.append((state[0], torque))
        state = swing(*state, torque + _LOAD)
    return torch.tensor(rows), seconds


def pendulum(seed: int) -> dict[str, float]:
    """Each seed has its own inputs and noise, and is scored on another record's true angles."""
    began = time.process_time()
    model = learn(record("pendulum", seed)[:1200], seed=seed)
    spent = time.process_time() - began
    test, wishes = record("pendulum", 1000 + seed), record("pendulum_wishes", seed)
    truth, made = true_angles(test.inputs), plan(model, wishes)
    misses = (true_angles(made.inputs) - wishes.outputs)[made.history :].nan_to_num()
    loop, seconds = closed_loop(model, seed)
    return {
        "CPU seconds": spent,
        "free run, % of spread": 100 * rms(model.predict(test, _HISTORY) - truth) / rms(truth),
        "plan's worst miss, % of the least move": 100 * float(misses.abs().max()) / _WISH,
        "offset, % of the move": 100 * abs(float(loop[100:, 0].mean()) - _WISH) / _WISH,
        "decision, median ms": 1e3 * statistics.median(seconds),
        "decision, 99th percentile ms": 1e3 * float(np.quantile(seconds, 0.99)),
    }


def draw(file: Path) -> None:
    from matplotlib.figure import Figure

    whole, wishes = record("pendulum", 0), record("pendulum_wishes", 0)
    model, test = learn(whole[:1200]), whole[1180:]
    made, loop = plan(model, wishes), closed_loop(model, 0, 131)[0]
    figure = Figure(figsize=(12, 3.9), dpi=110, layout="constrained")
    grid = figure.subplots(2, 3, sharex="col", sharey="row", height_ratios=[2.6, 1])
    learning, planning, holding = grid[0]
    learning.plot(test.times, test.outputs, ".", c="0.35", ms=3, label="measured")
    learning.plot(test.times, model.predict(test, 20), label="free run")
    later = wishes[made.history :]
    planning.plot(later.times, later.outputs, "o", c="tab:red", mfc="none", ms=5, label="wish")
    planning.plot(wishes.times, true_angles(made.inputs), label="true pendulum")
    holding.axhline(_WISH, c="tab:red", ls=":", label="wish")
    holding.plot(INTERVAL * torch.arange(len(loop)), loop[:, 0], label="true pendulum")
    titles = "Learn: rows it has not seen", "Plan: open loop", "Control: under an unknown load"
    inputs = (test.times, test.inputs), (wishes.times, made.inputs), (wishes.times, loop[:, 1])
    for (top, bottom), title, (times, torque) in zip(grid.T, titles, inputs, strict=True):
        top.set_title(title)
        top.set_ylim(-1.5, 1.2)
        top.legend(loc="lower center", ncols=2, frameon=False)
        bottom.step(times, torque, where="post", c="tab:green")
        bottom.set_xlabel("time (s)")
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    learning.set_ylabel("angle (rad)")
    grid[1, 0].set_ylabel("torque")
    figure.savefig(file)


def report(name: str, measure: Callable[[int], dict[str, float]], seeds: int) -> None:
    found: dict[str, list[float]] = {}
    for seed in range(seeds):
        figures = measure(seed)
        print(f"{name}, seed {seed}:", *(f"{value:.4g}" for value in figures.values()), flush=True)
        for key, value in figures.items():
            found.setdefault(key, []).append(value)
    for key, values in found.items():
        print(f"  {key}: {spread(values, '.4g')}", flush=True)


def main(options: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="benchmark.py systems", description=__doc__)
    parser.add_argument("--tanks", type=Path, help="the cascaded tanks' dataBenchmark.csv")
    parser.add_argument("--lynx-hare", type=Path, help="a CSV file with Year, Lynx and Hare")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--picture", type=Path, help="only draw the pendulum into this file")
    arguments = parser.parse_args(options)
    if arguments.picture:
        return draw(arguments.picture)
    if arguments.tanks:
        report("tanks", partial(tanks, arguments.tanks), arguments.seeds)
    if arguments.lynx_hare:
        report("lynx and hare", partial(lynx_hare, arguments.lynx_hare), arguments.seeds)
    if not (arguments.tanks or arguments.lynx_hare):
        report("pendulum", pendulum, arguments.seeds)
    return None
