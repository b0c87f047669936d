"""The ResNet's fused CPU path: when it applies, when it pays, and how a field is handed to it."""

import math
import warnings
from functools import cache
from typing import Any, Literal

import torch
from torch import Tensor

from kernode.dynamics.controls import ConstantControl
from kernode.dynamics.field import VectorField, check_field
from kernode.dynamics.fused_cost import Work, startup_seconds
from kernode.dynamics.fused_rule import Ledger, field_obstacle, tensor_obstacle
from kernode.dynamics.fused_schedule import schedules
from kernode.dynamics.time_grid import Knots, check_steps
from kernode.errors import InputError

# A tile's rows live on the thread's stack.
_LARGEST_DIM = 256
# The state is kept for the reverse pass once in this many steps, which bounds a tile's tape.
_SEGMENT_STEPS = 128


def choose_backend(
    field: VectorField, x: Tensor, steps: int, calls: int, gradients: bool
) -> Literal["torch", "fused"]:
    """Return the backend that finishes the planned work sooner, compilation included.

    The answer depends only on the arguments' types and sizes. Pass it to each ``ResNet`` of a
    run, and the run repeats, or resumes, bit for bit. Before it answers ``fused`` it compiles the
    kernels; if Numba cannot, it warns and answers ``torch``.

    Args:
        field: A field like those of the run, with the same batch.
        x: Samples ``(M, d)`` or ``(*batch, M, d)``.
        steps: The layers of the ResNet.
        calls: How often the whole run calls it.
        gradients: Whether a reverse pass follows each call.

    Example:
        >>> from kernode import ConstantControl, VectorField
        >>> field = VectorField(ConstantControl(torch.eye(2), torch.zeros(2)))
        >>> [choose_backend(field, torch.ones(500, 2), 40, calls, True) for calls in (5, 5000)]
        ['torch', 'fused']
    """
    x, steps = check_field(field).initial_state(x), check_steps(steps)
    if not calls >= 0:
        raise InputError(f"calls must be a count of at least 0, not {calls!r}.")
    if obstacle(field, x):
        return "torch"
    saving = calls * _work(field, x, steps).saving(gradients)
    worthwhile = saving >= startup_seconds(gradients)
    return "fused" if worthwhile and _compiles(field, x, gradients) else "torch"


def obstacle(field: VectorField, x: Tensor) -> str | None:
    """Return why the kernels cannot move the broadcast ``x``, or ``None`` if they can."""
    control: Any = field.control
    if reason := field_obstacle(field) or tensor_obstacle(x, control.w, control.b):
        return reason
    dim = x.shape[-1]
    if dim > _LARGEST_DIM:
        return f"d is {dim}, above the kernels' limit of {_LARGEST_DIM}"
    # Kernels check no bounds, and w, b or the knots may have been replaced since they were checked.
    knots = len(control.breaks.times)
    values = () if type(control) is ConstantControl else (knots - 1 if control.stepwise else knots,)
    if not (_fits(control.w, (*values, dim, dim), x) and _fits(control.b, (*values, dim), x)):
        return "w or b has changed shape since the control was built"
    return None


def _fits(tensor: Tensor, ending: tuple[int, ...], x: Tensor) -> bool:
    """Return whether ``tensor`` is ``(..., *ending)`` and broadcasts to the batch of ``x``."""
    shape = tuple(tensor.shape)
    if shape == ending:
        return True
    batch = shape[: -len(ending)]
    return (
        shape[len(batch) :] == ending
        and len(batch) <= x.ndim - 2
        and all(size in (1, x.shape[-3 - axis]) for axis, size in enumerate(reversed(batch)))
    )


def pays(ledger: Ledger, field: VectorField, x: Tensor, steps: int) -> bool:
    """Count this call in ``ledger``, and return whether to run it fused."""
    gradients = _needs_gradients(field, x)
    worthwhile = ledger.fuses(_work(field, x, steps).saving(gradients), startup_seconds(gradients))
    return worthwhile and _compiles(field, x, gradients)


def compiler_obstacle(field: VectorField, x: Tensor) -> str | None:
    """Compile the kernels for this call, and return why that failed, or ``None``."""
    return _rehearse(str(field.activation_name), x.shape[-1], x.dtype, _needs_gradients(field, x))


def _compiles(field: VectorField, x: Tensor, gradients: bool) -> bool:
    reason = _rehearse(str(field.activation_name), x.shape[-1], x.dtype, gradients)
    if reason:
        message = f"Using the slower torch loop, because {reason}. Reinstall or enable Numba."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    return reason is None


@cache
def _rehearse(activation: str, dim: int, dtype: torch.dtype, gradients: bool) -> str | None:
    """Run the kernels on one sample, so that none can fail in the middle of a reverse pass."""
    try:
        from kernode.dynamics.fused_autograd import rehearse

        rehearse(activation, dim, dtype, gradients, next(schedules(0.0, 1.0, 1, Knots(), None)))
    except Exception as error:  # A broken Numba or LLVM fails in many ways.
        cause = str(error).strip().partition("\n")[0]
        return f"Numba cannot compile the kernels ({type(error).__name__}: {cause})"
    return None


def fused_flow(field: VectorField, x: Tensor, t_start: float, t_final: float, steps: int) -> Tensor:
    """Return the ResNet's output for a broadcast, non-empty ``x`` that meets no ``obstacle``."""
    # Importing Numba takes longer than many whole runs.
    from kernode.dynamics.fused_autograd import euler_steps

    control: Any = field.control
    activation, w, b = str(field.activation_name), control.w, control.b
    if type(control) is ConstantControl:
        w, b = w.unsqueeze(-3), b.unsqueeze(-2)
    longest = None if control.stepwise and not _needs_gradients(field, x) else _SEGMENT_STEPS
    for schedule in schedules(t_start, t_final, steps, control.breaks, longest):
        w_steps, b_steps = w, b
        if not control.stepwise:
            schedule, earlier, shares = schedule.interpolated(control.breaks)
            between = torch.from_numpy(earlier), torch.from_numpy(shares)
            w_steps = _interpolate(w.flatten(-2), *between).unflatten(-1, w.shape[-2:])
            b_steps = _interpolate(b, *between)
        elif longest and b.shape[-2] > longest:
            # Each segment would otherwise sum a gradient for all pieces.
            used = slice(schedule.pieces[0], schedule.pieces[-1] + 1)
            w_steps, b_steps = w[..., used, :, :], b[..., used, :]
            schedule = schedule._replace(pieces=schedule.pieces - used.start)
        x = euler_steps(x, w_steps.to(x.dtype), b_steps.to(x.dtype), activation, schedule)
    return x


def _interpolate(values: Tensor, earlier: Tensor, shares: Tensor) -> Tensor:
    before, after = values.index_select(-2, earlier), values.index_select(-2, earlier + 1)
    return (1 - shares[:, None]).to(values) * before + shares[:, None].to(values) * after


def _needs_gradients(field: VectorField, x: Tensor) -> bool:
    control: Any = field.control
    return torch.is_grad_enabled() and any(t.requires_grad for t in (x, control.w, control.b))


def _work(field: VectorField, x: Tensor, steps: int) -> Work:
    *batch, samples, dim = x.shape
    return Work(str(field.activation_name), math.prod(batch), samples, dim, steps, x.element_size())
