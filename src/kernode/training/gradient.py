"""Training by gradients: Adam, then L-BFGS-B."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor

from kernode.errors import InputError, Remedy
from kernode.limits import check_fits
from kernode.numerics import without_autocast
from kernode.training.base import Job, Progress, Result, State, Trainer, diverged, generator
from kernode.training.checks import (
    MAX_ADAM_STEPS,
    MAX_COUNT,
    check_at_least,
    check_counts,
    check_positive,
)
from kernode.training.problem import Objective
from kernode.training.sharding import agreed

# SciPy cannot hand over its curvature pairs, so L-BFGS restarts, and can resume, this often.
_LBFGS_ROUND = 200
_LBFGS_MEMORY = 50
# In a box, L-BFGS-B's first step is as long as the gradient. That can reach a corner where a ReLU
# is dead, so the parameters are rescaled to make it this long.
_FIRST_STEP = 0.1
# Mini-batch training evaluates the whole loss at least this often.
_CHECK_EVERY = 20


@dataclass(frozen=True)
class GradientTrainer(Trainer):
    """Adam with a cosine decay, then L-BFGS-B from Adam's best point; returns the best point seen.

    ``Result.details`` holds the number of ``steps`` and whether the run ``stopped_early``.

    Args:
        adam_steps: Adam's steps; 0 skips it.
        lbfgs_steps: The most L-BFGS iterations; 0 skips it. They always use every sample.
        learning_rate: Adam's first step size; along a side of the box that is shorter than 1,
            it is a share of that side.
        batch_size: Samples in each of Adam's mini-batches; ``None`` takes all.
        energy_weight: The factor on the penalty ``∫ |w|² + |b|² dt``, or on ``|x|²`` when the
            objective is no ``FlowObjective``.
        validation: An objective on held-out data. The best point is then the one that it prefers.
        patience: With ``validation``, each optimiser stops after this many steps without a gain.
        sparsity: The factor on the penalty ``Σ|x|``, which leaves few parameters large.

    Example:
        >>> bowl = lambda x: (x - 2).square().sum(-1)
        >>> GradientTrainer(adam_steps=10).fit(bowl, [0.0], [1.0]).x
        tensor([1.], dtype=torch.float64)
    """

    adam_steps: int = 200
    lbfgs_steps: int = 200
    learning_rate: float = 0.05
    batch_size: int | None = None
    energy_weight: float = 0.0
    validation: Objective | None = None
    patience: int = 100
    sparsity: float = 0.0

    def __post_init__(self) -> None:
        check_counts(self, 0, MAX_COUNT if self.validation else MAX_ADAM_STEPS, "adam_steps")
        check_counts(self, 0, MAX_COUNT, "lbfgs_steps")
        check_counts(self, 1, MAX_COUNT, "batch_size")
        check_at_least(0, energy_weight=self.energy_weight, sparsity=self.sparsity)
        check_at_least(1, patience=self.patience)
        check_positive(learning_rate=self.learning_rate)
        if not self.adam_steps + self.lbfgs_steps:
            raise InputError("adam_steps and lbfgs_steps are both 0. Raise one of them.")

    def _fit(self, job: Job) -> Result:
        if self.lbfgs_steps:
            size, vectors = len(job.lower), 2 * min(self.lbfgs_steps, _LBFGS_MEMORY) + 30
            way_out = Remedy("train by Adam alone with {}", "lbfgs_steps", 0)
            check_fits(f"L-BFGS on {size:,} parameters", 8 * vectors * size, [way_out])
        with torch.enable_grad():
            return _Descent(self, job).run()


@dataclass
class _Status:
    """Everything that a resumed run needs. The field names are a stored format."""

    x: Tensor
    best_x: Tensor
    first_moment: Tensor
    second_moment: Tensor
    phase: str = "adam"
    step: int = 0
    lbfgs_steps: int = 0
    evaluations: int = 0
    best_score: float = math.inf
    best_loss: float = math.inf
    last_gain: int = 0
    stopped_early: bool = False


class _Descent:
    """One run of a ``GradientTrainer``."""

    def __init__(self, trainer: GradientTrainer, job: Job) -> None:
        self.trainer, self.job = trainer, job
        x = job.first_point()
        sides = job.upper - job.lower
        self.unit = sides.clamp_max(1).where(sides > 0, 1)
        self.status = _Status(x, x, torch.zeros_like(x), torch.zeros_like(x))
        for name, value in (job.state or {}).items():
            setattr(self.status, name, value.to(x, copy=True) if torch.is_tensor(value) else value)

    def run(self) -> Result:
        status = self.status
        if status.phase == "adam":
            self._adam()
        while status.phase == "lbfgs":
            self._lbfgs_round()
        details = {"steps": status.step, "stopped_early": status.stopped_early}
        return self.job.result(status.best_x, status.best_loss, status.evaluations, **details)

    def _adam(self) -> None:
        trainer, status, job = self.trainer, self.status, self.job
        x = status.x.clone()
        optimiser = torch.optim.Adam([x])
        optimiser.state[x] = {
            "step": torch.tensor(float(status.step)),
            "exp_avg": status.first_moment,
            "exp_avg_sq": status.second_moment,
        }
        while status.phase == "adam":
            here, last = x.clone(), status.step == trainer.adam_steps
            batch = self._minibatch()
            loss, _, slope = self._evaluate(here, batch)
            if not (math.isfinite(loss) and bool(slope.isfinite().all())):
                raise diverged(f"or has no finite gradient at step {status.step}")
            metrics = None
            if batch is None:
                metrics = self._observe(here, loss)
            elif last or status.step % _CHECK_EVERY == 0:
                loss, status.evaluations = job.loss(here), status.evaluations + 1
                metrics = self._observe(here, loss)
            if last or self._out_of_patience():
                status.phase = "lbfgs" if trainer.lbfgs_steps else "done"
                status.x, status.last_gain = status.best_x, status.step
            else:
                decay = 0.5 + 0.5 * math.cos(math.pi * status.step / trainer.adam_steps)
                optimiser.param_groups[0]["lr"] = trainer.learning_rate * decay
                x.grad = slope
                optimiser.step()
                status.x = torch.lerp(here, x, self.unit).clamp(job.lower, job.upper)
                x.copy_(status.x)
            status.step += 1
            if metrics is not None:
                total = self._last_step()
                job.report(Progress(status.step - 1, here, loss, metrics, self._state(), total))

    def _lbfgs_round(self) -> None:
        from scipy.optimize import Bounds, minimize

        status, job = self.status, self.job
        length = min(_LBFGS_ROUND, self.trainer.lbfgs_steps - status.lbfgs_steps)
        first_step = status.lbfgs_steps
        losses: dict[bytes, float] = {}
        largest = 0.0
        # A round's last report carries the state, so each waits until the next one exists.
        waiting: list[Progress] = []
        unused = [self._evaluate(status.x)]
        scale = self._lbfgs_scale(unused[0][2])

        def value_and_slope(point: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal largest
            x = job.lower.new_tensor(point) * scale
            loss, total, slope = unused.pop() if unused else self._evaluate(x)
            losses[point.tobytes()] = loss
            if math.isfinite(total) and bool(slope.isfinite().all()):
                largest = max(largest, abs(total))
                return total, (slope * scale).cpu().numpy()
            # The line search backs away from a large value, but gives up at an infinite one.
            return 10 * largest + 1, np.zeros_like(point)

        def accept(point: np.ndarray) -> None:
            if waiting:
                job.report(waiting.pop())
            status.x = (job.lower.new_tensor(point) * scale).clamp(job.lower, job.upper)
            loss = losses.get(point.tobytes())
            loss = job.loss(status.x) if loss is None else loss
            losses.clear()
            metrics = self._observe(status.x, loss)
            waiting.append(Progress(status.step, status.x, loss, metrics, None, self._last_step()))
            status.step, status.lbfgs_steps = status.step + 1, status.lbfgs_steps + 1
            if self._out_of_patience():
                raise StopIteration

        minimize(
            value_and_slope,
            (status.x / scale).cpu().numpy(),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds((job.lower / scale).cpu().numpy(), (job.upper / scale).cpu().numpy()),
            callback=accept,
            options={"maxiter": length, "maxcor": _LBFGS_MEMORY, "ftol": 1e-15, "gtol": 1e-12},
        )
        converged = status.lbfgs_steps - first_step < length
        if converged or status.lbfgs_steps >= self.trainer.lbfgs_steps or self._out_of_patience():
            status.phase = "done"
        for last in waiting:
            job.report(replace(last, state=self._state(), total=self._last_step()))

    def _lbfgs_scale(self, slope: Tensor) -> Tensor:
        """Return the unit of each parameter, a power of two so that rescaling rounds nothing."""
        length = float((slope * self.unit).norm())
        bounded = bool(self.job.lower.isfinite().any() | self.job.upper.isfinite().any())
        shrink = _FIRST_STEP / length if bounded and _FIRST_STEP < length < math.inf else 1.0
        return (self.unit * math.sqrt(shrink)).log2().round().exp2()

    def _minibatch(self) -> Objective | None:
        """Return this step's mini-batch; it follows from the step alone, so resuming is exact."""
        problem, size = self.job.problem, self.trainer.batch_size
        if size is None or size >= (count := problem.count_rows()):
            return None
        epoch, index = divmod(self.status.step, count // size)
        order = torch.randperm(count, generator=generator(self.job.seed, epoch))
        return problem.subset(order[index * size : (index + 1) * size])

    def _evaluate(self, x: Tensor, batch: Objective | None = None) -> tuple[float, float, Tensor]:
        """Return the loss, the loss with its penalty, and the gradient of the latter."""
        self.status.evaluations += 1
        x = x.detach().requires_grad_()
        loss = self.job.losses(x[None], batch)[0]
        if not bool(loss.isfinite()):
            return math.nan, math.nan, torch.zeros_like(x)
        if not loss.requires_grad:
            raise InputError(
                "The objective has no gradient. Write it in torch operations, or use the "
                "surrogate trainer."
            )
        total = loss + self._penalty(x)
        with without_autocast(x.device):
            (slope,) = torch.autograd.grad(total, x)
        return float(loss.detach()), float(agreed(total.detach())), agreed(slope)

    def _penalty(self, x: Tensor) -> Tensor | float:
        trainer, problem = self.trainer, self.job.problem
        terms = (trainer.energy_weight, problem.energy), (trainer.sparsity, problem.magnitude)
        return sum(weight * penalty(x) for weight, penalty in terms if weight)

    def _observe(self, x: Tensor, loss: float) -> dict[str, float]:
        """Keep ``x`` if it is the best so far, and return its metrics."""
        status, metrics = self.status, {}
        score = loss + float(self._penalty(x))
        if self.trainer.validation is not None:
            score = metrics["validation_loss"] = self.job.loss(x, self.trainer.validation)
        if score < status.best_score:
            status.best_x, status.best_score, status.best_loss = x, score, loss
            status.last_gain = status.step
        return metrics

    def _last_step(self) -> int:
        status, trainer = self.status, self.trainer
        if status.phase == "adam":
            return trainer.adam_steps + trainer.lbfgs_steps
        left = trainer.lbfgs_steps - status.lbfgs_steps if status.phase == "lbfgs" else 0
        return status.step + left - 1

    def _out_of_patience(self) -> bool:
        status, trainer = self.status, self.trainer
        spent = trainer.validation is not None and status.step - status.last_gain > trainer.patience
        status.stopped_early |= spent
        return spent

    def _state(self) -> State:
        values = {field.name: getattr(self.status, field.name) for field in fields(self.status)}
        return {name: v.clone() if torch.is_tensor(v) else v for name, v in values.items()}
