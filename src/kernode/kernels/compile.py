"""``torch.compile`` for one step of a loop, with a clear error where it cannot work."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from kernode.errors import InputError


@cache
def compiled(step: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Return ``step``, a module-level function, compiled at its first call.

    Compiling one step, and not the unrolled loop, keeps the cost apart from the number of steps.
    Pass numbers that change between calls as 0-d tensors, or each value may compile anew.
    """
    from torch._dynamo.exc import TorchDynamoException

    try:
        fast = torch.compile(step)
    except RuntimeError as error:
        raise _failure(error) from error

    def call(*arguments: Any) -> Tensor:
        try:
            return fast(*arguments)
        except TorchDynamoException as error:
            # A fault in the arguments is clearer as the plain step reports it.
            step(*arguments)
            raise _failure(error) from error

    return call


def _failure(error: Exception) -> InputError:
    cause = str(error).strip().partition("\n")[0]
    return InputError(
        f"backend='compile' failed: {cause}. torch.compile needs Triton on CUDA and a C++ "
        "compiler on the CPU. Install it, or use backend='auto'."
    )
