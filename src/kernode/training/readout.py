"""Linear read-outs. Trainers use those in closed form, and so search over the control alone."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from kernode.numerics import widened, without_autocast


class Readout(NamedTuple):
    """The map ``x ↦ x weight + bias``, with shapes ``(*batch, d, k)`` and ``(*batch, 1, k)``."""

    weight: Tensor
    bias: Tensor

    def apply(self, features: Tensor) -> Tensor:
        """Map ``(*batch, M, d)`` to ``(*batch, M, k)``, in at least float32."""
        features, weight = _alike(features, self.weight)
        with without_autocast(features.device):
            return features @ weight + self.bias.to(weight)


def leading_coordinates(dim: int, outputs: int, like: Tensor) -> Readout:
    """Return the read-out that keeps the first ``outputs`` coordinates as they are."""
    like = widened(like)
    return Readout(torch.eye(dim, outputs).to(like), like.new_zeros(1, outputs))


def least_squares(
    features: Tensor, targets: Tensor, ridge: float, used: Tensor | None = None
) -> Readout:
    """Fit ``targets`` ``(M, k)`` to ``features`` ``(*batch, M, d)`` by ridge regression.

    ``used`` ``(*batch, M)`` is one for the rows to fit, and zero for the others.
    """
    features, targets = _alike(features, targets)
    with without_autocast(features.device):
        if used is None:
            centre, offset = features.mean(-2, keepdim=True), targets.mean(-2, keepdim=True)
            centred = features - centre
            kept, count = centred.mT, features.shape[-2]
        else:
            shares = (used / used.sum(-1, keepdim=True).clamp_min(1)).to(features)[..., None, :]
            centre, offset = shares @ features, shares @ targets
            centred = features - centre
            kept, count = centred.mT * shares, 1
        weight = _solve(kept @ centred / count, kept @ (targets - offset) / count, ridge)
        return Readout(weight, offset - centre @ weight)


def discriminant(points: Tensor, mass: Tensor, ridge: float) -> Readout:
    """Fit class scores by linear discriminant analysis.

    ``mass`` ``(*batch, M, C)`` is each class's mass at ``points`` ``(*batch, M, d)``, so samples
    and grid cells are treated alike.
    """
    points, mass = _alike(points, mass)
    tiny = torch.finfo(mass.dtype).eps
    totals = mass.sum(-2, keepdim=True).clamp_min(tiny)
    total = totals.sum(-1, keepdim=True)
    weights = mass.sum(-1, keepdim=True) / total
    centre = (weights * points).sum(-2, keepdim=True)
    centred, priors = points - centre, totals / total
    with without_autocast(points.device):
        means = centred.mT @ (mass / totals)
        within = centred.mT @ (weights * centred) - (means * priors) @ means.mT
        weight = _solve(within, means, ridge)
        bias = priors.log() - 0.5 * (means * weight).sum(-2, keepdim=True)
        return Readout(weight, bias - centre @ weight)


def logistic(features: Tensor, labels: Tensor) -> Readout:
    """Fit class scores to ``features`` ``(M, d)``. It iterates, so it is for use after training."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    features = widened(features)
    # No feature is magnified much: a nearly constant one holds only rounding.
    centre, spread = features.mean(0, keepdim=True), features.std(0).clamp_min(0.1)
    scaled = ((features - centre) / spread).numpy(force=True)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fitted = LogisticRegression(max_iter=200).fit(scaled, labels.numpy(force=True))
    weight = features.new_tensor(fitted.coef_.T) / spread[:, None]
    with without_autocast(features.device):
        bias = features.new_tensor(fitted.intercept_) - centre @ weight
    if weight.shape[1] == 1:
        weight, bias = (torch.cat([-part, part], 1) / 2 for part in (weight, bias))
    return Readout(weight, bias)


def _alike(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Return both on the first one's device, in the wider dtype and at least float32."""
    first = widened(first.to(torch.promote_types(first.dtype, second.dtype)))
    return first, second.to(first)


def _solve(covariance: Tensor, right: Tensor, ridge: float) -> Tensor:
    shifted = covariance + ridge * torch.eye(covariance.shape[-1]).to(covariance)
    # A control that diverged must give NaN for itself, not an exception for its whole batch.
    return torch.linalg.solve_ex(shifted, right).result
