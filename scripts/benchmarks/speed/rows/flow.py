"""The ResNet's rows of the speed suite: Euler steps over [0, 1] by kernode and its peers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.speed.harness import Contender, Row, Scaling

# The arithmetic in one activation, as the kernels compute it; a comparison is none.
_ACTIVATION_FLOPS = {"relu": 0, "tanh": 25}
# diffrax's time varies up to sixfold with the layout of its state; these were its fastest.
_FASTEST_LAYOUTS = {
    "relu-grid": "coordinates",
    "relu-cloud": "broadcast",
    "tanh-grid-2": "broadcast",
}


@dataclass(frozen=True)
class Flow:
    """The sizes of a flow. With ``gradient``, the work is the mean square and its gradient."""

    activation: str
    controls: int
    samples: int
    steps: int
    dim: int = 1
    pieces: int = 1
    gradient: bool = False

    def inputs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ``x`` ``(M, d)``, ``w`` ``(P, K, d, d)`` and ``b`` ``(P, K, d)``."""
        normal = np.random.default_rng(0).standard_normal
        shape = self.controls, self.pieces, self.dim
        w = normal((*shape, self.dim)) / self.dim**0.5
        return normal((self.samples, self.dim)), w, normal(shape)

    @property
    def flops(self) -> float:
        """The operations that the answer needs; repeated steps and idle lanes do not count."""
        each = 2 * self.dim + _ACTIVATION_FLOPS[self.activation] + 2
        each += (4 * self.dim + 5) * self.gradient
        return each * self.controls * self.samples * self.dim * self.steps

    @property
    def title(self) -> str:
        work = f"{_count(self.samples, 'sample')} × {self.steps:,} steps"
        work += f", d = {self.dim}, {self.activation}"
        if self.gradient:
            return f"Value and gradient, {self.pieces} pieces: {work}"
        return f"{_count(self.controls, 'control')} × {work}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _torch_call(flow: Flow, device: str, prepare: Callable[..., Any]) -> Callable[[], Any]:
    import torch

    x, w, b = (torch.from_numpy(array).to(device) for array in flow.inputs())
    move = prepare(w.requires_grad_(flow.gradient), b.requires_grad_(flow.gradient))

    def value_and_gradient() -> Any:
        loss = move(x).square().mean()
        return loss, *torch.autograd.grad(loss, (w, b))

    return value_and_gradient if flow.gradient else lambda: move(x)


def _kernode(flow: Flow, backend: str, device: str) -> Callable[[], Any]:
    import kernode as kn

    def prepare(w: Any, b: Any) -> Any:
        control = kn.PiecewiseControl(w, b, np.linspace(0, 1, flow.pieces + 1))
        field = kn.VectorField(control, flow.activation)
        return kn.ResNet(field, steps=flow.steps, backend=backend)

    return _torch_call(flow, device, prepare)


def _precompiled(flow: Flow, device: str) -> Callable[[], Any]:
    _kernode(replace(flow, controls=1, samples=1), "fused", device)()
    return _kernode(flow, "fused", device)


def _torchdiffeq(flow: Flow, device: str) -> Callable[[], Any]:
    import torch
    from torchdiffeq import odeint

    activation = getattr(torch, flow.activation)
    steps = flow.steps // flow.pieces
    grid = torch.linspace(0, 1 / flow.pieces, steps + 1, dtype=torch.float64, device=device)
    options = {"grid_constructor": lambda *_: grid}

    def velocity(w: Any, b: Any, _t: Any, x: Any) -> Any:
        return activation(torch.addcmul(b, w, x) if flow.dim == 1 else torch.baddbmm(b, w, x))

    def move(w: Any, b: Any, x: Any) -> Any:
        # Samples run along the last axis, which is the faster layout for small d.
        x = x.T.contiguous().expand(flow.controls, -1, -1)
        for weight, bias in zip(w.unbind(1), b.unbind(1), strict=True):
            field = partial(velocity, weight, bias[..., None])
            x = odeint(field, x, grid[[0, -1]], method="euler", options=options)[-1]
        return x.mT

    return _torch_call(flow, device, lambda w, b: partial(move, w, b))


def _diffrax(flow: Flow, layout: str, device: str) -> Callable[[], Any]:
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    activation = {"relu": jax.nn.relu, "tanh": jnp.tanh}[flow.activation]
    layouts = {
        # Each maps x (P, M, d) to the state, the state to w x + b, and the state back.
        "broadcast": (
            lambda x: x.mT,
            lambda w, x, b: sum(
                (w[..., j, None] * x[:, None, j] for j in range(flow.dim)), b[..., None]
            ),
            lambda x: x.mT,
        ),
        "columns": (lambda x: x.mT, lambda w, x, b: w @ x + b[..., None], lambda x: x.mT),
        "rows": (lambda x: x, lambda w, x, b: x @ w.mT + b[:, None], lambda x: x),
        "coordinates": (
            lambda x: jnp.unstack(x, axis=-1),
            lambda w, x, b: tuple(
                sum((w[:, i, j, None] * part for j, part in enumerate(x)), b[:, i, None])
                for i in range(flow.dim)
            ),
            lambda x: jnp.stack(x, axis=-1),
        ),
    }
    pack, affine, unpack = layouts[layout]

    def velocity(t: Any, x: Any, control: Any) -> Any:
        piece = ((t + 0.5 / flow.steps) * flow.pieces).astype(int) if flow.pieces > 1 else 0
        w, b = (part[:, piece] for part in control)
        return jax.tree.map(activation, affine(w, x, b))

    def move(control: Any, x: Any) -> Any:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(velocity),
            diffrax.Euler(),
            t0=0.0,
            t1=1.0,
            dt0=1 / flow.steps,
            y0=pack(jnp.broadcast_to(x, (flow.controls, *x.shape))),
            args=control,
            max_steps=flow.steps,
            throw=False,
            # A checkpoint at every step is diffrax's fastest reverse pass.
            adjoint=diffrax.RecursiveCheckpointAdjoint(flow.steps if flow.gradient else None),
        )
        return unpack(jax.tree.map(lambda states: states[-1], solution.ys))

    def value_and_gradient(control: Any, x: Any) -> Any:
        loss, gradient = jax.value_and_grad(lambda c: jnp.mean(move(c, x) ** 2))(control)
        return loss, *gradient

    x, w, b = jax.device_put(flow.inputs(), jax.devices(device)[0])
    return partial(jax.jit(value_and_gradient if flow.gradient else move), (w, b), x)


def _row(
    key: str, flow: Flow, torchdiffeq: float | None, diffrax: float | None, eager: bool = True
) -> Row:
    both = "cpu", "cuda"
    layout = _FASTEST_LAYOUTS.get(key, "columns")
    contenders = (
        Contender("kernode, fused", partial(_kernode, flow, "fused")),
        Contender("kernode, torch", partial(_kernode, flow, "torch"), (), both[not eager :]),
        Contender("kernode, compile", partial(_kernode, flow, "compile"), (), ("cuda",)),
        Contender("torchdiffeq", partial(_torchdiffeq, flow), ("torchdiffeq",), both, torchdiffeq),
        Contender("diffrax", partial(_diffrax, flow, layout), ("diffrax",), both, diffrax),
    )
    return Row(key, flow.title, contenders, flow.flops)


_GRID = Flow("relu", controls=676, samples=50, steps=1000)
_CLOUD = Flow("relu", controls=20, samples=100_000, steps=100)
_TRAINING = Flow("tanh", controls=1, samples=10_000, steps=80, dim=4, pieces=8, gradient=True)

ROWS = [
    _row("relu-grid", _GRID, torchdiffeq=20, diffrax=4),
    _row("relu-cloud", _CLOUD, torchdiffeq=30, diffrax=3),
    *(
        _row(f"tanh-{name}-{dim}", replace(flow, activation="tanh", dim=dim), None, 1, eager=False)
        for name, flow in (("grid", _GRID), ("cloud", _CLOUD))
        for dim in (2, 8)
    ),
    _row("gradient", _TRAINING, torchdiffeq=5, diffrax=1),
    _row("one-sample", Flow("tanh", controls=10_000, samples=1, steps=100, dim=2), None, 2),
    # The kernels' worst shape: products that BLAS does as well.
    _row("wide", Flow("relu", controls=1, samples=2000, steps=20, dim=256), None, None),
]


def _scaling(key: str, flow: Flow, *sizes: str) -> Scaling:
    tenfold = {size: replace(flow, **{size: 10 * getattr(flow, size)}) for size in sizes}
    builders = {size: partial(_precompiled, larger) for size, larger in tenfold.items()}
    return Scaling(key, flow.title, partial(_precompiled, flow), builders)


SCALINGS = [
    _scaling("scale-resnet", _CLOUD, "samples", "controls", "steps"),
    _scaling("scale-gradient", replace(_TRAINING, samples=100_000), "samples", "controls"),
]
