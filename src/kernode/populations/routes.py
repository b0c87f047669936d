"""Ways round the empty regions that a straight path would cross.

Cells that develop at their own pace lie all along their route, so one snapshot often shows it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from kernode.training.base import generator

_LANDMARKS, _NEIGHBOURS = 1500, 10
# A point is in the void if it has fewer neighbours nearby than all but this share of the sample.
_SPARSEST, _NEAR = 0.05, 5
# A route may start this share of the chord away from the sample, and be this many chords long.
_LONGEST_APPROACH, _LONGEST_DETOUR = 0.3, 2.0
FEWEST_ROWS = 10 * _NEIGHBOURS


@dataclass(frozen=True)
class Routes:
    """Shortest ways through a population, by hops between neighbouring ``landmarks`` ``(L, d)``."""

    landmarks: np.ndarray

    @classmethod
    def through(cls, sample: Tensor) -> Self:
        """Take the landmarks from ``sample`` ``(M, d)``."""
        rows = torch.randperm(len(sample), generator=generator(0))[:_LANDMARKS]
        return cls(sample[rows].cpu().double().numpy())

    def along(self, start: np.ndarray, end: np.ndarray, share: float) -> np.ndarray:
        """Return the point at ``share`` of each route ``(B, d)``, or NaN where the chord will do.

        Every ``end`` is a point of the population, and ``start`` may lie outside it.
        """
        (off, first), middle = self._nearest(start), self._nearest((start + end) / 2)[0]
        chord = np.linalg.norm(end - start, axis=1)
        # The distance from a convex set is convex, so one blob never bends a path.
        crosses = middle[:, -1] > self._reach + (off[:, -1] - self._reach).clip(0) / 2
        rows = np.flatnonzero(crosses & (off[:, 0] < _LONGEST_APPROACH * chord))
        points = np.full_like(start, np.nan)
        if len(rows):
            stops = self._stops(first[rows, 0], self._nearest(end[rows])[1][:, 0])
            way = np.concatenate([start[None, rows], self.landmarks[stops], end[None, rows]])
            found, length = _at_share(way, share)
            direct = (stops[-1] >= 0) & (length < _LONGEST_DETOUR * chord[rows])
            points[rows[direct]] = found[direct]
        return points

    def _nearest(self, points: np.ndarray, count: int = _NEAR) -> tuple[np.ndarray, np.ndarray]:
        x, y = (torch.from_numpy(part - self.landmarks[0]) for part in (points, self.landmarks))
        distances, numbers = torch.cdist(x, y).topk(count, largest=False)
        return distances.numpy(), numbers.numpy()

    @cached_property
    def _neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        distances, numbers = self._nearest(self.landmarks, _NEIGHBOURS + 1)
        return distances[:, 1:], numbers[:, 1:]

    @cached_property
    def _reach(self) -> float:
        return float(np.quantile(self._neighbours[0][:, _NEAR - 1], 1 - _SPARSEST))

    @cached_property
    def _towards(self) -> np.ndarray:
        """Entry ``(j, i)`` is the landmark after ``i`` on the way to ``j``; negative if none."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        distances, numbers = self._neighbours
        count = len(numbers)
        # Squared lengths prefer many short hops, which keeps a route where the sample is dense.
        costs = np.square(distances / (self._reach or 1.0)).ravel() + 1e-12
        edges = np.arange(count).repeat(_NEIGHBOURS), numbers.ravel()
        graph = csr_array((costs, edges), shape=(count, count))
        following = dijkstra(graph, directed=False, return_predecessors=True)[1]
        np.fill_diagonal(following, np.arange(count))
        return following.clip(-1)

    def _stops(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Return the landmarks ``(hops, B)`` of each route; it ends in -1 if there is no way."""
        stops = [first]
        while ((stops[-1] != last) & (stops[-1] >= 0)).any():
            stops.append(np.where(stops[-1] < 0, -1, self._towards[last, stops[-1]]))
        return np.stack(stops)


def _at_share(way: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the point at ``share`` of each polyline ``(points, B, d)``, and its length."""
    legs = np.diff(way, axis=0)
    lengths = np.linalg.norm(legs, axis=-1)
    left = share * lengths.sum(0) - (lengths.cumsum(0) - lengths)
    covered = np.divide(left, lengths, out=np.zeros_like(left), where=lengths > 0).clip(0, 1)
    return way[0] + (covered[..., None] * legs).sum(0), lengths.sum(0)
