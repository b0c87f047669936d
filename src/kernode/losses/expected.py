"""Losses built from ``E ℓ(X − Y)`` for independent ``X`` and ``Y``."""

import math

import torch
from torch import Tensor

from kernode.errors import Remedy, check_count
from kernode.limits import check_fits
from kernode.losses import arrays
from kernode.losses.draws import draw
from kernode.losses.measures import Atoms, Measure, charge_lost_mass, finish, prepare
from kernode.losses.pointwise import Ell
from kernode.losses.potential import potential

MAX_SAMPLES = MAX_REPEATS = 1_000_000
# An energy distance this far below its terms has lost half of its digits.
_CANCELLED = 1e-8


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
    return finish(loss, source, target)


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
        samples: The number of points drawn from each measure in one repeat, up to a million.
        repeats: The number of estimates that are averaged, up to a million.
        generator: The source of randomness, on any device; torch's own if left out.

    Example:
        >>> sampled_expected_loss(torch.zeros(3, 1), torch.ones(5, 1)).round(decimals=3)
        tensor(1.)
    """
    source, target, batch = prepare(mu, nu)
    check_count("samples", samples, most=MAX_SAMPLES)
    shape = (*batch, check_count("repeats", repeats, most=MAX_REPEATS), int(samples))
    if not torch.compiler.is_compiling():
        count = math.prod(map(int, shape))
        fewer = [Remedy("lower {}", "samples"), Remedy("lower {}", "repeats")]
        needed = 64 * count * (source.dim + 2)
        check_fits(f"Drawing {count:,} points", needed, fewer, source.points.device)
    (x, x_score), (y, y_score) = (draw(m, shape, generator) for m in (source, target))
    y_scale = y_score.mean(-1)
    drawn = Atoms(y, y_score / y_score.sum(-1, keepdim=True), dtype=target.dtype)
    loss = ((potential(Atoms(x), drawn, ell) * x_score).mean(-1) * y_scale).mean(-1)
    if source.lost is not None:
        loss = charge_lost_mass(loss, potential(source, target, ell).amax(-1), source)
    return finish(loss, source, target)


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
    # The larger measure goes first, so that too many pairs are refused before any work.
    larger_first = (source, target) if source.size >= target.size else (target, source)
    within = {id(m): m.mean(potential(m, m, "absolute")) for m in larger_first}
    costs = 2 * potential(source, target, "absolute") - within[id(target)][..., None]
    loss = source.mean(costs) - within[id(source)]
    if arrays.can_branch() and (cancelled := loss < _CANCELLED * within[id(source)]).any():
        exact = loss.detach().clone()
        for entry in map(tuple, cancelled.nonzero().tolist()):
            exact[entry] = _unshared_energy(source, target, loss.shape, entry)
        loss = exact + (loss - loss.detach())
    loss = charge_lost_mass(loss, costs.amax(-1), source)
    return finish(loss - loss.detach().clamp(max=0), source, target)


def _unshared_energy(mu: Atoms, nu: Atoms, batch: torch.Size, entry: tuple[int, ...]) -> Tensor:
    """Return one entry's distance without the mass in common, such as a shared outlier."""
    points = torch.cat([m.points.detach().expand(*batch, -1, -1)[entry] for m in (mu, nu)])
    own, other = (m.shares.detach().expand(*batch, -1)[entry] for m in (mu, nu))
    points, index = points.unique(dim=0, return_inverse=True)
    net, gross = (
        own.new_zeros(len(points)).index_add(0, index, torch.cat([own, sign * other]))
        for sign in (-1, 1)
    )
    differs = net.abs() > 1e-13 * gross
    if not differs.any():
        return net.new_zeros(())
    points, net = points[differs], net[differs]
    signed = Atoms(points, net)
    return -signed.mean(potential(signed, signed, "absolute"))
