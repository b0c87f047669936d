"""Fit the parameters of the user's own equations."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from kernode.data.series import Series
from kernode.errors import DivergenceError, InputError, Remedy
from kernode.systems import guesses
from kernode.systems.equations import Equations, state_size
from kernode.systems.fitting import Fit, Journal
from kernode.systems.law import Law, Units
from kernode.systems.newton import GaussNewton
from kernode.systems.settings import Settings
from kernode.systems.stepping import Scheme, Steps
from kernode.training.base import generator

#: Windows this long and this stiff are one free run, to well within a standard error.
WHOLE = 64, 1e3
# Outputs whose spreads are within this factor are taken to share a unit.
_ALIKE = 3.0
_MOST_HALVINGS, _MOST_FIRST_STEPS = 5, 64
# The steps' own error may be this share of the fit's.
_STEP_SHARE = 0.01


@dataclass
class Calibration:
    """Fits from several first guesses on short windows, then joins the windows of the best."""

    settings: Settings
    journal: Journal
    units: Units
    field: nn.Module

    def run(self, runs: Sequence[Series]) -> Fit:
        """Return the fit, or with no Gauss–Newton steps the first guess that is best."""
        settings, tried = self.settings, []
        for fit in self._first_guesses(runs):
            problem = fit.problem(min(max(round(fit.pace), 2), 16), 1.0)
            tried.append(
                fit.after(self.journal, GaussNewton(settings.newton_steps or 0, 1e-3), problem)
            )
        fit = min(tried, key=lambda fit: fit.loss)
        if fit.loss == math.inf:
            raise DivergenceError(
                f"{type(self.field).__name__} gives no finite course from its first parameters.",
                remedies=[
                    Remedy("start them nearer the truth"),
                    Remedy("give the class an attribute initial_state for the hidden states"),
                    Remedy("raise {} if it is stiff", "steps"),
                ],
            )
        if not settings.newton_steps:
            return fit
        fit = self._stably_stepped(_rescaled(fit))
        for length, stiffness in ((16, 3.0), (32, 30.0)):
            trainer = GaussNewton(settings.newton_steps, 1e-3)
            fit = fit.after(self.journal, trainer, fit.problem(length, stiffness))
        exact = GaussNewton(4 * settings.newton_steps, 1e-9)
        for _ in range(_MOST_HALVINGS + 1):
            fit = fit.after(self.journal, exact, fit.problem(*WHOLE))
            if settings.steps or not steps_matter(fit):
                break
            solved, fit = fit, fit.stepped(fit.scheme.halved())
        else:
            fit = solved
        return fit

    def _first_guesses(self, runs: Sequence[Series]) -> Iterator[Fit]:
        settings, units, field = self.settings, self.units, self.field
        t, y, u = runs[0].times[0], units.state_mean, units.input_mean
        hidden = (
            state_size(field, t, y, u) - len(y)
            if settings.extra_dims is None
            else settings.extra_dims
        )
        units = guesses.with_hidden(units, hidden)
        units.state_scale[len(y) :] = units.state_scale[: len(y)].mean()
        levels = self._hidden_levels(hidden)
        equations = Equations.of(field, t, torch.cat([y, levels[0]]), u)
        if not len(equations.values) and not settings.correction:
            raise InputError(
                f"{type(field).__name__} has nothing to fit.",
                remedies=[
                    Remedy("make each unknown an nn.Parameter"),
                    Remedy("add a network with {}", "correction", True),
                ],
            )
        spread = self.units.state_scale
        plain = not settings.scale or float(spread.max() / spread.min()) <= _ALIKE
        weights = spread / spread.max() if plain else torch.ones_like(spread)
        starts = settings.guesses if settings.newton_steps else 1
        for start in range(len(levels) + starts - 1):
            values = equations.values
            if start >= len(levels):
                draws = torch.randn(len(values), generator=generator(self.journal.seed, start))
                values = values * draws.to(values).exp()
            law = Law(units, equations.at(values.clamp(*equations.bounds())))
            yield self._guess(runs, law, levels[start % len(levels)], weights)

    def _hidden_levels(self, hidden: int) -> list[Tensor]:
        mean = self.units.state_mean
        if (given := getattr(self.field, "initial_state", None)) is not None and hidden:
            state = torch.as_tensor(given, dtype=mean.dtype).detach().to(mean).flatten()
            if len(state) != len(mean) + hidden:
                raise InputError(
                    f"The field's initial_state has {len(state)} numbers. Give one for each of "
                    f"its {len(mean) + hidden} states."
                )
            return [state[len(mean) :]]
        return [mean.new_full((hidden,), level) for level in (1.0, 0.0, float(mean.mean()))][
            : 3 if hidden else 1
        ]

    def _guess(self, runs: Sequence[Series], law: Law, level: Tensor, weights: Tensor) -> Fit:
        settings, units, interval = self.settings, law.units, guesses.typical_interval(runs)
        scheme = Scheme(interval / (settings.steps or 1), settings.method, settings.hold)
        tracks = [scheme.track(run, units) for run in runs]
        outputs = guesses.embedded(tracks, units, 0, 0.0)
        hidden = (level / units.state_scale[len(weights) :]).expand(len(outputs), -1)
        fit = Fit(runs, law, scheme, tracks, torch.cat([outputs, hidden], 1), weights)
        return self._stably_stepped(fit)

    def _stably_stepped(self, fit: Fit) -> Fit:
        """Return the fit with steps no longer than the quickest motion that its law now has."""
        settings, law, interval = self.settings, fit.law, guesses.typical_interval(fit.runs)
        if settings.steps:
            return fit
        steps = _all_steps(fit)
        slope, _ = law.linearised(steps.times[None], fit.states[None], steps.first[None])
        rates = torch.linalg.eigvals(slope[0, :: 1 + len(fit.states) // 200, :, : law.dim].cpu())
        # Without Gauss–Newton steps, nothing will refine these.
        quickest = max(float(rates.abs().max()), 2.0 if settings.newton_steps else 4.0)
        count = min(math.ceil(quickest * interval / law.units.time), _MOST_FIRST_STEPS)
        return fit.stepped(replace(fit.scheme, step=interval / count))


def steps_matter(fit: Fit) -> bool:
    """Return whether halving the steps would change the course by a share of the fit's error."""
    steps, law = _all_steps(fit), fit.law
    middle, half = (steps.first + steps.last) / 2, steps.sizes / 2
    one = Steps(*(part[None] for part in steps))
    first = Steps(steps.times, half, steps.first, middle)
    second = Steps(steps.times + half * law.units.time, half, middle, steps.last)
    two = Steps(*map(torch.stack, zip(first, second, strict=True)))
    coarse, fine = (fit.scheme.march(law, fit.states, taken)[-1] for taken in (one, two))
    # A step's error lasts for a few units of time.
    error = float((coarse - fine).square().nanmean().sqrt()) * 4 * fit.pace
    return error > max(_STEP_SHARE * math.sqrt(fit.loss), 1e-7)


def _all_steps(fit: Fit) -> Steps:
    return fit.problem(1, 0.0).windows.steps.flattened()


def _rescaled(fit: Fit) -> Fit:
    """Give the hidden states the units that the first fit found for them."""
    units, measured = fit.law.units, len(fit.weights)
    x = units.state_mean + fit.states * units.state_scale
    mean, scale = guesses.mean_and_spread(x)
    scale = scale.maximum(0.05 * mean.abs())
    mean[:measured], scale[:measured] = units.state_mean[:measured], units.state_scale[:measured]
    law = replace(fit.law, units=units._replace(state_mean=mean, state_scale=scale))
    return replace(fit, law=law, states=(x - mean) / scale)
