"""From a table's columns to the flow's state: scaling, then projection or padding."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kernode.app import branching, defaults, fields, sizes
from kernode.app.schema import Config, keys
from kernode.app.summary import some
from kernode.data import Scaler, constant_columns
from kernode.errors import DataError
from kernode.training.readout import least_squares

log = logging.getLogger(__name__)
KEYS = keys("model", "extra_dims max_dims") | {"data.scale"}
_FARTHEST = 5.0


@dataclass(frozen=True)
class Encoder:
    """The map ``x ↦ scaler(x) @ lift`` from ``(M, columns)`` to ``(M, d)``.

    The state of branches has ``branch_dims`` more coordinates, which they add themselves.
    """

    scaler: Scaler
    lift: Tensor
    branch_dims: int = 0

    def __call__(self, x: Tensor) -> Tensor:
        return self.scaler(x) @ self.lift

    def parts(self) -> dict[str, Any]:
        """Return the arguments that make a ``Predictor`` encode as this does."""
        lift = torch.nn.functional.pad(self.lift, (0, self.branch_dims))
        return {"mean": self.scaler.mean, "scale": self.scaler.scale, "lift": lift}


def fit_scaler(values: Tensor, enabled: bool) -> Scaler:
    """Return the scaler that standardises ``values`` ``(M, k)``, or one that changes nothing."""
    if enabled:
        return Scaler.fit(values).to(values.device)
    return Scaler(torch.zeros_like(values[0]), torch.ones_like(values[0]))


def fit_encoder(config: Config, names: Sequence[str], x: Tensor, y: Tensor) -> Encoder:
    """Fit to the training inputs ``x``, and complete the config for the state that results.

    The outputs ``y`` ``(M, k)`` guide any projection.
    """
    if config.model.field != "layer" and not fields.takes(config, "dim"):
        # A class that is not told the state's width was written for the table's.
        defaults.fill(config, {"model.extra_dims": 0, "model.max_dims": len(names)})
    if branched := branching.settle(config, len(x)):
        defaults.fill(config, {"model.extra_dims": branching.extra_dims(config, *y.shape)})
    defaults.fill_plain(config, "model.max_dims", "model.extra_dims")
    constant = constant_columns(x)
    if len(constant) == len(names):
        raise DataError(
            f"Every input ({some(names)}) is constant over the training rows, so there is "
            "nothing to learn from. Choose other data.inputs."
        )
    if constant:
        log.warning("Ignoring the constant inputs: %s.", some([names[i] for i in constant]))
    scaler = fit_scaler(x, config.data.scale)
    varying = [index for index in range(len(names)) if index not in constant]
    lift = torch.eye(len(names)).to(x)[:, varying]
    if branched:
        # Standardised, a rare category or a pixel that is nearly always blank would dwarf the rest.
        lift = lift / (scaler(x).abs().amax(0)[varying] / _FARTHEST).clamp_min(1)
    if len(varying) > (largest := config.model.max_dims or len(varying)):
        project = _unwhitened_directions if branched else informative_directions
        lift = lift @ project(scaler(x) @ lift, y, largest)
        log.info(
            "Projected %d inputs onto %d directions (model.max_dims).", len(varying), lift.shape[1]
        )
    extra = config.model.extra_dims or 0
    if branched:
        sizes.check_rows(config, len(x), lift.shape[1], "model.max_dims")
        return Encoder(scaler, lift, extra)
    dim = lift.shape[1] + extra
    sizes.check_rows(config, len(x), dim, "model.extra_dims", "model.max_dims")
    if config.model.field == "layer":
        # Adam moves each entry of w alike, so a step's effect on the field grows with dim.
        defaults.fill(config, {"trainer.learning_rate": min(0.05, 0.2 / dim)})
    defaults.complete(config, dim, len(x))
    return Encoder(scaler, torch.nn.functional.pad(lift, (0, extra)))


def informative_directions(x: Tensor, y: Tensor, count: int) -> Tensor:
    """Return up to ``count`` columns: what a linear model of ``y`` uses, then principal axes."""
    x = x - x.mean(0)
    weight = least_squares(x, y, ridge=1e-2).weight
    used = weight @ _principal_axes(x @ weight, count, floor=1e-6)
    rest = torch.eye(x.shape[1]).to(x) - used @ ((x @ used).mT @ x / len(x))
    others = _principal_axes(x @ rest, count - used.shape[1], floor=1e-6 * float(x.std()))
    return torch.cat([used, rest @ others], dim=1)


def _unwhitened_directions(x: Tensor, y: Tensor, count: int) -> Tensor:
    """Likewise, but faint axes stay faint, so that a penalty on ``w`` holds their noise down."""
    # With few rows, a linear model has seen the targets too well for validation to mean anything.
    directions = informative_directions(x, y * (len(x) > 5 * x.shape[1]), count)
    directions = directions / directions.norm(dim=0)
    return directions / (x @ directions).var(0).mean().sqrt()


def _principal_axes(centred: Tensor, count: int, floor: float) -> Tensor:
    """Return up to ``count`` axes with a spread above ``floor``, scaled to give unit variance."""
    variances, axes = torch.linalg.eigh(centred.mT @ centred / len(centred))
    spreads, axes = variances.flip(0)[:count].clamp_min(0).sqrt(), axes.flip(1)[:, :count]
    return axes[:, spreads > floor] / spreads[spreads > floor]
