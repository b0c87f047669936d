"""The directions in which an input can move the state."""

import numpy as np
import torch
from torch import Tensor

from kernode.controllability.propagator import Propagator


@torch.no_grad()
def reachable_basis(flow: Propagator) -> Tensor:
    """Return orthonormal columns ``(d, rank)`` that span the states reachable from 0.

    An unstable mode can dwarf the others in the Gramian, so that is consulted last.
    """
    if flow.inputs is None:
        return flow.identity
    tolerance = max(1e-12, 8 * torch.finfo(flow.dtype).eps)
    if not flow.varying:
        terms = flow.terms(np.array([flow.t_start]))
        basis = _krylov_basis(terms.rate[0], terms.inputs[0], tolerance)
    elif (torch.linalg.matrix_rank(flow.backward.inputs, rtol=tolerance) == flow.dim).any():
        return flow.identity
    else:
        _, values, rows = torch.linalg.svd(flow.factor, full_matrices=False)
        basis = rows[values > tolerance * values[0]].mT
    return flow.identity if basis.shape[1] == flow.dim else basis


def _krylov_basis(rate: Tensor, inputs: Tensor, tolerance: float) -> Tensor:
    """Span ``B, AB, A²B, …`` block by block, since the powers themselves would align."""
    tiny = torch.finfo(rate.dtype).tiny
    rate = rate / torch.linalg.matrix_norm(rate, 2).clamp(min=tiny)
    basis, block = rate[:, :0], inputs / torch.linalg.vector_norm(inputs, dim=0).clamp(min=tiny)
    while block.shape[1] and basis.shape[1] < len(rate):
        # A second pass removes what rounding left of the first.
        for _ in range(2):
            block = block - basis @ (basis.mT @ block)
        directions, values, _ = torch.linalg.svd(block, full_matrices=False)
        new = directions[:, values > tolerance]
        basis, block = torch.cat([basis, new], 1), rate @ new
    return basis
