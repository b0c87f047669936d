"""Where to evaluate next: a first design, trust-region steps on a local GP, and restarts."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernode.surrogate.acquisition import Acquisition
from kernode.surrogate.design import Box, latin_hypercube
from kernode.surrogate.local_model import History, LocalModel
from kernode.surrogate.state import SearchState

# Lengths are in the unit cube.
_FIRST_RADIUS, _LEAST_RADIUS, _LARGEST_RADIUS = 0.25, 1e-8, 1.0
# A restart that comes this near to a better point has found a known basin.
_SAME_BASIN = 0.05
# Posterior deviations subtracted from the mean: under noise, for a batch's further points, and
# to replace a step that would repeat a point.
_NOISY_BOLDNESS, _BATCH_BOLDNESS, _PURE_EXPLORATION = 1.0, 2.0, 100.0
# In radii of the trust region.
_LEAST_GAP = 1e-3


class TrustRegionSearch:
    """The policy of ``minimize``. It keeps nothing between calls but its settings."""

    def __init__(self, box: Box, settings: dict[str, Any]) -> None:
        self.box, self.settings, self.dim = box, settings, len(box.width)
        self.batch_size = settings["batch_size"] or 1 + self.dim // 10
        self.noisy = settings["noise"] != 0

    def begin(self, start: Tensor) -> SearchState:
        """Return the state before any evaluation."""
        dim, gradients = self.dim, self.settings["use_gradients"]
        design = latin_hypercube(2 + (min(dim, 2) if gradients else dim), dim, self._generator(0))
        # In many dimensions a few points cannot cover the cube, so they measure one place well.
        design = (design - 0.5) * min(0.8, 1.2 / max(dim, 1))
        middle = design.new_full((1, dim), 0.5)
        design = design + (self.box.to_unit(start[:1]) if len(start) else middle)
        reflected = 1 - (1 - design.abs()).abs()
        pending = torch.cat([start, self.box.from_unit(torch.cat([middle, reflected]))])
        repeated = (pending[:, None] == pending).all(2).tril(-1).any(1)
        repeated[: len(start)] = False
        return SearchState(
            self.settings,
            points=start[:0],
            values=start.new_zeros(0),
            gradients=start.new_zeros(0, self.box.dim * gradients),
            pending=pending[~repeated],
            origin=0,
            radius=_FIRST_RADIUS,
            hyperparameters=start.new_zeros(0),
            trial={},
        )

    def propose(self, state: SearchState) -> SearchState:
        """Judge the last batch, and return the state with the next one pending."""
        history, rng = self._history(state), self._generator(len(state.values))
        radius = self._next_radius(state, history)
        centre = state.origin + int(history.values[state.origin :].argmin())
        if self._finished(state, history, centre, radius):
            return self._restart(state, history, rng)
        kernel, noise = self.settings["kernel"], self.settings["noise"]
        model = LocalModel(history, centre, radius, kernel, noise, state.hyperparameters)
        if model.flat and len(model.members) > 1:
            return self._restart(state, history, rng)
        if self.noisy:
            # The least value is partly luck; the posterior mean knows better.
            fitted = model.posterior.fitted[: len(model.members)]
            fitted = fitted.where(model.members >= state.origin, torch.inf)
            centre = int(model.members[fitted.argmin()])
        acquisition = Acquisition(model, history.points[centre], radius)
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
            pending=self.box.from_unit(torch.stack([acquisition.point(step) for step in steps])),
            radius=radius,
            hyperparameters=model.hyperparameters,
            trial=trial,
        )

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
            return min(radius * max(0.7, 2 * trial["length"]), _LARGEST_RADIUS)
        if abs(won) < 2 * trial["noise"]:
            # Within the noise, only longer steps can tell anything.
            return min(radius * 1.2, _LARGEST_RADIUS)
        if won > 0:
            return radius
        # With many parameters a miss says more of the model's few points than of the radius.
        return radius * 0.5 ** math.sqrt(2 * self.batch_size / self.dim)

    def _finished(self, state: SearchState, history: History, centre: int, radius: float) -> bool:
        """Return whether the descent since the last restart has nothing more to give."""
        values = history.values
        best, run = float(values[centre]), values[state.origin :]
        if math.isinf(best) or radius < _LEAST_RADIUS:
            return True
        behind = best - float(values.min())
        patience = max(4 + 2 * self.dim, 3 * self.batch_size)
        if len(run) > patience + self.dim + 3 and not self.noisy:
            progress = float(run[:-patience].min()) - best
            if progress <= 1e-9 * abs(best) + 0.02 * behind:
                return True
        if behind > 0 and state.trial:
            better = history.points[values < best]
            return bool((better - history.points[centre]).norm(dim=1).min() < _SAME_BASIN)
        return False

    def _restart(
        self, state: SearchState, history: History, rng: np.random.Generator
    ) -> SearchState:
        """Go on from a few points, each as far as possible from all before it."""
        pool = torch.from_numpy(rng.random((64 + 4 * self.dim, self.dim))).clone()
        clearance = torch.cdist(pool, history.points).amin(1)
        chosen = []
        for _ in range(min(self.dim, 6) + 1):
            chosen.append(pool[clearance.argmax()])
            clearance = clearance.minimum((pool - chosen[-1]).norm(dim=1))
        return replace(
            state,
            pending=self.box.from_unit(torch.stack(chosen)),
            origin=len(state.values),
            radius=_FIRST_RADIUS,
            hyperparameters=state.hyperparameters[:0],
            trial={},
        )

    def _history(self, state: SearchState) -> History:
        gradients = None
        if self.settings["use_gradients"]:
            gradients = state.gradients[:, self.box.free] * self.box.width
        values = state.values.where(state.values.isfinite(), torch.inf)
        return History(self.box.to_unit(state.points), values, gradients)

    def _generator(self, evaluations: int) -> np.random.Generator:
        return np.random.default_rng([self.settings["seed"], evaluations])
