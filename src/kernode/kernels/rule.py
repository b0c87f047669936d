"""Which backend runs a call.

Backends agree only up to rounding. So the rule reads the sizes of the call alone: no clock, cache,
thread count, earlier call or gradient mode. A run then repeats bit for bit, and a forward pass
that a checkpoint recomputes keeps its backend.
"""

import warnings
from collections.abc import Callable, Hashable
from functools import cache

import torch
from torch import Tensor

from kernode.errors import UnsupportedError, check_choice
from kernode.kernels.cost import DensityWork, FlowWork
from kernode.numerics import is_eager

BACKENDS = ("auto", "torch", "fused", "compile")

# Of a plain call and a differentiated one together. Less would not repay loading Numba.
_LEAST_SAVING_SECONDS = 1e-3


def decline(backend: str, obstacle: str) -> None:
    """Raise if the kernels were asked for, since ``obstacle`` keeps them from running."""
    check_choice("backend", backend, BACKENDS)
    if backend == "fused":
        raise UnsupportedError(
            f"backend='fused' cannot run here: {obstacle}. Use backend='auto' or 'torch'."
        )


def fuses(
    backend: str,
    obstacle: str | None,
    work: FlowWork | DensityWork,
    rehearse: Callable[..., None],
    *variant: Hashable,
) -> bool:
    """Return whether to use the kernels, which ``rehearse(*variant)`` compiles and runs once."""
    if obstacle or backend not in ("auto", "fused"):
        decline(backend, str(obstacle))
        return False
    if backend == "auto" and work.saving(False) + work.saving(True) < _LEAST_SAVING_SECONDS:
        return False
    if reason := _failure(rehearse, *variant):
        decline(backend, reason)
        message = f"Using the slower torch loop, because {reason}. Reinstall or enable Numba."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    return reason is None


def tensor_obstacle(state: Tensor, *others: Tensor) -> str | None:
    """Return why a kernel cannot read these tensors just now, or ``None`` if it can."""
    for tensor in (state, *others):
        if not tensor.is_cpu:
            return f"a tensor is on {tensor.device}, not on the CPU"
    if not is_eager(state, *others):
        return "torch is tracing or transforming the call, or a tensor is sparse or of a subclass"
    if state.dtype not in (torch.float64, torch.float32):
        return f"the dtype is {state.dtype}, not float64 or float32"
    return None


def needs_gradients(*tensors: Tensor) -> bool:
    """Return whether autograd records an operation on these tensors."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


@cache
def _failure(rehearse: Callable[..., None], *variant: Hashable) -> str | None:
    """Compile before the call, so that no kernel can fail in the middle of a reverse pass."""
    try:
        rehearse(*variant)
    except Exception as error:  # A broken Numba or LLVM fails in many ways.
        cause = str(error).strip().partition("\n")[0]
        return f"Numba cannot compile the kernels ({type(error).__name__}: {cause})"
    return None
