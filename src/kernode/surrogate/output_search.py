"""Where to evaluate next if the outputs are modelled: probes, trust-region steps, restarts."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernode.surrogate.design import Box
from kernode.surrogate.outer import Outer
from kernode.surrogate.output_model import OutputModel
from kernode.surrogate.output_step import Forecast, Region
from kernode.surrogate.policy import STALL, Policy, descent, far_points
from kernode.surrogate.state import SearchState

Array = np.ndarray
# Lengths are in the frame's widths. Convergence is confirmed by points within the fine radius.
_PROBE, _NOISY_PROBE, _FIRST_RADIUS = 0.03, 0.15, 0.2
_FINE_RADIUS, _LEAST_RADIUS = 1e-4, 1e-10
# A loss that rises by this many times its size: a probe was too long; a point counts as failed.
_TOO_LONG, _WALL = 1e3, 1e6
_MOST_RETRIES, _MOST_POINTS = 3, 250
# Points further than this many radii are left out; a direction with none within the second
# number is unexplored.
_HORIZON, _SIGHT = 1e3, 20


class _Local(NamedTuple):
    """A model around the point ``centre``, with its offsets ``(N, n)`` and those that failed."""

    centre: int
    forecast: Forecast
    offsets: Array
    failures: Array
    noise: float


class OutputSearch(Policy):
    """The policy of ``minimize`` with ``outer``."""

    def __init__(self, box: Box, settings: dict[str, Any], outer: Outer) -> None:
        super().__init__(box, settings)
        self.outer, self.batch_size = outer, settings["batch_size"] or 1
        self.lower, self.upper = box.lower[box.free].numpy(), box.upper[box.free].numpy()

    def first_points(self, start: Tensor) -> Tensor:
        return start if len(start) else self.landmarks().unique_consecutive(dim=0)

    def propose(self, state: SearchState) -> tuple[SearchState, bool]:
        points = state.points[:, self.box.free].numpy()
        values = state.values.where(state.values.isfinite(), torch.inf).numpy()
        centre = state.origin + int(values[state.origin :].argmin())
        if math.isinf(values[centre]):
            return self._restart(state, points), False
        # Outputs of any size may come back; whatever overflows is then treated as a failure.
        with np.errstate(all="ignore"):
            probes = None if "gain" in state.trial else self._probe(state, points, values, centre)
            return (probes, False) if probes else self._step(state, points, values, centre)

    def _widths(self, point: Array) -> Array:
        """Return the box's, unless it is far wider than the point is large."""
        return np.minimum(self.upper - self.lower, 2 * max(np.abs(point).max(), 1))

    def _probe(
        self, state: SearchState, points: Array, values: Array, centre: int
    ) -> SearchState | None:
        """Step once along each axis from the best point so far; ``None`` when that is done."""
        trial, rng = state.trial, self.generator(len(values))
        frame = state.frame.numpy().copy() if trial else np.stack([points[centre]] * 2)
        axes, done, tries = np.zeros(0, int), int(trial.get("axes", 0)), 0
        if not trial:
            frame[1] = self._widths(points[centre])
        elif trial["tries"] < _MOST_RETRIES:
            # A probe that fails or overshoots is tried again: shorter, and on the other side.
            base, last = int(trial["centre"]), np.arange(int(trial["first"]), len(values))
            rises = (values[last] - values[base]) / (abs(values[base]) or np.inf)
            bad = np.isinf(values[last]) | (rises > _TOO_LONG)
            offsets = (points[last[bad]] - points[base]) / frame[1]
            axes, tries = np.abs(offsets).argmax(1), int(trial["tries"]) + 1
            signs = -np.copysign(1, offsets[np.arange(len(axes)), axes])
            factors = np.where(rises[bad] < np.inf, np.maximum(rises[bad] ** -0.5, 1e-4), 0.3)
            frame[1, axes] *= factors
        if not len(axes):
            if done == self.dim:
                return None
            count = self.settings["batch_size"] or 1 + self.dim // 10
            axes, tries = np.arange(done, min(done + count, self.dim)), 0
            signs, done = rng.choice([-1, 1], len(axes)), done + len(axes)
        lengths = signs * frame[1, axes] * (_NOISY_PROBE if self.noisy else _PROBE)
        at, probes = points[centre, axes], np.tile(points[centre], (len(axes), 1))
        inside = (self.lower[axes] <= at + lengths) & (at + lengths <= self.upper[axes])
        probes[np.arange(len(axes)), axes] += np.where(inside, lengths, -lengths)
        return replace(
            state,
            pending=self._whole(probes),
            frame=torch.tensor(frame),
            radius=_FIRST_RADIUS * math.sqrt(self.dim),
            trial={"first": len(values), "centre": centre, "axes": done, "tries": tries},
        )

    def _step(
        self, state: SearchState, points: Array, values: Array, centre: int
    ) -> tuple[SearchState, bool]:
        rng, widths = self.generator(len(values)), state.frame[1].numpy()
        radius, missed = self._judge(state, values)
        # A descent from the middle of a vast box may end where far smaller steps matter.
        fineness = min(1.0, float((self._widths(points[centre]) / widths).min()))
        radius = min(radius, float(np.linalg.norm((self.upper - self.lower) / widths)))
        better = (points[values < values[centre]] - points[centre]) / widths
        known = np.linalg.norm(better, axis=1).min(initial=np.inf) < _PROBE
        if known or radius < _LEAST_RADIUS * fineness or self.stalled(state, values[centre]):
            return self._restart(state, points), True
        local = self._fit(state, points, values, centre, radius, rng)
        if local is None:
            return self._restart(state, points), False
        at, forecast = points[local.centre], local.forecast
        region = self._region(local, at, widths, radius)
        step, gain = forecast.best(region)
        length = float(np.linalg.norm(step))
        idle = (
            gain <= STALL / 10 * abs(forecast.level) or length * radius < _LEAST_RADIUS * fineness
        )
        if idle and not self.noisy:
            radius = min(radius, _FINE_RADIUS * fineness)
            region = self._region(local, at, widths, radius)
        sights, directions = _coverage(local.offsets / region.radii)
        explore = sights[0] < _SIGHT**-2 and (idle or missed) and gain < _doubt(local, region)
        explore = explore or (self.noisy and (idle or (gain < local.noise and not missed)))
        if idle and not explore:
            return self._restart(state, points), True
        if explore:
            steps = self._around(0 * step, 1.0, directions, self.batch_size, local, region, rng)
        else:
            # The rest of a batch measures the slopes where the step leads.
            others = self._around(
                step, 0.2 * length, directions, self.batch_size - 1, local, region, rng
            )
            steps = [step, *others]
        chosen = np.array(steps)
        targets = np.where(
            chosen >= region.high - 1e-9, np.inf, at + chosen * region.radii * widths
        )
        trial = {
            "first": len(values),
            "level": forecast.level if self.noisy else float(values[centre]),
            "gain": 0.0 if explore else gain,
            "length": length,
            "noise": local.noise,
        }
        return replace(
            state,
            pending=self._whole(np.where(chosen <= region.low + 1e-9, -np.inf, targets)),
            radius=radius,
            hyperparameters=torch.tensor(forecast.model.hyperparameters),
            trial=trial,
        ), False

    def _judge(self, state: SearchState, values: Array) -> tuple[float, bool]:
        """Return the next radius, and whether the last step fell far short of its promise."""
        trial, radius = state.trial, state.radius
        if "gain" not in trial:
            return radius, False
        won = trial["level"] - float(values[int(trial["first"]) :].min())
        gain, length, noise = trial["gain"], trial["length"], 3 * trial["noise"]
        if not gain:
            if self.noisy:
                # Exploring teaches most at a distance where the loss just rises out of the noise.
                return radius * (0.7 if -won > 3 * noise else 1.2), True
            return radius * (0.5 if -won > _TOO_LONG * abs(trial["level"]) else 1), False
        if abs(won - gain) < noise and gain < 3 * noise:
            return radius, False
        if won > 0.7 * gain:
            return radius * max(0.5, (4 if abs(won / gain - 1) < 0.05 else 2) * length), False
        if won > 0.1 * gain:
            return radius * max(0.5, length), False
        return radius * max(0.1, min(0.5, length)), True

    def _fit(
        self,
        state: SearchState,
        points: Array,
        values: Array,
        centre: int,
        radius: float,
        rng: np.random.Generator,
    ) -> _Local | None:
        """Model the outputs near the best point, or return ``None`` if they are flat there."""
        outputs, widths, run = state.outputs.numpy(), state.frame[1].numpy(), values[state.origin :]
        opening = run[np.isfinite(run)][: 2 * self.dim + 1]
        ceiling = values[centre] + _WALL * max(abs(opening[0]), np.median(opening - values[centre]))
        if self.noisy and "gain" in state.trial and state.trial["gain"]:
            # The least value is partly luck, so the model's last choice is trusted if it is close.
            first = int(state.trial["first"])
            centre = first if values[first] < values[centre] + 6 * state.trial["noise"] else centre
        offsets = (points - points[centre]) / widths
        distances = np.linalg.norm(offsets, axis=1)
        nearest = distances.argsort(kind="stable")
        nearest = nearest[nearest != centre if self.noisy else distances[nearest] > 0]
        usable = values[nearest] <= ceiling
        size = min(3 * self.dim + 10, max(_MOST_POINTS, 2 * self.dim))
        size = max(size, min(4 * size, _MOST_POINTS)) if self.noisy else size
        in_sight = int((distances[nearest[usable]] <= _HORIZON * radius).sum())
        members = nearest[usable][: min(size, max(self.dim + 2, in_sight))]
        changes = outputs[members] - outputs[centre]
        bounded = np.abs(changes).max(1) < 1e140
        members, changes = members[bounded], changes[bounded]
        if not changes.any():
            return None
        expansion, here = self.outer.expand(outputs[centre], changes, rng), outputs[centre]
        weighted = changes if self.noisy else changes * expansion.weights
        if not 0 < np.abs(weighted).max() < np.inf:
            weighted = changes
        kernel, noise = self.settings["kernel"], self.settings["noise"]
        model = OutputModel(
            kernel, offsets[members], weighted, noise, state.hyperparameters.numpy()
        )
        loss_noise = model.noise * float(np.linalg.norm(expansion.gradient)) if self.noisy else 0.0
        if self.noisy:
            here = here + model.jitter * model.coefficients(changes).sum(0)
            expansion = self.outer.expand(here, changes, rng)
        forecast = Forecast(model, changes, here, self.outer, expansion)
        failures = offsets[nearest[~usable][: 4 * self.dim]]
        return _Local(centre, forecast, offsets[members], failures, loss_noise)

    def _region(self, local: _Local, at: Array, widths: Array, radius: float) -> Region:
        # The region is longer along slow axes, but less so than their length scales alone say.
        logs = np.log(local.forecast.model.lengths)
        radii = radius * np.exp(np.clip((logs - logs.mean()) / 2, -2, 2))
        # A step goes at most halfway to a failure.
        failures = local.failures / radii
        squares = np.square(failures).sum(1)
        walls = (2 * failures / squares[:, None])[(squares > 0) & (squares < 4)]
        low, high = ((bound - at) / widths / radii for bound in (self.lower, self.upper))
        return Region(radii, low, high, walls)

    def _around(
        self,
        step: Array,
        distance: float,
        directions: Array,
        count: int,
        local: _Local,
        region: Region,
        rng: np.random.Generator,
    ) -> list[Array]:
        """Return ``count`` steps near ``step``, along the least explored directions first."""
        found: list[Array] = []
        for index in range(count):
            move = directions[index] if index < self.dim else rng.standard_normal(self.dim)
            move = (
                distance * move / np.linalg.norm(move) * (rng.random() if index >= self.dim else 1)
            )
            sides = np.stack([region.within(step + move), region.within(step - move)])
            lengths = np.abs((sides - step) @ move) / (move @ move)
            side = lengths.argmax()
            if lengths.min() > 0.5:
                side = local.forecast.gains(sides * region.radii).argmax()
            found.append(sides[side])
        return found

    def _restart(self, state: SearchState, points: Array) -> SearchState:
        """Go on from a point far from all before it, within thrice their reach from the first."""
        widths = self._widths(points[0])
        reach = 3 * max(float(np.abs((points - points[0]) / widths).max()), 0.5) * widths
        low = np.maximum(points[0] - reach, self.lower)
        span = np.minimum(points[0] + reach, self.upper) - low
        unit = far_points(torch.tensor((points - low) / span), 1, self.generator(len(points)))
        return descent(state, self._whole(low + span * unit.numpy()), state.frame[:0])

    def _whole(self, free: Array) -> Tensor:
        """Return points ``(P, n)`` in the box, given their free coordinates."""
        points = self.box.lower.repeat(len(free), 1)
        points[:, self.box.free] = torch.tensor(np.clip(free, self.lower, self.upper))
        return points


def _coverage(steps: Array) -> tuple[Array, Array]:
    """Return how well points ``(N, n)`` near the unit sphere cover each direction, worst first."""
    rows = steps / np.maximum(1, np.square(steps).sum(1))[:, None]
    sights, directions = np.linalg.eigh(rows.T @ rows)
    return sights, directions.T


def _doubt(local: _Local, region: Region) -> float:
    """Return a gain that the uncertainty of the slopes may well hide within the region."""
    forecast = local.forecast
    covariance = forecast.model.slope_covariance() * region.radii * region.radii[:, None]
    return 0.3 * forecast.amplitude * math.sqrt(max(np.linalg.eigvalsh(covariance)[-1], 0))
