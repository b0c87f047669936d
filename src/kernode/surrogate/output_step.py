"""Minimise the loss of the modelled outputs within a trust region."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from kernode.surrogate.outer import Expansion, Outer
from kernode.surrogate.output_model import OutputModel, compressed

Array = np.ndarray
_NEWTON_STEPS, _QUASI_NEWTON_STEPS = 25, 60


class Region(NamedTuple):
    """Steps ``v`` with ``|v| ≤ 1``, ``low ≤ v ≤ high`` and ``walls @ v ≤ 1``."""

    radii: Array
    low: Array
    high: Array
    walls: Array

    def within(self, step: Array) -> Array:
        """Bring a step into the region."""
        step = np.clip(step, self.low, self.high)
        return step / (self.walls @ step).max(initial=max(1.0, math.sqrt(step @ step)))


class Forecast:
    """The loss of the model's mean, as a function of a step ``v``, the offset ``v * radii``.

    Args:
        model: The GP.
        changes: The unweighted changes ``(N, m)`` that it is conditioned on.
        outputs: The outputs ``(m,)`` at the centre.
        outer: Their loss.
        expansion: The loss's expansion at ``outputs``.
    """

    def __init__(
        self, model: OutputModel, changes: Array, outputs: Array, outer: Outer, expansion: Expansion
    ) -> None:
        self.model, self.outputs, self.outer, self.expansion = model, outputs, outer, expansion
        self.alpha = model.coefficients(changes)
        self.level = float(outer(outputs[None])[0][0])
        self.amplitude = model.amplitude(changes @ expansion.gradient)
        curvature = expansion.curvature
        weights = expansion.weights if curvature is None else np.sqrt(curvature)
        # However many outputs there are, a quadratic loss sees only N combinations of them.
        self._linear, self._root = self.alpha @ expansion.gradient, compressed(self.alpha * weights)

    def gains(self, offsets: Array) -> Array:
        """Return by how much the loss should fall at ``offsets`` ``(Q, n)``."""
        cross = np.stack([self.model.cross(offset)[0] for offset in offsets])
        losses = self.outer(self.outputs + cross @ self.alpha)[0]
        return np.where(np.isfinite(losses), self.level - losses, -np.inf)

    def best(self, region: Region) -> tuple[Array, float]:
        """Return the best step, and its gain."""
        if self.expansion.curvature is not None:
            step, gain = self._gauss_newton(region)
            # The loss may be quadratic only as far as it was examined, as Huber's is.
            miss = abs(self.gains(step[None] * region.radii)[0] - gain)
            if miss <= 1e-3 * gain + 1e-12 * abs(self.level) and (region.walls @ step <= 1).all():
                return step, gain
        return self._quasi_newton(region)

    def _gauss_newton(self, region: Region) -> tuple[Array, float]:
        radii, step, slow = region.radii, np.zeros_like(region.radii), False

        def change(cross: Array) -> float:
            return float(cross @ self._linear + np.square(cross @ self._root).sum() / 2)

        value, (cross, slopes, bend) = 0.0, self.model.cross(step)
        for _ in range(_NEWTON_STEPS):
            pull = self._linear + self._root @ (cross @ self._root)
            jacobian = self._root.T @ slopes * radii
            hessian = jacobian.T @ jacobian
            if slow:  # The residuals are large, so their own curvature counts.
                full = hessian + bend(pull) * radii * radii[:, None]
                hessian = full if np.linalg.eigvalsh(full)[0] > 0 else hessian
            move = _in_box(hessian, pull @ slopes * radii, step, region) - step
            for _ in range(10):
                cross, slopes, bend = self.model.cross((step + move) * radii)
                if (won := value - change(cross)) > 0:
                    break
                move *= 0.4
            else:
                break
            step, value = step + move, value - won
            left = abs(self.level + value)
            slow = won < 0.25 * left
            if won <= 1e-3 * min(-value, left) or left <= -1e-12 * value:
                break
        return step, -value

    def _quasi_newton(self, region: Region) -> tuple[Array, float]:
        """Run SLSQP in coordinates that would make a sum of squares round."""
        radii, origin = region.radii, np.zeros_like(region.radii)
        slopes = self.model.cross(origin)[1] * radii
        jacobian, gradient = self._root.T @ slopes, self._linear @ slopes
        hessian = jacobian.T @ jacobian
        scale = -float(gradient @ _in_ball(hessian, gradient, 1.0))
        if not scale > 0:
            return origin, 0.0
        sizes, axes = np.linalg.eigh(hessian / scale)
        basis = axes / np.sqrt(np.maximum(sizes, 0) + 0.1)
        identity = np.eye(len(radii))
        normals = np.vstack([identity, -identity, region.walls])
        room = np.concatenate([region.high, -region.low, np.ones(len(region.walls))])
        near = room < np.linalg.norm(normals, axis=1)
        normals, room, tried = normals[near] @ basis, room[near], [(0.0, origin)]

        def loss(t: Array) -> tuple[float, Array]:
            cross, slopes, _ = self.model.cross(basis @ t * radii)
            (value,), (pull,) = self.outer((self.outputs + cross @ self.alpha)[None])
            if not (math.isfinite(value) and np.isfinite(pull).all()):
                return 10.0, origin
            if slack(t).min() > -1e-3:
                tried.append((value - self.level, basis @ t))
            return (value - self.level) / scale, (
                self.alpha @ pull @ slopes * radii / scale
            ) @ basis

        def slack(t: Array) -> Array:
            return np.append(room - normals @ t, 1 - np.square(basis @ t).sum())

        def slack_slopes(t: Array) -> Array:
            return np.vstack([-normals, -2 * basis @ t @ basis])

        limits = {"type": "ineq", "fun": slack, "jac": slack_slopes}
        options = {"maxiter": _QUASI_NEWTON_STEPS, "ftol": 1e-6}
        last = minimize(loss, origin, jac=True, method="SLSQP", constraints=limits, options=options)
        found = [min(tried, key=lambda pair: pair[0])[1], np.nan_to_num(basis @ last.x)]
        steps = np.stack([region.within(step) for step in found])
        gains = self.gains(steps * radii)
        return steps[gains.argmax()], max(float(gains.max()), 0.0)


def linear_step(offsets: Array, changes: Array, expansion: Expansion, radius: float) -> Array:
    """Return the Gauss–Newton step ``(n,)`` of a plane through ``changes`` ``(N, m)``."""
    slopes = np.linalg.pinv(offsets, 1e-8) @ changes
    weighted = slopes * expansion.weights
    return _in_ball(weighted @ weighted.T, slopes @ expansion.gradient, radius)


def _in_box(hessian: Array, gradient: Array, start: Array, region: Region) -> Array:
    """Descend a quadratic from ``start`` within the ball, holding each bound that is met."""
    low, high, step = region.low, region.high, start.copy()
    free = ~((step <= low) & (gradient > 0) | (step >= high) & (gradient < 0))
    while free.any() and (room := 1 - np.square(step[~free]).sum()) > 0:
        goal = np.where(free, 0, step)
        slope = gradient + hessian @ (goal - start)
        goal[free] = _in_ball(hessian[np.ix_(free, free)], slope[free], math.sqrt(room))
        allowed = np.clip(goal, low, high)
        if not len(crossed := np.flatnonzero(allowed != goal)):
            return goal
        shares = (allowed - step)[crossed] / (goal - step)[crossed]
        met = crossed[shares <= shares.min()]
        step = np.clip(step + shares.min() * (goal - step), low, high)
        step[met], free[met] = allowed[met], False
    return step


def _in_ball(hessian: Array, gradient: Array, radius: float) -> Array:
    """Minimise a convex quadratic in a ball, by Newton's method on the secular equation."""
    unit = np.abs(gradient).max()
    if not (0 < unit < math.inf and np.isfinite(hessian / unit).all()):
        return np.zeros_like(gradient)
    sizes, axes = np.linalg.eigh(hessian / unit)
    sizes, pulls = np.maximum(sizes, 1e-15 * sizes[-1] + 1e-100), gradient @ axes / unit
    damping = max(0.0, (np.abs(pulls) / radius - sizes).max())
    for _ in range(30):
        step = pulls / (sizes + damping)
        if (length := math.sqrt(step @ step)) <= 1.001 * radius:
            break
        damping += (length / radius - 1) * length**2 / (step @ (step / (sizes + damping)))
    return -axes @ step * (radius / max(length, radius))
