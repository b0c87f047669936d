"""The likelihood of many outputs that share a kernel, each with its own mean and scale."""

import math

import torch
from torch import Tensor

from kernode.surrogate.kernels import covariance
from kernode.surrogate.likelihood import Evidence, FittedProcess, Hyperparameters
from kernode.surrogate.posterior import Posterior

# An output that varies by less than this share of the largest may hold nothing but rounding.
_NEGLIGIBLE = 1e-9


def output_ranges(outputs: Tensor) -> Tensor:
    """Return the range ``(m,)`` of each column, or a floor where that is negligible."""
    ranges = outputs.amax(0) - outputs.amin(0)
    return ranges.clamp_min(_NEGLIGIBLE * float(ranges.max()) or 1.0)


class SharedEvidence(Evidence):
    """``Evidence`` for ``outputs`` ``(N, m)``, whose errors all have the deviation ``noise``.

    Outputs are seldom independent, so together they weigh as one against the priors.
    """

    def __init__(self, kernel: str, points: Tensor, outputs: Tensor, noise: float | None) -> None:
        self._lowest, self._units = outputs.amin(0), output_ranges(outputs)
        if noise != 0:
            self._units.fill_(max(float(self._units.max()), noise or 0))
        self._table = (outputs - self._lowest) / self._units
        ones = torch.ones_like(points[:, 0])
        super().__init__(kernel, points, ones, patterns=[ones] if noise is None else [])
        self.constant = not bool(self._table.any())
        self.known = (noise / self._units[0]) ** 2 * ones if noise else None
        # The likelihood sees only the products between rows, which N columns can carry.
        fewer = torch.linalg.qr(self._table.T, mode="r").R.T / math.sqrt(outputs.shape[1])
        self.columns = torch.cat([ones[:, None], fewer], dim=1)

    def _detrend(self, white: Tensor) -> tuple[Tensor, Tensor, float]:
        ones, targets = white[:, 0], white[:, 1:]
        means = ones @ targets / (ones @ ones)
        residuals = targets - ones[:, None] * means
        return means, residuals, float(residuals.square().sum())

    def condition(self, at: Hyperparameters) -> FittedProcess:
        lengths = at.lengths.exp()
        solved = self._solve(covariance(self.kernel, self.sites, self.sites, lengths), at.variances)
        columns = torch.cat([self.columns[:, :1], self._table], dim=1)
        white = torch.linalg.solve_triangular(solved.factor, columns, upper=False)
        means, residuals, _ = self._detrend(white)
        amplitudes = residuals.square().mean(0).sqrt().clamp_min(1e-150)
        if self.known is not None or len(self.patterns):
            amplitudes.fill_(math.sqrt(solved.variance))
        targets = (self._table - means) / amplitudes
        posterior = Posterior(self.kernel, lengths, self.sites, targets, solved.diagonal)
        offsets = self._lowest + self._units * means
        return FittedProcess(posterior, offsets, self._units * amplitudes, at)

    def misses(self, process: FittedProcess) -> Tensor:
        """Return them ``(m N,)``, one output after another."""
        fitted = process.scale * process.posterior.fitted + (process.offset - self._lowest)
        return (self._units * self._table - fitted).T.flatten()

    def loo_error(self, process: FittedProcess, count: int) -> float:
        return float((process.scale / self._units * process.posterior.leave_one_out(count)).norm())
