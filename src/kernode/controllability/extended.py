"""The extended flow, in which every point carries its origin and its target along."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from kernode.controllability.coupling import Coupling, monotone_coupling
from kernode.controllability.hum import least_energy
from kernode.controllability.modes import common_device, eagerly
from kernode.controllability.pairs import check_pairs
from kernode.controllability.plan import apply_matrix
from kernode.controllability.propagator import Propagator
from kernode.controllability.weights import Matrix
from kernode.dynamics import FunctionControl, VectorField
from kernode.dynamics.controls import Time
from kernode.dynamics.holder import as_float_tensor
from kernode.dynamics.time_grid import check_times
from kernode.errors import InputError, LimitError, check_choice
from kernode.meanfield import Grid, MeanFieldSolver
from kernode.meanfield.grid import check_density, check_grid
from kernode.numerics import widened

MAX_VALUES = 2**26


class ExtendedDensity(NamedTuple):
    """A density of ``(x1, x2, x3)``, kept only for the ``K`` cells of ``(x2, x3)`` that hold mass.

    Attributes:
        grid: The grid of each of the three axes, with ``N`` cells.
        coupling: The cell of ``x2``, the cell of ``x3`` and the mass of each slice.
        slices: The density of ``x1`` given each of them, ``(K, N)``.
        outflow: The mass ``()`` that has left the grid.
    """

    grid: Grid
    coupling: Coupling
    slices: Tensor
    outflow: Tensor

    @property
    def marginal(self) -> Tensor:
        """The density of ``x1``, ``(N,)``."""
        return apply_matrix(self.slices.mT, self.coupling.weights).to(self.slices)

    def dense(self) -> Tensor:
        """Return all cell averages ``(N, N, N)``, indexed by ``(x1, x2, x3)``."""
        (cells,), (source, target, weights) = self.grid.cells, self.coupling
        _check_size(cells**3)
        values = self.slices * weights[:, None] / self.grid.cell_volume**2
        full = values.new_zeros(cells, cells, cells).index_put((source, target), values)
        return full.permute(2, 0, 1)


class ExtendedFlow(nn.Module):
    """The flow ``x1' = w(t) x1 + b(t, x2, x3)``, ``x2' = x3' = 0``, with the bias of ``steer``.

    It takes ``(x, x, y)`` to ``(y, x, y)``. ``flow(t, state)`` is its velocity at states
    ``(..., 3 d)``, as ``torchdiffeq.odeint`` wants it. The arguments are those of ``steer``.

    Example:
        >>> flow = ExtendedFlow(torch.zeros(1, 1))
        >>> flow.particles(torch.tensor([[1.0]]), torch.tensor([[4.0]]), 0.5)
        tensor([[2.5000, 1.0000, 4.0000]])
    """

    @eagerly
    def __init__(
        self,
        w: Matrix,
        t_final: float = 1.0,
        *,
        t_start: float = 0.0,
        knots: Tensor | Sequence[float] = (),
        rtol: float | None = None,
    ) -> None:
        super().__init__()
        flow = Propagator(w, None, t_start, t_final, knots)
        self.dim, self.t_start, self.t_final = flow.dim, flow.t_start, flow.t_final
        # Bias and path are linear in (x2, x3), so the 2 d unit pairs determine all others.
        x0, y = torch.eye(2 * flow.dim).to(flow.identity).tensor_split(2, -1)
        pairs = flow.pairs(x0, y, rtol)
        self.units = least_energy(flow, pairs, flow.gap(pairs), y, y.new_zeros(()))

    def forward(self, t: Time, state: Tensor) -> Tensor:
        state = as_float_tensor("state", state)
        if state.shape[-1:] != (3 * self.dim,):
            raise InputError(
                f"state must hold (x1, x2, x3) along a last axis of {3 * self.dim}; got shape "
                f"{tuple(state.shape)}."
            )
        w, biases = self.units(t)
        velocity = apply_matrix(torch.cat([w.mT, biases]).mT, state).to(state)
        return nn.functional.pad(velocity, (0, 2 * self.dim))

    @eagerly
    def particles(self, x0: Tensor, y: Tensor, t: float | None = None) -> Tensor:
        """Return the exact states ``(M, 3 d)`` of pairs ``(M, d)`` at ``t``, or at the end."""
        pairs = check_pairs(x0, y, self.dim, self.units.x0.device, 0.0, None)
        labels = torch.cat([pairs.x0, pairs.y], -1)
        moved = labels @ self.units.state(self.t_final if t is None else t).to(labels)
        return torch.cat([moved, labels], -1).to(pairs.device, pairs.dtype)

    @eagerly
    def density(
        self,
        grid: Grid,
        source: Tensor,
        target: Tensor,
        t: float | None = None,
        *,
        coupling: str = "monotone",
        scheme: str = "upwind",
        steps: int | None = None,
    ) -> ExtendedDensity:
        """Solve the extended mean-field equation for ``d = 1`` by finite volumes.

        Args:
            grid: A grid on the line that covers both densities and the paths between them.
            source: Cell averages ``(N,)`` of the law of ``x2``, where ``x1`` starts.
            target: Cell averages ``(N,)`` of the law of ``x3``. Both are normalised.
            t: The time of the result; by default ``t_final``.
            coupling: ``monotone`` (optimal, under ``2 N`` slices) or ``independent`` (``N²``).
            scheme: The solver's scheme.
            steps: The solver's steps.
        """
        check_choice("coupling", coupling, ("monotone", "independent"))
        if self.dim != 1 or check_grid(grid).dim != 1:
            raise InputError(
                "The extended density needs d = 1 and a grid on the line, because it has 3 d axes. "
                "Use particles instead."
            )
        supply, demand = _masses("source", grid, source), _masses("target", grid, target)
        dtype = torch.promote_types(supply.dtype, demand.dtype)
        device = common_device(supply, demand)
        supply, demand = (z.to(device, torch.float64) for z in (supply, demand))
        supply, demand = supply / supply.sum(), demand / demand.sum()
        cells = len(supply)
        if coupling == "independent":
            _check_size(int(supply.count_nonzero()) * int(demand.count_nonzero()) * cells)
        else:
            _check_size(2 * cells**2)
        pairs = _couple_cells(supply, demand, coupling)
        pairs = pairs._replace(weights=pairs.weights.to(dtype))
        (end,) = check_times([self.t_final if t is None else t], self.t_start, self.t_final)
        start = pairs.weights.new_zeros(len(pairs.source), cells)
        start.scatter_(1, pairs.source[:, None], 1 / grid.cell_volume)
        if end == self.t_start:
            return ExtendedDensity(grid, pairs, start, start.new_zeros(()))
        centres = grid.centres(0, widened(start).dtype, start.device)
        labels = torch.stack([centres[pairs.source], centres[pairs.target]], -1)
        # Nothing moves along x2 or x3, so each of their cells is a problem of its own on the line.
        control = FunctionControl(
            lambda time: self.units(time)[0].to(labels),
            lambda time: apply_matrix(self.units.bias(time).mT, labels),
            t_probe=(self.t_start + end) / 2,
        )
        control.breaks = self.units.breaks
        field = VectorField(control, "identity")
        solver = MeanFieldSolver(field, grid, end, scheme, steps, t_start=self.t_start, paired=True)
        solution = solver.solve(start)
        outflow = (pairs.weights * solution.outflow).sum()
        return ExtendedDensity(grid, pairs, solution.density, outflow)


def _check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise LimitError(
            f"This extended density holds {values:,} cell averages, over the limit of "
            f"{MAX_VALUES:,}. Use fewer cells, the slices of the monotone coupling, or particles."
        )


def _masses(name: str, grid: Grid, density: Tensor) -> Tensor:
    density = check_density(grid, density)
    if density.ndim != 1 or not (density.min() >= 0 and 0 < density.max() < torch.inf):
        raise InputError(
            f"{name} must be one density {tuple(grid.cells)}: finite, at least 0, and not all 0."
        )
    return density


def _couple_cells(supply: Tensor, demand: Tensor, kind: str) -> Coupling:
    if kind == "monotone":
        return monotone_coupling(supply, demand)
    masses = torch.outer(supply, demand)
    source, target = masses.nonzero(as_tuple=True)
    return Coupling(source, target, masses[source, target])
