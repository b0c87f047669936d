"""What a field costs as the mover of populations: with simulation, and without."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor

from kernode.dynamics import Activation, MLPField, NeuralODE
from kernode.errors import DivergenceError, InputError
from kernode.losses import sliced_wasserstein
from kernode.populations.paths import Paths
from kernode.training.problem import SpaceProblem
from kernode.training.sharding import by_rows
from kernode.training.space import Space

# A field that takes one time for all rows is called at this many times for each batch.
_TIMES_IN_A_BATCH = 8
# An error in the velocity counts linearly beyond this many spreads, so outliers cannot take over.
_FAR = 20.0


@dataclass(frozen=True)
class PopulationObjective(SpaceProblem):
    """The mean distance from each snapshot, moved on by the solver, to the next.

    Args:
        space: The fields, over the span of the paths' clock.
        paths: The coupled snapshots.
        distance: Between two samples in the frame; by default the squared sliced W2.
        steps: The solver's steps in each interval.
        method: Its fixed-step method.
        activation: That of a ``ControlSpace``.
        backend: As for ``NeuralODE``.
        most_rows: The loss is taken on the first so many paths. Mini-batches draw from all.

    Example:
        >>> from kernode.training import ModuleSpace
        >>> paths = Paths.through([torch.randn(9, 2), torch.randn(9, 2)])
        >>> space = ModuleSpace(MLPField(2, time_dependent=True))
        >>> PopulationObjective(space, paths)(space.origin()[None]).shape
        torch.Size([1])
    """

    space: Space
    paths: Paths
    distance: Callable[[Any, Any], Tensor] = partial(sliced_wasserstein, power=True)  # noqa: RUF009
    steps: int = 8
    method: str = "rk4"
    activation: str | Activation = "tanh"
    backend: str = "auto"
    most_rows: int = 2048

    def __call__(self, x: Tensor) -> Tensor:
        if x.ndim != 2:
            raise InputError(f"Parameters must have shape (P, n), not {tuple(x.shape)}.")
        return torch.stack([self.simulated(row)[0] for row in x])

    def simulated(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the loss of ``x`` ``(n,)``, and the kinetic energy of its paths in the frame."""
        ends = self.paths.points[self.paths.chains[: self.most_rows].T]
        spans = list(pairwise(self.paths.frame.clock.tolist()))
        scale = ends.new_tensor(self.paths.frame.scales.mean(0))
        # Columns count as in the data's units, where the coupling has its least cost.
        weights = (scale / scale.max()).square() / (scale / scale.max()).square().sum()

        def moved(x: Tensor, rows: slice) -> Tensor:
            field, parts = self.field(x), []
            solving: dict[str, Any] = {n: getattr(self, n) for n in ("steps", "method", "backend")}
            for start, (first, last) in zip(ends[:, rows], spans, strict=False):
                states = NeuralODE(field, last, t_start=first, **solving).trajectory(start).states
                energy = self.steps * states.diff(dim=0).square().sum(0) @ weights
                parts.append(torch.cat([states[-1], energy[:, None]], 1))
            return torch.stack(parts)

        try:
            found = by_rows(moved, x, ends.shape[1], dim=1)
        except DivergenceError:
            return x.new_tensor(torch.nan), x.new_tensor(torch.nan)
        loss = self.distance(found[..., :-1], ends[1:]).mean()
        return loss.to(x), found[..., -1].mean().to(x)

    def draw(self, batches: int, size: int, random: torch.Generator) -> list[tuple[Tensor, ...]]:
        """Return batches of readings, points and velocities, for ``mismatch``."""
        count, intervals = len(self.paths), self.paths.chains.shape[1] - 1
        rows = torch.randint(count, (batches * size,), generator=random)
        # Each batch covers all times evenly, which takes noise out of the gradient.
        times = size if self.is_network else min(size, _TIMES_IN_A_BATCH)
        strata = torch.arange(times) + torch.rand(batches, times, generator=random).double()
        progress = (strata * (intervals / times))[:, torch.arange(size) * times // size].flatten()
        drawn = self.paths.at(rows.to(self.device()), progress.to(self.device()))
        return list(zip(*(part.split(size) for part in drawn), strict=True))

    def mismatch(self, x: Tensor, clock: Tensor, points: Tensor, velocities: Tensor) -> Tensor:
        """Return the mean squared error of the field ``x`` ``(n,)`` on one batch of ``draw``."""

        def errors(x: Tensor, rows: slice) -> Tensor:
            field, u, z = self.field(x), clock[rows], points[rows]
            if self.is_network:
                found = field(u, z)
            else:
                readings, counts = u.unique_consecutive(return_counts=True)
                found = torch.cat(list(map(field, readings, z.split(counts.tolist()))))
            return (found - velocities[rows]).square().mean(1)

        squares = by_rows(errors, x, len(points))
        return (squares * (_FAR * squares.detach().rsqrt()).clamp_max(1)).mean()

    def field(self, x: Tensor) -> torch.nn.Module:
        """Return the field of ``x`` ``(n,)``, in the precision of the paths."""
        return self.space.field(x.to(self.paths.points.dtype), self.activation)

    @property
    def is_network(self) -> bool:
        """Whether the field is one ``MLPField``, which takes a time for each row."""
        return type(getattr(self.space, "module", None)) is MLPField and self.space.pieces == 1

    def device(self) -> torch.device:
        return self.paths.points.device

    def count_rows(self) -> int:
        return len(self.paths)

    def subset(self, rows: Tensor) -> Self:
        return replace(self, paths=self.paths.subset(rows), most_rows=len(rows))
