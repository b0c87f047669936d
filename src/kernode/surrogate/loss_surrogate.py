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
    not_fitted,
)
from kernode.surrogate.design import Box
from kernode.surrogate.kernels import KERNELS
from kernode.surrogate.likelihood import Evidence, FittedProcess
from kernode.surrogate.posterior import group_means, merge_duplicates, plain_tensors

_START_LENGTHS = (0.1, 0.3, 1.0, 3.0)


class _Fit(NamedTuple):
    process: FittedProcess
    values: Tensor
    group: Tensor
    counts: Tensor
    device: torch.device


class LossSurrogate:
    """An exact float64 GP with a constant mean and a length scale for each axis.

    Args:
        lower: The lower bounds ``(n,)``. An axis with ``lower == upper`` is ignored.
        upper: The upper bounds ``(n,)``.
        kernel: One of ``KERNELS``. ``gaussian`` suits smooth losses, the Matérn kernels kinks.
        noise: The standard deviation of the values: 0 interpolates, and ``None`` learns it.

    Example:
        >>> from kernode.surrogate import space_filling
        >>> points = space_filling([0.0, 0.0], [1.0, 2.0], count=20, seed=0)
        >>> gp = LossSurrogate([0.0, 0.0], [1.0, 2.0]).fit(points, points.square().sum(1))
        >>> round(gp.predict(torch.tensor([[0.5, 1.0]])).item(), 3)
        1.25
    """

    def __init__(
        self, lower: Any, upper: Any, *, kernel: str = "gaussian", noise: float | None = 0.0
    ) -> None:
        check_choice("kernel", kernel, KERNELS)
        with plain_tensors():
            self._box = Box(lower, upper)
        if not len(self._box.width):
            raise InputError("Every parameter has lower == upper. Widen at least one bound.")
        self.kernel, self.noise = kernel, None if noise is None else check_noise(noise)
        self._result: _Fit | None = None

    def fit(self, points: Any, values: Any, gradients: Any = None) -> Self:
        """Fit ``values`` ``(N,)``, and any ``gradients`` ``(N, n)``, at ``points`` ``(N, n)``.

        A fit that raises leaves the previous one in place.
        """
        with plain_tensors():
            x, y = check_data(points, values, self._box.dim)
            slopes = None if gradients is None else self._unit_gradients(gradients, x.shape)
            unit = self._box.to_unit(x)
            group, counts = torch.arange(len(y), device="cpu"), torch.ones_like(y)
            if self.noise == 0:
                # An interpolant can take only one value at a point.
                unit, group, counts = merge_duplicates(unit)
            evidence = Evidence(
                self.kernel,
                unit,
                group_means(y, group, counts),
                None if slopes is None else group_means(slopes, group, counts),
                known=torch.full_like(y, self.noise) if self.noise else None,
                patterns=[torch.ones_like(y)] if self.noise is None else [],
            )
            guesses = [evidence.guess(length, error=1e-4) for length in _START_LENGTHS]
            guesses.sort(key=evidence.cost)
            searches = len(guesses) if evidence.rows <= 300 else 1
            found = [evidence.maximise(guess, steps=60) for guess in guesses[:searches]]
            process = evidence.condition(min(found, key=lambda result: result[0])[1])
            self._result = _Fit(process, y, group, counts, device_of(points))
        return self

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
        posterior = process.posterior
        rows = torch.arange(len(posterior.alpha), device="cpu").view(-1, len(counts)).T
        blocks = torch.cholesky_inverse(posterior.factor)[rows[:, :, None], rows[:, None, :]]
        misses = process.scale * torch.linalg.solve(blocks, posterior.alpha[rows, None])[:, 0, 0]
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

    @property
    def _fit(self) -> _Fit:
        if self._result is None:
            raise not_fitted(self)
        return self._result
