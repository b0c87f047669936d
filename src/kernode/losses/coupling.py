"""Optimal couplings of samples, by POT: exact for small ones, and block by block for any size."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from kernode.errors import InputError, Remedy, check_count
from kernode.limits import check_fits

MAX_BLOCK, MAX_ROUNDS = 10_000, 1000
# POT's network simplex keeps about this many bytes for each entry of the cost matrix.
_BYTES_PER_COST = 56
# Every so many rounds mix the whole sample; the others mend a neighbourhood.
_MIXING_PERIOD = 3
_ROWS_AT_ONCE = 2**16
_DEAREST = 1e6


def optimal_plan(
    source: Tensor, target: Tensor, p: float = 2, mass: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the plan of least mean ``|x − y|^p`` between samples ``(M, d)`` and ``(N, d)``.

    The plan is three vectors on the CPU: rows of the source, rows of the target, and the mass
    between them. It takes an ``M × N`` cost matrix; ``pair_rows`` does not. ``mass``
    ``(M,)`` weighs the source's rows.

    Example:
        >>> optimal_plan(torch.tensor([[0.0], [1.0]]), torch.tensor([[4.0], [3.0]]))[:2]
        (tensor([0, 1]), tensor([1, 0]))
    """
    _check_samples(source, target)
    work = f"Coupling {len(source):,} rows with {len(target):,}"
    check_fits(work, _BYTES_PER_COST * len(source) * len(target), [Remedy("use fewer rows")])
    plan = _plan(
        _array(source), _array(target), p, [] if mass is None else _array(mass / mass.sum())
    )
    rows, columns = plan.nonzero()
    return torch.from_numpy(rows), torch.from_numpy(columns), torch.from_numpy(plan[rows, columns])


def exact_wasserstein(
    source: Tensor, target: Tensor, p: float = 2, mass: Tensor | None = None
) -> float:
    """Return ``W_p`` between samples ``(M, d)`` and ``(N, d)``, as a score with no gradient.

    Example:
        >>> exact_wasserstein(torch.zeros(3, 2), torch.tensor([[3.0, 4.0]]))
        5.0
    """
    rows, columns, moved = (part.numpy() for part in optimal_plan(source, target, p, mass))
    gaps = _array(source)[rows] - _array(target)[columns]
    unit = float(np.abs(gaps).max()) or 1.0
    return unit * float(moved @ np.linalg.norm(gaps / unit, axis=1) ** p) ** (1 / p)


def pair_rows(
    source: Tensor,
    target: Tensor,
    rows: tuple[Tensor, Tensor] | None = None,
    block_size: int = 200,
    rounds: int = 6,
    seed: int = 0,
) -> Tensor:
    """Return an order of the target's rows that pairs them with the source's at nearly least cost.

    Each round deals the pairs into blocks and pairs each block anew, exactly, so the mean squared
    distance never rises. Time and memory grow linearly with the rows.

    Args:
        source: ``(M, d)``.
        target: ``(M, d)``, or any number of rows if ``rows`` is given.
        rows: Equally many indices into each sample, with repeats, to pair in place of all rows.
        block_size: The pairs in one block, at most 10,000.
        rounds: The passes over all pairs.
        seed: Fixes the blocks.

    Example:
        >>> pair_rows(torch.tensor([[0.0], [1.0], [2.0]]), torch.tensor([[7.0], [5.0], [6.0]]))
        tensor([1, 2, 0])
    """
    _check_samples(source, target)
    check_count("block_size", block_size, most=MAX_BLOCK)
    check_count("rounds", rounds, least=0, most=MAX_ROUNDS)
    first, second = (
        part.cpu().numpy().copy() for part in rows or map(torch.arange, (len(source), len(target)))
    )
    if len(first) != len(second):
        raise InputError(
            f"{len(first)} rows cannot be paired with {len(second)}. Pass rows, which may repeat "
            "some of the smaller sample."
        )
    check_fits("A block", _BYTES_PER_COST * block_size**2, [Remedy("lower {}", "block_size")])
    x, y = (_array(sample, widen=False) for sample in (source, target))
    random = np.random.default_rng(seed)
    if x.shape[1] == 1 and rounds:
        second[x[first, 0].argsort(kind="stable")] = second[y[second, 0].argsort(kind="stable")]
        return torch.from_numpy(second)
    count = math.ceil(len(first) / block_size)
    for number in range(rounds if count > 1 else min(rounds, 1)):
        if number % _MIXING_PERIOD:
            lines = random.standard_normal((x.shape[1], math.ceil(math.log2(count))))
            places = _projected(x, lines)[first] + _projected(y, lines)[second]
            blocks = list(_neighbourhoods(np.arange(len(first)), places, count))
        else:
            blocks = np.array_split(random.permutation(len(first)), count)
        for block in blocks:
            partners = second[block]
            second[block] = partners[_plan(x[first[block]], y[partners], 2).argmax(1)]
    return torch.from_numpy(second)


def _plan(x: np.ndarray, y: np.ndarray, p: float, mass: ArrayLike = ()) -> np.ndarray:
    import ot
    from scipy.spatial.distance import cdist

    x, y = x.astype(np.float64), y.astype(np.float64)
    if p == 2:  # A shift leaves this plan as it is, and would drown the differences that count.
        x, y = x - np.median(x, 0), y - np.median(y, 0)
    unit = max(np.abs(x).max(), np.abs(y).max()) or 1.0
    costs = cdist(x / unit, y / unit, "sqeuclidean") ** (p / 2)
    costs -= costs.min(1, keepdims=True)
    costs -= costs.min(0, keepdims=True)
    # POT's tolerance is absolute, so the unit is a typical cost and not that of an outlier.
    some = costs.ravel()[:: max(1, costs.size // 1009)]
    costs /= np.median(some[some > 0]) if some.any() else costs.max() or 1.0
    solve = partial(ot.emd, np.asarray(mass, float), [], numItermax=10**9)
    if costs.max() > _DEAREST:
        # Its sums are rounded to the largest cost. A plan that avoids all capped ones is optimal.
        plan = solve(costs.clip(max=_DEAREST))
        if not plan[costs > _DEAREST].any():
            return plan
    return solve(costs)


def _neighbourhoods(pairs: np.ndarray, places: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Cut ``pairs`` into ``count`` equal blocks, along one column of ``places`` after another."""
    if count == 1:
        yield pairs
        return
    cut = len(pairs) * (count // 2) // count
    pairs = pairs[places[pairs, 0].argpartition(cut)]
    yield from _neighbourhoods(pairs[:cut], places[:, 1:], count // 2)
    yield from _neighbourhoods(pairs[cut:], places[:, 1:], count - count // 2)


def _projected(x: np.ndarray, lines: np.ndarray) -> np.ndarray:
    parts = np.array_split(x, math.ceil(len(x) / _ROWS_AT_ONCE))
    return np.concatenate([(part - x[0]) @ lines for part in parts])


def _array(sample: Tensor, widen: bool = True) -> np.ndarray:
    sample = sample.detach().cpu()
    return (sample.double() if widen or sample.dtype != torch.float32 else sample).numpy()


def _check_samples(source: Tensor, target: Tensor) -> None:
    if source.ndim != 2 or source.shape[1:] != target.shape[1:] or 0 in source.shape + target.shape:
        raise InputError(
            "Samples must have shapes (M, d) and (N, d), neither empty; got "
            f"{tuple(source.shape)} and {tuple(target.shape)}."
        )
    if not all(math.isfinite(end) for sample in (source, target) for end in _ends(sample)):
        raise InputError("A sample holds NaN or an infinity. Drop those rows.")


def _ends(sample: Tensor) -> list[float]:
    return [float(end) for end in sample.detach().aminmax()]
