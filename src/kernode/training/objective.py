"""The objective that joins a space of fields, a flow and a criterion."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Generic, Self

import torch
from torch import Tensor

from kernode.errors import InputError
from kernode.training.criteria import as_criterion
from kernode.training.flows import Flow
from kernode.training.problem import Composite, Objective, SpaceProblem
from kernode.training.space import ControlSpace, Space

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    SpaceT = TypeVar("SpaceT", bound=Space, default=ControlSpace)
else:  # Python's own takes a default only from 3.13.
    from typing import TypeVar

    SpaceT = TypeVar("SpaceT")

# Final states of more numbers than this are computed a few controls at a time.
_CHUNK_NUMBERS = 2**23


@dataclass(frozen=True)
class FlowObjective(SpaceProblem, Generic[SpaceT]):
    """Maps parameters ``(P, n)`` to losses ``(P,)``; no row depends on another.

    Args:
        space: Turns parameters into fields, and bounds them.
        flow: A ``ParticleFlow`` or a ``DensityFlow``.
        initial: Samples ``(M, d)``, or densities, to suit the flow.
        criterion: Maps final states ``(P, *initial.shape)`` to ``(P,)``.

    Example:
        >>> from kernode.training import ParticleFlow, Regression
        >>> x = torch.ones(4, 1)
        >>> objective = FlowObjective(ControlSpace(1), ParticleFlow(), x, Regression(3 * x))
        >>> objective(torch.zeros(2, 2))
        tensor([4., 4.])
    """

    space: SpaceT
    flow: Flow
    initial: Tensor
    criterion: Callable[[Tensor], Tensor]

    def __call__(self, x: Tensor) -> Tensor:
        return self._of_final(self.criterion, x)

    def _of_final(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        if x.ndim != 2:
            raise InputError(f"Parameters must have shape (P, n), not {tuple(x.shape)}.")
        chunks = x.split(max(1, _CHUNK_NUMBERS // max(1, self.initial.numel())))
        return torch.cat([function(self.final(chunk)) for chunk in chunks])

    def final(self, x: Tensor) -> Tensor:
        """Return the final states ``(P, *initial.shape)`` for parameters ``(P, n)``."""
        return self.flow.advance(self.space, x, self.initial)

    def device(self) -> torch.device:
        return self.initial.device

    def composite(self) -> Composite | None:
        parts = as_criterion(self.criterion).composite()
        return parts and Composite(partial(self._of_final, parts.outputs), parts.outer)

    def count_rows(self) -> int:
        return self.flow.count_rows(self.initial)

    def subset(self, rows: Tensor) -> Self:
        self.count_rows()  # Refuses a state that has none.
        criterion = as_criterion(self.criterion).subset(rows)
        return replace(self, initial=self.initial[rows], criterion=criterion)

    def scored_on(self, held_out: Self) -> Objective:
        """Return the loss on ``held_out`` under the read-out that this objective's samples fit."""
        fitted, scored = as_criterion(self.criterion), as_criterion(held_out.criterion)
        if fitted.has_readout and scored.has_readout:
            return lambda x: scored.score(held_out.final(x), fitted.fit(self.final(x)))
        return held_out

    def in_pieces(self) -> Self:
        return self

    def window(self, first: int, stop: int, state: Tensor) -> Self:
        """Return the objective of the pieces ``first`` to ``stop - 1``, starting from ``state``."""
        flow = self.flow
        if flow.steps is not None:
            if flow.steps % self.space.pieces:
                raise InputError(
                    f"To plan piece by piece, steps={flow.steps} must be a multiple of "
                    f"pieces={self.space.pieces}. Change either."
                )
            flow = replace(flow, steps=flow.steps // self.space.pieces * (stop - first))
        return replace(self, space=self.space.window(first, stop), flow=flow, initial=state)
