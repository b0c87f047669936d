"""Minimise a costly function over a box, in few evaluations."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from kernode.errors import DivergenceError, InputError, Remedy, check_choice, check_count
from kernode.limits import check_fits
from kernode.surrogate.checks import as_double, check_finite, check_noise, check_size, device_of
from kernode.surrogate.design import Box
from kernode.surrogate.kernels import KERNELS
from kernode.surrogate.posterior import plain_tensors
from kernode.surrogate.state import SearchState
from kernode.surrogate.trust_region import TrustRegionSearch

#: The most evaluations in a search, points in a batch, and parameters that are not fixed.
MAX_BUDGET, MAX_BATCH, MAX_FREE = 1_000_000, 2_000, 2_000


@dataclass(frozen=True)
class SearchResult:
    """A search's outcome so far. All but ``state`` are on the device of the bounds.

    Attributes:
        x: The evaluated point ``(n,)`` with the least finite loss.
        loss: What the objective returned there. It is infinite in a callback's progress while
            no evaluation has been finite.
        evaluations: How many points the objective was given, counting those before a resume.
        points: Those points ``(evaluations, n)``, in order.
        values: Their losses ``(evaluations,)``, NaN and infinity included.
        state: A dict from which ``minimize(..., state=state)`` continues.
    """

    x: Tensor
    loss: float
    evaluations: int
    points: Tensor = field(repr=False)
    values: Tensor = field(repr=False)
    state: dict[str, Any] = field(repr=False)


def minimize(
    objective: Callable[[Tensor], Any],
    lower: Any,
    upper: Any,
    budget: int = 20,
    seed: int = 0,
    *,
    start: Any = None,
    batch_size: int | None = None,
    kernel: str = "gaussian",
    noise: float | None = 0.0,
    use_gradients: bool = False,
    callback: Callable[[SearchResult], object] | None = None,
    state: dict[str, Any] | None = None,
) -> SearchResult:
    """Minimise ``objective`` in a box, with a local GP, a trust region and restarts.

    Args:
        objective: Maps float64 points ``(P, n)`` to losses ``(P,)``, a tensor or an array. NaN
            and infinity of either sign count as failures, which the search steers away from.
        lower: The lower bounds ``(n,)``. Points are made on the device of the bounds or ``start``.
        upper: The upper bounds ``(n,)``; ``lower == upper`` fixes a parameter.
        budget: The most points to evaluate, counting those in ``state``.
        seed: Fixes every choice. The global generators are neither read nor advanced.
        start: Points ``(n,)`` or ``(S, n)`` in the box, evaluated first.
        batch_size: The most points in one call. By default the first design is one call, and
            later batches grow with ``n``.
        kernel: One of ``KERNELS``.
        noise: The standard deviation of the losses; ``None`` if they are noisy by an unknown
            amount.
        use_gradients: Also give the GP each point's gradient, by autograd through ``objective``.
        callback: Called with the result so far after each batch.
        state: Continues from a ``progress.state``. With the same arguments the search repeats
            no evaluation and ends exactly as an unbroken one; ``budget`` may also be raised.

    Raises:
        DivergenceError: If no evaluation is finite.

    Example:
        >>> best = minimize(lambda p: (p - 0.3).square().sum(1), [-1.0, 0.5], [1.0, 2.0])
        >>> [round(x, 3) for x in best.x.tolist()], round(best.loss, 6), best.evaluations
        ([0.3, 0.5], 0.04, 20)
    """
    for name, function in (("objective", objective), ("callback", callback or objective)):
        if not callable(function):
            raise InputError(f"{name} must be callable, not {type(function).__name__}.")
    check_choice("kernel", kernel, KERNELS)
    budget = check_count("budget", budget, most=MAX_BUDGET)
    if batch_size is not None:
        batch_size = check_count("batch_size", batch_size, most=MAX_BATCH)
    device = device_of(lower, upper, start)
    with plain_tensors():
        box = Box(lower, upper)
        check_count("The number of free parameters", len(box.width), least=0, most=MAX_FREE)
        check_fits("The search's record", 64 * budget * box.dim, [Remedy("lower {}", "budget")])
        if use_gradients:
            check_size(2 * (1 + len(box.width)))
        settings: dict[str, Any] = {
            "lower": box.lower.tolist(),
            "upper": box.upper.tolist(),
            "seed": check_count("seed", seed, least=0),
            "batch_size": batch_size,
            "kernel": str(kernel),
            "noise": None if noise is None else check_noise(noise),
            "use_gradients": bool(use_gradients),
        }
        search = TrustRegionSearch(box, settings)
        now = search.begin(_check_start(start, box))
        if state is not None:
            now = now.resume(state)
    if len(now.values) > budget:
        raise InputError(
            f"state already holds {len(now.values)} evaluations, more than budget={budget}. "
            "Raise the budget."
        )
    # A box with no free parameter holds one point.
    while len(now.values) < (budget if len(box.width) else 1):
        if not len(now.pending):
            with plain_tensors():
                now = search.propose(now)
        batch = now.pending[: min(budget - len(now.values), batch_size or budget)]
        values, gradients = _evaluate(objective, batch, device, use_gradients)
        with plain_tensors():
            now = replace(
                now,
                points=torch.cat([now.points, batch]),
                values=torch.cat([now.values, values]),
                gradients=torch.cat([now.gradients, gradients]),
                pending=now.pending[len(batch) :],
            )
        if callback is not None:
            callback(_result(now, device))
    if not now.values.isfinite().any():
        raise DivergenceError(
            f"All {len(now.values)} evaluations of the objective were NaN or infinite. Narrow the "
            "bounds, or pass a start at which the loss is finite."
        )
    return _result(now, device)


def _check_start(start: Any, box: Box) -> Tensor:
    if start is None:
        return box.lower.new_zeros(0, box.dim)
    points = as_double("start", start)
    if points.ndim not in (1, 2) or points.shape[-1] != box.dim:
        raise InputError(
            f"start must have shape ({box.dim},) or (S, {box.dim}); got {tuple(points.shape)}."
        )
    check_finite("start", points)
    points = points.view(-1, box.dim)
    check_count("The number of starts", len(points), least=0, most=MAX_BUDGET)
    inside = points.clamp(box.lower, box.upper)
    # A point on a bound may have been rounded to float32.
    if ((points - inside).abs() > 1e-6 * inside.abs() + 1e-12 * (box.upper - box.lower)).any():
        raise InputError("start lies outside the bounds. Clamp it, or widen lower and upper.")
    return inside


def _evaluate(
    objective: Callable[[Tensor], Any], batch: Tensor, device: torch.device, use_gradients: bool
) -> tuple[Tensor, Tensor]:
    """Return the losses ``(P,)`` and the gradients, ``(P, n)`` or ``(P, 0)``."""
    # The objective gets a copy, which it may overwrite.
    if not use_gradients:
        values = _check_losses(objective(batch.to(device, copy=True)), batch)
        return values, values.new_zeros(len(batch), 0)
    with torch.inference_mode(False), torch.enable_grad():
        leaf = batch.to(device, copy=True).requires_grad_()
        losses = objective(leaf.clone())
        values, gradients = _check_losses(losses, batch), None
        if isinstance(losses, Tensor) and losses.requires_grad:
            (gradients,) = torch.autograd.grad(losses.sum(), leaf, allow_unused=True)
    if gradients is None and not values.isfinite().any():
        gradients = torch.full_like(batch, torch.nan)
    if gradients is None:
        raise InputError(
            "use_gradients=True needs losses that autograd can trace to the points. Compute them "
            "in torch without detaching, or drop use_gradients."
        )
    return values, as_double("gradients", gradients)


def _check_losses(losses: Any, batch: Tensor) -> Tensor:
    values = as_double("The objective's result", losses)
    if values.shape != batch.shape[:1]:
        raise InputError(
            f"The objective must return one loss for each point: shape ({len(batch)},) for points "
            f"{tuple(batch.shape)}, not {tuple(values.shape)}. Reduce all axes but the first."
        )
    return values


def _result(state: SearchState, device: torch.device) -> SearchResult:
    with plain_tensors():
        loss, index = state.values.where(state.values.isfinite(), torch.inf).min(0)
        points, values = state.points.to(device, copy=True), state.values.to(device, copy=True)
        x = points[int(index)].clone()
        return SearchResult(x, float(loss), len(values), points, values, state.to_dict())
