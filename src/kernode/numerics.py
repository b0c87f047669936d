"""The precision that kernode computes in, and what torch is doing around a call.

This is the only file that reads ``torch._C``. Where a name is missing there, each answer is the
one that leads to plain torch code.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from kernode.errors import UnsupportedError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def widened(tensor: Tensor) -> Tensor:
    """Return a half-precision tensor in float32, and any other as it is."""
    return tensor.float() if tensor.is_floating_point() and tensor.dtype.itemsize < 4 else tensor


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Return a context in which products keep the precision of their operands."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def map_tensors(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    """Return ``value`` with ``change`` applied to each tensor in its lists, tuples and dicts."""
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, dict):
        return {key: map_tensors(change, item) for key, item in value.items()}
    if isinstance(value, list | tuple) and not isinstance(value, torch.Size):
        items = [map_tensors(change, item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return value


class _Widening(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__setitem__" or (name.endswith("_") and not name.endswith("__")):
            return func(*args, **kwargs or {})
        wide = map_tensors(widened, args)
        result = func(*wide, **map_tensors(widened, kwargs or {}))
        if name == "batch_norm":
            for held, updated in zip(args[1:3], wide[1:3], strict=True):
                if held is not updated:
                    held.data.copy_(updated)
        return result


def in_float32(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Return ``function`` with every half-precision tensor that it reads widened, weights too."""

    def call(*arguments: Any) -> Tensor:
        with _Widening():
            return function(*arguments)

    return call


def _private(path: str) -> Callable[..., Any] | None:
    found: Any = torch._C
    for name in path.split("."):
        found = getattr(found, name, None)
    return found


def is_recording() -> bool:
    """Return whether ``jit.trace`` or ``export`` is recording, which freezes every branch."""
    return torch.jit.is_tracing() or torch.compiler.is_exporting()


def transforms() -> list[str]:
    """Return the active ``torch.func`` transforms, such as ``Vmap``, ``Grad`` and ``Jvp``."""
    stack = _private("_functorch.get_interpreter_stack")
    return [level.key().name for level in stack() or ()] if stack else []


def has_tangent(*tensors: Tensor) -> bool:
    """Return whether any tensor carries a tangent of ``torch.autograd.forward_ad``."""
    return any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)


def carries_derivative(value: object) -> bool:
    """Return whether ``value`` is a tensor that autograd or a transform may be following."""
    if not isinstance(value, Tensor):
        return False
    wrapped = _private("_functorch.is_functorch_wrapped_tensor")
    followed = not torch.compiler.is_compiling() and (wrapped is None or wrapped(value))
    return value.requires_grad or followed or has_tangent(value)


def is_eager(*tensors: Tensor) -> bool:
    """Return whether these are plain tensors, and no tracer, transform or mode is watching."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    watchers = _private("_are_functorch_transforms_active"), _private("_len_torch_dispatch_stack")
    has_storage = _private("_has_storage")
    if has_storage is None or any(watcher is None or watcher() for watcher in watchers):
        return False
    plain = all(type(t) in (Tensor, torch.nn.Parameter) and has_storage(t) for t in tensors)
    return plain and not has_tangent(*tensors)


def refuse_frozen_branches(what: str, way_out: str) -> None:
    """Raise under ``vmap``, ``export`` and ``jit.trace``, for code that branches on values."""
    if is_recording():
        feature = "torch.jit.trace" if torch.jit.is_tracing() else "torch.export"
        raise UnsupportedError(
            f"{what} depends on the values of its input, and {feature} would fix it to those of "
            f"the example. {way_out}"
        )
    if not torch.compiler.is_compiling() and "Vmap" in transforms():
        raise UnsupportedError(
            f"{what} depends on the values of its input, which vmap cannot follow. {way_out}"
        )


def number(value: Tensor, what: str, way_out: str) -> float:
    """Return the value of a 0-d tensor that ``what`` branches on, or refuse where none can be."""
    if is_recording():
        refuse_frozen_branches(what, way_out)
    try:
        return float(value.detach())
    except RuntimeError:
        refuse_frozen_branches(what, way_out)
        raise


def uncompiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make ``torch.compile`` call ``function`` as it is, without importing the compiler now."""

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        compiling = torch.compiler.is_dynamo_compiling()
        return (torch.compiler.disable(function) if compiling else function)(*args, **kwargs)

    return call


def gradients_by_repeating(
    run: Callable[..., Tensor], tensors: Sequence[Tensor], needed: Sequence[bool], gradient: Tensor
) -> list[Tensor | None]:
    """Within a backward pass, repeat ``run(*tensors)`` and pull ``gradient`` back through it."""
    higher_order = torch.is_grad_enabled()
    with without_autocast(gradient.device):
        with torch.enable_grad():
            # Views end the search here, although one input may depend on another.
            inputs = [tensor.view_as(tensor) for tensor in tensors]
            result = run(*inputs)
        sources = [tensor for tensor, wanted in zip(inputs, needed, strict=True) if wanted]
        found = iter(
            torch.autograd.grad(
                result, sources, gradient, create_graph=higher_order, allow_unused=True
            )
        )
    return [next(found) if wanted else None for wanted in needed]
