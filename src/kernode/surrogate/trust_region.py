"""Where to evaluate next: a first design, trust-region steps on a local GP, zooms, restarts."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernode.surrogate.acquisition import Acquisition
from kernode.surrogate.design import Box, latin_hypercube
from kernode.surrogate.local_model import History, LocalModel
from kernode.surrogate.policy import FIRST_RADIUS, STALL, Policy, descent, far_points
from kernode.surrogate.state import SearchState
from kernode.surrogate.zoom import Frame, probe

# Lengths are in the frame's coordinates, which are those of the unit cube until a zoom.
_LEAST_RADIUS, _LARGEST_RADIUS = 1e-8, 1.0
# A restart that comes this near to a better point has found a known basin.
_SAME_BASIN = 0.05
# Posterior deviations subtracted from the mean: under noise, for a batch's further points, and
# to replace a step that would repeat a point.
_NOISY_BOLDNESS, _BATCH_BOLDNESS, _PURE_EXPLORATION = 1.0, 2.0, 100.0
# In radii of the trust region.
_LEAST_GAP = 1e-3
# The search zooms if the best point's neighbours rise by this many times its loss: after the
# first design, and at the end of a descent.
_FAR_TOO_WIDE, _UNRESOLVED = 1e4, 1e-6


class TrustRegionSearch(Policy):
    """The policy of ``minimize`` that models the loss itself."""

    def __init__(self, box: Box, settings: dict[str, Any]) -> None:
        super().__init__(box, settings)
        self.batch_size = settings["batch_size"] or 1 + self.dim // 10

    def first_points(self, start: Tensor) -> Tensor:
        box = self.box
        design = self._design(0) + (box.to_unit(start[:1]) if len(start) else 0.5)
        reflected, pending = box.from_unit(1 - (1 - design.abs()).abs()), start
        for point in torch.cat([self.landmarks(), reflected]):
            if not (pending == point).all(1).any():
                pending = torch.cat([pending, point[None]])
        return pending

    def _design(self, evaluations: int) -> Tensor:
        """Return the offsets of a descent's first points from its centre."""
        count = 2 + (min(self.dim, 2) if self.settings["use_gradients"] else self.dim)
        design = latin_hypercube(count, self.dim, self.generator(evaluations))
        # In many dimensions a few points cannot cover the cube, so they measure one place well.
        return (design - 0.5) * min(0.8, 1.2 / max(self.dim, 1))

    def propose(self, state: SearchState) -> tuple[SearchState, bool]:
        frame = Frame(self.box, state.frame)
        history, rng = self._history(state, frame), self.generator(len(state.values))
        if "target" in state.trial:
            return self._zoom(state, history), False
        radius = min(self._next_radius(state, history), _LARGEST_RADIUS * frame.span)
        # A zoom carries on from the best point of all; a restart leaves it behind.
        first = 0 if frame.zoomed else state.origin
        centre = first + int(history.values[first:].argmin())
        finished = self._finished(state, history, centre, radius)
        if target := self._zoom_target(state, history, centre, finished):
            trial = {"first": len(state.values), "centre": centre, "target": target}
            return self._zoom(replace(state, trial=trial), history), False
        if finished:
            return self._restart(state, rng), math.isfinite(history.values[centre])
        kernel, noise = self.settings["kernel"], self.settings["noise"]
        model = LocalModel(history, centre, radius, kernel, noise, state.hyperparameters)
        if model.flat and len(model.members) > 1:
            return self._restart(state, rng), False
        if self.noisy:
            # The least value is partly luck; the posterior mean knows better.
            fitted = model.posterior.fitted[: len(model.members)]
            fitted = fitted.where(model.members >= first, torch.inf)
            centre = int(model.members[fitted.argmin()])
        acquisition = Acquisition(model, history.points[centre], radius, frame.limits)
        steps = self._steps(acquisition, history, rng)
        expected = model.process.offset + model.process.scale * acquisition.level
        trial = {
            "first": len(state.values),
            "level": expected if self.noisy else float(history.values[centre]),
            "gain": -float(acquisition.moments(steps[0][None])[0]) * model.process.scale,
            "length": float(steps[0].norm()),
            "noise": model.noise,
        }
        return replace(
            state,
            pending=frame.from_unit(torch.stack([acquisition.point(step) for step in steps])),
            radius=radius,
            hyperparameters=model.hyperparameters,
            trial=trial,
        ), False

    def _steps(
        self, acquisition: Acquisition, history: History, rng: np.random.Generator
    ) -> list[Tensor]:
        candidates, taken = acquisition.candidates(rng), acquisition.steps(history.points)
        steps: list[Tensor] = []
        for _ in range(self.batch_size):
            boldness = _BATCH_BOLDNESS if steps else _NOISY_BOLDNESS * self.noisy
            step = acquisition.best(boldness, candidates)
            if (taken - step).norm(dim=1).min() < _LEAST_GAP:
                step = acquisition.best(_PURE_EXPLORATION, candidates)
            steps.append(step)
            taken = torch.cat([taken, step[None]])
            acquisition.reserve(step)
        return steps

    def _next_radius(self, state: SearchState, history: History) -> float:
        trial, radius = state.trial, state.radius
        if not trial:
            return radius
        won = trial["level"] - float(history.values[int(trial["first"]) :].min())
        if won > max(0.5 * trial["gain"], trial["noise"]):
            return radius * max(0.7, 2 * trial["length"])
        if abs(won) < 2 * trial["noise"]:
            # Within the noise, only longer steps can tell anything.
            return radius * 1.2
        if won > 0:
            return radius
        # With many parameters a miss says more of the model's few points than of the radius.
        return radius * 0.5 ** math.sqrt(2 * self.batch_size / self.dim)

    def _finished(self, state: SearchState, history: History, centre: int, radius: float) -> bool:
        """Return whether the descent since the last restart has nothing more to give."""
        values = history.values
        best = float(values[centre])
        if math.isinf(best) or radius < _LEAST_RADIUS:
            return True
        if self.stalled(state, best, 0 if len(state.frame) else None):
            return True
        if best > values.min() and state.trial:
            better = history.points[values < best]
            return bool((better - history.points[centre]).norm(dim=1).min() < _SAME_BASIN)
        return False

    def _zoom_target(
        self, state: SearchState, history: History, centre: int, finished: bool
    ) -> float:
        """Return the change in the loss that a finer frame should span, or 0 to keep this one."""
        values, best = history.values, float(history.values[centre])
        opening = not state.trial and not state.origin
        if not (finished or opening) or math.isinf(best) or best > values.min():
            return 0.0
        distances = (history.points - history.points[centre]).norm(dim=1)
        nearest = distances.argsort(stable=True)[int((distances == 0).sum()) :][: self.dim + 1]
        rise = float(values[nearest].median()) - best if len(nearest) else 0.0
        if len(state.frame) and float(values[: state.origin].min()) - best <= STALL * abs(best):
            # The last zoom won nothing. If the rises did not shrink either, they are noise.
            design = values[state.origin :][: self.dim + 2]
            if not rise < (float(design.median()) - best) / 10:
                return 0.0
        noise = 30 * (self.settings["noise"] or 0.0)
        # A loss of exactly 0 gives no scale, so its unit has to.
        size = abs(best) or 1.0
        unresolved = STALL if len(state.frame) else _UNRESOLVED
        if rise <= max(noise, size * (unresolved if finished else _FAR_TOO_WIDE)):
            return 0.0
        return max(min(size, rise / 100), noise)

    def _zoom(self, state: SearchState, history: History) -> SearchState:
        """Go on probing the axes' scales, or start a descent in the frame that they give."""
        first, centre = int(state.trial["first"]), int(state.trial["centre"])
        changes = (history.values[first:] - history.values[centre]) / state.trial["target"]
        probes, lengths = probe(self.box, state.points[centre], state.points[first:], changes)
        if len(probes):
            return replace(state, pending=probes)
        anchor = state.points[history.values.argmin(), self.box.free]
        stored = torch.stack([anchor, lengths / FIRST_RADIUS])
        frame, design = Frame(self.box, stored), self._design(len(state.values))
        return descent(state, frame.from_unit(2 * design.clamp(*frame.limits) - design), stored)

    def _restart(self, state: SearchState, rng: np.random.Generator) -> SearchState:
        """Go on in the whole box from a few points, each as far as possible from all before it."""
        unit = far_points(self.box.to_unit(state.points), min(self.dim, 6) + 1, rng)
        return descent(state, self.box.from_unit(unit), state.frame[:0])

    def _history(self, state: SearchState, frame: Frame) -> History:
        gradients = None
        if self.settings["use_gradients"]:
            gradients = state.gradients[:, self.box.free] * frame.width
        values = state.values.where(state.values.isfinite(), torch.inf)
        return History(frame.to_unit(state.points), values, gradients)
