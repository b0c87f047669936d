"""Losses built from ``E ℓ(X − Y)`` for independent ``X`` and ``Y``."""

import torch
from torch import Tensor

from kernode.losses import arrays
from kernode.losses.measures import (
    Atoms,
    Measure,
    charge_lost_mass,
    check_count,
    prepare,
    restore_nan,
)
from kernode.losses.pointwise import Ell
from kernode.losses.potential import potential


def expected_loss(mu: Measure, nu: Measure, ell: Ell = "absolute") -> Tensor:
    """Return ``E ℓ(X − Y)`` ``(*batch,)`` for independent ``X ~ mu`` and ``Y ~ nu``.

    This is no distance: it is positive at ``mu = nu`` and rewards a narrow ``mu``. A grid's mass
    sits at its cell centres, and mass that ``mu`` has lost is charged as in the costliest cell.

    Args:
        mu: Samples ``(*batch, M, d)``, ``Samples`` or a ``GridMeasure``.
        nu: The target, of any kind and size. It is normalised.
        ell: ``absolute`` (``|z|``), ``squared`` (``|z|²``), or a map ``(..., d) -> (...)``.

    Example:
        >>> x = torch.tensor([[0.0], [1.0]])
        >>> expected_loss(x, x)
        tensor(0.5000)
    """
    source, target, _ = prepare(mu, nu)
    costs = potential(source, target, ell)
    loss = charge_lost_mass(source.mean(costs), costs.amax(-1), source)
    return restore_nan(loss, source, target)


def sampled_expected_loss(
    mu: Measure,
    nu: Measure,
    ell: Ell = "absolute",
    samples: int = 100,
    repeats: int = 100,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Estimate ``expected_loss`` ``(*batch,)`` and its gradient by sampling, without bias.

    Each repeat draws ``samples`` points from each measure and averages ``ℓ`` over all their
    pairs. Every batch entry has its own draws.

    Args:
        mu: Samples ``(*batch, M, d)``, ``Samples`` or a ``GridMeasure``.
        nu: The target, of any kind and size. It is normalised.
        ell: ``absolute`` (``|z|``), ``squared`` (``|z|²``), or a map ``(..., d) -> (...)``.
        samples: The number of points drawn from each measure in one repeat.
        repeats: The number of estimates that are averaged.
        generator: The source of randomness, on any device; torch's own if left out.

    Example:
        >>> sampled_expected_loss(torch.zeros(3, 1), torch.ones(5, 1)).round(decimals=3)
        tensor(1.)
    """
    source, target, batch = prepare(mu, nu)
    shape = (*batch, check_count("repeats", repeats), check_count("samples", samples))
    (x, x_score), (y, y_score) = (_draw(m, shape, generator) for m in (source, target))
    y_scale = y_score.mean(-1)
    drawn = Atoms(y, y_score / y_score.sum(-1, keepdim=True))
    loss = ((potential(Atoms(x), drawn, ell) * x_score).mean(-1) * y_scale).mean(-1)
    if source.lost is not None:
        loss = charge_lost_mass(loss, potential(source, target, ell).amax(-1), source)
    return restore_nan(loss, source, target)


def energy_distance(mu: Measure, nu: Measure) -> Tensor:
    """Return ``2 E|X − Y| − E|X − X'| − E|Y − Y'|`` ``(*batch,)``, zero only at ``mu = nu``.

    Its square root is a metric. A grid's mass sits at its cell centres, and mass that ``mu`` has
    lost is charged as in the costliest cell.

    Args:
        mu: Samples ``(*batch, M, d)``, ``Samples`` or a ``GridMeasure``.
        nu: The target, of any kind and size. It is normalised.

    Example:
        >>> energy_distance(torch.zeros(1, 2), torch.tensor([[3.0, 4.0]]))
        tensor(10.)
    """
    source, target, _ = prepare(mu, nu)
    within_source, within_target = (m.mean(potential(m, m, "absolute")) for m in (source, target))
    costs = 2 * potential(source, target, "absolute") - within_target[..., None]
    loss = charge_lost_mass(source.mean(costs) - within_source, costs.amax(-1), source)
    return restore_nan(loss.clamp(min=0), source, target)


def _draw(
    measure: Atoms, shape: tuple[int, ...], generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """Return points ``(*shape, d)``, and ones ``shape`` whose gradient is that of log weight."""
    device = measure.points.device
    uniform = torch.rand(
        (*shape[:-2], shape[-2] * shape[-1]),
        generator=generator,
        dtype=torch.float64,
        device=device if generator is None else generator.device,
    ).to(device)
    levels = measure.shares.detach().double().cumsum(-1)
    index = arrays.count_below(levels / levels[..., -1:], uniform, inclusive=True)
    points = arrays.pick(measure.points.mT, index[..., None, :]).mT
    chance = arrays.pick(measure.shares, index).reshape(shape)
    return points.reshape(*shape, measure.dim), chance / chance.detach()
