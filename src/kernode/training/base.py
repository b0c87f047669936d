"""What every trainer takes, reports and returns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernode.dynamics import PiecewiseControl
from kernode.dynamics.holder import as_float_tensor
from kernode.errors import DivergenceError, InputError
from kernode.training.problem import Objective, Problem, as_problem
from kernode.training.sharding import agreed

State = dict[str, Any]


@dataclass(frozen=True)
class Progress:
    """One report from a trainer.

    Attributes:
        step: Grows with each report.
        x: The current parameters ``(n,)``.
        loss: The true loss at ``x``, or ``None`` where the trainer has not paid for it.
        metrics: Other figures, by name.
        state: If not ``None``, tensors and primitives from which ``fit(state=...)`` goes on with
            the next report and ends as the unbroken run does: on the CPU, bit for bit.
        total: The expected last ``step``. It may change, and a run that converges ends sooner.
    """

    step: int
    x: Tensor
    loss: float | None
    metrics: dict[str, float] = field(default_factory=dict)
    state: State | None = None
    total: int | None = None


Callback = Callable[[Progress], None]


@dataclass(frozen=True)
class Result:
    """The outcome of training.

    Attributes:
        x: The parameters ``(n,)``.
        loss: The objective at ``x``: no surrogate's guess, and no penalty included.
        evaluations: How many parameter vectors the objective was given.
        control: The control that ``x`` stands for, if the objective is a ``FlowObjective``.
        details: Whatever else the trainer documents.
    """

    x: Tensor
    loss: float
    evaluations: int
    control: PiecewiseControl | None = None
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    """The checked arguments of one call to ``Trainer.fit``."""

    objective: Objective
    lower: Tensor
    upper: Tensor
    start: Tensor | None
    seed: int
    report: Callback
    state: State | None

    @property
    def problem(self) -> Problem:
        """The objective, as something that can be asked what else it offers."""
        return as_problem(self.objective)

    def losses(self, points: Tensor, objective: Objective | None = None) -> Tensor:
        """Evaluate ``(P, n)`` points, and check that ``(P,)`` losses come back."""
        values = as_float_tensor("The objective's value", (objective or self.objective)(points))
        if values.shape != points.shape[:1]:
            raise InputError(
                f"The objective must map {tuple(points.shape)} parameters to "
                f"({len(points)},) losses, but it returned {tuple(values.shape)}."
            )
        return agreed(values)

    def loss(self, x: Tensor, objective: Objective | None = None) -> float:
        """Evaluate one point ``(n,)`` without gradients."""
        with torch.no_grad():
            return float(self.losses(x[None], objective))

    def first_point(self) -> Tensor:
        """Return the start, or else the point of the box nearest to zero."""
        start = torch.zeros_like(self.lower) if self.start is None else self.start
        return start.clamp(self.lower, self.upper)

    def result(self, x: Tensor, loss: float, evaluations: int, **details: Any) -> Result:
        """Build the result, refusing a loss that is not finite."""
        if not math.isfinite(loss):
            raise diverged("at the final parameters")
        x = x.detach()
        return Result(x, loss, evaluations, self.problem.control(x), details)


class Trainer(ABC):
    """Minimises an objective, a callable from ``(P, n)`` parameters to ``(P,)`` losses."""

    def fit(
        self,
        objective: Objective,
        lower: Any = None,
        upper: Any = None,
        *,
        start: Any = None,
        seed: int = 0,
        callback: Callback | None = None,
        state: State | None = None,
    ) -> Result:
        """Train within the box ``[lower, upper]``, on any GPU that an argument lies on.

        Args:
            objective: The callable to minimise.
            lower: Bounds ``(n,)``; a ``FlowObjective`` brings its own.
            upper: Likewise.
            start: The first parameters ``(n,)``, moved into the box if outside.
            seed: Fixes every random choice.
            callback: Receives each ``Progress``.
            state: A ``Progress.state`` of an earlier call with the same arguments.
        """
        problem = as_problem(objective)
        box = problem.box() or (None, None)
        lower, upper = box[0] if lower is None else lower, box[1] if upper is None else upper
        start = problem.origin() if start is None else start
        places = problem.device(), *(t.device for t in (lower, upper, start) if torch.is_tensor(t))
        device = next((place for place in places if place and place.type != "cpu"), None)
        if lower is None or upper is None:
            raise InputError("Pass lower and upper, one bound for each parameter; inf is allowed.")
        lower = as_float_tensor("lower", lower).detach().to(device, torch.float64)
        upper = as_float_tensor("upper", upper).detach().to(lower)
        if lower.ndim != 1 or lower.shape != upper.shape or not bool((lower <= upper).all()):
            raise InputError("lower and upper must both have shape (n,), with lower <= upper.")
        if start is not None:
            start = as_float_tensor("start", start).detach().to(lower)
            if start.shape != lower.shape or not bool(start.isfinite().all()):
                raise InputError(
                    f"start must hold {len(lower)} finite numbers, one for each parameter; got "
                    f"shape {tuple(start.shape)}."
                )
        report = callback or (lambda progress: None)
        return self._fit(Job(objective, lower, upper, start, seed, report, state))

    @abstractmethod
    def _fit(self, job: Job) -> Result: ...


def diverged(where: str) -> DivergenceError:
    """Return the error for a loss that is NaN or infinite ``where``."""
    return DivergenceError(
        f"Training diverged: the loss is not finite {where}. Lower the learning rate, tighten "
        "the bounds on w and b, shorten t_final, or use a bounded activation such as tanh."
    )


def check_finite_box(job: Job, trainer: str) -> None:
    """Raise unless every parameter has two finite bounds, and they are few enough to sample."""
    job.problem.check_search(trainer)
    if not bool((job.upper - job.lower).isfinite().all()):
        raise InputError(
            f"The {trainer} trainer samples its box, so give finite bounds on w and b, or a "
            "ModuleSpace a finite radius."
        )


def derive_seed(*parts: int) -> int:
    """Mix whole numbers into one seed, so that related seeds give unrelated streams."""
    return int(np.random.SeedSequence([part % 2**64 for part in parts]).generate_state(1)[0])


def generator(*parts: int) -> torch.Generator:
    """Return a CPU generator seeded by ``derive_seed``; the global one stays untouched."""
    return torch.Generator().manual_seed(derive_seed(*parts))
