"""Choose points in the trust region by a lower confidence bound."""

import math

import numpy as np
import torch
from torch import Tensor

from kernode.surrogate.kernels import Sites, covariance, jet
from kernode.surrogate.local_model import LocalModel

_CANDIDATES = 128


class Acquisition:
    """Steps ``v`` in the unit ball, which stand for the points ``centre + v * radii``."""

    def __init__(self, model: LocalModel, centre: Tensor, radius: float, limits: Tensor) -> None:
        self.low, self.high = limits
        self.model, self.centre, self.posterior = model, centre, model.posterior
        # The region is longer along slow axes, but less so than their length scales alone say.
        logs = self.posterior.lengths.log()
        shape = ((logs - logs.mean()) / 2).clamp(-2, 2).exp()
        self.stretch = shape * radius / model.extent
        self.radii = shape * radius
        self.anchor = model.coordinates(centre)
        # Linear limits ``v @ normals <= room``: the box's faces, and halfway to each failure.
        walls = self.steps(model.walls)
        normals = torch.cat([self.radii.diag(), -self.radii.diag(), walls.T], dim=1)
        room = torch.cat([self.high - centre, centre - self.low, walls.square().sum(1) / 2])
        sizes = normals.norm(dim=0)
        near = room < sizes
        self.normals, self.room = (normals / sizes)[:, near], (room / sizes)[near]
        self.sites, self.factor = self.posterior.sites, self.posterior.factor
        self.alpha = self.posterior.alpha
        self.level = float(self.posterior.mean(self.anchor[None]))

    def steps(self, points: Tensor) -> Tensor:
        """Return the steps that lead to points in the search's frame."""
        return (self.model.coordinates(points) - self.anchor) / self.stretch

    def point(self, step: Tensor) -> Tensor:
        """Return the point that a step leads to; one next to a face lands on it."""
        point, snap = self.centre + step * self.radii, 1e-7 * self.radii
        point = point.where(point >= self.low + snap, self.low)
        return point.where(point <= self.high - snap, self.high)

    def reserve(self, step: Tensor) -> None:
        """Shrink the variance as if ``step`` had been evaluated; the mean stays."""
        points, axes = self.sites
        z = (self.anchor + step * self.stretch)[None]
        cross = covariance(self.posterior.kernel, self.sites, Sites(z), self.posterior.lengths)
        row = torch.linalg.solve_triangular(self.factor, cross, upper=False)[:, 0]
        self.factor = torch.nn.functional.pad(self.factor, (0, 1, 0, 1))
        self.factor[-1, :-1] = row
        self.factor[-1, -1] = ((1 - row @ row).clamp_min(0) + self.posterior.diagonal.min()).sqrt()
        self.alpha = torch.nn.functional.pad(self.alpha, (0, 1))
        axes = None if axes is None else torch.nn.functional.pad(axes, (0, 1), value=-1)
        self.sites = Sites(torch.cat([points, z]), axes)

    def moments(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Return the change in the mean, and the standard deviation."""
        z = self.anchor + steps * self.stretch
        cross = covariance(self.posterior.kernel, self.sites, Sites(z), self.posterior.lengths)
        white = torch.linalg.solve_triangular(self.factor, cross, upper=False)
        return self.alpha @ cross - self.level, (1 - white.square().sum(0)).clamp_min(1e-16).sqrt()

    def candidates(self, rng: np.random.Generator) -> Tensor:
        """Return random steps within all the limits, from which ``best`` starts."""
        dim = len(self.centre)
        steps = torch.from_numpy(rng.standard_normal((_CANDIDATES, dim))).clone()
        steps *= torch.from_numpy(rng.random((_CANDIDATES, 1))) / steps.norm(dim=1, keepdim=True)
        steps = self.steps((self.centre + steps * self.radii).clamp(self.low, self.high))
        over = ((steps @ self.normals) / (self.room + 1e-9)).clamp_min(0)
        over = torch.cat([over, steps.norm(dim=1, keepdim=True)], dim=1).amax(1, keepdim=True)
        return steps / over.clamp_min(1)

    def best(self, boldness: float, candidates: Tensor) -> Tensor:
        """Return the step that minimises ``mean − boldness · deviation``."""
        from scipy.optimize import minimize

        change, deviation = self.moments(candidates)
        scores = change - boldness * deviation
        start, scale = candidates[scores.argmin()], float(scores.abs().mean())
        if not scale > 0:
            return start

        def bound(v: np.ndarray) -> tuple[float, np.ndarray]:
            z = self.anchor + torch.from_numpy(v) * self.stretch
            cross = jet(self.posterior.kernel, z, self.sites, self.posterior.lengths)
            score = cross @ self.alpha
            if boldness:
                white = torch.linalg.solve_triangular(self.factor, cross[:1].T, upper=False)
                spread = math.sqrt(max(1 - float(white.square().sum()), 1e-16))
                back = torch.linalg.solve_triangular(self.factor.T, white, upper=True)[:, 0]
                score[1:] += cross[1:] @ back * (boldness / spread)
                score[0] -= boldness * spread
            slope = (score[1:] * self.stretch).numpy()
            return (float(score[0]) - self.level) / scale, slope / scale

        normals, room = self.normals.numpy().T, self.room.numpy()

        def slack(v: np.ndarray) -> np.ndarray:
            return np.append(room - normals @ v, 1 - v @ v)

        limits = {"type": "ineq", "fun": slack, "jac": lambda v: np.vstack([-normals, -2 * v])}
        # The mean is no more exact than the rounding of its terms.
        rounding = 1e-15 * float(self.alpha.norm()) / scale
        options = {"maxiter": 40, "ftol": max(1e-10, rounding)}
        found = minimize(
            bound, start.numpy(), jac=True, method="SLSQP", constraints=limits, options=options
        )
        if (
            np.isfinite(found.x).all()
            and slack(found.x).min() > -1e-2
            and found.fun * scale <= scores.min()
        ):
            return torch.tensor(found.x)
        return start
