"""Reverse-mode differentiation of a kernel's arithmetic, at the time it is emitted.

A formula is written once, on ``Traced`` vectors, and serves the forward and the reverse kernel.
At a tie, each operation passes on the gradient as torch's operation of the same name does.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from kernode.kernels.simd import Value

Pull = Callable[[Value], Value]


class Traced:
    """A vector, and for each vector that it was computed from, how a gradient passes back."""

    def __init__(self, value: Value, *sources: tuple[Any, Pull]) -> None:
        self.value = value
        self.sources = [(source, pull) for source, pull in sources if isinstance(source, Traced)]
        self.depth: int = 1 + max((source.depth for source, _ in self.sources), default=0)

    def __add__(self, other: Any) -> "Traced":
        return Traced(self.value + self._plain(other), (self, _same), (other, _same))

    def __sub__(self, other: Any) -> "Traced":
        return Traced(self.value - self._plain(other), (self, _same), (other, _negated))

    def __rsub__(self, other: float) -> "Traced":
        return Traced(other - self.value, (self, _negated))

    def __mul__(self, other: Any) -> "Traced":
        a, b = self.value, self._plain(other)
        return Traced(a * b, (self, lambda g: g * b), (other, lambda g: g * a))

    def __truediv__(self, other: "Traced") -> "Traced":
        # Both pulls emit the same division, and LLVM keeps one.
        b = other.value
        ratio = self.value / b
        return Traced(ratio, (self, lambda g: g / b), (other, lambda g: _negated(g / b * ratio)))

    def __abs__(self) -> "Traced":
        a = self.value
        return Traced(abs(a), (self, lambda g: _only(a > 0.0, g).choose(a < 0.0, _negated(g))))

    def fma(self, factor: Any, addend: Any) -> "Traced":
        """Return ``self * factor + addend``."""
        a, b = self.value, self._plain(factor)
        pulls = (self, lambda g: g * b), (factor, lambda g: g * a), (addend, _same)
        return Traced(a.fma(b, self._plain(addend)), *pulls)

    def at_least(self, limit: float) -> "Traced":
        """Return ``clamp(min=limit)``."""
        a = self.value
        return Traced(a.at_least(limit), (self, lambda g: _only(a.like(limit) <= a, g)))

    def at_most(self, limit: float) -> "Traced":
        """Return ``clamp(max=limit)``."""
        a = self.value
        return Traced(a.at_most(limit), (self, lambda g: _only(a <= limit, g)))

    def clamp(self, least: "Traced", most: "Traced") -> "Traced":
        """Return this value within the bounds, where ``least <= most``."""
        a, low, high = self.value, least.value, most.value
        return Traced(
            a.at_least(low).at_most(high),
            (self, lambda g: _only(low <= a, _only(a <= high, g))),
            (least, lambda g: _only(a < low, _only(low < high, g))),
            (most, lambda g: _only(a > high, g)),
        )

    def minimum(self, other: "Traced") -> "Traced":
        """Return the smaller of the two."""
        a, b = self.value, other.value
        return Traced(a.at_most(b), (self, _if_smaller(a, b)), (other, _if_smaller(b, a)))

    def maximum(self, other: "Traced") -> "Traced":
        """Return the larger of the two."""
        a, b = self.value, other.value
        return Traced(a.at_least(b), (self, _if_smaller(b, a)), (other, _if_smaller(a, b)))

    def without_rounding_below_zero(self) -> "Traced":
        """Lift negative values to zero, and keep their gradient."""
        return Traced(self.value.at_least(0.0), (self, _same))

    def _plain(self, other: Any) -> Value:
        return other.value if isinstance(other, Traced) else self.value.like(other)


def gradients(seeds: Iterable[tuple[Traced, Value]], inputs: Sequence[Traced]) -> list[Value]:
    """Emit the gradient of each of ``inputs``, given that of each output."""
    pending: dict[Traced, Value] = {}

    def add(node: Traced, gradient: Value) -> None:
        pending[node] = pending[node] + gradient if node in pending else gradient

    for seed in seeds:
        add(*seed)
    # All that use a node are deeper than it is, so the deepest has its whole gradient.
    while (node := max(pending, key=lambda node: node.depth)).sources:
        gradient = pending.pop(node)
        for source, pull in node.sources:
            add(source, pull(gradient))
    return [pending[node] for node in inputs]


def _same(gradient: Value) -> Value:
    return gradient


def _negated(gradient: Value) -> Value:
    return gradient * -1.0


def _only(condition: Value, gradient: Value) -> Value:
    return gradient.like(0.0).choose(condition, gradient)


def _if_smaller(a: Value, b: Value) -> Pull:
    return lambda g: (g * 0.5).choose(a < b, g).choose(a > b, 0.0)
