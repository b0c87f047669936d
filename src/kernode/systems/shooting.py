"""Multiple shooting: a record cut into windows, each with its own first state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from kernode.errors import LimitError, Remedy
from kernode.limits import check_fits
from kernode.systems.law import Law, Units
from kernode.systems.newton import LeastSquares, Quadratic
from kernode.systems.stepping import Scheme, Steps, Track
from kernode.training.module_space import MOST_SEARCHED
from kernode.training.problem import Composite, sum_of_squares
from kernode.training.sharding import by_rows


class Windows(NamedTuple):
    """``W`` windows of ``L`` steps. A run's last is padded with steps of no length.

    Attributes:
        steps: ``(L, W)``.
        outputs: ``(L, W, p)``, 0 where unknown.
        known: Where they are known.
        nodes: Each step's first node ``(L, W)``, counted through all runs.
        real: Where that is no padding.
        linked: Whether the next window goes on from this one ``(W,)``.
        opens: Whether a run begins with it ``(W,)``.
        numbers: Which first state is the window's ``(W,)``.
    """

    steps: Steps
    outputs: Tensor
    known: Tensor
    nodes: Tensor
    real: Tensor
    linked: Tensor
    opens: Tensor
    numbers: Tensor

    @classmethod
    def of(cls, tracks: Sequence[Track], units: Units, length: int) -> Self:
        length, device = min(length, max(map(len, tracks))), tracks[0].times.device
        firsts, lasts, total = list[int](), list[int](), 0
        for track in tracks:
            own = range(total, total + len(track), length)
            total += len(track)
            firsts += own
            lasts += [total - 1] * len(own)
        first, last = torch.tensor([firsts, lasts], device=device)
        nodes = first + torch.arange(length, device=device)[:, None]
        real, nodes = nodes <= last, nodes.minimum(last)
        parts = zip(*(track.steps(units) for track in tracks), strict=True)
        steps = Steps(*(torch.cat(part)[:, 0][nodes] for part in parts))
        outputs = torch.cat([track.outputs for track in tracks])[nodes]
        known, index = ~outputs.isnan() & real[..., None], torch.arange(len(first), device=device)
        linked = first + length <= last
        return cls(steps, outputs.nan_to_num(), known, nodes, real, linked, ~linked.roll(1), index)

    def chosen(self, rows: Tensor) -> "Windows":
        steps, wide = Steps(*(part[:, rows] for part in self.steps)), self[1:5]
        outputs, known, nodes, real = (part[:, rows] for part in wide)
        return Windows(steps, outputs, known, nodes, real, *(part[rows] for part in self[5:]))


class Belief(NamedTuple):
    """The cost ``|root (z - mean)|²`` on the state ``z`` at which each run starts."""

    mean: Tensor
    root: Tensor


@dataclass(frozen=True)
class Shooting(LeastSquares):
    """The mean square of the windows' errors and of the jumps between them, plus weight decay.

    Its vector holds the law's parameters, unless they are ``frozen``, then each first state.

    Attributes:
        weights: The factor on each output's error ``(p,)``.
        stiffness: The factor on a jump, broadcast to ``(W, d)``.
        decay: The factor on each parameter's square ``(n,)``.
        limits: Bounds on the whole vector, in place of those of the equations.
        density: Measurements in a window, on average; a subset keeps that of the whole.
    """

    law: Law
    scheme: Scheme
    windows: Windows
    weights: Tensor
    stiffness: Tensor
    decay: Tensor | None = None
    frozen: bool = False
    belief: Belief | None = None
    limits: tuple[Tensor, Tensor] | None = None
    density: float | None = None
    _last: list[Tensor] = field(default_factory=list, init=False, repr=False, compare=False)

    @cached_property
    def shared(self) -> int:
        """The number of parameters in the vector."""
        return 0 if self.frozen else len(self.law.parameters())

    @cached_property
    def count(self) -> float:
        """The number of measurements, by which the sum of squares is divided."""
        if self.density is None:
            return max(float(self.windows.known.sum()), 1.0)
        return self.density * self.count_rows()

    def vector(self, states: Tensor) -> Tensor:
        """Return the vector of the law's own parameters and the states ``(N, d)`` at all nodes."""
        theta = self.law.parameters()[: self.shared]
        return torch.cat([theta, states[self.windows.nodes[0]].flatten()])

    def law_at(self, x: Tensor) -> Law:
        return self.law if self.frozen else self.law.at(x[: self.shared])

    def states(self, x: Tensor) -> Tensor:
        """Return the states ``(N, d)`` at all nodes."""
        return self._course(x)[:-1].transpose(0, 1)[self.windows.real.T]

    def misfit(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weighted errors ``(L, W, p)`` and jumps ``(W, d)``."""
        windows, course = self.windows, self._course(x)
        errors = (course[:-1, :, : len(self.weights)] - windows.outputs) * self.weights
        following = self._firsts(x).roll(-1, 0)[windows.numbers]
        jumps = (course[-1] - following) * self.stiffness
        return errors.where(self._telling(course), 0), jumps.where(windows.linked[:, None], 0)

    def residuals(self, x: Tensor) -> Tensor:
        """Return the terms whose squares sum to the loss of one vector."""
        errors, jumps = self.misfit(x)
        terms = [errors[self.windows.known], jumps[self.windows.linked].flatten()]
        if self.belief:
            opening = self._firsts(x)[self.windows.numbers[self.windows.opens]]
            terms.append(((opening - self.belief.mean) @ self.belief.root.T).flatten())
        scaled = torch.cat(terms) / math.sqrt(self.count)
        if self.decay is None:
            return scaled
        return torch.cat([scaled, self.decay.sqrt() * x[: self.shared]])

    def __call__(self, x: Tensor) -> Tensor:
        return sum_of_squares(self._outputs(x))

    def composite(self) -> Composite:
        return Composite(self._outputs, sum_of_squares)

    def device(self) -> torch.device:
        return self.weights.device

    def box(self) -> tuple[Tensor, Tensor]:
        if self.limits:
            return self.limits
        upper = self.weights.new_full((self.shared + self.count_rows() * self.law.dim,), math.inf)
        lower = -upper
        if self.law.equations and not self.frozen:
            named = slice(self.law.named_count)
            lower[named], upper[named] = self.law.equations.bounds()
        return lower, upper

    def energy(self, x: Tensor) -> Tensor:
        return x[self.law.named_count : self.shared].square().sum()

    def check_search(self, trainer: str) -> None:
        if (size := len(self.box()[0])) > MOST_SEARCHED:
            raise LimitError(
                f"{size:,} parameters and first states are too many for the {trainer} trainer, "
                f"which takes at most {MOST_SEARCHED}.",
                remedies=[Remedy("use the gradient trainer, which also fits SciPy's code")],
            )

    def count_rows(self) -> int:
        return len(self.windows.numbers)

    def subset(self, rows: Tensor) -> Self:
        rows, density = rows.to(self.device()), self.count / self.count_rows()
        stiffness = self.stiffness.expand(self.count_rows(), self.law.dim)[rows]
        windows = self.windows.chosen(rows)
        return replace(self, windows=windows, stiffness=stiffness, density=density)

    def jacobians(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the derivatives of ``misfit``, by the parameters and the window's first state.

        They are ``(L, W, p, n + d)`` and ``(W, d, n + d)``.
        """
        windows, dim, course = self.windows, self.law.dim, self._course(x)
        shape, width = windows.nodes.shape, self.shared + dim
        remedies = [Remedy("lower {}", "width"), Remedy("lower {}", "rows")]
        check_fits("A Gauss–Newton step", 32 * course.numel() * width, remedies, x.device)
        found = self.scheme.slopes(
            self.law_at(x), course[:-1].flatten(0, 1), windows.steps.flattened(), not self.frozen
        )
        carried = x.new_zeros(shape[0] + 1, shape[1], dim, width)
        carried[0, ..., self.shared :] = torch.eye(dim, dtype=x.dtype, device=x.device)
        carried[1:, ..., : self.shared] = found.parameters.unflatten(0, shape)
        rows = carried.unbind()
        for step, by_state in enumerate(found.state.unflatten(0, shape)):
            rows[step + 1].baddbmm_(by_state, rows[step])
        errors = (
            carried[:-1, :, : len(self.weights)] * (self._telling(course) * self.weights)[..., None]
        )
        return errors, carried[-1] * self._links()[..., None]

    def quadratic(self, x: Tensor) -> Quadratic:
        (errors, jumps), (by_error, by_jump) = self.misfit(x), self.jacobians(x)
        size, links = self.shared, self._links()
        rows = torch.cat([by_error.transpose(0, 1).flatten(1, 2), by_jump], 1)
        misfit = torch.cat([errors.transpose(0, 1).flatten(1), jumps], 1)
        by_shared, by_own = rows[..., :size].flatten(0, 1), rows[..., size:].mT
        shared, slope = by_shared.T @ by_shared, misfit.flatten() @ by_shared
        blocks, own_slope = by_own @ rows, (by_own @ misfit[..., None])[..., 0]
        mixed, own = blocks[..., :size], blocks[..., size:]
        # A jump also reads the first state of the next window.
        onward = -links[..., None] * by_jump
        mixed[1:] += onward[:-1, :, :size]
        own[1:] += torch.diag_embed(links[:-1].square())
        own_slope[1:] -= (links * jumps)[:-1]
        if self.belief:
            precision = self.belief.root.T @ self.belief.root
            opens = self.windows.opens[:, None]
            own = own + opens[..., None] * precision
            own_slope += opens * ((self._firsts(x) - self.belief.mean) @ precision)
        if self.decay is not None:
            shared = shared + torch.diag(self.count * self.decay)
            slope = slope + self.count * self.decay * x[:size]
        slope = torch.cat([slope, own_slope.flatten()])
        parts = shared, mixed, own, onward[..., size:].mT, slope
        return Quadratic(*(part / self.count for part in parts))

    def _outputs(self, x: Tensor) -> Tensor:
        return torch.stack([self.residuals(row) for row in x])

    def _telling(self, course: Tensor) -> Tensor:
        return self.windows.known & ~self.law.units.beyond(course[:-1], self.windows.outputs)

    def _links(self) -> Tensor:
        return (self.stiffness * self.windows.linked[:, None]).expand(-1, self.law.dim)

    def _firsts(self, x: Tensor) -> Tensor:
        return x[self.shared :].view(-1, self.law.dim)

    def _course(self, x: Tensor) -> Tensor:
        """Return the states ``(L + 1, W, d)``. A step reads those of the point it just tried."""
        plain = not x.requires_grad
        if plain and self._last and torch.equal(self._last[0], x):
            return self._last[1]

        def march(x: Tensor, rows: slice) -> Tensor:
            steps = Steps(*(part[:, rows] for part in self.windows.steps))
            firsts = self._firsts(x)[self.windows.numbers[rows]]
            return self.scheme.march(self.law_at(x), firsts, steps)

        course = by_rows(march, x, self.count_rows(), dim=1)
        self._last[:] = [x.clone(), course] if plain else []
        return course
