"""Exact control: its accuracy, its cost as the pairs grow, and the extended density."""

import argparse
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from torch import Tensor

import kernode as kn
from benchmarks._shared.memory import peak_megabytes
from benchmarks._shared.report import fitted_order, header, row
from kernode.controllability import ExtendedFlow, replay, static_control, steer
from kernode.losses import GridMeasure, wasserstein
from kernode.meanfield import SCHEMES, density_from_distribution

SEEDS = 10
# Each case adds these eigenvalues, along random directions, to a weight that does not commute.
CASES = {
    "nothing": [0.0] * 5,
    "a stiff mode, −1e3": [-1e3, 0, 0, 0, 0],
    "a stiff mode, −1e6": [-1e6, 0, 0, 0, 0],
    "an unstable mode, +10": [10.0, 0, 0, 0, 0],
    "an unstable mode, +15": [15.0, 0, 0, 0, 0],
    "an unstable mode, +25": [25.0, 0, 0, 0, 0],
}


def problem(dim: int, pairs: int, seed: int) -> tuple[Callable[[Tensor], Tensor], Tensor, Tensor]:
    """``w(t) = A + B sin 3t + C t²`` with N(0, 1/d) entries, and standard normal pairs."""
    torch.manual_seed(seed)
    a, b, c = torch.randn(3, dim, dim, dtype=torch.float64) / dim**0.5
    x0, y = torch.randn(2, pairs, dim, dtype=torch.float64)
    return lambda t: a + b * torch.sin(3 * t) + c * t**2, x0, y


def accuracy(quick: bool) -> None:
    header("Added to `w(t)`", "Refused", "Median error", "Largest error", "Static / HUM energy")
    seeds = range(2 if quick else SEEDS)
    for name, rates in CASES.items():
        errors, ratios = [], []
        for seed in seeds:
            mild, x0, y = problem(5, 10, seed)
            axes = torch.linalg.qr(torch.randn(5, 5, dtype=torch.float64)).Q
            added = axes * axes.new_tensor(rates) @ axes.mT

            def w(t: Tensor, mild: Callable = mild, added: Tensor = added) -> Tensor:
                return mild(t) + added

            try:
                plan = steer(w, x0, y)
                errors.append(float((replay(plan) - y).norm(dim=-1).max()))
                ratios += (static_control(w, x0, y).energy / plan.energy).tolist()
            except kn.UnreachableError:
                continue
        found = [f"{np.median(errors):.0e}", f"{max(errors):.0e}"] if errors else ["", ""]
        saving = f"{min(ratios):.3f} to {max(ratios):.3g}" if ratios else "static refused"
        row(name, f"{len(seeds) - len(errors)} of {len(seeds)}", *found, saving)


def measure(pairs: int) -> tuple[float, float, float, float]:
    """Wall and CPU seconds of a first call and one bias, peak MiB, and the terminal error."""
    w, x0, y = problem(10, pairs, 0)
    wall, cpu = time.perf_counter(), time.process_time()
    plan = steer(w, x0, y)
    plan.bias(0.5)
    cost = time.perf_counter() - wall, time.process_time() - cpu, peak_megabytes()
    return *cost, float((replay(plan) - y).norm(dim=-1).max())


def scaling(quick: bool) -> None:
    header("Pairs", "Seconds", "CPU seconds", "Peak MiB", "Largest error")
    # A fresh process for each size, since a peak never comes down again.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for pairs in (10**3, 10**5) if quick else (10**3, 10**5, 500_000, 10**6, 2 * 10**6):
            wall, cpu, peak, error = pool.submit(measure, pairs).result()
            row(f"{pairs:,}", f"{wall:.2f}", f"{cpu:.2f}", f"{peak:,.0f}", f"{error:.0e}")


def normal(grid: kn.Grid, *moments: float) -> Tensor:
    law = torch.distributions.Normal(*torch.tensor(moments, dtype=torch.float64))
    return density_from_distribution(grid, law)


def density(quick: bool) -> None:
    sizes = [32, 64] if quick else [32, 64, 128, 256]
    header("Scheme", *(f"{cells} cells" for cells in sizes), "Fitted order")
    flow = ExtendedFlow(lambda t: [[torch.sin(3 * t) - 0.5]])
    for scheme in SCHEMES:
        errors = []
        for cells in sizes:
            grid = kn.Grid([-3.0], [3.0], [cells])
            target = (normal(grid, -1.0, 0.2) + normal(grid, 1.5, 0.3)) / 2
            moved = flow.density(grid, normal(grid, 0.0, 0.5), target, scheme=scheme).marginal
            errors.append(float(wasserstein(*(GridMeasure(grid, d) for d in (moved, target)), p=1)))
        order = fitted_order(sizes, errors)
        row(f"`{scheme}`", *(f"{error:.4f}" for error in errors), f"{order:.2f}")


def main(argv: list[str]) -> None:
    parts = {"accuracy": accuracy, "scaling": scaling, "density": density}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=parts, help="all of them if left out")
    parser.add_argument("--quick", action="store_true", help="fewer seeds and smaller sizes")
    arguments = parser.parse_args(argv)
    for name in [arguments.part] if arguments.part else parts:
        print(f"\n## {name}")
        parts[name](arguments.quick)
