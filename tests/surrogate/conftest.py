import pytest
import torch


@pytest.fixture
def rand():
    return lambda *shape: torch.rand(*shape, dtype=torch.float64)


@pytest.fixture
def micro():
    """The paper's microscopic loss in closed form: Euler steps of a flow that stays linear."""
    x0 = 1 + (torch.arange(50, dtype=torch.float64) + 0.5) / 50

    def residuals(p):
        w, b = p[:, :1], p[:, 1:]
        powers = (1 + w / 100) ** torch.arange(1001)
        final = powers[:, -1:] * x0 + b / 100 * powers[:, :-1].sum(1, keepdim=True)
        return final - 5.256305385166902

    def loss(p):
        return residuals(p).square().mean(1)

    loss.residuals = residuals
    loss.lower = torch.zeros(2, dtype=torch.float64)
    loss.upper = torch.tensor([0.25, 0.0025], dtype=torch.float64)
    loss.minimum = 0.9682231039620605
    return loss
