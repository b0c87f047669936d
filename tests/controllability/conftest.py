from itertools import pairwise

import pytest
import torch
from scipy.integrate import solve_ivp


@pytest.fixture
def randn():
    return lambda *shape: torch.randn(*shape, dtype=torch.float64)


@pytest.fixture
def twisting(randn):
    """Return a builder of weights whose values at different times do not commute."""

    def build(dim):
        first, second, third = randn(3, dim, dim)
        return lambda t: first + torch.sin(3 * t) * second + t**2 * third

    return build


@pytest.fixture
def integrate():
    """Return SciPy's solution of x' = w(t) x + bias(t), which shares no code with a plan."""

    def solve(w, bias, x0, times=(0.0, 1.0), method="DOP853", tolerance=1e-13):
        def velocity(t, flat):
            matrix = w(torch.tensor(t, dtype=torch.float64)) if callable(w) else w
            return (flat.reshape(x0.shape) @ matrix.numpy().T + bias(t).numpy()).ravel()

        flat = x0.numpy().ravel()
        for span in pairwise(times):
            flat = solve_ivp(velocity, span, flat, method, rtol=tolerance, atol=tolerance).y[:, -1]
        return torch.tensor(flat).reshape(x0.shape)

    return solve
