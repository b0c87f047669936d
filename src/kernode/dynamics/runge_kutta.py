"""Explicit Runge–Kutta methods: their coefficients, and the one step that they all share."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from kernode.dynamics.time_grid import Step, Time

Velocity = Callable[[Time, Tensor], Tensor]
Row = tuple[float, ...]


class Tableau(NamedTuple):
    """A Butcher tableau, without the first stage, which reads the start of the step.

    Attributes:
        nodes: The share of the step at which each later stage reads the field.
        rows: For each later stage, the weights of the slopes before it.
        weights: The weights of the slopes in the result.
        errors: Their weights in the estimate of its error; empty for a fixed-step method.
    """

    order: int
    nodes: Row
    rows: tuple[Row, ...]
    weights: Row
    errors: Row = ()

    @property
    def ends_on_result(self) -> bool:
        """Whether the last stage reads the result, and so gives the next step's first slope."""
        return bool(self.rows) and (*self.rows[-1], 0.0) == self.weights


_FIXED = {
    "euler": Tableau(1, (), (), (1.0,)),
    "midpoint": Tableau(2, (0.5,), ((0.5,),), (0.0, 1.0)),
    "heun2": Tableau(2, (1.0,), ((1.0,),), (0.5, 0.5)),
    "heun3": Tableau(3, (1 / 3, 2 / 3), ((1 / 3,), (0.0, 2 / 3)), (0.25, 0.0, 0.75)),
    # Kutta's 3/8 rule, which is what torchdiffeq calls rk4.
    "rk4": Tableau(
        4,
        (1 / 3, 2 / 3, 1.0),
        ((1 / 3,), (-1 / 3, 1.0), (1.0, -1.0, 1.0)),
        (1 / 8, 3 / 8, 3 / 8, 1 / 8),
    ),
}
FIXED_STEP_METHODS = tuple(_FIXED)
# fehlberg2 is left out: its error estimate is about a hundred times too hopeful.
ADAPTIVE_METHODS = ("dopri5", "dopri8", "bosh3", "adaptive_heun")


def tableau(method: str) -> Tableau:
    """Return the coefficients of a method in ``FIXED_STEP_METHODS`` or ``ADAPTIVE_METHODS``."""
    return _FIXED[method] if method in _FIXED else _embedded_pair(method)


@cache
def _embedded_pair(method: str) -> Tableau:
    # torchdiffeq imports SciPy, which users of fixed steps need not wait for.
    from torchdiffeq._impl.odeint import SOLVERS

    nodes, rows, weights, errors = SOLVERS[method].tableau
    return Tableau(
        SOLVERS[method].order,
        tuple(nodes.tolist()),
        tuple(tuple(row.tolist()) for row in rows),
        tuple(weights.tolist()),
        tuple(errors.tolist()),
    )


def take_step(method: Tableau, velocity: Velocity, step: Step, x: Tensor) -> Tensor:
    """Return the state after one step from ``x``."""
    stages = len(method.nodes) - method.ends_on_result
    found, _ = slopes(method, velocity, step, x, velocity(step.start, x), stages)
    return advanced(x, step.size, method.weights, found)


def slopes(
    method: Tableau, velocity: Velocity, step: Step, x: Tensor, first: Tensor, stages: int
) -> tuple[list[Tensor], Tensor]:
    """Return ``first`` and the slopes of ``stages`` more stages, and the last state read."""
    found, read = [first], x
    for node, row in zip(method.nodes[:stages], method.rows, strict=False):
        read = advanced(x, step.size, row, found)
        found.append(velocity(step.start + node * step.size, read))
    return found, read


def advanced(x: Tensor, size: Time, weights: Row, found: Sequence[Tensor]) -> Tensor:
    """Return ``x + size Σ weights[i] found[i]``, rounding at the scale of ``x`` only once."""
    total, scale = weighted(weights, found)
    if isinstance(size, Tensor):
        return x + (size * scale).to(x) * total
    return torch.add(x, total, alpha=size * scale)


def weighted(weights: Row, found: Sequence[Tensor]) -> tuple[Tensor, float]:
    """Return ``Σ weights[i] found[i]`` as a tensor and a factor, which saves an operation."""
    (scale, total), *others = [pair for pair in zip(weights, found, strict=False) if pair[0]]
    for weight, slope in others:
        total = torch.add(total, slope, alpha=weight / scale)
    return total, scale
