"""Minimise a costly function over a box, in few evaluations."""

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from kernode.errors import DivergenceError, InputError, Remedy, check_count
from kernode.limits import check_fits
from kernode.surrogate.ask_tell import MAX_BUDGET, Search, SearchResult
from kernode.surrogate.checks import as_double


def minimize(
    objective: Callable[[Tensor], Any],
    lower: Any,
    upper: Any,
    budget: int = 20,
    seed: int = 0,
    *,
    outer: Callable[[Tensor], Tensor] | None = None,
    start: Any = None,
    batch_size: int | None = None,
    kernel: str = "gaussian",
    noise: float | None = 0.0,
    use_gradients: bool = False,
    target_loss: float | None = None,
    stop_on_convergence: bool = False,
    callback: Callable[[SearchResult], object] | None = None,
    state: dict[str, Any] | None = None,
) -> SearchResult:
    """Minimise ``objective`` in a box, with a local GP, a trust region and restarts.

    Args:
        objective: Maps float64 points ``(P, n)`` to losses ``(P,)``, or with ``outer`` to
            outputs ``(P, m)``, as a tensor or an array. NaN and infinity of either sign count as
            failures, which the search steers away from.
        lower: The lower bounds ``(n,)``. Points are made on the device of the bounds or ``start``.
        upper: The upper bounds ``(n,)``; ``lower == upper`` fixes a parameter.
        budget: The most points to evaluate, counting those in ``state``.
        seed: Fixes every choice. The global generators are neither read nor advanced.
        outer: The loss of the outputs, ``(..., m)`` to ``(...)``, written in torch and cheap. The
            GP then models the outputs, which takes far fewer evaluations. It gets float64.
        start: Points ``(n,)`` or ``(S, n)`` in the box, evaluated first.
        batch_size: The most points in one call. By default they are few, and grow with ``n``.
        kernel: One of ``KERNELS``.
        noise: The standard deviation of the losses, or with ``outer`` of each output; ``None``
            if they are noisy by an unknown amount.
        use_gradients: Also give the GP each point's gradient, by autograd through ``objective``.
        target_loss: Stop after the batch in which a loss is at most this.
        stop_on_convergence: Stop at the first local minimum, instead of restarting elsewhere.
        callback: Called with the result so far after each batch.
        state: Continues from a ``progress.state``. With the same arguments the search repeats
            no evaluation and ends exactly as an unbroken one; ``budget`` may also be raised.

    Raises:
        DivergenceError: If no evaluation is finite.

    Example:
        >>> best = minimize(lambda p: (p - 0.3).square().sum(1), [-1.0, 0.5], [1.0, 2.0])
        >>> [round(x, 3) for x in best.x.tolist()], round(best.loss, 6), best.evaluations
        ([0.3, 0.5], 0.04, 20)
        >>> squares = lambda y: y.square().sum(-1)
        >>> best = minimize(lambda p: p - 0.3, [-1.0], [1.0], outer=squares, target_loss=1e-12)
        >>> best.evaluations, best.stop_reason
        (4, 'target')
    """
    for name, function in (("objective", objective), ("callback", callback or objective)):
        if not callable(function):
            raise InputError(f"{name} must be callable, not {type(function).__name__}.")
    budget = check_count("budget", budget, most=MAX_BUDGET)
    target = -math.inf if target_loss is None else target_loss
    if isinstance(target, bool) or not isinstance(target, Real) or math.isnan(target):
        raise InputError(f"target_loss must be a number or None, not {target_loss!r}.")
    search = Search(
        lower,
        upper,
        seed,
        outer=outer,
        start=start,
        batch_size=batch_size,
        kernel=kernel,
        noise=noise,
        use_gradients=use_gradients,
        state=state,
    )
    smaller = [Remedy("lower {}", "budget")]
    check_fits("The search's record", 64 * budget * search.box.dim, smaller)
    if search.evaluations > budget:
        raise InputError(
            f"state already holds {search.evaluations} evaluations, more than budget={budget}. "
            "Raise the budget."
        )
    while not (reason := _stop_reason(search, budget, target, stop_on_convergence)):
        opening = not search.evaluations
        batch = search.ask()[: budget - search.evaluations]
        search.tell(batch, *_evaluate(objective, batch, use_gradients))
        if callback is not None:
            callback(search.result())
        if opening and (outputs := search.result().outputs) is not None:
            check_fits("The record of outputs", 32 * budget * outputs.shape[1], smaller)
    if math.isinf(search.loss):
        raise DivergenceError(
            f"All {search.evaluations} evaluations of the objective were NaN or infinite. Narrow "
            "the bounds, or pass a start at which the loss is finite."
        )
    return replace(search.result(), stop_reason=reason)


def _stop_reason(search: Search, budget: int, target: float, at_minimum: bool) -> str | None:
    if search.loss <= target and math.isfinite(search.loss):
        return "target"
    # A box with no free parameter holds one point.
    if (at_minimum and search.converged) or (search.evaluations and not len(search.box.width)):
        return "converged"
    return "budget" if search.evaluations >= budget else None


def _evaluate(
    objective: Callable[[Tensor], Any], batch: Tensor, use_gradients: bool
) -> tuple[Any, Tensor | None]:
    """Return what the objective gives, and any gradients ``(P, n)``."""
    # The objective gets a copy, which it may overwrite.
    if not use_gradients:
        return objective(batch.clone()), None
    with torch.inference_mode(False), torch.enable_grad():
        leaf = batch.clone().requires_grad_()
        losses, gradients = objective(leaf.clone()), None
        if isinstance(losses, Tensor) and losses.requires_grad:
            (gradients,) = torch.autograd.grad(losses.sum(), leaf, allow_unused=True)
    if gradients is None and not as_double("The objective's result", losses).isfinite().any():
        gradients = torch.full_like(batch, torch.nan)
    if gradients is None:
        raise InputError(
            "use_gradients=True needs losses that autograd can trace to the points. Compute them "
            "in torch without detaching, or drop use_gradients."
        )
    return losses, gradients
