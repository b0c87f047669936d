"""Where to evaluate next if the outputs are modelled: probes, trust-region steps, restarts."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernode.surrogate.design import Box
from kernode.surrogate.neighbourhood import Neighbourhood, nearest_members
from kernode.surrogate.outer import Outer
from kernode.surrogate.output_step import linear_step
from kernode.surrogate.policy import STALL, Policy, descent, far_points
from kernode.surrogate.state import SearchState

Array = np.ndarray
# Lengths are in the frame's widths. Convergence is confirmed by points within the fine radius.
_PROBE, _NOISY_PROBE, _FIRST_RADIUS = 0.05, 0.15, 0.2
_DRIFT, _MOST_DRIFTING = 0.04, 200
_FINE_RADIUS, _LEAST_RADIUS = 1e-4, 1e-10
# A loss that rises by this many times its size: a probe was too long; a point counts as failed.
_TOO_LONG, _WALL = 1e3, 1e6
_MOST_RETRIES, _MOST_WIDENINGS, _WIDENING = 3, 4, 1e4
# Where both the box and the point are larger than this, their size says little about the scale.
_WIDE = 2e5
# A relative gain that cannot be told from rounding.
_ROUNDING = 1e-13
# Outputs that differ by more than this would overflow in the model.
_VAST = 1e140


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
            count = self.batch_size
            axes, tries = np.arange(done, min(done + count, self.dim)), 0
            signs, done = rng.choice([-1, 1], len(axes)), done + len(axes)
        lengths = signs * frame[1, axes] * (_NOISY_PROBE if self.noisy else _PROBE)
        probes, at = np.tile(points[centre], (len(axes), 1)), points[centre, axes]
        if not tries and not self.noisy and 2 <= axes[0] <= _MOST_DRIFTING:
            probes[:, : axes[0]] += self._drift(state, points, values, centre, frame[1, : axes[0]])
        inside = (self.lower[axes] <= at + lengths) & (at + lengths <= self.upper[axes])
        probes[np.arange(len(axes)), axes] += np.where(inside, lengths, -lengths)
        progress = {"first": len(values), "centre": centre, "axes": done, "tries": tries}
        return replace(
            state,
            pending=self._whole(probes),
            frame=torch.tensor(frame),
            radius=_FIRST_RADIUS * math.sqrt(self.dim),
            trial={"widenings": 0, **trial, **progress},
        )

    def _drift(
        self, state: SearchState, points: Array, values: Array, centre: int, widths: Array
    ) -> Array:
        """Return a short way downhill along the axes already probed, which have ``widths``.

        A probe that also goes this way measures its slope nearer to the minimum, at no cost.
        """
        members = np.arange(state.origin, len(values))[-2 * len(widths) :]
        members = members[values[members] - values[centre] <= _TOO_LONG * abs(values[centre])]
        outputs = state.outputs.numpy()
        offsets = (points[members] - points[centre])[:, : len(widths)] / widths
        changes = outputs[members] - outputs[centre]
        if not 0 < np.abs(changes).max(initial=0) < _VAST:
            return 0 * widths
        expansion = self.outer.expand(outputs[centre], changes, self.generator(len(values)))
        return widths * linear_step(offsets, changes, expansion, _DRIFT)

    def _step(
        self, state: SearchState, points: Array, values: Array, centre: int
    ) -> tuple[SearchState, bool]:
        widths, (radius, missed) = state.frame[1].numpy(), self._judge(state, values)
        # A descent from the middle of a vast box may end where far smaller steps matter.
        fineness = min(1.0, float((self._widths(points[centre]) / widths).min()))
        # A large coordinate may be an offset, so there steps may shrink almost to its rounding.
        size = float(self._widths(points[centre]).max())
        least = _LEAST_RADIUS * fineness * float(np.clip(_WIDE / size, 1e-5, 1))
        radius = min(radius, float(np.linalg.norm((self.upper - self.lower) / widths)))
        better = (points[values < values[centre]] - points[centre]) / widths
        known = np.linalg.norm(better, axis=1).min(initial=np.inf) < _PROBE
        if known or radius < least or self.stalled(state, values[centre]):
            return self._end(state, points, values, centre, bool(state.trial.get("walled")))
        centre = self._trusted(state, values, centre)
        local = self._fit(state, points, values, centre, radius)
        if local is None:
            return self._widen(state, points, values, centre) or self._restart(state, points), False
        limits = [(bound - points[centre]) / widths for bound in (self.lower, self.upper)]
        region = local.region(radius, *limits)
        step, gain = local.forecast.best(region)
        length = float(np.linalg.norm(step))
        # A descent that ends against failures has not shown that it found a minimum.
        walled = bool((region.walls @ step > 0.99).any())
        # A slight gain at the region's edge says only that the region is small.
        slight = _ROUNDING if length > 0.99 and not missed else STALL / 10
        idle = gain <= slight * abs(local.level) or length * radius < least
        if (
            idle
            and (length > 0.99 or not length)
            and (wider := self._widen(state, points, values, centre))
        ):
            return wider, False
        if self.noisy:
            explore = idle or (local.may_hide(gain, region) if missed else gain < local.noise)
        else:
            if idle:
                radius = min(radius, _FINE_RADIUS * fineness)
                region = local.region(radius, *limits)
            explore = (idle or missed) and local.may_hide(gain, region)
        if explore:
            steps = np.array(local.around(0 * step, 1.0, self.batch_size, region))
        elif idle:
            return self._end(state, points, values, centre, walled)
        else:
            # The rest of a batch measures the slopes where the step leads.
            steps = np.array([step, *local.around(step, length / 5, self.batch_size - 1, region)])
        chosen = points[centre] + steps * region.radii * widths
        chosen[steps >= region.high - 1e-9], chosen[steps <= region.low + 1e-9] = np.inf, -np.inf
        trial = {
            "first": len(values),
            "centre": centre,
            "level": local.level,
            "gain": 0.0 if explore else gain,
            "length": length,
            "noise": local.noise,
            "walled": walled,
        }
        learned = torch.tensor(local.model.hyperparameters)
        return replace(
            state, pending=self._whole(chosen), radius=radius, hyperparameters=learned, trial=trial
        ), False

    def _end(
        self, state: SearchState, points: Array, values: Array, centre: int, walled: bool
    ) -> tuple[SearchState, bool]:
        """Restart, and say whether the descent converged.

        Far out in a vast box, a descent may have ended only because its frame does not fit the
        function there. It then starts again where it is, until that gains nothing.
        """
        far = self._widths(points[centre]).max() > _WIDE
        gained = values[state.origin] - values[centre] > STALL * abs(values[centre])
        if far and gained and not self.noisy and values[centre] == values.min():
            return descent(state, self._whole(points[centre][None]), state.frame[:0]), False
        return self._restart(state, points), not walled

    def _widen(
        self, state: SearchState, points: Array, values: Array, centre: int
    ) -> SearchState | None:
        """Probe again in a wider frame, if the first probes showed nothing and the box has room."""
        anchor, widths = state.frame.numpy()
        if "gain" in state.trial or (widths * 10 > self.upper - self.lower).all():
            return None
        if state.trial["widenings"] >= _MOST_WIDENINGS:
            return None
        frame = np.stack([anchor, np.minimum(widths * _WIDENING, self.upper - self.lower)])
        trial = {"axes": 0, "tries": _MOST_RETRIES, "widenings": state.trial["widenings"] + 1}
        wider = replace(state, frame=torch.tensor(frame), trial=trial)
        return self._probe(wider, points, values, centre)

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
            return radius * max(0.7, 1.4 * length), False
        return radius * max(0.3, min(0.7, length)), True

    def _trusted(self, state: SearchState, values: Array, best: int) -> int:
        """Under noise the least value is partly luck, so prefer the model's own choice."""
        trial = state.trial
        if not self.noisy or "gain" not in trial:
            return best
        choice = int(trial["first" if trial["gain"] else "centre"])
        return choice if values[choice] < values[best] + 6 * trial["noise"] else best

    def _fit(
        self, state: SearchState, points: Array, values: Array, centre: int, radius: float
    ) -> Neighbourhood | None:
        """Model the outputs near a point, or return ``None`` if they are flat there."""
        outputs, run, least = state.outputs.numpy(), values[state.origin :], values[centre]
        opening = run[np.isfinite(run)][: 2 * self.dim + 1]
        size = max(abs(opening[0]), np.median(opening - least)) or np.inf
        failed = np.isinf(values) | (values > least + _WALL * size)
        offsets = (points - points[centre]) / state.frame[1].numpy()
        distances = np.linalg.norm(offsets, axis=1)
        failures = offsets[failed][distances[failed].argsort(kind="stable")[: 4 * self.dim]]
        distances[centre if self.noisy else distances == 0] = distances[failed] = np.inf
        members = nearest_members(distances, self.dim, radius, self.noisy)
        changes = outputs[members] - outputs[centre]
        bounded = np.abs(changes).max(1) < _VAST
        if not changes[bounded].any():
            return None
        data = outputs[centre], offsets[members[bounded]], changes[bounded], failures
        previous, rng = state.hyperparameters.numpy(), self.generator(len(values))
        return Neighbourhood(self.outer, self.settings, *data, previous, rng)

    def _restart(self, state: SearchState, points: Array) -> SearchState:
        """Go on from points far from all before. In a vast box, each restart reaches further."""
        widths = self._widths(points[0])
        last = float(np.abs((points[state.origin] - points[0]) / widths).max())
        reach = max(3 * last, 0.5) * widths
        low = np.maximum(points[0] - reach, self.lower)
        span = np.minimum(points[0] + reach, self.upper) - low
        taken, count = torch.tensor((points - low) / span), min(self.batch_size, self.dim + 1)
        unit = far_points(taken, count, self.generator(len(points)))
        return descent(state, self._whole(low + span * unit.numpy()), state.frame[:0])

    def _whole(self, free: Array) -> Tensor:
        """Return points ``(P, n)`` in the box, given their free coordinates."""
        points = self.box.lower.repeat(len(free), 1)
        points[:, self.box.free] = torch.tensor(np.clip(free, self.lower, self.upper))
        return points
