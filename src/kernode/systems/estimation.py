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
# Three standard deviations, squared.
_UNLIKELY = 9.0


class Experience(NamedTuple):
    """What training showed, in scaled units.

    Attributes:
        states: A sample of the states that were visited ``(R, d)``.
        openings: Those at which the runs began, if there were enough to tell ``(G, d)``.
        noise: The standard deviation of each output's measurements ``(p,)``.
        drift: How far the state strays from the law in one unit of time ``()``.
        lowest: The least value of each input ``(k,)``, in the data's units.
        highest: Likewise the greatest.
    """

    states: Tensor
    openings: Tensor
    noise: Tensor
    drift: Tensor
    lowest: Tensor
    highest: Tensor

    def likely_states(self, tracks: Sequence[Track]) -> Tensor:
        """Return the outputs at all nodes, with the hidden states that usually go with them."""
        (mean, factor), count = spread(self.states), len(self.noise)
        outputs = torch.cat([interpolated(t.times, t.times, t.outputs) for t in tracks])
        whitened = torch.linalg.solve(factor[:count, :count], (outputs - mean[:count]).T)
        return mean + (factor[:, :count] @ whitened).T


def spread(states: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean ``(d,)`` of states ``(R, d)``, and their covariance's Cholesky factor."""
    mean = states.mean(0)
    covariance = (states - mean).T @ (states - mean) / len(states)
    return mean, torch.linalg.cholesky(covariance + torch.diag(torch.full_like(mean, 1e-3)))


def among(states: Tensor, measured: int) -> Belief:
    """Return the belief that a state's hidden part goes with its outputs as in ``states``."""
    mean, factor = spread(states)
    # An output that was measured needs no prior, which would only pull it toward the mean.
    trust = torch.full_like(mean, 1 / _OPENNESS)
    trust[:measured] = 1e-3
    return Belief(mean, trust[:, None] * torch.linalg.inv(factor))


@torch.no_grad()
def smoothed(law: Law, scheme: Scheme, seen: Experience, tracks: Sequence[Track]) -> list[Tensor]:
    """Return the most probable states ``(N, d)`` of each track, given its noise and drift.

    Experiments often begin alike, at rest for instance. A track whose history allows it is taken
    to begin as those of training did; any other may begin anywhere.
    """
    states, costs = _smoothed(law, scheme, seen, tracks)
    if not len(seen.openings) or law.dim == len(seen.noise):
        return states
    alike, their_costs = _smoothed(law, scheme, seen._replace(states=seen.openings), tracks)
    mean, factor = spread(seen.openings)
    firsts = torch.stack([own[0] for own in alike]) - mean
    near = torch.linalg.solve(factor, firsts.T).square().sum(0) < _UNLIKELY + 2 * law.dim
    chosen = (near & (their_costs < costs + _UNLIKELY)).tolist()
    return [a if picked else b for a, b, picked in zip(alike, states, chosen, strict=True)]


def _smoothed(
    law: Law, scheme: Scheme, seen: Experience, tracks: Sequence[Track]
) -> tuple[list[Tensor], Tensor]:
    """Return the states if each track begins among ``seen.states``, and each one's misfit."""
    windows, belief = Windows.of(tracks, law.units, 1), among(seen.states, len(seen.noise))
    x, sizes = seen.likely_states(tracks).flatten(), [len(track) for track in tracks]
    for drift in (seen.drift.clamp_min(_LOOSE_DRIFT), seen.drift):
        stiffness = 1 / (drift * windows.steps.sizes.T.clamp_min(1e-6).sqrt())
        problem = Shooting(law, scheme, windows, 1 / seen.noise, stiffness, None, True, belief)
        x = GaussNewton(12, 1e-3, 1e-6).fit(problem, start=x).x
    errors, jumps = problem.misfit(x)
    costs = (errors[0].square().sum(1) + jumps.square().sum(1)).split(sizes)
    return list(x.view(-1, law.dim).split(sizes)), torch.stack([cost.sum() for cost in costs])
