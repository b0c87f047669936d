"""From a config to a trained control: the steps that all training experiments share."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from kernode.app import components, defaults
from kernode.app.figures.training import draw_training
from kernode.app.run import Run
from kernode.app.sampled_loss import sampling_noise, true_objective
from kernode.app.schema import Config
from kernode.data import split_rows
from kernode.dynamics import Trajectory
from kernode.dynamics.fused import choose_backend
from kernode.errors import InputError
from kernode.meanfield import Grid, MeanFieldSolver
from kernode.meanfield.fused import choose_backend as choose_solver_backend
from kernode.training import (
    Classification,
    ControlSpace,
    DensityFlow,
    FlowObjective,
    GradientTrainer,
    MPCTrainer,
    PaperTrainer,
    ParticleFlow,
    Result,
    SurrogateTrainer,
    Trainer,
)
from kernode.training.base import derive_seed, generator
from kernode.training.mpc import Disturbance

log = logging.getLogger(__name__)
_RK4_STEPS_FOR_EACH_PIECE = 20


def control_space(config: Config, dim: int) -> ControlSpace:
    """Return the space of controls of a completed config."""
    model: Any = config.model
    bounds = tuple(model.w_bounds), tuple(model.b_bounds)
    return ControlSpace(dim, model.pieces, model.t_final, *bounds)


def particle_flow(run: Run) -> ParticleFlow:
    """Return the particle model; for ``model=meanfield``, one that follows its characteristics."""
    model: Any = run.config.model
    activation = components.activation(model.activation, run.device)
    if model.name == "resnet":
        return ParticleFlow(activation, model.steps, adjoint=model.adjoint, backend=model.backend)
    if model.name == "meanfield":
        return ParticleFlow(activation, _RK4_STEPS_FOR_EACH_PIECE * model.pieces, "rk4")
    return ParticleFlow(
        activation, model.steps, model.method, model.rtol, model.atol, model.adjoint
    )


def density_flow(run: Run, *samples: Tensor, margin: float = 0.25) -> DensityFlow:
    """Return the solver's recipe, on ``model.domain`` or else on a domain around ``samples``."""
    model: Any = run.config.model
    dim = samples[0].shape[-1]
    if dim > 3:
        raise InputError(
            f"model=meanfield works in up to 3 dimensions, and the state has {dim}. Use "
            "model=resnet, or fewer inputs."
        )
    if model.domain is None:
        grid = Grid.around(*samples, cells=model.cells, margin=margin)
    else:
        grid = Grid([model.domain[0]] * dim, [model.domain[1]] * dim, [model.cells] * dim)
    activation = components.activation(model.activation, run.device)
    return DensityFlow(grid, activation, model.steps, model.scheme, model.boundary, model.backend)


def fit(
    run: Run, objective: FlowObjective, start: Tensor | None = None
) -> tuple[Result, dict[str, Any]]:
    """Train, draw the curves, and return the result with its entries for ``results.json``."""
    config = run.config
    objective = _pin_backend(config, objective)
    start = _start(config, objective) if start is None or config.trainer.start else start
    exact = true_objective(objective)
    if exact is not objective and config.trainer.noise is None:
        config.trainer.noise = sampling_noise(objective)
    training, validation = _hold_out(config, objective)
    trainer = _trainer(config, objective, validation)
    log.info(
        "Training %d parameters (pieces=%d, d=%d) with trainer=%s and model=%s.",
        *(objective.space.size, objective.space.pieces, objective.space.dim),
        *(config.trainer.name, config.model.name),
    )
    result = run.train(trainer, training, start)
    figures: dict[str, Any] = {"loss": result.loss, "evaluations": result.evaluations}
    with torch.no_grad():
        if validation is not None:
            figures["validation_loss"] = float(validation(result.x[None]))
        if validation is not None or exact is not objective:
            figures["loss"] = float(exact.criterion(reached(config, exact, result.x)[None]))
        if isinstance(trainer, MPCTrainer) and trainer.disturbance is not None:
            plan = trainer.inner.fit(objective, start=start, seed=config.seed).x
            figures["open_loop_loss"] = trainer.open_loop_loss(exact, plan)
    for name, values in zip("wb", objective.space.split(result.x), strict=True):
        figures[name] = float(values) if objective.space.size == 2 else values
    names = ("loss", "validation_loss", "surrogate_loss", "planned_loss")
    run.figure("training", draw_training, {n: run.curve(n) for n in names}, result.control)
    return result, figures


def course(config: Config, objective: FlowObjective, x: Tensor) -> Trajectory:
    """Return the states that the trained parameters lead through, any disturbance included."""
    if (drift := _drift(config, objective)) is None:
        return objective.flow.model(objective.space, x).trajectory(objective.initial)
    states = MPCTrainer(disturbance=drift).follow(objective, x)
    return Trajectory(x.new_tensor(objective.space.knots), states)


def reached(config: Config, objective: FlowObjective, x: Tensor) -> Tensor:
    """Return the last state of ``course`` alone."""
    if _drift(config, objective) is None:
        return objective.final(x[None])[0]
    return course(config, objective, x).states[-1]


def _pin_backend(config: Config, objective: FlowObjective) -> FlowObjective:
    """Choose once from the planned work, so that a resumed run rounds as the unbroken one does."""
    flow, trainer = objective.flow, config.trainer
    if flow.backend != "auto" or config.model.name == "neural_ode":
        return objective
    optimiser = defaults.optimiser(config)
    calls = {
        "gradient": (trainer.adam_steps or 0) + (trainer.lbfgs_steps or 0),
        "surrogate": trainer.budget or 0,
        "paper": 2,
    }[optimiser] * (trainer.look_ahead if trainer.name == "mpc" else 1)
    model = flow.model(objective.space, objective.initial.new_zeros(1, objective.space.size))
    gradients = optimiser == "gradient" or trainer.use_gradients
    if isinstance(model, MeanFieldSolver):
        backend = choose_solver_backend(model, objective.initial, calls, gradients)
    else:
        backend = choose_backend(model.field, objective.initial, flow.steps or 1, calls, gradients)
    return replace(objective, flow=replace(flow, backend=backend))


def _start(config: Config, objective: FlowObjective) -> Tensor | None:
    space, given = objective.space, config.trainer.start
    if given is not None:
        if len(given) not in (space.piece_size, space.size):
            raise InputError(
                f"trainer.start has {len(given)} numbers. Give {space.piece_size} (w by rows, then "
                f"b) for all pieces alike, or {space.size} for each in turn."
            )
        return objective.initial.new_tensor(given).repeat(space.size // len(given))
    if config.trainer.name == "paper":
        return None
    if defaults.optimiser(config) == "surrogate":
        return objective.initial.new_zeros(space.size)
    return _random_start(config, space).to(objective.initial)


def _random_start(config: Config, space: ControlSpace) -> Tensor:
    """Start near rest, except that each extra dimension grows a random feature of the inputs.

    Near rest the flow is linear. On data that no line separates, such as rings, that is a saddle
    which the energy penalty turns into a trap.
    """
    normal = partial(torch.randn, generator=generator(config.seed, 1), dtype=torch.float64)
    extra = 0 if config.task == "transport" else config.model.extra_dims or 0
    start = normal(space.size) * ((0.1 if extra else 0.3) / math.sqrt(space.dim))
    (w, b), inputs = space.split(start), space.dim - extra
    w[:, inputs:, :inputs] += normal(extra, inputs) / math.sqrt(inputs)
    b[:, inputs:] += normal(extra)
    return start


def _hold_out(
    config: Config, objective: FlowObjective
) -> tuple[FlowObjective, Callable[[Tensor], Tensor] | None]:
    fraction = config.trainer.validation_fraction
    if not fraction or config.trainer.name != "gradient" or config.task in ("micro", "meanfield"):
        return objective, None
    objective.subset(torch.arange(1))  # Refuses a density, before its cells are split as rows.
    criterion = objective.criterion
    classes = criterion.labels.cpu() if isinstance(criterion, Classification) else None
    kept, held = split_rows(len(objective.initial), fraction, derive_seed(config.seed, 2), classes)
    if not len(held):
        raise InputError(
            f"trainer.validation_fraction={fraction} holds out no row. Raise it, or set it to 0."
        )
    training = objective.subset(kept)
    return training, training.scored_on(objective.subset(held))


def _trainer(
    config: Config, objective: FlowObjective, validation: Callable[[Tensor], Tensor] | None
) -> Trainer:
    options: Any = config.trainer
    optimiser = defaults.optimiser(config)
    inner: Trainer
    if optimiser == "paper":
        inner = PaperTrainer(
            options.observations,
            options.grid_points,
            options.gamma,
            options.noise or 0.0,
            options.step_size,
            options.iterations,
        )
    elif optimiser == "surrogate":
        inner = SurrogateTrainer(
            options.budget, options.batch_size, options.kernel, options.noise, options.use_gradients
        )
    else:
        inner = GradientTrainer(
            options.adam_steps,
            options.lbfgs_steps,
            options.learning_rate,
            options.batch_size,
            options.energy_weight,
            validation,
            options.patience,
        )
    if options.name != "mpc":
        return inner
    return MPCTrainer(inner, options.horizon, options.look_ahead, _drift(config, objective))


def _drift(config: Config, objective: FlowObjective) -> Disturbance | None:
    """Return the push that a steady drift of speed ``trainer.disturbance`` gives in one piece."""
    space, speed = objective.space, config.trainer.disturbance
    if config.trainer.name != "mpc" or not speed:
        return None
    push = objective.initial.new_full((space.dim,), speed * space.t_final / space.pieces)
    return lambda piece, state: objective.flow.shift(state, push)
