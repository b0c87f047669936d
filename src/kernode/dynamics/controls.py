"""Controls: the weight ``w(t)`` and bias ``b(t)`` of the vector field."""

from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from kernode.dynamics.holder import TensorHolder, as_float_tensor, is_customised
from kernode.dynamics.time_grid import Knots, Time, clamped, plain_time
from kernode.errors import InputError


@dataclass(frozen=True)
class Piece:
    """A control between two neighbouring knots, smooth up to and including both ends.

    Attributes:
        at: Maps a time to ``(w, b)``.
        tensors: Fresh views of the stored tensors that ``at`` reads.
    """

    at: Callable[[Time], tuple[Tensor, Tensor]]
    tensors: tuple[Tensor, ...] = ()


class Control(TensorHolder):
    """Base class. ``control(t)`` returns ``w`` ``(*batch, d, d)`` and ``b`` ``(*batch, d)``.

    A subclass sets ``dim`` and ``batch_shape`` and defines ``forward``. If it jumps or bends, it
    also sets ``breaks``.

    Attributes:
        dim: The dimension ``d`` of the state.
        batch_shape: The leading shape that ``w`` and ``b`` broadcast to.
        breaks: The knots, on which solvers land.
        stepwise: Whether the control is constant between knots.
        samples: ``M`` if each sample has its own bias ``(*batch, M, d)``, else ``None``.
    """

    dim: int
    batch_shape: torch.Size
    breaks: Knots = Knots()
    stepwise: bool = False
    samples: int | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A new ``forward`` may depend on time, whatever its parent's did.
        if "forward" in vars(cls) and "stepwise" not in vars(cls):
            cls.stepwise = False

    def piece(self, start: float, end: float) -> Piece:
        """Return the control on ``[start, end]``, an interval with no knot inside."""
        low, high = self.breaks.clear_of_jumps(start, end)
        return Piece(lambda t: self(clamped(t, low, high)))

    def _set_shape(self, w_shape: Sequence[int], b_shape: Sequence[int], pieces: str = "") -> None:
        """Check the shapes and record them; ``pieces`` names their time axis, if any."""
        extra = 1 if pieces else 0
        wanted = f"w (*batch, {pieces}d, d) and b (*batch, {pieces}d)"
        problem = InputError(
            f"{type(self).__name__} needs {wanted}; got w {tuple(w_shape)} and b {tuple(b_shape)}."
        )
        if len(w_shape) < 2 + extra or len(b_shape) < 1 + extra:
            raise problem
        if not w_shape[-1] == w_shape[-2] == b_shape[-1] > 0:
            raise problem
        if pieces and w_shape[-3] != b_shape[-2]:
            raise problem
        try:
            self.batch_shape = torch.broadcast_shapes(w_shape[: -2 - extra], b_shape[: -1 - extra])
        except RuntimeError:
            raise problem from None
        self.dim = w_shape[-1]

    def extra_repr(self) -> str:
        return f"dim={self.dim}, batch_shape={tuple(self.batch_shape)}"


class ConstantControl(Control):
    """A control that does not change in time.

    Args:
        w: Weights ``(*batch, d, d)``. Pass an ``nn.Parameter`` to list it in ``parameters()``.
        b: Biases ``(*batch, d)``.

    Example:
        >>> w, b = ConstantControl(torch.eye(2), torch.zeros(2))(0.5)
        >>> w.shape, b.shape
        (torch.Size([2, 2]), torch.Size([2]))
    """

    stepwise = True
    w: Tensor
    b: Tensor

    def __init__(self, w: Tensor, b: Tensor) -> None:
        super().__init__()
        self.hold("w", w)
        self.hold("b", b)
        self._set_shape(self.w.shape, self.b.shape)

    def forward(self, t: Time) -> tuple[Tensor, Tensor]:
        return self.w, self.b

    def piece(self, start: float, end: float) -> Piece:
        if is_customised(self, ConstantControl):
            return super().piece(start, end)
        held = self.w.view_as(self.w), self.b.view_as(self.b)
        return Piece(lambda t: held, held)


class _KnottedControl(Control):
    """Values stored along a time axis, with knots that stay float64 under ``.to()``."""

    w: Tensor
    b: Tensor
    _one_value_each_knot: bool

    def __init__(self, w: Tensor, b: Tensor, knots: Tensor | Sequence[float]) -> None:
        super().__init__()
        self.hold("w", w)
        self.hold("b", b)
        self._set_shape(
            self.w.shape, self.b.shape, "K + 1, " if self._one_value_each_knot else "K, "
        )
        self.breaks = Knots.parse(knots, bounding=True)
        values, given = self.w.shape[-3], len(self.breaks.times)
        wanted = values if self._one_value_each_knot else values + 1
        if given != wanted or given < 2:
            raise InputError(
                f"{type(self).__name__} with {values} values of w needs {wanted} knots, and at "
                f"least 2, both ends included; got {given}."
            )

    @property
    def knots(self) -> Tensor:
        """The knots ``(K + 1,)``, in float64 on the CPU."""
        return torch.tensor(self.breaks.times, dtype=torch.float64, device="cpu")

    def forward(self, t: Time) -> tuple[Tensor, Tensor]:
        time = plain_time(t)
        return self._stored(self._index(time + self.breaks.slack_near(time))).at(t)

    def piece(self, start: float, end: float) -> Piece:
        if is_customised(self, _KnottedControl):
            return super().piece(start, end)
        return self._stored(self._index((start + end) / 2))

    @abstractmethod
    def _stored(self, index: int) -> Piece:
        """Return the control between knot ``index`` and the next."""

    def _index(self, time: float) -> int:
        # Adaptive solvers look past the last knot, so the outer pieces extend.
        knots = self.breaks.times
        return min(max(bisect_right(knots, time) - 1, 0), len(knots) - 2)

    def get_extra_state(self) -> Tensor:
        return self.breaks.as_tensor()

    def set_extra_state(self, state: Tensor) -> None:
        self.breaks = self.breaks.from_tensor(state)


class PiecewiseControl(_KnottedControl):
    """A control that holds value ``k`` on ``[knots[k], knots[k + 1])``.

    Args:
        w: Weights ``(*batch, K, d, d)``.
        b: Biases ``(*batch, K, d)``.
        knots: Increasing times ``(K + 1,)``.

    Example:
        >>> control = PiecewiseControl(torch.zeros(2, 1, 1), torch.tensor([[1.], [5.]]), [0, 1, 2])
        >>> control(1.0)[1]
        tensor([5.])
    """

    stepwise = True
    _one_value_each_knot = False

    def _stored(self, index: int) -> Piece:
        held = self.w[..., index, :, :], self.b[..., index, :]
        return Piece(lambda t: held, held)


class PiecewiseLinearControl(_KnottedControl):
    """A continuous control that is linear between its values at the knots.

    Args:
        w: Weights at the knots ``(*batch, K + 1, d, d)``.
        b: Biases at the knots ``(*batch, K + 1, d)``.
        knots: Increasing times ``(K + 1,)``.

    Example:
        >>> b = torch.tensor([[1.], [5.]])
        >>> PiecewiseLinearControl(torch.zeros(2, 1, 1), b, [0, 1])(0.5)[1]
        tensor([3.])
    """

    _one_value_each_knot = True

    def _stored(self, index: int) -> Piece:
        low, high = self.breaks.times[index : index + 2]
        w, b = self.w[..., index : index + 2, :, :], self.b[..., index : index + 2, :]

        def at(t: Time) -> tuple[Tensor, Tensor]:
            share = (t - low) / (high - low)
            return (
                (1 - share) * w[..., 0, :, :] + share * w[..., 1, :, :],
                (1 - share) * b[..., 0, :] + share * b[..., 1, :],
            )

        return Piece(at, (w, b))


class FunctionControl(Control):
    """A control given by functions of time.

    Args:
        w: A tensor ``(*batch, d, d)``, or a function or module from a 0-d time tensor to one.
        b: The same for the bias ``(*batch, d)``.
        knots: Times at which either function jumps or bends.
        t_probe: A time at which both are defined; they are called there to learn their shapes.

    Example:
        >>> FunctionControl(lambda t: -t * torch.eye(1), torch.ones(1))(2.0)[0]
        tensor([[-2.]])
    """

    def __init__(
        self,
        w: Tensor | Callable[[Tensor], Tensor],
        b: Tensor | Callable[[Tensor], Tensor],
        knots: Tensor | Sequence[float] = (),
        t_probe: float = 0.0,
    ) -> None:
        super().__init__()
        for name, value in (("w", w), ("b", b)):
            if callable(value):
                setattr(self, name, value)
            else:
                self.hold(name, value)
        self.breaks = Knots.parse(knots, bounding=False)
        with torch.no_grad():
            w_probe, b_probe = self(t_probe)
        self._set_shape(w_probe.shape, b_probe.shape)

    def forward(self, t: Time) -> tuple[Tensor, Tensor]:
        return _evaluate("w", self.w, t), _evaluate("b", self.b, t)


def _evaluate(name: str, source: Any, t: Time) -> Tensor:
    if not callable(source):
        return source
    # A module needs the time in its own dtype and on its own device.
    like = next(source.parameters(), None) if isinstance(source, nn.Module) else None
    time = torch.as_tensor(t, dtype=torch.float64)
    return as_float_tensor(f"{name}(t)", source(time if like is None else time.to(like)))
