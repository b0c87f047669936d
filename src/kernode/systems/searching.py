"""Fit a system by a trainer that samples a box, such as the surrogate."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kernode.systems.fitting import Fit, Journal
from kernode.systems.shooting import Shooting
from kernode.training import SurrogateTrainer, Trainer
from kernode.training.problem import Composite, Problem, sum_of_squares

_SEARCH_FACTOR = 4.0


def searched(fit: Fit, journal: Journal, trainer: Trainer, radius: float | None) -> Fit:
    """Return what a trainer that samples a box makes of the fit.

    Whole runs have many false minima. Where all states are measured, a share of a surrogate's
    budget first goes to short windows that start on the measurements.
    """
    whole = _searchable(fit, radius)
    whole.check_search("surrogate")
    start = whole.vector(fit.states)
    if isinstance(trainer, SurrogateTrainer) and fit.law.dim == len(fit.weights):
        early, size = trainer.budget // 3, whole.shared
        if early > 2 * size:
            short, box = fit.problem(max(round(2 * fit.pace), 2), 1.0), whole.box()
            anchored = _Anchored(
                short, short.vector(fit.states)[size:], box[0][:size], box[1][:size]
            )
            start[:size] = journal.run(
                replace(trainer, budget=early), anchored, start[:size].clone(), fit.law
            )
            trainer = replace(trainer, budget=trainer.budget - early)
    fit = replace(fit, law=whole.law_at(start))
    return fit.after(journal, trainer, replace(whole, law=fit.law))


@dataclass(frozen=True)
class _Anchored(Problem):
    """A shooting problem in the parameters alone, with its first states held."""

    whole: Shooting
    firsts: Tensor
    lower: Tensor
    upper: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return sum_of_squares(self._residuals(x))

    def composite(self) -> Composite:
        return Composite(self._residuals, sum_of_squares)

    def box(self) -> tuple[Tensor, Tensor]:
        return self.lower, self.upper

    def _residuals(self, x: Tensor) -> Tensor:
        return torch.stack([self.whole.residuals(torch.cat([row, self.firsts])) for row in x])


def _searchable(fit: Fit, radius: float | None) -> Shooting:
    """Return the problem for a trainer that samples a box: one window for each run."""
    problem, law = fit.problem(max(map(len, fit.tracks)), 0.0), fit.law
    x, (lower, upper), named = problem.vector(fit.states), problem.box(), law.named_count
    reach = torch.ones_like(x)
    reach[problem.shared :].view(-1, law.dim)[:, len(fit.weights) :] = 3.0
    if radius is not None:
        reach[: problem.shared] = radius
        reach[:named] /= law.equations.unit if law.equations else 1
    least, most = x - reach, x + reach
    if radius is None:
        ends = torch.stack([x[:named] / _SEARCH_FACTOR, x[:named] * _SEARCH_FACTOR])
        least[:named] = ends.amin(0).where(x[:named] != 0, -1)
        most[:named] = ends.amax(0).where(x[:named] != 0, 1)
    limits = lower.where(lower.isfinite(), least), upper.where(upper.isfinite(), most)
    return replace(problem, limits=limits)
