"""The stages of which every fit is made, and the journal that lets a killed one go on."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from kernode.data.series import Series
from kernode.errors import DataError
from kernode.systems.estimation import Experience
from kernode.systems.guesses import interpolated, typical_interval
from kernode.systems.law import Law, with_weights
from kernode.systems.model import SystemModel
from kernode.systems.newton import GaussNewton
from kernode.systems.shooting import Belief, Shooting, Windows
from kernode.systems.stepping import Scheme, Track
from kernode.training.base import Callback, Progress, State, Trainer
from kernode.training.module_space import ModuleSpace
from kernode.training.problem import Problem

_JOURNAL_VERSION = 1
_KEPT_STATES = 2000
_LEAST_NOISE, _LEAST_DRIFT = 1e-4, 1e-3


class Journal:
    """Runs trainers in turn. From a ``state``, it answers for those that had finished.

    A fit decides by their results alone, so running it again retraces it exactly.
    """

    def __init__(self, seed: int, callback: Callback | None, state: State | None) -> None:
        state = state or {"version": _JOURNAL_VERSION, "done": [], "inner": None, "step": 0}
        if state.get("version") != _JOURNAL_VERSION:
            raise DataError("The state is of another kind of fit, or a newer release. Start anew.")
        self.seed, self.evaluations, self._callback = seed, 0, callback
        self.stop_reason: str | None = None
        self._done: list[tuple[Tensor, int]] = list(state["done"])
        self._inner, self._step, self._next = state["inner"], state["step"], 0

    def run(self, trainer: Trainer, problem: Problem, start: Tensor, law: Law) -> Tensor:
        """Return the vector that ``trainer`` reaches from ``start``; ``law`` names its entries."""

        def report(progress: Progress) -> None:
            self._step += 1
            if self._callback:
                state: dict[str, Any] = {"version": _JOURNAL_VERSION, "done": list(self._done)}
                state |= {"inner": progress.state, "step": self._step}
                metrics = progress.metrics | {"states": law.dim} | named(progress.x)
                whole = progress.state and state
                self._callback(Progress(self._step, progress.x, progress.loss, metrics, whole))

        def named(x: Tensor) -> dict[str, float]:
            if (equations := law.equations) is None or getattr(problem, "frozen", False):
                return {}
            values = (x[: len(equations.unit)] * equations.unit).tolist()
            return {
                f"parameters/{n}": v for n, v in zip(equations.names[:16], values, strict=False)
            }

        if self._next == len(self._done):
            inner, self._inner = self._inner, None
            result = trainer.fit(problem, start=start, seed=self.seed, callback=report, state=inner)
            self._done.append((result.x.cpu(), result.evaluations))
            self.stop_reason = result.details.get("stop_reason")
        x, evaluations = self._done[self._next]
        if x.shape != start.shape:
            raise DataError("The state is of a fit with other data or settings. Start anew.")
        self._next, self.evaluations = self._next + 1, self.evaluations + evaluations
        return x.to(start)


@dataclass(frozen=True)
class Fit:
    """A law with the states ``(N, d)`` that it gives the runs, and the last problem solved."""

    runs: Sequence[Series]
    law: Law
    scheme: Scheme
    tracks: Sequence[Track]
    states: Tensor
    weights: Tensor
    decay: Tensor | None = None
    belief: Belief | None = None
    solved: tuple[Shooting, Tensor] | None = None

    @property
    def pace(self) -> float:
        """The steps in one unit of time."""
        steps = torch.cat([track.times.diff() for track in self.tracks])
        return self.law.units.time / float(steps.mean())

    @property
    def solution(self) -> tuple[Shooting, Tensor]:
        assert self.solved is not None
        return self.solved

    @property
    def loss(self) -> float:
        """The last problem's loss; infinite if the law diverges."""
        problem, x = self.solution
        loss = float(problem(x[None]))
        return loss if math.isfinite(loss) else math.inf

    @property
    def mean_square(self) -> float:
        """That loss without the weight decay."""
        problem, x = self.solution
        return sum(float(part.square().sum()) for part in problem.misfit(x)) / problem.count

    def problem(self, length: int, stiffness: float, frozen: bool = False) -> Shooting:
        windows = Windows.of(self.tracks, self.law.units, length)
        parts = self.law, self.scheme, windows, self.weights, self.weights.new_tensor(stiffness)
        if frozen:
            return Shooting(*parts, frozen=True)
        return Shooting(*parts, self.decay, belief=self.belief)

    def after(self, journal: Journal, trainer: Trainer, problem: Shooting) -> Self:
        """Return the fit that ``trainer`` makes of this one."""
        x = journal.run(trainer, problem, problem.vector(self.states), self.law)
        fit = replace(self, law=problem.law_at(x), states=problem.states(x), solved=(problem, x))
        return fit if fit.loss < math.inf else replace(self, solved=(problem, x))

    def on(self, runs: Sequence[Series], journal: Journal) -> Self:
        """Return the same law on other runs, with states that suit it."""
        tracks = [self.scheme.track(run, self.law.units) for run in runs]
        states = self.seen().likely_states(tracks)
        fit = replace(self, runs=runs, tracks=tracks, states=states, belief=None)
        length = min(max(round(self.pace), 4), 32)
        return fit.after(journal, GaussNewton(8, 1e-2), fit.problem(length, 1.0, frozen=True))

    def stepped(self, scheme: Scheme) -> Self:
        """Return the same fit under another scheme."""
        tracks = [scheme.track(run, self.law.units) for run in self.runs]
        parts = zip(tracks, self.tracks, self.by_run(), strict=True)
        states = torch.cat([interpolated(new.times, old.times, z) for new, old, z in parts])
        return replace(self, scheme=scheme, tracks=tracks, states=states)

    def by_run(self) -> Sequence[Tensor]:
        return self.states.split([len(track) for track in self.tracks])

    def errors(self) -> list[Tensor]:
        """Return each output's errors in scaled units, in order and without its gaps."""
        outputs = torch.cat([track.outputs for track in self.tracks])
        errors = self.states[:, : outputs.shape[1]] - outputs
        errors = errors.masked_fill(self.law.units.beyond(self.states, outputs), 0)
        return [column[~column.isnan()] for column in errors.T]

    def persistence(self) -> float:
        """Return how many neighbouring errors are worth one independent error."""
        pairs = [
            (e * weight, e.diff() * weight)
            for e, weight in zip(self.errors(), self.weights, strict=True)
        ]
        total, rough = (sum(float(pair[i].square().sum()) for pair in pairs) for i in (0, 1))
        # With a correlation r between neighbours, this is (1 + r) / (1 - r).
        return min(max(4 * total / max(rough, 1e-300) - 1, 1.0), max(4 * self.pace, 1.0))

    def seen(self) -> Experience:
        """Return what this fit showed: the rough part of its errors is noise, the rest drift."""
        errors = self.errors()
        total = torch.stack([e.square().mean() for e in errors])
        rough = torch.stack([e.diff().square().mean() / 2 for e in errors]).nan_to_num(0)
        drift = (total - rough).mean().clamp_min(_LEAST_DRIFT**2).sqrt()
        inputs = torch.cat([run.inputs for run in self.runs])
        states = self.states[:: math.ceil(len(self.states) / _KEPT_STATES)]
        noise = rough.sqrt().clamp_min(_LEAST_NOISE)
        firsts = [own[0] for own in self.by_run()[:_KEPT_STATES]]
        openings = torch.stack(firsts) if len(firsts) > self.law.dim + 1 else states[:0]
        return Experience(states, openings, noise, drift, inputs.amin(0), inputs.amax(0))

    def model(self) -> SystemModel:
        """Return the law as a module that owns its parameters."""
        law, first, field = self.law, self.runs[0], None
        if law.equations:
            field = deepcopy(law.equations.module)
            if law.named_count:
                ModuleSpace(field).assign(law.equations.values * law.equations.unit)
        weights = law.parameters()[law.named_count :]
        network = law.network and with_weights(law.network, weights, own=True)
        names, interval = (first.output_names, first.input_names), typical_interval(self.runs)
        model = SystemModel(names, law.units, self.scheme, self.seen(), interval, field, network)
        return model.requires_grad_(False).eval()
