"""What the particle models share: their interface, and all that follows from fixed steps."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from kernode.dynamics.description import fused_states
from kernode.dynamics.inversion import undone
from kernode.dynamics.likelihood import Volume, base_log_prob, refuse_coupling
from kernode.dynamics.motion import Motion
from kernode.dynamics.mover import Mover
from kernode.dynamics.output_times import Floats, OutputTimes
from kernode.dynamics.probes import Map, linearised, refuse_randomness
from kernode.dynamics.runge_kutta import tableau, take_step
from kernode.dynamics.signal import Signal
from kernode.dynamics.steps import FixedSteps
from kernode.dynamics.time_grid import (
    Step,
    Trajectory,
    uniform_times,
)
from kernode.errors import InputError, Remedy, UnsupportedError
from kernode.limits import check_fits
from kernode.numerics import uncompiled, without_autocast

MOST_STEPS = 10**8
_DEFAULT_TIMES = 100
# What autograd keeps for one evaluation of a field, at the least.
_SAVED_STATES, _NODE_BYTES = 2, 2000
_UNCHECKED_BYTES = 2**26


class ParticleModel(Mover):
    """Moves samples along a field, from ``t_start`` to ``t_final``.

    A ``VectorField`` maps ``(M, d)`` to ``(*batch, M, d)``. Any other field keeps the shape of its
    state, a tensor or a tuple of them, whose first axis counts the samples.
    """

    method: str
    steps: int | None
    backend: str = "auto"

    def forward(self, x: Any, inputs: Signal | None = None) -> Any:
        """Return the state at ``t_final``. With ``inputs``, the field is ``f(t, x, inputs(t))``."""
        motion = self._bind(x, inputs)
        with without_autocast(motion.state.device):
            return motion.result(self._final(motion) if motion.state.numel() else motion.state)

    def trajectory(
        self, x: Any, times: Sequence[float] | Tensor | None = None, inputs: Signal | None = None
    ) -> Trajectory:
        """Return times and the states ``(T, *shape of the output)`` at them.

        Args:
            x: The state at ``t_start``.
            times: ``(T,)``, or ``(T, M)`` for each sample's own, anywhere from ``t_start`` to
                ``t_final``. They may take gradients. The default is every fixed step, or 101 even
                times for an adaptive method.
            inputs: The field's input.

        Example:
            >>> from kernode import NeuralODE
            >>> model = NeuralODE(lambda t, x: torch.ones_like(x))
            >>> model.trajectory(torch.zeros(2, 1), [[0.25, 0.5], [0.75, 1.0]]).states[..., 0]
            tensor([[0.2500, 0.5000],
                    [0.7500, 1.0000]])
        """
        motion, (start, end) = self._bind(x, inputs), self._ends()
        x, count = motion.state, self.steps or _DEFAULT_TIMES
        wanted = None if times is None else OutputTimes(times, motion, *self._span())
        check_states(x, 2 * (count + 1 if wanted is None else len(wanted.given)), "times")
        given = uniform_times(start, end, count) if wanted is None else wanted.given
        with without_autocast(x.device):
            if not x.numel():
                states = x.expand(len(given), *x.shape)
            elif wanted is None and self.steps:
                steps = self._steps(motion)
                states = self._march(motion, x, steps, steps.on_grid())
            else:
                states = self._states_at(
                    motion, wanted or OutputTimes(given, motion, *self._span())
                )
        return Trajectory(given, motion.result(states))

    @uncompiled
    def inverse(self, y: Any, inputs: Signal | None = None) -> Any:
        """Return the ``x`` with ``model(x) = y``.

        Fixed steps are undone one by one, so this inverts the discrete map; a step that folds near
        a sample raises ``InputError``. An adaptive method solves backwards in time.

        Example:
            >>> from kernode import ResNet
            >>> ResNet(lambda t, x: x, steps=1).inverse(torch.tensor([[3.0]]))
            tensor([[1.5000]])
        """
        with self._reversing(y, inputs) as motion:
            y = motion.state
            return motion.result(self._undo(motion, None)[0] if y.numel() else y)

    @uncompiled
    def log_prob(
        self,
        y: Tensor,
        base: Distribution,
        inputs: Signal | None = None,
        *,
        trace: str = "exact",
        probes: int = 1,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Return the log density ``(M,)`` at ``y`` ``(M, ...)`` of ``model(x)``, for ``x ~ base``.

        Args:
            y: Outputs. A batch of controls gives ``(*batch, M)``.
            base: A distribution over one sample, or over one coordinate for all alike.
            inputs: The field's input.
            trace: ``exact`` takes a backward pass for each coordinate. ``hutchinson`` takes one
                for each probe, and gives an unbiased random estimate.
            probes: The random directions of each sample, for ``hutchinson``.
            generator: Their source, by default torch's own.

        Example:
            >>> from kernode import ResNet
            >>> base = torch.distributions.Uniform(0.0, 1.0)
            >>> ResNet(lambda t, x: x, steps=1).log_prob(torch.tensor([[1.0], [3.0]]), base).exp()
            tensor([0.5000, 0.0000])
        """
        with self._reversing(y, inputs) as motion:
            state = motion.state
            if isinstance(y, tuple) or state.ndim < 2:
                raise InputError("log_prob needs one tensor y (M, d), with a row for each sample.")
            samples = state.shape[: -1 if motion.sample_axis else 1]
            if not state.numel():
                return motion.result(state.new_zeros(samples))
            x, growth = self._undo(motion, Volume(motion.as_rows(state), trace, probes, generator))
            return motion.result(base_log_prob(base, x, samples).to(x) - growth.view(samples))

    @abstractmethod
    def _march(self, motion: Motion, x: Tensor, steps: Sequence[Step], keep: list[int]) -> Tensor:
        """Return the states after each of the increasing numbers of steps in ``keep``, stacked."""

    def _final(self, motion: Motion) -> Tensor:
        steps = self._steps(motion)
        return self._march(motion, motion.state, steps, [len(steps)]).squeeze(0)

    def _states_at(self, motion: Motion, times: OutputTimes) -> Tensor:
        steps = self._steps(motion)
        if times.moving:
            self._refuse_lost_time(motion, steps[0])
        return self._sampled(motion, motion.state, times, steps, steps.boundaries())

    def _sampled(
        self, motion: Motion, x: Tensor, times: OutputTimes, steps: Sequence[Step], ends: Floats
    ) -> Tensor:
        """Return the states at ``times`` along ``steps``, whose boundaries are ``ends``."""
        march = partial(self._march, motion, x, steps)
        shortcut = partial(fused_states, self.backend, motion, self.method, x, steps)
        return times.states(march, shortcut, steps, ends, tableau(self.method))

    def _undo(self, motion: Motion, volume: Volume | None) -> tuple[Tensor, Tensor]:
        """Return the input that gives ``motion.state``, and the log of each sample's growth."""
        rows, method = motion.as_rows(motion.state), tableau(self.method)
        growth = rows.new_zeros(len(rows))
        for step, velocity in motion.along(reversed(self._steps(motion))):
            move = _on_rows(partial(take_step, method, velocity, step), motion.state.shape)
            rows = undone(move, rows, step)
            if volume is not None:
                growth = growth + volume.log_determinant(move, rows, step)
        return rows.reshape(motion.state.shape), growth

    def _bind(self, x: Any, inputs: Signal | None) -> Motion:
        return Motion(self.field, x, inputs, self.breaks, *self._span(), self.backend == "compile")

    def _steps(self, motion: Motion) -> FixedSteps:
        steps = FixedSteps(*self._ends(), self.steps or 1, motion.knots)
        if not steps.plain:
            self._refuse_lost_time(motion, steps[0])
        return steps

    @torch.no_grad()
    def _refuse_lost_time(self, motion: Motion, step: Step) -> None:
        """Raise if the field depends on ``t`` by a way that autograd cannot follow."""
        (low, high), velocity, x = step.span, motion.between(step.span), motion.state.detach()
        time = torch.tensor(low + 0.382 * (high - low), dtype=torch.float64)
        value, pull = linearised(lambda t: velocity(t, x), time)
        same, later = (velocity(time + share * (high - low), x) for share in (0.0, 1e-4))
        try:
            lost = bool((same == value).all() & (later != value).any() & (pull(later - value) == 0))
        except RuntimeError:  # Under vmap there is no one answer.
            return
        if lost:
            raise UnsupportedError(
                "A time takes a gradient, but the field reads t as a plain number, which drops "
                "part of it. Compute with t as a tensor, or choose an adaptive method."
            )

    @contextmanager
    def _reversing(self, y: Any, inputs: Signal | None) -> Iterator[Motion]:
        """Bind ``y``, once sure that each sample follows one fixed map of its own."""
        recording = torch.is_grad_enabled()
        # Jacobians need autograd, which inference mode turns off for good.
        with torch.inference_mode(False), torch.set_grad_enabled(recording):
            motion = Motion(self.field, y, inputs, self.breaks, *self._span())
            x, (start, end) = motion.state, self._span()
            with without_autocast(x.device):
                if x.numel():
                    step = FixedSteps(end, start, 1, motion.knots)[0]
                    field = _on_rows(partial(motion.between(step.span), end), x.shape)
                    refuse_randomness(field, motion.as_rows(x), "an inverse")
                    refuse_coupling(field, motion.as_rows(x))
                yield motion


def _on_rows(function: Map, shape: torch.Size) -> Map:
    return lambda rows: function(rows.reshape(shape)).reshape(rows.shape)


def kept(states: Iterator[Tensor], keep: list[int]) -> Tensor:
    """Stack the states with the increasing numbers ``keep``, and take no step beyond the last."""
    wanted = set(keep)
    found = [x for number, x in enumerate(islice(states, keep[-1] + 1)) if number in wanted]
    return found[0][None] if len(found) == 1 else torch.stack(found)


def check_record(x: Tensor, evaluations: int) -> None:
    """Refuse a solve whose record for autograd cannot fit; ``x`` is a state that it reached."""
    if x.requires_grad:
        check_states(x, _SAVED_STATES * evaluations, "steps", evaluations * _NODE_BYTES)


def check_states(x: Tensor, count: int, size: str, extra: int = 0) -> None:
    """Refuse to hold ``count`` states like ``x`` if they cannot fit."""
    needed = count * x.numel() * x.element_size() + extra
    if needed > _UNCHECKED_BYTES:
        remedies = [Remedy("take fewer {}", size), Remedy("move fewer samples at once")]
        if extra:
            remedies.append(Remedy("use NeuralODE with {}", "adjoint", True))
        check_fits(f"Keeping {count:,} states {tuple(x.shape)}", needed, remedies, x.device)
