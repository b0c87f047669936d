"""The adaptive surrogate as a trainer."""

from dataclasses import dataclass
from typing import Any

from kernode.training.base import Job, Progress, Result, Trainer, check_at_least, check_finite_box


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
        check_at_least(1, budget=self.budget, batch_size=self.batch_size)
        check_at_least(0, noise=self.noise)

    def _fit(self, job: Job) -> Result:
        from kernode.surrogate import minimize

        check_finite_box(job, "surrogate")
        options: dict[str, Any] = {"kernel": self.kernel, "noise": self.noise}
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
            **{name: value for name, value in options.items() if value is not None},
        )
        return job.result(
            best.x, best.loss, best.evaluations, points=best.points, values=best.values
        )
