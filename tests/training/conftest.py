from functools import partial

import pytest
import torch

import kernode as kn
from kernode.losses import wasserstein
from kernode.meanfield import density_from_samples
from kernode.training import ControlSpace, DensityFlow, FlowObjective, Matching, ParticleFlow


@pytest.fixture
def shift_task():
    """Build, for any model, the task of carrying a sample one unit to the right."""

    def build(model="resnet", pieces=2, bounds=(-2.0, 2.0)):
        x = torch.linspace(-0.5, 0.5, 40, dtype=torch.float64)[:, None]
        space = ControlSpace(1, pieces, 2.0, bounds, bounds)
        distance = partial(wasserstein, power=True)
        if model == "meanfield":
            grid = kn.Grid([-2.0], [3.0], [25])
            flow, initial = DensityFlow(grid, scheme="upwind"), density_from_samples(grid, x)
            return FlowObjective(space, flow, initial, Matching(x + 1, distance, grid))
        method = {"resnet": None, "neural_ode": "rk4", "adaptive": "dopri5"}[model]
        flow = ParticleFlow(steps=2 * pieces, method=method, backend="torch")
        return FlowObjective(space, flow, x, Matching(x + 1, distance))

    return build
