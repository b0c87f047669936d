"""The finite-volume solver: its orders, its conservation, and its cost beside particles."""

import argparse
import math
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, Normal

import kernode as kn
from benchmarks._shared.report import duration, fitted_order, header, row
from benchmarks.speed.rows.density import pyclaw_shift
from kernode.losses import GridMeasure, wasserstein
from kernode.meanfield import (
    BOUNDARIES,
    SCHEMES,
    density_from_distribution,
    density_from_samples,
    mass,
)

W, B, SPREAD = 1.5, -0.2, 0.5


def field(w: object, b: object, activation: str = "identity") -> kn.VectorField:
    return kn.VectorField(kn.ConstantControl(torch.as_tensor(w), torch.as_tensor(b)), activation)


def tanh_flow(x: Tensor, t: float) -> Tensor:
    """The exact flow of ``tanh(W x + B)``, along which ``sinh(W x + B)`` grows as ``exp(W t)``."""
    return (((W * x + B).sinh() * math.exp(W * t)).asinh() - B) / W


def l1_error(solver: kn.MeanFieldSolver, start: Distribution, exact: Tensor) -> float:
    moved = solver(density_from_distribution(solver.grid, start))
    return float(mass(solver.grid, (moved - exact).abs()))


def _linear(scheme: str, cells: int) -> float:
    grid, end = kn.Grid([-4], [5], cells), Normal(0.6 * math.expm1(0.5), 0.4 * math.exp(0.5))
    solver = kn.MeanFieldSolver(field([[0.5]], [0.3]), grid, scheme=scheme)
    return l1_error(solver, Normal(0.0, 0.4), density_from_distribution(grid, end))


def _tanh(scheme: str, cells: int) -> float:
    grid, start = kn.Grid([-4], [4], cells), Normal(0.0, SPREAD)
    solver = kn.MeanFieldSolver(field([[W]], [B], "tanh"), grid, scheme=scheme)
    return l1_error(solver, start, start.cdf(tanh_flow(grid.edges(0), -1)).diff() / grid.spacing[0])


def _rotation(scheme: str, cells: int) -> float:
    w, grid = torch.tensor([[0.1, -1.2], [0.6, -0.1]]), kn.Grid([-4, -4], [4, 4], cells)
    start = MultivariateNormal(torch.tensor([0.6, 0.0]), torch.diag(torch.tensor([0.3, 0.2])))
    turn = torch.matrix_exp(w)
    end = MultivariateNormal(turn @ start.mean, turn @ start.covariance_matrix @ turn.T)
    solver = kn.MeanFieldSolver(field(w, [0.0, 0.0]), grid, scheme=scheme)
    return l1_error(solver, start, density_from_distribution(grid, end))


def accuracy(_: argparse.Namespace) -> None:
    header("Flow", "Cells on an axis", *(f"`{scheme}`" for scheme in SCHEMES))
    for name, error, cells in (
        ("0.5 x + 0.3", _linear, [100, 200, 400, 800]),
        (f"tanh({W} x − {-B})", _tanh, [100, 200, 400, 800]),
        ("Rotation with shear, d = 2", _rotation, [64, 128, 256]),
    ):
        errors = [[error(scheme, count) for count in cells] for scheme in SCHEMES]
        found = (f"{fitted_order(cells, each):.2f} ({each[-1]:.1e})" for each in errors)
        row(name, f"{cells[0]} to {cells[-1]}", *found)

    grid = kn.Grid([0], [3], 400)
    exact = density_from_distribution(grid, Normal(2.0, 0.1))
    header("Solver", "L1 error")
    for scheme in SCHEMES:
        solver = kn.MeanFieldSolver(field([[0.0]], [1.0]), grid, scheme=scheme)
        row(f"`{scheme}`", f"{l1_error(solver, Normal(1.0, 0.1), exact):.1e}")
    for kind in ("sharpclaw", "classic") if find_spec("clawpack") else ():
        moved = torch.from_numpy(pyclaw_shift(kind, 400, 1.0))
        row(f"PyClaw, {kind}", f"{float(mass(grid, (moved - exact).abs())):.1e}")

    worst = 0.0
    for dim, scheme, boundary in (
        (d, s, b) for d in (1, 2, 3) for s in SCHEMES for b in BOUNDARIES
    ):
        grid = kn.Grid([-1] * dim, [1] * dim, 200 // dim**3 + 5)
        drift = field(torch.randn(4, dim, dim), torch.randn(4, dim), "tanh")
        density = torch.rand(grid.cells)
        density /= mass(grid, density)
        end = kn.MeanFieldSolver(drift, grid, scheme=scheme, boundary=boundary).solve(density)
        worst = max(worst, float((mass(grid, end.density) + end.outflow - 1).abs().max()))
    print(f"\nLargest error of mass plus outflow, over all schemes and boundaries: {worst:.0e}")


def _best_times(calls: list[Callable[[], object]], rounds: int) -> list[float]:
    """Take turns, so that a slow spell of the machine hits all calls alike."""
    times = np.zeros((rounds, len(calls)))
    for turn, index in np.ndindex(times.shape):
        began = time.perf_counter()
        calls[index]()
        times[turn, index] = time.perf_counter() - began
    return times.min(0).tolist()


def particles(options: argparse.Namespace) -> None:
    drift, grid, start = field([[W]], [B], "tanh"), kn.Grid([-4], [4], 200), Normal(0.0, SPREAD)
    solver = kn.MeanFieldSolver(drift, grid, scheme="weno5", backend="fused")
    network = kn.ResNet(drift, steps=100, backend="fused")
    limit = GridMeasure(grid, solver(density_from_distribution(grid, start)))
    target = GridMeasure(grid, density_from_distribution(grid, Normal(1.0, 0.3)))

    counts, distances = [10**power for power in range(1, 5)], []
    for count in counts:
        clouds = kn.NeuralODE(drift, method="rk4", steps=10)(start.sample((40, count, 1)))
        distances.append(wasserstein(clouds, limit, p=1).numpy())
    rate = fitted_order(counts, [each.mean() for each in distances])
    print(f"\nParticles approach the density in W1 as M^-{rate:.2f}.")

    sizes, on_grid, lines = [10**power for power in range(2, 8)], [], []
    for size in sizes:
        x = start.sample((size, 1))
        [binning] = _best_times([lambda x=x: density_from_samples(grid, x)], 3)
        density, exact = density_from_samples(grid, x), tanh_flow(x, 1.0)
        on_grid.append(lambda rho=density: wasserstein(GridMeasure(grid, solver(rho)), target))
        [moving] = _best_times([lambda x=x: wasserstein(network(x), target)], 3 + 10**5 // size)
        errors = (
            wasserstein(m, exact, p=1) for m in (network(x), GridMeasure(grid, solver(density)))
        )
        lines.append([moving, binning, *map(float, errors)])
    cells = _best_times(on_grid, 300)
    header("Samples", "Particles", "Density", "Binning, once", "Error, particles", "Error, density")
    for size, (moving, binning, *errors), fixed in zip(sizes, lines, cells, strict=True):
        row(f"{size:,}", *map(duration, (moving, fixed, binning)), *(f"{e:.1e}" for e in errors))
    variation = np.ptp(cells[1:]) / min(cells[1:])
    print(f"\nFrom 1,000 samples up, the density's cost varies by {variation:.0%}.")
    if options.figure:
        _draw(options.figure, counts, np.array(distances), sizes, np.array(lines)[:, 0], cells)


def _draw(
    file: Path, counts: list[int], gaps: np.ndarray, sizes: list[int], moving: object, fixed: object
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.fill_between(counts, *np.quantile(gaps, [0.1, 0.9], axis=1), alpha=0.2)
    left.loglog(counts, gaps.mean(1), "o-", label="mean of 40 draws, with 80% of them")
    left.loglog(counts, 2.5 * np.array(counts) ** -0.5, "k--", label="slope −1/2")
    left.set(xlabel="samples M", ylabel="W1 from particles to the density")
    right.loglog(sizes, moving, "o-", label="particles, 100 layers")
    right.loglog(sizes, fixed, "s-", label="density, 200 cells")
    right.set(xlabel="samples M", ylabel="seconds for one loss")
    left.legend()
    right.legend()
    figure.savefig(file, dpi=110)


def main(argv: list[str]) -> None:
    parts = {part.__name__: part for part in (accuracy, particles)}
    parser = argparse.ArgumentParser(prog="benchmark.py meanfield", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--figure", type=Path, help="draw particles against the density here")
    options = parser.parse_args(argv)
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        for name in options.parts:
            torch.manual_seed(0)
            parts[name](options)
    finally:
        torch.set_default_dtype(default)
