"""Choose the penalties and the length of training for ``Branches``, by cross-validation."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kernode.training.base import generator
from kernode.training.branches import Branches
from kernode.training.gradient import GradientTrainer
from kernode.training.readout import least_squares
from kernode.training.sharding import agreed

# Of the factor on Σ|w|, times the rows: for each unit of unexplained loss, and for classes.
_STRENGTH, _CLASS_STRENGTH, _CLASS_RIDGE = 10.0, 2.0, 3e-3
# The ratio between neighbouring tries.
_RUNGS = {"strength": 2.5, "steps": 3.0, "ridge": 10.0}
# A fold is one branch on fewer rows, so it needs a stronger penalty than the model it stands for.
_FOLD_PENALTY = 1.4
# From this ridge on, single precision is exact enough to rank trials, in half the time.
_RIDGE_FOR_FLOAT32 = 1e-4
# A try must gain this share of the score, so that noise does not lead the search away.
_LEAST_GAIN = 0.005
_LEAST_UNEXPLAINED = 1e-7
_SHORTEST_CUT = 100
# Folds beyond those that hold out this many rows cost time and tell little.
_ROWS_TO_JUDGE = 1500


class Setting(NamedTuple):
    """A candidate: ``sparsity`` and ``adam_steps`` of the trainer, and the read-outs' ``ridge``."""

    sparsity: float
    ridge: float
    adam_steps: int


class Trial(NamedTuple):
    """A setting, its folds and their trained parameters, the held-out loss, and its score."""

    setting: Setting
    folds: Branches
    x: Tensor
    loss: float
    score: float


def with_folds(problem: Branches, fraction: float, seed: int) -> Branches:
    """Return the problem with one branch for each fold, which holds out that share of the rows.

    Folds are stratified, and a class's first row is in none, so that every branch knows it.
    """
    rows, space = len(problem.inputs), problem.space
    count = max(1, min(round(1 / fraction), math.ceil(_ROWS_TO_JUDGE / (fraction * rows)), 10))
    order = torch.randperm(rows, generator=generator(seed, 2))
    labels = problem.targets.argmax(1).cpu() * (problem.ell is None)
    order = order[labels[order].argsort(stable=True)]
    phase = (torch.arange(rows) + 0.5) * fraction % 1
    held = (phase - fraction * torch.arange(count)[:, None]) % 1 < fraction
    held &= torch.nn.functional.pad(labels[order].diff() == 0, (1, 0))
    folded = replace(space, dim=space.inputs + count * space.width, branches=count)
    return replace(problem, space=folded, used=(~held[:, order.argsort()]).to(problem.inputs))


@dataclass
class Search:
    """Tries settings on ``folds``, one axis at a time, and walks on while that pays.

    Args:
        folds: The outcome of ``with_folds``.
        trainer: Its ``adam_steps`` are tried first.
        given: Fields of ``Setting`` that stay as they are.
        seed: Fixes the start and the mini-batches, which all trials share.
        budget: The steps that all trials together may take. A quarter of it cuts a trial short.
        most_steps: The longest training to consider.
        report: Receives each trial.
    """

    folds: Branches
    trainer: GradientTrainer
    given: Mapping[str, Any]
    seed: int
    budget: int
    most_steps: int
    report: Callable[[Trial], None] = lambda trial: None
    trials: dict[Setting, Trial] = field(default_factory=dict)

    def best(self) -> Trial:
        """Run the search."""
        point = self._first_point()
        best = self._try(point)
        for _ in range(3 * (self.folds.ell is not None)):
            # The less is left to explain, the weaker the penalty may be.
            aim = {**point, "strength": self._strength(best.loss)}
            if aim["strength"] > point["strength"] / 2.5 or not self._affords(aim):
                break
            if (trial := self._try(aim)).score >= best.score:
                break
            point, best = aim, trial
        axes = [("strength", -1), ("steps", 1)] + [("ridge", 1)] * (self.folds.ell is None)
        for axis, first in axes:
            for direction in (first, -first):
                began = best
                while self._affords(
                    aim := {**point, axis: point[axis] * _RUNGS[axis] ** direction}
                ):
                    if not (trial := self._try(aim)).score < (1 - _LEAST_GAIN) * best.score:
                        break
                    point, best = aim, trial
                if best is not began:
                    break
        return best

    def guess(self) -> Setting:
        """Return the setting that is tried first."""
        return self._setting(self._first_point())

    def score(self, outputs: Tensor, targets: Tensor) -> float:
        """Return the mean loss; for classes, the Brier score at the temperature that suits it.

        The cross-entropy would follow the few rows on which a discriminant is sure and wrong.
        """
        if self.folds.ell is not None:
            return float(agreed(self.folds.costs(outputs, targets).mean()))
        cooled = outputs * outputs.new_tensor([1.0, 0.7, 0.5, 0.35, 0.25])[:, None, None]
        return float(agreed((cooled.softmax(-1) - targets).square().sum(-1).mean(-1).min()))

    def _first_point(self) -> dict[str, float]:
        folds, strength = self.folds, _CLASS_STRENGTH
        if folds.ell is not None:
            x, y = folds.inputs.double(), folds.targets.double()
            residuals = least_squares(x, y, 1e-9).apply(x) - y
            # What the line's own parameters have absorbed would come back on new rows.
            free = 1 - (x.shape[1] + 1) / len(x)
            loss = float(folds.costs(residuals.to(folds.targets), 0 * folds.targets).mean())
            strength = self._strength(loss / free**2 if free > 0.2 else math.inf)
        return {"strength": strength, "steps": self.trainer.adam_steps, "ridge": _CLASS_RIDGE}

    def _total(self) -> float:
        """The loss of always answering the mean."""
        targets = self.folds.targets
        return abs(float(self.folds.costs(targets.mean(0), targets).mean())) or 1.0

    def _strength(self, loss: float) -> float:
        return _STRENGTH * min(1.0, max(loss / self._total(), _LEAST_UNEXPLAINED))

    def _setting(self, point: Mapping[str, float]) -> Setting:
        rows, outputs = self.folds.targets.shape
        sparsity, ridge = point["strength"] / rows, point["ridge"]
        if self.folds.ell is not None:
            sparsity, ridge = sparsity * self._total() / outputs, 2 * sparsity
        # Two digits are enough, and can be typed in again.
        sparsity, ridge = (float(f"{value:.1e}") for value in (sparsity, ridge))
        return Setting(sparsity, ridge, round(point["steps"]))._replace(**self.given)

    def _length(self, setting: Setting) -> int:
        return min(setting.adam_steps, max(self.budget // 4, _SHORTEST_CUT))

    def _affords(self, point: Mapping[str, float]) -> bool:
        setting, first = self._setting(point), self.trainer.adam_steps
        if setting.adam_steps != first:
            longest = min(self.most_steps, self._length(setting))
            if not first / 4 < setting.adam_steps <= longest:
                return False
        return sum(map(self._length, {setting, *self.trials})) <= self.budget

    def _try(self, point: Mapping[str, float]) -> Trial:
        setting = self._setting(point)
        if setting not in self.trials:
            ridge = setting.ridge * (1 if self.folds.ell is None else _FOLD_PENALTY)
            problem = quick = replace(self.folds, ridge=ridge)
            if ridge >= _RIDGE_FOR_FLOAT32 and not callable(problem.ell):
                parts = {n: getattr(problem, n).float() for n in ("inputs", "targets", "used")}
                quick = replace(problem, **parts)
            sparsity = _FOLD_PENALTY * setting.sparsity
            trainer = replace(self.trainer, sparsity=sparsity, adam_steps=self._length(setting))
            x = trainer.fit(quick, start=problem.start(self.seed), seed=self.seed).x
            held = problem.held_out(x)
            loss = float(agreed(problem.costs(*held).mean()))
            self.trials[setting] = Trial(setting, problem, x, loss, self.score(*held))
            self.report(self.trials[setting])
        return self.trials[setting]
