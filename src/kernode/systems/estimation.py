"""The state of a system, from a short history of its inputs and outputs."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from kernode.systems.guesses import interpolated
from kernode.systems.law import Law
from kernode.systems.newton import GaussNewton
from kernode.systems.shooting import Belief, Shooting, Windows
from kernode.systems.stepping import Scheme, Track

# Hidden states may lie this much further from their usual values than training showed.
_OPENNESS = 2.0
_LOOSE_DRIFT = 0.1


class Experience(NamedTuple):
    """What training showed, in scaled units.

    Attributes:
        states: A sample of the states that were visited ``(R, d)``.
        noise: The standard deviation of each output's measurements ``(p,)``.
        drift: How far the state strays from the law in one unit of time ``()``.
        lowest: The least value of each input ``(k,)``, in the data's units.
        highest: Likewise the greatest.
    """

    states: Tensor
    noise: Tensor
    drift: Tensor
    lowest: Tensor
    highest: Tensor

    def spread(self) -> tuple[Tensor, Tensor]:
        """Return the states' mean ``(d,)`` and the Cholesky factor of their covariance."""
        mean = self.states.mean(0)
        covariance = (self.states - mean).T @ (self.states - mean) / len(self.states)
        return mean, torch.linalg.cholesky(covariance + torch.diag(torch.full_like(mean, 1e-3)))

    def likely_states(self, tracks: Sequence[Track]) -> Tensor:
        """Return the outputs at all nodes, with the hidden states that usually go with them."""
        (mean, factor), count = self.spread(), len(self.noise)
        outputs = torch.cat([interpolated(t.times, t.times, t.outputs) for t in tracks])
        whitened = torch.linalg.solve(factor[:count, :count], (outputs - mean[:count]).T)
        return mean + (factor[:, :count] @ whitened).T


@torch.no_grad()
def smoothed(law: Law, scheme: Scheme, seen: Experience, tracks: Sequence[Track]) -> list[Tensor]:
    """Return the most probable states ``(N, d)`` of each track, given its noise and drift."""
    windows, (mean, factor) = Windows.of(tracks, law.units, 1), seen.spread()
    # An output that was measured needs no prior, which would only pull it toward the mean.
    trust = torch.full_like(mean, 1 / _OPENNESS)
    trust[: len(seen.noise)] = 1e-3
    belief = Belief(mean, trust[:, None] * torch.linalg.inv(factor))
    x = seen.likely_states(tracks).flatten()
    for drift in (seen.drift.clamp_min(_LOOSE_DRIFT), seen.drift):
        stiffness = 1 / (drift * windows.steps.sizes.T.clamp_min(1e-6).sqrt())
        problem = Shooting(law, scheme, windows, 1 / seen.noise, stiffness, None, True, belief)
        x = GaussNewton(12, 1e-3, 1e-6).fit(problem, start=x).x
    return list(x.view(-1, law.dim).split([len(track) for track in tracks]))
