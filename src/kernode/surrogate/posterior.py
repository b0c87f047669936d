"""A GPyTorch ``ExactGP`` with fixed hyperparameters, conditioned on data."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import gpytorch
import torch
from torch import Tensor

from kernode.errors import DivergenceError, UnsupportedError
from kernode.numerics import is_recording, transforms
from kernode.surrogate.kernels import VALUE, Sites, covariance, squared_distances


@contextmanager
def exact_algebra() -> Iterator[None]:
    """Switch off GPyTorch's approximations, floors and jitter, for this block only."""
    settings = gpytorch.settings
    with ExitStack() as stack:
        for setting in (
            settings.fast_computations(False, False, False),
            settings.fast_pred_var(False),
            settings.lazily_evaluate_kernels(False),
            settings.min_fixed_noise(double_value=0.0),
            settings.min_variance(double_value=0.0),
            settings.debug(False),
        ):
            stack.enter_context(setting)
        yield


@contextmanager
def plain_tensors() -> Iterator[None]:
    """Make CPU tensors that later gradients can pass through, even inside ``inference_mode``."""
    if is_recording() or transforms():
        raise UnsupportedError(
            "A surrogate cannot be built or fitted, nor minimize run, under torch.func, export or "
            "jit.trace: the result would ignore changes in the data. Fit it outside, and "
            "transform only predict or variance."
        )
    # A device context slows every operation, so it is entered only against another one.
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with torch.inference_mode(False), torch.no_grad(), on_cpu:
        yield


class _Kernel(gpytorch.kernels.Kernel):
    """Reads each input as a point followed by the axis of the derivative observed there."""

    def __init__(self, name: str, lengths: Tensor) -> None:
        super().__init__()
        self.name = name
        self.register_buffer("lengths", lengths)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: object) -> Tensor:
        matrix = covariance(self.name, _unpack(x1), _unpack(x2), self.lengths)
        return matrix.diagonal() if diag else matrix


def pack(sites: Sites) -> Tensor:
    """Return the sites as inputs ``(R, n + 1)`` of the ``ExactGP``."""
    points, axes = sites
    column = points.new_full((len(points),), VALUE) if axes is None else axes.to(points)
    return torch.cat([points, column[:, None]], dim=1)


def _unpack(rows: Tensor) -> Sites:
    axes = rows[:, -1].long()
    return Sites(rows[:, :-1], axes if bool((axes != VALUE).any()) else None)


class _Process(gpytorch.models.ExactGP):
    def __init__(self, kernel: _Kernel, sites: Sites, targets: Tensor, diagonal: Tensor) -> None:
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(diagonal)
        super().__init__(pack(sites), targets, likelihood)
        self.kernel = kernel

    def forward(self, rows: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(
            rows.new_zeros(len(rows)), self.kernel(rows)
        )


def factorise(prior: Tensor, diagonal: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Cholesky factor of ``prior + diag(diagonal)``, and the diagonal that it needed."""
    for power in range(-14, 0):
        factor, failed = torch.linalg.cholesky_ex(prior + torch.diag(diagonal))
        if not failed:
            return factor, diagonal
        diagonal = diagonal + 10.0**power * prior.diagonal()
    raise DivergenceError("The kernel matrix is not finite. Rescale the points and the values.")


class Posterior:
    """A zero-mean, unit-variance GP, given ``targets`` whose errors have variances ``diagonal``.

    Targets ``(R, m)`` are outputs that share the kernel; means then have a last axis ``m``.

    GPyTorch conditions it once. Queries then use the coefficients and the Cholesky factor
    directly, because a call through the model costs about a hundred times the sum itself.

    Attributes:
        model: The ``ExactGP``.
        diagonal: The variances used; larger than those given only if rounding demanded it.
        factor: The Cholesky factor of the kernel matrix with that diagonal.
        alpha: The coefficients of the posterior mean.
        fitted: The posterior mean of each observation.
    """

    def __init__(
        self, kernel: str, lengths: Tensor, sites: Sites, targets: Tensor, diagonal: Tensor
    ) -> None:
        self.kernel, self.lengths, self.sites = kernel, lengths, sites
        prior = covariance(kernel, sites, sites, lengths)
        # Settled here, because GPyTorch answers a failed factorisation with 1e-8 or more.
        _, self.diagonal = factorise(prior, diagonal)
        with exact_algebra():
            self.model = _Process(_Kernel(kernel, lengths), sites, targets.t(), self.diagonal)
            observed = self.model.likelihood(self.model(*self.model.train_inputs))
            self.factor: Tensor = observed.lazy_covariance_matrix.cholesky().to_dense()
        self.model.eval()
        columns = targets.reshape(len(targets), -1)
        self.alpha = torch.cholesky_solve(columns, self.factor).reshape(targets.shape)
        self.fitted = prior @ self.alpha

    @property
    def rkhs_norm(self) -> Any:
        """The norm ``√(αᵀKα)`` of the posterior mean: a float, or ``(m,)``."""
        norms = torch.linalg.vecdot(self.alpha, self.fitted, dim=0).clamp_min(0).sqrt()
        return norms if norms.ndim else float(norms)

    def leave_one_out(self, count: int) -> Tensor:
        """Return the miss at each of ``count`` points if all its observations are left out."""
        rows = torch.arange(len(self.alpha), device="cpu").view(-1, count).T
        blocks = torch.cholesky_inverse(self.factor)[rows[:, :, None], rows[:, None, :]]
        misses = torch.linalg.solve(blocks, self.alpha.reshape(len(self.alpha), -1)[rows])[:, 0]
        return misses.reshape(count, *self.alpha.shape[1:])

    def cross(self, query: Tensor) -> Tensor:
        """Return the prior covariance ``(Q, R)`` of values at ``query`` with the observations."""
        points, axes = self.sites
        sites = Sites(points.to(query), None if axes is None else axes.to(query.device))
        return covariance(self.kernel, Sites(query), sites, self.lengths.to(query))

    def mean(self, query: Tensor) -> Tensor:
        """Return the posterior mean ``(...)`` at ``query`` ``(..., n)``."""
        alpha = self.alpha.to(query)
        if not is_recording() and query.ndim == 2 and len(query) <= _CHUNK:
            return self.cross(query) @ alpha
        means = torch.cat([self.cross(q) @ alpha for q in _chunks(query)])
        return means.view(query.shape[:-1] + alpha.shape[1:])

    def whitened(self, query: Tensor) -> Tensor:
        """Return ``V`` ``(R, Q)``: the posterior covariance is the prior's less ``VᵀV``."""
        return torch.linalg.solve_triangular(
            self.factor.to(query), self.cross(query).T, upper=False
        )

    def variance(self, query: Tensor) -> Tensor:
        """Return the posterior variance ``(...)`` at ``query`` ``(..., n)``."""
        explained = torch.cat([self.whitened(q).square().sum(0) for q in _chunks(query)])
        return (1 - explained).clamp_min(0).view(query.shape[:-1])


_CHUNK = 2048


def _chunks(query: Tensor) -> tuple[Tensor, ...]:
    rows = query.reshape(-1, query.shape[-1])
    # A recording would fix the number of chunks to the example's.
    return (rows,) if is_recording() else rows.split(_CHUNK)


def merge_duplicates(points: Tensor, reach: float = 0.0) -> tuple[Tensor, Tensor, Tensor]:
    """Return the distinct points, the index among them of each given one, and their counts.

    A point within ``reach`` of an earlier one counts as a repeat of it.
    """
    if reach:
        points = points[(squared_distances(points, points) <= reach**2).byte().argmax(1)]
    distinct, group, counts = torch.unique(points, dim=0, return_inverse=True, return_counts=True)
    return distinct, group, counts.to(points)


def group_means(data: Tensor, group: Tensor, counts: Tensor) -> Tensor:
    """Average the rows of ``data`` that ``merge_duplicates`` grouped."""
    sums = data.new_zeros(len(counts), *data.shape[1:]).index_add_(0, group, data)
    return sums / counts.view(-1, *[1] * (data.ndim - 1))
