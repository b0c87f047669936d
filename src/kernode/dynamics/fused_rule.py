"""Which backend runs: the parts of the rule that every fused model shares.

Backends agree only up to rounding. So the rule reads counted work, and never a clock, the disk
cache, the thread count or what else the process has run.
"""

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from kernode.dynamics.controls import ConstantControl, PiecewiseControl, PiecewiseLinearControl
from kernode.dynamics.field import VectorField
from kernode.dynamics.holder import has_hooks

BACKENDS = ("auto", "torch", "fused", "compile")
STORED_CONTROLS = (ConstantControl, PiecewiseControl, PiecewiseLinearControl)

# A model that stops just after it compiles has lost at most 1 / _PATIENCE of its time.
_PATIENCE = 2
_METHODS = frozenset({"forward", "velocity", "piece"})


class Ledger:
    """Counts the seconds that fused kernels would have saved one model so far."""

    def __init__(self) -> None:
        self.missed = 0.0

    def fuses(self, saving: float, startup: float) -> bool:
        """Count a call that kernels would shorten by ``saving``, and say whether to use them.

        They are used once this call alone pays for ``startup``, or earlier calls amply have.
        """
        if saving <= 0:
            return False
        if saving >= startup:
            self.missed = max(self.missed, _PATIENCE * startup)
        if self.missed >= _PATIENCE * startup:
            return True
        self.missed += saving
        return False


def field_obstacle(field: VectorField) -> str | None:
    """Return why a kernel cannot stand in for ``field``, or ``None`` if it can."""
    if type(field) is not VectorField:
        return f"{type(field).__name__} is a subclass of VectorField"
    control = field.control
    if type(control) not in STORED_CONTROLS or control.samples is not None:
        return f"there is no kernel for a {type(control).__name__}"
    if field.activation_name is None:
        return "the activation is not built in"
    if any(has_hooks(part) or not _METHODS.isdisjoint(vars(part)) for part in (field, control)):
        return "the field or its control has a hook or a replaced method"
    return None


def tensor_obstacle(state: Tensor, *others: Tensor) -> str | None:
    """Return why a kernel cannot read these tensors just now, or ``None`` if it can."""
    if torch.compiler.is_compiling() or torch._C._get_tracing_state():
        return "torch is tracing the model"
    if torch._C._are_functorch_transforms_active() or torch._C._len_torch_dispatch_stack():
        return "a torch.func transform or a dispatch mode is active"
    if state.dtype not in (torch.float64, torch.float32):
        return f"the dtype is {state.dtype}, not float64 or float32"
    if state.dtype == torch.float32 and torch.is_autocast_enabled("cpu"):
        return "autocast is on"
    for tensor in (state, *others):
        if not tensor.is_cpu:
            return f"a tensor is on {tensor.device}, not on the CPU"
        if type(tensor) not in (Tensor, nn.Parameter) or not torch._C._has_storage(tensor):
            return "a tensor is sparse, batched or of a subclass"
        if forward_ad.unpack_dual(tensor).tangent is not None:
            return "a tensor carries a forward-mode tangent"
    return None
