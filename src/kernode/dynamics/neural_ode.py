"""The neural ODE, solved by torchdiffeq once for each smooth interval of the control."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from kernode.dynamics.adjoint import gradient_sources, largest_rate, stretches
from kernode.dynamics.field import VectorField, check_field
from kernode.dynamics.time_grid import (
    Trajectory,
    check_interval,
    check_steps,
    check_times,
    smooth_intervals,
    step_runs,
    uniform_times,
)
from kernode.errors import DivergenceError, InputError, check_choice

FIXED_STEP_METHODS = ("euler", "midpoint", "heun2", "heun3", "rk4")
# fehlberg2 is left out: its error estimate is about a hundred times too hopeful.
_ORDERS = {"dopri5": 5, "dopri8": 8, "bosh3": 3, "adaptive_heun": 2}
ADAPTIVE_METHODS = tuple(_ORDERS)
_DEFAULT_STEPS = 100
# Not a whole number: torchdiffeq skips all later stops after a step that ends on one by chance.
_FEWEST_VARYING_STEPS = 5 * math.pi


class NeuralODE(nn.Module):
    """The flow of ``x' = σ(w(t) x + b(t))``, mapping ``(M, d)`` to ``(*batch, M, d)``.

    Args:
        field: The vector field.
        t_final: The time at the output.
        rtol: An adaptive method's relative tolerance, met by every sample and not on average.
        atol: Its absolute tolerance.
        method: One of ``ADAPTIVE_METHODS`` or ``FIXED_STEP_METHODS``.
        steps: A fixed-step method's number of steps, 100 if not given.
        adjoint: Get gradients by solving backwards, in memory that does not grow with the steps.
            They are those of the exact flow up to the solver's error, not of the steps taken.
        t_start: The time at the input.
        max_steps: An adaptive method raises ``DivergenceError`` after this many in one interval.

    Example:
        >>> from kernode import ConstantControl, VectorField
        >>> decay = ConstantControl(-torch.eye(1), torch.zeros(1))
        >>> NeuralODE(VectorField(decay, "identity"))(torch.ones(1, 1).double())
        tensor([[0.3679]], dtype=torch.float64)
    """

    def __init__(
        self,
        field: VectorField,
        t_final: float = 1.0,
        rtol: float = 1e-7,
        atol: float = 1e-9,
        *,
        method: str = "dopri5",
        steps: int | None = None,
        adjoint: bool = False,
        t_start: float = 0.0,
        max_steps: int = 10_000,
    ) -> None:
        super().__init__()
        check_choice("method", method, ADAPTIVE_METHODS + FIXED_STEP_METHODS)
        if method in ADAPTIVE_METHODS and steps is not None:
            raise InputError(
                f"{method} chooses its own steps. Drop steps={steps}, or choose a fixed-step "
                f"method: {', '.join(FIXED_STEP_METHODS)}."
            )
        if not (0 <= rtol < 1 and 0 < atol < float("inf")):
            raise InputError(f"Need 0 <= rtol < 1 and atol > 0; got rtol={rtol}, atol={atol}.")
        self.field = check_field(field)
        self.t_start, self.t_final = check_interval(t_start, t_final)
        self.rtol, self.atol, self.method, self.adjoint = rtol, atol, method, adjoint
        self.max_steps = check_steps(max_steps, "max_steps")
        self.steps: int | None = None
        if method in FIXED_STEP_METHODS:
            self.steps = check_steps(_DEFAULT_STEPS if steps is None else steps)

    def forward(self, x: Tensor) -> Tensor:
        x = self.field.initial_state(x)
        if self.steps is None:
            return self._adaptive_states(x, [self.t_final])[-1]
        for run in step_runs(self.t_start, self.t_final, self.steps, self.field.control.breaks):
            parts = min(self._stretches(run.start, run.end), run.steps)
            for first, last in pairwise(run.steps * part // parts for part in range(parts + 1)):
                end = run.end if last == run.steps else run.start + last * run.size
                x = self._solve(x, [run.start + first * run.size, end], last - first)[-1]
        return x

    def trajectory(self, x: Tensor, times: Sequence[float] | Tensor | None = None) -> Trajectory:
        """Return times ``(T,)`` and states ``(T, *batch, M, d)``; none is interpolated.

        A fixed-step method reports each of its steps. An adaptive one lands on ``times``, by
        default 101 evenly spaced ones.
        """
        x = self.field.initial_state(x)
        even = uniform_times(self.t_start, self.t_final, self.steps or _DEFAULT_STEPS)
        if self.steps is None:
            wanted = check_times(even if times is None else times, self.t_start, self.t_final)
            return Trajectory(
                even.new_tensor(wanted), torch.stack(self._adaptive_states(x, wanted))
            )
        if times is not None:
            raise InputError(
                f"{self.method} reports its own steps. Drop times, or choose an adaptive method."
            )
        states = [x]
        for run in step_runs(self.t_start, self.t_final, self.steps, self.field.control.breaks):
            path = self._solve(x, uniform_times(run.start, run.end, run.steps).tolist())
            x = path[-1]
            if run.on_grid:
                states.extend(path[1:])
        return Trajectory(even, torch.stack(states))

    def _adaptive_states(self, x: Tensor, times: list[float]) -> list[Tensor]:
        reached = {self.t_start: x}
        for start, end in smooth_intervals(self.t_start, self.t_final, self.field.control.breaks):
            even = uniform_times(start, end, self._stretches(start, end)).tolist()
            for low, high in pairwise([start, *even[1:-1], end]):
                stops = [low, *(t for t in times if low < t < high), high]
                reached.update(zip(stops, self._solve(reached[low], stops), strict=True))
        return [reached[t] for t in times]

    def _stretches(self, start: float, end: float) -> int:
        backwards = self.adjoint and torch.is_grad_enabled()
        return stretches(self.field.control, start, end) if backwards else 1

    def _longest_step(self, x: Tensor, start: float, end: float) -> float:
        """Bound the step where the error in the state would say nothing."""
        control, longest = self.field.control, math.inf
        if not control.stepwise:
            # From a calm start, steps grow tenfold each time and can leap over a whole pulse.
            longest = (self.t_final - self.t_start) / _FEWEST_VARYING_STEPS
        if self.adjoint or not torch.is_grad_enabled():
            return longest
        velocity = self.field.between(start, end)[0](start, x)
        if not velocity.requires_grad:
            return longest
        # Samples at rest are exact with any step, but the gradient through that step is not.
        speed, size = (part.detach().abs().amax((-2, -1)) for part in (velocity, x))
        accuracy = max(self.rtol, self.atol)
        resting = speed * (end - start) * math.sqrt(accuracy) < self.atol + self.rtol * size
        if resting.any() and (rate := largest_rate(control, start, end)):
            accurate = accuracy ** (1 / _ORDERS[self.method]) / rate
            longest = min(longest, max(accurate, math.sqrt(2) * (end - start) / self.max_steps))
        return longest

    def _solve(self, x: Tensor, times: list[float], steps: int | None = None) -> Tensor:
        """Return the states at ``times``; a fixed-step method takes ``steps``, or one each."""
        # torchdiffeq imports SciPy, which users of the ResNet need not wait for.
        from torchdiffeq import odeint, odeint_adjoint

        if x.numel() == 0:
            return x.expand(len(times), *x.shape)
        start, end = times[0], times[-1]
        field, tensors = self.field.between(start, end)

        # The solver rounds times to the dtype of x, so its clock starts from 0.
        def velocity(elapsed: Tensor, state: Tensor) -> Tensor:
            return field(start + elapsed.detach().double(), state)

        grid = torch.tensor(times, dtype=torch.float64, device=x.device) - start
        options: dict[str, Any] = {} if steps is None else _equal_steps(steps)
        if self.steps is None:
            options = {
                "step_t": grid,
                "max_step": self._longest_step(x, start, end),
                "max_num_steps": self.max_steps,
                "norm": _largest_entry,
            }
        settings = {"rtol": self.rtol, "atol": self.atol, "method": self.method, "options": options}
        try:
            if not (self.adjoint and torch.is_grad_enabled()):
                return odeint(velocity, x, grid, **settings)
            probes = [velocity(t, x.detach()) for t in uniform_times(0.0, end - start, 16)]
            sources = gradient_sources(probes, tensors)
            return odeint_adjoint(
                velocity, x, grid, adjoint_params=sources, adjoint_options={**options}, **settings
            )
        except AssertionError as error:
            if not any(sign in str(error) for sign in ("underflow", "non-finite", "max_num_steps")):
                raise
            raise DivergenceError(
                f"The flow diverged or is too stiff for {self.method} on [{start:g}, {end:g}]. "
                "Look for NaN in x and the control, then reduce the weights or t_final, "
                "loosen rtol, or raise max_steps."
            ) from error

    def extra_repr(self) -> str:
        return f"t_start={self.t_start}, t_final={self.t_final}, method={self.method}"


def _equal_steps(count: int) -> dict[str, Callable[..., Tensor]]:
    """Return an explicit grid, because rounding in ``step_size`` can add a step."""

    def grid(_field: Any, _state: Tensor, ends: Tensor) -> Tensor:
        return uniform_times(float(ends[0]), float(ends[-1]), count).to(ends)

    return {"grid_constructor": grid}


def _largest_entry(error: Tensor | tuple[Tensor, ...]) -> Tensor:
    """Measure by the worst entry: in a mean, still samples would hide a moving one."""
    parts = (error,) if isinstance(error, Tensor) else error
    return torch.stack([part.detach().abs().max().double() for part in parts]).max()
