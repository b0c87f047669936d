"""The objective that joins a space of controls, a flow and a criterion."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kernode.errors import InputError
from kernode.training.criteria import Supervised
from kernode.training.flows import Flow, ParticleFlow
from kernode.training.space import ControlSpace

# Final states of more numbers than this are computed a few controls at a time.
_CHUNK_NUMBERS = 2**23


@dataclass(frozen=True)
class FlowObjective:
    """Maps parameters ``(P, n)`` to losses ``(P,)``; no row depends on another.

    Args:
        space: Turns parameters into controls, and bounds them.
        flow: A ``ParticleFlow`` or a ``DensityFlow``.
        initial: Samples ``(M, d)``, or densities, to suit the flow.
        criterion: Maps final states ``(P, *initial.shape)`` to ``(P,)``.

    Example:
        >>> from kernode.training import Regression
        >>> x = torch.ones(4, 1)
        >>> objective = FlowObjective(ControlSpace(1), ParticleFlow(), x, Regression(3 * x))
        >>> objective(torch.zeros(2, 2))
        tensor([4., 4.])
    """

    space: ControlSpace
    flow: Flow
    initial: Tensor
    criterion: Callable[[Tensor], Tensor]

    def __call__(self, x: Tensor) -> Tensor:
        if x.ndim != 2:
            raise InputError(f"Parameters must have shape (P, n), not {tuple(x.shape)}.")
        chunks = x.split(max(1, _CHUNK_NUMBERS // max(1, self.initial.numel())))
        return torch.cat([self.criterion(self.final(chunk)) for chunk in chunks])

    def final(self, x: Tensor) -> Tensor:
        """Return the final states ``(P, *initial.shape)`` for parameters ``(P, n)``."""
        return self.flow.advance(self.space, x, self.initial)

    def subset(self, rows: Tensor) -> "FlowObjective":
        """Return the objective on some of the samples, for a mini-batch or a validation split."""
        if not isinstance(self.flow, ParticleFlow):
            raise InputError(
                "A density has no rows to take mini-batches or a validation set from. Drop "
                "batch_size and validation_fraction, or use a particle model."
            )
        criterion = self.criterion
        if isinstance(criterion, Supervised):
            criterion = criterion.subset(rows)
        return replace(self, initial=self.initial[rows], criterion=criterion)

    def scored_on(self, held_out: "FlowObjective") -> Callable[[Tensor], Tensor]:
        """Return the loss on ``held_out`` under the read-out that this objective's samples fit."""
        fitted, scored = self.criterion, held_out.criterion
        if isinstance(fitted, Supervised) and isinstance(scored, Supervised):
            return lambda x: scored.score(held_out.final(x), fitted.fit(self.final(x)))
        return held_out

    def window(self, first: int, stop: int, state: Tensor) -> "FlowObjective":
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
