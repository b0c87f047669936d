"""Fit a network to series: its number of states, its weights, and how much they decay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor, nn

from kernode.data.series import Series, split_series
from kernode.dynamics import MLPField
from kernode.systems import guesses
from kernode.systems.fitting import Fit, Journal
from kernode.systems.law import Law, Units
from kernode.systems.newton import GaussNewton
from kernode.systems.settings import Settings
from kernode.systems.stepping import Scheme
from kernode.training.base import derive_seed
from kernode.training.construction import construct

#: Windows in units of time, and the weight of the jumps between them. Short, loose windows have
#: few false minima; long, stiff ones are a free run.
STAGES = ((1, 1.0), (2, 2.0), (4, 4.0), (4, 12.0))
_LONGEST_STEP = 0.7
_FIRST_DECAY, _LINEAR_DECAY = 1e-4, 0.01
_MOST_TRIED_HIDDEN = 6
# One more state must lower the error by this factor.
_WORTHWHILE = 0.9
_FORECAST_UNITS, _LARGEST_ERROR = 10, 2.0


@dataclass
class NetworkSearch:
    """Tries more and more hidden states, then several starts, and judges by validation rows."""

    settings: Settings
    journal: Journal
    units: Units

    def run(self, runs: Sequence[Series]) -> tuple[Fit, dict[str, object]]:
        """Return the best fit, to all of the ``runs``, and what chose it."""
        settings = self.settings
        if not settings.newton_steps:
            return self.first_guess(
                runs, 1 if settings.extra_dims is None else settings.extra_dims, 0
            ), {}
        kept, held = split_series(runs, settings.validation_fraction)
        tried: dict[int, tuple[float, Fit]] = {}

        def attempt(hidden: int, start: int) -> float:
            fit = refined(self.first_guess(kept, hidden, start), self.journal, settings, STAGES[:3])
            score = forecast_error(fit, held) if held else expected_error(fit)
            if hidden not in tried or score < tried[hidden][0]:
                tried[hidden] = score, fit
            return score

        best = settings.extra_dims or 0
        attempt(best, 0)
        for hidden in range(1, _MOST_TRIED_HIDDEN + 1) if settings.extra_dims is None else ():
            if hidden > best + 2:
                break
            if attempt(hidden, 0) < _WORTHWHILE * tried[best][0]:
                best = hidden
        for start in range(1, settings.guesses if settings.depth else 1):
            attempt(best, start)
        fit = tried[best][1]
        fit = fit.on(runs, self.journal) if held and fit.loss < math.inf else fit
        scores = {str(self._dim(hidden)): score for hidden, (score, _) in tried.items()}
        return refined(fit, self.journal, settings, STAGES[1:]), {"error_by_states": scores}

    def first_guess(self, runs: Sequence[Series], hidden: int, start: int) -> Fit:
        """Return states from the outputs' future, and a network near their linear law."""
        settings, units = self.settings, guesses.with_hidden(self.units, hidden)
        interval = guesses.typical_interval(runs)
        steps = settings.steps or math.ceil(interval / units.time / _LONGEST_STEP)
        scheme = Scheme(interval / steps, settings.method, settings.hold)
        tracks = [scheme.track(run, units) for run in runs]
        states = guesses.embedded(tracks, units, hidden, 1.5)
        rates = guesses.linear_rates(tracks, units, states)
        seed = derive_seed(self.journal.seed, hidden, start)
        network = new_network(settings, units, seed, linear=settings.depth > 0)
        last = cast(nn.Linear, network.layers[-1])
        (network.skip or last).weight.copy_(rates[:, :-1])
        last.bias.copy_(rates[:, -1])
        law, scale = Law(units, None, network), self.units.state_scale
        weights = torch.ones_like(scale) if settings.scale else scale / scale.max()
        return Fit(runs, law, scheme, tracks, states, weights, first_decay(law))

    def _dim(self, hidden: int) -> int:
        return len(self.units.state_mean) + hidden


def new_network(settings: Settings, units: Units, seed: int, linear: bool) -> MLPField:
    """Return a network whose units bend within the data, and whose answer is still small."""
    dim, inputs = len(units.state_mean), len(units.input_mean)
    sizes = {"dim": dim, "inputs": inputs, "width": settings.width, "depth": settings.depth}
    network = construct(
        MLPField, sizes | {"activation": settings.activation, "linear": linear}, seed
    )
    assert isinstance(network, MLPField)
    for layer in cast(list[nn.Linear], list(network.layers))[:-1]:
        layer.weight.mul_(1.5)
        layer.bias.mul_(2)
    for part in network.layers[-1].parameters():
        part.mul_(0.1)
    return network.to(units.state_mean.device)


def first_decay(law: Law) -> Tensor:
    """Return the factor on each parameter's square; a linear term and equations are nearly free."""
    assert law.network is not None
    network, parts = law.network, [law.parameters().new_zeros(law.named_count)]
    for name, weight in network.named_parameters():
        linear = name in ("skip.weight", f"layers.{network.depth}.bias") or not network.depth
        share = _LINEAR_DECAY if linear and not law.equations else 1.0
        parts.append(torch.full_like(weight.flatten(), share))
    return _FIRST_DECAY * torch.cat(parts)


def refined(
    fit: Fit, journal: Journal, settings: Settings, stages: Sequence[tuple[int, float]]
) -> Fit:
    """Run the stages, and before each set the decay that the last one's evidence favours."""
    unit = min(max(round(fit.pace), 4), 32)
    for length, stiffness in stages:
        if fit.solved and not fit.solution[0].frozen and fit.loss < math.inf:
            fit = replace(fit, decay=_likeliest_decay(fit))
        trainer = GaussNewton(settings.newton_steps or 0, 1e-3)
        fit = fit.after(journal, trainer, fit.problem(length * unit, stiffness))
    return fit


def forecast_error(fit: Fit, held: Sequence[Series]) -> float:
    """Return the scaled RMS error of free runs over stretches of ``held``.

    The stretches are bounded, and so is each error, or chaos would decide.
    """
    if fit.loss == math.inf:
        return math.inf
    model, stretches, histories = fit.model(), [], []
    pace = model.time_scale / model.interval
    history, length = max(5, round(pace)), max(20, round(_FORECAST_UNITS * pace))
    for run in held:
        for first in range(0, max(len(run) - history - length // 2, 1), length // 2):
            stretches.append(run[first : first + history + length])
            histories.append(max(1, min(history, len(stretches[-1]) // 3)))
    errors = []
    for run, states, count in zip(
        stretches, model.free_runs(stretches, histories), histories, strict=True
    ):
        measured = len(fit.weights)
        error = (states[:, :measured] - run.outputs) / model.state_scale[:measured] * fit.weights
        errors.append(error[count:][~run.outputs[count:].isnan()])
    error = torch.cat(errors).nan_to_num(_LARGEST_ERROR).abs().clamp_max(_LARGEST_ERROR)
    return float(error.square().mean().sqrt()) if len(error) else expected_error(fit)


def expected_error(fit: Fit) -> float:
    """Return the training error, raised for the parameters spent on it, where no row is spare."""
    if fit.loss == math.inf:
        return math.inf
    spent = (_determined(fit) + fit.law.dim * len(fit.runs)) / fit.solution[0].count
    return math.sqrt(_mean_square(fit)) / max(1 - spent, 1e-3)


def _mean_square(fit: Fit) -> float:
    problem, x = fit.solution
    return sum(float(part.square().sum()) for part in problem.misfit(x)) / problem.count


def _determined(fit: Fit) -> float:
    """Return how many of the network's parameters the data fixes, and not the decay."""
    (problem, x), decay = fit.solution, fit.decay
    assert decay is not None
    matrix = problem.quadratic(x).reduced(1e-10)[0]
    inverse = torch.linalg.inv_ex(matrix + torch.diag(torch.full_like(decay, 1e-14))).inverse
    shares = (1 - inverse.diagonal() * decay).nan_to_num(1).clamp(0, 1)
    return float(shares[decay > 0].sum())


def _likeliest_decay(fit: Fit) -> Tensor:
    """MacKay's update, with errors that persist counted as fewer measurements."""
    assert fit.decay is not None
    count, determined = fit.solution[0].count, _determined(fit)
    variance = _mean_square(fit) * fit.persistence() / max(count - determined, 0.2 * count)
    penalty = float(fit.decay @ fit.law.parameters().square())
    factor = min(max(determined * variance / max(penalty, 1e-300), 0.01), 100.0)
    decay = fit.decay * factor
    return decay * (decay.max().clamp(1e-11, 1.0) / decay.max())
