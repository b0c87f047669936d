"""Fit one network to series, with the weight decay that the data's evidence favours."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor, nn

from kernode.data.series import Series
from kernode.dynamics import MLPField
from kernode.systems import guesses
from kernode.systems.estimation import among
from kernode.systems.fitting import Fit, Journal
from kernode.systems.law import Law, Units
from kernode.systems.newton import GaussNewton
from kernode.systems.settings import Settings
from kernode.systems.shooting import Belief
from kernode.systems.stepping import Scheme
from kernode.training.construction import construct

#: Windows in units of time, and the weight of the jumps between them. Short, loose windows have
#: few false minima; long, stiff ones are a free run.
STAGES = ((1, 1.0), (2, 2.0), (4, 4.0), (4, 12.0))
_LONGEST_STEP, _FUTURE = 0.7, 1.5
_FIRST_DECAY, _LINEAR_SHARE = 1e-4, 0.01


def first_guess(runs: Sequence[Series], units: Units, settings: Settings, seed: int) -> Fit:
    """Return states from the outputs' future, and a network near their linear law."""
    scale, hidden = units.state_scale, settings.extra_dims or 0
    units, interval = guesses.with_hidden(units, hidden), guesses.typical_interval(runs)
    steps = settings.steps or math.ceil(interval / units.time / _LONGEST_STEP)
    scheme = Scheme(interval / steps, settings.method, settings.hold)
    tracks = [scheme.track(run, units) for run in runs]
    states = guesses.embedded(tracks, units, hidden, _FUTURE)
    rates = guesses.linear_rates(tracks, units, states)
    network = _new_network(settings, units, seed, linear=settings.depth > 0)
    last = _layers(network)[-1]
    (network.skip or last).weight.copy_(rates[:, :-1])
    last.bias.copy_(rates[:, -1])
    law = Law(units, None, network)
    weights = torch.ones_like(scale) if settings.scale else scale / scale.max()
    return Fit(runs, law, scheme, tracks, states, weights, _first_decay(law))


def with_correction(fit: Fit, settings: Settings, seed: int) -> Fit:
    """Return a fit of equations with a network added, whose answer is still small."""
    law = replace(fit.law, network=_new_network(settings, fit.law.units, seed, linear=False))
    return replace(fit, law=law, decay=_first_decay(law), solved=None)


def refined(fit: Fit, journal: Journal, steps: int) -> Fit:
    """Run the stages, and before each set the decay that the last one's evidence favours."""
    unit = min(max(round(fit.pace), 4), 32)
    for length, stiffness in STAGES if steps else ():
        if fit.solved and fit.loss < math.inf:
            fit = replace(fit, decay=_likeliest_decay(fit))
        fit = replace(fit, belief=_shared_opening(fit))
        fit = fit.after(journal, GaussNewton(steps, 1e-3), fit.problem(length * unit, stiffness))
    return fit


def expected_error(fit: Fit) -> float:
    """Return the training error, raised for the parameters spent on it."""
    return math.sqrt(fit.mean_square) / max(1 - spent_share(fit), 1e-3)


def spent_share(fit: Fit) -> float:
    """Return the parameters and first states that the data fixes, for each measurement."""
    return (float(_determined(fit).sum()) + fit.law.dim * len(fit.runs)) / fit.solution[0].count


def averaged(fits: Sequence[Fit]) -> Law:
    """Return the mean of the laws of networks with one hidden layer, as one wider network.

    Hidden states are free up to an affine map, so each is first mapped onto those of the first.
    """
    first, parts = fits[0], []
    dim, measured, inputs = first.law.dim, len(first.weights), len(first.law.units.input_mean)
    for fit in fits:
        network = cast(MLPField, fit.law.network)
        (inner, outer), skip = _layers(network), cast(nn.Linear, network.skip)
        reads = nn.functional.pad(first.states, (0, 1), value=1.0)
        # The fit's own [z, v] is `mapped` times the first's, plus `shift`.
        found = guesses.regression(reads, fit.states, 1e-9).T
        mapped = torch.eye(dim + inputs, dtype=reads.dtype, device=reads.device)
        shift = reads.new_zeros(dim + inputs)
        mapped[measured:dim, :dim], shift[measured:dim] = (
            found[measured:, :-1],
            found[measured:, -1],
        )
        back = torch.linalg.inv_ex(mapped[:dim, :dim]).inverse / len(fits)
        hidden = inner.weight @ mapped, inner.bias + inner.weight @ shift, back @ outer.weight
        parts.append(
            (*hidden, back @ (outer.bias + skip.weight @ shift), back @ skip.weight @ mapped)
        )
    weight, bias, out, constant, linear = zip(*parts, strict=True)
    sizes = {"dim": dim, "inputs": inputs, "width": sum(map(len, bias)), "depth": 1}
    wide = construct(MLPField, sizes | {"activation": network.activation_name, "linear": True})
    values = [torch.cat(weight), torch.cat(bias), torch.cat(out, 1)]
    values += [torch.stack(constant).sum(0), torch.stack(linear).sum(0)]
    for parameter, value in zip(wide.to(reads.device).parameters(), values, strict=True):
        parameter.copy_(value)
    return replace(first.law, network=cast(MLPField, wide))


def _shared_opening(fit: Fit) -> Belief | None:
    """Draw the runs' hidden first states together, as far as the data lets them.

    Otherwise each would stand in for what an early input does, such as a dose at time 0.
    """
    openings, measured = fit.seen().openings, len(fit.weights)
    if fit.law.equations or not len(openings) or fit.law.dim == measured:
        return None
    if not fit.solved or fit.loss == math.inf:
        hidden = torch.arange(fit.law.dim, device=openings.device) >= measured
        return Belief(openings.mean(0), hidden.double().diag())
    mean, root = among(openings, measured)
    return Belief(mean, 2 * math.sqrt(fit.mean_square * fit.persistence()) * root)


def _layers(network: MLPField) -> list[nn.Linear]:
    return cast(list[nn.Linear], list(network.layers))


def _new_network(settings: Settings, units: Units, seed: int, linear: bool) -> MLPField:
    """Return a network whose units bend within the data, and whose answer is still small."""
    sizes = {"dim": len(units.state_mean), "inputs": len(units.input_mean)}
    shape = {"width": settings.width, "depth": settings.depth, "linear": linear}
    activation = settings.activation or "tanh"
    network = cast(
        MLPField, construct(MLPField, {**sizes, **shape, "activation": activation}, seed)
    )
    for layer in _layers(network)[:-1]:
        layer.weight.mul_(1.5)
        layer.bias.mul_(2)
    for part in network.layers[-1].parameters():
        part.mul_(0.1)
    return network.to(units.state_mean.device)


def _groups(law: Law) -> Tensor:
    """Number the sets of parameters that share a decay: 0 for equations, 1 for the linear part.

    Each variable that the network reads has its own, as has each rate that it adds to, so that
    whole dependences can vanish.
    """
    network, parts, count = cast(MLPField, law.network), [torch.zeros(law.named_count)], 2
    for name, weight in network.named_parameters():
        if name in ("skip.weight", f"layers.{network.depth}.bias") or not network.depth:
            parts.append(torch.ones(weight.numel()))
            continue
        own = torch.zeros(1)
        if name == "layers.0.weight":
            own = torch.arange(weight.shape[1])
        elif name == f"layers.{network.depth}.weight":
            own = torch.arange(len(weight))[:, None]
        parts.append(count + own.expand(weight.shape).flatten())
        count += len(own)
    return torch.cat(parts).long().to(law.units.state_mean.device)


def _first_decay(law: Law) -> Tensor:
    shares = law.units.state_mean.new_tensor([0, 1 if law.equations else _LINEAR_SHARE, 1])
    return _FIRST_DECAY * shares[_groups(law).clamp_max(2)]


def _determined(fit: Fit) -> Tensor:
    """Return how far each parameter is fixed by the data, and not by the decay, from 0 to 1."""
    (problem, x), decay = fit.solution, cast(Tensor, fit.decay)
    matrix = problem.quadratic(x).reduced(1e-10)[0]
    inverse = torch.linalg.inv_ex(matrix + torch.diag(torch.full_like(decay, 1e-14))).inverse
    return (1 - inverse.diagonal() * decay).nan_to_num(1).clamp(0, 1)


def _likeliest_decay(fit: Fit) -> Tensor:
    """MacKay's update, with errors that persist counted as fewer measurements."""
    count, determined, decay = fit.solution[0].count, _determined(fit), cast(Tensor, fit.decay)
    spare = max(count - float(determined.sum()), 0.2 * count)
    variance = max(fit.mean_square * fit.persistence() / spare, 1e-30)
    together = (_groups(fit.law) == _groups(fit.law).unique()[:, None]).to(decay)
    sizes = together @ (decay * fit.law.parameters().square()) / variance
    # The halves keep a set that is nearly idle from running away.
    factors = ((together @ determined + 0.5) / (sizes + 0.5)).clamp(0.03, 30)
    return (decay * (factors @ together)).clamp(1e-11, 1).where(decay > 0, 0)
