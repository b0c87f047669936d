"""A user's own field: NeuralODE's cost beside bare torchdiffeq, and its accuracy beside SciPy."""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
import torchdiffeq
from scipy.integrate import solve_ivp
from torch import Tensor, nn

import kernode as kn
from benchmarks._shared.report import duration, header, row

TURNS = 7
F64 = torch.float64


class Network(nn.Module):
    def __init__(self, dim: int, width: int) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(dim, width), nn.Tanh(), nn.Linear(width, dim)).double()
        self.calls = 0

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        self.calls += 1
        return 3 * self.net(x)


def van_der_pol(t: Tensor, x: Tensor) -> Tensor:
    return torch.stack([x[:, 1], 2 * (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0]], 1)


def lorenz(t: Tensor, state: Tensor) -> Tensor:
    x, y, z = state.unbind(1)
    return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], 1)


def best_of_turns(
    field: Network, gradients: bool, *solves: Callable[[], Tensor]
) -> list[tuple[float, int]]:
    """Return each solve's least time and its evaluations of the field; they take turns."""
    found = [(np.inf, 0)] * len(solves)
    for _ in range(TURNS):
        for index, solve in enumerate(solves):
            field.calls, began = 0, time.perf_counter()
            with torch.set_grad_enabled(gradients):
                y = solve()
            if gradients:
                y.sum().backward()
            found[index] = min(found[index], (time.perf_counter() - began, field.calls))
    return found


def cost(samples: int, dim: int, width: int, method: str, steps: int | None, mode: str) -> None:
    torch.manual_seed(0)
    field, x = Network(dim, width), torch.randn(samples, dim, dtype=F64)
    model = kn.NeuralODE(field, 2.0, method=method, steps=steps, adjoint=mode == "adjoint")
    times = torch.linspace(0, 2, (steps or 1) + 1, dtype=F64)
    odeint = torchdiffeq.odeint_adjoint if mode == "adjoint" else torchdiffeq.odeint
    # The same measure of the error gives the same steps.
    options = None if steps else {"norm": lambda error: error.abs().max()}

    def theirs() -> Tensor:
        return odeint(field, x, times, method=method, options=options)[-1]

    torch.testing.assert_close(model(x), theirs(), rtol=1e-5, atol=1e-5)
    (ours, calls), (peer, peer_calls) = best_of_turns(
        field, mode != "value", partial(model, x), theirs
    )
    size, taken = f"{samples} × {dim}, width {width}", f"{method}, {steps}" if steps else method
    row(
        size,
        taken,
        mode,
        duration(ours),
        duration(peer),
        f"{ours / peer:.2f}",
        f"{calls}, {peer_calls}",
    )


def accuracy() -> None:
    tolerances = [1e-4, 1e-6, 1e-8, 1e-10]
    header("Error over (atol + rtol × the largest coordinate)", *map(str, tolerances))
    for field, start, end in ((van_der_pol, [2.0, 0.0], 3.0), (lorenz, [1.0, 1.0, 1.0], 1.0)):

        def slope(t: float, x: np.ndarray, field: Callable[..., Tensor] = field) -> np.ndarray:
            return field(t, torch.tensor(x)[None])[0].numpy()

        exact = solve_ivp(slope, (0, end), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
        errors = [
            np.abs(kn.NeuralODE(field, end, tol, tol)([start])[0].numpy() - exact).max() / tol
            for tol in tolerances
        ]
        row(field.__name__, *(f"{error / (1 + np.abs(exact).max()):.2g}" for error in errors))


def main(options: list[str]) -> None:
    argparse.ArgumentParser(description=__doc__).parse_args(options)
    header("Samples", "Steps", "Work", "kernode", "torchdiffeq", "Ratio", "Evaluations")
    for size in ((64, 2, 32), (1000, 16, 128)):
        for method, steps in (("euler", 100), ("rk4", 25), ("dopri5", None)):
            for mode in ("value", "gradient", "adjoint"):
                cost(*size, method, steps, mode)
    accuracy()
