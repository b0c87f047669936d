"""Steps that are chosen to meet a tolerance, for every sample and not on average."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NoReturn, Protocol

import torch
from torch import Tensor

from kernode.dynamics.motion import Motion
from kernode.dynamics.probes import fastest_rates, refuse_randomness
from kernode.dynamics.runge_kutta import Velocity, advanced, slopes, tableau, weighted
from kernode.dynamics.time_grid import Step, smooth_intervals
from kernode.errors import DivergenceError, Remedy
from kernode.kernels import Aim, Controller, Progress
from kernode.numerics import has_tangent, number, transforms

# From a calm start, steps grow tenfold each time and could leap over a whole pulse.
FEWEST_VARYING_STEPS = 5 * math.pi
_WHAT = "The size of an adaptive step"
_WAY_OUT = "Choose a fixed-step method, such as method='rk4'."


class Stepping(Protocol):
    """What tries steps and judges them."""

    def advance(self, aim: Aim, x: Tensor) -> Progress:
        """Make at least one attempt from ``x``, and stop at the latest on landing."""


class _TorchStepping:
    """One attempt at a time within one smooth span, which starts with the slope ``first``."""

    def __init__(self, solver: "Adaptive", velocity: Velocity, first: Tensor | None) -> None:
        self.method, self.rule = tableau(solver.method), solver.controller
        self.velocity, self.first = velocity, first

    def advance(self, aim: Aim, x: Tensor) -> Progress:
        method, rule, end = self.method, self.rule, _reached(aim.t, aim.size, aim.stop)
        step, length = Step(aim.t, end - aim.t, aim.span), abs(end - aim.t)
        if self.first is None:
            self.first = self.velocity(aim.t, x)
        found, moved = slopes(method, self.velocity, step, x, self.first, len(method.nodes))
        if not rule.ends_on_result:
            moved = advanced(x, step.size, method.weights, found)
        with torch.no_grad():
            error, scale = weighted(method.errors, found)
            allowed = rule.atol + rule.rtol * torch.maximum(x.abs(), moved.abs())
            # The product with zero turns a state that overflowed into NaN.
            ratio = _largest(error / allowed + 0 * allowed) * abs(scale * length)
        growth = rule.safety / ratio**rule.exponent if ratio else math.inf
        if not ratio <= 1:
            shrinkage = growth if growth > rule.most_shrinkage else rule.most_shrinkage
            return Progress([], x, length * shrinkage, 1)
        self.first = found[-1] if rule.ends_on_result else None
        # A step that was cut short to land says nothing against the longer one.
        return Progress([end], moved, max(aim.size, length * min(growth, rule.most_growth)), 1)


@dataclass(frozen=True)
class Adaptive:
    """An embedded Runge–Kutta pair on one motion.

    Attributes:
        max_steps: The most attempts between two stops.
        unrecorded: Whether gradients will be taken although autograd is off for now.
        fused: The kernels, if they take the steps. Autograd must then be off.
    """

    motion: Motion
    method: str
    rtol: float
    atol: float
    max_steps: int
    unrecorded: bool = False
    fused: Stepping | None = None

    @property
    def controller(self) -> Controller:
        """The rule by which either backend chooses the steps."""
        method = tableau(self.method)
        return Controller(self.rtol, self.atol, 1 / method.order, method.ends_on_result)

    def steps(
        self, x: Tensor, start: float, stops: Sequence[float]
    ) -> Iterator[tuple[Step, Tensor, bool]]:
        """Yield each accepted step, the state after it, and whether it ends on one of ``stops``.

        These are distinct, and lead away from ``start`` in order. Steps also land on every knot.
        The kernels give the state only after a step that lands.
        """
        knots, halfway = self.motion.knots, self.max_steps // 2
        sign, pending, size = math.copysign(1, stops[-1] - start), list(stops)[::-1], math.nan
        self.motion.watch_time = self.fused is None
        for t, end in smooth_intervals(start, stops[-1], knots):
            span = min(t, end), max(t, end)
            velocity = self.motion.between(span)
            # The kernels find their own slope, so past the first span only a gradient needs this.
            if self.fused is None or self.unrecorded or math.isnan(size):
                slope = velocity(t, x)
            if math.isnan(size):
                size = self._first_size(velocity, t, end, x, slope)
            longest = self._longest_size(velocity, t, end, x, slope, abs(stops[-1] - start))
            stepping = self.fused or _TorchStepping(self, velocity, slope)
            attempts, earlier = 0, x
            while t != end:
                stop, size = min(pending[-1], end, key=lambda time: sign * time), min(size, longest)
                if (stuck := _reached(t, size, stop) == t) or attempts == self.max_steps:
                    self._fail(velocity, Step(t, sign * size, span), x, earlier, stuck)
                earlier = x if attempts == halfway else earlier
                allowed = (halfway if attempts < halfway else self.max_steps) - attempts
                ends, x, size, tried = stepping.advance(
                    Aim(t, size, stop, longest, span, allowed), x
                )
                attempts += tried
                for reached in ends:
                    yield Step(t, reached - t, span), x, reached == pending[-1]
                    t = reached
                if t == pending[-1]:
                    pending.pop()
                    attempts = 0

    @torch.no_grad()
    def _first_size(
        self, velocity: Velocity, t: float, end: float, x: Tensor, slope: Tensor
    ) -> float:
        """Guess from the first two derivatives (Hairer, Nørsett and Wanner, section II.4)."""
        allowed = self.atol + self.rtol * x.abs()
        extent, speed = _largest(x / allowed), _largest(slope / allowed)
        if not math.isfinite(extent + _largest(slope)):
            raise DivergenceError(
                f"The flow diverged at once: x or the field is not finite at t={t:g}, in "
                f"{self._sample(x + slope)}.",
                remedies=[Remedy("look for NaN in x, the inputs and the weights")],
            )
        trial = 0.01 * extent / speed if min(extent, speed) > 1e-5 else 1e-6
        trial = math.copysign(min(max(trial, 1e-30), abs(end - t)), end - t)
        ahead, there = partial(velocity, t + trial), x.detach() + trial * slope.detach()
        later = (
            ahead(there) if self.fused else refuse_randomness(ahead, there, "an adaptive method")
        )
        change = max(speed, _largest((later - slope) / allowed) / abs(trial), 1e-15)
        guess = min(100 * abs(trial), (0.01 / change) ** (1 / tableau(self.method).order))
        return max(guess, 64 * math.ulp(t), 1e-30)

    def _longest_size(
        self, velocity: Velocity, t: float, end: float, x: Tensor, slope: Tensor, whole: float
    ) -> float:
        """Bound the step where the error in the state would say nothing."""
        steady = self.motion.steady or self.motion.ignores_time
        longest = math.inf if steady else whole / FEWEST_VARYING_STEPS
        recorded = torch.is_grad_enabled() and (slope.requires_grad or x.requires_grad)
        if not (self.unrecorded or recorded or transforms() or has_tangent(x, slope)):
            return longest
        # Samples at rest are exact with any step, but the gradient through that step is not.
        speed, extent = (self.motion.as_rows(part.detach()).abs().amax(1) for part in (slope, x))
        accuracy, duration = max(self.rtol, self.atol), abs(end - t)
        resting = speed * duration * math.sqrt(accuracy) < self.atol + self.rtol * extent
        if not resting.any():
            return longest
        times = [t] if steady else [t + (end - t) * k / 4 for k in range(5)]
        if rate := max(_largest(self._rates(velocity, time, x) * resting) for time in times):
            accurate = accuracy ** (1 / tableau(self.method).order) / rate
            affordable = min(math.sqrt(2) * duration / self.max_steps, 1 / rate)
            longest = min(longest, max(accurate, affordable))
        return longest

    def _rates(self, velocity: Velocity, t: float, x: Tensor) -> Tensor:
        rows = self.motion.as_rows
        return fastest_rates(lambda point: rows(velocity(t, point.view(x.shape))), rows(x))

    def _sample(self, values: Tensor) -> str:
        """Name the sample that holds a NaN, or else the largest value."""
        flat = values.detach().abs().nan_to_num(math.inf, math.inf).flatten()
        place = torch.unravel_index(flat.argmax().cpu(), values.shape or (1,))
        return f"sample {int(place[self.motion.sample_axis])}"

    @torch.no_grad()
    def _fail(
        self, velocity: Velocity, step: Step, x: Tensor, earlier: Tensor, stuck: bool
    ) -> NoReturn:
        """Say why the steps ran out, or shrank to nothing if ``stuck``, and where."""
        t, size, x = float(step.start), abs(float(step.size)), x.detach()
        slope = refuse_randomness(partial(velocity, t), x, "an adaptive method")
        extent, rate = _largest(x), _largest(self._rates(velocity, t, x))
        method = tableau(self.method)
        shorten, more = Remedy("bring {} closer", "t_final"), Remedy("raise {}", "max_steps")
        if extent > (1e3 if stuck else 10) * (_largest(earlier) + self.atol) + 1:
            raise DivergenceError(
                f"The flow diverged: it blew up near t={t:.6g}, where {self._sample(x)} has "
                f"reached {extent:.3g}.",
                remedies=[Remedy("reduce the weights"), shorten],
            )
        found, _ = slopes(method, velocity, step, x, slope, len(method.nodes))
        where = f"near t={t:.6g}, in {self._sample(weighted(method.errors, found)[0])}"
        if stuck:
            raise DivergenceError(
                f"The flow diverged {where}: the field is not finite there, or has no solution.",
                remedies=[Remedy("look for a division by zero or a root of a negative"), shorten],
            )
        spent = f"{self.method} took {self.max_steps} steps, the last of {size:.3g}"
        if size * rate > 1:
            raise DivergenceError(
                f"The flow looks stiff {where}: it stays bounded, but a rate of {rate:.3g} "
                f"limits the steps. {spent}.",
                remedies=[
                    more,
                    Remedy("remove the fastest rates"),
                    Remedy("use an implicit solver"),
                ],
            )
        raise DivergenceError(
            f"The steps ran out {where}: the flow is bounded, and accuracy limits them. {spent}.",
            remedies=[more, Remedy("loosen {}", "rtol"), Remedy("list any jumps in {}", "knots")],
        )


def _reached(t: float, size: float, stop: float) -> float:
    return stop if size >= abs(stop - t) else t + math.copysign(size, stop - t)


def _largest(values: Tensor) -> float:
    return number(values.detach().abs().max(), _WHAT, _WAY_OUT)
