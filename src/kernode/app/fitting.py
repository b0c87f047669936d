"""From a config to a trained control: the steps that all training experiments share."""

import logging
import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from kernode.app import flows, run_folder, sizes
from kernode.app.figures.training import draw_training
from kernode.app.run import Run
from kernode.app.sampled_loss import sampling_noise, true_objective
from kernode.app.schema import Config, keys
from kernode.app.trainers import Work, dimension, recipe
from kernode.app.verdicts import warn_on_bounds
from kernode.dynamics import Trajectory
from kernode.dynamics.neural_ode import ADAPTIVE_METHODS
from kernode.errors import DivergenceError, InputError
from kernode.training import ControlSpace, DensityFlow, FlowObjective, MPCTrainer, Result
from kernode.training.base import generator
from kernode.training.bound_field import is_plain_network
from kernode.training.module_space import ModuleSpace
from kernode.training.space import Space

log = logging.getLogger(__name__)
# A larger module's parameters are in model.pt alone.
_MOST_LISTED = 200


def reads(config: Config) -> set[str]:
    """Return the dotted keys that the model, the trainer and the loss read."""
    loss = keys("loss", "name samples repeats" if config.loss.name == "sampled" else "name")
    return flows.reads(config) | keys("trainer", "name start") | recipe(config).reads() | loss


def fit(
    run: Run, objective: FlowObjective[Any], start: Tensor | None = None, extra_dims: int = 0
) -> tuple[Result, dict[str, Any]]:
    """Train, draw the curves, and return the result with its entries for ``results.json``.

    The last ``extra_dims`` coordinates of the state are padding.
    """
    config, space, method = run.config, objective.space, recipe(run.config)
    work = method.work(space.size)
    if config.trainer.start is not None and (config.trainer.start or start is None):
        start = _given_start(config.trainer.start, objective)
    elif start is None and not isinstance(space, ControlSpace):
        start = space.origin()
    elif start is None:
        start = method.start(_random_start(config.seed, space, extra_dims).to(run.device))
    _check_sizes(config, objective, work, start)
    exact = true_objective(objective)
    if exact is not objective and config.trainer.noise is None:
        config.trainer.noise = sampling_noise(objective)
    training, validation = method.hold_out(objective)
    trainer = method.build(objective, validation)
    run_folder.save_used(run.folder, config)
    log.info(
        "Training %d parameters (pieces=%d, d=%d) with trainer=%s and model=%s.",
        *(space.size, space.pieces, dimension(objective), config.trainer.name, config.model.name),
    )
    try:
        result = run.train(trainer, training, start)
    except DivergenceError as error:
        if not sizes.fine_grid(config):
            raise
        raise DivergenceError(
            f"Training met a loss that is not finite. With model.cells={config.model.cells}, the "
            "likely cause is a control that crosses more cells than the solver may take steps. "
            "Lower model.cells, or tighten model.w_bounds and model.b_bounds."
        ) from error
    warn_on_bounds(space, result.x)
    figures: dict[str, Any] = {"loss": result.loss, "evaluations": result.evaluations}
    if reason := result.details.get("stop_reason"):
        figures["stop_reason"] = reason
        log.info("The search stopped after %d evaluations: %s.", result.evaluations, reason)
    with torch.no_grad():
        if validation is not None:
            figures["validation_loss"] = float(validation(result.x[None]))
        if validation is not None or exact is not objective:
            figures["loss"] = float(exact.criterion(reached(config, exact, result.x)[None]))
        figures.update(method.report(objective, start, figures["loss"]))
    figures.update(_reported(space, result.x))
    names = ("loss", "validation_loss", "surrogate_loss", "planned_loss")
    run.figure("training", draw_training, {n: run.curve(n) for n in names}, result.control)
    return result, figures


def course(config: Config, objective: FlowObjective[Any], x: Tensor) -> Trajectory:
    """Return the states that the trained parameters lead through, any disturbance included."""
    if (drift := recipe(config).disturbance(objective)) is None:
        return objective.flow.model(objective.space, x).trajectory(objective.initial)
    states = MPCTrainer(disturbance=drift).follow(objective, x)
    return Trajectory(x.new_tensor(objective.space.knots), states)


def reached(config: Config, objective: FlowObjective[Any], x: Tensor) -> Tensor:
    """Return the last state of ``course`` alone."""
    if recipe(config).disturbance(objective) is None:
        return objective.final(x[None])[0]
    return course(config, objective, x).states[-1]


def _reported(space: Space, x: Tensor) -> dict[str, Any]:
    parts = space.named(x)
    if isinstance(space, ControlSpace):
        return {
            name: float(values) if space.size == 2 else values for name, values in parts.items()
        }
    listed = {"parameters": {name: values.tolist() for name, values in parts.items()}}
    return {"parameter_count": space.size, **(listed if space.size <= _MOST_LISTED else {})}


def _check_sizes(
    config: Config, objective: FlowObjective[Any], work: Work, start: Tensor | None
) -> None:
    flow, space, initial = objective.flow, objective.space, objective.initial
    if isinstance(flow, DensityFlow):
        # A search from rest soon tries controls halfway to its bounds.
        lower, upper = space.box(initial.device)
        tried = torch.lerp(lower, upper, 0.75).nan_to_num(0, 0, 0)
        sizes.check_cells(config, flow, space, tried if start is None or not start.any() else start)
    elif work.gradients and not flow.adjoint and not _is_fused(flow.backend, space, initial):
        share = recipe(config).pieces_at_once() / space.pieces
        rows = min(len(initial), work.rows or len(initial))
        if flow.method not in ADAPTIVE_METHODS:
            sizes.check_graph(config, flow.steps * share, rows * initial.shape[-1])


def _is_fused(backend: str, space: Space, initial: Tensor) -> bool:
    """Return whether long flows go to the kernels, which keep checkpoints in place of a graph."""
    known = not isinstance(space, ModuleSpace) or is_plain_network(space.module)
    return known and initial.is_cpu and backend in ("auto", "fused")


def _given_start(given: list[float], objective: FlowObjective[Any]) -> Tensor:
    space = objective.space
    if len(given) not in (space.piece_size, space.size):
        raise InputError(
            f"trainer.start has {len(given)} numbers. Give {space.piece_size} (w by rows, then "
            f"b, or a module's parameters in order) for all pieces alike, or {space.size} for "
            "each in turn."
        )
    piece = torch.tensor(given, dtype=torch.float64, device=objective.device())
    return piece.repeat(space.size // len(given))


def _random_start(seed: int, space: ControlSpace, extra: int) -> Tensor:
    """Start near rest, except that each extra dimension grows a random feature of the inputs.

    Near rest the flow is linear. On data that no line separates, such as rings, that is a saddle
    which the energy penalty turns into a trap.
    """
    normal = partial(torch.randn, generator=generator(seed, 1), dtype=torch.float64)
    start = normal(space.size) * ((0.1 if extra else 0.3) / math.sqrt(space.dim))
    (w, b), inputs = space.split(start), space.dim - extra
    w[:, inputs:, :inputs] += normal(extra, inputs) / math.sqrt(inputs)
    b[:, inputs:] += normal(extra)
    return start
