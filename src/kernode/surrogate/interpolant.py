"""The paper's surrogate: a fixed Gaussian kernel on unscaled inputs."""

import math
from numbers import Real
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from kernode.errors import InputError
from kernode.surrogate.checks import check_data, check_noise, check_query, device_of
from kernode.surrogate.fitted import Fitted, tolerance, warn_of_miss
from kernode.surrogate.kernels import Sites, covariance
from kernode.surrogate.posterior import Posterior, group_means, merge_duplicates, plain_tensors

# Enough for a Cholesky factor of the paper's matrices, whose condition numbers reach 1e17.
_NUGGET = 1e-13
# That nugget leaves the paper's own fits about 1e-6 of their range off, which needs no warning.
_MISS = 1e-5


class _Fit(NamedTuple):
    posterior: Posterior
    alpha: Tensor
    regularisation: float
    residual: float


class KernelInterpolant(Fitted[_Fit]):
    """The function ``Σ αₙ k(x, xₙ)`` with ``k = exp(−|x − x'|² / (2γ))``.

    It minimises ``(1/N) Σ (zₙ − f(xₙ))² + λ ‖f‖²`` over the kernel's Hilbert space, so
    ``(K + N λ I) α = z``. Nothing is scaled or learned; ``LossSurrogate`` does both.
    Assigning to ``gamma`` or ``noise`` fits the same data again.

    Args:
        gamma: The squared length scale ``γ``.
        noise: The known standard deviation of the values. At 0 the fit interpolates, with
            ``N λ = 1e-13``, and warns if ``gamma`` is too large for that. Otherwise ``λ`` makes
            ``residual`` equal ``noise``, which is the discrepancy principle.

    Example:
        >>> points = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> fit = KernelInterpolant(gamma=0.25).fit(points, points[:, 0] ** 2)
        >>> round(fit.predict(torch.tensor([[0.3]])).item(), 4)
        0.09
    """

    _SETTINGS = ("gamma", "noise")

    def __init__(self, gamma: float = 1e-2, noise: float = 0.0) -> None:
        self.gamma, self.noise = gamma, noise

    def _checked(self, name: str, value: Any) -> Any:
        if name == "noise":
            return check_noise(value)
        if not isinstance(value, Real) or not 0 < float(value) < math.inf:
            raise InputError(f"gamma must be a positive number, not {value!r}.")
        return float(value)

    def fit(self, points: Any, values: Any) -> Self:
        """Fit ``values`` ``(N,)`` at ``points`` ``(N, n)``; repeated points are averaged."""
        with plain_tensors():
            x, z = check_data(points, values)
        return self._adopt(x, z, tolerance(z, values, _MISS), device_of(points, values))

    def _condition(self, x: Tensor, z: Tensor, allowed_miss: float, device: torch.device) -> _Fit:
        lengths = x.new_full(x.shape[1:], math.sqrt(self.gamma))
        distinct, group, counts = merge_duplicates(x)
        means = group_means(z, group, counts)
        sites, ridge = Sites(distinct), _NUGGET
        if self.noise > 0:
            # The scatter among repeats is a part of the misfit that no λ changes.
            allowed = len(z) * self.noise**2 - float((z - means[group]).square().sum())
            prior = covariance("gaussian", sites, sites, lengths)
            ridge = _discrepancy_ridge(prior, means, counts, allowed)
        posterior = Posterior("gaussian", lengths, sites, means, ridge / counts)
        misses = z - posterior.fitted[group]
        if self.noise == 0:
            warn_of_miss("values", misses, allowed_miss, "Lower gamma, or pass the noise.")
        return _Fit(
            posterior,
            alpha=(posterior.alpha / counts)[group].to(device),
            regularisation=float((posterior.diagonal * counts).max()) / len(z),
            residual=float(misses.square().mean().sqrt()),
        )

    def predict(self, query: Any) -> Tensor:
        """Return the float64 values ``(Q,)`` at ``query`` ``(Q, n)``, differentiably."""
        posterior = self._fit.posterior
        return posterior.mean(check_query(query, len(posterior.lengths)))

    @property
    def alpha(self) -> Tensor:
        """The coefficients ``(N,)``, in the order of the points."""
        return self._fit.alpha

    @property
    def rkhs_norm(self) -> float:
        """The norm ``√(αᵀKα)``."""
        return self._fit.posterior.rkhs_norm

    @property
    def regularisation(self) -> float:
        """The weight ``λ`` of the squared norm."""
        return self._fit.regularisation

    @property
    def residual(self) -> float:
        """The root mean square of ``zₙ − f(xₙ)``."""
        return self._fit.residual


def _discrepancy_ridge(prior: Tensor, values: Tensor, counts: Tensor, allowed: float) -> float:
    """Return the ``N λ`` whose squared misfit is ``allowed``, or the nearer end of its range."""
    weights = counts.sqrt()
    spectrum, basis = torch.linalg.eigh(weights[:, None] * prior * weights)
    spectrum, modes = spectrum.clamp_min(0), basis.T @ (weights * values)
    low, high = math.log(_NUGGET), -math.log(_NUGGET)
    # The misfit grows with the ridge, so bisection is safe.
    for _ in range(60):
        middle = (low + high) / 2
        misfit = float((modes / (1 + spectrum * math.exp(-middle))).square().sum())
        low, high = (middle, high) if misfit < allowed else (low, middle)
    return math.exp(low)
