"""Recipes that build a model for any field and any stretch of time."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kernode.dynamics import Activation, ConstantControl, NeuralODE, ResNet, VectorField
from kernode.dynamics.neural_ode import ADAPTIVE_METHODS
from kernode.errors import DivergenceError, InputError
from kernode.meanfield import Grid, MeanFieldSolver
from kernode.numerics import widened
from kernode.training.sharding import by_rows
from kernode.training.space import Space


@dataclass(frozen=True)
class ParticleFlow:
    """Moves samples ``(M, d)``: by a ``ResNet``, or by a ``NeuralODE`` if ``method`` is given.

    ``steps`` counts the steps over the whole horizon; the other fields are the models' own.

    Example:
        >>> from kernode.training import ControlSpace
        >>> moved = ParticleFlow().advance(ControlSpace(2), torch.zeros(5, 6), torch.ones(7, 2))
        >>> moved.shape
        torch.Size([5, 7, 2])
    """

    activation: str | Activation = "tanh"
    steps: int = 100
    method: str | None = None
    rtol: float = 1e-7
    atol: float = 1e-9
    adjoint: bool = False
    backend: str = "auto"

    def __post_init__(self) -> None:
        if self.adjoint and self.method is None:
            raise InputError(
                "The ResNet has no adjoint method. Use the neural ODE, or drop adjoint."
            )

    def model(self, space: Space, x: Tensor) -> ResNet | NeuralODE:
        """Return the model of the parameters ``x`` ``(*batch, n)``."""
        field = space.field(x, self.activation)
        if self.method is None:
            return ResNet(
                field, space.t_final, self.steps, t_start=space.t_start, backend=self.backend
            )
        return NeuralODE(
            field,
            space.t_final,
            self.rtol,
            self.atol,
            method=self.method,
            steps=None if self.method in ADAPTIVE_METHODS else self.steps,
            adjoint=self.adjoint,
            t_start=space.t_start,
            backend=self.backend,
        )

    def advance(self, space: Space, x: Tensor, state: Tensor) -> Tensor:
        """Move ``state`` under each row of ``x`` ``(P, n)``; a flow that diverges gives NaN."""
        return by_rows(lambda x, rows: self._advance(space, x, state[rows]), x, len(state), 1)

    def _advance(self, space: Space, x: Tensor, state: Tensor) -> Tensor:
        if space.batched and self.method not in ADAPTIVE_METHODS:
            return self.model(space, x)(state)
        # Solved together, controls would share step sizes, and so change each other's loss.
        finals = []
        for row in x if space.batched else x.to(widened(state).dtype):
            try:
                finals.append(self.model(space, row)(state))
            except DivergenceError:
                finals.append(torch.full_like(state, torch.nan))
        return torch.stack(finals)

    def count_rows(self, state: Tensor) -> int:
        """Return the number of samples."""
        return len(state)

    def shift(self, state: Tensor, offset: Tensor) -> Tensor:
        """Translate the samples by ``offset`` ``(d,)``."""
        return state + offset


@dataclass(frozen=True)
class DensityFlow:
    """Moves a density ``(*cells)``, or one for each class ``(C, *cells)``, by finite volumes.

    Example:
        >>> from kernode.training import ControlSpace
        >>> flow = DensityFlow(Grid([0.0], [1.0], [8]))
        >>> flow.advance(ControlSpace(1), torch.zeros(5, 2), torch.ones(8)).shape
        torch.Size([5, 8])
    """

    grid: Grid
    activation: str | Activation = "tanh"
    steps: int | None = None
    scheme: str = "muscl"
    boundary: str = "outflow"
    backend: str = "auto"

    def model(self, space: Space, x: Tensor) -> MeanFieldSolver:
        """Return the solver of the parameters ``x`` ``(*batch, n)``."""
        return MeanFieldSolver(
            space.field(x, self.activation),
            self.grid,
            space.t_final,
            self.scheme,
            self.steps,
            boundary=self.boundary,
            t_start=space.t_start,
            on_divergence="nan",
            backend=self.backend,
        )

    def advance(self, space: Space, x: Tensor, state: Tensor) -> Tensor:
        """Move ``state`` under each row of ``x`` ``(P, n)``; a flow that diverges gives NaN."""
        if space.batched:
            return self.model(space, x)(state)
        return torch.stack([self.model(space, row)(state) for row in x.to(widened(state).dtype)])

    def count_rows(self, state: Tensor) -> int:
        """Refuse: cells are no samples."""
        raise InputError(
            "A density has no rows to take mini-batches or a validation set from. Drop "
            "batch_size and validation_fraction, or use a particle model."
        )

    def shift(self, state: Tensor, offset: Tensor) -> Tensor:
        """Translate the density by ``offset`` ``(d,)``."""
        drift = ConstantControl(offset.new_zeros(len(offset), len(offset)), offset)
        field = VectorField(drift, "identity")
        solver = MeanFieldSolver(
            field, self.grid, 1.0, self.scheme, boundary=self.boundary, backend=self.backend
        )
        return solver(state)


Flow = ParticleFlow | DensityFlow
