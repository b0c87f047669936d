"""Levenberg–Marquardt steps for parameters that are shared by a chain of states."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kernode.training.base import Job, Progress, Result, Trainer
from kernode.training.problem import Problem
from kernode.training.sharding import agreed

_LEAST_DAMPING, _MOST_DAMPING = 1e-14, 1e8
_IDLE_STEPS, _MOST_PROJECTIONS = 3, 25
_SHARES = [0.5**power for power in range(20)]


class Quadratic(NamedTuple):
    """The matrix ``JᵀJ`` and the vector ``Jᵀr`` of ``n`` parameters and ``W`` states.

    Attributes:
        shared: Among the parameters ``(n, n)``.
        mixed: Between each state and the parameters ``(W, d, n)``.
        own: Within each state ``(W, d, d)``.
        next: Between each state and the one after it ``(W, d, d)``.
        slope: For the parameters, then the states ``(n + W d,)``.
    """

    shared: Tensor
    mixed: Tensor
    own: Tensor
    next: Tensor
    slope: Tensor

    @classmethod
    def of(cls, jacobian: Tensor, residuals: Tensor) -> "Quadratic":
        """Return the model of a problem that has no states."""
        none, mixed = jacobian.new_zeros(0, 1, 1), jacobian.new_zeros(0, 1, jacobian.shape[1])
        return cls(jacobian.T @ jacobian, mixed, none, none, residuals @ jacobian)

    def reduced(self, damping: float) -> tuple[Tensor, Tensor, Tensor]:
        """Eliminate the states. Return the parameters' matrix and slope, and the states' answer."""
        size, (count, dim, _) = len(self.shared), self.own.shape
        if not count:
            return self.shared, self.slope, self.slope.new_zeros(0, size + 1)
        right = torch.cat([self.mixed, self.slope[size:].view(count, dim, 1)], -1)
        own = self.own + damping * torch.eye(dim, dtype=right.dtype, device=right.device)
        answer = solve_chain(own, self.next, right).flatten(0, 1)
        taken = self.mixed.flatten(0, 1).T @ answer
        return self.shared - taken[:, :-1], self.slope[:size] - taken[:, -1], answer

    def step(self, damping: float, lower: Tensor, upper: Tensor) -> tuple[Tensor, float]:
        """Return the damped step, with its parameters in a box, and the gain that it promises."""
        matrix, slope, answer = self.reduced(damping)
        size = len(slope)
        matrix = matrix + torch.diag(torch.full_like(slope, damping))
        shared = solve_in_box(matrix, slope, lower[:size], upper[:size])
        move = torch.cat([shared, -answer[:, -1] - answer[:, :-1] @ shared])
        gain = self.slope[size:] @ answer[:, -1] - shared @ (2 * slope + matrix @ shared)
        return move, float(gain + damping * move @ move)


def solve_in_box(matrix: Tensor, slope: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Minimise ``x·matrix·x / 2 + slope·x`` in a box around 0, by projected Newton steps."""
    x = -torch.linalg.solve_ex(matrix, slope).result
    if not bool(((x < lower) | (x > upper)).any()):
        return x
    x, value, shares = torch.zeros_like(x), 0.0, x.new_tensor(_SHARES)[:, None]
    for _ in range(_MOST_PROJECTIONS):
        here = slope + matrix @ x
        free = ~(((x <= lower) & (here > 0)) | ((x >= upper) & (here < 0)))
        held = matrix * (free & free[:, None]) + torch.diag((~free).to(x))
        tried = (x - shares * torch.linalg.solve_ex(held, here * free).result).clamp(lower, upper)
        least, best = (tried * (tried @ matrix / 2 + slope)).sum(1).min(0)
        if not float(least) < value - 1e-6 * abs(value):
            break
        x, value = tried[best], float(least)
    return x


def solve_chain(own: Tensor, upper: Tensor, right: Tensor) -> Tensor:
    """Solve a positive definite block-tridiagonal system, by halving it again and again.

    ``own`` ``(W, d, d)`` is the diagonal, ``upper[i]`` joins block ``i`` to ``i + 1``, and the
    last of those is 0. ``right`` is ``(W, d, m)``.
    """
    count, dim, _ = own.shape
    if count == 1:
        return torch.linalg.solve_ex(own, right).result
    pairs, before, after = count // 2, upper[0:-1:2], upper[1::2]
    inverse = torch.linalg.inv_ex(own[1::2]).inverse
    back, ahead, alone = inverse @ before.mT, inverse @ after, inverse @ right[1::2]
    own, upper, right = own[::2].clone(), torch.zeros_like(upper[::2]), right[::2].clone()
    later = len(own) - 1
    own[:pairs] -= before @ back
    own[1:] -= (after.mT @ ahead)[:later]
    upper[:pairs] = -before @ ahead
    right[:pairs] -= before @ alone
    right[1:] -= (after.mT @ alone)[:later]
    even = solve_chain(own, upper, right)
    odd = alone - back @ even[:pairs]
    odd[:later] -= ahead[:later] @ even[1:]
    solution = even.new_empty(count, dim, even.shape[-1])
    solution[::2], solution[1::2] = even, odd
    return solution


class LeastSquares(Problem):
    """A sum of squares that can linearise itself."""

    @abstractmethod
    def quadratic(self, x: Tensor) -> Quadratic:
        """Return the Gauss–Newton model of half the loss at ``x`` ``(n,)``."""


@dataclass(frozen=True)
class GaussNewton(Trainer):
    """Takes at most ``steps`` damped steps, until they gain less than the share ``tolerance``."""

    steps: int = 50
    tolerance: float = 1e-4
    damping: float = 1e-3

    @torch.no_grad()
    def _fit(self, job: Job) -> Result:
        problem = job.problem
        assert isinstance(problem, LeastSquares)
        state = job.state or {"x": job.first_point(), "damping": self.damping, "step": 0}
        x, damping, idle = state["x"].to(job.lower), state["damping"], state.get("idle", 0)
        loss, evaluations = job.loss(x), state.get("evaluations", 1)
        for step in range(state["step"], self.steps):
            if idle >= _IDLE_STEPS or not math.isfinite(loss):
                break
            model, before = problem.quadratic(x), loss
            while damping < _MOST_DAMPING:
                move, expected = model.step(damping, job.lower - x, job.upper - x)
                tried = agreed(x + move).clamp(job.lower, job.upper)
                found, evaluations = job.loss(tried), evaluations + 1
                if found < loss:
                    quality = (loss - found) / expected if expected > 0 else 0.0
                    factor = max(0.2, 1 - (2 * min(quality, 1) - 1) ** 3)
                    x, loss, damping = tried, found, max(damping * factor, _LEAST_DAMPING)
                    break
                if 0 <= expected <= 1e-14 * loss:
                    break
                damping *= 4
            idle = idle + 1 if before - loss <= self.tolerance * loss else 0
            idle = _IDLE_STEPS if loss == before else idle
            state = {"x": x, "damping": damping, "step": step + 1}
            state |= {"idle": idle, "evaluations": evaluations}
            job.report(Progress(step, x, loss, state=state, total=self.steps))
        # A start that diverges is one failed candidate, and no error.
        return Result(x, loss, evaluations, details={"converged": idle >= _IDLE_STEPS})
