"""Sorting, gathering and chunking along the last axis, with batches that broadcast."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

# The most numbers that one chunk of pairwise work holds at a time.
CHUNK_NUMBERS = 2**21


def sort_order(values: Tensor) -> Tensor:
    """Return the indices that sort the last axis."""
    array = _as_array(values)
    return values.argsort(-1) if array is None else torch.from_numpy(np.argsort(array))


def sort_values(values: Tensor) -> Tensor:
    """Return ``values`` sorted along the last axis, differentiably."""
    array = None if values.requires_grad else _as_array(values)
    if array is None:
        return values.gather(-1, sort_order(values))
    return torch.from_numpy(np.sort(array))


def _as_array(values: Tensor) -> np.ndarray | None:
    """Return a view for NumPy, whose vectorised sort is several times faster than torch's."""
    if values.device.type != "cpu" or values.dtype not in (torch.float32, torch.float64):
        return None
    # Tensors under torch.func and forward-mode differentiation must stay in torch.
    try:
        if torch.autograd.forward_ad.unpack_dual(values).tangent is not None:
            return None
        return values.detach().contiguous().numpy()
    except RuntimeError:
        return None


def expand_batches(*tensors: Tensor) -> list[Tensor]:
    """Broadcast every axis but the last."""
    batch = np.broadcast_shapes(*(tensor.shape[:-1] for tensor in tensors))
    return [tensor.expand(*batch, tensor.shape[-1]) for tensor in tensors]


def pick(values: Tensor, index: Tensor) -> Tensor:
    """Gather along the last axis."""
    values, index = expand_batches(values, index)
    return values.gather(-1, index)


def count_below(ordered: Tensor, values: Tensor, inclusive: bool) -> Tensor:
    """Count the entries of ``ordered`` below each value."""
    if ordered.ndim > 1:
        ordered, values = expand_batches(ordered, values)
    return torch.searchsorted(ordered.contiguous(), values.contiguous(), right=inclusive)


def cumulative(values: Tensor) -> Tensor:
    """Return running sums ``(..., N + 1)`` that start at 0."""
    return torch.nn.functional.pad(values.cumsum(-1), (1, 0))


def in_chunks(work: Callable[[slice], Tensor], count: int, numbers_each: int) -> Tensor:
    """Join ``work`` over slices of ``range(count)`` along the last axis.

    The backward pass recomputes each chunk, so it too holds only one at a time.
    """
    size = max(1, CHUNK_NUMBERS // max(1, numbers_each))
    if size >= count:
        return work(slice(None))
    parts = [slice(start, start + size) for start in range(0, count, size)]
    if not torch.is_grad_enabled():
        return torch.cat([work(part) for part in parts], -1)
    return torch.cat([checkpoint(work, part, use_reentrant=False) for part in parts], -1)
