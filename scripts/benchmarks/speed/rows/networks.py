"""The neural ODE's rows of the speed suite: a tanh field under Runge–Kutta steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from benchmarks.speed.harness import Contender, Row, Scaling

_TANH_FLOPS = 25
_STAGES = {"midpoint": 2, "rk4": 4}
_MOST_UNROLLED = 4
_RTOL, _ATOL = 1e-6, 1e-8


@dataclass(frozen=True)
class Solve:
    """The sizes of a solve. Without hidden layers, the field is the layer ``tanh(w x + b)``.

    With ``gradient``, the work is the mean square of the final states and its gradient. With
    ``path``, it is the state after every step.
    """

    samples: int
    dim: int
    width: int
    depth: int
    method: str
    steps: int | None = None
    t_final: float = 1.0
    gradient: bool = False
    path: bool = False

    @property
    def shapes(self) -> list[tuple[int, int]]:
        return list(pairwise([self.dim, *[self.width] * self.depth, self.dim]))

    def inputs(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return ``x`` ``(M, d)``, and the ``w`` and ``b`` of each layer."""
        normal = np.random.default_rng(0).standard_normal
        layers = [(normal((m, n)) / n**0.5, normal(m) / n**0.5) for n, m in self.shapes]
        return normal((self.samples, self.dim)), [part for layer in layers for part in layer]

    @property
    def flops(self) -> float | None:
        """The field's operations that the answer needs; repeated steps do not count."""
        if self.steps is None:
            return None
        products, units = sum(2 * n * m for n, m in self.shapes), self.width * self.depth
        each = products + _TANH_FLOPS * units + (2 * products + 3 * units) * self.gradient
        return each * self.samples * self.steps * _STAGES[self.method]

    @property
    def title(self) -> str:
        field = f"{self.depth} × {self.width} units" if self.depth else "layer field"
        steps = f"{self.steps:,} {self.method} steps" if self.steps else self.method
        kind = "Value and gradient" if self.gradient else "Trajectory" if self.path else "Value"
        return f"{kind}: M = {self.samples:,}, d = {self.dim}, {field}, {steps}"


def _velocity(solve: Solve, tanh: Any, affine: Any, weights: Any, x: Any) -> Any:
    for index in range(solve.depth + 1):
        x = affine(x, *weights[2 * index : 2 * index + 2])
        x = x if index == solve.depth > 0 else tanh(x)
    return x


def _torch_call(solve: Solve, move: Callable[[], Any], weights: list[Any]) -> Callable[[], Any]:
    import torch

    def value_and_gradient() -> Any:
        loss = move().square().mean()
        return loss, *torch.autograd.grad(loss, weights)

    return value_and_gradient if solve.gradient else torch.no_grad()(move)


def _tensors(solve: Solve, device: str) -> tuple[Any, list[Any]]:
    import torch

    x, weights = solve.inputs()
    held = [torch.nn.Parameter(torch.from_numpy(array).to(device)) for array in weights]
    return torch.from_numpy(x).to(device), held


def _kernode(solve: Solve, backend: str, device: str) -> Callable[[], Any]:
    import kernode as kn

    x, weights = _tensors(solve, device)
    field: Any = kn.MLPField(solve.dim, solve.width, solve.depth)
    for layer, w, b in zip(field.layers, weights[::2], weights[1::2], strict=True):
        layer.weight, layer.bias = w, b
    if not solve.depth:
        field = kn.VectorField(kn.ConstantControl(*weights))
    model = kn.NeuralODE(
        field, solve.t_final, _RTOL, _ATOL, method=solve.method, steps=solve.steps, backend=backend
    )
    move = (lambda: model.trajectory(x).states) if solve.path else partial(model, x)
    return _torch_call(solve, move, weights)


def _precompiled(solve: Solve, device: str) -> Callable[[], Any]:
    _kernode(replace(solve, samples=1, steps=1), "fused", device)()
    return _kernode(solve, "fused", device)


def _torchdiffeq(solve: Solve, device: str) -> Callable[[], Any]:
    import torch
    from torchdiffeq import odeint

    x, weights = _tensors(solve, device)
    field = partial(_velocity, solve, torch.tanh, torch.nn.functional.linear, weights)
    grid = torch.linspace(0, solve.t_final, (solve.steps or 1) + 1, dtype=x.dtype, device=device)
    times = grid if solve.path else grid[[0, -1]]
    # The maximum norm meets the tolerance for every sample, as kernode does.
    options: dict[str, Any] = {"norm": lambda error: error.abs().max()}
    if solve.steps:
        options = {"grid_constructor": lambda *_: grid}
    solving = {"rtol": _RTOL, "atol": _ATOL, "method": solve.method, "options": options}

    def move() -> Any:
        states = odeint(lambda _, x: field(x), x, times, **solving)
        return states if solve.path else states[-1]

    return _torch_call(solve, move, weights)


def _diffrax_solver(method: str) -> Any:
    import diffrax

    class ThreeEighths(diffrax.AbstractERK):
        tableau = diffrax.ButcherTableau(
            c=np.array([1 / 3, 2 / 3, 1.0]),
            b_sol=np.array([1, 3, 3, 1]) / 8,
            b_error=np.zeros(4),
            a_lower=(np.array([1 / 3]), np.array([-1 / 3, 1.0]), np.array([1.0, -1.0, 1.0])),
        )
        interpolation_cls = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

        def order(self, terms: Any) -> int:
            return 4

    return {"midpoint": diffrax.Midpoint, "rk4": ThreeEighths, "dopri5": diffrax.Dopri5}[method]()


def _diffrax(solve: Solve, layout: str, device: str) -> Callable[[], Any]:
    """The samples are ``rows``, or columns that matrices multiply or weights ``broadcast`` over."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def affine(x: Any, w: Any, b: Any) -> Any:
        if layout == "broadcast" and len(x) <= _MOST_UNROLLED:
            return sum((w[:, j, None] * row for j, row in enumerate(x)), b[:, None])
        if layout == "broadcast":
            return (w[..., None] * x).sum(1) + b[:, None]
        return x @ w.T + b if layout == "rows" else w @ x + b[:, None]

    def turned(x: Any) -> Any:
        return x if layout == "rows" else x.mT

    options: dict[str, Any] = {"dt0": None, "max_steps": 4096}
    if solve.steps:
        options = {"dt0": solve.t_final / solve.steps, "max_steps": solve.steps}
    else:
        options["stepsize_controller"] = diffrax.PIDController(
            _RTOL, _ATOL, norm=lambda error: jnp.abs(error).max()
        )
    # Without a reverse pass, this selects the plainest loop.
    options["adjoint"] = diffrax.ForwardMode()
    if solve.gradient:
        # A checkpoint at every step is diffrax's fastest reverse pass.
        options["adjoint"] = diffrax.RecursiveCheckpointAdjoint(solve.steps or 64)
    if solve.path:
        options["saveat"] = diffrax.SaveAt(t0=True, steps=True)
    term = diffrax.ODETerm(lambda _, x, weights: _velocity(solve, jnp.tanh, affine, weights, x))
    solver = _diffrax_solver(solve.method)

    def move(weights: Any, x: Any) -> Any:
        solution = diffrax.diffeqsolve(
            term, solver, 0.0, solve.t_final, y0=turned(x), args=weights, throw=False, **options
        )
        return turned(solution.ys if solve.path else solution.ys[-1])

    def value_and_gradient(weights: Any, x: Any) -> Any:
        loss, gradient = jax.value_and_grad(lambda w: jnp.mean(move(w, x) ** 2))(weights)
        return loss, *gradient

    x, weights = jax.device_put(solve.inputs(), jax.devices(device)[0])
    return partial(jax.jit(value_and_gradient if solve.gradient else move), weights, x)


def _row(
    key: str,
    solve: Solve,
    torchdiffeq: float | None,
    diffrax: float | None,
    layout: str = "columns",
) -> Row:
    both = "cpu", "cuda"
    contenders = (
        Contender("kernode, auto", partial(_kernode, solve, "auto")),
        Contender("kernode, torch", partial(_kernode, solve, "torch"), (), both),
        Contender("torchdiffeq", partial(_torchdiffeq, solve), ("torchdiffeq",), both, torchdiffeq),
        Contender("diffrax", partial(_diffrax, solve, layout), ("diffrax",), both, diffrax),
    )
    return Row(key, solve.title, contenders, solve.flops, 1e-10 if solve.steps else 10 * _RTOL)


_SMALL = Solve(64, dim=2, width=32, depth=1, method="midpoint", steps=128, gradient=True)
_MEDIUM = Solve(256, dim=10, width=64, depth=3, method="rk4", steps=20, gradient=True)
_SINGLE = replace(_SMALL, samples=1, steps=10_000, gradient=False)
_ADAPTIVE = Solve(1000, dim=4, width=1, depth=0, method="dopri5", t_final=5.0)

ROWS = [
    _row("mlp-small", _SMALL, torchdiffeq=20, diffrax=2),
    _row("mlp-single", _SINGLE, torchdiffeq=100, diffrax=2, layout="broadcast"),
    _row("mlp-path", replace(_SINGLE, path=True), None, None, "broadcast"),
    _row("mlp-medium", _MEDIUM, torchdiffeq=1, diffrax=1),
    _row("mlp-wide", replace(_MEDIUM, width=512, depth=2, steps=5), None, None),
    _row("dopri5", _ADAPTIVE, None, diffrax=2, layout="broadcast"),
    _row("dopri5-small", replace(_SMALL, method="dopri5", steps=None, t_final=5.0), None, None),
    _row("dopri5-single", Solve(1, 2, 32, 1, "dopri5", t_final=20.0), None, None, "broadcast"),
]

SCALINGS = [
    Scaling(
        "scale-network",
        _MEDIUM.title,
        partial(_precompiled, _MEDIUM),
        {
            "samples": partial(_precompiled, replace(_MEDIUM, samples=2560)),
            "steps": partial(_precompiled, replace(_MEDIUM, steps=200)),
        },
    )
]
