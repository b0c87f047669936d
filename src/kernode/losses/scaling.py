"""Norms and means of powers that neither overflow nor underflow.

Every unit and origin here is detached. The results do not depend on them, so derivatives of all
orders stay exact.
"""

from functools import reduce

import torch
from torch import Tensor

from kernode.losses.arrays import can_branch
from kernode.numerics import carries_derivative

# Where there is no mass, the slope of a root stops at this many times the distance.
_STEEPEST = 1e18


def precise_dtype(device: torch.device) -> torch.dtype:
    """Return float64, which autocast leaves alone, on every device that has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def safe_unit(size: Tensor) -> Tensor:
    """Return the power of two nearest 1 in which numbers up to ``size`` can be squared."""
    bound = torch.finfo(size.dtype).max ** 0.25
    size = size.detach().nan_to_num(1.0, 1.0)
    size = torch.where(size > 0, size, 1.0)
    return (size / size.clamp(1 / bound, bound)).log2().round().exp2()


def root(values: Tensor, p: float = 2) -> Tensor:
    """Return the ``p``-th root, with the subgradient 0 at 0, where the slope is infinite."""
    zero = values <= 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, values) ** (1 / p))


def norm(vectors: Tensor) -> Tensor:
    """Return the Euclidean norm along the last axis."""
    unit = safe_unit(vectors.detach().abs().amax(-1))
    return root((vectors / unit[..., None]).square().sum(-1)) * unit


def near_origin(*clouds: Tensor) -> Tensor:
    """Return the point ``(..., 1, d)`` nearest 0 of the box around clouds ``(..., N, d)``.

    Unlike a mean, which an outlier drags away, subtracting it makes no coordinate larger.
    """
    # Torch reduces far faster along rows that are contiguous.
    columns = [cloud.detach().mT.contiguous() for cloud in clouds]
    low = reduce(torch.minimum, (part.amin(-1) for part in columns))[..., None, :]
    high = reduce(torch.maximum, (part.amax(-1) for part in columns))[..., None, :]
    return low.clamp(min=0) + high.clamp(max=0)


def power_mean(
    values: Tensor, weights: Tensor | None, p: float, rooted: bool, ends: Tensor | None = None
) -> Tensor:
    """Return the mean of ``|values|^p`` along the last axis, or with ``rooted`` its root.

    With ``ends``, each term is the mean of ``|z|^p`` as ``z`` runs from its value to its end.
    """
    if (mean := _ordinary_mean(values, weights, p, ends)) is not None:
        return mean ** (1 / p) if rooted else mean
    size = values.detach() if ends is None else values.detach().abs().maximum(ends.detach().abs())
    if weights is not None:
        size = torch.where(weights > 0, size, 0.0)
    largest = size.amax(-1, keepdim=True).maximum(-size.amin(-1, keepdim=True))
    unit = torch.where(largest > 0, largest, 1.0)
    # Terms of no weight may exceed the unit. They add nothing, but carry their weight's gradient.
    highest = torch.finfo(values.dtype).max ** 0.8
    cap = min(highest ** (1 / (p + 1)), _STEEPEST ** (1 / p) if rooted else highest)

    def scaled(z: Tensor) -> Tensor:
        return z / unit if weights is None else (z / unit).clamp(-cap, cap)

    terms = _power(scaled(values), p) if ends is None else _run(scaled(values), scaled(ends), p)
    mean = terms.mean(-1) if weights is None else (terms * weights).sum(-1)
    if rooted and p != 1:
        return root(mean, p) * unit[..., 0]
    # In two halves, since the unit's power alone may overflow where the mean's does not.
    half = unit[..., 0] ** (p / 2)
    return mean * half * half


def _ordinary_mean(
    values: Tensor, weights: Tensor | None, p: float, ends: Tensor | None
) -> Tensor | None:
    """Return the mean without any scaling, if it turns out to need none."""
    # Another device would have to wait for the answer, and a weight's gradient needs its cap.
    if p not in (1, 2) or not (values.is_cpu and can_branch()) or carries_derivative(weights):
        return None
    if ends is not None and p != 2:
        return None
    terms = _power(values, p) if ends is None else _run(values, ends, p)
    mean = terms.mean(-1) if weights is None else (terms * weights).sum(-1)
    bound = torch.finfo(mean.dtype).max ** 0.25
    return mean if torch.equal(mean.detach().clamp(1 / bound, bound), mean.detach()) else None


def _power(z: Tensor, p: float) -> Tensor:
    return z.square() if p == 2 else z.abs() if p == 1 else z.abs() ** p


def _run(a: Tensor, b: Tensor, p: float) -> Tensor:
    """Return the mean of ``|z|^p`` as ``z`` runs from ``a`` to ``b``."""
    if p == 2:
        return torch.addcmul(a * a, a + b, b) / 3
    limits = torch.finfo(a.dtype)
    middle, length = (a + b) / 2, b - a
    # The difference of antiderivatives cancels on a short run, where a series takes over.
    negligible = limits.tiny**0.25
    short = length.abs() <= limits.eps**0.2 / max(1, p / 4) * middle.abs() + negligible
    exact = (b * _power(b, p) - a * _power(a, p)) / ((p + 1) * torch.where(short, 1.0, length))
    curved = short & (middle.abs() > negligible)
    ratio = torch.where(curved, length, 0.0) / torch.where(curved, middle, 1.0)
    series = _power(middle, p) * (1 + p * (p - 1) / 24 * ratio.square())
    return torch.where(short, series, exact)
