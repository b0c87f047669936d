"""The paper's trainer: one kernel fit, then projected gradient descent on it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kernode.errors import InputError, Remedy
from kernode.limits import check_fits
from kernode.training import checks
from kernode.training.base import (
    Job,
    Progress,
    Result,
    Trainer,
    check_finite_box,
    diverged,
    generator,
)

# The paper's γ = 1e-2 is a length scale of this share of its box's longest side.
_LENGTH_SHARE = 0.4


@dataclass(frozen=True)
class PaperTrainer(Trainer):
    """Interpolates the loss at random grid points and descends the interpolant.

    ``Result.details`` holds the ``surrogate``, its ``points`` and ``values``, the descent's
    ``path`` ``(iterations + 1, n)`` and the ``step_size``.

    Args:
        observations: The number of grid points at which the loss is evaluated.
        grid_points: The grid's points along each axis.
        gamma: The kernel is ``exp(-|x - x'|² / 2γ)``. ``None`` suits it to the box.
        noise: The known standard deviation of the loss's noise.
        step_size: The constant step. ``None`` takes one over the largest curvature that the
            surrogate has at an observation.
        iterations: The number of descent steps, from ``start`` or else the best observation.

    Example:
        >>> bowl = lambda x: 1 + (x - 0.3).square().sum(-1)
        >>> round(PaperTrainer(iterations=50).fit(bowl, [0.0], [1.0]).loss, 6)
        1.0
    """

    observations: int = 20
    grid_points: int = 26
    gamma: float | None = None
    noise: float = 0.0
    step_size: float | None = None
    iterations: int = 1000

    def __post_init__(self) -> None:
        checks.check_counts(self, 2, checks.MAX_OBSERVATIONS, "observations")
        checks.check_counts(self, 2, checks.MAX_COUNT, "grid_points")
        checks.check_counts(self, 0, checks.MAX_STEPS, "iterations")
        checks.check_at_least(0, noise=self.noise)
        checks.check_positive(gamma=self.gamma, step_size=self.step_size)

    def _fit(self, job: Job) -> Result:
        from kernode.surrogate import KernelInterpolant

        check_finite_box(job, "paper")
        size = len(job.lower)
        # The kernel matrix, a Hessian, and the path, each of whose tensors has its overhead.
        numbers = 4 * (self.observations + size) ** 2 + self.iterations * (2 * size + 64)
        remedies = [Remedy("lower {}", name) for name in ("observations", "iterations")]
        remedies.append(Remedy("use the gradient trainer"))
        work = f"The paper trainer on {size:,} parameters"
        check_fits(work, 8 * numbers, remedies, job.lower.device)
        if job.state is None:
            points = self._draw(job)
            with torch.no_grad():
                values = job.losses(points).to(points)
        else:
            points, values = job.state["points"].to(job.lower), job.state["values"].to(job.lower)
        state, finite = {"points": points, "values": values}, values.isfinite()
        if not finite.any():
            raise diverged("at any observation")
        points, values = points[finite], values[finite]
        gamma = self.gamma or float(_LENGTH_SHARE * (job.upper - job.lower).max()) ** 2
        surrogate = KernelInterpolant(gamma=gamma, noise=self.noise).fit(points, values)

        def guess(x: Tensor) -> Tensor:
            return surrogate.predict(x[None])[0]

        with torch.enable_grad():
            hessians = (torch.autograd.functional.hessian(guess, point) for point in points)
            step_size = self.step_size or 1 / max(
                1e-12, *(float(torch.linalg.matrix_norm(hessian, 2)) for hessian in hessians)
            )
            path = [points[values.argmin()] if job.start is None else job.first_point()]
            for step in range(self.iterations + 1):
                x = path[-1].clone().requires_grad_()
                value = guess(x)
                # The descent is cheap to repeat, so only the observations are a state.
                if step or job.state is None:
                    metrics = {"surrogate_loss": float(value.detach())}
                    saved = None if step else state
                    job.report(Progress(step, path[-1], None, metrics, saved, self.iterations))
                if step < self.iterations:
                    (slope,) = torch.autograd.grad(value, x)
                    path.append((path[-1] - step_size * slope).clamp(job.lower, job.upper))
        return job.result(
            path[-1],
            job.loss(path[-1]),
            self.observations + 1,
            surrogate=surrogate,
            points=points,
            values=values,
            path=torch.stack(path),
            step_size=step_size,
        )

    def _draw(self, job: Job) -> Tensor:
        """Draw distinct grid points without listing the grid, which is huge in many dimensions."""
        free = (job.upper > job.lower).cpu()
        if self.observations > self.grid_points ** int(free.sum()):
            raise InputError(
                f"The grid has fewer than observations={self.observations} points. Raise "
                "grid_points, or observe fewer."
            )
        random, drawn = generator(job.seed), dict[tuple[int, ...], None]()
        while len(drawn) < self.observations:
            index = torch.randint(self.grid_points, free.shape, generator=random) * free
            drawn[tuple(index.tolist())] = None
        shares = torch.tensor(list(drawn)).to(job.lower) / (self.grid_points - 1)
        return torch.lerp(job.lower, job.upper, shares)
