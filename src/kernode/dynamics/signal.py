"""An input that drives a field from outside."""

from bisect import bisect_right
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from kernode.dynamics.holder import TensorHolder, as_float_tensor
from kernode.dynamics.time_grid import Knots, Time, plain_time
from kernode.errors import InputError, check_choice
from kernode.numerics import carries_derivative, widened

HOLDS = ("zero", "linear")


class Signal(TensorHolder):
    """Values at given times. A model that gets ``inputs=u`` calls its field as ``f(t, x, u(t))``.

    Models land on every one of the times, so no pulse is stepped over. A flow may not begin
    before the first, and it may outlast the last only under a zero hold.

    Args:
        times: Increasing times ``(T,)``.
        values: ``(T, k)`` for all samples alike, or ``(T, M, k)``; ``u(t)`` is then ``(k,)`` or
            ``(M, k)``. Gradients reach them.
        hold: ``zero`` keeps each value until the next time; ``linear`` interpolates.

    Example:
        >>> Signal([0.0, 2.0], torch.tensor([[1.0], [5.0]]), hold="linear")(0.5)
        tensor([2.])
    """

    values: Tensor

    def __init__(self, times: Tensor | Sequence[float], values: Tensor, hold: str = "zero") -> None:
        super().__init__()
        check_choice("hold", hold, HOLDS)
        self.breaks, self.linear = Knots.parse(times, False, "The signal's times"), hold == "linear"
        self.hold("values", as_float_tensor("values", values))
        count, least = len(self.breaks.times), 1 + self.linear
        if self.values.ndim not in (2, 3) or len(self.values) != count or count < least:
            raise InputError(
                f"A signal with {count} times needs values ({count}, k), or ({count}, M, k) for "
                f"each sample's own, and at least {least} of them; got {tuple(self.values.shape)}. "
                "For one input pass values[:, None]."
            )

    @property
    def times(self) -> Tensor:
        """The times ``(T,)``, in float64 on the CPU."""
        return torch.tensor(self.breaks.times, dtype=torch.float64, device="cpu")

    def forward(self, t: Time) -> Tensor:
        """Return ``u(t)``; outside the times, the nearest value."""
        time, times = plain_time(t), self.breaks.times
        if not times[0] <= time <= times[-1]:
            return self.values[0 if time < times[0] else -1]
        return self._piece(self.values, time + self.breaks.slack_near(time))(t)

    def pieces(self, like: Tensor) -> Callable[[float], Callable[[Time], Tensor]]:
        """Return a map from a time to the smooth piece around it, in the dtype of ``like``."""
        values = widened(self.values).to(like)
        # Indexing would give each piece a gradient as large as the whole signal.
        rows = values.unbind() if carries_derivative(values) else values
        return lambda time: self._piece(rows, time)

    def covering(self, start: float, end: float) -> Knots:
        """Return the times as knots, or raise unless the signal is known from ``start`` on."""
        times, slack = self.breaks.times, self.breaks.slack_near(start, end)
        low, high = sorted((start, end))
        if low < times[0] - slack or (self.linear and high > times[-1] + slack):
            raise InputError(
                f"The signal's times cover [{times[0]:g}, {times[-1]:g}], but the flow runs over "
                f"[{low:g}, {high:g}]. Extend the signal, or change t_start and t_final."
            )
        return self.breaks

    def _piece(self, rows: Tensor | Sequence[Tensor], time: float) -> Callable[[Time], Tensor]:
        times = self.breaks.times
        index = min(max(bisect_right(times, time) - 1, 0), len(times) - 1 - self.linear)
        before = rows[index]
        if not self.linear:
            return lambda t: before
        after, low, high = rows[index + 1], times[index], times[index + 1]
        return lambda t: before + (after - before) * ((t - low) / (high - low))

    def get_extra_state(self) -> Tensor:
        return self.breaks.as_tensor()

    def set_extra_state(self, state: Tensor) -> None:
        self.breaks = self.breaks.from_tensor(state)

    def extra_repr(self) -> str:
        return f"values={tuple(self.values.shape)}, hold={HOLDS[self.linear]}"
