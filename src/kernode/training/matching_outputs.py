"""Take a loss between measures apart, into a sum of squares and a small remainder."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from kernode import losses
from kernode.losses.measures import Atoms, Measure, prepare
from kernode.training.problem import Composite, sum_of_squares


def matching_outputs(
    distance: Callable[[Any, Any], Tensor], measure: Callable[[Tensor], Measure], target: Any
) -> Composite | None:
    """Return the parts of ``distance(measure(final), target)``, if it is one that has them.

    The last output is what the squares of the others leave of the loss, so the parts give the
    loss exactly, whatever the weights, the sizes and the mass that a grid has lost.
    """
    function, options = distance, {}
    if isinstance(distance, partial) and not distance.args:
        function, options = distance.func, distance.keywords
    if function is losses.expected_loss and options.get("ell") == "squared":
        residuals, rooted = _offsets, False
    elif (
        function in (losses.wasserstein, losses.sliced_wasserstein)
        and options.get("p", 2) == 2
        and prepare(target, target)[0].dim == 1
    ):
        residuals, rooted = _quantile_gaps, not options.get("power")
    else:
        return None

    def outputs(final: Tensor) -> Tensor:
        squared = residuals(*prepare(measure(final), target)[:2])
        loss = distance(measure(final), target).to(squared)
        rest = (loss.square() if rooted else loss) - sum_of_squares(squared)
        return torch.cat([squared, rest[..., None]], -1)

    def outer(parts: Tensor) -> Tensor:
        loss = sum_of_squares(parts[..., :-1]) + parts[..., -1]
        return loss.clamp_min(torch.finfo(loss.dtype).tiny).sqrt() if rooted else loss

    return Composite(outputs, outer)


def _offsets(mu: Atoms, nu: Atoms) -> Tensor:
    """Return how far each sample, or a density's mean, lies from the target's mean."""
    centre = (nu.points * nu.shares[..., None]).sum(-2, keepdim=True)
    if mu.grid is None:
        return ((mu.points - centre) / mu.size**0.5).flatten(-2)
    return ((mu.points - centre) * mu.shares[..., None]).sum(-2)


def _quantile_gaps(mu: Atoms, nu: Atoms) -> Tensor:
    levels = (torch.arange(mu.size).to(mu.points) + 0.5) / mu.size
    return (_quantiles(mu, levels) - _quantiles(nu, levels)) / mu.size**0.5


def _quantiles(measure: Atoms, levels: Tensor) -> Tensor:
    places, shares = torch.broadcast_tensors(measure.points[..., 0], measure.shares)
    places, order = places.sort(-1)
    shares = shares.gather(-1, order)
    through, levels = shares.cumsum(-1), levels.expand(*shares.shape[:-1], -1).contiguous()
    index = torch.searchsorted(through, levels).clamp_max(measure.size - 1)
    if measure.grid is None:
        return places.gather(-1, index)
    unused = (through.gather(-1, index) - levels) / shares.gather(-1, index)
    return places.gather(-1, index) + (0.5 - unused) * measure.grid.spacing[0]
