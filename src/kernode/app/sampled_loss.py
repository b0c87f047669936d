"""The paper's Monte Carlo estimate of the mean-field loss, and the true loss behind it."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from kernode import losses
from kernode.training import FlowObjective, Matching
from kernode.training.base import derive_seed, generator

_NOISE_DRAWS = 30


@dataclass(frozen=True)
class SampledLoss:
    """Seeds each estimate by its measure, so batching and resuming leave its noise alone."""

    samples: int
    repeats: int
    seed: int

    def __call__(self, mu: Any, nu: Any) -> Tensor:
        on_grid = isinstance(mu, losses.GridMeasure)
        estimates = []
        for state in mu.density if on_grid else mu:
            # Single precision hides the last bits, which may differ between backends.
            content = hashlib.sha256(state.detach().float().cpu().numpy().tobytes()).digest()
            estimates.append(
                losses.sampled_expected_loss(
                    losses.GridMeasure(mu.grid, state) if on_grid else state,
                    nu,
                    samples=self.samples,
                    repeats=self.repeats,
                    generator=generator(self.seed, int.from_bytes(content[:8])),
                )
            )
        return torch.stack(estimates)


def true_objective(objective: FlowObjective) -> FlowObjective:
    """Return the objective with quadrature in place of any sampling."""
    criterion = objective.criterion
    if isinstance(criterion, Matching) and isinstance(criterion.distance, SampledLoss):
        return replace(objective, criterion=replace(criterion, distance=losses.expected_loss))
    return objective


@torch.no_grad()
def sampling_noise(objective: FlowObjective) -> float:
    """Return the standard deviation of a sampled loss at the initial state; it needs no solve."""
    criterion = objective.criterion
    assert isinstance(criterion, Matching) and isinstance(criterion.distance, SampledLoss)
    loss = criterion.distance
    estimates = [
        replace(criterion, distance=replace(loss, seed=derive_seed(loss.seed, draw)))(
            objective.initial[None]
        )
        for draw in range(_NOISE_DRAWS)
    ]
    return float(torch.cat(estimates).std())
