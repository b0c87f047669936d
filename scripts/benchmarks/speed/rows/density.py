"""The finite-volume rows of the speed suite: densities moved by kernode and its peers."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir
from dataclasses import dataclass, replace
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.special import ndtr

from benchmarks.speed.harness import Contender, Row, Scaling

_LENGTH, _WIDTH = 3.0, 0.1
_L1_TARGET = 1e-4
_SPEEDS = np.linspace(0.5, 1.0, 169)


def _normal(cells: int, mean: float | np.ndarray) -> np.ndarray:
    """Return the exact cell averages of a normal law, or of one for each mean."""
    edges = np.linspace(0, _LENGTH, cells + 1)
    return np.diff(ndtr((edges - np.asarray(mean)[..., None]) / _WIDTH)) * cells / _LENGTH


@dataclass(frozen=True)
class Upwind:
    """Upwind steps over [0, 1] under ``tanh(w x + b)``, whose sign changes within the grid."""

    controls: int = 169
    cells: int = 1000
    steps: int = 1000

    def inputs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the density ``(cells,)``, and ``w`` and ``b`` ``(P, 1)``."""
        w, shift = np.random.default_rng(0).uniform(-1, 1, (2, self.controls, 1))
        return _normal(self.cells, 1.5), w, -w * (1.5 + shift)

    @property
    def duration(self) -> float:
        """Finer grids get less time, so that the same steps stay stable."""
        return min(1.0, 1000 / self.cells)

    @property
    def title(self) -> str:
        return f"Upwind: {self.controls:,} controls × {self.cells:,} cells × {self.steps:,} steps"

    def coefficients(self, xp: Any, edges: Any, w: Any, b: Any) -> tuple[Any, Any, Any]:
        """Return the shares that a cell keeps, takes from below and takes from above."""
        courant = xp.tanh(w * edges + b) * (self.duration / self.steps * self.cells / _LENGTH)
        up, down = courant.clip(min=0), (-courant).clip(min=0)
        return 1 - up[:, 1:] - down[:, :-1], up[:, :-1], down[:, 1:]


def _upwind_kernode(work: Upwind, backend: str, device: str) -> Callable[[], Any]:
    import torch

    import kernode as kn

    density, w, b = (torch.from_numpy(array).to(device) for array in work.inputs())
    field = kn.VectorField(kn.ConstantControl(w[..., None], b), "tanh")
    grid = kn.Grid([0], [_LENGTH], work.cells)
    solver = kn.MeanFieldSolver(field, grid, work.duration, steps=work.steps, backend=backend)
    return partial(solver, density)


def _upwind_precompiled(work: Upwind, device: str) -> Callable[[], Any]:
    _upwind_kernode(replace(work, controls=1, cells=10), "fused", device)()
    return _upwind_kernode(work, "fused", device)


def _upwind_torch(work: Upwind, device: str) -> Callable[[], Any]:
    """The fastest eager loop that we could write: three operations a step, and no allocation."""
    import torch

    density, w, b = (torch.from_numpy(array).to(device) for array in work.inputs())
    edges = torch.linspace(0, _LENGTH, work.cells + 1, dtype=w.dtype, device=device)

    def move() -> Any:
        kept, below, above = work.coefficients(torch, edges, w, b)
        buffers = w.new_zeros(2, work.controls, work.cells + 2)
        old, new = ((rows[:, :-2], rows[:, 1:-1], rows[:, 2:]) for rows in buffers)
        old[1].copy_(density)
        for _ in range(work.steps):
            torch.mul(kept, old[1], out=new[1]).addcmul_(below, old[0]).addcmul_(above, old[2])
            old, new = new, old
        return old[1]

    return move


def _upwind_jax(work: Upwind, device: str) -> Callable[[], Any]:
    """On a CPU the fastest form was one control at a time, in cache, on threads of our own."""
    import jax
    import jax.numpy as jnp
    import torch

    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def move(density: Any, w: Any, b: Any) -> Any:
        def one(shares: Any) -> Any:
            kept, below, above = shares

            def step(_index: Any, state: Any) -> Any:
                padded = jnp.pad(state, 1)
                return kept * state + below * padded[:-2] + above * padded[2:]

            return jax.lax.fori_loop(0, work.steps, step, density)

        shares = work.coefficients(jnp, jnp.linspace(0, _LENGTH, work.cells + 1), w, b)
        return jax.lax.map(one, shares) if device == "cpu" else jax.vmap(one)(shares)

    density, w, b = work.inputs()
    threads = torch.get_num_threads() if device == "cpu" else 1
    parts = zip(np.array_split(w, threads), np.array_split(b, threads), strict=True)
    inputs = [jax.device_put((density, *part), jax.devices(device)[0]) for part in parts]
    pool = ThreadPoolExecutor(threads)
    return lambda: np.concatenate(list(pool.map(lambda part: np.asarray(move(*part)), inputs)))


def _means(densities: np.ndarray) -> np.ndarray:
    """Check the shifted Gaussians against the exact ones; their means compare across grids."""
    cells = densities.shape[1]
    error = np.abs(densities - _normal(cells, 1 + _SPEEDS)).mean(1).max() * _LENGTH
    if not error <= _L1_TARGET:
        raise ArithmeticError(f"the L1 error is {error:.2e} on {cells} cells")
    return densities @ (np.arange(cells) + 0.5) * (_LENGTH / cells) ** 2


def _shift_kernode(cells: int, backend: str, device: str) -> Callable[[], Any]:
    import torch

    import kernode as kn

    density, b = (torch.from_numpy(a).to(device) for a in (_normal(cells, 1.0), _SPEEDS[:, None]))
    field = kn.VectorField(kn.ConstantControl(b.new_zeros(1, 1), b), "identity")
    solver = kn.MeanFieldSolver(field, kn.Grid([0], [_LENGTH], cells), 1, "weno5", backend=backend)
    return lambda: _means(solver(density).cpu().numpy())


def pyclaw_shift(kind: str, cells: int, speed: float) -> np.ndarray:
    """Move N(1, 0.1²) for time 1 with PyClaw's Fortran ``classic`` (MC) or ``sharpclaw`` solver."""
    # Importing it writes a log file into the working folder.
    with TemporaryDirectory() as folder, chdir(folder):
        from clawpack import pyclaw, riemann

    solver = (pyclaw.ClawSolver1D if kind == "classic" else pyclaw.SharpClawSolver1D)(
        riemann.advection_1D
    )
    if kind == "classic":
        solver.limiters = pyclaw.limiters.tvd.MC
    solver.bc_lower[0] = solver.bc_upper[0] = pyclaw.BC.extrap
    domain = pyclaw.Domain(pyclaw.Dimension(0.0, _LENGTH, cells))
    state = pyclaw.State(domain, solver.num_eqn)
    state.problem_data["u"], state.q[0] = speed, _normal(cells, 1.0)
    solution = pyclaw.Solution(state, domain)
    solver.setup(solution)
    solver.dt = solver.cfl_desired * _LENGTH / cells / speed
    solver.evolve_to_time(solution, 1.0)
    return solution.state.q[0]


def _shift_pyclaw(kind: str, cells: int, _device: str) -> Callable[[], Any]:
    pyclaw_shift(kind, 10, 1.0)
    return lambda: _means(np.stack([pyclaw_shift(kind, cells, speed) for speed in _SPEEDS]))


def _training(cells: list[int], classes: int, backend: str, device: str) -> Callable[[], Any]:
    import torch

    import kernode as kn

    normal, dim = np.random.default_rng(0).standard_normal, len(cells)
    arrays = normal((8, dim, dim)) / 2, normal((8, dim)) / 2, normal((classes, *[1] * dim, dim))
    w, b, centres = (torch.from_numpy(array).to(device) for array in arrays)
    control = kn.PiecewiseControl(w.requires_grad_(), b.requires_grad_(), np.linspace(0, 4, 9))
    grid = kn.Grid([-3] * dim, [3] * dim, cells)
    solver = kn.MeanFieldSolver(kn.VectorField(control), grid, 4.0, "muscl", backend=backend)
    density = (-2 * (grid.points(device=device) - centres).square().sum(-1)).exp()

    def value_and_gradient() -> Any:
        loss = solver(density).square().mean()
        return loss, *torch.autograd.grad(loss, (w, b))

    return value_and_gradient


def _ours(build: Callable[..., Any], *arguments: Any) -> tuple[Contender, ...]:
    return (
        Contender("kernode, fused", partial(build, *arguments, "fused")),
        Contender("kernode, torch", partial(build, *arguments, "torch"), (), ("cpu", "cuda")),
        Contender("kernode, compile", partial(build, *arguments, "compile"), (), ("cuda",)),
    )


_UPWIND = Upwind()

ROWS = [
    Row(
        "upwind",
        _UPWIND.title,
        (
            *_ours(_upwind_kernode, _UPWIND),
            Contender("eager torch", partial(_upwind_torch, _UPWIND), (), ("cpu", "cuda"), 10),
            Contender("JAX", partial(_upwind_jax, _UPWIND), ("jax",), ("cpu", "cuda"), 3),
        ),
        # Three products and two sums for each cell and step.
        flops=5 * _UPWIND.controls * _UPWIND.cells * _UPWIND.steps,
    ),
    # Each scheme has the fewest cells, in tens, that meet the error; every call checks it.
    Row(
        "gaussians",
        f"{len(_SPEEDS)} shifted Gaussians, each to an L1 error of 1e-4",
        (
            *_ours(_shift_kernode, 270),
            *(
                Contender(
                    f"PyClaw, {kind}", partial(_shift_pyclaw, kind, cells), ("clawpack",), target=5
                )
                for kind, cells in (("sharpclaw", 330), ("classic", 1280))
            ),
        ),
        tolerance=_L1_TARGET,
    ),
    Row(
        "density-gradient-1",
        "Value and gradient, 8 pieces: MUSCL on 128 cells",
        _ours(_training, [128], 1),
    ),
    Row(
        "density-gradient-2",
        "Value and gradient, 8 pieces: MUSCL on 32 × 32 cells, 3 classes",
        _ours(_training, [32, 32], 3),
    ),
]

SCALINGS = [
    Scaling(
        "scale-upwind",
        _UPWIND.title,
        partial(_upwind_precompiled, _UPWIND),
        {
            size: partial(
                _upwind_precompiled, replace(_UPWIND, **{size: 10 * getattr(_UPWIND, size)})
            )
            for size in ("cells", "controls", "steps")
        },
    )
]
