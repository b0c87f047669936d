"""The directions in which an input can move the state."""

import numpy as np
import torch
from torch import Tensor

from kernode.controllability.collocation import SMALLEST
from kernode.controllability.modes import is_differentiated
from kernode.controllability.propagator import Propagator
from kernode.losses.scaling import norm


def reachable_basis(flow: Propagator) -> Tensor:
    """Return orthonormal columns ``(d, rank)`` that span the states reachable from 0.

    Their gradient is right for changes of the system that keep the rank.
    """
    basis = _find_basis(flow).detach()
    if not is_differentiated(flow.factor) or basis.shape[1] in (0, flow.dim):
        return basis
    # The same span, written as the basis plus a tilt that is 0 but moves with A and B.
    pushes = _balanced_pushes(flow)
    span = pushes.mT @ torch.linalg.qr(pushes.detach() @ basis).Q
    within = basis.mT @ span
    tilt = torch.linalg.solve(within, span - basis @ within, left=False)
    return torch.linalg.qr(basis + (tilt - tilt.detach())).Q


@torch.no_grad()
def _find_basis(flow: Propagator) -> Tensor:
    """An unstable mode can dwarf the others in the Gramian, so that is not consulted."""
    if flow.inputs is None:
        return flow.identity
    # Half precision's own rounding would dismiss couplings of several percent.
    tolerance = max(1e-12, 8 * torch.finfo(torch.promote_types(flow.dtype, torch.float32)).eps)
    if not flow.varying:
        terms = flow.terms(np.array([flow.t_start]))
        basis = _krylov_basis(terms.rate[0].detach(), terms.inputs[0].detach(), tolerance)
    elif (torch.linalg.matrix_rank(flow.backward.inputs, rtol=tolerance) == flow.dim).any():
        return flow.identity
    else:
        _, values, rows = torch.linalg.svd(_balanced_pushes(flow), full_matrices=False)
        basis = rows[values > tolerance * values[0]].mT
    return flow.identity if basis.shape[1] == flow.dim else basis


def _balanced_pushes(flow: Propagator) -> Tensor:
    """Return the columns of ``R(T, t) B(t)`` as rows, each scaled by what sets its rounding."""
    path = flow.backward
    scale = path.values.detach().abs().amax((2, 3), keepdim=True)
    strength = path.inputs.detach().abs().amax((0, 1, 2))
    inputs = path.inputs / strength.where(strength > SMALLEST, torch.inf)
    # Where the flow has all but underflowed, its direction is no longer accurate.
    return (inputs.mT @ (path.values / scale.where(scale > SMALLEST, torch.inf))).flatten(0, 2)


def _krylov_basis(rate: Tensor, inputs: Tensor, tolerance: float) -> Tensor:
    """Span ``B, AB, A²B, …`` block by block, since the powers themselves would align."""
    tiny = torch.finfo(rate.dtype).tiny
    rate = rate / torch.linalg.matrix_norm(rate, 2).clamp(min=tiny)
    basis, block = rate[:, :0], inputs / norm(inputs.mT).clamp(min=tiny)
    while block.shape[1] and basis.shape[1] < len(rate):
        # A second pass removes what rounding left of the first.
        for _ in range(2):
            block = block - basis @ (basis.mT @ block)
        directions, values, _ = torch.linalg.svd(block, full_matrices=False)
        new = directions[:, values > tolerance]
        basis, block = torch.cat([basis, new], 1), rate @ new
    return basis
