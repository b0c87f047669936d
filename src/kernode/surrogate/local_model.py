"""A GP of the points nearest to a centre, in coordinates that follow their scale."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from kernode.surrogate.kernels import PROFILES, VALUE, Sites, covariance
from kernode.surrogate.likelihood import Evidence, Hyperparameters, T


class History(NamedTuple):
    """Evaluations in the unit cube. A failed one has an infinite value."""

    points: Tensor
    values: Tensor
    gradients: Tensor | None


def window_size(dim: int, gradients: bool) -> int:
    """Return how many points a local GP holds: a few times what fixes a quadratic, but bounded."""
    quadratic = (dim + 1) * (dim + 2) // 2
    if gradients:
        return max(2, min(T.get("gw", 6) + dim, T.get("gr", 320) // (dim + 1)))
    return min(int(T.get("w", 3) * quadratic), T.get("wmax", 250))


class LocalModel:
    """The loss near ``history.points[centre]``, as a function of ``z = step @ metric / extent``.

    Rescaling as the points close in keeps the kernel matrix's rounding below the differences
    that matter, so the search can converge to many digits.
    """

    def __init__(
        self,
        history: History,
        centre: int,
        metric: Tensor,
        radius: float,
        kernel: str,
        noise: float | None,
        previous: Tensor,
    ) -> None:
        self.centre, self.metric = history.points[centre], metric
        dim = len(metric)
        offsets = (history.points - self.centre) @ metric
        distances = offsets.norm(dim=1)
        nearest = distances.argsort(stable=True)
        size = window_size(dim, history.gradients is not None) * (1 if noise == 0 else 3)
        usable = nearest[history.values[nearest].isfinite()][:size]
        gaps = history.values[usable] / 2 - history.values[usable].min() / 2
        rising = gaps[gaps > 0].sort().values
        if len(rising):
            usable = usable[gaps <= T.get("out", 1e4) * rising[(len(rising) - 1) // 2]]
        self.members = usable
        self.extent = max(float(distances[usable].max()), radius)
        self.walls = history.points[nearest[history.values[nearest].isinf()][: 4 * dim]]
        self.points = offsets[usable] / self.extent
        values = history.values[usable]
        gradients = None
        if history.gradients is not None and history.gradients[usable].isfinite().all():
            gradients = torch.linalg.solve(metric, history.gradients[usable].T).T * self.extent
        excess = values - values.min()
        patterns = []
        if T.get("het", 1):
            patterns.append((excess / excess.max().clamp_min(1e-300)) ** T.get("hp", 2))
        if noise is None or T.get("hom", 0):
            patterns.append(torch.ones_like(values))
        known = torch.full_like(values, noise) if noise else None
        evidence = Evidence(kernel, self.points, values, gradients, known, patterns)
        self.flat = evidence.constant
        guesses = [evidence.guess(1.0, T.get("e0", 1e-6))]
        if len(previous) == len(torch.cat(guesses[0])):
            guesses.append(Hyperparameters(previous[:dim] - math.log(self.extent), previous[dim:]))
            guesses.append(Hyperparameters(guesses[1].lengths, guesses[0].variances))
        _, found = evidence.maximise(min(guesses, key=evidence.cost), T.get("st", 15))
        self.hyperparameters = torch.cat([found.lengths + math.log(self.extent), found.variances])
        self.process = evidence.condition(found)
        self.posterior = self.process.posterior
        self.noise = noise or 0.0
        if noise is None:
            self.noise = (
                self.process.scale * float(self.posterior.diagonal[: len(values)].min()) ** 0.5
            )

    def coordinates(self, unit: Tensor) -> Tensor:
        """Map points of the unit cube to the GP's coordinates."""
        return (unit - self.centre) @ self.metric / self.extent

    def slopes(self, z: Tensor) -> Tensor:
        with torch.enable_grad():
            z = z.clone().requires_grad_()
            return torch.autograd.grad(self.posterior.mean(z).sum(), z)[0]

    def next_metric(self) -> Tensor:
        mode = T.get("met", "none")
        dim = len(self.metric)
        if mode == "none" or len(self.members) < T.get("mmin", 2) * dim + 2:
            return self.metric
        if mode == "hess":
            h = torch.eye(dim, dtype=torch.float64) * 1e-2
            g = self.slopes(torch.cat([h, -h]))
            H = g[:dim] - g[dim:]
            H = self.metric @ (H + H.T) @ self.metric.T
        else:
            g = self.slopes(self.points) @ self.metric.T
            if T.get("gn", 0):
                g = g / g.norm(dim=1, keepdim=True).clamp_min(1e-300)
            H = g.T @ g
        e, V = torch.linalg.eigh(H)
        e = e.abs()
        if not e.max() > 0:
            return self.metric
        e = (e / e.max() + T.get("mfl", 1e-3)) ** T.get("mp", 0.5)
        new = (V * e) @ V.T
        new = new / torch.linalg.det(new) ** (1 / dim)
        a = T.get("ma", 0.3)
        e, V = torch.linalg.eigh((1 - a) * self.metric @ self.metric.T + a * new)
        e = e / e.log().mean().exp()
        if T.get("rot", 0):
            return V * e.sqrt()
        return (V * e.sqrt()) @ V.T


def jet(posterior, z: Tensor, sites: Sites) -> Tensor:
    """Return the prior covariance ``(1 + n, R)`` of the value and gradient at ``z`` with sites."""
    lengths = posterior.lengths
    if sites.axes is not None:
        axes = torch.arange(VALUE, len(z), device="cpu")
        return covariance(posterior.kernel, Sites(z.expand(len(axes), -1), axes), sites, lengths)
    gaps = (z - sites.points) / lengths
    s, profile = gaps.square().sum(1), PROFILES[posterior.kernel]
    return torch.cat([profile(s, 0)[None], (gaps * (2 / lengths)).T * profile(s, 1)])
