"""From samples to a model in one call."""

import math
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

from torch import Tensor, nn

from kernode.dynamics import MLPField
from kernode.populations.flow import PopulationFlow
from kernode.populations.matching import MatchingTrainer
from kernode.populations.objective import PopulationObjective
from kernode.populations.paths import Paths
from kernode.training import ModuleSpace, Trainer
from kernode.training.base import Callback, derive_seed
from kernode.training.bound_field import is_plain_network, twin
from kernode.training.construction import construct

DEPTH = 3
_PROBED_ROWS = 256


def fit(
    samples: Sequence[Tensor],
    times: Sequence[float] | None = None,
    *,
    field: nn.Module | None = None,
    trainer: Trainer | None = None,
    seed: int = 0,
    callback: Callback | None = None,
    **coupling: Any,
) -> PopulationFlow:
    """Fit one field that carries each of the unpaired ``samples`` onto the next.

    Args:
        samples: Two or more samples ``(M, d)``, of any sizes.
        times: Their increasing times; 0, 1, 2, ... if not given.
        field: A module ``f(t, x)`` to start from, which is left as it is. The default is an
            ``MLPField`` with three hidden layers of 64, or more in many dimensions.
        trainer: ``MatchingTrainer()`` if not given; any trainer but MPC will do.
        seed: Fixes the coupling, the default field and the batches.
        callback: Receives the trainer's progress.
        coupling: The other arguments of ``Paths.through``, such as ``bend=True``.

    Example:
        >>> import torch
        >>> x = torch.linspace(-1, 1, 50)[:, None]
        >>> model = fit([x, 2 * x + 5], times=[10, 20], trainer=MatchingTrainer(100))
        >>> model.move(torch.tensor([[0.5]]), 10, 20).round(decimals=1)
        tensor([[6.]])
    """
    paths = Paths.through(samples, times, seed=seed, **coupling)
    points, clock = paths.points, paths.frame.clock.tolist()
    if field is None:
        dim = points.shape[1]
        sizes = {"dim": dim, "width": default_width(dim), "depth": DEPTH, "time_dependent": True}
        field = construct(MLPField, sizes, derive_seed(seed, 3), points.dtype)
    space = ModuleSpace(deepcopy(field).to(points), t_start=clock[0], t_final=clock[-1])
    objective = PopulationObjective(space, paths)
    result = (trainer or MatchingTrainer()).fit(objective, seed=seed, callback=callback)
    return model_of(objective, result.x)


def default_width(dim: int) -> int:
    """Return 64 units, or more where so few could not carry ``dim`` coordinates."""
    return min(64 * math.ceil(dim / 32), 512)


def model_of(
    objective: PopulationObjective, x: Tensor, settle: bool = True, **names: Any
) -> PopulationFlow:
    """Return the model of the parameters ``x`` ``(n,)``, which a module's space writes in.

    With ``settle`` it takes as many steps as accuracy needs, and else those of the objective.
    """
    space, paths = objective.space, objective.paths
    if not isinstance(space, ModuleSpace) or space.pieces > 1:
        field = objective.field(x)
    elif is_plain_network(field := space.assign(x).requires_grad_(False)):
        # Rows move in float64, whatever the precision of training.
        field = twin(field, {id(p): nn.Parameter(p.double(), False) for p in field.parameters()})
    model = PopulationFlow(field, paths.frame, objective.steps, objective.method, **names)
    if settle:
        model.settle_steps(paths.points[paths.chains[:_PROBED_ROWS, 0]])
    return model
