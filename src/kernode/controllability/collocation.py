"""An adaptive, differentiable solver for ``Y' = A(t) Y + F(t)``, accurate to rounding.

torchdiffeq has no adaptive method for stiff problems and SciPy's carry no gradients. Radau
collocation is L-stable, and for a linear equation each step is one linear solve.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernode.controllability.modes import is_differentiated
from kernode.controllability.spline import STAGES, radau_rule
from kernode.dynamics.time_grid import Knots
from kernode.errors import DivergenceError, LimitError

EPS = torch.finfo(torch.float64).eps
MAX_ATTEMPTS = 20_000
# The size of a panel's last Chebyshev coefficients, relative to its values, that is accepted.
_TOLERANCE = 1e-13
# Columns keep their relative accuracy until they are about to underflow.
SMALLEST = 1e-280
# A function is sampled on at least this many panels, about every 1% of the interval.
_FEWEST_PANELS = 8
_ITERATE_FROM_DIM, _FACTORISE_UP_TO_DIM, _ITERATIONS = 32, 200, 40


class Terms(NamedTuple):
    """The equation at the points of one panel.

    Attributes:
        rate: ``A`` ``(n, d, d)``.
        inputs: ``B`` ``(n, d, m)``, which the panels must resolve too.
        forcing: ``F`` ``(n, d, columns)``, if any.
    """

    rate: Tensor
    inputs: Tensor
    forcing: Tensor | None = None


class Path(NamedTuple):
    """A solution on ``K`` panels, in the order in which they were crossed.

    Attributes:
        edges: The ``K + 1`` ends of the panels.
        values: ``Y`` at each panel's points, ``(K, n, d, columns)``.
        inputs: ``B`` there, ``(K, n, d, m)``.
        rates: ``|A|`` there, entry by entry and with no gradient, ``(K, n, d, d)``.
    """

    edges: list[float]
    values: Tensor
    inputs: Tensor
    rates: Tensor


def panel_times(start: float, end: float) -> np.ndarray:
    """Return the times of the rule's points on a panel."""
    return start + (end - start) * radau_rule().points


def march(
    terms: Callable[[np.ndarray], Terms],
    initial: Tensor,
    stops: Sequence[float],
    knots: Knots,
    *,
    noise: float,
    varying: bool,
    floor: Tensor | None = None,
) -> Path:
    """Solve from ``stops[0]`` to ``stops[-1]``, in either direction, landing on each stop.

    Args:
        terms: Evaluates the equation at an array of times.
        initial: ``Y`` at the first stop, ``(d, columns)`` in float64.
        stops: Monotone times, which include the knots.
        knots: Where the terms may jump.
        noise: The relative rounding of the terms.
        varying: Whether ``A`` or ``B`` depends on time.
        floor: For each column, the size below which its error is judged as absolute.
    """
    span = abs(stops[-1] - stops[0])
    longest = span / _FEWEST_PANELS if varying else span
    edges, panels, state = [stops[0]], [], initial
    size, patience, attempts = longest, 0, 0
    for start, stop in pairwise(stops):
        while start != stop:
            last = abs(stop - start) <= 1.25 * size
            end = stop if last else start + math.copysign(size, stop - start)
            attempts += 1
            if attempts > MAX_ATTEMPTS + len(stops) or start == end:
                raise LimitError(
                    f"The matrices vary too fast, or are unbounded or noisy, near t={start:g}. "
                    "Pass their jumps as knots, compute them in float64, or shorten the interval."
                )
            given = terms(_inside(panel_times(start, end), knots))
            values = _collocate(given, state, end - start)
            rate = given.rate.detach().abs()
            error = _error(given, values.detach(), abs(end - start), span, floor)
            if error <= _allowance(float(rate.sum(-1).max()), start, end, noise):
                edges.append(end)
                panels.append((values, given.inputs, rate))
                state, start, patience = values[-1], end, patience - 1
                if patience <= 0:
                    size = min(2 * size, longest)
            elif float(state.detach().abs().max()) > 1 / SMALLEST:
                raise DivergenceError(
                    f"The flow outgrows float64 near t={start:g}. Reduce the weights or shorten "
                    "the interval."
                )
            else:
                size, patience = abs(end - start) / (2 if error < 1e-3 else 4), 3
    return Path(edges, *map(torch.stack, zip(*panels, strict=True)))


def _inside(times: np.ndarray, knots: Knots) -> np.ndarray:
    """Move the end points just inside the panel and its knots, to this side of any jump."""
    first, last = float(times.min()), float(times.max())
    index = bisect_right(knots.times, (first + last) / 2)
    low = max(first, knots.times[index - 1] + knots.slack) if index else first
    high = min(last, knots.times[index] - knots.slack) if index < len(knots.times) else last
    if low >= high:
        return np.full_like(times, low if high == last else high)
    return times.clip(math.nextafter(low, high), math.nextafter(high, low))


def _collocate(terms: Terms, state: Tensor, step: float) -> Tensor:
    """Return ``Y`` at the panel's points, or NaN if the step is too long to solve."""
    integrals, rate = state.new_tensor(radau_rule().integrals * step), terms.rate[1:]
    dim, known = len(state), state.expand(STAGES, *state.shape)
    if terms.forcing is not None:
        known = known + torch.tensordot(integrals, terms.forcing[1:], 1)
    stages = _iterate(integrals, rate, known) if dim >= _ITERATE_FROM_DIM else None
    if stages is None and dim > _FACTORISE_UP_TO_DIM:
        stages = torch.full_like(known, math.nan)
    if stages is None:
        blocks = (integrals[:, None, :, None] * rate.transpose(0, 1)).reshape(STAGES * dim, -1)
        system = torch.eye(STAGES * dim, dtype=blocks.dtype, device=blocks.device) - blocks
        stages = torch.linalg.solve_ex(system, known.flatten(0, 1))[0].reshape(known.shape)
    return torch.cat([state[None], stages])


def _iterate(integrals: Tensor, rate: Tensor, known: Tensor) -> Tensor | None:
    """Sum the Picard series, which spares a large system its ``20 d × 20 d`` matrix."""
    stages, term, first = known, known, known.detach().abs().amax((0, 1))
    for _ in range(_ITERATIONS):
        term = torch.tensordot(integrals, rate @ term, 1)
        stages, size = stages + term, term.detach().abs().amax((0, 1))
        if not (size <= 16 * first).all():
            return None
        converged = bool((size <= EPS * first).all())
        # The series of the gradient can be longer than that of the value, as at A = 0.
        if converged and not is_differentiated(rate):
            break
    return stages if converged else None


def _error(terms: Terms, values: Tensor, length: float, span: float, floor: Tensor | None) -> float:
    """Return the worst of the unresolved parts of ``Y``, ``∫A`` and ``∫B``."""
    last_two = values.new_tensor(radau_rule().fit[-2:])

    def tail(samples: Tensor) -> Tensor:
        return torch.tensordot(last_two, samples.detach(), 1).abs()

    scale = values.abs().amax((0, 1)).clamp(min=SMALLEST)
    errors = [
        (tail(values) / (scale if floor is None else scale.maximum(floor))).max(),
        tail(terms.rate).max() * length,
        tail(terms.inputs).max() / (terms.inputs.detach().abs().max() + SMALLEST) * length / span,
    ]
    return float(torch.stack(errors).max())


def _allowance(rate: float, start: float, end: float, noise: float) -> float:
    """Return the tolerance, widened by the rounding that no shorter step would remove."""
    of_time = min(8 * EPS * rate * max(abs(start), abs(end)), 1e-7)
    of_terms = 4 * noise * (1 + min(rate * abs(end - start), 100))
    # In half precision that would pass any step, so there the steps do get shorter.
    return _TOLERANCE + of_time + min(of_terms, max(1e-4, noise))
