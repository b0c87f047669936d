"""Flow matching: regression on the velocities of coupled paths, then refinement by the solver."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from kernode.errors import DivergenceError, InputError, Remedy
from kernode.limits import check_fits
from kernode.numerics import without_autocast
from kernode.populations.objective import PopulationObjective
from kernode.training.base import Job, Progress, Result, Trainer, generator
from kernode.training.checks import (
    MAX_COUNT,
    MAX_STEPS,
    check_at_least,
    check_counts,
    check_positive,
)
from kernode.training.shampoo import Shampoo
from kernode.training.sharding import agreed

# Steps between reports, of regression and of refinement; then reports between simulated losses.
_MATCHING_ROUND, _REFINING_ROUND, _SIMULATE_EVERY = 25, 5, 12
STATE_VERSION = 1
_WARM_UP = 20
# After regression, refinement starts near a good field and takes steps this much shorter.
_REFINING_SHARE = 0.05
_NUMBERS_AT_ONCE = 2**20


@dataclass(frozen=True)
class MatchingTrainer(Trainer):
    """Fits a ``PopulationObjective`` without simulation, and may then refine through the solver.

    Both stages take Shampoo's steps, with a rate that falls linearly to zero.

    Args:
        matching_steps: Steps of regression on the paths' velocities. By default they grow with
            the number of paths; see ``default_steps``.
        refine_steps: Steps on the objective itself, plus the kinetic energy.
        learning_rate: How far the first steps move a parameter, on average.
        batch_size: The paths in each step.
        kinetic_weight: The factor on the kinetic energy, which keeps refined paths short.
        weight_decay: Regression shrinks the parameters by this times the rate in each step. By
            default it is near 0 unless the rows are sparse; see ``default_decay``.

    Example:
        >>> from kernode.populations import fit
        >>> x = torch.randn(40, 2)
        >>> fit([x, x + 3], trainer=MatchingTrainer(10, refine_steps=2))(x).shape
        torch.Size([40, 2])
    """

    matching_steps: int | None = None
    refine_steps: int = 0
    learning_rate: float = 0.015
    batch_size: int = 512
    kinetic_weight: float = 0.01
    weight_decay: float | None = None

    def __post_init__(self) -> None:
        check_counts(self, 0, MAX_STEPS, "matching_steps", "refine_steps")
        check_counts(self, 1, MAX_COUNT, "batch_size")
        check_positive(learning_rate=self.learning_rate)
        check_at_least(0, kinetic_weight=self.kinetic_weight, weight_decay=self.weight_decay)
        if self.matching_steps == self.refine_steps == 0:
            raise InputError("matching_steps and refine_steps are both 0. Raise one of them.")

    def _fit(self, job: Job) -> Result:
        objective = job.objective
        if not isinstance(objective, PopulationObjective):
            raise InputError(
                "Matching learns from coupled populations. Pass a PopulationObjective, or use "
                "another trainer."
            )
        if job.state and job.state.get("version") != STATE_VERSION:
            raise InputError(
                "This state is another trainer's, or a newer release's. Upgrade kernode, or train "
                "from the start."
            )
        numbers = self.batch_size * (16 * objective.paths.points.shape[1] + 256)
        check_fits("One batch", 4 * numbers, [Remedy("lower {}", "batch_size")])
        with torch.enable_grad(), without_autocast(objective.device()):
            return self._descend(job, objective)

    def _descend(self, job: Job, objective: PopulationObjective) -> Result:
        matching = self.matching_steps
        matching = default_steps(objective) if matching is None else matching
        decay = default_decay(objective) if self.weight_decay is None else self.weight_decay
        total, state, like = matching + self.refine_steps, job.state or {}, objective.paths.points
        x, step = state.get("x", job.first_point()).to(like), state.get("step", 0)
        lower, upper, loss = job.lower.to(x), job.upper.to(x), state.get("loss")
        optimiser = Shampoo(objective.space, x, state.get("optimiser"))
        while step < total:
            refining = step >= matching
            first, stop = (matching, total) if refining else (0, matching)
            if step == matching:
                optimiser = Shampoo(objective.space, x)
            count = min(stop - step, _REFINING_ROUND if refining else _MATCHING_ROUND)
            rate = self.learning_rate * (_REFINING_SHARE if refining and matching else 1)
            # The batches follow from the step alone, so resuming is exact.
            batches = self._refining if refining else self._matching
            summed = x.new_zeros(())
            for cost in batches(objective, count, generator(job.seed, 6, step)):
                value = cost(x.requires_grad_())
                slope = torch.autograd.grad(value, x)[0] if value.requires_grad else x * torch.nan
                share = min(1, (step - first + 1) / _WARM_UP) * (stop - step) / (stop - first)
                x = x.detach() * math.exp(-rate * share * decay * (not refining))
                x = (x - rate * share * optimiser.direction(slope)).clamp(lower, upper)
                x, summed, step = agreed(x), summed + value.detach(), step + 1
            if not math.isfinite(float(summed + x.sum())):
                raise DivergenceError(
                    f"Training diverged: the loss is not finite near step {step}.",
                    remedies=[Remedy("lower {}", "learning_rate"), Remedy("use tanh")],
                )
            due = step == stop or step % (_SIMULATE_EVERY * count) == 0
            loss = job.loss(x.double()) if due else None
            metrics = {"refining_loss" if refining else "matching_loss": float(summed) / count}
            kept = {"x": x.clone(), "step": step, "loss": loss, "optimiser": optimiser.state()}
            kept["version"] = STATE_VERSION
            job.report(Progress(step, x.double(), loss, metrics, kept, total))
        return job.result(x.double(), math.nan if loss is None else loss, total, steps=total)

    def _matching(
        self, objective: PopulationObjective, count: int, random: torch.Generator
    ) -> Iterator[Callable[[Tensor], Tensor]]:
        at_once = max(1, _NUMBERS_AT_ONCE // (self.batch_size * objective.paths.points.shape[1]))
        for done in range(0, count, at_once):
            for u, z, v in objective.draw(min(at_once, count - done), self.batch_size, random):
                yield partial(objective.mismatch, clock=u, points=z, velocities=v)

    def _refining(
        self, objective: PopulationObjective, count: int, random: torch.Generator
    ) -> Iterator[Callable[[Tensor], Tensor]]:
        def cost(batch: PopulationObjective, x: Tensor) -> Tensor:
            loss, energy = batch.simulated(x)
            return loss + self.kinetic_weight * energy

        for _ in range(count):
            rows = torch.randperm(objective.count_rows(), generator=random)[: self.batch_size]
            yield partial(cost, objective.subset(rows))


def default_steps(objective: PopulationObjective) -> int:
    """Return 1,500 steps, 500 more for each further snapshot, or two passes over many rows."""
    paths = objective.paths
    return max(min(500 * (paths.chains.shape[1] + 1), 10_000), len(paths.points) // 256)


def default_decay(objective: PopulationObjective) -> float:
    """Return a weight decay that grows as the rows get fewer and further apart.

    It is 0 for any field but an ``MLPField``, whose parameters have no meaning to be biased.
    """
    if not objective.is_network:
        return 0.0
    paths = objective.paths
    rows = len(paths.points) / paths.chains.shape[1]
    return float(f"{6 * paths.sparsity * min(1, math.sqrt(1000 / rows)):.2g}")
