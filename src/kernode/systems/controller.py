"""Model predictive control of a learned system, with no lasting offset."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kernode.data.series import Series
from kernode.errors import DivergenceError, InputError, check_count
from kernode.systems.estimation import spread
from kernode.systems.model import SystemModel
from kernode.systems.newton import GaussNewton
from kernode.systems.planning import Steering, check_penalties, input_bounds
from kernode.systems.stepping import Steps

_HORIZON_UNITS, _SHORTEST, _LONGEST, _MOST_MOVES = 4, 15, 400, 50
_FIRST_LOAD, _LEAST_NOISE, _LEAST_DRIFT = 0.3, 5e-3, 5e-3
_FIRST_STEPS = 20


class Controller:
    """Call it with each measurement, and hold the input that it returns until the next.

    An extended Kalman filter follows the state and a slowly changing load on each input, and with
    more outputs than inputs a bias on each output. So a constant disturbance, or an error of the
    model, leaves no offset. Each decision improves the last plan by a few Gauss–Newton steps.

    Args:
        model: The system.
        wish: The outputs ``(p,)`` to reach, NaN for a free one; or ``(H, p)`` for the coming
            measurements, of which the last holds on.
        interval: The time between two calls; by default that of the training rows.
        horizon: How many intervals to look ahead; by default four of the system's time scales.
            Beyond 50, neighbouring intervals share a planned value.
        lower: The least value of each input ``(k,)``; by default that of training.
        upper: Likewise the greatest.
        effort: As for ``plan``. Any effort trades an offset for smaller inputs.
        change: As for ``plan``; more gives calmer inputs.
        adaptation: How far a load may change in one time scale, in spreads of its input.
        iterations: The Gauss–Newton steps of each decision.
        history: The rows before the first call, of which the last holds the input until then.

    Attributes:
        planned: The inputs ``(horizon, k)`` of the last plan.
        expected: The outputs ``(horizon, p)`` that the model expects after each.

    Example:
        >>> from kernode.systems import learn
        >>> u = torch.arange(40.0).sin()
        >>> model = learn(Series(range(40), u.cumsum(0) - u, u), extra_dims=0, depth=0)
        >>> controller, level = Controller(model, wish=1.0), 0.0
        >>> for _ in range(40):
        ...     level += float(controller(level)) - 0.3  # A leak that the model does not know.
        >>> round(level, 2)
        1.0
    """

    @torch.no_grad()
    def __init__(
        self,
        model: SystemModel,
        wish: Any,
        *,
        interval: float | None = None,
        horizon: int | None = None,
        lower: Any = None,
        upper: Any = None,
        effort: float = 0.0,
        change: float = 0.1,
        adaptation: float = 0.05,
        iterations: int = 1,
        history: Series | None = None,
    ) -> None:
        check_penalties(model, effort=effort, change=change, adaptation=adaptation)
        self.model, self.interval = model, model.interval if interval is None else interval
        if not 0 < self.interval < math.inf:
            raise InputError(f"interval must be above 0 and finite, not {interval}.")
        units, seen, inputs = model.units, model.seen, len(model.inputs)
        if horizon is None:
            horizon = min(
                max(round(_HORIZON_UNITS * units.time / self.interval), _SHORTEST), _LONGEST
            )
        self.horizon = check_count("horizon", horizon, 1, 10**4)
        self._iterations = check_count("iterations", iterations, 1, 1000)
        self._law, self._penalties = model.law(), (effort, change)
        self._bounds = input_bounds(model, lower, upper)
        zeros = model.state_mean.new_zeros(self.horizon + 1, len(model.outputs) + inputs)
        blank = Series(
            self.interval * torch.arange(len(zeros), dtype=torch.float64),
            *zeros.split([len(model.outputs), inputs], 1),
        )
        self._scheme = replace(model.scheme, hold="zero")
        self._track = self._scheme.track(blank, units)
        self._wishes = self._parsed(wish)

        biases = len(model.outputs) * (len(model.outputs) > inputs)
        self._sizes = [model.dim, inputs, biases]
        mean, factor = spread(seen.states)
        loads = mean.new_ones(inputs + biases)
        self._state = torch.cat([mean, 0 * loads])
        self._doubt = torch.block_diag(4 * factor @ factor.T, torch.diag(_FIRST_LOAD**2 * loads))
        drift = torch.cat(
            [seen.drift.clamp_min(_LEAST_DRIFT).expand(model.dim), adaptation * loads]
        )
        self._drift = torch.diag(drift.square() * self.interval / units.time)
        self._time = 0.0
        self._plan: Tensor | None = None
        self._applied: Tensor | None = None
        self.planned = self.expected = zeros[:0]
        if history is not None:
            history = model.checked(history)
            self._state[: model.dim] = (
                model.estimate(history) - units.state_mean
            ) / units.state_scale
            self._doubt[: model.dim, : model.dim] *= float(seen.noise.max()) ** 2
            self._time, self._applied = float(history.times[-1]), self._scaled(history.inputs[-1])

    @property
    def state(self) -> Tensor:
        """The estimate of the state ``(dim,)`` at the last measurement."""
        return self.model.state_mean + self._state[: self.model.dim] * self.model.state_scale

    @property
    def load(self) -> Tensor:
        """The estimate of what adds to each input ``(k,)``."""
        return self._state.split(self._sizes)[1] * self.model.units.input_scale

    @torch.no_grad()
    def __call__(
        self, measured: Any, wish: Any = None, *, applied: Any = None, given: Any = None
    ) -> Tensor:
        """Return the next input ``(k,)``. A call that raises changes nothing.

        Args:
            measured: The outputs now ``(p,)``, NaN where a sensor gave none.
            wish: A new wish.
            applied: The input that really acted since the last call, if not the one returned.
            given: The present value ``(k,)`` of inputs that you cannot choose, NaN for the others.
        """
        model, units, count = self.model, self.model.units, len(self.model.outputs)
        mean, scale = units.state_mean[:count], units.state_scale[:count]
        outputs = (model.vector("measured", measured, count, gaps=True) - mean) / scale
        wishes = self._wishes if wish is None else self._parsed(wish)
        before = self._applied
        if applied is not None:
            before = self._scaled(model.vector("applied", applied, len(model.inputs)))
        fixed = torch.full_like(units.input_mean, torch.nan)
        fixed = fixed if given is None else model.vector("given", given, len(fixed), gaps=True)
        if not bool(fixed.isnan().any()):
            raise InputError("Every input is given, so none can be chosen. Make one NaN.")

        state, doubt, time = self._state, self._doubt, self._time
        if before is not None and self._applied is not None:
            (state, doubt), time = self._advanced(before), time + self.interval
        state, doubt = self._corrected(state, doubt, outputs)
        problem = self._problem(state, time, wishes, before, self._scaled(fixed))
        first, box = self._plan is None, [problem.unknowns(self._scaled(b)) for b in self._bounds]
        guess = (
            problem.before if self._plan is None else torch.cat([self._plan[1:], self._plan[-1:]])
        )
        trainer = GaussNewton(_FIRST_STEPS if first else self._iterations, 1e-3, 1e-5)
        if bool(state.isfinite().all()):
            result = trainer.fit(problem, *box, start=problem.unknowns(guess))
        if not bool(state.isfinite().all()) or not math.isfinite(result.loss):
            raise DivergenceError(
                f"The model diverges from the measurement {measured!r}. Check its units, and that "
                "the system is within the range of the training data."
            )

        self._state, self._doubt, self._time = state, doubt, time
        self._plan, self._wishes = problem.inputs(result.x), torch.cat([wishes[1:], wishes[-1:]])
        self._applied = self._plan[0]
        planned = (units.input_mean + self._plan[:-1] * units.input_scale).clamp(*self._bounds)
        self.planned = planned.where(fixed.isnan(), fixed)
        expected = problem.states(result.x)[self._track.nodes[1:], :count] + self._bias(state)
        self.expected = units.measured(mean + expected * scale)
        return self.planned[0].clone()

    def _problem(
        self, state: Tensor, time: float, wishes: Tensor, before: Tensor | None, fixed: Tensor
    ) -> Steering:
        track, (z, push, _) = self._track, state.split(self._sizes)
        ahead = torch.arange(self.horizon, device=z.device).clamp_max(len(wishes) - 1)
        outputs = torch.full_like(track.outputs, torch.nan)
        outputs[track.nodes[1:]] = wishes[ahead] - self._bias(state)
        inputs = fixed.expand_as(track.inputs)
        track = replace(track, times=track.times + time, outputs=outputs, inputs=inputs)
        before = torch.zeros_like(push) if before is None else before
        weights = *self._penalties, _MOST_MOVES * len(push)
        return Steering(self._law, self._scheme, track, z, before, push, *weights)

    def _advanced(self, applied: Tensor) -> tuple[Tensor, Tensor]:
        """Return the estimate and its covariance one interval later."""
        (z, push, bias), scheme, law = self._state.split(self._sizes), self._scheme, self._law
        times = self._track.times[: int(self._track.nodes[1]) + 1, None]
        inputs = (applied + push).expand(len(times) - 1, 1, -1)
        steps = Steps(times[:-1] + self._time, times.diff(dim=0) / law.units.time, inputs, inputs)
        states = scheme.march(law, z[None], steps)[:, 0]
        found = scheme.slopes(law, states[:-1], steps.flattened())
        moved = torch.eye(len(self._state), dtype=z.dtype, device=z.device)
        for slope in torch.cat([found.state, found.first + found.last], -1):
            moved[: len(z)] = slope @ moved[: slope.shape[1]]
        return torch.cat([states[-1], push, bias]), moved @ self._doubt @ moved.T + self._drift

    def _corrected(self, state: Tensor, doubt: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        identity, count = (
            torch.eye(len(state), dtype=state.dtype, device=state.device),
            len(outputs),
        )
        reads = identity[:count] + (identity[-count:] if self._sizes[2] else 0)
        silent = outputs.isnan() | self._law.units.beyond(reads @ state, outputs)
        reads = reads * ~silent[:, None]
        noise = torch.diag(self.model.seen.noise.clamp_min(_LEAST_NOISE).square())
        gain = torch.linalg.solve_ex(reads @ doubt @ reads.T + noise, reads @ doubt).result.T
        kept = identity - gain @ reads
        # Joseph's form keeps the covariance positive over any number of calls.
        doubt = kept @ doubt @ kept.T + gain @ noise @ gain.T
        return state + gain @ (outputs.nan_to_num() - reads @ state), doubt

    def _bias(self, state: Tensor) -> Tensor | float:
        return state[-self._sizes[2] :] if self._sizes[2] else 0.0

    def _scaled(self, inputs: Tensor) -> Tensor:
        units = self._law.units
        return (inputs - units.input_mean) / units.input_scale

    def _parsed(self, wish: Any) -> Tensor:
        model, count = self.model, len(self.model.outputs)
        rows = max(1, torch.as_tensor(wish).numel() // count)
        wishes = model.vector("wish", wish, rows * count, gaps=True).view(rows, count)
        if bool(wishes.isnan().all()):
            raise InputError(f"The wish is all NaN. Give a value for one of {model.outputs}.")
        return (wishes - model.state_mean[:count]) / model.state_scale[:count]
