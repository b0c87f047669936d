"""The adaptive surrogate as a trainer."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypedDict

import torch
from torch import Tensor

from kernode.errors import InputError
from kernode.training.base import Job, Progress, Result, Trainer, check_finite_box
from kernode.training.checks import MAX_BATCH, MAX_BUDGET, check_at_least, check_counts
from kernode.training.problem import Composite, Objective

# Every checkpoint holds all the outputs so far, so beyond these many the loss alone is modelled.
_MOST_RECORDED, _MOST_OUTPUTS = 2**24, 10**6


class _TooManyOutputsError(Exception):
    """Ends a search on outputs at its first evaluation, which shows how many there are."""


class _Options(TypedDict, total=False):
    kernel: str
    noise: float


@dataclass(frozen=True)
class SurrogateTrainer(Trainer):
    """Runs ``kernode.minimize``; the fields are its arguments, and ``None`` keeps its default.

    ``Result.details`` holds every evaluated point and loss, as ``points`` and ``values``, the
    ``stop_reason``, and whether the GP modelled ``outputs``.

    Args:
        outputs: Whether to model the objective's outputs, such as residuals, instead of its loss.
            ``None`` does so if it offers any, they are not too many, and neither ``noise`` nor
            ``use_gradients``, which describe the loss, is set.

    Example:
        >>> bowl = lambda x: (x - 0.3).square().sum(-1)
        >>> SurrogateTrainer(budget=15).fit(bowl, [0.0], [1.0]).loss < 1e-6
        True
    """

    budget: int = 60
    batch_size: int | None = None
    kernel: str | None = None
    noise: float | None = None
    use_gradients: bool = False
    outputs: bool | None = None
    target_loss: float | None = None
    stop_on_convergence: bool = False

    def __post_init__(self) -> None:
        check_counts(self, 1, MAX_BUDGET, "budget")
        check_counts(self, 1, MAX_BATCH, "batch_size")
        check_at_least(0, noise=self.noise)

    def _fit(self, job: Job) -> Result:
        check_finite_box(job, "surrogate")
        if parts := self._parts(job):

            @torch.no_grad()
            def outputs(points: Tensor) -> Tensor:
                found = parts.outputs(points)
                most = min(_MOST_RECORDED // self.budget, _MOST_OUTPUTS)
                if self.outputs is None and job.state is None and found.shape[-1] > most:
                    raise _TooManyOutputsError
                return found

            with suppress(_TooManyOutputsError):
                return self._search(job, outputs, parts.outer)
        return self._search(job, job.objective, None)

    def _parts(self, job: Job) -> Composite | None:
        wanted = self.outputs
        if wanted is None and isinstance(job.state, dict):
            wanted = job.state.get("settings", {}).get("outer", False)
        if wanted is None:
            return None if self.noise or self.use_gradients else job.problem.composite()
        if wanted and self.use_gradients:
            raise InputError(
                "A GP of the outputs takes no gradients. Drop use_gradients or outputs."
            )
        parts = job.problem.composite() if wanted else None
        if wanted and parts is None:
            raise InputError(
                "This loss offers no outputs to model; regression, series and W2 on a line do. "
                "Leave outputs unset."
            )
        return parts

    def _search(
        self, job: Job, objective: Objective, outer: Callable[[Tensor], Tensor] | None
    ) -> Result:
        from kernode.surrogate import minimize

        options = _Options() if self.kernel is None else _Options(kernel=self.kernel)
        if self.noise is not None:
            options["noise"] = self.noise
        best = minimize(
            objective,
            job.lower,
            job.upper,
            self.budget,
            job.seed,
            outer=outer,
            start=None if job.start is None else job.first_point(),
            batch_size=self.batch_size,
            use_gradients=self.use_gradients,
            target_loss=self.target_loss,
            stop_on_convergence=self.stop_on_convergence,
            callback=lambda now: job.report(
                Progress(now.evaluations, now.x, now.loss, state=now.state, total=self.budget)
            ),
            state=job.state,
            **options,
        )
        return job.result(
            best.x,
            best.loss,
            best.evaluations,
            points=best.points,
            values=best.values,
            stop_reason=best.stop_reason,
            outputs=outer is not None,
        )
