"""The adaptive surrogate as a trainer."""

from dataclasses import dataclass
from typing import TypedDict

from kernode.training.base import Job, Progress, Result, Trainer, check_finite_box
from kernode.training.checks import MAX_BATCH, MAX_BUDGET, check_at_least, check_counts


class _Options(TypedDict, total=False):
    kernel: str
    noise: float


@dataclass(frozen=True)
class SurrogateTrainer(Trainer):
    """Runs ``kernode.minimize``; the fields are its arguments, and ``None`` keeps its default.

    ``Result.details`` holds every evaluated point and value, as ``points`` and ``values``.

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

    def __post_init__(self) -> None:
        check_counts(self, 1, MAX_BUDGET, "budget")
        check_counts(self, 1, MAX_BATCH, "batch_size")
        check_at_least(0, noise=self.noise)

    def _fit(self, job: Job) -> Result:
        from kernode.surrogate import minimize

        check_finite_box(job, "surrogate")
        options = _Options() if self.kernel is None else _Options(kernel=self.kernel)
        if self.noise is not None:
            options["noise"] = self.noise
        best = minimize(
            job.objective,
            job.lower,
            job.upper,
            self.budget,
            job.seed,
            start=None if job.start is None else job.first_point(),
            batch_size=self.batch_size,
            use_gradients=self.use_gradients,
            callback=lambda now: job.report(
                Progress(now.evaluations, now.x, now.loss, state=now.state, total=self.budget)
            ),
            state=job.state,
            **options,
        )
        return job.result(
            best.x, best.loss, best.evaluations, points=best.points, values=best.values
        )
