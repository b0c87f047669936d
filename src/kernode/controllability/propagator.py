"""The two passes behind every control: the adjoint backwards, then the state forwards."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from kernode.controllability.collocation import Path, Terms, march, panel_times
from kernode.controllability.modes import common_device
from kernode.controllability.pairs import Pairs, check_pairs
from kernode.controllability.plan import Plan, Response
from kernode.controllability.spline import STAGES, Spline, radau_rule
from kernode.controllability.weights import Matrix, TimeMatrix
from kernode.dynamics.time_grid import Knots, check_interval
from kernode.errors import DivergenceError, InputError, Remedy, UnsupportedError, check_count
from kernode.limits import check_fits
from kernode.numerics import has_tangent, widened

MAX_DIM, MAX_KNOTS = 2_000, 100_000


def check_constant(name: str, time: object) -> None:
    """Raise if a derivative is asked for through a time that is only read as a number."""
    if isinstance(time, Tensor) and (time.requires_grad or has_tangent(time)):
        raise UnsupportedError(
            f"{name} carries no derivative. Detach it, or fix the interval and scale the weights "
            "by its length."
        )


class Propagator:
    """``x' = A(t) x + B(t) u`` with its adjoint solved, all in float64.

    Attributes:
        backward: ``R(T, t)ᵀ`` on the adjoint's panels, from ``T`` down.
        adjoint: The same as a function of time.
        root_weights: Square roots of the quadrature weights there, ``(K, n, 1, 1)``.
        factor: ``L`` ``(K n m, d)`` with ``Lᵀ L`` the Gramian. Solving with ``L`` loses half as
            many digits as solving with the Gramian.
    """

    def __init__(
        self,
        rate: Matrix,
        inputs: Matrix | None,
        t_start: float,
        t_final: float,
        knots: Tensor | Sequence[float],
        name: str = "w",
    ) -> None:
        for what, time in (("t_start", t_start), ("t_final", t_final), ("knots", knots)):
            check_constant(what, time)
        self.t_start, self.t_final = check_interval(t_start, t_final)
        given = Knots.parse(knots, bounding=False)
        times = (self.t_start, *given.inside(self.t_start, self.t_final), self.t_final)
        self.knots = Knots(times, max(given.slack, Knots.parse(times, True).slack), bounding=True)
        middle = (times[0] + times[1]) / 2
        self.rate = TimeMatrix(name, rate, middle)
        self.inputs = None if inputs is None else TimeMatrix("B", inputs, middle)
        self.dim = self.rate.shape[0]
        if self.rate.shape[1] != self.dim:
            raise InputError(f"{name} must be square, (d, d); got {tuple(self.rate.shape)}.")
        if self.inputs is not None and self.inputs.shape[0] != self.dim:
            raise InputError(f"B must have shape ({self.dim}, m); got {tuple(self.inputs.shape)}.")
        matrices = [m for m in (self.rate, self.inputs) if m is not None]
        self.dtype = torch.promote_types(matrices[0].dtype, matrices[-1].dtype)
        self.noise = max(m.noise for m in matrices)
        self.varying = any(m.function is not None for m in matrices)
        device = common_device(*(m(middle) for m in matrices))
        check_count(f"The size of {name}", self.dim, most=MAX_DIM)
        panels = check_count("The number of knots", len(times) - 2, 0, MAX_KNOTS) + 1
        # Both passes keep about a dozen such arrays for each panel.
        numbers = 6 * (STAGES + 1) * self.dim * (self.dim + matrices[-1].shape[1]) * panels
        smaller = [Remedy("use a smaller system"), Remedy("pass fewer {}", "knots")]
        check_fits(f"A system of order {self.dim:,}", 8 * numbers, smaller, device)
        self.identity = torch.eye(self.dim, dtype=torch.float64, device=device)

        path = self.backward = self._march(self._adjoint_terms, self.identity, times[::-1])
        self.adjoint = Spline(path.edges, path.values)
        weights = np.abs(np.diff(path.edges))[:, None] * radau_rule().weights
        self.root_weights = path.values.new_tensor(np.sqrt(weights))[..., None, None]
        self.factor = ((path.inputs.mT @ path.values)[:, 1:] * self.root_weights).flatten(0, 2)

    @property
    def gramian(self) -> Tensor:
        return self.factor.mT @ self.factor

    def terms(self, times: np.ndarray) -> Terms:
        """Return ``A`` and ``B`` at these times."""
        rate = self.rate.sample(times).to(self.identity.device)
        if self.inputs is None:
            return Terms(rate, self.identity.expand_as(rate))
        return Terms(rate, self.inputs.sample(times).to(rate.device))

    def resolvent(self, end: float, start: float) -> Tensor:
        """Return ``R(end, start)`` by its own solve; a product with an inverse would cancel."""
        if start == end:
            return self.identity
        between = [knot for knot in self.knots.times if min(start, end) < knot < max(start, end)]
        stops = sorted([start, *between, end], reverse=end < start)
        return self._march(self.terms, self.identity, stops).values[-1, -1]

    def pairs(self, x0: Tensor, y: Tensor, rtol: float | None) -> Pairs:
        """Check the caller's pairs against this system."""
        return check_pairs(x0, y, self.dim, self.identity.device, self.noise, rtol)

    def gap(self, pairs: Pairs) -> Tensor:
        """Return what the input has to add to the free flow, ``y − R x0``."""
        return torch.addmm(pairs.y, pairs.x0, self.backward.values[-1, -1], alpha=-1)

    def respond(self, gains: Tensor) -> Response:
        """Integrate forwards under ``u = K(t) z``, given ``K`` at the adjoint's nodes."""
        backward, span = self.backward, self.t_final - self.t_start
        gain = Spline(backward.edges, gains)

        def terms(times: np.ndarray) -> Terms:
            free = self.terms(times)
            return free._replace(forcing=pad(free.inputs @ gain.sample(times), (self.dim, 0)))

        # A forced column starts at 0, so its errors are judged against the size that it will reach.
        pushes = (backward.inputs[:, 1:] @ gains).detach().abs().amax((0, 1, 2))
        floor = pad(pushes / (1 / span + backward.rates.sum(-1).max()), (self.dim, 0))
        path = self._march(terms, pad(self.identity, (0, gains.shape[-1])), gain.edges, floor)
        flow = Spline(path.edges, path.values)
        return Response(gain, flow, path.values[-1, -1], *self._sensitivity(path))

    def plan(self, pairs: Pairs, response: Response, shared: bool, **tensors: Tensor) -> Plan:
        """Wrap the results in the dtype, and on the device, of the caller's pairs."""
        amplitudes = tensors.pop("amplitudes")
        tensors = {name: value.to(pairs.device, pairs.dtype) for name, value in tensors.items()}
        # The caller never sees these, and in half precision they would spoil every bias.
        tensors["amplitudes"] = amplitudes.to(widened(tensors["energy"]))
        if not tensors["energy"].isfinite().all():
            raise DivergenceError(f"The control's energy outgrows {pairs.dtype}. Rescale the data.")
        tensors["x0"] = pairs.x0.to(pairs.device, pairs.dtype, copy=True)
        inputs = None if self.inputs is None else self.inputs.twin()
        return Plan(self.rate.twin(), inputs, self.knots, response, shared, **tensors)

    def _adjoint_terms(self, times: np.ndarray) -> Terms:
        forward = self.terms(times)
        return Terms(-forward.rate.mT, forward.inputs)

    @torch.no_grad()
    def _sensitivity(self, path: Path) -> tuple[Tensor, Tensor]:
        """Return the ``sensitivity`` and ``error`` of a ``Response``.

        A slip in coordinate ``i`` at time ``t`` grows by the length of column ``i`` of
        ``R(T, t)``. Going entry by entry spares systems whose coordinates differ in scale.
        """
        panels = (self.adjoint.sample(panel_times(*ends)) for ends in pairwise(path.edges))
        growth = torch.stack([vector_norm(values, dim=-1) for values in panels])[..., None, :]
        sizes = path.values.abs()
        of_state = (growth @ sizes).amax((0, 1, 2))
        weights = sizes.new_tensor(np.diff(path.edges)[:, None] * radau_rule().weights)
        of_rate = torch.tensordot(weights, (growth @ path.rates @ sizes)[:, 1:, 0], 2)
        return of_state, self.noise * (4 * of_state + of_rate)

    def _march(
        self,
        terms: Callable[[np.ndarray], Terms],
        initial: Tensor,
        stops: Sequence[float],
        floor: Tensor | None = None,
    ) -> Path:
        noise, varying = self.noise, self.varying
        return march(terms, initial, stops, self.knots, noise=noise, varying=varying, floor=floor)
