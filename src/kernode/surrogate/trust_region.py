"""Where to evaluate next: a first design, trust-region steps on a local GP, and restarts."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernode.surrogate.acquisition import Acquisition
from kernode.surrogate.design import Box, latin_hypercube
from kernode.surrogate.likelihood import T
from kernode.surrogate.local_model import History, LocalModel
from kernode.surrogate.state import SearchState


class TrustRegionSearch:
    """The policy of ``minimize``. It keeps nothing between calls but its settings."""

    def __init__(self, box: Box, settings: dict[str, Any]) -> None:
        self.box, self.settings, self.dim = box, settings, len(box.width)
        self.batch_size = settings["batch_size"] or T.get("bs", 1 + self.dim // 10)
        self.first_radius = T.get("r0", 0.25)

    def begin(self, start: Tensor, budget: int) -> SearchState:
        """Return the state before any evaluation."""
        dim, rng = self.dim, self._generator(0)
        count = T.get("n0", 2) + (dim if not self.settings["use_gradients"] else min(dim, 2))
        design = latin_hypercube(count, dim, rng) - 0.5
        middle = design.new_full((1, dim), 0.5)
        design = design * min(T.get("ds", 0.8), T.get("dr", 1.2) / max(dim, 1))
        if len(start):
            design = torch.cat([middle, (self.box.to_unit(start[:1]) + design)])
            design = 1 - (1 - design.abs()).abs()
        else:
            design = torch.cat([middle, middle + design])
        pending = torch.cat([start, self.box.from_unit(design)])
        repeated = (pending[:, None] == pending).all(2).tril(-1).any(1)
        repeated[: len(start)] = False
        return SearchState(
            self.settings,
            points=start[:0],
            values=start.new_zeros(0),
            gradients=start.new_zeros(0, self.box.dim * self.settings["use_gradients"]),
            pending=pending[~repeated],
            origin=0,
            radius=self.first_radius,
            metric=torch.eye(dim, dtype=torch.float64, device="cpu"),
            hyperparameters=start.new_zeros(0),
            trial={},
        )

    def propose(self, state: SearchState) -> SearchState:
        """Judge the last batch, and return the state with the next one pending."""
        history, rng = self._history(state), self._generator(len(state.values))
        run = history.values[state.origin :]
        radius = self._next_radius(state, history)
        centre = state.origin + int(run.argmin())
        if self._finished(state, history, centre, radius):
            return self._restart(state, history, rng)
        noise = self.settings["noise"]
        model = LocalModel(
            history,
            centre,
            state.metric,
            radius,
            self.settings["kernel"],
            noise,
            state.hyperparameters,
        )
        if model.flat and len(model.members) > 1:
            return self._restart(state, history, rng)
        if noise != 0:
            fitted = model.posterior.fitted[: len(model.members)]
            centre = int(
                model.members[fitted.where(model.members >= state.origin, torch.inf).argmin()]
            )
        acquisition = Acquisition(model, history.points[centre], radius)
        candidates = acquisition.candidates(rng)
        steps = []
        for index in range(self.batch_size):
            bold = T.get("b", 0.0) if index == 0 else T.get("b2", 2.0)
            if index == 0 and state.trial and radius < state.radius:
                bold = T.get("bf", bold)
            if noise != 0:
                bold = max(bold, T.get("bn", 1.0))
            step = acquisition.best(bold, candidates)
            gap = (acquisition.steps(history.points) - step).norm(dim=1).min()
            if gap < T.get("gap", 1e-3):
                step = acquisition.best(T.get("bg", 100.0), candidates)
            if index == 0:
                gain = -float(acquisition.moments(step[None])[0]) * model.process.scale
            steps.append(step)
            acquisition.reserve(step)
        level = model.process.offset + model.process.scale * acquisition.level
        trial = {
            "first": len(state.values),
            "level": level if noise != 0 else float(history.values[centre]),
            "gain": gain,
            "length": float(steps[0].norm()),
            "noise": model.noise,
        }
        if T.get("v"):
            print(
                len(state.values),
                "%.3e r=%.1e" % (run.min() - T["v"], radius),
                "last %.2e" % (run[-1] - T["v"]),
                "gain %.1e len %.1e" % (gain, trial["length"]),
                "ext %.1e" % model.extent,
                len(model.members),
                model.process.hyperparameters.lengths.exp().numpy().round(1)[:4],
                model.process.hyperparameters.variances.numpy().round(),
                acquisition.point(steps[0]).numpy().round(5)[:3],
            )
        return replace(
            state,
            pending=self.box.from_unit(torch.stack([acquisition.point(step) for step in steps])),
            radius=radius,
            metric=model.next_metric(),
            hyperparameters=model.hyperparameters,
            trial=trial,
        )

    def _next_radius(self, state: SearchState, history: History) -> float:
        trial, radius = state.trial, state.radius
        if not trial:
            return radius
        won = trial["level"] - float(history.values[int(trial["first"]) :].min())
        length = trial["length"] * radius
        if won > max(T.get("good", 0.5) * trial["gain"], trial["noise"]):
            return min(
                max(radius * T.get("keep", 0.7), T.get("grow", 2.0) * length), T.get("rmax", 1.0)
            )
        if trial["noise"] and abs(won) < 2 * trial["noise"]:
            return min(radius * T.get("ng", 1.2), 1.0)
        if won > 0:
            return radius * T.get("mid", 1.0)
        return radius * T.get("shr", 0.5) ** (self.batch_size / self.dim * 2) ** T.get("shd", 0.5)

    def _finished(self, state: SearchState, history: History, centre: int, radius: float) -> bool:
        values = history.values
        best, run = float(values[centre]), values[state.origin :]
        if math.isinf(best) or radius < 1e-8:
            return True
        behind = best - float(values.min())
        patience = max(T.get("pat", 4) + 2 * self.dim, 3 * self.batch_size)
        if len(run) > patience + self.dim + 3 and self.settings["noise"] == 0:
            progress = float(run[:-patience].min()) - best
            if progress <= T.get("tol", 1e-9) * abs(best) + 0.02 * behind:
                return True
        if behind > 0 and state.trial:
            better = history.points[values < best]
            return bool((better - history.points[centre]).norm(dim=1).min() < 0.05)
        return False

    def _restart(
        self, state: SearchState, history: History, rng: np.random.Generator
    ) -> SearchState:
        pool = torch.from_numpy(rng.random((64 + 4 * self.dim, self.dim))).clone()
        clearance = torch.cdist(pool, history.points).amin(1)
        chosen = []
        for _ in range(max(min(self.dim, 6) + 1, 1)):
            chosen.append(pool[clearance.argmax()])
            clearance = clearance.minimum((pool - chosen[-1]).norm(dim=1))
        if T.get("v"):
            print("restart")
        return replace(
            state,
            pending=self.box.from_unit(torch.stack(chosen)),
            origin=len(state.values),
            radius=self.first_radius,
            metric=torch.eye(self.dim, dtype=torch.float64, device="cpu"),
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
