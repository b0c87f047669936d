"""The finite-volume solver of the mean-field equation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from kernode.dynamics.field import VectorField
from kernode.dynamics.holder import is_customised
from kernode.dynamics.time_grid import (
    Knots,
    Trajectory,
    check_interval,
    check_times,
    uniform_times,
)
from kernode.errors import DivergenceError, InputError, check_choice, check_count
from kernode.kernels import BACKENDS
from kernode.meanfield.grid import Grid, check_density, check_grid
from kernode.meanfield.legs import Problem
from kernode.meanfield.limits import check_memory
from kernode.meanfield.marching import Execution, march, records_gradients, working_values
from kernode.meanfield.mesh import BOUNDARIES, Mesh
from kernode.meanfield.planning import Plan, plan_automatic, plan_given
from kernode.meanfield.schemes import SCHEMES_BY_NAME

SCHEMES: tuple[str, ...] = tuple(SCHEMES_BY_NAME)
# Finite differences in the density step this far below zero, relative to its peak.
_NEGATIVE_SLACK = 1e-4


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


class MeanFieldSolver(nn.Module):
    """Solves ``∂ρ/∂t + div(σ(w(t) x + b(t)) ρ) = 0``, conserving mass and keeping ``ρ ≥ 0``.

    It maps cell averages ``(*cells)`` to ``(*batch, *cells)``, and several densities
    ``(*classes, *cells)`` to ``(*batch, *classes, *cells)``, in their dtype and on their device.

    Args:
        field: The vector field.
        grid: The cells.
        t_final: The time at the output.
        scheme: ``upwind`` (the paper's), ``muscl`` or ``weno5``.
        steps: The number of equal steps; one that holds a knot is split there. Too few raise
            ``StabilityError``. ``None`` gives each control the steps that it needs.
        boundary: ``outflow`` (mass leaves, none enters), ``wall`` or ``periodic``.
        t_start: The time at the input.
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
        field: VectorField,
        grid: Grid,
        t_final: float = 1.0,
        scheme: str = "upwind",
        steps: int | None = None,
        *,
        boundary: str = "outflow",
        t_start: float = 0.0,
        paired: bool = False,
        on_divergence: str = "raise",
        max_steps: int = 100_000,
        cfl: float | None = None,
        checkpoint: bool | None = None,
        max_bytes: float | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        check_choice("scheme", scheme, SCHEMES)
        check_choice("boundary", boundary, BOUNDARIES)
        check_choice("on_divergence", on_divergence, ("raise", "nan"))
        check_choice("backend", backend, BACKENDS)
        if not isinstance(field, VectorField):
            raise InputError(f"field must be a VectorField, not {type(field).__name__}.")
        self.field, self.grid = field, check_grid(grid)
        if field.control.dim != grid.dim:
            raise InputError(
                f"The control acts in {field.control.dim} dimensions and the grid has {grid.dim}. "
                "Give the grid one axis for each."
            )
        if field.control.samples is not None:
            raise InputError(
                "This control holds one bias for each sample, and a density has no samples. "
                "Use ResNet or NeuralODE, or one bias for all."
            )
        limit = SCHEMES_BY_NAME[scheme].cfl_limit
        if cfl is not None and (steps is not None or not 0 < cfl <= limit):
            raise InputError(
                f"cfl must be in (0, {limit:g}] for {scheme}, and needs steps=None; got cfl={cfl} "
                f"and steps={steps}."
            )
        if max_bytes is not None and not max_bytes > 0:
            raise InputError(f"max_bytes must be positive, not {max_bytes}.")
        self.t_start, self.t_final = check_interval(t_start, t_final)
        self.steps = None if steps is None else check_count("steps", steps)
        self.scheme, self.boundary, self.paired, self.cfl = scheme, boundary, paired, cfl
        self.on_divergence, self.max_steps = on_divergence, check_count("max_steps", max_steps)
        self.checkpoint, self.max_bytes = checkpoint, max_bytes
        self.backend = backend
        # The dtype is not known yet, so this refuses only what even float32 could not hold.
        self._check_memory(1, torch.float32, next(field.buffers(), torch.empty(0)).device)

    def forward(self, density: Tensor) -> Tensor:
        return self.solve(density).density

    def solve(self, density: Tensor) -> Solution:
        """Return the final density, the mass that left the grid, and the steps taken."""
        mesh, states, steps = self._states(density, [self.t_final])
        return Solution(mesh.cells_of(states[0]), mesh.outflow(states[0]), steps)

    def trajectory(
        self, density: Tensor, times: Sequence[float] | Tensor | None = None
    ) -> Trajectory:
        """Return times ``(T,)`` and densities ``(T, *batch, *classes, *cells)``.

        By default there are 11 evenly spaced times. Steps are split to land on them, so the last
        density can differ from ``solve``'s by the scheme's own error.
        """
        even = uniform_times(self.t_start, self.t_final, 10)
        wanted = check_times(even if times is None else times, self.t_start, self.t_final)
        mesh, states, _ = self._states(density, wanted)
        return Trajectory(even.new_tensor(wanted), mesh.cells_of(states))

    def _states(self, density: Tensor, times: list[float]) -> tuple[Mesh, Tensor, Tensor]:
        if is_customised(self.field, VectorField):
            raise InputError(
                "The solver reads field.velocity(x, w, b), so it would skip this field's hooks or "
                "its own forward. Override velocity instead, or move particles."
            )
        density, batch = check_density(self.grid, density), self.field.control.batch_shape
        classes = self._classes(density)
        self._check_memory(
            len(times) * batch.numel() * classes.numel(), density.dtype, density.device
        )
        mesh, scheme = Mesh(self.grid, self.boundary, density), SCHEMES_BY_NAME[self.scheme]
        shape = (len(times), *batch, *classes, *mesh.shape)
        if not math.prod(shape):
            return (
                mesh,
                density.new_zeros(shape),
                torch.zeros(batch, dtype=torch.long, device="cpu"),
            )
        density = density.reshape(-1, classes.numel(), *self.grid.cells)
        density = self._checked_values(density)
        problem = Problem(self.field, mesh, scheme, self.cfl or scheme.cfl)
        plan = self._plan(problem, times)
        reached = np.array([self.t_start, *(leg.end for leg in plan.legs)])
        stops = [int(np.abs(reached - t).argmin()) for t in times]
        gradients = records_gradients(problem, plan, density)
        execution = Execution(self.backend, gradients, self.checkpoint, self.max_bytes)
        states = march(problem, plan, density, stops, execution)
        return mesh, states.reshape(shape), torch.from_numpy(plan.steps).view(batch)

    def _classes(self, density: Tensor) -> torch.Size:
        leading, batch = density.shape[: -self.grid.dim], self.field.control.batch_shape
        if not self.paired:
            return leading
        if leading[: len(batch)] != batch:
            raise InputError(
                f"With paired=True, density needs shape {(*batch, *self.grid.cells)}, one for each "
                f"control; got {tuple(density.shape)}. Drop paired to share it among them."
            )
        return leading[len(batch) :]

    def _check_memory(self, outputs: int, dtype: torch.dtype, device: torch.device) -> None:
        varying = not self.field.control.stepwise
        values = working_values(self.grid, SCHEMES_BY_NAME[self.scheme], varying)
        values += 3 * outputs * math.prod(self.grid.cells)
        check_memory(self.grid.cells, values * dtype.itemsize, device, self.max_bytes)

    def _checked_values(self, density: Tensor) -> Tensor:
        if density.dtype.itemsize < 4:
            raise InputError(f"{density.dtype} cannot conserve mass. Use float32 or float64.")
        least, most = density.detach().flatten(2).aminmax(dim=-1)
        finite = (most - least).isfinite()
        # A NaN that this solver returned may come back as the next solve's input.
        if self.on_divergence == "raise" and not finite.all():
            raise InputError("density holds NaN or infinity. Give finite cell averages.")
        if (least < -_NEGATIVE_SLACK * most).any():
            raise InputError(
                "density has negative values. For a signed one, solve for its positive and "
                "negative parts, and subtract."
            )
        if finite.all():
            return density
        # One NaN would spread a few cells in each step, and leave the rest looking sound.
        return density.where(finite.view(*finite.shape, *[1] * self.grid.dim), torch.nan)

    def _plan(self, problem: Problem, times: list[float]) -> Plan:
        control, span = self.field.control, (self.t_start, self.t_final)
        knots, slack = control.breaks.inside(*span), control.breaks.slack_near(*span)
        extra = [t for t in times if all(abs(t - knot) > slack for knot in knots)]
        stops = Knots(tuple(sorted({*knots, *extra})), slack)
        if self.steps is None:
            plan = plan_automatic(problem, *span, stops, self.max_steps)
        else:
            # A constant control's count takes no time to check, however large it is.
            any_count = problem.steady and self.on_divergence == "raise"
            plan = plan_given(
                problem, *span, stops, self.steps, 2**52 if any_count else self.max_steps
            )
        if self.on_divergence == "raise" and not plan.sound.all():
            first = np.unravel_index(plan.sound.argmin(), control.batch_shape or (1,))
            which = f"Control {list(map(int, first))}" if control.batch_shape else "The control"
            raise DivergenceError(
                f"{which} gives velocities that are not finite, or needs more than max_steps="
                f"{self.max_steps} steps. Look for NaN in it, then reduce the weights, t_final or "
                "the number of cells, or raise max_steps. on_divergence='nan' solves the others."
            )
        return plan

    def extra_repr(self) -> str:
        return (
            f"{self.grid}, t_start={self.t_start}, t_final={self.t_final}, scheme={self.scheme}, "
            f"steps={self.steps}, boundary={self.boundary}, backend={self.backend}"
        )
