"""A field in the plain terms that the kernels read."""

from collections.abc import Sequence

from torch import Tensor, nn

from kernode import kernels
from kernode.dynamics.adaptive import Adaptive
from kernode.dynamics.controls import ConstantControl, PiecewiseControl, PiecewiseLinearControl
from kernode.dynamics.field import VectorField
from kernode.dynamics.holder import has_hooks
from kernode.dynamics.motion import Motion
from kernode.dynamics.steps import FixedSteps
from kernode.dynamics.time_grid import Step

_METHODS = frozenset({"forward", "velocity", "piece"})


def fused_states(
    backend: str, motion: Motion, method: str, x: Tensor, steps: Sequence[Step], keep: list[int]
) -> Tensor | None:
    """Return the states after ``keep`` steps from the kernels, or ``None`` to leave it to torch."""
    if keep != [len(steps)] or not isinstance(steps, FixedSteps):
        return None
    plain = method == "euler" and steps.plain and motion.inputs is None
    field = describe(motion.field) if plain else "the kernels take Euler steps without inputs"
    final = kernels.flow_states(backend, field, x, steps.runs)
    return None if final is None else final[None]


def fused_adaptive(
    backend: str, solver: Adaptive, x: Tensor, start: float, stops: list[float]
) -> Tensor | None:
    """Return the states at ``stops`` from the kernels, or ``None`` to leave it to torch."""
    return kernels.flow_states(backend, f"there is no kernel for {solver.method}", x, [])


def describe(field: object) -> kernels.Layer | str:
    """Return the description of ``field``, or the reason why no kernel can stand in for it."""
    if type(field) is not VectorField:
        return f"there is no kernel for a {type(field).__name__}"
    control, name = field.control, field.activation_name
    if name is None:
        return "the activation is not built in"
    if _is_altered(field) or _is_altered(control):
        return "the field or its control has a hook or a replaced method"
    if type(control) is ConstantControl:
        w, b = control.w.unsqueeze(-3), control.b.unsqueeze(-2)
        return kernels.Layer(name, field.activation, w, b, (), linear=False)
    if type(control) is PiecewiseControl or type(control) is PiecewiseLinearControl:
        knots, linear = control.breaks.times, not control.stepwise
        return kernels.Layer(name, field.activation, control.w, control.b, knots, linear)
    return f"there is no kernel for a {type(control).__name__}"


def _is_altered(module: nn.Module) -> bool:
    return has_hooks(module) or not _METHODS.isdisjoint(vars(module))
