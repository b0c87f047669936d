"""Read a tensor's values on the host, also under ``torch.func``."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kernode.numerics import transforms


def on_host(values: Tensor) -> NDArray[Any]:
    """Return the values as an array; a batch of ``vmap`` raises ``RuntimeError``."""
    # Under torch.func, a tensor has no memory that NumPy could share.
    return np.array(values.detach().tolist())


def worst(values: Tensor) -> Tensor:
    """Return the largest values over every batch of ``vmap``, which a check may branch on."""
    return _Largest.apply(values.detach()) if "Vmap" in transforms() else values


def anywhere(faults: Tensor) -> bool:
    """Return whether any entry is true, in any member of a batch of ``vmap``."""
    return bool(worst(faults.any()))


class _Largest(torch.autograd.Function):
    """The identity, with a rule for ``vmap`` that sees the whole batch."""

    @staticmethod
    def forward(values: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None], values: Tensor) -> tuple[Tensor, None]:
        return _Largest.apply(values if axes[0] is None else values.amax(axes[0])), None
