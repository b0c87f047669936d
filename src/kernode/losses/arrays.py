"""Sorting, gathering and chunking along the last axis, with batches that broadcast."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from kernode.errors import UnsupportedError
from kernode.numerics import has_tangent, is_eager, is_recording, transforms

# The most numbers that one chunk of pairwise work holds at a time.
CHUNK_NUMBERS = 2**21


def can_branch() -> bool:
    """Return whether Python may read values, which tracers and ``vmap`` do not allow."""
    return not (torch.compiler.is_compiling() or is_recording() or "Vmap" in transforms())


def sort_order(values: Tensor) -> Tensor:
    """Return the indices that sort the last axis."""
    array = _as_array(values.detach())
    return values.argsort(-1) if array is None else torch.from_numpy(np.argsort(array))


def merge_order(values: Tensor) -> Tensor:
    """Return the indices that merge the sorted runs along the last axis, keeping ties in order."""
    array = _as_array(values)
    if array is None:
        return values.argsort(dim=-1, stable=True)
    return torch.from_numpy(np.argsort(array, kind="stable"))


def sort_values(values: Tensor) -> Tensor:
    """Return ``values`` sorted along the last axis, differentiably."""
    array = None if values.requires_grad else _as_array(values)
    if array is None:
        return values.gather(-1, sort_order(values))
    return torch.from_numpy(np.sort(array))


def _as_array(values: Tensor) -> np.ndarray | None:
    """Return a view for NumPy, whose vectorised sort is several times faster than torch's."""
    usable = values.device.type == "cpu" and is_eager(values)
    return values.detach().contiguous().numpy() if usable else None


def expand_batches(first: Tensor, second: Tensor) -> list[Tensor]:
    """Broadcast every axis but the last."""
    if not is_recording() and first.shape[:-1] == second.shape[:-1]:
        return [first, second]
    batch = torch.broadcast_tensors(first[..., :1], second[..., :1])[0].shape[:-1]
    return [tensor.expand(*batch, -1) for tensor in (first, second)]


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


def in_chunks(
    work: Callable[[Tensor], Tensor],
    rows: Tensor,
    numbers_each: int,
    *others: Tensor,
    trusted: bool = True,
) -> Tensor:
    """Join ``work`` on chunks of ``rows`` ``(..., N, d)`` along the last axis of its results.

    The backward pass recomputes each chunk, so it too holds only one at a time. ``others`` are
    the further tensors that ``work`` reads. Unless ``trusted``, it is checked to repeat itself.
    """
    size = max(1, CHUNK_NUMBERS // max(1, int(numbers_each)))
    if size >= rows.shape[-2]:
        return work(rows)
    # A trace fixes the number of chunks, which still cover rows of another length.
    chunks = rows.tensor_split(-(-int(rows.shape[-2]) // size), -2)
    watched = not torch.compiler.is_compiling() and (transforms() or has_tangent(rows, *others))
    if watched or is_recording() or not torch.is_grad_enabled():
        return torch.cat([work(chunk) for chunk in chunks], -1)
    results = [
        checkpoint(
            work if trusted else _repeating(work), chunk, use_reentrant=False, early_stop=trusted
        )
        for chunk in chunks
    ]
    return torch.cat(results, -1)


def _repeating(work: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    first: list[Tensor] = []

    def checked(chunk: Tensor) -> Tensor:
        result = work(chunk)
        if not first:
            first.append(result.detach())
        elif (result.detach() - first[0]).abs().max() > 1e-6 * first[0].abs().max():
            raise UnsupportedError(
                "ell gave other values when the backward pass recomputed it, so the gradient "
                "would be wrong. Pass the nn.Module itself as ell, draw from torch's own "
                "generator, or differentiate with torch.func.grad."
            )
        return result

    return checked
