"""What a trainer may ask of an objective, beyond its losses."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from kernode.dynamics import PiecewiseControl
from kernode.errors import InputError

if TYPE_CHECKING:
    from kernode.training.objective import FlowObjective
    from kernode.training.space import Space

Objective = Callable[[Tensor], Tensor]


class Composite(NamedTuple):
    """A loss as ``outer(outputs(x))``, of which the surrogate trainer models the outputs.

    Attributes:
        outputs: Maps ``(P, n)`` to ``(P, m)``, smoothly if it can; it needs no gradient. ``m``
            never changes, and a row with NaN or infinity is a failed evaluation.
        outer: Maps ``(..., m)`` to ``(...)``, cheaply and differentiably.

    Example:
        >>> outputs, outer = Composite(lambda x: x - 1, sum_of_squares)
        >>> outer(outputs(torch.zeros(1, 3)))
        tensor([3.])
    """

    outputs: Callable[[Tensor], Tensor]
    outer: Callable[[Tensor], Tensor]


def sum_of_squares(residuals: Tensor) -> Tensor:
    """The ``outer`` of least squares."""
    return residuals.square().sum(-1)


class Problem(ABC):
    """An objective that answers for itself. The defaults are a plain function's answers."""

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """Map parameters ``(P, n)`` to losses ``(P,)``."""

    def device(self) -> torch.device | None:
        """Return where the work is done, if that is known."""
        return None

    def box(self) -> tuple[Tensor, Tensor] | None:
        """Return the bounds ``(n,)`` that hold where the caller gives none."""
        return None

    def origin(self) -> Tensor | None:
        """Return the parameters ``(n,)`` to start from where the caller gives none."""
        return None

    def energy(self, x: Tensor) -> Tensor:
        """Return what a penalty on the size of ``x`` ``(n,)`` multiplies."""
        return x.square().sum(-1)

    def magnitude(self, x: Tensor) -> Tensor:
        """Return what a penalty for sparsity multiplies."""
        return x.abs().sum(-1)

    def control(self, x: Tensor) -> PiecewiseControl | None:
        """Return the control that ``x`` ``(n,)`` stands for, if any."""
        return None

    def check_search(self, trainer: str) -> None:  # noqa: B027
        """Raise if a ``trainer`` that has no gradients stands no chance here."""

    def composite(self) -> Composite | None:
        """Return the outputs and their loss, if the loss can be taken apart so."""
        return None

    def count_rows(self) -> int:
        """Return the number of rows, such as samples, that ``subset`` chooses from."""
        raise InputError(_NO_ROWS)

    def subset(self, rows: Tensor) -> "Problem":
        """Return the objective on some rows, for a mini-batch or a validation split."""
        raise InputError(_NO_ROWS)

    def in_pieces(self) -> "FlowObjective[Any]":
        """Return the objective in the form whose state can be moved one piece at a time."""
        raise InputError("MPC must move the state piece by piece. Pass a FlowObjective.")


class SpaceProblem(Problem):
    """A problem whose ``space`` answers for its parameters."""

    space: "Space"

    def box(self) -> tuple[Tensor, Tensor]:
        return self.space.box(self.device())

    def origin(self) -> Tensor | None:
        return self.space.origin()

    def energy(self, x: Tensor) -> Tensor:
        return self.space.energy(x)

    def control(self, x: Tensor) -> PiecewiseControl | None:
        return self.space.control(x)

    def check_search(self, trainer: str) -> None:
        self.space.check_search(trainer)


_NO_ROWS = "Mini-batches need a FlowObjective. Pass one, or drop batch_size."


@dataclass(frozen=True)
class _Function(Problem):
    function: Objective

    def __call__(self, x: Tensor) -> Tensor:
        return self.function(x)

    def device(self) -> torch.device | None:
        module = self.function
        held = chain(module.parameters(), module.buffers()) if isinstance(module, nn.Module) else ()
        return next((tensor.device for tensor in held if not tensor.is_cpu), None)


def as_problem(objective: Objective) -> Problem:
    """Wrap a plain callable. It is only ever called: its own ``box`` or ``energy`` is not ours."""
    return objective if isinstance(objective, Problem) else _Function(objective)
