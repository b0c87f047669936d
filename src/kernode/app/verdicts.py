"""Warnings about a result that the user should not take at face value."""

import logging

import torch
from torch import Tensor

from kernode.training import ControlSpace
from kernode.training.space import Space

log = logging.getLogger(__name__)
# Nearer than this share of the box is on its bound, and within this share of a baseline is a tie.
_NEAR, _TIE = 1e-6, 1e-3


def warn_on_bounds(space: Space, x: Tensor) -> None:
    """Say how many of the parameters ``x`` ``(n,)`` ended on a bound; fixed ones do not count."""
    lower, upper = space.box(x.device)
    slack = _NEAR * (upper - lower).nan_to_num(posinf=1.0)
    held = (torch.minimum(x - lower, upper - x) <= slack) & (lower < upper)
    if not isinstance(space, ControlSpace):
        if held.any():
            log.warning(
                "Warning: %d of %d parameters ended on a bound, so a better field may lie "
                "outside. Raise model.radius to find out.",
                *(int(held.sum()), space.size),
            )
        return
    for name, entries in zip("wb", space.split(held), strict=True):
        if count := int(entries.sum()):
            log.warning(
                "Warning: %d of %d entries of %s ended on a bound, so a better control may lie "
                "outside. Widen model.%s_bounds to find out.",
                *(count, entries.numel(), name, name),
            )


def warn_if_worse(
    name: str, ours: float, rival: str, theirs: float, advice: str, floor: float = 0.0
) -> None:
    """Say so if the error ``ours`` exceeds a baseline's, by more than a tie and than ``floor``."""
    if ours - theirs > max(_TIE * abs(theirs), floor):
        log.warning(
            "Warning: %s is %.4g, worse than the baseline: %s has %.4g. %s",
            *(name, ours, rival, theirs, advice),
        )


def root_mean_square(errors: Tensor) -> Tensor:
    """Reduce the first axis, without overflow."""
    largest = errors.abs().amax(0).clamp_min(torch.finfo(errors.dtype).tiny)
    return largest * (errors / largest).square().mean(0).sqrt()
