"""The 53 least-squares problems of Moré and Wild, as optimagic ships them, against DFO-LS."""

import json
import time
from collections.abc import Callable
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

import kernode as kn
from benchmarks._shared.report import duration, header, row, spread
from kernode.training.problem import sum_of_squares

TOLERANCES, SHOWN = (1e-3, 1e-5, 1e-7), 1e-5
SIMPLICES = 25
# The problems have no bounds, so minimize gets a box this many times the size of the start.
_REACH = 1e3


class Case(NamedTuple):
    residuals: Callable[[np.ndarray], np.ndarray]
    start: np.ndarray
    least: float

    @property
    def budget(self) -> int:
        return SIMPLICES * (len(self.start) + 1)

    def goal(self, tolerance: float) -> float:
        return self.least + tolerance * (np.square(self.residuals(self.start)).sum() - self.least)

    def needed(self, losses: list[float], tolerance: float) -> float:
        """Return the evaluations until the goal is met, or infinity."""
        met = np.flatnonzero(np.array(losses[: self.budget]) <= self.goal(tolerance))
        return met[0] + 1 if len(met) else np.inf


def load() -> dict[str, Case]:
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    # optimagic adds one problem of 100 parameters to the 53.
    return {
        name: Case(given["fun"], np.array(given["start_x"], float), given["solution_criterion"])
        for name, given in MORE_WILD_PROBLEMS.items()
        if name != "brown_almost_linear_medium"
    }


def ours(case: Case, seed: int) -> list[float]:
    reach = _REACH * max(1, np.abs(case.start).max())
    best = kn.minimize(
        lambda points: np.stack([case.residuals(point) for point in points.numpy()]),
        *(case.start - reach, case.start + reach, case.budget, seed),
        outer=sum_of_squares,
        start=case.start,
        target_loss=case.goal(min(TOLERANCES)),
    )
    return best.values.tolist()


def theirs(case: Case) -> list[float]:
    import dfols

    losses = []

    def residuals(point: np.ndarray) -> np.ndarray:
        found = case.residuals(point)
        losses.append(float(np.square(found).sum()))
        return found

    dfols.solve(residuals, case.start, maxfun=case.budget, do_logging=False)
    return losses


def cached_peer(cases: dict[str, Case], folder: Path) -> dict[str, list[float]]:
    """DFO-LS makes no random choice by default, so its histories change only with a version."""
    file = folder / f"dfols-{version('DFO-LS')}-optimagic-{version('optimagic')}.json"
    if not file.exists():
        file.write_text(json.dumps({name: theirs(case) for name, case in cases.items()}))
    return json.loads(file.read_text())


def compare(seeds: int, folder: Path) -> None:
    if not (find_spec("optimagic") and find_spec("dfols")):
        print("\nMoré and Wild: skipped, as it needs optimagic and DFO-LS.")
        return
    cases = load()
    folder.mkdir(parents=True, exist_ok=True)
    with np.errstate(all="ignore"):
        peer, began = cached_peer(cases, folder), time.process_time()
        runs = [{name: ours(case, seed) for name, case in cases.items()} for seed in range(seeds)]
    each = (time.process_time() - began) / sum(len(h) for run in runs for h in run.values())

    def counts(histories: dict[str, list[float]], tolerance: float) -> np.ndarray:
        return np.array([case.needed(histories[name], tolerance) for name, case in cases.items()])

    header("Tolerance", "`minimize` solves", "DFO-LS solves", "Ratio of evaluations")
    for tolerance in TOLERANCES:
        own, other = np.array([counts(run, tolerance) for run in runs]), counts(peer, tolerance)
        both = np.isfinite(own + other)
        ratios = [np.exp(np.log(a[b] / other[b]).mean()) for a, b in zip(own, both, strict=True)]
        solved = spread(np.isfinite(own).sum(1), "g")
        row(f"{tolerance:.0e}", solved, np.isfinite(other).sum(), spread(ratios, ".2f"))
    own, other = np.array([counts(run, SHOWN) for run in runs]), counts(peer, SHOWN)
    header(f"Where DFO-LS wins, or either fails, at {SHOWN:.0e}", "`minimize`", "DFO-LS")
    for name, found, rival in zip(cases, own.T, other, strict=True):
        if rival < np.median(found) or np.isinf(found + rival).any():
            row(name, spread(found, "g"), f"{rival:g}")
    sizes = np.array([len(case.start) + 1 for case in cases.values()])
    draw_profile(own / sizes, other / sizes, folder / "data_profile.png")
    print(f"\n{duration(each)} of CPU for each evaluation. The data profile is in {folder}.")


def draw_profile(own: np.ndarray, other: np.ndarray, file: Path) -> None:
    """Draw how many problems are solved within each budget, counted in ``n + 1`` evaluations."""
    from matplotlib.figure import Figure

    budgets = np.linspace(0, SIMPLICES, 1001)
    solved = (own[..., None] <= budgets).sum(1)
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    label = f"kn.minimize, median and range of {len(own)} seeds"
    axes.fill_between(budgets, solved.min(0), solved.max(0), alpha=0.25, linewidth=0)
    axes.plot(budgets, np.median(solved, 0), label=label)
    axes.plot(budgets, (other[:, None] <= budgets).sum(0), "--", label="DFO-LS")
    axes.set(xlabel="evaluations / (n + 1)", ylabel=f"problems solved, of {len(other)}")
    axes.set(xlim=(0, SIMPLICES), ylim=(0, len(other)))
    axes.set_title(f"Moré and Wild's problems, to a tolerance of {SHOWN:.0e}".replace("e-0", "e-"))
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(file, dpi=130)
