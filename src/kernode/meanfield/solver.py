"""The finite-volume solver of the mean-field equation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernode.dynamics.field import VectorField
from kernode.dynamics.holder import as_float_tensor
from kernode.dynamics.model import MOST_STEPS
from kernode.dynamics.motion import Field, Motion
from kernode.dynamics.mover import Mover
from kernode.dynamics.output_times import OutputTimes, gathered
from kernode.dynamics.signal import Signal
from kernode.dynamics.time_grid import (
    Time,
    Trajectory,
    uniform_times,
)
from kernode.errors import InputError, Remedy, check_choice, check_count
from kernode.kernels import BACKENDS
from kernode.meanfield.grid import Grid, check_density, check_grid
from kernode.meanfield.guards import (
    at_working_precision,
    check_bound_was_kept,
    check_field_fits,
    check_field_is_a_flow,
    check_sound,
    checked_values,
)
from kernode.meanfield.limits import FEWER_CELLS, MOST_TIMES, SMALLER_BATCH, check_memory
from kernode.meanfield.marching import Execution, march, records_gradients, working_values
from kernode.meanfield.mesh import BOUNDARIES, Mesh
from kernode.meanfield.planning import Plan, plan_automatic, plan_given
from kernode.meanfield.problem import Problem
from kernode.meanfield.readers import reader_for
from kernode.meanfield.schemes import SCHEMES_BY_NAME
from kernode.meanfield.timeline import Timeline
from kernode.numerics import (
    is_recording,
    refuse_frozen_branches,
    uncompiled,
    without_autocast,
)

SCHEMES: tuple[str, ...] = tuple(SCHEMES_BY_NAME)
Times = Sequence[float] | Tensor


class Solution(NamedTuple):
    """The result of ``MeanFieldSolver.solve``.

    Attributes:
        density: The final cell averages ``(*batch, *classes, *cells)``.
        outflow: The mass that left the grid, ``(*batch, *classes)``; it is differentiable.
        steps: The steps that each control took, ``(*batch)``, on the CPU; 0 if it diverged.
    """

    density: Tensor
    outflow: Tensor
    steps: Tensor


class MeanFieldSolver(Mover):
    """Solves ``∂ρ/∂t + div(f(t, x) ρ) = 0``, conserving mass and keeping ``ρ ≥ 0``.

    It maps cell averages ``(*cells)`` to ``(*batch, *cells)``, and several densities
    ``(*classes, *cells)`` to ``(*batch, *classes, *cells)``, in their dtype and on their device.
    ``batch`` is that of a ``VectorField``'s control, and empty for any other field.

    Args:
        field: A ``VectorField``, or any module or function ``f(t, x)`` of points ``(N, d)``.
        grid: The cells.
        t_final: The time at the output. It may lie before ``t_start``, and take a gradient.
        scheme: ``upwind`` (the paper's), ``muscl`` or ``weno5``.
        steps: The number of equal steps; one that holds a knot is split there. Too few raise
            ``StabilityError``. ``None`` gives each control the steps that it needs.
        boundary: ``outflow`` (mass leaves, none enters), ``wall`` or ``periodic``.
        t_start: The time at the input.
        knots: Times at which the field jumps or bends, or around a short burst. Steps land on them.
        paired: Give each control its own density: the input is ``(*batch, *classes, *cells)``.
        on_divergence: For a control that is not finite or needs over ``max_steps`` steps,
            ``raise`` a ``DivergenceError``, or return ``nan`` for that control alone.
        max_steps: The most steps that a control may need.
        cfl: The Courant number of automatic steps, by default a little under the scheme's limit.
        checkpoint: Recompute steps in the backward pass; by default only in large solves.
        max_bytes: Work that needs more memory raises ``LimitError``. The default is three
            quarters of the device's.
        backend: ``torch`` is the plain loop, ``fused`` the CPU kernels, and ``compile`` the loop
            under ``torch.compile``, meant for CUDA. They agree up to rounding. ``auto`` takes
            ``fused`` wherever that is clearly faster.

    Example:
        >>> from kernode import ConstantControl
        >>> field = VectorField(ConstantControl(torch.zeros(1, 1), torch.ones(1)), "identity")
        >>> solver = MeanFieldSolver(field, Grid([0], [4], [4]), t_final=2.0, steps=2)
        >>> solver.solve(torch.tensor([0.75, 0.0, 0.25, 0.0]))
        Solution(density=tensor([0.0000, 0.0000, 0.7500, 0.0000]), outflow=tensor(0.2500), \
steps=tensor(2))
    """

    def __init__(
        self,
        field: Field,
        grid: Grid,
        t_final: Time = 1.0,
        scheme: str = "upwind",
        steps: int | None = None,
        *,
        boundary: str = "outflow",
        t_start: Time = 0.0,
        knots: Times = (),
        paired: bool = False,
        on_divergence: str = "raise",
        max_steps: int = 100_000,
        cfl: float | None = None,
        checkpoint: bool | None = None,
        max_bytes: float | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(field, t_start, t_final, knots)
        check_choice("scheme", scheme, SCHEMES)
        check_choice("boundary", boundary, BOUNDARIES)
        check_choice("on_divergence", on_divergence, ("raise", "nan"))
        check_choice("backend", backend, BACKENDS)
        self.grid = check_grid(grid)
        check_field_fits(field, grid)
        limit = SCHEMES_BY_NAME[scheme].cfl_limit
        if cfl is not None and (steps is not None or not 0 < cfl <= limit):
            raise InputError(
                f"cfl must be in (0, {limit:g}] for {scheme}, and needs steps=None; got cfl={cfl} "
                f"and steps={steps}."
            )
        if max_bytes is not None and not max_bytes > 0:
            raise InputError(f"max_bytes must be positive, not {max_bytes}.")
        self.steps = None if steps is None else check_count("steps", steps, most=MOST_STEPS)
        self.scheme, self.boundary, self.paired, self.cfl = scheme, boundary, paired, cfl
        self.on_divergence, self.max_steps = on_divergence, check_count("max_steps", max_steps)
        self.checkpoint, self.max_bytes = checkpoint, max_bytes
        self.backend = backend
        # The dtype is not known yet, so this refuses only what even float32 could not hold.
        self._check_memory(1, 1, torch.float32, next(self.buffers(), torch.empty(0)).device)

    def forward(self, density: Tensor, inputs: Signal | None = None) -> Tensor:
        """Return the density at ``t_final``. With ``inputs``, the field is ``f(t, x, u(t))``."""
        return self.solve(density, inputs).density

    def solve(self, density: Tensor, inputs: Signal | None = None) -> Solution:
        """Return the final density, the mass that left the grid, and the steps taken."""
        densities, outflows, steps = self._solve(density, inputs, None)[1]
        return Solution(densities[0], outflows[0], steps)

    def trajectory(
        self,
        density: Tensor,
        times: Times | None = None,
        inputs: Signal | None = None,
    ) -> Trajectory:
        """Return times ``(T,)`` and densities ``(T, *batch, *classes, *cells)``.

        By default there are 11 evenly spaced times. Steps are split to land on them, so the last
        density can differ from ``solve``'s by the scheme's own error. Times may take gradients.
        """
        times = uniform_times(*self._ends(), 10) if times is None else times
        reached, solutions = self._solve(density, inputs, times)
        return Trajectory(reached, solutions.density)

    @uncompiled
    def _solve(
        self, density: Tensor, inputs: Signal | None, times: Times | None
    ) -> tuple[Tensor, Solution]:
        """Return the times, and the solution with a leading axis for them."""
        if is_recording():
            refuse_frozen_branches("The solver's CFL check", "Call it eagerly, or move particles.")
        given = check_density(self.grid, density)
        density, classes = at_working_precision(self.field, self.grid, given), self._classes(given)

        # Bind the field to its inputs and knots, and find the times that steps must land on.
        motion = self._bind(given, inputs)
        wanted = None if times is None else self._output_times(times, motion)
        timeline = Timeline(self._ends(), motion.knots, wanted)
        leading = (len(timeline.order), *self._batch, *classes)
        self._check_memory(leading[0], math.prod(leading[1:]), density.dtype, density.device)

        # The field is read at the faces of the cells.
        mesh = Mesh(self.grid, self.boundary, density, timeline.sign)
        reader = reader_for(motion, mesh, timeline, half=given.dtype.itemsize < 4)
        scheme = SCHEMES_BY_NAME[self.scheme]
        problem = Problem(reader, timeline, scheme, self.cfl or scheme.cfl)

        states, steps = density.new_zeros(0), np.zeros(self._batch.numel(), np.int64)
        if math.prod(leading):
            density = density.reshape(-1, classes.numel(), *self.grid.cells)
            density = checked_values(density, allow_nan=self.on_divergence == "nan")
            with without_autocast(density.device):
                # Settle steps that keep the CFL bound, then move mass across the faces by them.
                check_field_is_a_flow(problem)
                plan = self._plan(problem)
                gradients = records_gradients(problem, plan, density)
                execution = Execution(self.backend, gradients, self.checkpoint, self.max_bytes)
                states, steps = march(problem, plan, density, execution), plan.steps
                check_bound_was_kept(problem, int(steps.max()))

        states = gathered(states.reshape(*leading, *mesh.shape), timeline.order.argsort())
        cells, outflow = (part(states).to(given.dtype) for part in (mesh.cells_of, mesh.outflow))
        solution = Solution(cells, outflow, torch.from_numpy(steps).view(self._batch))
        return timeline.reported, solution

    def _plan(self, problem: Problem) -> Plan:
        most, raises = min(self.max_steps, MOST_STEPS), self.on_divergence == "raise"
        if self.steps is None:
            plan = plan_automatic(problem, most)
        else:
            # A steady field's count takes no time to check, however large it is.
            most = MOST_STEPS if problem.reader.steady and raises else most
            plan = plan_given(problem, self.steps, most, pooled=raises)
        if raises:
            check_sound(problem, plan, most)
        return plan

    def _bind(self, density: Tensor, inputs: Signal | None) -> Motion:
        if isinstance(inputs, Signal) and inputs.values.shape[1:-1] not in ((), (1,)):
            raise InputError(
                "This signal holds values for each sample, and a density has no samples. Pass "
                "values (T, k), and solve once for each signal."
            )
        point = torch.zeros(1, self.grid.dim, dtype=density.dtype, device=density.device)
        return Motion(self.field, point, inputs, self.breaks, *self._span())

    def _output_times(self, times: Times, motion: Motion) -> OutputTimes:
        times = as_float_tensor("times", times)
        if times.ndim != 1:
            raise InputError(f"times must have the shape (T,), not {tuple(times.shape)}.")
        check_count("The number of times", len(times), most=MOST_TIMES)
        return OutputTimes(times, motion, *self._span())

    @property
    def _batch(self) -> torch.Size:
        layer = isinstance(self.field, VectorField)
        return self.field.control.batch_shape if layer else torch.Size()

    def _classes(self, density: Tensor) -> torch.Size:
        leading, batch = density.shape[: -self.grid.dim], self._batch
        if not self.paired:
            return leading
        if leading[: len(batch)] != batch:
            raise InputError(
                f"With paired=True, density needs shape {(*batch, *self.grid.cells)}, one for each "
                f"control; got {tuple(density.shape)}. Drop paired to share it among them."
            )
        return leading[len(batch) :]

    def _check_memory(
        self, times: int, densities: int, dtype: torch.dtype, device: torch.device
    ) -> None:
        cells = self.grid.cells
        steady = isinstance(self.field, VectorField) and self.field.control.stepwise
        working = working_values(self.grid, SCHEMES_BY_NAME[self.scheme], not steady)
        one_step, one_output = working * dtype.itemsize, 3 * math.prod(cells) * dtype.itemsize
        check_memory(cells, one_step + one_output, device, self.max_bytes, "One step")
        if times * densities > 1:
            remedies = [Remedy("ask for fewer {}", "times")] * (times > 1)
            remedies += [*[SMALLER_BATCH] * (densities > 1), FEWER_CELLS]
            needed = one_step + times * densities * one_output
            work = f"Keeping {times * densities:,} densities"
            check_memory(cells, needed, device, self.max_bytes, work, remedies)

    def extra_repr(self) -> str:
        return (
            f"{self.grid}, t_start={self.t_start}, t_final={self.t_final}, scheme={self.scheme}, "
            f"steps={self.steps}, boundary={self.boundary}, backend={self.backend}"
        )
