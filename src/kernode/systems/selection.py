"""Choose a network's states and activation by free runs over blocks that it was not fitted to."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch

from kernode.data.series import FEWEST_SCORED, Series
from kernode.systems import networks
from kernode.systems.fitting import Fit, Journal
from kernode.systems.law import Units
from kernode.systems.newton import GaussNewton
from kernode.systems.settings import Settings
from kernode.training.base import derive_seed

# Smooth laws suit the first. The second follows kinks, and goes on straight beyond the data.
_ACTIVATIONS = ("tanh", "relu")
_MOST_TRIED_HIDDEN = 6
# One more state must lower the error by this factor.
_WORTHWHILE = 0.85
# With so few parameters for each independent error, no block need be left out.
_NEGLIGIBLE = 0.02
_FORECAST_UNITS, _LARGEST_ERROR = 8, 2.0
# A guess within this factor of the best joins the average, which may fit this much worse.
_AS_GOOD, _AVERAGE_SLACK = 1.3, 1.5


class Candidate(NamedTuple):
    """A fit to all rows, and its error on blocks left out in turn."""

    error: float
    fit: Fit
    settings: Settings

    @property
    def complete(self) -> bool:
        """Whether only white noise is left, which no other network could explain."""
        if not self.error < 0.6:
            return False
        noise = float((self.fit.seen().noise * self.fit.weights).square().mean().sqrt())
        # A free run also carries the error of its first state.
        near = self.error < min(3 * noise, noise + 0.1)
        return self.error < 1e-3 or (near and self.fit.persistence() < 1.2)


@dataclass
class Selection:
    """Tries more and more hidden states, then more first guesses, and averages the good ones."""

    runs: Sequence[Series]
    units: Units
    settings: Settings
    journal: Journal
    tried: list[Candidate] = field(default_factory=list)

    def best(self, average: bool) -> tuple[Fit, dict[str, Any]]:
        """Return the chosen fit, and the errors that chose it."""
        settings, given = self.settings, self.settings.extra_dims
        if not settings.newton_steps:
            settings = replace(settings, extra_dims=1 if given is None else given)
            return networks.first_guess(self.runs, self.units, settings, self.journal.seed), {}
        best = self._with_states(given or 0, math.inf)
        for hidden in range(1, _MOST_TRIED_HIDDEN + 1) if given is None else ():
            if best.complete or hidden > (best.settings.extra_dims or 0) + 2:
                break
            found = self._with_states(hidden, _WORTHWHILE * best.error)
            best = found if found.error < _WORTHWHILE * best.error else best
        guesses = settings.guesses - 1 if settings.depth and not best.complete else 0
        members = [best, *(self._attempt(best.settings, math.inf) for _ in range(guesses))]
        members.sort(key=lambda member: member.error)
        good = [m.fit for m in members if m.error <= _AS_GOOD * members[0].error]
        errors = [
            {"states": c.fit.law.dim, "activation": _name(c), "error": c.error} for c in self.tried
        ]
        return self._average(good) if average else good[0], {"candidates": errors}

    def _with_states(self, hidden: int, to_beat: float) -> Candidate:
        settings, found = replace(self.settings, extra_dims=hidden), list[Candidate]()
        choices = _ACTIVATIONS if settings.depth else _ACTIVATIONS[:1]
        for activation in choices if settings.activation is None else [settings.activation]:
            if not (found and found[0].complete):
                found.append(self._attempt(replace(settings, activation=activation), to_beat))
                to_beat = min(to_beat, found[-1].error)
        return min(found, key=lambda candidate: candidate.error)

    def _attempt(self, settings: Settings, to_beat: float) -> Candidate:
        seed, steps = derive_seed(self.journal.seed, len(self.tried)), settings.newton_steps or 0
        fit = networks.first_guess(self.runs, self.units, settings, seed)
        fit = networks.refined(fit, self.journal, steps)
        error = math.inf if fit.loss == math.inf else self._validated(fit, steps, to_beat)
        self.tried.append(Candidate(error, fit, settings))
        return self.tried[-1]

    def _validated(self, fit: Fit, steps: int, to_beat: float) -> float:
        """Return the mean error of the blocks, or a lower bound once that is above ``to_beat``."""
        total, share = sum(map(len, self.runs)), self.settings.validation_fraction
        count = min(round(1 / share), total // FEWEST_SCORED, 20) if share else 0
        if count < 3 and (share < 0.4 or total < 2 * FEWEST_SCORED):
            return networks.expected_error(fit)
        if networks.spent_share(fit) * fit.persistence() < _NEGLIGIBLE:
            return forecast_error(fit, self.runs)
        errors, last, count = [], fit.solution[0], max(count, 2)
        for block in pairwise(total * index // count for index in range(count + 1)):
            kept, held = _without(fit, *block)
            if kept is None:
                return networks.expected_error(fit)
            problem = kept.problem(len(last.windows.nodes), float(last.stiffness))
            kept = kept.after(self.journal, GaussNewton(math.ceil(steps / 2), 3e-3), problem)
            errors.append(forecast_error(kept, held))
            if sum(errors) > count * to_beat:
                break
        return sum(errors) / count

    def _average(self, fits: list[Fit]) -> Fit:
        first, network = fits[0], fits[0].law.network
        if len(fits) < 2 or first.loss == math.inf:
            return first
        if network is None or network.depth != 1 or network.activation_name is None:
            return first
        mean, last = replace(first, law=networks.averaged(fits), decay=None), first.solution[0]
        problem = mean.problem(len(last.windows.nodes), float(last.stiffness), frozen=True)
        mean = mean.after(self.journal, GaussNewton(8, 1e-3), problem)
        fair = _AVERAGE_SLACK**2 * max(fit.mean_square for fit in fits)
        return mean if mean.mean_square <= fair else first


def forecast_error(fit: Fit, held: Sequence[Series]) -> float:
    """Return the scaled RMS error of free runs over stretches of ``held``.

    The stretches are bounded, and so is each error, or chaos would decide.
    """
    if fit.loss == math.inf or not all(map(len, fit.errors())):
        return _LARGEST_ERROR
    model = fit.model()
    pace = model.time_scale / model.interval
    history, length = max(10, round(pace / 2)), max(20, round(_FORECAST_UNITS * pace))
    stretches = list(_stretches(held, history, length))
    histories = [max(1, min(history, len(run) // 3)) for run in stretches]
    errors, scale = [fit.weights[:0]], model.state_scale[: len(fit.weights)] / fit.weights
    found = model.free_runs(stretches, histories) if stretches else []
    for run, states, count in zip(stretches, found, histories, strict=True):
        error = (model.units.measured(states) - run.outputs) / scale
        errors.append(error[count:][~run.outputs[count:].isnan()])
    error = torch.cat(errors).nan_to_num(_LARGEST_ERROR).abs().clamp_max(_LARGEST_ERROR)
    return float(error.square().mean().sqrt()) if len(error) else math.sqrt(fit.mean_square)


def _stretches(runs: Sequence[Series], history: int, length: int) -> Iterator[Series]:
    for run in runs:
        for first in range(0, max(len(run) - history - length // 2, 1), length // 2):
            stretch = run[first : first + history + length]
            if len(stretch) > 2 and not bool(stretch.outputs[:history].isnan().all()):
                yield stretch


def _without(fit: Fit, start: int, stop: int) -> tuple[Fit | None, list[Series]]:
    """Cut out the rows from ``start`` to ``stop``, counted through all runs."""
    kept, tracks, states, held = [], [], [], []
    offsets = accumulate(map(len, fit.runs), initial=0)
    for run, track, own, offset in zip(fit.runs, fit.tracks, fit.by_run(), offsets, strict=False):
        low, high = (min(max(row - offset, 0), len(run)) for row in (start, stop))
        # A piece that begins in mid-run does not begin as the runs do.
        high = len(run) if fit.belief and high > low else high
        held += [run[low:high]] if high > low else []
        for first, last in ((0, low), (high, len(run))):
            if last - first > 1:
                kept.append(run if last - first == len(run) else run[first:last])
                tracks.append(
                    track if kept[-1] is run else fit.scheme.track(kept[-1], fit.law.units)
                )
                states.append(own[int(track.nodes[first]) : int(track.nodes[last - 1]) + 1])
    if not kept:
        return None, held
    return replace(fit, runs=kept, tracks=tracks, states=torch.cat(states), solved=None), held


def _name(candidate: Candidate) -> str:
    activation = candidate.settings.activation
    return activation if isinstance(activation, str) else "custom"
