"""The user's loss of the outputs: its values, its gradients, and whether it is a sum of squares."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernode.errors import InputError
from kernode.surrogate.checks import as_double

Array = np.ndarray


class Expansion(NamedTuple):
    """The loss around some outputs. All arrays are ``(m,)``.

    Attributes:
        gradient: The loss's.
        curvature: The Hessian's diagonal if the loss is a sum of convex parabolas and lines, one
            for each output, as every weighted sum of squares is. Otherwise ``None``.
        weights: Factors that make the outputs' changes comparable in their effect on the loss.
    """

    gradient: Array
    curvature: Array | None
    weights: Array


class Outer:
    """Calls ``function`` on float64 outputs ``(P, m)`` that lie on ``device``."""

    def __init__(self, function: Callable[[Tensor], Tensor], device: torch.device) -> None:
        self.function, self.device = function, device

    def losses(self, outputs: Tensor) -> Tensor:
        """Return the losses ``(P,)`` of evaluated outputs; NaN where any of them is not finite."""
        usable = outputs.isfinite().all(1)
        values = torch.full_like(outputs[:, 0], torch.nan)
        if usable.any():
            values[usable] = self._traced(outputs[usable])[0]
        return values

    def __call__(self, outputs: Array) -> tuple[Array, Array]:
        """Return losses ``(P,)`` and gradients ``(P, m)`` of outputs that are only predicted."""
        try:
            values, gradients = self._traced(torch.from_numpy(outputs))
        except (ValueError, torch.linalg.LinAlgError):
            # A prediction may leave the function's domain, as a negative rate does a likelihood's.
            return np.full(len(outputs), np.nan), np.full_like(outputs, np.nan)
        return values.numpy(), gradients.numpy()

    def _traced(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            leaf, gradients = outputs.to(self.device, copy=True).requires_grad_(), None
            losses = self.function(leaf.clone())
            values = as_double("The result of outer", losses)
            if values.shape != outputs.shape[:1]:
                raise InputError(
                    f"outer must map outputs (..., m) to losses (...), but {tuple(outputs.shape)} "
                    f"gave {tuple(values.shape)}. Reduce the last axis only, as in "
                    "lambda y: y.square().sum(-1)."
                )
            if isinstance(losses, Tensor) and losses.requires_grad:
                (gradients,) = torch.autograd.grad(losses.sum(), leaf, allow_unused=True)
        if gradients is None:
            raise InputError(
                "outer must be differentiable by autograd. Write it in torch without detaching, "
                "or let the objective return the loss and drop outer."
            )
        return values, gradients.cpu().contiguous()

    def expand(self, outputs: Array, changes: Array, rng: np.random.Generator) -> Expansion:
        """Examine the loss at ``outputs`` ``(m,)``, over the range of ``changes`` ``(N, m)``."""
        span = np.take_along_axis(changes, np.abs(changes).argmax(0)[None], 0)[0]
        # Each output goes a share of its own, which shows up any coupling between them.
        shares = rng.uniform(0.2, 0.8, len(outputs))
        here, far, near = np.nan_to_num(
            self(outputs + np.stack([0 * span, span, shares * span]))[1], posinf=0, neginf=0
        )
        varies = span != 0
        span = np.where(varies, span, np.inf)
        rise, rounding = far - here, 1e-14 * (np.abs(here) + np.abs(far))
        curvature = np.where(np.abs(rise) > rounding, rise, 0) / span
        # Outputs are rounded too, and those far from 0 coarsely.
        rounding += 1e-15 * np.abs(curvature * outputs)
        straight = np.abs(near - here - shares * rise) <= 1e-6 * np.abs(rise) + rounding
        effect = np.where(curvature != 0, np.abs(curvature), np.abs(here / span))
        if (straight & (curvature >= 0))[varies].all():
            return Expansion(here, curvature, np.sqrt(effect))
        # An output that does not count here, as in a maximum, may count a step away.
        typical = np.mean(effect[varies] * span[varies] ** 2)
        return Expansion(here, None, np.sqrt(effect + 0.01 * typical / span**2))
