"""What the two policies of a search share: the one that models the loss, and that of outputs."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernode.surrogate.design import Box
from kernode.surrogate.state import SearchState

#: The trust region's first size, in the frame's coordinates.
FIRST_RADIUS = 0.25
#: A relative gain that counts as none.
STALL = 1e-9
# Bounds this far apart usually stand for "unknown", and say less than the parameter's units do.
_VAGUE_WIDTH = 1e3


class Policy(ABC):
    """Chooses points. It keeps nothing between calls but its settings."""

    batch_size: int

    def __init__(self, box: Box, settings: dict[str, Any]) -> None:
        self.box, self.settings, self.dim = box, settings, len(box.width)
        self.noisy = settings["noise"] != 0

    @abstractmethod
    def first_points(self, start: Tensor) -> Tensor:
        """Return the points to evaluate before any choice, given the user's ``(S, n)``."""

    @abstractmethod
    def propose(self, state: SearchState) -> tuple[SearchState, bool]:
        """Judge the last batch, and return the state with the next one pending.

        With it comes whether a descent has converged, so that the next batch is a restart.
        """

    def begin(self, start: Tensor) -> SearchState:
        """Return the state before any evaluation."""
        return SearchState(
            self.settings,
            points=start[:0],
            values=start.new_zeros(0),
            gradients=start.new_zeros(0, self.box.dim * self.settings["use_gradients"]),
            outputs=start.new_zeros(0, 0),
            pending=self.first_points(start),
            frame=start.new_zeros(0, self.dim),
            origin=0,
            radius=FIRST_RADIUS,
            hyperparameters=start.new_zeros(0),
            trial={},
        )

    def landmarks(self) -> Tensor:
        """Return the box's middle, and the same with 0 along each vague axis, ``(2, n)``."""
        box = self.box
        middle = box.from_unit(box.lower.new_full((1, self.dim), 0.5))
        vague = box.upper - box.lower >= _VAGUE_WIDTH
        return torch.cat([middle, middle.where(~vague, 0.0).clamp(box.lower, box.upper)])

    def stalled(self, state: SearchState, best: float, first: int | None = None) -> bool:
        """Return whether ``best`` is hardly below what was known a while ago, from ``first`` on."""
        patience = max(4 + 2 * self.dim, 3 * self.batch_size)
        if len(state.values) - state.origin <= patience + self.dim + 3 or self.noisy:
            return False
        values = state.values.where(state.values.isfinite(), torch.inf)
        progress = float(values[state.origin if first is None else first : -patience].min()) - best
        return bool(progress <= STALL * abs(best) + 0.02 * (best - float(values.min())))

    def generator(self, evaluations: int) -> np.random.Generator:
        """Return the generator of the choice made after so many evaluations."""
        return np.random.default_rng([self.settings["seed"], evaluations])


def far_points(taken: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Return points of the unit cube, each as far as possible from ``taken`` and those before."""
    dim = taken.shape[1]
    pool = torch.from_numpy(rng.random((64 + 4 * dim, dim))).clone()
    clearance, chosen = torch.cdist(pool, taken).amin(1), []
    for _ in range(count):
        chosen.append(pool[clearance.argmax()])
        clearance = clearance.minimum((pool - chosen[-1]).norm(dim=1))
    return torch.stack(chosen)


def descent(state: SearchState, design: Tensor, frame: Tensor) -> SearchState:
    """Return the state in which a new descent starts with the points ``design``."""
    return replace(
        state,
        pending=design,
        frame=frame,
        origin=len(state.values),
        radius=FIRST_RADIUS,
        hyperparameters=state.hyperparameters[:0],
        trial={},
    )
