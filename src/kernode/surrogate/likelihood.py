"""Learn a GP's hyperparameters by maximising its marginal likelihood, under weak priors.

GPyTorch's ``ExactMarginalLogLikelihood`` (1.15, one thread) takes 1.7, 2.2 and 9.3 ms for a value
and gradient on 18, 84 and 250 points, where this takes 0.6, 0.7 and 4.3 ms, and ``minimize`` needs
about fifteen for each step. It would also search for the mean and the amplitude, which have closed
forms here.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernode.surrogate.kernels import PROFILES, VALUE, Sites, covariance, squared_distances
from kernode.surrogate.posterior import Posterior, factorise

#: Added to the diagonal, relative to the prior variance: about the rounding in a Cholesky factor.
NUGGET = 1e-15
_SHORTEST, _LONGEST = 1e-3, 1e4
_LOG_ERRORS = (-40.0, 8.0)
_LOG_VARIANCES = (-20.0, 30.0)
# The prior variance of the log lengths, and the cost of a learned error for each factor of e.
_LENGTH_PRIOR, _ERROR_PRIOR = 25.0, 0.1


class Hyperparameters(NamedTuple):
    """Log length scales ``(n,)``, then the log variances that ``Evidence`` lists."""

    lengths: Tensor
    variances: Tensor


@dataclass(frozen=True)
class FittedProcess:
    """The GP ``offset + scale · posterior``. Both are floats, or ``(m,)`` for ``m`` outputs."""

    posterior: Posterior
    offset: Any
    scale: Any
    hyperparameters: Hyperparameters


class Evidence:
    """The negative log posterior of the hyperparameters, with its gradient.

    Args:
        kernel: The kernel's name.
        points: ``(N, n)``, scaled so that they span about 1.
        values: ``(N,)``.
        gradients: ``(N, n)`` in the scaled coordinates, or ``None``.
        known: The known standard deviation of each value's error, ``(N,)``, or ``None``.
        patterns: Shapes ``(N,)`` of error variances whose sizes are to be learned.
    """

    def __init__(
        self,
        kernel: str,
        points: Tensor,
        values: Tensor,
        gradients: Tensor | None = None,
        known: Tensor | None = None,
        patterns: Sequence[Tensor] = (),
    ) -> None:
        count, self.dim = points.shape
        self.kernel, self.sites = kernel, Sites(points)
        self.base = float(values.min())
        targets = values - self.base
        if gradients is not None:
            axes = torch.arange(VALUE, self.dim, device="cpu").repeat_interleave(count)
            self.sites = Sites(points.repeat(self.dim + 1, 1), axes)
            targets = torch.cat([targets, gradients.T.flatten()])
        self.unit = max(float(targets.abs().max()), 0 if known is None else float(known.max()))
        self.constant = not bool(targets.any())
        self.unit = self.unit or 1.0
        self.rows = len(targets)
        is_value = self._on_values(values.new_ones(count))
        self.columns = torch.stack([is_value, targets / self.unit], dim=1)
        shapes = [self._on_values(pattern) for pattern in patterns]
        if gradients is not None and (shapes or known is not None):
            shapes.append(1 - is_value)
        self.patterns = torch.stack(shapes) if shapes else values.new_zeros(0, self.rows)
        self.known = None if known is None else self._on_values((known / self.unit).square())

    def _on_values(self, entries: Tensor) -> Tensor:
        return torch.cat([entries, entries.new_zeros(self.rows - len(entries))])

    def guess(self, length: float, error: float = 1e-10) -> Hyperparameters:
        """Return a start with equal length scales, and ``error`` for each learned variance."""
        variances = [math.log(error)] * len(self.patterns) + [0.0] * (self.known is not None)
        return Hyperparameters(
            self.columns.new_full((self.dim,), math.log(length)), self.columns.new_tensor(variances)
        )

    def _solve(self, prior: Tensor, variances: Tensor) -> "_Solution":
        sizes = variances.exp()
        learned = sizes[: len(self.patterns)] @ self.patterns
        diagonal = learned + (NUGGET * self.rows**0.5) * prior.diagonal()
        if self.known is not None:
            diagonal = diagonal + self.known / sizes[-1]
        factor, diagonal = factorise(prior, diagonal)
        white = torch.linalg.solve_triangular(factor, self.columns, upper=False)
        mean, residual, misfit = self._detrend(white)
        variance = max(misfit / self.rows, 1e-30) if self.known is None else float(sizes[-1])
        cost = (misfit / variance + self.rows * math.log(variance)) / 2
        cost += float(factor.diagonal().log().sum())
        return _Solution(cost, factor, diagonal, residual, mean, variance)

    def _detrend(self, white: Tensor) -> tuple[Any, Tensor, float]:
        """Return the likeliest mean of the whitened columns, the residual, and its square."""
        ones, targets = white.T
        mean = float(ones @ targets) / float(ones @ ones)
        residual = targets - mean * ones
        return mean, residual[:, None], float(residual @ residual)

    def cost(self, at: Hyperparameters) -> float:
        """Return the value alone."""
        prior = covariance(self.kernel, self.sites, self.sites, at.lengths.exp())
        return self._solve(prior, at.variances).cost + self._penalty(torch.cat(at).numpy())[0]

    def __call__(self, flat: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient at the concatenated hyperparameters."""
        both = torch.tensor(flat, device="cpu")
        logs, variances = both[: self.dim], both[self.dim :]
        if self.sites.axes is None:
            scaled = self.sites.points * (-logs).exp()
            distances = squared_distances(scaled, scaled)
            prior = PROFILES[self.kernel](distances, 0)
        else:
            with torch.enable_grad():
                logs.requires_grad_()
                prior = covariance(self.kernel, self.sites, self.sites, logs.exp())
        solution = self._solve(prior.detach(), variances)
        factor, variance = solution.factor, solution.variance
        alpha = torch.linalg.solve_triangular(factor.T, solution.residual, upper=True)
        # Twice the derivative of the cost in each entry of the matrix.
        weights = torch.cholesky_inverse(factor).addmm_(alpha, alpha.T, alpha=-1 / variance)
        if self.sites.axes is None:
            pulls = (weights * PROFILES[self.kernel](distances, 1)).fill_diagonal_(0)
            by_length = 2 * (scaled * (pulls @ scaled - pulls.sum(1, keepdim=True) * scaled)).sum(0)
        else:
            through_nugget = torch.diag(weights.diagonal() * (NUGGET * self.rows**0.5))
            by_length = torch.autograd.grad(prior, logs, (weights + through_nugget) / 2)[0]
        by_error = self.patterns @ weights.diagonal() * variances[: len(self.patterns)].exp() / 2
        slopes = [by_length, by_error]
        if self.known is not None:
            spent = solution.residual.square().sum() + self.known @ weights.diagonal()
            slopes.append((self.rows - spent / variance)[None] / 2)
        penalty, pull = self._penalty(flat)
        return solution.cost + penalty, torch.cat(slopes).numpy() + pull

    def _penalty(self, flat: np.ndarray) -> tuple[float, np.ndarray]:
        """Keep the length scales near each other and near 1, and learned errors small."""
        logs, errors = flat[: self.dim], slice(self.dim, self.dim + len(self.patterns))
        level = logs.sum() / self.dim
        spread = logs - level
        pull = np.zeros_like(flat)
        pull[: self.dim] = (spread + level / self.dim) / _LENGTH_PRIOR
        pull[errors] = _ERROR_PRIOR
        penalty = (spread @ spread + level**2) / (2 * _LENGTH_PRIOR)
        return float(penalty + _ERROR_PRIOR * flat[errors].sum()), pull

    def maximise(
        self, start: Hyperparameters, steps: int, shortest: float = _SHORTEST
    ) -> tuple[float, Hyperparameters]:
        """Return the least cost that about ``steps`` evaluations find, and where."""
        from scipy.optimize import fmin_l_bfgs_b

        bounds = [(math.log(min(shortest, _SHORTEST)), math.log(_LONGEST))] * self.dim
        bounds += [_LOG_ERRORS] * len(self.patterns)
        bounds += [_LOG_VARIANCES] * (self.known is not None)
        best = [math.inf, np.clip(torch.cat(start).numpy(), *np.array(bounds).T)]

        def tracked(flat: np.ndarray) -> tuple[float, np.ndarray]:
            cost, slope = self(flat)
            if cost < best[0]:
                best[:] = cost, flat.copy()
            # The first step is as long as the gradient, which grows with the observations.
            return cost / self.rows, slope / self.rows

        if not self.constant:
            fmin_l_bfgs_b(
                tracked, best[1], bounds=bounds, maxfun=steps, maxls=5, factr=1e11, pgtol=1e-3
            )
        found = torch.tensor(best[1], device="cpu")
        return best[0], Hyperparameters(found[: self.dim], found[self.dim :])

    def condition(self, at: Hyperparameters) -> FittedProcess:
        """Return the posterior for these hyperparameters."""
        lengths = at.lengths.exp()
        solved = self._solve(covariance(self.kernel, self.sites, self.sites, lengths), at.variances)
        # Equal values say nothing of the amplitude; 1 keeps the variance useful for exploring.
        amplitude = 1.0 if self.constant else math.sqrt(solved.variance)
        targets = (self.columns[:, 1] - solved.mean * self.columns[:, 0]) / amplitude
        posterior = Posterior(self.kernel, lengths, self.sites, targets, solved.diagonal)
        return FittedProcess(
            posterior, self.base + self.unit * solved.mean, self.unit * amplitude, at
        )

    def misses(self, process: FittedProcess) -> Tensor:
        """Return each observation less the posterior mean there, in the units given."""
        fitted = process.scale * process.posterior.fitted
        is_value, targets = self.columns.T
        return self.unit * targets - fitted - (process.offset - self.base) * is_value

    def loo_error(self, process: FittedProcess, count: int) -> float:
        """Return the norm of the misses at ``count`` points, each left out in turn."""
        return process.scale * float(process.posterior.leave_one_out(count).norm())


class _Solution(NamedTuple):
    cost: float
    factor: Tensor
    diagonal: Tensor
    residual: Tensor
    mean: Any
    variance: float
