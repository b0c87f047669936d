"""How near a model brings one population to another, and at what cost, in the data's units.

Each function takes shuffled samples ``(M, d)``, and uses their first ``MOST_ROWS`` rows.
"""

import torch
from torch import Tensor

from kernode.errors import DivergenceError
from kernode.losses import sliced_wasserstein
from kernode.losses.coupling import exact_wasserstein, optimal_plan
from kernode.populations.flow import PopulationFlow
from kernode.training.base import generator

MOST_ROWS = 2000
_LEGS = 16
# A miss is a distance this many times the largest of so many between samples of the target.
_FAR, _DRAWS, _DRAWN_ROWS = 2.0, 5, 1000


def distance(rows: Tensor, target: Tensor, p: float) -> float:
    """Return the exact ``W_p``."""
    if not rows[:MOST_ROWS].isfinite().all():
        raise DivergenceError(
            "The trained flow diverges for some rows. Use a bounded activation such as tanh."
        )
    return exact_wasserstein(rows[:MOST_ROWS], target[:MOST_ROWS], p)


def floor(target: Tensor, p: float) -> float | None:
    """Return ``W_p`` between two halves of one sample: what sampling alone leaves."""
    half = min(len(target) // 2, MOST_ROWS)
    return distance(target[:half], target[half : 2 * half], p) if half else None


def misses(reached: Tensor, target: Tensor) -> bool:
    """Return whether ``reached`` lies much further from ``target`` than sampling explains.

    One floor is too noisy to judge by, and in many dimensions only the sliced distance sees a miss.
    """
    half = min(len(target) // 2, _DRAWN_ROWS)
    if half < _DRAWS:
        return False
    reached = reached[:half]
    orders = (torch.randperm(len(target), generator=generator(n)) for n in range(_DRAWS))
    pairs = [(target[order[: len(reached)]], target[order[-half:]]) for order in orders]
    least = 1e-3 * float(target[:MOST_ROWS].std(0).norm())
    for measure in (sliced_wasserstein, exact_wasserstein):
        ours = float(measure(reached, pairs[0][1]))
        if ours > least and all(ours > _FAR * float(measure(*pair)) for pair in pairs):
            return True
    return False


def straight(before: Tensor, after: Tensor, share: float, later: Tensor, p: float) -> float:
    """Return ``W_p`` to ``later`` from ``share`` of the way along the optimal plan's lines."""
    rows, columns, mass = optimal_plan(before[:MOST_ROWS], after[:MOST_ROWS])
    between = torch.lerp(before[rows], after[columns], share)
    return exact_wasserstein(between, later[:MOST_ROWS], p, mass)


def transport(model: PopulationFlow, source: Tensor, target: Tensor) -> dict[str, float]:
    """Return W2 before and after the move, and the paths' cost.

    ``cost`` is the mean of ``∫ |x'|² dt`` over a unit of time. ``cost_ratio`` divides it by the
    least cost between the same starts and ends, so that sampling noise cannot take it below 1.
    """
    source, (first, *_, last) = source[:MOST_ROWS], model.times
    reached = model(source)
    figures = {"w2": distance(reached, target, 2), "w2_before": distance(source, target, 2)}
    path = model.trajectory(source, torch.linspace(first, last, _LEGS + 1).tolist())
    if least := distance(source, path[-1], 2):
        ratio = _LEGS / len(source) * float((path.diff(dim=0) / least).square().sum())
        figures |= {"cost": ratio * least * least, "cost_ratio": ratio}
    return figures | {"sliced_w2": float(sliced_wasserstein(reached, target[:MOST_ROWS]))}
