"""States at the times that a caller asks for. Asking never changes the steps."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kernode.dynamics.holder import as_float_tensor
from kernode.dynamics.motion import Motion
from kernode.dynamics.runge_kutta import Tableau, take_step
from kernode.dynamics.time_grid import Step, Time, plain_time
from kernode.errors import InputError
from kernode.numerics import carries_derivative, refuse_frozen_branches

Floats = NDArray[np.float64]
# Maps increasing boundaries, each the number of steps taken, to the states there.
March = Callable[[list[int]], Tensor]
# The same with a step of the given size from each boundary, or ``None`` if no kernel takes them.
Shortcut = Callable[[list[int], list[float]], Tensor | None]


class OutputTimes:
    """Times ``(T,)``, or ``(T, M)`` for each sample's own, in any order within a flow.

    Attributes:
        given: The times in float64 on the CPU, with their gradient.
        values: The same as an array, moved onto the flow's ends where they miss by rounding.
        slack: How far rounding may have moved each.
    """

    def __init__(self, times: Any, motion: Motion, start: float, end: float) -> None:
        times, x = as_float_tensor("times", times), motion.state
        samples = x.shape[motion.sample_axis] if x.ndim else 1
        if times.shape[1:] not in ((), (samples,)) or not times.ndim or not len(times):
            raise InputError(
                f"times must have the shape (T,), or (T, {samples}) for each sample's own, with T "
                f"of at least 1; got {tuple(times.shape)}."
            )
        self.given, self.motion = times.to("cpu", torch.float64), motion
        try:
            values = np.array(self.given.tolist())
        except RuntimeError:
            refuse_frozen_branches("The step of each time", "Pass times as a list, or as (T, M).")
            raise
        (low, high), eps = sorted((start, end)), min(torch.finfo(times.dtype).eps, 1e-6)
        self.slack = 2 * eps * np.abs(values) + 4 * np.spacing(max(-low, high))
        outside = ~(
            (low - self.slack <= values) & (values <= high + self.slack) & np.isfinite(values)
        )
        if outside.any():
            raise InputError(
                f"times must hold values in [{low:g}, {high:g}], not {values[outside][0]:g}. The "
                "flow runs from t_start to t_final, so change those; pad a short record with its "
                "last time."
            )
        self.values: Floats = values.clip(low, high)
        self.sign = 1.0 if start < end else -1.0
        self.moving = carries_derivative(self.given)

    def states(
        self,
        march: March,
        shortcut: Shortcut,
        steps: Sequence[Step],
        boundaries: Floats,
        method: Tableau,
    ) -> Tensor:
        """Return the states ``(T, *x.shape)``, each by a part of the step that holds its time."""
        ahead = np.searchsorted(self.sign * boundaries, self.sign * self.values - self.slack)
        ahead = ahead.clip(max=len(steps))
        holding = (ahead - 1).clip(min=0)
        if self.values.ndim == 2:
            return self._own_states(march, shortcut, steps, holding, method)
        fixed = not (self.moving or isinstance(steps[0].size, Tensor))
        landed = fixed & (np.abs(boundaries[ahead] - self.values) <= self.slack)
        numbers = np.where(landed, ahead, holding)
        if fixed and not landed.all():
            order = numbers.argsort(kind="stable")
            parts = np.where(landed, 0.0, self.values - boundaries[holding])
            if (found := shortcut(numbers[order].tolist(), parts[order].tolist())) is not None:
                return gathered(found, order.argsort())
        needed, places = np.unique(numbers, return_inverse=True)
        reached = march(needed.tolist())
        if landed.all():
            return gathered(reached, places)
        starts = reached.unbind()
        states = [starts[place] for place in places]
        for row in np.flatnonzero(~landed).tolist():
            step = steps[int(holding[row])]
            time = self.given[row] if self.moving else float(self.values[row])
            states[row] = self._part(method, step, time - step.start, states[row])
        return torch.stack(states)

    def _own_states(
        self,
        march: March,
        shortcut: Shortcut,
        steps: Sequence[Step],
        holding: NDArray[np.intp],
        method: Tableau,
    ) -> Tensor:
        """Interpolate between a few parts of each step, since a field takes one time for all.

        The degree exceeds the method's order, so this adds nothing to speak of to its error.
        """
        degree, axis = method.order + (method.order > 1), self.motion.sample_axis
        nodes = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2
        needed, places = np.unique(holding, return_inverse=True)
        taken = [steps[number] for number in needed.tolist()]
        parts = [[node * step.size for node in nodes.tolist()] for step in taken]
        found = None
        if not isinstance(taken[0].size, Tensor):
            found = shortcut(needed.repeat(len(nodes)).tolist(), np.ravel(parts).tolist())
        if found is None:
            states = []
            for step, sizes, x in zip(taken, parts, march(needed.tolist()), strict=True):
                states += [x, *(self._part(method, step, size, x) for size in sizes[1:])]
            found = torch.stack(states)
        by_sample = found.movedim(axis if axis < 0 else 1, 1).unflatten(0, (len(taken), -1))
        rows = torch.from_numpy(places.reshape(holding.shape))
        samples = torch.arange(holding.shape[1], device=found.device)
        origin, *others = by_sample[rows.to(found.device), :, samples].unbind(2)
        starts, lengths = _stacked([s.start for s in taken]), _stacked([s.size for s in taken])
        shares, state = (self.given - starts[rows]) / lengths[rows], origin
        for node, part in zip(nodes[1:].tolist(), others, strict=True):
            rest = torch.from_numpy(nodes[nodes != node])
            weights = ((shares[..., None] - rest) / (node - rest)).prod(-1).to(part)
            state = state + weights.view(*rows.shape, *[1] * (part.ndim - 2)) * (part - origin)
        return state.movedim(1, axis if axis < 0 else 1)

    def _part(self, method: Tableau, step: Step, size: Time, x: Tensor) -> Tensor:
        return take_step(method, self.motion.between(step.span), step._replace(size=size), x)


def _stacked(times: list[Time]) -> Tensor:
    if not any(isinstance(time, Tensor) for time in times):
        return torch.tensor(times, dtype=torch.float64, device="cpu")
    return torch.stack([torch.as_tensor(t, dtype=torch.float64, device="cpu") for t in times])


def gathered(states: Tensor, places: NDArray[np.intp]) -> Tensor:
    """Return ``states[places]``, without a copy if that is all of them in order."""
    if np.array_equal(places, np.arange(len(states))):
        return states
    return states[torch.as_tensor(places, device=states.device)]


def boundaries_of(steps: Sequence[Step]) -> Floats:
    """Return the time of every boundary."""
    last = steps[-1]
    return np.array(
        [*(plain_time(step.start) for step in steps), plain_time(last.start + last.size)]
    )
