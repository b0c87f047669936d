"""torchcfm's OT-CFM: its network of three hidden layers of 64, Adam, and batches of 256."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from kernode import NeuralODE

_BATCH = 256


def fit(
    samples: Sequence[Tensor], times: Sequence[float], steps: int, sigma: float, seed: int
) -> Callable[[Tensor, float, float], Tensor]:
    """Train on a batch from each interval in each step, and return ``move(x, start, end)``."""
    from torchcfm import ExactOptimalTransportConditionalFlowMatcher
    from torchcfm.models import MLP

    torch.manual_seed(seed)
    np.random.seed(seed)  # torchcfm draws its pairs from NumPy's global generator.
    network = MLP(samples[0].shape[1], w=64, time_varying=True)
    matcher = ExactOptimalTransportConditionalFlowMatcher(sigma)
    optimiser = torch.optim.Adam(network.parameters())
    for _ in range(steps):
        optimiser.zero_grad()
        for k in range(len(times) - 1):
            ends = (x[torch.randint(len(x), (_BATCH,))].float() for x in samples[k : k + 2])
            share, x, velocity = matcher.sample_location_and_conditional_flow(*ends)
            length = times[k + 1] - times[k]
            found = network(torch.cat([x, times[k] + length * share[:, None]], 1))
            (found - velocity / length).square().mean().backward()
        optimiser.step()

    def field(t: Tensor, x: Tensor) -> Tensor:
        return network(torch.cat([x, t.expand(len(x), 1).to(x)], 1))

    @torch.no_grad()
    def move(x: Tensor, start: float, end: float) -> Tensor:
        return NeuralODE(field, end, method="rk4", steps=32, t_start=start)(x.float()).double()

    return move
