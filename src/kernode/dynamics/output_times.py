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
from kernode.dynamics.time_grid import Step, plain_time
from kernode.errors import InputError
from kernode.numerics import carries_derivative, refuse_frozen_branches

Floats = NDArray[np.float64]
# Maps increasing boundaries, each the number of steps taken, to the states there.
March = Callable[[list[int]], Tensor]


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
        self, march: March, steps: Sequence[Step], boundaries: Floats, method: Tableau
    ) -> Tensor:
        """Return the states ``(T, *x.shape)``, each by a part of the step that holds its time."""
        ahead = np.searchsorted(self.sign * boundaries, self.sign * self.values - self.slack)
        ahead = ahead.clip(max=len(steps))
        holding = (ahead - 1).clip(min=0)
        if self.values.ndim == 2:
            return self._own_states(march, steps, holding, method)
        fixed = not (self.moving or isinstance(steps[0].size, Tensor))
        landed = fixed & (np.abs(boundaries[ahead] - self.values) <= self.slack)
        needed, places = np.unique(np.where(landed, ahead, holding), return_inverse=True)
        reached = march(needed.tolist())
        if landed.all():
            return gathered(reached, places)
        starts = reached.unbind()
        states = [starts[place] for place in places]
        for row in np.flatnonzero(~landed).tolist():
            step = steps[int(holding[row])]
            time = self.given[row] if self.moving else float(self.values[row])
            part = step._replace(size=time - step.start)
            states[row] = take_step(method, self.motion.between(step.span), part, states[row])
        return torch.stack(states)

    def _own_states(
        self, march: March, steps: Sequence[Step], holding: NDArray[np.intp], method: Tableau
    ) -> Tensor:
        """Interpolate between a few parts of each step, since a field takes one time for all.

        The degree exceeds the method's order, so this adds nothing to speak of to its error.
        """
        degree, axis = method.order + (method.order > 1), self.motion.sample_axis
        nodes = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2
        order = np.argsort(holding, axis=None, kind="stable")
        needed, counts = np.unique(holding, return_counts=True)
        groups, found = np.split(order, counts.cumsum()[:-1]), []
        times = self.given.flatten()[torch.from_numpy(order)].split(counts.tolist())
        for number, x, group, own in zip(
            needed, march(needed.tolist()), groups, times, strict=True
        ):
            step = steps[int(number)]
            velocity = self.motion.between(step.span)
            samples = torch.as_tensor(group % holding.shape[1], device=x.device)
            state = origin = x.movedim(axis, 0)[samples]
            shares = (own - step.start) / step.size
            for node in nodes[1:].tolist():
                part = take_step(method, velocity, step._replace(size=node * step.size), x)
                others = torch.from_numpy(nodes[nodes != node])
                weights = ((shares[:, None] - others) / (node - others)).prod(1).to(x)
                change = part.movedim(axis, 0)[samples] - origin
                state = state + weights.view(-1, *[1] * (x.ndim - 1)) * change
            found.append(state)
        states = gathered(torch.cat(found), order.argsort()).unflatten(0, holding.shape)
        return states.movedim(1, axis if axis < 0 else 1)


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
