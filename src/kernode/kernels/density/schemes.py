"""The schemes on SIMD vectors. Each follows the torch module of its name, which defines it."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from kernode.kernels.simd import Value
from kernode.kernels.trace import Traced

EPSILON, STAGES_PER_STEP, LARGEST_FACE_RATIO = 1e-8, 6, 64
Vectors = Sequence[Traced]
Split = tuple[Traced, list[Traced]]


class SimdScheme(NamedTuple):
    """An Euler stage, and the way in which a step combines stages.

    A step carries two states, both equal to its input at first. It has one or more rounds. In
    each, stages advance the ``moving`` state, and then both states become blends of the two.

    Attributes:
        split: Maps a cell, its stencil along each axis and its shares to what it keeps and what
            leaves through each face.
        reach: The cells on each side in a stencil.
        nodes: For each stage, the node at which it reads the shares.
        blends: For each round, the weight of ``moving`` in the next ``held`` and ``moving``.
        rounded: Applied to each share as it is read; gradients pass it unchanged.
    """

    split: Callable[[Traced, Sequence[Vectors], Vectors], Split]
    reach: int
    nodes: tuple[int, ...]
    blends: tuple[tuple[float, float], ...] = ()
    rounded: Callable[[Value], Value] = lambda share: share


def _total(values: Vectors) -> Traced:
    return sum(values[1:], values[0])


def _differences(values: Vectors) -> list[Traced]:
    return [after - before for before, after in pairwise(values)]


def _through_faces(cell: Traced, shares: Vectors, faces: Vectors) -> Split:
    leaving = [share * face for share, face in zip(shares, faces, strict=True)]
    return (cell - _total(leaving)).at_least(0.0), leaving


def _upwind(cell: Traced, _lines: Sequence[Vectors], shares: Vectors) -> Split:
    kept = (1.0 - _total(shares)).without_rounding_below_zero()
    return kept * cell, [share * cell for share in shares]


def _muscl(cell: Traced, lines: Sequence[Vectors], shares: Vectors) -> Split:
    faces = []
    for line in lines:
        below, above = _differences(line)
        least, most = below.maximum(above).at_most(0.0), below.minimum(above).at_least(0.0)
        rise = (above.fma(2.0, below) * (1 / 6)).clamp(least, most)
        fall = (below.fma(2.0, above) * (1 / 6)).clamp(least, most)
        faces += [cell + rise, cell - fall]
    return _through_faces(cell, shares, faces)


def _weno5_faces(cell: Traced, line: Vectors) -> tuple[Traced, Traced]:
    far_below, below, above, far_above = jumps = _differences(line)
    bends = _differences(jumps)
    slopes = below.fma(-3.0, far_below), below + above, above.fma(-3.0, far_above)
    roughness = [
        slope.fma(slope, (bend * bend).fma(13 / 3, EPSILON))
        for slope, bend in zip(slopes, bends, strict=True)
    ]
    contrast = abs(roughness[0] - roughness[2])
    low, middle, high = (contrast / value + 1.0 for value in roughness)
    third_below, third_above = _differences(bends)
    from_low, from_high, central = low * third_below, high * third_above, middle * 6.0
    upper = from_high.fma(1.5, from_low) / high.fma(3.0, central + low)
    lower = from_low.fma(1.5, from_high) / low.fma(3.0, central + high)
    return (
        upper.fma(-1 / 3, above.fma(2.0, below).fma(1 / 6, cell)),
        lower.fma(1 / 3, below.fma(2.0, above).fma(-1 / 6, cell)),
    )


def _weno5(cell: Traced, lines: Sequence[Vectors], shares: Vectors) -> Split:
    shares = [share * (1 / STAGES_PER_STEP) for share in shares]
    ceiling = cell / _total(shares).at_least(1 / LARGEST_FACE_RATIO)
    faces = (face for line in lines for face in _weno5_faces(cell, line))
    return _through_faces(cell, shares, [face.minimum(ceiling).at_least(0.0) for face in faces])


SIMD_SCHEMES = {
    "upwind": SimdScheme(_upwind, 0, (0,), rounded=lambda share: (share + 1.0) - 1.0),
    "muscl": SimdScheme(_muscl, 1, (0, 1), ((0.5, 0.5),)),
    "weno5": SimdScheme(_weno5, 2, (0, 1, 2, 3, 4, 2, 3, 4, 5, 6), ((0.9, 0.4), (0.6, 0.6))),
}
