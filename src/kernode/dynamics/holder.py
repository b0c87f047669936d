"""A module that keeps the caller's own tensors, so that gradients reach them."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, Self

import torch
from torch import Tensor, nn

from kernode.errors import InputError


def as_float_tensor(name: str, value: Any) -> Tensor:
    """Return a floating tensor unchanged, and convert anything else without rounding it."""
    if isinstance(value, Tensor) and value.is_floating_point():
        return value
    try:
        # Python floats would otherwise be rounded to float32.
        tensor = torch.as_tensor(value, dtype=None if hasattr(value, "dtype") else torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a tensor of real numbers: {error}") from error
    if tensor.is_complex():
        raise InputError(f"{name} is complex. Split it into its real and imaginary parts.")
    return tensor if tensor.is_floating_point() else tensor.double()


class TensorHolder(nn.Module):
    """Registers an ``nn.Parameter`` as a parameter, and any other tensor as a buffer."""

    def hold(self, name: str, value: Any) -> None:
        """Keep ``value`` under ``name`` without copying or detaching it."""
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, as_float_tensor(name, value))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A converted copy would no longer follow the optimiser that updates the caller's tensor,
        # so ``.to()`` converts that tensor itself, as it does a parameter.
        for buffer in self.buffers(recurse=False):
            if buffer.is_leaf and buffer.requires_grad:
                moved = fn(buffer.detach())
                if torch._has_compatible_shallow_copy_type(buffer, moved):
                    gradient, buffer.grad = buffer.grad, None
                    buffer.data = moved
                    buffer.grad = None if gradient is None else fn(gradient)
        return super()._apply(fn, recurse)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # torch refuses to copy the result of a computation that records gradients.
        for buffer in self.buffers(recurse=False):
            if not buffer.is_leaf:
                memo.setdefault(id(buffer), buffer.detach().clone())
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(deepcopy(self.__getstate__(), memo))
        return twin


def has_hooks(module: nn.Module) -> bool:
    """Return whether calling ``module`` would run a hook of its own."""
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
    )


def has_global_hooks() -> bool:
    """Return whether calling any module would run a hook that was registered for all."""
    kinds = "forward", "forward_pre", "backward", "backward_pre"
    return any(getattr(nn.modules.module, f"_global_{kind}_hooks", True) for kind in kinds)


def is_customised(module: nn.Module, base: type[nn.Module]) -> bool:
    """Return whether calling ``module`` runs a hook, or another ``forward`` than ``base``'s."""
    replaced = type(module).forward is not base.forward or "forward" in vars(module)
    return replaced or has_hooks(module)
