"""A GP model of a loss over a box, with scaled inputs and learned length scales."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from kernode.errors import InputError, check_choice
from kernode.surrogate.checks import (
    as_double,
    check_data,
    check_finite,
    check_noise,
    check_query,
    check_size,
    device_of,
)
from kernode.surrogate.design import Box
from kernode.surrogate.fitted import Fitted, rounding, tolerance, warn_of_miss
from kernode.surrogate.kernels import KERNELS
from kernode.surrogate.lengths import GROSS_MISS, REMEDY, interpolating, most_likely
from kernode.surrogate.likelihood import Evidence, FittedProcess
from kernode.surrogate.posterior import group_means, merge_duplicates, plain_tensors
from kernode.surrogate.shared_evidence import SharedEvidence, output_ranges

# As a share of the points' extent.
_NEAR_REPEAT = 1e-6


class _Fit(NamedTuple):
    process: FittedProcess
    values: Tensor
    group: Tensor
    counts: Tensor
    device: torch.device


class LossSurrogate(Fitted[_Fit]):
    """An exact float64 GP with a constant mean and a length scale for each axis.

    It fits losses ``(N,)``, or outputs ``(N, m)`` that share the length scales. For outputs, the
    members that describe a value have one more axis, ``m``, at the end.

    Assigning to ``kernel`` or ``noise`` fits the same data again.

    Args:
        lower: The lower bounds ``(n,)``. An axis with ``lower == upper`` is ignored.
        upper: The upper bounds ``(n,)``.
        outer: The loss of outputs, ``(..., m)`` to ``(...)``. With it, ``predict``, ``variance``
            and ``leave_one_out`` are those of that loss.
        kernel: One of ``KERNELS``. ``gaussian`` suits smooth losses, the Matérn kernels kinks.
        noise: The standard deviation of the values: 0 interpolates, or warns with the residual
            where it cannot, and ``None`` learns it.

    Example:
        >>> from kernode.surrogate import space_filling
        >>> points = space_filling([0.0, 0.0], [1.0, 2.0], count=20, seed=0)
        >>> gp = LossSurrogate([0.0, 0.0], [1.0, 2.0]).fit(points, points.square().sum(1))
        >>> round(gp.predict(torch.tensor([[0.5, 1.0]])).item(), 3)
        1.25
        >>> gp = LossSurrogate([0.0, 0.0], [1.0, 2.0], outer=lambda y: y.square().sum(-1))
        >>> round(gp.fit(points, points).predict(torch.tensor([[0.5, 1.0]])).item(), 3)
        1.25
    """

    kernel: str
    noise: float | None
    outer: Callable[[Tensor], Tensor] | None = None
    _SETTINGS = ("kernel", "noise")

    def __init__(
        self,
        lower: Any,
        upper: Any,
        *,
        outer: Callable[[Tensor], Tensor] | None = None,
        kernel: str = "gaussian",
        noise: float | None = 0.0,
    ) -> None:
        if outer is not None and not callable(outer):
            raise InputError(f"outer must be callable, not {type(outer).__name__}.")
        self.outer, self.kernel, self.noise = outer, kernel, noise
        with plain_tensors():
            self._box = Box(lower, upper)
        if not len(self._box.width):
            raise InputError("Every parameter has lower == upper. Widen at least one bound.")

    def _checked(self, name: str, value: Any) -> Any:
        if name == "noise":
            return None if value is None else check_noise(value)
        check_choice("kernel", value, KERNELS)
        return value

    def fit(self, points: Any, values: Any, gradients: Any = None) -> Self:
        """Fit ``values`` ``(N,)``, and any ``gradients`` ``(N, n)``, at ``points`` ``(N, n)``.

        ``values`` may instead be outputs ``(N, m)``, without gradients.

        The data are copied and detached. A fit that raises leaves the previous one in place.
        """
        with plain_tensors():
            x, y = check_data(points, values, self._box.dim, outputs=True)
            if y.ndim == 2 and gradients is not None:
                raise InputError("gradients go with losses (N,), not with outputs. Drop them.")
            if y.ndim == 1 and self.outer is not None:
                raise InputError("With outer, fit takes the outputs (N, m), not their losses.")
            slopes = None if gradients is None else self._unit_gradients(gradients, x.shape)
            allowed = [tolerance(y, values)]
            if y.ndim == 2:
                allowed = (1e-6 * output_ranges(y) + rounding(values) * y.abs().amax(0)).tolist()
            if slopes is not None:
                by_slope = tolerance(torch.cat([slopes, -slopes]), gradients)
                allowed += [max(by_slope, allowed[0])] * slopes.shape[1]
            data = self._box.to_unit(x), y, slopes, y.new_tensor(allowed)
        return self._adopt(*data, device_of(points, values, gradients))

    def _condition(
        self, unit: Tensor, y: Tensor, slopes: Tensor | None, allowed: Tensor, device: torch.device
    ) -> _Fit:
        table = y.view(len(y), -1) if slopes is None else torch.cat([y[:, None], slopes], dim=1)
        if self.noise != 0:
            process = most_likely(self._evidence(unit, table, y.ndim == 2), unit)
            return _Fit(process, y, torch.arange(len(y)), y.new_ones(len(y)), device)
        # An interpolant takes one value at a point. Near-repeats that cannot all be met are
        # averaged too, or they would spoil the fit everywhere.
        size, extent = 0, float((unit.amax(0) - unit.amin(0)).max())
        for reach in (0.0, _NEAR_REPEAT * extent):
            distinct, group, counts = merge_duplicates(unit, reach)
            if len(distinct) == size:
                break
            size, means = len(distinct), group_means(table, group, counts)
            evidence = self._evidence(distinct, means, y.ndim == 2)
            process = interpolating(evidence, distinct, allowed.repeat_interleave(size))
            misses = evidence.misses(process).view(-1, size).T
            if (misses.abs() <= GROSS_MISS * allowed).all():
                break
        misses = table - (means - misses)[group]
        if slopes is None:
            warn_of_miss("values", misses, allowed, REMEDY)
        elif not warn_of_miss("values", misses[:, 0], allowed[0], REMEDY):
            width = self._box.width
            warn_of_miss("gradients", misses[:, 1:] / width, allowed[1:] / width, REMEDY)
        return _Fit(process, y, group, counts, device)

    def _evidence(self, points: Tensor, table: Tensor, outputs: bool) -> Evidence:
        if outputs:
            return SharedEvidence(self.kernel, points, table, self.noise)
        values, slopes = table[:, 0], table[:, 1:] if table.shape[1] > 1 else None
        known = torch.full_like(values, self.noise) if self.noise else None
        patterns = [torch.ones_like(values)] if self.noise is None else []
        return Evidence(self.kernel, points, values, slopes, known, patterns)

    def _unit_gradients(self, gradients: Any, shape: torch.Size) -> Tensor:
        slopes = as_double("gradients", gradients)
        if slopes.shape != shape:
            raise InputError(
                f"gradients must have the points' shape, {tuple(shape)}; got {tuple(slopes.shape)}."
            )
        check_size(shape[0] * (1 + len(self._box.width)))
        check_finite("gradients", slopes[:, self._box.free])
        return slopes[:, self._box.free] * self._box.width

    def predict(self, query: Any) -> Tensor:
        """Return the float64 posterior mean ``(Q,)`` at ``query`` ``(Q, n)``, differentiably."""
        return self._loss(self.predict_outputs(query))

    def predict_outputs(self, query: Any) -> Tensor:
        """Return the posterior mean ``(Q, m)`` of the outputs, without applying ``outer``."""
        process = self._fit.process
        mean = process.posterior.mean(self._unit(query))
        return _beside(process.offset, mean) + _beside(process.scale, mean) * mean

    def _loss(self, outputs: Tensor) -> Tensor:
        if self.outer is None:
            return outputs
        losses = self.outer(outputs)
        if not isinstance(losses, Tensor) or losses.shape != outputs.shape[:-1]:
            raise InputError("outer must map a tensor (..., m) to a tensor (...).")
        return losses

    def variance(self, query: Any) -> Tensor:
        """Return the posterior variance ``(Q,)`` of the loss itself, without the noise.

        With ``outer`` it is to first order, for outputs as correlated as the data show.
        """
        process = self._fit.process
        posterior = process.posterior
        share = posterior.variance(self._unit(query))
        if self._fit.values.ndim == 1:
            return process.scale**2 * share
        if self.outer is None:
            return process.scale.to(share) ** 2 * share[..., None]
        slopes = torch.func.grad(lambda y: self._loss(y).sum())(self.predict_outputs(query))
        white = posterior.factor.T @ posterior.alpha * process.scale
        return (slopes @ white.T.to(slopes)).square().mean(-1) * share

    def leave_one_out(self) -> Tensor:
        """Return each value less its prediction from the other points, ``(N,)``.

        A point's gradient is left out with its value, as are its repeats when ``noise`` is 0.
        The mean and the length scales stay as fitted.
        """
        process, values, group, counts, device = self._fit
        misses = process.scale * process.posterior.leave_one_out(len(counts))
        guesses = (group_means(values, group, counts) - misses)[group]
        return self._loss(values.to(device)) - self._loss(guesses.to(device))

    @property
    def loo_error(self) -> float:
        """The root mean square of ``leave_one_out()``, in the loss's units."""
        return float(self.leave_one_out().square().mean().sqrt())

    @property
    def mean(self) -> Any:
        """The constant prior mean."""
        return self._reported(self._fit.process.offset)

    @property
    def alpha(self) -> Tensor:
        """The coefficients ``(N,)`` in ``mean + Σ αₙ k(x, xₙ)``, where ``k(x, x) = 1``.

        With gradients they are ``(N, 1 + n)``: column ``1 + j`` multiplies ``∂k/∂xₙⱼ``.
        """
        process, values, group, counts, device = self._fit
        if values.ndim == 2:
            return (process.scale * process.posterior.alpha / counts[:, None])[group].to(device)
        table = (process.scale * process.posterior.alpha.view(-1, len(counts)) / counts).T[group]
        if table.shape[1] == 1:
            return table[:, 0].to(device)
        by_axis = table.new_zeros(len(table), self._box.dim)
        by_axis[:, self._box.free] = table[:, 1:] * self._box.width
        return torch.cat([table[:, :1], by_axis], dim=1).to(device)

    @property
    def rkhs_norm(self) -> Any:
        """The norm of ``predict − mean`` in the Hilbert space of ``k``."""
        process = self._fit.process
        return self._reported(process.scale * process.posterior.rkhs_norm)

    @property
    def length_scales(self) -> Tensor:
        """The length scales ``(n,)`` in the parameters' units; infinite for a fixed one."""
        lengths = torch.full_like(self._box.lower, torch.inf)
        lengths[self._box.free] = self._fit.process.posterior.lengths * self._box.width
        return lengths.to(self._fit.device)

    @property
    def fitted_noise(self) -> Any:
        """The standard deviation that the fit allows each value, the nugget included."""
        process = self._fit.process
        return self._reported(process.scale * float(process.posterior.diagonal[0].sqrt()))

    def _reported(self, figure: float | Tensor) -> float | Tensor:
        return figure.to(self._fit.device, copy=True) if isinstance(figure, Tensor) else figure

    def _unit(self, query: Any) -> Tensor:
        return self._box.to_unit(check_query(query, self._box.dim))


def _beside(figure: float | Tensor, other: Tensor) -> float | Tensor:
    return figure.to(other) if isinstance(figure, Tensor) else figure
