"""How a flow changes volume, which turns a base density into the density of its outputs."""

from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from kernode.dynamics.inversion import refuse_step
from kernode.dynamics.probes import Map, jacobians, linearised, wiggle
from kernode.dynamics.runge_kutta import Velocity
from kernode.dynamics.time_grid import Step, Time
from kernode.errors import (
    InputError,
    LimitError,
    Remedy,
    UnsupportedError,
    check_choice,
    check_count,
)
from kernode.limits import check_fits

TRACES = ("exact", "hutchinson")
_LARGEST_EXACT_DIM, _MOST_PROBES, _MOST_TERMS = 1024, 100_000, 200


class Volume:
    """Measures the divergence of a field, or the determinant of a step, on rows ``(N, D)``."""

    def __init__(
        self, rows: Tensor, trace: str, probes: int, generator: torch.Generator | None
    ) -> None:
        check_choice("trace", trace, TRACES)
        probes, dim = check_count("probes", probes, most=_MOST_PROBES), rows.shape[1]
        self.exact, estimate = trace == "exact", Remedy("pass {}", "trace", "hutchinson")
        if self.exact and dim > _LARGEST_EXACT_DIM:
            raise LimitError(
                f"The exact trace takes a backward pass for each of {dim} coordinates, and the "
                f"limit is {_LARGEST_EXACT_DIM}.",
                remedies=[estimate],
            )
        needed = 3 * (dim if self.exact else probes) * rows.numel() * rows.element_size()
        check_fits("The trace", needed, [Remedy("take fewer samples at once")], rows.device)
        if self.exact:
            self.directions = torch.eye(dim, dtype=rows.dtype, device=rows.device)[:, None]
        else:
            # One draw serves the whole solve, which keeps the field smooth in time.
            device = rows.device if generator is None else generator.device
            signs = torch.randint(2, (probes, *rows.shape), generator=generator, device=device)
            self.directions = (2 * signs - 1).to(rows)

    def with_divergence(self, shape: torch.Size, velocity: Velocity) -> Velocity:
        """Extend a field on states of ``shape`` to rows whose last entry sums its divergence."""

        def on_rows(t: Time, rows: Tensor) -> Tensor:
            return velocity(t, rows.reshape(shape)).reshape(rows.shape)

        def extended(t: Time, state: Tensor) -> Tensor:
            value, pull = linearised(partial(on_rows, t), state[:, :-1])
            forms = torch.stack([(pull(v.expand_as(value)) * v).sum(1) for v in self.directions])
            return torch.cat([value, (forms.sum(0) if self.exact else forms.mean(0))[:, None]], 1)

        return extended

    def log_determinant(self, move: Map, x: Tensor, step: Step) -> Tensor:
        """Return ``log det`` of the Jacobian of ``move`` at each row, ``(N,)``."""
        if self.exact:
            sign, size = torch.linalg.slogdet(jacobians(move, x))
            if (folds := (sign <= 0) & x.isfinite().all(1)).any():
                refuse_step(step, folds, "it folds or reverses the space")
            return size
        # log det (I + A) is the trace of A - A²/2 + A³/3 - ..., summed until nothing is left.
        _, pull = linearised(lambda rows: move(rows) - rows, x)
        total, powers = x.new_zeros(len(x)), self.directions
        for order in range(1, _MOST_TERMS):
            powers = torch.stack([-pull(power) for power in powers])
            total = total - (powers * self.directions).sum(2).mean(0) / order
            large = powers.detach().abs().amax((0, 2)) > torch.finfo(x.dtype).eps
            if not large.any():
                break
        else:
            refuse_step(step, large, "the series of Hutchinson's estimate does not converge")
        return total


@torch.no_grad()
def refuse_coupling(function: Map, rows: Tensor) -> None:
    """Raise if one sample's velocity depends on another sample."""
    if len(rows) > 1:
        _, pull = linearised(function, rows.detach() + 1e-3 * wiggle(rows))
        first = (torch.arange(len(rows), device=rows.device) == 0)[:, None]
        if (pull(wiggle(rows) * first)[1:].abs() > 0).any():
            raise UnsupportedError(
                "The field mixes the samples, as batch normalisation does in training, so no "
                "sample has an inverse or a density of its own. Call eval()."
            )


def base_log_prob(base: Distribution, x: Tensor, samples: torch.Size) -> Tensor:
    """Return the log density ``samples`` of ``x``; a base of scalars applies to each coordinate."""
    event = x.shape[len(samples) :]
    if not callable(getattr(base, "log_prob", None)):
        raise InputError(f"base must be a torch distribution, not {type(base).__name__}.")
    own = tuple(getattr(base, "event_shape", ()))
    if own == (event.numel(),):
        x = x.reshape(*samples, *own)
    wrong = InputError(
        f"base must be a distribution over {tuple(event)}, as one sample is; its events are {own} "
        f"and its batch is {tuple(getattr(base, 'batch_shape', ()))}."
    )
    try:
        shape = torch.broadcast_shapes(x.shape, (*getattr(base, "batch_shape", ()), *own))
    except RuntimeError:
        raise wrong from None
    if shape != x.shape or x.shape[x.ndim - len(own) :] != own or len(own) > len(event):
        raise wrong
    inside = _inside_support(base, x)
    if inside is None or inside.all():
        return base.log_prob(x).reshape(*samples, -1).sum(-1)
    # A point that came from outside the support has no density; torch would raise instead.
    marks = inside.reshape(*inside.shape, *[1] * (x.ndim - inside.ndim))
    with torch.random.fork_rng([x.device] if x.is_cuda else []):
        logs = base.log_prob(x.where(marks, base.sample().to(x))).where(inside, -torch.inf)
    unknown = x.reshape(*samples, -1).isnan().any(-1)
    return logs.reshape(*samples, -1).sum(-1).where(~unknown, torch.nan)


def _inside_support(base: Distribution, x: Tensor) -> Tensor | None:
    try:
        return None if base.support is None else base.support.check(x)
    except (AttributeError, NotImplementedError):
        return None
