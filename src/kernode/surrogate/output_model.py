"""A GP of many outputs near a centre. They share a kernel, and so one factorisation.

It is written in NumPy, whose calls on such small matrices cost a fraction of torch's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import fmin_l_bfgs_b
from scipy.special import gammainc

from kernode.errors import DivergenceError

Array = np.ndarray
_ROUNDING, _FIT_STEPS = 1e-15, 8
# The priors of the logarithms: mean, deviation, least and greatest. Lengths are in extents of
# the data, and each differs from their mean with deviation 1.
_LENGTH = (1.0, 2.0, -7.0, 7.0)
_TREND, _FAR_ERROR = (2.0, 3.0, -10.0, 20.0), (-10.0, 10.0, -40.0, 20.0)
_NOISE, _NO_NOISE = (-8.0, 10.0, -40.0, 10.0), (-80.0, 10.0, -80.0, -80.0)


def variogram(kernel: str, s: Array) -> tuple[Array, Array, Array]:
    """Return ``1 − k`` at squared distances ``s``, exact near 0, and its two derivatives."""
    if kernel == "gaussian":
        fall = -np.expm1(-0.5 * np.minimum(s, 200.0))
        return fall, (1 - fall) / 2, (fall - 1) / 4
    r = np.sqrt(np.clip((5 if kernel == "matern" else 3) * s, 1e-36, 1e4))
    decay = np.exp(-r)
    if kernel == "matern":
        return gammainc(3, r) + r * r * decay / 6, (1 + r) * decay * (5 / 6), decay * (-25 / 12)
    return gammainc(2, r), 1.5 * decay, -2.25 * decay / r


def compressed(table: Array) -> Array:
    """Return at most as many columns as rows, with the same products between rows."""
    wide = table.shape[1] > len(table)
    return np.transpose(np.linalg.qr(table.T, mode="r")) if wide else table


class _Prior(NamedTuple):
    scaled: Array
    falls: Array
    slopes: Array
    factor: Array
    variances: Array


class OutputModel:
    """How the outputs change from a centre: a linear trend plus a stationary process.

    Conditioning on changes keeps the digits that a kernel near 1 would round away. Points may
    miss by a learned error that grows with their distance, so far ones do not bend the near fit.

    Args:
        kernel: The kernel's name.
        offsets: The points less the centre, ``(N, n)``.
        changes: Their outputs less the centre's, ``(N, m)``, weighted as they should count.
        noise: The standard deviation of each weighted output, or ``None`` to learn it.
        previous: The last model's ``hyperparameters``, or an empty array.

    Attributes:
        lengths: The length scales ``(n,)``, in the units of ``offsets``.
        noise: As given, or learned.
        jitter: The noise's variance, relative to the kernel's.
    """

    def __init__(
        self, kernel: str, offsets: Array, changes: Array, noise: float | None, previous: Array
    ) -> None:
        self.kernel, (self.count, self.dim) = kernel, offsets.shape
        reach = np.linalg.norm(offsets, axis=1)
        self._extent = float(reach.max()) or 1.0
        self._points = np.vstack([np.zeros(self.dim), offsets / self._extent])
        unit = float(np.abs(changes).max())
        self._changes = compressed(changes / unit) / math.sqrt(changes.shape[1])
        self._known = min(max(noise / unit, 1e-30), 1e30) ** 2 if noise else None
        # Every change holds the centre's noise as well as its own.
        identity = np.eye(self.count)
        trend = self._points[1:] @ self._points[1:].T
        self._patterns = np.stack([trend, identity * (reach / self._extent) ** 6, identity + 1])
        priors = [_LENGTH] * self.dim + [_TREND, _FAR_ERROR, _NO_NOISE if noise == 0 else _NOISE]
        self._priors = np.array(priors)
        if self._known:  # Then the noise's share is what sets the amplitude, which is near 1.
            share = min(math.log(self._known), 0)
            self._priors[-1] = share, _NOISE[1], share - 30, share + 15
        shift = np.append(np.full(self.dim, math.log(self._extent)), [0, 0, 0])
        found = self._maximise([previous - shift] if len(previous) == len(shift) else [])
        self.hyperparameters = found + shift
        self.lengths = np.exp(self.hyperparameters[: self.dim])
        self._prior = self._factorise(found)
        self.jitter = float(self._prior.variances[2])
        learned = unit * self.amplitude(self._changes) * math.sqrt(self.jitter)
        self.noise = learned if noise is None else noise

    def _factorise(self, at: Array) -> _Prior:
        scaled, variances = self._points * np.exp(-at[: self.dim]), np.exp(at[self.dim :])
        gram = scaled @ scaled.T
        squares = np.maximum(gram.diagonal()[:, None] + gram.diagonal() - 2 * gram, 0)
        falls, slopes, _ = variogram(self.kernel, squares)
        matrix = falls[0, 1:] + falls[1:, :1] - falls[1:, 1:]
        matrix += (variances @ self._patterns.reshape(3, -1)).reshape(matrix.shape)
        nugget = np.diag(_ROUNDING * self.count * (matrix.diagonal() + falls.max()))
        for power in range(15):
            factor, failed = lapack.dpotrf(matrix + nugget * 10.0**power, lower=1)
            if not failed:
                return _Prior(scaled, falls[0, 1:], slopes, factor, variances)
        raise DivergenceError("The kernel matrix is not finite. Rescale the points and outputs.")

    def _cost(self, at: Array) -> tuple[float, Array]:
        """Return the negative log posterior and its gradient. All outputs count as one."""
        scaled, _, slopes, factor, variances = self._factorise(at)
        inverse = lapack.dtrtri(factor, lower=1)[0]
        white = inverse @ self._changes
        misfit, alpha = float(np.vdot(white, white)), inverse.T @ white
        amplitude = misfit / self.count if self._known is None else self._known / variances[2]
        cost = (misfit / amplitude + self.count * math.log(amplitude)) / 2
        cost += float(np.log(factor.diagonal()).sum())
        # Twice the derivative of the cost in each entry of the matrix.
        weights = inverse.T @ inverse - alpha @ alpha.T / amplitude
        pulls = np.zeros_like(slopes)
        pulls[1:, 1:] = weights
        pulls[0, 1:] = pulls[1:, 0] = -weights.sum(0)
        pulls *= slopes
        np.fill_diagonal(pulls, 0)
        by_length = 2 * (scaled * (pulls.sum(1)[:, None] * scaled - pulls @ scaled)).sum(0)
        by_variance = variances * (self._patterns.reshape(3, -1) @ weights.ravel()) / 2
        by_variance[2] += (misfit / amplitude - self.count) / 2

        gap = at - self._priors[:, 0]
        pull, level = gap / self._priors[:, 1] ** 2, gap[: self.dim].mean()
        pull[: self.dim] = gap[: self.dim] - level + level / (self.dim * _LENGTH[1] ** 2)
        return cost + float(gap @ pull) / 2, np.concatenate([by_length, by_variance]) + pull

    def _maximise(self, starts: list[Array]) -> Array:
        usual, bounds = self._priors[:, 0], self._priors[:, 2:]
        seen: dict[bytes, tuple[float, Array]] = {}

        def remembered(at: Array) -> tuple[float, Array]:
            if (key := at.tobytes()) not in seen:
                seen[key] = self._cost(at)
            return seen[key]

        inside = [np.clip(start, *bounds.T) for start in (usual, *starts)]
        start = min(inside, key=lambda at: remembered(at)[0])
        options = {"maxfun": _FIT_STEPS, "maxls": 4, "factr": 1e12, "pgtol": 1e-2}
        fmin_l_bfgs_b(remembered, start, bounds=bounds, **options)
        return np.frombuffer(min(seen, key=lambda key: seen[key][0]))

    def coefficients(self, changes: Array) -> Array:
        """Return the ``α`` for which ``cross(offset)[0] @ α`` predicts ``changes`` ``(N, ...)``."""
        return lapack.dpotrs(self._prior.factor, changes, lower=1)[0]

    def amplitude(self, changes: Array) -> float:
        """Return the likeliest prior deviation of ``changes`` ``(N, ...)``, as a vector's norm."""
        white = lapack.dtrtrs(self._prior.factor, changes, lower=1)[0]
        return float(np.linalg.norm(white)) / math.sqrt(self.count)

    def cross(self, offset: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """Return the covariance ``(N,)`` of the change at ``offset`` ``(n,)`` with the data.

        With it come its gradient ``(N, n)``, and a map from ``α`` ``(N,)`` to the mean's Hessian.
        """
        gaps = offset / self.lengths - self._prior.scaled
        falls, slopes, bends = variogram(self.kernel, np.square(gaps).sum(1))
        trend = self._points[1:] * (self._prior.variances[0] / self._extent)
        gaps /= self.lengths
        pulls = gaps * (2 * slopes[:, None])

        def hessian(alpha: Array) -> Array:
            shares = np.append(alpha.sum(), -alpha)
            diagonal = 2 * (shares @ slopes) / self.lengths**2
            return 4 * (gaps.T * (shares * bends)) @ gaps + np.diag(diagonal)

        values = falls[0] + (self._prior.falls - falls[1:]) + trend @ offset
        return values, pulls[0] - pulls[1:] + trend, hessian

    def slope_covariance(self) -> Array:
        """Return the posterior covariance ``(n, n)`` of the gradient at the centre."""
        white = lapack.dtrtrs(self._prior.factor, self.cross(np.zeros(self.dim))[1], lower=1)[0]
        prior = 2 * self._prior.slopes[0, 0] / self.lengths**2
        return np.diag(prior + self._prior.variances[0] / self._extent**2) - white.T @ white
