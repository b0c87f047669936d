"""Criteria: what a final state costs in regression, classification and distribution matching."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from kernode.dynamics.holder import as_float_tensor
from kernode.errors import InputError
from kernode.losses import GridMeasure, paired_loss
from kernode.losses.pointwise import cost
from kernode.meanfield import Grid
from kernode.numerics import widened, without_autocast
from kernode.training.matching_outputs import matching_outputs
from kernode.training.problem import Composite
from kernode.training.readout import Readout, discriminant, leading_coordinates, least_squares


class Criterion(ABC):
    """Maps final states ``(P, ...)`` to losses ``(P,)``. By default it pairs and fits nothing."""

    #: Whether ``fit`` gives a read-out, under which held-out rows must then be scored.
    has_readout: ClassVar[bool] = False

    def __call__(self, final: Tensor) -> Tensor:
        return self.score(final, self.fit(final))

    def fit(self, final: Tensor) -> Readout | None:
        """Return the read-out for each final state of the batch, in at least float32."""
        return None

    @abstractmethod
    def score(self, final: Tensor, readout: Any) -> Tensor:
        """Return the losses ``(P,)`` under a read-out that ``fit`` returned."""

    def subset(self, rows: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the criterion for some of the samples."""
        return self

    def composite(self) -> Composite | None:
        """Return the outputs of final states and their loss, if the loss can be taken apart so."""
        return None


class Supervised(Criterion):
    """A criterion that fits a read-out to the final state and then scores it."""

    has_readout = True


@dataclass(frozen=True)
class _Function(Criterion):
    function: Callable[[Tensor], Tensor]

    def score(self, final: Tensor, readout: None) -> Tensor:
        return self.function(final)

    def subset(self, rows: Tensor) -> Callable[[Tensor], Tensor]:
        return self.function


def as_criterion(criterion: Callable[[Tensor], Tensor]) -> Criterion:
    """Wrap a plain callable. It is only ever called: its own ``fit`` or ``score`` is not ours."""
    return criterion if isinstance(criterion, Criterion) else _Function(criterion)


@dataclass(frozen=True)
class Regression(Supervised):
    """The mean of ``ℓ(output − target)`` over paired samples.

    Args:
        targets: ``(M, k)``.
        ell: ``squared``, ``absolute``, or a callable from ``(..., k)`` to ``(...)``.
        ridge: The ridge of a least-squares read-out. With ``None`` there is no read-out, and the
            first ``k`` coordinates are the output.

    Example:
        >>> Regression(torch.ones(4, 1))(torch.zeros(2, 4, 1))
        tensor([1., 1.])
    """

    targets: Tensor
    ell: str | Callable[[Tensor], Tensor] = "squared"
    ridge: float | None = None

    def fit(self, final: Tensor) -> Readout:
        if self.targets.ndim != 2 or len(self.targets) != final.shape[-2]:
            raise InputError(
                f"targets must have shape ({final.shape[-2]}, k), one row for each sample; got "
                f"{tuple(self.targets.shape)}."
            )
        if self.ridge is not None:
            return least_squares(final, self.targets, self.ridge)
        if final.shape[-1] < self.targets.shape[-1]:
            raise InputError("There are more targets than state dimensions. Use a linear read-out.")
        return leading_coordinates(final.shape[-1], self.targets.shape[-1], final)

    def score(self, final: Tensor, readout: Readout) -> Tensor:
        targets = as_float_tensor("targets", self.targets)
        with without_autocast(final.device):
            loss = paired_loss(readout.apply(final), widened(targets), self.ell)
        return loss.to(torch.promote_types(final.dtype, targets.dtype))

    def subset(self, rows: Tensor) -> "Regression":
        return replace(self, targets=self.targets[rows])

    def composite(self) -> Composite | None:
        """The outputs are the residuals ``(P, M k)``, if ``ell`` has slopes to follow."""
        if callable(self.ell) and not _has_slopes(self.ell, widened(self.targets)):
            return None

        def residuals(final: Tensor) -> Tensor:
            fitted = self.fit(final).apply(final)
            return (fitted - as_float_tensor("targets", self.targets).to(fitted)).flatten(-2)

        def outer(flat: Tensor) -> Tensor:
            rows = flat.unflatten(-1, (len(self.targets), -1))
            # A user's ell may hold tensors of the targets' dtype and device.
            rows = rows.to(widened(self.targets)) if callable(self.ell) else rows
            return cost(self.ell, rows).mean(-1)

        return Composite(residuals, outer)


def _has_slopes(ell: Callable[[Tensor], Tensor], targets: Tensor) -> bool:
    """Return whether autograd can trace a user's ``ell``, and finds it anywhere not flat."""
    with torch.inference_mode(False), torch.enable_grad():
        sizes = torch.logspace(-2, 1, 4).to(targets)
        trial = sizes[None, :, None].repeat(1, 1, targets.shape[-1]).requires_grad_()
        try:
            return bool(torch.autograd.grad(cost(ell, trial).sum(), trial)[0].any())
        except Exception:  # The user's code may fail in any way, which the loss will then show.
            return False


@dataclass(frozen=True)
class Classification(Supervised):
    """The cross-entropy of a linear discriminant fitted to the final state.

    Args:
        labels: Class numbers ``(M,)``, from 0.
        classes: The number of classes ``C``.
        ridge: Added to the covariance within classes.
        grid: If given, the state is one density of mass 1 for each class, ``(P, C, *cells)``,
            and ``labels`` only set the classes' shares. Mass that left the grid is charged more
            than any cell costs.

    Example:
        >>> apart = torch.tensor([[[-1.0], [-0.9], [0.9], [1.0]]])
        >>> bool(Classification(torch.tensor([0, 0, 1, 1]), classes=2)(apart) < 1e-6)
        True
    """

    labels: Tensor
    classes: int
    ridge: float = 1e-2
    grid: Grid | None = None

    def fit(self, final: Tensor) -> Readout:
        return discriminant(*self._masses(final), self.ridge)

    def score(self, final: Tensor, readout: Readout) -> Tensor:
        points, mass = self._masses(final)
        costs = -readout.apply(points).log_softmax(-1)
        loss = (mass * costs).sum((-2, -1))
        if self.grid is not None:
            lost = (1 - mass.sum((-2, -1))).clamp_min(0)
            loss = loss + lost * (costs.amax((-2, -1)) + self.classes)
        return loss.to(final.dtype)

    def subset(self, rows: Tensor) -> "Classification":
        return replace(self, labels=self.labels[rows])

    def _masses(self, final: Tensor) -> tuple[Tensor, Tensor]:
        final = widened(final)
        members = torch.nn.functional.one_hot(self.labels, self.classes).to(final)
        if self.grid is None:
            return final, members / len(members)
        points = self.grid.points(dtype=final.dtype, device=final.device).flatten(0, -2)
        cell_mass = final.flatten(-self.grid.dim).mT * self.grid.cell_volume
        return points, cell_mass * members.mean(0)


@dataclass(frozen=True)
class Matching(Criterion):
    """A loss between the final distribution and a target, with no pairing of samples.

    Args:
        target: Any measure of ``kernode.losses``.
        distance: A function such as ``kernode.losses.wasserstein``.
        grid: The grid, if the state is a density.

    Example:
        >>> from kernode.losses import wasserstein
        >>> Matching(torch.ones(4, 1), wasserstein)(torch.zeros(2, 4, 1))
        tensor([1., 1.])
    """

    target: Any
    distance: Callable[[Any, Any], Tensor]
    grid: Grid | None = None

    def score(self, final: Tensor, readout: None) -> Tensor:
        return self.distance(self._measure(final), self.target)

    def composite(self) -> Composite | None:
        """W2 on a line offers quantiles, and the expected squared loss offers positions."""
        return matching_outputs(self.distance, self._measure, self.target)

    def _measure(self, final: Tensor) -> Tensor | GridMeasure:
        return final if self.grid is None else GridMeasure(self.grid, final)
