"""Piecewise polynomials in time, fitted at Radau nodes and cheap to evaluate."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev, legendre
from torch import Tensor

from kernode.controllability.modes import beyond_autocast
from kernode.dynamics.controls import Time
from kernode.dynamics.holder import TensorHolder

STAGES = 20
_DEGREES = np.arange(STAGES + 1)


class RadauRule(NamedTuple):
    """Radau IIA collocation on ``[0, 1]``.

    Attributes:
        points: 0, then the nodes, of which the last is 1.
        integrals: Maps values at the nodes to their integrals from 0 up to each node.
        fit: Maps values at ``points`` to Chebyshev coefficients.
        fit_nodes: The same from the nodes alone; the last coefficient is 0.
    """

    points: np.ndarray
    integrals: np.ndarray
    fit: np.ndarray
    fit_nodes: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """Quadrature weights, exact for the product of two fits from the nodes."""
        return self.integrals[-1]


@cache
def radau_rule() -> RadauRule:
    """Return the rule with ``STAGES`` nodes."""
    nodes = legendre.legroots([0] * (STAGES - 1) + [-1, 1])
    nodes[-1] = 1.0
    points = np.concatenate([[-1.0], nodes])
    fit_nodes = np.linalg.inv(chebyshev.chebvander(nodes, STAGES - 1))
    integrals = chebyshev.chebvander(nodes, STAGES) @ chebyshev.chebint(fit_nodes, lbnd=-1) / 2
    fit = np.linalg.inv(chebyshev.chebvander(points, STAGES))
    return RadauRule((points + 1) / 2, integrals, fit, np.pad(fit_nodes, ((0, 1), (0, 0))))


class Spline(TensorHolder):
    """A matrix function of time, held at its end values outside its edges.

    Args:
        edges: The ends of ``K`` panels, increasing or decreasing.
        values: ``(K, n, rows, columns)``, at the rule's points or nodes of each panel.
    """

    coefficients: Tensor

    def __init__(self, edges: Sequence[float], values: Tensor) -> None:
        super().__init__()
        rule = radau_rule()
        fit = rule.fit_nodes if values.shape[1] == STAGES else rule.fit
        self.edges, self.shape = list(edges), values.shape[2:]
        if edges[0] > edges[-1]:
            self.edges.reverse()
            values, fit = values.flip(0), fit * (-1.0) ** _DEGREES[:, None]
        self.hold("coefficients", values.new_tensor(fit) @ values.flatten(2))

    def forward(self, t: Time) -> Tensor:
        return self.evaluate(self.coefficients, t)

    def evaluate(self, coefficients: Tensor, t: Time) -> Tensor:
        """Return the value at ``t``, reading the given view of the coefficients."""
        index, low, high = self._panel(float(t.detach()) if isinstance(t, Tensor) else t)
        place, series = 2 * (t - low) / (high - low) - 1, beyond_autocast(coefficients[index])
        if isinstance(place, Tensor):
            # Unlike the arccosine, the recurrence has derivatives at the ends.
            terms = [torch.ones_like(place), place]
            for _ in range(STAGES - 1):
                terms.append(2 * place * terms[-1] - terms[-2])
            basis = torch.stack(terms).to(series)
        else:
            angle = math.acos(min(max(place, -1.0), 1.0))
            basis = series.new_tensor([math.cos(angle * k) for k in range(STAGES + 1)])
        return (basis @ series).view(self.shape)

    def sample(self, times: np.ndarray) -> Tensor:
        """Return the values ``(len(times), rows, columns)`` at times within one panel."""
        index, low, high = self._panel(float(times.mean()))
        angles = np.arccos(np.clip(2 * (times - low) / (high - low) - 1, -1, 1))
        basis = self.coefficients.new_tensor(np.cos(angles[:, None] * _DEGREES))
        return (basis @ self.coefficients[index]).view(len(times), *self.shape)

    def _panel(self, t: float) -> tuple[int, float, float]:
        index = bisect_right(self.edges, t, 1, len(self.edges) - 1) - 1
        return index, self.edges[index], self.edges[index + 1]

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.edges, dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        self.edges = state.tolist()
