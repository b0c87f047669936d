"""The losses on which the optimisers are compared."""

from dataclasses import dataclass

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from kernode.training import ControlSpace, FlowObjective, ParticleFlow, Regression


@dataclass(frozen=True)
class Problem:
    """A loss, its least value in the box, and the evaluations that each optimiser may spend."""

    objective: FlowObjective
    minimum: float
    budget: int

    @property
    def box(self) -> tuple[Tensor, Tensor]:
        return self.objective.space.box()

    def residuals(self, points: Tensor) -> Tensor:
        """Return those ``(P, m)`` whose squares sum to the loss."""
        return self.objective.composite().outputs(points) / len(self.objective.initial) ** 0.5


def microscopic() -> Problem:
    """The paper's problem, as ``experiment=micro`` builds it."""
    space = ControlSpace(1, t_final=10.0, w_bounds=(0.0, 0.25), b_bounds=(0.0, 0.0025))
    flow = ParticleFlow("relu", steps=1000, backend="fused")
    samples = 1 + (torch.arange(50, dtype=torch.float64)[:, None] + 0.5) / 50
    lower, upper = space.box()
    target = flow.advance(space, (lower + upper)[None] / 2, samples).mean()
    objective = FlowObjective(space, flow, samples, Regression(target.expand(50, 1)))

    # A larger b moves the samples without spreading them, so the minimum lies on b's upper bound.
    def on_bound(w: float) -> float:
        return float(objective(upper.new_tensor([[w, upper[1]]])))

    least = minimize_scalar(on_bound, bounds=(0.0, 0.25), options={"xatol": 1e-12})
    return Problem(objective, float(least.fun), budget=60)


def hidden_control(dim: int, seed: int, budget: int) -> Problem:
    """Recover the ``dim (dim + 1)`` parameters of a tanh flow from where it takes 64 samples.

    Each seed draws its own samples and its own hidden control, at which the loss is 0.
    """
    random = torch.Generator().manual_seed(seed)
    space = ControlSpace(dim, t_final=2.0, w_bounds=(-1.0, 1.0), b_bounds=(-1.0, 1.0))
    flow = ParticleFlow("tanh", steps=20, backend="fused")
    samples = torch.randn(64, dim, generator=random, dtype=torch.float64)
    hidden = 1.6 * torch.rand(1, space.size, generator=random, dtype=torch.float64) - 0.8
    targets = flow.advance(space, hidden, samples)[0]
    return Problem(FlowObjective(space, flow, samples, Regression(targets)), 0.0, budget)
