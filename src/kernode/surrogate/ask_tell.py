"""The one search loop, driven from outside: ask for points, and tell what they gave."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from kernode.errors import InputError, check_choice, check_count
from kernode.surrogate.checks import (
    MAX_OUTPUTS,
    as_double,
    check_finite,
    check_noise,
    check_size,
    device_of,
)
from kernode.surrogate.design import Box
from kernode.surrogate.kernels import KERNELS
from kernode.surrogate.outer import Outer
from kernode.surrogate.output_search import OutputSearch
from kernode.surrogate.policy import Policy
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
        loss: The loss there. It is infinite in a callback's progress while no evaluation
            has been finite.
        evaluations: How many points the objective was given, counting those before a resume.
        points: Those points ``(evaluations, n)``, in order.
        values: Their losses ``(evaluations,)``, NaN and infinity included.
        state: A dict from which ``minimize(..., state=state)`` or a ``Search`` continues.
        outputs: With ``outer``, what the objective returned, ``(evaluations, m)``.
        stop_reason: Why ``minimize`` returned: ``budget``, ``target`` or ``converged``. It is
            ``None`` while a search goes on.
    """

    x: Tensor
    loss: float
    evaluations: int
    points: Tensor = field(repr=False)
    values: Tensor = field(repr=False)
    state: dict[str, Any] = field(repr=False)
    outputs: Tensor | None = field(default=None, repr=False)
    stop_reason: str | None = None


class Search:
    """The search of ``minimize``, for simulations that run elsewhere. It takes the same arguments.

    It has no budget: stop when you like, or when ``converged``. To go on in another process,
    store ``state`` with ``torch.save``, and pass it with the same arguments.

    Example:
        >>> search = Search([-1.0], [1.0], outer=lambda y: y.square().sum(-1))
        >>> while not search.converged:
        ...     points = search.ask()
        ...     search.tell(points, points.exp() - 2)
        >>> round(search.result().x.item(), 6)
        0.693147
    """

    def __init__(
        self,
        lower: Any,
        upper: Any,
        seed: int = 0,
        *,
        outer: Callable[[Tensor], Tensor] | None = None,
        start: Any = None,
        batch_size: int | None = None,
        kernel: str = "gaussian",
        noise: float | None = 0.0,
        use_gradients: bool = False,
        state: dict[str, Any] | None = None,
    ) -> None:
        if outer is not None and not callable(outer):
            raise InputError(f"outer must be callable, not {type(outer).__name__}.")
        if outer is not None and use_gradients:
            raise InputError("use_gradients is for a search without outer. Drop one of the two.")
        check_choice("kernel", kernel, KERNELS)
        if batch_size is not None:
            batch_size = check_count("batch_size", batch_size, most=MAX_BATCH)
        self.device = device_of(lower, upper, start)
        with plain_tensors():
            self.box = box = Box(lower, upper)
            check_count("The number of free parameters", len(box.width), least=0, most=MAX_FREE)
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
                "outer": outer is not None,
            }
            self._outer = None if outer is None else Outer(outer, self.device)
            self._policy: Policy = (
                OutputSearch(box, settings, self._outer)
                if self._outer
                else TrustRegionSearch(box, settings)
            )
            now = self._policy.begin(_check_points("start", start, box))
            self._now = now if state is None else now.resume(state)
            self._next: tuple[SearchState, bool] | None = None
            self._check_outer()

    def _check_outer(self) -> None:
        """Refuse a state whose losses another ``outer`` gave."""
        now = self._now
        if self._outer and len(now.values):
            found, finite = self._outer.losses(now.outputs), now.values.isfinite()
            typical = float(now.values[finite].abs().median()) if finite.any() else 0.0
            if not torch.allclose(found[finite], now.values[finite], 1e-5, 1e-9 * typical):
                raise InputError(
                    "state comes from a search with another outer. Pass the same one, or start "
                    "afresh and tell the new search the old points and outputs."
                )

    @property
    def evaluations(self) -> int:
        """How many points have been told."""
        return len(self._now.values)

    @property
    def loss(self) -> float:
        """The least finite loss so far, or infinity."""
        finite = self._now.values[self._now.values.isfinite()]
        return float(finite.min()) if len(finite) else torch.inf

    @property
    def converged(self) -> bool:
        """Whether a descent has just ended in a local minimum. Asking on starts another."""
        # A descent that ends amid failures may only be stuck.
        latest = self._now.values[-(len(self.box.width) + 2) :]
        return self._proposal()[1] and bool(latest.isfinite().all())

    @property
    def state(self) -> dict[str, Any]:
        """Tensors and primitives, which ``torch.load(weights_only=True)`` can read back."""
        with plain_tensors():
            return self._now.to_dict()

    def _proposal(self) -> tuple[SearchState, bool]:
        now = self._now
        if not len(self.box.width):  # The box holds one point.
            return replace(now, pending=self.box.lower[None]), bool(len(now.values))
        if len(now.pending):
            return now, False
        if self._next is None:
            with plain_tensors():
                self._next = self._policy.propose(now)
        return self._next

    def ask(self) -> Tensor:
        """Return the float64 points ``(P, n)`` that wait for results, at most ``batch_size``.

        Asking again gives the same points, until they are told.
        """
        with plain_tensors():
            waiting = self._proposal()[0].pending[: self._now.settings["batch_size"]]
            return waiting.to(self.device, copy=True)

    def tell(self, points: Any, results: Any, gradients: Any = None) -> None:
        """Record losses ``(P,)``, or with ``outer`` outputs ``(P, m)``, at ``points`` ``(P, n)``.

        Points may come in any order and a few at a time. Each stands in for the nearest one that
        waits, so they may have been rounded. A row with NaN or infinity is a failed evaluation.
        ``gradients`` ``(P, n)`` go with ``use_gradients``. A call that raises records nothing.
        """
        with plain_tensors():
            told = _check_points("points", points, self.box)
            values, outputs = self._check_results(results, told)
            slopes = self._check_gradients(gradients, told)
            if not len(told):
                return
            now = self._proposal()[0]
            self._next, self._now = (
                None,
                replace(
                    now,
                    points=torch.cat([now.points, told]),
                    values=torch.cat([now.values, values]),
                    gradients=torch.cat([now.gradients, slopes]),
                    outputs=torch.cat([now.outputs, outputs]) if len(now.values) else outputs,
                    pending=self._unanswered(now.pending, told),
                ),
            )

    def _unanswered(self, pending: Tensor, told: Tensor) -> Tensor:
        if torch.equal(pending[: len(told)], told):
            return pending[len(told) :]
        for point in self.box.to_unit(told[: len(pending)]):
            nearest = int((self.box.to_unit(pending) - point).norm(dim=1).argmin())
            pending = torch.cat([pending[:nearest], pending[nearest + 1 :]])
        return pending

    def _check_results(self, results: Any, told: Tensor) -> tuple[Tensor, Tensor]:
        """Return the losses ``(P,)``, and the outputs ``(P, m)`` or ``(P, 0)``."""
        found, count = as_double("The objective's result", results), len(told)
        if self._outer is None:
            if found.shape != (count,):
                raise InputError(
                    f"The objective must return one loss for each point: shape ({count},) for "
                    f"points {tuple(told.shape)}, not {tuple(found.shape)}. Reduce all axes but "
                    "the first, or pass outer to model the outputs."
                )
            return found, found.new_zeros(count, 0)
        width = self._now.outputs.shape[1]
        if found.ndim != 2 or len(found) != count or width not in (0, found.shape[1]):
            raise InputError(
                "With outer, the objective must return the same outputs for each point: shape "
                f"({count}, {width or 'm'}) for points {tuple(told.shape)}, not "
                f"{tuple(found.shape)}. Flatten all axes but the first, and fill the row of a "
                "failed evaluation with NaN."
            )
        check_count("The number of outputs", found.shape[1], most=MAX_OUTPUTS)
        return self._outer.losses(found), found

    def _check_gradients(self, gradients: Any, told: Tensor) -> Tensor:
        slopes = told[:, :0] if gradients is None else as_double("gradients", gradients)
        if slopes.shape != (len(told), self._now.gradients.shape[1]):
            raise InputError(
                f"Pass gradients of shape {tuple(told.shape)} if use_gradients=True, and none "
                "otherwise."
            )
        return slopes

    def result(self) -> SearchResult:
        """Return the best point so far, and the whole record."""
        now = self._now
        if not len(now.values):
            raise InputError("This search has no evaluation yet. Call ask and tell first.")
        with plain_tensors():
            loss, index = now.values.where(now.values.isfinite(), torch.inf).min(0)
            record = now.points, now.values, now.outputs
            points, values, outputs = (part.to(self.device, copy=True) for part in record)
            x, given = points[int(index)].clone(), outputs if self._outer else None
            return SearchResult(x, float(loss), len(values), points, values, self.state, given)


def _check_points(name: str, given: Any, box: Box) -> Tensor:
    if given is None:
        return box.lower.new_zeros(0, box.dim)
    points = as_double(name, given)
    if points.ndim not in (1, 2) or points.shape[-1] != box.dim:
        raise InputError(
            f"{name} must have shape ({box.dim},) or (S, {box.dim}); got {tuple(points.shape)}."
        )
    check_finite(name, points)
    points = points.view(-1, box.dim)
    check_count(f"The number of rows in {name}", len(points), least=0, most=MAX_BUDGET)
    inside = points.clamp(box.lower, box.upper)
    # A point on a bound may have been rounded to float32.
    if ((points - inside).abs() > 1e-6 * inside.abs() + 1e-12 * (box.upper - box.lower)).any():
        raise InputError(
            f"A point of {name} lies outside the bounds. Clamp it, or widen lower and upper."
        )
    return inside
