"""What torchdiffeq's adjoint method must be told, or its gradients are silently wrong."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from kernode.dynamics.controls import Control
from kernode.dynamics.time_grid import uniform_times

# Solving backwards may magnify an error in the state by at most e to this power.
_LARGEST_GROWTH = 4.0
_MOST_STRETCHES = 1000


def largest_rate(control: Control, start: float, end: float) -> float:
    """Return the largest spectral norm of ``w`` between two knots, read at a few times."""
    piece = control.piece(start, end)
    times = [start] if control.stepwise else uniform_times(start, end, 4).tolist()
    with torch.no_grad():
        w = torch.stack([piece.at(t)[0] for t in times]).double().nan_to_num(0, 0, 0)
        return float(torch.linalg.matrix_norm(w, ord=2).max()) if w.numel() else 0.0


def stretches(control: Control, start: float, end: float) -> int:
    """Return how many parts of an interval must each keep their state for the reverse pass.

    A flow that contracts forgets where it came from, so one long solve backwards would take the
    gradient along another path.
    """
    needed = largest_rate(control, start, end) * (end - start) / _LARGEST_GROWTH
    return max(1, math.ceil(min(needed, _MOST_STRETCHES)))


def gradient_sources(outputs: Iterable[Tensor], known: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Return tensors through which each gradient of ``outputs`` passes exactly once.

    These are ``known`` and every other leaf, such as one that a user's function closes over.
    """
    known = [tensor for tensor in known if tensor.requires_grad]
    cut = [tensor.grad_fn for tensor in known]
    others = _leaves([output.grad_fn for output in outputs], cut)
    behind = _leaves(cut, []) if others else {}
    # A leaf's gradient includes what flows through ``known``, which would then count twice.
    if others.keys() & behind.keys():
        return tuple((others | behind).values())
    return (*known, *others.values())


def _leaves(nodes: Iterable[Any], cut: Iterable[Any]) -> dict[int, Tensor]:
    """Return, by identity, the leaves that the graph reaches without crossing ``cut``."""
    found, pending, seen = {}, list(nodes), {None, *cut}
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            if hasattr(node, "variable"):
                found[id(node.variable)] = node.variable
            pending.extend(parent for parent, _ in node.next_functions)
    return found
