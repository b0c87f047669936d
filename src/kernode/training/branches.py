"""Several small flows side by side, which together are one control of the layer field.

The inputs stand still. Each branch owns some extra coordinates, which see the inputs and each
other, and has its own read-out. The mean of the branches errs less than any one of them.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from kernode.dynamics import ACTIVATIONS, PiecewiseControl
from kernode.errors import InputError, check_choice
from kernode.losses.pointwise import Ell, cost
from kernode.training.base import generator
from kernode.training.problem import Problem
from kernode.training.readout import Readout, discriminant, least_squares, logistic
from kernode.training.sharding import by_rows
from kernode.training.space import ControlSpace

#: The activations that vanish at zero, and so can leave the inputs where they are.
STILL_AT_ZERO = ("tanh", "relu", "gcu", "identity")
# More rows than these add little to a progress report, and to a read-out.
_ROWS_TO_REPORT, _ROWS_TO_READ_OUT = 5000, 50_000
# The slope of a coordinate that starts as a step in one input.
_STEP_SLOPE = 3.0


@dataclass(frozen=True)
class BranchSpace(ControlSpace):
    """Controls whose ``w`` is zero but for each branch's rows, at the inputs and at its own block.

    Example:
        >>> space = BranchSpace(dim=3, inputs=1, branches=2)
        >>> space.split(torch.ones(space.size))[0][0]
        tensor([[0., 0., 0.],
                [1., 1., 0.],
                [1., 0., 1.]])
    """

    inputs: int = 1
    branches: int = 1

    def __post_init__(self) -> None:
        extra = self.dim - self.inputs
        if self.inputs < 1 or not 0 < self.branches <= extra or extra % self.branches:
            raise InputError(
                f"{self.branches} branches cannot share {extra} extra dimensions equally. Make "
                "extra_dims a positive multiple of branches."
            )
        super().__post_init__()

    @property
    def width(self) -> int:
        """The coordinates of one branch."""
        return (self.dim - self.inputs) // self.branches

    @property
    def size(self) -> int:
        return self.pieces * (self.dim - self.inputs) * (self.inputs + self.width + 1)

    def blocks(self, x: Tensor) -> tuple[Tensor, ...]:
        """Cut ``(*batch, n)`` into the weights on the inputs, those within a branch, and ``b``.

        Each is a view ``(*batch, pieces, branches, width, ·)``.
        """
        rows = x.unflatten(-1, (self.pieces, self.branches, self.width, -1))
        return rows.split([self.inputs, self.width, 1], -1)

    def box(self, device: torch.device | None = None) -> tuple[Tensor, Tensor]:
        sides = torch.empty(2, self.size, dtype=torch.float64, device=device)
        bounds = self.w_bounds, self.w_bounds, self.b_bounds
        for block, ends in zip(self.blocks(sides), bounds, strict=True):
            block[0], block[1] = ends
        return sides[0], sides[1]

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        outer, inner, b = self.blocks(x)
        own = torch.eye(self.branches).to(x)[:, None, :, None]
        w = torch.cat([outer, (inner[..., None, :] * own).flatten(-2)], -1).flatten(-3, -2)
        pad = torch.nn.functional.pad
        return pad(w, (0, 0, self.inputs, 0)), pad(b.flatten(-3), (self.inputs, 0))


@dataclass(frozen=True)
class Branches(Problem):
    """The mean loss of a ResNet's branches, each under the read-out that suits it best.

    Args:
        space: The branches' sizes.
        steps: The Euler steps, a multiple of the pieces.
        activation: A name in ``STILL_AT_ZERO``.
        inputs: Standardised rows ``(M, space.inputs)``.
        targets: ``(M, k)``; for classes, their indicators.
        ell: The cost of a residual, or ``None`` for the cross-entropy of a linear discriminant.
        ridge: The read-outs' ridge. It counts towards the squared loss.
        used: ``(branches, M)``: one for the rows that a branch learns from, else zero.

    Example:
        >>> from kernode.training import GradientTrainer
        >>> x = torch.linspace(-2, 2, 50, dtype=torch.float64)[:, None]
        >>> space = BranchSpace(dim=9, pieces=2, inputs=1, branches=2)
        >>> problem = Branches(space, 2, "tanh", x, x**2, "squared", ridge=1e-6)
        >>> GradientTrainer(20, 0).fit(problem, start=problem.start(seed=0)).loss < 1e-2
        True
    """

    space: BranchSpace
    steps: int
    activation: str
    inputs: Tensor
    targets: Tensor
    ell: Ell | None
    ridge: float
    used: Tensor | None = None

    def __post_init__(self) -> None:
        check_choice("activation of branches", self.activation, STILL_AT_ZERO)
        if self.steps % self.space.pieces:
            raise InputError(
                f"With branches, steps={self.steps} must be a multiple of "
                f"pieces={self.space.pieces}. Change either."
            )

    def __call__(self, x: Tensor) -> Tensor:
        problem = self if torch.is_grad_enabled() else self._sample(_ROWS_TO_REPORT)
        return torch.stack([problem._loss(row) for row in x])

    def states(self, x: Tensor) -> Tensor:
        """Return the inputs and each branch's final coordinates, ``(branches, M, ·)``."""
        own = by_rows(self._move, x, len(self.inputs), dim=-1)
        return torch.cat([self.inputs.mT.expand(len(own), -1, -1), own], 1).mT

    def readout(self, x: Tensor, by_logistic: bool = False) -> Readout:
        """Return the mean of the branches' read-outs, for the whole state ``(M, space.dim)``."""
        problem, inputs = self._sample(_ROWS_TO_READ_OUT), self.space.inputs
        weight, bias = problem._fit(problem.states(x), by_logistic)
        own = weight[:, inputs:].flatten(0, 1) / len(weight)
        return Readout(torch.cat([weight[:, :inputs].mean(0), own]), bias.mean(0))

    def held_out(self, x: Tensor, by_logistic: bool = False) -> tuple[Tensor, Tensor]:
        """Return each branch's outputs for the rows that it has not ``used``, and their targets."""
        problem = self._sample(_ROWS_TO_READ_OUT)
        states, held = problem.states(x), problem._used() == 0
        outputs = problem._fit(states, by_logistic).apply(states)
        return outputs[held], problem.targets.expand_as(outputs)[held]

    def allows_logistic(self) -> bool:
        """Whether every branch finds every class among the rows that its read-out is fitted to."""
        problem = self._sample(_ROWS_TO_READ_OUT)
        return bool((problem._used() @ problem.targets).all())

    def costs(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Return the loss of each row."""
        if self.ell is None:
            return -(targets * outputs.log_softmax(-1)).sum(-1)
        return cost(self.ell, outputs - targets)

    def start(self, seed: int) -> Tensor:
        """Return random parameters. Every other branch begins with steps in single inputs.

        Those find thresholds, as trees do, and the rest find oblique directions.
        """
        space, random = self.space, generator(seed, 1)
        normal = partial(torch.randn, generator=random, dtype=torch.float64)
        x = normal(space.size)
        outer, inner, b = space.blocks(x)
        outer /= math.sqrt(space.inputs)
        inner *= 0.1 / math.sqrt(space.inputs + space.width)
        units = torch.arange(space.width)
        for branch in range(1, space.branches, 2):
            columns = torch.randperm(space.inputs, generator=random)[units % space.inputs]
            rows = torch.randint(len(self.inputs), units.shape, generator=random)
            outer[0, branch] = _STEP_SLOPE * torch.nn.functional.one_hot(columns, space.inputs)
            b[0, branch, :, 0] = -_STEP_SLOPE * self.inputs[rows, columns].cpu()
        return x.to(self.device())

    def device(self) -> torch.device:
        return self.inputs.device

    def box(self) -> tuple[Tensor, Tensor]:
        return self.space.box(self.device())

    def energy(self, x: Tensor) -> Tensor:
        return self.space.energy(x) / self.space.branches

    def magnitude(self, x: Tensor) -> Tensor:
        """Return ``∫ Σ|w| dt`` of the average branch."""
        space = self.space
        share = (space.t_final - space.t_start) / space.pieces / space.branches
        return x.view(-1, space.inputs + space.width + 1)[:, :-1].abs().sum() * share

    def control(self, x: Tensor) -> PiecewiseControl:
        return self.space.control(x)

    def count_rows(self) -> int:
        return len(self.inputs)

    def subset(self, rows: Tensor) -> Self:
        used = None if self.used is None else self.used[:, rows]
        return replace(self, inputs=self.inputs[rows], targets=self.targets[rows], used=used)

    def _sample(self, most: int) -> Self:
        if len(self.inputs) <= most:
            return self
        return self.subset(torch.randperm(len(self.inputs), generator=generator(0))[:most])

    def _used(self) -> Tensor:
        every = self.inputs.new_ones(self.space.branches, len(self.inputs))
        return every if self.used is None else self.used

    def _move(self, x: Tensor, rows: slice) -> Tensor:
        """Take the ResNet's steps on the blocks alone, which spares most of its arithmetic."""
        space, activation = self.space, ACTIVATIONS[self.activation]
        outer, inner, b = space.blocks(x.to(self.inputs))
        size, state = (space.t_final - space.t_start) / self.steps, None
        for weight, within, bias in zip(outer, inner * size, b, strict=True):
            drive = torch.addmm(bias.flatten(0, 1), weight.flatten(0, 1), self.inputs[rows].mT)
            drive = drive.unflatten(0, weight.shape[:2])
            for _ in range(self.steps // space.pieces):
                if state is None:
                    state = activation(drive)
                else:
                    state = state + activation(torch.baddbmm(drive, within, state))
        assert state is not None
        return size * state

    def _fit(self, states: Tensor, by_logistic: bool = False) -> Readout:
        used = self._used()
        if self.ell is not None:
            return least_squares(states, self.targets, self.ridge, self.used)
        if not by_logistic:
            return discriminant(states, used[..., None] * self.targets, self.ridge)
        labels = self.targets.argmax(1)
        fits = [logistic(z[rows], labels[rows]) for z, rows in zip(states, used > 0, strict=True)]
        return Readout(*map(torch.stack, zip(*fits, strict=True)))

    def _loss(self, x: Tensor) -> Tensor:
        states, used, squared = self.states(x), self._used(), self.ell == "squared"
        # The read-out minimises the squared loss with its ridge, so its own change has no effect.
        readout = self._fit(states.detach() if squared else states)
        costs = self.costs(readout.apply(states), self.targets)
        losses = (costs * used).sum(1) / used.sum(1).clamp_min(1)
        if squared:
            losses = losses + self.ridge * readout.weight.square().sum((1, 2))
        return losses.mean()
