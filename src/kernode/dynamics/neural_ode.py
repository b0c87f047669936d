"""The neural ODE: Runge–Kutta steps along the field, equal ones or those that a tolerance needs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from kernode.dynamics.adaptive import Adaptive
from kernode.dynamics.adjoint import Move, Walk, check_finite, outputs, outputs_by_adjoint
from kernode.dynamics.description import fused_solver, fused_states
from kernode.dynamics.likelihood import Volume
from kernode.dynamics.model import MOST_STEPS, ParticleModel, check_record
from kernode.dynamics.motion import Field, Motion
from kernode.dynamics.output_times import OutputTimes, boundaries_of, gathered
from kernode.dynamics.runge_kutta import ADAPTIVE_METHODS, FIXED_STEP_METHODS, tableau, take_step
from kernode.dynamics.time_grid import Step, Time, plain_time
from kernode.errors import InputError, check_choice, check_count
from kernode.kernels import BACKENDS
from kernode.numerics import uncompiled

__all__ = ["ADAPTIVE_METHODS", "FIXED_STEP_METHODS", "NeuralODE"]

_DEFAULT_STEPS = 100


class NeuralODE(ParticleModel):
    """The flow of ``x' = f(t, x)``. With a batch of controls, ``(M, d)`` gives ``(*batch, M, d)``.

    Args:
        field: A ``VectorField``, or any module or function ``f(t, x)``, as torchdiffeq takes it.
        t_final: The time at the output, before or after ``t_start``; a tensor gets a gradient.
        rtol: An adaptive method's relative tolerance, met by every sample and not on average.
        atol: Its absolute tolerance.
        method: One of ``ADAPTIVE_METHODS`` or ``FIXED_STEP_METHODS``.
        steps: A fixed-step method's number of steps, 100 if not given and at most 10⁸.
        adjoint: Keep a few states in place of autograd's record of every step, and repeat the
            steps in the backward pass. The gradients are the same.
        t_start: The time at the input.
        max_steps: An adaptive method raises ``DivergenceError`` after this many in one interval.
        knots: Times at which your own field jumps or bends.
        backend: As for ``ResNet``.

    Example:
        >>> NeuralODE(lambda t, x: -x)(torch.ones(1, 1).double())
        tensor([[0.3679]], dtype=torch.float64)
    """

    def __init__(
        self,
        field: Field,
        t_final: Time = 1.0,
        rtol: float = 1e-7,
        atol: float = 1e-9,
        *,
        method: str = "dopri5",
        steps: int | None = None,
        adjoint: bool = False,
        t_start: Time = 0.0,
        max_steps: int = 10_000,
        knots: Tensor | Sequence[float] = (),
        backend: str = "auto",
    ) -> None:
        super().__init__(field, t_start, t_final, knots)
        check_choice("method", method, ADAPTIVE_METHODS + FIXED_STEP_METHODS)
        check_choice("backend", backend, BACKENDS)
        if method in ADAPTIVE_METHODS and steps is not None:
            raise InputError(
                f"{method} chooses its own steps. Drop steps={steps}, or choose a fixed-step "
                f"method: {', '.join(FIXED_STEP_METHODS)}."
            )
        if not (0 <= rtol < 1 and 0 < atol < float("inf")):
            raise InputError(f"Need 0 <= rtol < 1 and atol > 0; got rtol={rtol}, atol={atol}.")
        self.rtol, self.atol, self.method, self.adjoint = rtol, atol, method, adjoint
        self.max_steps, self.steps = check_count("max_steps", max_steps), None
        self.backend = backend
        if method in FIXED_STEP_METHODS:
            count = _DEFAULT_STEPS if steps is None else steps
            self.steps = check_count("steps", count, most=MOST_STEPS)

    def _march(self, motion: Motion, x: Tensor, steps: Sequence[Step], keep: list[int]) -> Tensor:
        fused = fused_states(self.backend, motion, self.method, x, steps, keep)
        if fused is not None:
            return fused
        method, wanted = tableau(self.method), set(keep)
        # Steps that follow a tensor must be made while autograd is on.
        taken = steps[: keep[-1]] if isinstance(steps[0].size, Tensor) else steps

        def walk(x: Tensor) -> Iterator[Move]:
            yield Move(torch.clone, x, 0 in wanted)
            for number, (step, velocity) in enumerate(motion.along(islice(taken, keep[-1])), 1):
                x = take_step(method, velocity, step, x)
                if number == 1:
                    check_record(x, keep[-1] * len(method.weights))
                yield Move(partial(self._step, motion, step), x, number in wanted)

        return self._outputs(walk, x)

    def _final(self, motion: Motion) -> Tensor:
        if self.steps:
            return super()._final(motion)
        return self._carried(motion, motion.state, *self._ends())

    @uncompiled
    def _carried(self, motion: Motion, x: Tensor, start: Time, end: Time) -> Tensor:
        """Return the state at ``end``, by adaptive steps."""
        first, last = plain_time(start), plain_time(end)
        x = self._nudged(motion, x, start, first, last)
        x = self._landed(motion, x, first, [last]).squeeze(0)
        return self._nudged(motion, x, last, end, first)

    @uncompiled
    def _landed(self, motion: Motion, x: Tensor, start: float, stops: list[float]) -> Tensor:
        """Return the states at ``stops``, which lead away from ``start``, by adaptive steps."""
        solver, owes_gradient = fused_solver(self.backend, self._solver(motion), x)
        later = stops[stops[0] == start :]

        def walk(x: Tensor) -> Iterator[Move]:
            yield Move(torch.clone, x, stops[0] == start)
            for step, state, landed in solver.steps(x, start, later) if later else ():
                yield Move(partial(self._step, motion, step), state, landed)

        if solver.fused is None or not later:
            return self._outputs(walk, x)
        with torch.no_grad():
            taken = [
                (step, y if landed else None) for step, y, landed in solver.steps(x, start, later)
            ]
            steps, reached = zip(*taken, strict=True)
            reached = (x if stops[0] == start else None, *reached)
            if not owes_gradient:
                return torch.stack([y for y in reached if y is not None])
        # The gradient is that of the same steps, taken again as fixed ones.
        keep = [number for number, y in enumerate(reached) if y is not None]
        check = check_finite if self.adjoint else None
        states = fused_states("fused", motion, self.method, x, steps, keep, check=check)
        assert states is not None
        return states

    def _states_at(self, motion: Motion, times: OutputTimes) -> Tensor:
        if self.steps:
            return super()._states_at(motion, times)
        (start, end), sign = self._span(), times.sign
        x = self._nudged(motion, motion.state, self._ends()[0], start, end)
        if times.values.ndim == 2:
            steps = self._chosen_steps(motion, x, start, sign * (sign * times.values).max(), end)
            return self._sampled(motion, x, times, steps, boundaries_of(steps))
        stops, places = np.unique(sign * times.values, return_inverse=True)
        states = gathered(self._landed(motion, x, start, (sign * stops).tolist()), places)
        if not times.moving:
            return states
        nudged = [
            self._nudged(motion, state, t, t + (time - time.detach()), end if t == start else start)
            for state, t, time in zip(states, times.values.tolist(), times.given, strict=True)
        ]
        return torch.stack(nudged)

    @uncompiled
    def _chosen_steps(
        self, motion: Motion, x: Tensor, start: float, last: float, end: float
    ) -> list[Step]:
        """Return the adaptive steps towards ``end``, as far as the one that passes ``last``."""
        solver = replace(self._solver(motion), unrecorded=torch.is_grad_enabled())
        solver, steps = fused_solver(self.backend, solver, x)[0], []
        with torch.no_grad():
            for step, _, _ in solver.steps(x, start, [end]):
                steps.append(step)
                if (step.start + step.size - last) * (end - start) >= 0:
                    break
        return steps

    def _undo(self, motion: Motion, volume: Volume | None) -> tuple[Tensor, Tensor]:
        if self.steps:
            return super()._undo(motion, volume)
        y, (start, end) = motion.state, self._ends()
        if volume is None:
            return self._carried(motion, y, end, start), y.new_zeros(())
        extended = motion.extended(partial(volume.with_divergence, y.shape))
        rows = self._carried(
            extended, torch.nn.functional.pad(motion.as_rows(y), (0, 1)), end, start
        )
        return rows[:, :-1].reshape(y.shape), -rows[:, -1]

    def _nudged(self, motion: Motion, x: Tensor, start: Time, end: Time, side: float) -> Tensor:
        """Step between two equal times, which gives ``x`` their derivatives if they have any.

        The field is that on the ``side`` of them where the flow runs.
        """
        if isinstance(start, float) and isinstance(end, float):
            return x
        time = plain_time(start)
        near = next(iter(motion.knots.inside(time, side)), side)
        return self._step(motion, Step(start, end - start, (min(time, near), max(time, near))), x)

    def _step(self, motion: Motion, step: Step, x: Tensor) -> Tensor:
        return take_step(tableau(self.method), motion.between(step.span), step, x)

    def _solver(self, motion: Motion) -> Adaptive:
        unrecorded = self.adjoint and torch.is_grad_enabled()
        # Below the rounding of the state, more steps would only add to the error.
        rtol = max(self.rtol, torch.finfo(motion.state.dtype).eps / 2)
        return Adaptive(motion, self.method, rtol, self.atol, self.max_steps, unrecorded)

    def _outputs(self, walk: Walk, x: Tensor) -> Tensor:
        if self.adjoint:
            return outputs_by_adjoint(walk, x, self.field, finite=self.steps is None)
        return outputs(walk, x)

    def extra_repr(self) -> str:
        return f"t_start={self.t_start}, t_final={self.t_final}, method={self.method}"
