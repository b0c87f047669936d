"""How well the data fixes the parameters of the user's equations."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kernode.systems.fitting import Fit
from kernode.systems.greybox import WHOLE

MOST_NAMED = 200
# Directions this much flatter than the steepest are lost in the differences' rounding.
_FLAT = 1e-11
_CORRELATED = 0.995


def parameter_report(fit: Fit) -> dict[str, Any]:
    """Return the parameters, their standard errors and correlations, and any doubts about them.

    The errors are those of least squares, linearised, with the first states and any network
    fitted too. Each output has a noise level of its own.
    """
    equations, count = fit.law.equations, fit.law.named_count
    if equations is None or not 0 < count <= MOST_NAMED:
        return {}
    names, values = equations.names, equations.values * equations.unit
    covariance, free = _covariance(fit)
    spreads = covariance.diagonal().clamp_min(0).sqrt()
    correlation = (covariance / spreads / spreads[:, None]).nan_to_num(0).clamp(-1, 1)
    lower, upper = equations.bounds()
    bound = (equations.values <= lower) | (equations.values >= upper)
    loose = free.diagonal() > 1e-4
    errors = (spreads * equations.unit).masked_fill(loose, math.inf)
    shared = free.abs() / (free.diagonal() * free.diagonal()[:, None]).sqrt() > 0.1
    vague = errors > 0.1 * values.abs()
    tied = (shared & loose & loose[:, None]) | (
        (correlation.abs() > _CORRELATED) & vague & vague[:, None] & ~loose & ~loose[:, None]
    )
    pairs = [[names[i], names[j]] for i, j in tied.triu(1).nonzero().tolist()]
    paired = {name for pair in pairs for name in pair}
    return {
        "parameters": dict(zip(names, values.tolist(), strict=True)),
        "standard_errors": dict(zip(names, errors.tolist(), strict=True)),
        "correlations": correlation.tolist(),
        "confounded": pairs,
        "undetermined": [n for n in _picked(names, loose) if n not in paired],
        "on_bounds": _picked(names, bound),
        "error_persistence": fit.persistence(),
    }


def _picked(names: tuple[str, ...], mask: Tensor) -> list[str]:
    return [name for name, picked in zip(names, mask.tolist(), strict=True) if picked]


def _covariance(fit: Fit) -> tuple[Tensor, Tensor]:
    """Return the named parameters' covariance, and the projector onto what the data leaves free."""
    problem, count = fit.problem(*WHOLE), fit.law.named_count
    x = problem.vector(fit.states)
    model = problem.quadratic(x)
    answer = model.reduced(1e-14)[2][:, :-1].unflatten(0, (-1, fit.law.dim))
    # The Jacobian with the states refitted; forming it loses half as many digits as its square.
    by_error, by_jump = (
        part[..., : problem.shared] - part[..., problem.shared :] @ answer
        for part in problem.jacobians(x)
    )
    by_jump = by_jump + (WHOLE[1] * problem.windows.linked)[:, None, None] * answer.roll(-1, 0)
    rows = [by_error.flatten(0, 2), by_jump.flatten(0, 1)]
    prior = (
        torch.zeros_like(x[: problem.shared]) if fit.decay is None else problem.count * fit.decay
    )
    matrix = sum(part.T @ part for part in rows) + prior.diag()
    # Against its whole effect, so that one which the states can mimic counts as flat.
    whole = replace(problem, stiffness=0 * problem.stiffness).jacobians(x)[0][..., : problem.shared]
    sizes = (whole.square().sum((0, 1, 2)) + prior).maximum(matrix.diagonal()).sqrt()
    sizes = sizes.where(sizes > 1e-9 * sizes.max(), 1)
    steepness, directions = torch.linalg.eigh(matrix / sizes / sizes[:, None])
    flat = steepness <= _FLAT
    inverse = (
        (directions / steepness.where(~flat, math.inf)) @ directions.T / sizes / sizes[:, None]
    )
    spare = 1 - (count + fit.law.dim * len(fit.runs)) / problem.count
    noise = torch.stack([e.square().mean() for e in fit.errors()]) * fit.weights.square()
    noise = noise / spare if spare > 0 else torch.full_like(noise, math.nan)
    noisy = (by_error * noise.sqrt()[:, None]).flatten(0, 2)
    covariance = inverse @ (noisy.T @ noisy + noise.mean() * prior.diag()) @ inverse
    return covariance[:count, :count], (directions[:, flat] @ directions[:, flat].T)[:count, :count]
