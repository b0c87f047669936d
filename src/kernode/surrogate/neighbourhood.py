"""The modelled outputs around one evaluated point, and the steps that may be taken from it."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import nnls

from kernode.surrogate.outer import Outer
from kernode.surrogate.output_model import OutputModel
from kernode.surrogate.output_step import Forecast, Region

Array = np.ndarray
_MOST_POINTS, _MOST_SEPARATED, _NOISE_DRAWS = 250, 30, 32
# In radii: points beyond the horizon are left out, and beyond sight they explore nothing.
_HORIZON, _SIGHT, _WALL_SIGHT = 1e3, 8, 3


def nearest_members(distances: Array, dim: int, radius: float, noisy: bool) -> Array:
    """Return the indices of the points that a model should hold; an unusable one is at infinity."""
    size = min(3 * dim + 10, max(_MOST_POINTS, dim + 100))
    size = max(size, min(4 * size, _MOST_POINTS)) if noisy else size
    size = min(size, max(dim + 2, int((distances <= _HORIZON * radius).sum())))
    return distances.argsort(kind="stable")[: min(size, int(np.isfinite(distances).sum()))]


class Neighbourhood:
    """A GP of the points near a centre, in the search's frame.

    Args:
        outer: The loss of the outputs.
        settings: The search's.
        outputs: The centre's, ``(m,)``.
        offsets: The other points less the centre, ``(N, n)``.
        changes: Their outputs less the centre's, ``(N, m)``, not all 0.
        failures: The offsets of the nearest failed points.
        previous: The last model's hyperparameters.
        rng: For the random choices.

    Attributes:
        level: The loss that an evaluation at the centre gives, on average.
        noise: Its standard deviation.
    """

    def __init__(
        self,
        outer: Outer,
        settings: dict[str, Any],
        outputs: Array,
        offsets: Array,
        changes: Array,
        failures: Array,
        previous: Array,
        rng: np.random.Generator,
    ) -> None:
        self.offsets, self.failures, self.rng = offsets, failures, rng
        expansion, noise = outer.expand(outputs, changes, rng), settings["noise"]
        weighted = changes * expansion.weights
        # Noise is the same in every output only as long as they are not weighted.
        if noise != 0 or not 0 < np.abs(weighted).max() < np.inf:
            weighted = changes
        self.model = model = OutputModel(settings["kernel"], offsets, weighted, noise, previous)
        if noise != 0:
            outputs = outputs + model.jitter * model.coefficients(changes).sum(0)
            expansion = outer.expand(outputs, changes, rng)
        self.forecast = Forecast(model, changes, outputs, outer, expansion)
        self.level, self.noise = self.forecast.level, 0.0
        if noise != 0:
            # Noise in the outputs also raises a convex loss, which a gradient would not show.
            losses = outer(rng.normal(outputs, model.noise, (_NOISE_DRAWS, len(outputs))))[0]
            if len(losses := losses[np.isfinite(losses)]):
                self.level, self.noise = float(losses.mean()), float(losses.std())

    def region(self, radius: float, low: Array, high: Array) -> Region:
        """Return the trust region, given the offsets ``(n,)`` of the bounds."""
        # It is longer along slow axes, but less so than their length scales alone say.
        logs = np.log(self.model.lengths)
        radii = radius * np.exp(np.clip((logs - logs.mean()) / 2, -2, 2))
        walls = _walls(self.failures / radii, self.offsets / radii)
        return Region(radii, low / radii, high / radii, walls)

    def _coverage(self, region: Region) -> tuple[Array, Array]:
        """Return how well points near the region's edge cover each direction, worst first."""
        steps = np.vstack([self.offsets, self.failures]) / region.radii
        rows = steps / np.maximum(1, np.square(steps).sum(1))[:, None]
        sights, directions = np.linalg.eigh(rows.T @ rows)
        return sights, directions.T

    def may_hide(self, gain: float, region: Region) -> bool:
        """Return whether an unexplored direction may well offer more than ``gain``."""
        sight = self._coverage(region)[0][0]
        if len(region.walls) and sight < _WALL_SIGHT**-2:
            return True  # A wall's direction is a guess until there are points along it.
        if sight >= _SIGHT**-2:
            return False
        covariance = self.model.slope_covariance() * region.radii * region.radii[:, None]
        deviation = math.sqrt(max(np.linalg.eigvalsh(covariance)[-1], 0))
        return gain < 0.3 * self.forecast.amplitude * deviation

    def around(self, step: Array, distance: float, count: int, region: Region) -> list[Array]:
        """Return ``count`` steps near ``step``, along the least explored directions first."""
        if not count:
            return []
        more = self.rng.uniform(-1, 1, (max(count - len(step), 0), len(step)))
        directions = np.vstack([self._coverage(region)[1], more / math.sqrt(len(step))])
        found = []
        for move in distance * directions[:count]:
            sides = np.stack([region.within(step + move), region.within(step - move)])
            shares = np.abs((sides - step) @ move) / (move @ move)
            merits = self.forecast.gains(sides * region.radii) if shares.min() > 0.5 else shares
            found.append(sides[merits.argmax()])
        return found


def _walls(failures: Array, successes: Array) -> Array:
    """Return limits ``walls @ step ≤ 1`` that keep a step from the failures in its reach.

    One plane between the failures and the successes lets the search slide along the edge of
    what can be evaluated. If there is none, a step goes at most halfway to each failure.
    """
    squares = np.square(failures).sum(1)
    walls = (2 * failures / squares[:, None])[(squares > 0) & (squares < 4)]
    if not len(walls) or len(failures) < 2:
        return walls
    bad = failures[:_MOST_SEPARATED]
    good = np.vstack([0 * bad[0], successes[:_MOST_SEPARATED]])
    # The widest margin is a least-distance problem, whose dual is non-negative least squares.
    gaps = (bad[:, None] - good).reshape(-1, bad.shape[1])
    system = np.vstack([gaps.T, np.ones(len(gaps))])
    with suppress(RuntimeError, ValueError):
        normal = gaps.T @ nnls(system, np.eye(len(system))[-1])[0]
        inner, outer = (good @ normal).max(), (bad @ normal).min()
        if inner < outer:
            return 2 * normal[None] / (inner + outer)
    return walls
