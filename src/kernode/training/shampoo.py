"""Shampoo (Gupta, Koren and Singer, 2018): steps that undo each weight matrix's correlations.

On a small network it needs several times fewer steps than Adam, at little more for each.
"""

from typing import Any

import torch
from torch import Tensor

from kernode.training.space import Space

_MOMENTUM, _MEMORY, _DAMPING = 0.9, 0.95, 1e-6
# The roots are renewed this often, and at each of the first steps.
_RENEW_EVERY, _FIRST_STEPS = 20, 10
# A longer side is left as it is: its root would cost more than the step.
_LONGEST_SIDE = 513


class Shampoo:
    """Turns gradients ``(n,)`` into directions, whose entries have a root mean square of 1."""

    def __init__(self, space: Space, like: Tensor, state: dict[str, Any] | None = None) -> None:
        self._blocks = [block.to(like.device) for block in _blocks(space)]
        self._steps: int = state["steps"] if state else 0
        self._kept: dict[str, Tensor] = {"momentum": torch.zeros_like(like)}
        for name, value in state["tensors"].items() if state else ():
            self._kept[name] = value.to(like, copy=True)

    def state(self) -> dict[str, Any]:
        """Return what the constructor goes on from."""
        return {"steps": self._steps, "tensors": {n: t.clone() for n, t in self._kept.items()}}

    def direction(self, slope: Tensor) -> Tensor:
        """Take one gradient, and return the direction to subtract."""
        momentum = self._kept["momentum"].lerp_(slope, 1 - _MOMENTUM)
        direction, tiny = torch.empty_like(slope), torch.finfo(slope.dtype).tiny
        for number, block in enumerate(self._blocks):
            gradient, step = slope.take(block), momentum.take(block)
            step = self._whitened(f"left{number}", gradient, step)
            step = self._whitened(f"right{number}", gradient.T, step.T).T
            direction[block] = step / step.norm().clamp_min(tiny) * block.numel() ** 0.5
        self._steps += 1
        return direction

    def _whitened(self, name: str, gradient: Tensor, step: Tensor) -> Tensor:
        """Return ``step`` times the inverse root of the mean ``gradient @ gradient.T``."""
        side, kept = len(gradient), self._kept
        if not 1 < side <= _LONGEST_SIDE:
            return step
        if name not in kept:
            kept[name] = gradient.new_zeros(side, side)
        kept[name].addmm_(gradient, gradient.T, beta=_MEMORY)
        if self._steps < _FIRST_STEPS or self._steps % _RENEW_EVERY == 0:
            values, vectors = torch.linalg.eigh(kept[name].double().nan_to_num(0, 0, 0))
            shares = values.clamp_min(0) / values[-1].clamp_min(1e-300)
            kept[f"{name}_root"] = ((vectors * (shares + _DAMPING).rsqrt()) @ vectors.T).to(step)
        return kept[f"{name}_root"] @ step


def _blocks(space: Space) -> list[Tensor]:
    """Return matrices of positions in the parameter vector; a bias joins its weight's."""
    blocks: dict[str, Tensor] = {}
    for name, places in space.named(torch.arange(space.size)).items():
        matrix = places.reshape(len(places) if places.ndim else 1, -1)
        weight = blocks.get(owner := name.removesuffix("bias") + "weight")
        if weight is not None and len(weight) == len(matrix):
            blocks[owner] = torch.cat([weight, matrix], 1)
        else:
            blocks[name] = matrix.contiguous()
    return list(blocks.values())
