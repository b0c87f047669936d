"""A GP model of a loss over a box, with scaled inputs and learned length scales."""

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
from kernode.surrogate.fitted import Fitted, tolerance, warn_of_miss
from kernode.surrogate.kernels import KERNELS
from kernode.surrogate.lengths import GROSS_MISS, REMEDY, interpolating, most_likely
from kernode.surrogate.likelihood import Evidence, FittedProcess
from kernode.surrogate.posterior import group_means, merge_duplicates, plain_tensors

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

    Assigning to ``kernel`` or ``noise`` fits the same data again.

    Args:
        lower: The lower bounds ``(n,)``. An axis with ``lower == upper`` is ignored.
        upper: The upper bounds ``(n,)``.
        kernel: One of ``KERNELS``. ``gaussian`` suits smooth losses, the Matérn kernels kinks.
        noise: The standard deviation of the values: 0 interpolates, or warns with the residual
            where it cannot, and ``None`` learns it.

    Example:
        >>> from kernode.surrogate import space_filling
        >>> points = space_filling([0.0, 0.0], [1.0, 2.0], count=20, seed=0)
        >>> gp = LossSurrogate([0.0, 0.0], [1.0, 2.0]).fit(points, points.square().sum(1))
        >>> round(gp.predict(torch.tensor([[0.5, 1.0]])).item(), 3)
        1.25
    """

    kernel: str
    noise: float | None
    _SETTINGS = ("kernel", "noise")

    def __init__(
        self, lower: Any, upper: Any, *, kernel: str = "gaussian", noise: float | None = 0.0
    ) -> None:
        self.kernel, self.noise = kernel, noise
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

        The data are copied and detached. A fit that raises leaves the previous one in place.
        """
        with plain_tensors():
            x, y = check_data(points, values, self._box.dim)
            slopes = None if gradients is None else self._unit_gradients(gradients, x.shape)
            allowed = [tolerance(y, values)]
            if slopes is not None:
                by_slope = tolerance(torch.cat([slopes, -slopes]), gradients)
                allowed += [max(by_slope, allowed[0])] * slopes.shape[1]
            data = self._box.to_unit(x), y, slopes, y.new_tensor(allowed)
        return self._adopt(*data, device_of(points, values, gradients))

    def _condition(
        self, unit: Tensor, y: Tensor, slopes: Tensor | None, allowed: Tensor, device: torch.device
    ) -> _Fit:
        table = y[:, None] if slopes is None else torch.cat([y[:, None], slopes], dim=1)
        if self.noise != 0:
            process = most_likely(self._evidence(unit, table), unit)
            return _Fit(process, y, torch.arange(len(y)), torch.ones_like(y), device)
        # An interpolant takes one value at a point. Near-repeats that cannot all be met are
        # averaged too, or they would spoil the fit everywhere.
        size, extent = 0, float((unit.amax(0) - unit.amin(0)).max())
        for reach in (0.0, _NEAR_REPEAT * extent):
            distinct, group, counts = merge_duplicates(unit, reach)
            if len(distinct) == size:
                break
            size, means = len(distinct), group_means(table, group, counts)
            evidence = self._evidence(distinct, means)
            process = interpolating(evidence, distinct, allowed.repeat_interleave(size))
            misses = evidence.misses(process).view(-1, size).T
            if (misses.abs() <= GROSS_MISS * allowed).all():
                break
        misses = table - (means - misses)[group]
        if not warn_of_miss("values", misses[:, 0], allowed[0], REMEDY) and slopes is not None:
            width = self._box.width
            warn_of_miss("gradients", misses[:, 1:] / width, allowed[1:] / width, REMEDY)
        return _Fit(process, y, group, counts, device)

    def _evidence(self, points: Tensor, table: Tensor) -> Evidence:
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
        process = self._fit.process
        return process.offset + process.scale * process.posterior.mean(self._unit(query))

    def variance(self, query: Any) -> Tensor:
        """Return the posterior variance ``(Q,)`` of the loss itself, without the noise."""
        process = self._fit.process
        return process.scale**2 * process.posterior.variance(self._unit(query))

    def leave_one_out(self) -> Tensor:
        """Return each value less its prediction from the other points, ``(N,)``.

        A point's gradient is left out with its value, as are its repeats when ``noise`` is 0.
        The mean and the length scales stay as fitted.
        """
        process, values, group, counts, device = self._fit
        misses = process.scale * process.posterior.leave_one_out(len(counts))
        return (values - (group_means(values, group, counts) - misses)[group]).to(device)

    @property
    def loo_error(self) -> float:
        """The root mean square of ``leave_one_out()``, in the loss's units."""
        return float(self.leave_one_out().square().mean().sqrt())

    @property
    def mean(self) -> float:
        """The constant prior mean."""
        return self._fit.process.offset

    @property
    def alpha(self) -> Tensor:
        """The coefficients ``(N,)`` in ``mean + Σ αₙ k(x, xₙ)``, where ``k(x, x) = 1``.

        With gradients they are ``(N, 1 + n)``: column ``1 + j`` multiplies ``∂k/∂xₙⱼ``.
        """
        process, _, group, counts, device = self._fit
        table = (process.scale * process.posterior.alpha.view(-1, len(counts)) / counts).T[group]
        if table.shape[1] == 1:
            return table[:, 0].to(device)
        by_axis = table.new_zeros(len(table), self._box.dim)
        by_axis[:, self._box.free] = table[:, 1:] * self._box.width
        return torch.cat([table[:, :1], by_axis], dim=1).to(device)

    @property
    def rkhs_norm(self) -> float:
        """The norm of ``predict − mean`` in the Hilbert space of ``k``."""
        process = self._fit.process
        return process.scale * process.posterior.rkhs_norm

    @property
    def length_scales(self) -> Tensor:
        """The length scales ``(n,)`` in the parameters' units; infinite for a fixed one."""
        lengths = torch.full_like(self._box.lower, torch.inf)
        lengths[self._box.free] = self._fit.process.posterior.lengths * self._box.width
        return lengths.to(self._fit.device)

    @property
    def fitted_noise(self) -> float:
        """The standard deviation that the fit allows each value, the nugget included."""
        process = self._fit.process
        return process.scale * float(process.posterior.diagonal[0].sqrt())

    def _unit(self, query: Any) -> Tensor:
        return self._box.to_unit(check_query(query, self._box.dim))
