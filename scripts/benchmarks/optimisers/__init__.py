"""The surrogate beside its peers: how well it fits a loss, and how soon it finds the minimum."""

import argparse
import math
import re
import time
from contextlib import suppress
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks._shared.report import duration, header, row, spread
from benchmarks.optimisers import more_wild
from benchmarks.optimisers.contenders import CONTENDERS, Contender, botorch_process
from benchmarks.optimisers.problems import Problem, hidden_control, microscopic
from kernode.surrogate import KernelInterpolant, LossSurrogate, space_filling
from kernode.training.problem import sum_of_squares

TOLERANCE = 1e-6
PROBLEMS = {
    "2": lambda seed: microscopic(),
    "6": partial(hidden_control, 2, budget=300),
    "20": partial(hidden_control, 4, budget=1000),
    "72": partial(hidden_control, 8, budget=1000),
}
# With more parameters, a search that sees only the loss takes hours.
_MOST_WITHOUT_RESIDUALS = 20


class _Finished(BaseException):
    """Ends a search from inside its objective; no optimiser's ``except Exception`` stops it."""


def fit(seeds: int) -> None:
    problem = microscopic()
    lower, upper = problem.box
    shares = torch.linspace(0, 1, 26, dtype=torch.float64)
    unit = torch.cartesian_prod(shares, shares)
    grid = torch.lerp(lower, upper, unit)
    exact, errors = problem.objective(grid), {}
    for seed in range(seeds):
        points = space_filling(lower, upper, 20, seed).requires_grad_()
        values = problem.objective(points)
        (slopes,) = torch.autograd.grad(values.sum(), points)
        points, values = points.detach(), values.detach()
        on_outputs = LossSurrogate(lower, upper, outer=sum_of_squares)
        guesses = {
            "`LossSurrogate`, with `outer`": (
                on_outputs.fit(points, problem.residuals(points)).predict(grid)
            ),
            "`LossSurrogate`": LossSurrogate(lower, upper).fit(points, values).predict(grid),
            "`LossSurrogate`, with 20 gradients": (
                LossSurrogate(lower, upper).fit(points, values, slopes).predict(grid)
            ),
            "The paper's kernel": KernelInterpolant().fit(points, values).predict(grid),
        }
        if find_spec("botorch"):
            model = botorch_process((points - lower) / (upper - lower), values)
            guesses["BoTorch's default GP"] = model.posterior(unit).mean.detach()[:, 0]
        for name, guess in guesses.items():
            errors.setdefault(name, []).append(float((guess / exact - 1).abs().max()))
    header("Fitted to 20 values", "Largest relative error")
    for name, found in errors.items():
        row(name, spread(found, ".1e"))


def race(contender: Contender, problem: Problem, seed: int) -> tuple[float, float, float, float]:
    """Return the evaluations to within the tolerance (or infinity), and the last gap.

    Then come the wall time, and the optimiser's own CPU seconds for each evaluation.
    """
    (lower, upper), gaps, spent = problem.box, [], []
    budget = min(problem.budget, contender.most)

    def objective(unit: Tensor) -> Tensor:
        began, points = time.process_time(), torch.lerp(lower, upper, unit)
        found = (problem.residuals if contender.residuals else problem.objective)(points)
        values = sum_of_squares(found) if contender.residuals else found
        gaps.extend((values.detach() - problem.minimum).tolist())
        spent.append(time.process_time() - began)
        if min(gaps) <= TOLERANCE or len(gaps) >= budget:
            raise _Finished
        return found

    # Compiling and importing are not the optimiser's work.
    problem.objective(lower[None].clone().requires_grad_()).sum().backward()
    problem.objective(lower[None])
    import_module(contender.needs or "scipy.optimize")
    wall, began = time.perf_counter(), time.process_time()
    with suppress(_Finished):
        contender.search(objective, len(lower), seed, budget)
    # A whole batch counts, even if its first point is the one that arrives.
    count = len(gaps) if min(gaps) <= TOLERANCE else math.inf
    return (
        count,
        min(gaps),
        time.perf_counter() - wall,
        (time.process_time() - began - sum(spent)) / len(gaps),
    )


def search(name: str, seeds: int, only: str) -> None:
    problems = [PROBLEMS[name](seed) for seed in range(seeds)]
    header(f"{name} parameters", "Evaluations", "Seeds that arrive", "Time", "Own CPU for each")
    for contender in CONTENDERS:
        hopeless = int(name) > _MOST_WITHOUT_RESIDUALS and not contender.residuals
        if not re.search(only, contender.name) or (hopeless and "L-BFGS" not in contender.name):
            continue
        if contender.needs and not find_spec(contender.needs):
            row(contender.name, f"skipped: no {contender.needs}", "", "", "")
            continue
        runs = [race(contender, problem, seed) for seed, problem in enumerate(problems)]
        counts, gaps, seconds, own = np.array(runs).T
        budget = min(problems[0].budget, contender.most)
        found = spread(counts, "g").replace("inf", f"over {budget}")
        if np.isinf(np.median(counts)):
            found = f"{np.median(gaps):.0e} off after {budget}"
        arrived = f"{np.isfinite(counts).sum()} of {seeds}"
        row(contender.name, found, arrived, duration(np.median(seconds)), duration(np.median(own)))


def main(argv: list[str]) -> None:
    parts = ["fit", *PROBLEMS, "more-wild"]
    parser = argparse.ArgumentParser(prog="benchmark.py optimisers", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", default="", help="a pattern for the optimisers' names")
    kept = "for the data profile, and DFO-LS's cached histories"
    parser.add_argument("--folder", type=Path, default=Path("outputs/benchmarks"), help=kept)
    options = parser.parse_args(argv)
    print("Medians over seeds, with the least and the greatest in brackets.")
    for name in options.parts:
        if name == "fit":
            fit(options.seeds)
        elif name == "more-wild":
            more_wild.compare(options.seeds, options.folder)
        else:
            search(name, options.seeds, options.only)
