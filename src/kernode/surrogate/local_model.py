"""A GP of the points nearest to a centre, in coordinates that follow their scale."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from kernode.surrogate.likelihood import Evidence, Hyperparameters

# The most values in a local GP, and the most rows when gradients are observed too.
_MOST_POINTS, _MOST_ROWS = 250, 320
# A value this many typical rises above the best would flatten all the others.
_OUTLIER = 1e4
_HORIZON, _FIT_STEPS = 10, 15


class History(NamedTuple):
    """Evaluations in the search's frame. A failed one has an infinite value."""

    points: Tensor
    values: Tensor
    gradients: Tensor | None


class LocalModel:
    """The loss near ``history.points[centre]``, as a function of ``z = offset / extent``.

    Rescaling as the points close in keeps the kernel matrix's rounding below the differences
    that matter, so the search can converge to many digits.

    Attributes:
        members: The indices in ``history`` of the points that it holds.
        walls: The nearest points at which the loss failed.
        flat: Whether all its values are equal.
        hyperparameters: What the next model starts from, as its ``previous``.
        noise: The standard deviation of the values, given or learned.
    """

    def __init__(
        self,
        history: History,
        centre: int,
        radius: float,
        kernel: str,
        noise: float | None,
        previous: Tensor,
    ) -> None:
        self.centre = history.points[centre]
        dim, offsets = len(self.centre), history.points - self.centre
        distances = offsets.norm(dim=1)
        nearest = distances.argsort(stable=True)
        # After a zoom, the points from before it lie too far off to say anything.
        nearest = nearest[distances[nearest] <= _HORIZON * math.sqrt(dim) * max(radius, 1)]
        failed = history.values[nearest].isinf()
        size = _window_size(dim, history.gradients is not None, noisy=noise != 0)
        self.members = members = _without_outliers(nearest[~failed][:size], history.values)
        self.walls = history.points[nearest[failed][: 4 * dim]]
        self.extent = max(float(distances[members].max()), radius)

        values, gradients = history.values[members], None
        if history.gradients is not None and history.gradients[members].isfinite().all():
            gradients = history.gradients[members] * self.extent
        # High values may be fitted loosely, so that a steep wall does not bend the valley floor.
        excess = values - values.min()
        patterns = [(excess / excess.max().clamp_min(1e-300)).square()]
        if noise is None:
            patterns.append(torch.ones_like(values))
        known = torch.full_like(values, noise) if noise else None
        points = offsets[members] / self.extent
        evidence = Evidence(kernel, points, values, gradients, known, patterns)
        self.flat = evidence.constant

        fresh, shift = evidence.guess(1.0, error=1e-6), math.log(self.extent)
        guesses = [fresh]
        if len(previous) == len(torch.cat(fresh)):
            for variances in (previous[dim:], fresh.variances):
                guesses.append(Hyperparameters(previous[:dim] - shift, variances))
        _, found = evidence.maximise(min(guesses, key=evidence.cost), _FIT_STEPS)
        self.hyperparameters = torch.cat([found.lengths + shift, found.variances])
        self.process = evidence.condition(found)
        self.posterior = self.process.posterior
        least = float(self.posterior.diagonal[: len(values)].min())
        self.noise = self.process.scale * math.sqrt(least) if noise is None else noise

    def coordinates(self, unit: Tensor) -> Tensor:
        """Map points in the search's frame to the GP's coordinates."""
        return (unit - self.centre) / self.extent


def _window_size(dim: int, gradients: bool, noisy: bool) -> int:
    """Return how many points a local GP holds: a few times what fixes a quadratic, but bounded."""
    if gradients:
        size = max(2, min(6 + dim, _MOST_ROWS // (dim + 1)))
    else:
        size = min(3 * (dim + 1) * (dim + 2) // 2, _MOST_POINTS)
    return 3 * size if noisy else size


def _without_outliers(members: Tensor, values: Tensor) -> Tensor:
    # Halved, so that the difference of two huge values stays finite.
    rises = values[members] / 2 - values[members].min() / 2
    positive = rises[rises > 0]
    return members[rises <= _OUTLIER * positive.median()] if len(positive) else members
