"""The built-in activations on SIMD vectors, accurate to a few units in the last place."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

from kernode.kernels.simd import Program, Value

_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494")
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436025525412068")


class _Format(NamedTuple):
    """What the approximations need to know of a floating-point type."""

    fraction_bits: int
    exponent_bias: int
    pade_order: int
    sine_terms: int
    turn_bits: int

    @property
    def rounder(self) -> float:
        """Adding this rounds to a whole number, and leaves that in the low bits."""
        return 1.5 * 2.0**self.fraction_bits

    @property
    def saturation(self) -> float:
        """Above this, ``1 + exp(-z)`` rounds to 1."""
        return (self.fraction_bits + 5) * math.log(2)


_FORMATS = {64: _Format(52, 1023, 6, 11, 20), 32: _Format(23, 127, 3, 7, 12)}


def _polynomial(z: Value, coefficients: Sequence[float]) -> Value:
    """Evaluate by Horner's rule; the constant term comes first."""
    result = z.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = result.fma(z, coefficient)
    return result


def _subtract_multiple(z: Value, count: Value, constant: Fraction, parts: int) -> Value:
    """Return ``z - count * constant``, the constant cut so that its products are exact."""
    form = _FORMATS[z.bits]
    for _ in range(parts - 1):
        unit = Fraction(2) ** (math.frexp(constant)[1] - 1 - form.fraction_bits + form.turn_bits)
        part = round(constant / unit) * unit
        z, constant = count.fma(-float(part), z), constant - part
    return count.fma(-float(constant), z)


def _exponential(z: Value, rate: int, shift: int, parts: int) -> tuple[Value, Value, Value]:
    """Return ``s, even, odd`` with ``exp(rate z) 2**shift = s (even + odd) / (even - odd)``.

    This is a Padé approximant, whose division merges with that of the activation.
    """
    form = _FORMATS[z.bits]
    rounder = form.rounder + form.exponent_bias + shift
    rounded = z.fma(rate / math.log(2), rounder)
    rest = _subtract_multiple(z, rounded - rounder, _LN2 / rate, parts)
    order = form.pade_order
    terms = [math.comb(order, n) / math.perm(2 * order, n) * rate**n for n in range(order + 1)]
    square = rest * rest
    scale = (rounded.reinterpret() << form.fraction_bits).reinterpret()
    return scale, _polynomial(square, terms[::2]), rest * _polynomial(square, terms[1::2])


def _tanh(z: Value) -> Value:
    size = abs(z).at_most(_FORMATS[z.bits].saturation / 2)
    # One part of ln 2 is enough: where its error grows, tanh flattens faster.
    scale, even, odd = _exponential(size, rate=2, shift=-1, parts=1)
    excess, both = scale - 0.5, even + odd
    return (excess.fma(both, odd) / excess.fma(both, even)).call("copysign", z)


def _sigmoid(z: Value) -> Value:
    form = _FORMATS[z.bits]
    # At the lower limit the scale is infinite, and the result exactly 0.
    z = z.at_most(form.saturation).at_least(-(form.exponent_bias + 1) * math.log(2))
    scale, even, odd = _exponential(z, rate=-1, shift=0, parts=2)
    below = even - odd
    return below / scale.fma(even + odd, below)


def _wave(program: Program, name: str, z: Value) -> Value:
    """Return ``sin z`` or ``cos z``, as ± the sine of the distance from the nearest zero."""
    form = _FORMATS[z.bits]
    if name == "sin":
        rounded = z.fma(1 / math.pi, form.rounder)
        turns = rounded - form.rounder
    else:
        rounded = z.fma(1 / math.pi, 0.5) + form.rounder
        turns = rounded - form.rounder - 0.5
    rest = _subtract_multiple(z, turns, _PI, parts=3 if z.bits == 64 else 4)
    square = rest * rest
    series = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, form.sine_terms)]
    sine = (rest * square).fma(_polynomial(square, series), rest)
    result = program.local(z)
    result[0] = (sine.reinterpret() ^ (rounded.reinterpret() << z.bits - 1)).reinterpret()

    # The reduction is exact only up to a limit. Lanes beyond it go to the C library.
    limit = 2.0**form.turn_bits
    with program.when((abs(z) > limit).any()):
        spilled = program.local(z, 2)
        spilled[0], spilled[1] = z, result[0]
        angles, values = spilled.numbers(), (spilled + 1).numbers()
        for lane in program.loop(0, z.raw.type.count):
            with program.when(abs(angles[lane]) > limit):
                values[lane] = angles[lane].call(name)
        result[0] = spilled[1]
    return result[0]


class SimdActivation(NamedTuple):
    """An activation and its derivative.

    Attributes:
        value: Maps the program and ``z`` to ``σ(z)``.
        memo: Maps the program, ``z`` and ``σ(z)`` to what the reverse pass must keep.
        pull: Maps a gradient and that memo to the gradient times ``σ'(z)``.
        reads_argument: Whether the memo needs ``z``, and not only ``σ(z)``.
    """

    value: Callable[[Program, Value], Value]
    memo: Callable[[Program, Value, Value], Value] = lambda _program, _z, value: value
    pull: Callable[[Value, Value], Value] = lambda gradient, slope: gradient * slope
    reads_argument: bool = False


SIMD_ACTIVATIONS = {
    "identity": SimdActivation(lambda _, z: z, pull=lambda gradient, _: gradient),
    # As in torch, an inactive unit stops even a NaN gradient, and a NaN unit passes it on.
    "relu": SimdActivation(
        lambda _, z: z.at_least(0.0), pull=lambda gradient, a: gradient.choose(a <= 0.0, 0.0)
    ),
    "sigmoid": SimdActivation(lambda _, z: _sigmoid(z), lambda _, z, a: (1.0 - a) * a),
    "tanh": SimdActivation(lambda _, z: _tanh(z), lambda _, z, a: (a * -1.0).fma(a, 1.0)),
    "gcu": SimdActivation(
        lambda program, z: z * _wave(program, "cos", z),
        lambda program, z, _: _wave(program, "cos", z) - z * _wave(program, "sin", z),
        reads_argument=True,
    ),
}
