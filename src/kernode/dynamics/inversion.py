"""Undo one discrete step, or refuse where that has no single answer."""

import math
from typing import NoReturn

import torch
from torch import Tensor

from kernode.dynamics.probes import Map, jacobians, wiggle
from kernode.dynamics.time_grid import Step, plain_time
from kernode.errors import InputError, Remedy
from kernode.numerics import has_tangent, number

# Up to the first a Jacobian is cheaper than iterating, and beyond the second it is not formed.
_SMALL_DIM, _NEWTON_DIM = 16, 256
_MOST_TURNS, _NEWTON_TURNS, _PATIENCE = 400, 40, 5
# Each correction with a frozen Jacobian makes one more order of derivatives exact.
_EXACT_ORDERS = 3


def undone(move: Map, y: Tensor, step: Step) -> Tensor:
    """Return the rows ``x`` ``(N, D)`` with ``move(x) = y``; rows that are not finite stay so."""
    target, small = y.detach(), y.shape[1] <= _SMALL_DIM

    def frozen(x: Tensor) -> Tensor:
        return move(x).detach()

    with torch.no_grad():
        x, turns = _solved(move, target, target, step)
        # A second solution, if the step folds, lies on the other side of y.
        scale = _size(x) + _size(target) + abs(plain_time(step.size))
        mirror = 2 * target - x + 1e-3 * scale[:, None] * wiggle(x)
        drawn = target - frozen(mirror) + mirror
        doubtful = not turns or _any(_size(drawn - x) > _size(mirror - x) / 4)
        if doubtful or not small:
            other, more = _solved(move, target, mirror, step)
            turns = more and turns and max(turns, more)
            apart = _size(other - x) > 10 * math.sqrt(torch.finfo(y.dtype).eps) * scale
            if _any(apart):
                refuse_step(step, apart, "two states lead to the same one")
        differentiated = has_tangent(y, move(x))
    differentiated |= torch.is_grad_enabled() and (y.requires_grad or move(x).requires_grad)
    matrices = None
    if (small or not turns) and (doubtful or differentiated):
        with torch.no_grad():
            matrices = jacobians(move, x).detach()
    if doubtful and matrices is not None:
        rates = torch.linalg.eigvals(matrices.nan_to_num(0, 0, 0).cpu())
        folds = ((rates.real <= 0) & (rates.imag.abs() <= 1e-6 * rates.abs())).any(1).to(x.device)
        if _any(folds := folds & target.isfinite().all(1)):
            refuse_step(step, folds, "it folds or reverses the space")
    # These corrections are zero, and give x the derivatives of the implicit function.
    for _ in range(0 if not differentiated else turns + 2 if matrices is None else _EXACT_ORDERS):
        miss = move(x) - y
        x = x - (
            miss
            if matrices is None
            else torch.linalg.solve_ex(matrices, miss[..., None])[0][..., 0]
        )
    return x


def refuse_step(step: Step, rows: Tensor, cause: str) -> NoReturn:
    """Raise the error of a step that cannot be inverted at the marked rows."""
    raise InputError(
        f"The step from t={plain_time(step.start):g} is not invertible near sample "
        f"{int(rows.int().argmax())}: {cause}.",
        remedies=[Remedy("take more {}", "steps"), Remedy("use NeuralODE with an adaptive method")],
    )


def _solved(move: Map, y: Tensor, start: Tensor, step: Step) -> tuple[Tensor, int]:
    """Return a solution, and the plain iterations that it took, or 0 if it needed Newton's."""
    eps, sound, newton = torch.finfo(y.dtype).eps, y.isfinite().all(1), y.shape[1] <= _NEWTON_DIM
    size = abs(plain_time(step.size))

    def misses(x: Tensor, floor: float) -> tuple[Tensor, Tensor]:
        miss = move(x).detach() - y
        relative = _size(miss) / (_size(x) + _size(y) + floor + torch.finfo(y.dtype).tiny)
        return miss, relative.nan_to_num(math.inf).where(sound, 0)

    x, best, waited = start, math.inf, 0
    for turn in range(1, (_NEWTON_TURNS if newton else _MOST_TURNS) + 1):
        miss, errors = misses(x, 0.0)
        worst = number(errors.max(), "The inverse of a step", "Pass the samples as one batch.")
        if worst <= 2 * eps:
            return x, turn
        best, waited = (worst, 0) if worst < best else (best, waited + 1)
        if waited == _PATIENCE or (waited and worst < 1000 * eps):
            # Rounding in the field may set a higher floor than that of the state.
            if not _any(misses(x, size)[1] > 1000 * eps):
                return x, turn
            break
        x = x - miss
    x = start if newton else x
    for _ in range(_NEWTON_TURNS if newton else 0):
        miss, errors = misses(x, 0.0)
        if not _any(active := errors > 2 * eps):
            break
        change = torch.linalg.solve_ex(jacobians(move, x).detach(), miss[..., None])[0][..., 0]
        before = x
        for halvings in range(12):
            trial = before - change / 2**halvings
            better = active & ((move(trial).detach() - y).norm(dim=1) < miss.norm(dim=1))
            x, active = trial.where(better[:, None], x), active & ~better
            if not _any(active):
                break
        if not _any(_size(x - before) > 0):
            break
    if _any(failed := misses(x, size)[1] > 1000 * eps):
        refuse_step(step, failed, "no state that leads there was found")
    return x, 0 if newton else turn


def _size(rows: Tensor) -> Tensor:
    return rows.abs().amax(1)


def _any(marks: Tensor) -> bool:
    return bool(marks.any())
