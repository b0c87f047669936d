"""Hand a solver's steps to the kernels, if they apply and pay."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kernode.kernels.cost import DensityWork
from kernode.kernels.rule import fuses, tensor_obstacle

Counts = NDArray[np.int64]
Definition = Callable[[Tensor, Tensor, Counts], Tensor]


class Cells(NamedTuple):
    """A scheme, by name, on a mesh of ``cells``."""

    scheme: str
    cells: tuple[int, ...]
    boundary: str

    @property
    def shape(self) -> tuple[int, ...]:
        """The cells and any sinks."""
        return tuple(count + (self.boundary == "outflow") for count in self.cells)


def fuses_densities(backend: str, work: DensityWork, density: Tensor, gradients: bool) -> bool:
    """Return whether a whole solve takes its steps by ``density_steps``."""
    variant = work.scheme, len(work.cells), density.dtype, gradients
    obstacle = tensor_obstacle(density) if work.has_kernel else f"{work.scheme} has no kernel"
    return fuses(backend, obstacle, work, _rehearse, *variant)


def density_steps(
    mesh: Cells, state: Tensor, shares: Tensor, counts: Counts, definition: Definition
) -> Tensor:
    """Return ``definition(state, shares, counts)``, and leave to it what no kernel can read."""
    if tensor_obstacle(state, shares) or shares.dtype != state.dtype:
        return definition(state, shares, counts)
    from kernode.kernels.density.autograd import fused_steps

    return fused_steps(mesh, state, shares, counts, definition)


def _rehearse(scheme: str, dim: int, dtype: torch.dtype, gradients: bool) -> None:
    from kernode.kernels.density.autograd import rehearse

    rehearse(Cells(scheme, (4,) * dim, "wall"), dtype, gradients)
