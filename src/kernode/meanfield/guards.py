"""Refuse a solve whose density, or whose gradient, would come out wrong without a word."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from kernode.dynamics import MLPField, VectorField
from kernode.dynamics.model import MOST_STEPS
from kernode.dynamics.motion import Field
from kernode.dynamics.probes import linearised, refuse_randomness
from kernode.dynamics.runge_kutta import Velocity
from kernode.dynamics.time_grid import Span, smooth_intervals
from kernode.errors import DivergenceError, InputError, Remedy, UnsupportedError
from kernode.meanfield.densities import widest_dtype
from kernode.meanfield.grid import Grid, blurred_error, is_blurred
from kernode.meanfield.host import anywhere
from kernode.meanfield.limits import FEWER_CELLS
from kernode.meanfield.planning import Plan
from kernode.meanfield.problem import Problem
from kernode.meanfield.readers import CallReader
from kernode.numerics import transforms, widened

# Finite differences in the density step this far below zero, relative to its peak.
_NEGATIVE_SLACK = 1e-4
# A share of a span that no field singles out.
_SOMEWHERE = 0.382
_NOT_FIXED = (
    "The field gives other values at each call, as dropout does, so no steps can be planned that "
    "keep the CFL bound. Call eval(), or draw the noise once before the solve."
)


def check_field_fits(field: Field, grid: Grid) -> None:
    """Raise if a built-in field cannot act on ``grid``; others are checked at their first call."""
    layer = field.control if isinstance(field, VectorField) else None
    dim = field.dim if isinstance(field, MLPField) else grid.dim if layer is None else layer.dim
    if dim != grid.dim:
        raise InputError(
            f"The field acts in {dim} dimensions and the grid has {grid.dim}. "
            "Give the grid one axis for each."
        )
    if layer is not None and layer.samples is not None:
        raise InputError(
            "This control holds one bias for each sample, and a density has no samples. "
            "Use ResNet or NeuralODE, or one bias for all."
        )


def at_working_precision(field: Field, grid: Grid, density: Tensor) -> Tensor:
    """Return ``density`` in at least float32, and in a dtype that can tell the faces apart."""
    density = widened(density)
    if density.dtype != torch.float64 and is_blurred(grid, density.dtype):
        # Only the built-in layer is known to take points in another dtype than its weights.
        if type(field) is VectorField and field.activation_name:
            density = density.to(widest_dtype(density.device))
        if density.dtype != torch.float64:
            raise blurred_error(grid)
    return density


def checked_values(density: Tensor, allow_nan: bool) -> Tensor:
    """Return densities ``(P, C, *cells)``, each wholly NaN if any of it is not finite."""
    values = density.detach().flatten(2)
    least, most = values.amin(-1), values.amax(-1)
    finite = (most - least).isfinite()
    spoilt = anywhere(~finite)
    # A NaN that this solver returned may come back as the next solve's input.
    if spoilt and not allow_nan:
        raise InputError("density holds NaN or infinity. Give finite cell averages.")
    if anywhere(least < -_NEGATIVE_SLACK * most):
        raise InputError(
            "density has negative values. For a signed one, solve for its positive and "
            "negative parts, and subtract."
        )
    if not spoilt:
        return density
    # One NaN would spread a few cells in each step, and leave the rest looking sound.
    return density.where(finite.view(*finite.shape, *[1] * (density.ndim - 2)), torch.nan)


def check_sound(problem: Problem, plan: Plan, max_steps: int) -> None:
    """Raise ``DivergenceError`` for the first control that cannot take the plan, and say why."""
    if plan.sound.all():
        return
    batch, first = problem.reader.batch, plan.sound.argmin()
    which = f"Control {[*map(int, np.unravel_index(first, batch))]}" if batch else "The field"
    spare = [Remedy("pass {} to solve the others", "on_divergence", "nan")] * bool(batch)
    if not np.isfinite(needed := plan.needs[first]):
        raise DivergenceError(
            f"{which} gives velocities that are not finite on the grid, its boundary included.",
            remedies=[Remedy("look for NaN, overflow or a pole in it"), *spare],
        )
    limit = f"max_steps={max_steps}" if max_steps < MOST_STEPS else f"the limit of {MOST_STEPS:,}"
    remedies = [FEWER_CELLS, Remedy("slow the field down"), Remedy("shorten {}", "t_final")]
    if needed <= len(plan.legs):
        remedies = [Remedy("land on fewer knots and times")]
    remedies += [Remedy("raise {}", "max_steps")] * int(needed <= MOST_STEPS)
    raise DivergenceError(
        f"{which} needs about {needed:.3g} steps on cells of width "
        f"{min(problem.mesh.grid.spacing):.3g}, which is more than {limit}.",
        remedies=[*remedies, *spare],
    )


def check_field_is_a_flow(problem: Problem) -> None:
    """Raise unless the field is one fixed function of the time and of each point by itself."""
    reader, timeline = problem.reader, problem.timeline
    if reader.trusted:
        return
    first = smooth_intervals(timeline.start, timeline.end, reader.motion.knots)[0]
    low, high = span = min(first), max(first)
    time = low + _SOMEWHERE * (high - low)
    # Derivatives need autograd, which inference mode turns off for good.
    with torch.inference_mode(False), torch.no_grad():
        velocity, points = reader.motion.between(span), problem.mesh.scattered(64).clone()
        if timeline.moving:
            _refuse_lost_time(velocity, points, time, span)
        if "Vmap" in transforms():
            return
        try:
            refuse_randomness(partial(velocity, time), points, "a density")
        except UnsupportedError:
            raise UnsupportedError(_NOT_FIXED) from None
        if isinstance(reader, CallReader):
            _refuse_coupling(velocity, points, time)


def check_bound_was_kept(problem: Problem, steps: int) -> None:
    """Raise if the steps met a faster field than the one that they were planned for."""
    if problem.courant is not None:
        # The last step of a leg holds the rounding of all the others.
        rounding = (16 + 4 * steps) * torch.finfo(problem.mesh.dtype).eps
        if anywhere(~(problem.courant <= problem.scheme.cfl_limit * (1 + rounding))):
            raise UnsupportedError(_NOT_FIXED)


def _refuse_coupling(velocity: Velocity, points: Tensor, time: float) -> None:
    # By values, since a field may detach its points or leave torch.
    half = len(points) // 2
    others = torch.cat([points[:half], points[:1].expand(len(points) - half, -1)])
    first, moved, again = (velocity(time, x)[:half] for x in (points, others, points))
    rounding = 64 * torch.finfo(points.dtype).eps * first.abs().max()
    if (moved - first).abs().max() > rounding + 10 * (again - first).abs().max():
        raise UnsupportedError(
            "The field's velocity at one point depends on the other points, as under batch "
            "normalisation, and the solver's points are faces of cells, not samples. Call eval(), "
            "or move particles."
        )


def _refuse_lost_time(velocity: Velocity, points: Tensor, time: float, span: Span) -> None:
    exact = torch.tensor(time, dtype=torch.float64, device="cpu")
    value, pull = linearised(lambda t: velocity(t, points), exact)
    later = velocity(exact + 1e-4 * np.ptp(span), points)
    lost = anywhere((later != value).any() & (pull(later - value) == 0).to(value.device))
    if lost and not anywhere(velocity(exact, points) != value):
        raise UnsupportedError(
            "A time takes a gradient, but the field reads t as a plain number, which drops part "
            "of it. Compute with t as a tensor."
        )
