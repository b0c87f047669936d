"""Exact transport between samples by POT's network simplex, proved optimal by its duals.

POT resolves costs only to a share of the largest, and one distant point hides all the others.
Subtracting its duals from the costs changes no optimal plan and leaves small numbers wherever a
doubt remains, so the problem is solved again on those until none does.
"""

import math
from itertools import product

import numpy as np

from kernode.errors import LimitError, Remedy
from kernode.limits import check_fits

MAX_PAIRS = 25_000_000
# The duals may be off by the product of the two sets' resolutions, each of which is the smaller
# of these shares of its finest and its median spacing.
_OF_FINEST, _OF_MEDIAN = 0.1, 1e-4
_MOST_ROUNDS = 100
# The largest coordinate is scaled to 2 to this power, which leaves room for the smallest.
_EXPONENT = 400
_BLOCK_NUMBERS = 2**16
_FEWER = [Remedy("use a subsample"), Remedy("use gaussian_control on their moments")]


def optimal_masses(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the whole-number plan ``(M, N)``, of sum ``M N``, of least squared distance."""
    pairs, work = len(x) * len(y), f"Exact transport between {len(x):,} and {len(y):,} samples"
    if pairs > MAX_PAIRS:
        raise LimitError(f"{work} compares over {MAX_PAIRS:,} pairs.", remedies=_FEWER)
    check_fits(work, 80 * pairs, _FEWER)
    # Shifting or scaling either set keeps the optimal pairs.
    x, y = _normalised(x), _normalised(y)
    tolerance = _resolution(x) * _resolution(y)
    costs = np.square(x).sum(1)[:, None] + np.square(y).sum(1) - 2 * x @ y.T
    largest = x.shape[1] * 4.0 ** (_EXPONENT + 1)
    masses, rows, columns = _solve(costs, largest)
    costs -= rows[:, None] + columns
    if _doubt(costs, masses) + 4 * np.finfo(float).eps * largest <= tolerance:
        return masses
    # The costs are now -x·y, kept exactly as the sum of three matrices.
    parts = np.zeros((3, *costs.shape))
    for first, second in product(_slices(x), _slices(y)):
        _subtract(parts, first @ second.T)
    for _ in range(_MOST_ROUNDS if tolerance > 1e-280 else 0):
        costs = parts.sum(0)
        doubt = _doubt(costs, masses)
        if doubt <= tolerance:
            return masses
        # A better plan differs by cycles of at most M + N edges, so it uses none above this cap.
        cap = 4 * (len(x) + len(y)) * doubt
        masses, rows, columns = _solve(costs.clip(max=cap), cap)
        _subtract(parts, rows[:, None] + columns)
    raise LimitError(
        "The distances between these samples span too many orders of magnitude to prove a "
        "coupling optimal. Remove the farthest samples, or merge those that all but coincide."
    )


def _solve(costs: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return POT's plan, and its duals rounded so that the sum of any two is exact."""
    import ot

    (count, other), low = costs.shape, costs.min()
    # Whole-number masses are exact, so rounding splits no sample.
    supply, demand = np.full(count, float(other)), np.full(other, float(count))
    masses, log = ot.emd(supply, demand, (costs - low) / scale, 10**9, log=True)
    if log["warning"] is not None:
        raise LimitError(f"POT found no optimal coupling ({log['warning']}).", remedies=_FEWER)
    duals = np.concatenate([log["u"] * scale + low, log["v"] * scale])
    step = 2 * np.spacing(np.abs(duals).max())
    duals = np.round(duals / step) * step
    return masses.round(), duals[:count], duals[count:]


def _doubt(reduced: np.ndarray, masses: np.ndarray) -> float:
    """Return a bound on half the excess of the plan's mean cost over the least."""
    return max(-reduced.min(), reduced[masses > 0].max())


def _normalised(points: np.ndarray) -> np.ndarray:
    points = points - np.clip(0, points.min(0), points.max(0))
    return np.ldexp(points, _EXPONENT - math.frexp(np.abs(points).max())[1])


def _resolution(points: np.ndarray) -> float:
    """Judge by the steps between distinct points that follow each other when sorted."""
    steps = np.abs(np.diff(np.unique(points, axis=0), axis=0)).max(1)
    if not len(steps):
        return 2.0**_EXPONENT
    return min(_OF_FINEST * steps.min(), _OF_MEDIAN * np.quantile(steps, 0.5, method="lower"))


def _slices(points: np.ndarray) -> list[np.ndarray]:
    """Split each row into terms of so few digits that their inner products are exact."""
    bits = (52 - points.shape[1].bit_length()) // 2
    slices: list[np.ndarray] = []
    while points.any() and len(slices) < 6:
        exponent = np.frexp(np.abs(points).max(1, keepdims=True))[1] - bits
        slices.append(np.ldexp(np.ldexp(points, -exponent).round(), exponent))
        points = points - slices[-1]
    return slices


def _subtract(parts: np.ndarray, amounts: np.ndarray) -> None:
    """Subtract in place; each part hands its rounding error on to the next (Knuth's two-sum)."""
    height = max(1, _BLOCK_NUMBERS // amounts.shape[1])
    for start in range(0, len(amounts), height):
        carry = -amounts[start : start + height]
        for part in parts[:, start : start + height]:
            total = part + carry
            added = total - part
            carry = (part - (total - added)) + (carry - added)
            part[:] = total
