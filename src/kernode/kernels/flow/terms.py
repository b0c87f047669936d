"""What the flow kernels are told: a field, its inputs, a method and its steps, in plain terms."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

Row = tuple[float, ...]
Check = Callable[[Sequence[Tensor | None]], None]
# The start, the end, the number of equal steps between them, and whether the end is a layer's.
Run = tuple[float, float, int, bool]


class Network(NamedTuple):
    """A field of affine layers with ``σ`` between them, which reads ``[x, u]`` or ``[x, u, t]``.

    Attributes:
        activation: The name of ``σ``.
        definition: ``σ`` in torch, for a reverse pass that is itself differentiated.
        tensors: ``w`` ``(..., K, n_out, n_in)`` and ``b`` ``(..., K, n_out)`` of each layer, then
            the ``w`` of a linear term, if any. Without knots there is no axis ``K``.
        squashed: Whether ``σ`` also follows the last layer.
        knots: The ends of the ``K`` pieces, or ``K`` times to interpolate between if ``linear``.
    """

    activation: str
    definition: Callable[[Tensor], Tensor]
    tensors: tuple[Tensor, ...]
    squashed: bool = False
    reads_time: bool = False
    knots: Row = ()
    linear: bool = False

    @property
    def pieces(self) -> int:
        """The number ``K`` of values that each weight takes."""
        return max(1, len(self.knots) - (not self.linear))

    @property
    def sizes(self) -> tuple[int, ...]:
        """The numbers that the first layer reads, then the units of each layer."""
        return self.tensors[0].shape[-1], *(b.shape[-1] for b in self.tensors[1::2])

    @property
    def has_skip(self) -> bool:
        """Whether there is a linear term."""
        return len(self.tensors) % 2 == 1


class Inputs(NamedTuple):
    """``values`` ``(T, k)`` or ``(T, M, k)``, held from each of ``times`` on or interpolated.

    If ``paced``, the last of the ``k`` is no input, but a factor of the field without a gradient.
    """

    values: Tensor
    times: Row
    linear: bool
    paced: bool = False

    @property
    def size(self) -> int:
        """The inputs that the field reads."""
        return self.values.shape[-1] - self.paced

    @property
    def own(self) -> bool:
        """Whether each sample has its own values."""
        return self.values.ndim == 3 and self.values.shape[1] > 1


class Method(NamedTuple):
    """An explicit Runge–Kutta method.

    Attributes:
        nodes: The share of the step at which each stage reads the field.
        rows: The weights of the slopes so far in what the next stage reads; last, in the result.
        errors: Their weights in the estimate of the error, if the steps are to be adaptive.
    """

    nodes: Row
    rows: tuple[Row, ...]
    errors: Row = ()


class Stops(NamedTuple):
    """The outputs: after each of the ordered numbers of ``steps``, and then a step of ``parts``.

    Such a part leads off the path, and no later output depends on it. ``()`` stands for zeros.
    """

    steps: tuple[int, ...]
    parts: Row = ()


class Controller(NamedTuple):
    """How adaptive steps are chosen: the next is ``safety / ratio**exponent`` times as long.

    ``ratio`` is the largest error over ``atol + rtol |x|``, and a step is accepted if that is at
    most 1. With ``ends_on_result``, its last slope is the next one's first.
    """

    rtol: float
    atol: float
    exponent: float
    ends_on_result: bool
    safety: float = 0.9
    most_growth: float = 10.0
    most_shrinkage: float = 0.2


class Aim(NamedTuple):
    """From the time ``t``, try a step of ``size``, and go on to ``stop`` within a smooth ``span``.

    No step may exceed ``longest``, and there are so many ``attempts`` at most.
    """

    t: float
    size: float
    stop: float
    longest: float
    span: tuple[float, float]
    attempts: int


class Progress(NamedTuple):
    """The end of each accepted step, the state after the last, and the size to try next."""

    ends: list[float]
    x: Tensor
    size: float
    attempts: int
