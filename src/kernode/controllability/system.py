"""Linear time-varying systems and their control of least energy."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from kernode.controllability.hum import least_energy
from kernode.controllability.modes import eagerly
from kernode.controllability.pairs import check_samples, lengths
from kernode.controllability.plan import Plan
from kernode.controllability.propagator import Propagator, check_constant
from kernode.controllability.subspace import reachable_basis
from kernode.controllability.weights import Matrix
from kernode.dynamics.time_grid import check_times
from kernode.errors import DivergenceError, Remedy, UnreachableError
from kernode.losses.scaling import norm

# A singular value this many roundings above 0 is right to about 1%.
_RESOLUTION = 500


class LinearSystem:
    """The system ``x' = A(t) x + B(t) u`` on ``[t_start, t_final]``.

    It computes in float64, and its results are differentiable in ``A`` and ``B``. States are rows.

    Args:
        A: A matrix ``(d, d)``, or a function from a 0-d float64 time to one.
        B: The same with shape ``(d, m)``, or ``None`` for the identity.
        t_final: The final time.
        t_start: The initial time.
        knots: Times at which ``A`` or ``B`` jumps or bends.

    Example:
        >>> cart = LinearSystem([[0, 1], [0, 0]], [[0], [1]], t_final=1.0)
        >>> plan = cart.control([[0, 0]], [[1, 0]])
        >>> cart.rank, round(float(plan.energy), 9), round(float(plan.input(0.0)), 9)
        (2, 12.0, 6.0)
    """

    @eagerly
    def __init__(
        self,
        A: Matrix,
        B: Matrix | None,
        t_final: float,
        t_start: float = 0.0,
        *,
        knots: Tensor | Sequence[float] = (),
    ) -> None:
        self._flow = flow = Propagator(A, B, t_start, t_final, knots, name="A")
        self._basis = reachable_basis(flow)
        self.dim, self.t_start, self.t_final = flow.dim, flow.t_start, flow.t_final

    @property
    def gramian(self) -> Tensor:
        """``W = ∫ R(T, t) B Bᵀ R(T, t)ᵀ dt``, ``(d, d)``."""
        return self._export("The Gramian", self._flow.gramian)

    @property
    def spectrum(self) -> Tensor:
        """The Gramian's eigenvalues ``(d,)``, largest first, more exact than from ``gramian``.

        Those past ``rank`` are 0. One that the largest one's rounding hides is NaN.
        """
        values, hidden = self._singular_values()
        return self._export("The Gramian", values.square()).masked_fill(hidden, math.nan)

    @property
    def condition(self) -> float:
        """The Gramian's condition number; infinite if ``spectrum`` ends in 0 or NaN."""
        values, hidden = self._singular_values()
        if hidden.any() or not self.controllable:
            return math.inf
        return float((values[0] / values[-1]).detach().square())

    @property
    def rank(self) -> int:
        """The dimension of the set of states that can be reached from 0."""
        return self._basis.shape[1]

    @property
    def controllable(self) -> bool:
        """Whether every state can be taken to every other."""
        return self.rank == self.dim

    @eagerly
    def resolvent(self, t: float | None = None, s: float | None = None) -> Tensor:
        """Return ``R(t, s)`` ``(d, d)``, which takes ``x(s)`` to ``x(t)`` when ``u = 0``.

        The times may come in either order; by default they are ``t_final`` and ``t_start``.
        """
        end = self.t_final if t is None else self._check_time(t)
        start = self.t_start if s is None else self._check_time(s)
        return self._export("The resolvent", self._flow.resolvent(end, start))

    @eagerly
    def adjoint(self, final: Tensor, t: float) -> Tensor:
        """Return ``λ(t)`` ``(M, d)``, where ``λ' = −Aᵀ λ`` and ``λ(t_final)`` is ``final``."""
        final = check_samples("final", final, self.dim)
        flow = self._flow.adjoint(self._check_time(t))
        return (final.to(flow) @ flow.mT).to(final)

    @eagerly
    def distance(self, x0: Tensor, y: Tensor) -> Tensor:
        """Return how far ``(M,)`` each target lies from the states that its start can reach."""
        pairs = self._flow.pairs(x0, y, None)
        return norm(self._outside(self._flow.gap(pairs))).to(pairs.device, pairs.dtype)

    @eagerly
    def reachable(self, x0: Tensor, y: Tensor, rtol: float | None = None) -> Tensor:
        """Return whether ``(M,)`` each target can be reached, to ``rtol`` of its pair's size."""
        pairs = self._flow.pairs(x0, y, rtol)
        return lengths(self._outside(self._flow.gap(pairs))) <= pairs.rtol * pairs.size

    @eagerly
    def control(
        self, x0: Tensor, y: Tensor, *, closest: bool = False, rtol: float | None = None
    ) -> Plan:
        """Return the input of least energy that takes each row of ``x0`` to that of ``y``.

        Args:
            x0: Starting points ``(M, d)``.
            y: Targets ``(M, d)``.
            closest: Go to the nearest reachable state where a target is out of reach.
            rtol: The miss that is accepted, as in ``steer``.

        Raises:
            UnreachableError: A target is out of reach, or rounding could make the control miss.
        """
        pairs = self._flow.pairs(x0, y, rtol)
        gap = self._flow.gap(pairs)
        outside = self._outside(gap)
        distance = norm(outside.flatten())
        if not closest and (lengths(outside) > pairs.rtol * pairs.size).any():
            raise UnreachableError(
                f"The input acts on only {self.rank} of {self.dim} directions, and the targets lie "
                f"{float(distance.detach()):.6g} from the reachable set.",
                float(distance.detach()),
                remedies=[
                    Remedy("add inputs to B"),
                    Remedy("pass {} for the nearest reachable states", "closest", True),
                ],
            )
        return least_energy(self._flow, pairs, gap, pairs.y - outside, distance, self._basis)

    def _outside(self, gap: Tensor) -> Tensor:
        if self.controllable:
            return gap * 0
        return gap - gap @ self._basis @ self._basis.mT

    def _singular_values(self) -> tuple[Tensor, Tensor]:
        """Return the roots of the spectrum, and which of them are only rounding."""
        values = torch.linalg.svdvals(self._flow.factor)[: self.rank]
        values = torch.nn.functional.pad(values, (0, self.dim - len(values)))
        hidden = values < _RESOLUTION * self._flow.noise * values[0]
        hidden[self.rank :] = False
        return values, hidden

    def _check_time(self, t: float) -> float:
        check_constant("A time of a LinearSystem", t)
        return check_times([float(t)], self.t_start, self.t_final)[0]

    def _export(self, what: str, value: Tensor) -> Tensor:
        value = value.to(self._flow.dtype, copy=True)
        if not value.isfinite().all():
            raise DivergenceError(
                f"{what} outgrows {self._flow.dtype}. Reduce the weights or shorten the interval."
            )
        return value
