"""The default model of a table: branches of the layer field, sized and tuned for its rows."""

import logging
import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from kernode.app import defaults, flows, run_folder, sizes, torchrun
from kernode.app.figures.training import draw_training
from kernode.app.run import Run
from kernode.app.samples import ROWS_AT_ONCE
from kernode.app.schema import Config, chosen
from kernode.app.trainers.gradient import FEWEST_ROWS_TO_VALIDATE, Keys
from kernode.app.verdicts import warn_on_bounds
from kernode.dynamics import NeuralODE, ResNet
from kernode.errors import InputError
from kernode.losses.pointwise import Ell
from kernode.training import GradientTrainer
from kernode.training.branches import STILL_AT_ZERO, Branches, BranchSpace
from kernode.training.readout import Readout
from kernode.training.tuning import Search, Setting, Trial, with_folds

log = logging.getLogger(__name__)
Fitted = tuple[ResNet | NeuralODE, Readout, dict[str, Any]]
_BRANCHES, _PIECES, _MOST_INPUTS = 4, 4, 128
# More steps than these are meant to be cut short by early stopping, which branches do not use.
_MOST_STEPS_IN_EARNEST = 10_000
# These speak of one full w that is stopped early, so whoever sets one gets that.
_KEYS_OF_A_FULL_W = (
    *("model.extra_dims", "model.w_bounds", "model.b_bounds", "trainer.start"),
    *("trainer.energy_weight", "trainer.validation_fraction"),
)
# Seconds on one core, estimated from sizes: a choice that followed the clock would not repeat.
_SEARCH_SECONDS, _TRAINING_SECONDS = 22.0, 12.0
_KEYS_OF_A_SETTING = ("trainer.sparsity", "model.ridge", "trainer.adam_steps")


def keys(config: Config) -> set[str]:
    """Return the dotted keys that only branches read, if the run can have any."""
    return {"model.branches", "trainer.sparsity"} if _possible(config) else set()


def settle(config: Config, rows: int) -> bool:
    """Fill in ``model.branches``, and return whether there are any."""
    if not _possible(config):
        return False
    model, own = config.model, Keys.of(config)
    obstacles = {
        f"model.activation={model.activation}": model.activation not in STILL_AT_ZERO,
        "model.readout=none": config.task == "regress" and model.readout == "none",
        "trainer.start": bool(config.trainer.start),
        "these model.steps": bool((model.steps or 0) % (model.pieces or _PIECES)),
        "bounds that exclude 0": any(
            bounds and not bounds[0] <= 0 <= bounds[1]
            for bounds in (model.w_bounds, model.b_bounds)
        ),
    }
    if model.branches and (found := [name for name, holds in obstacles.items() if holds]):
        raise InputError(
            f"model.branches={model.branches} cannot go with {found[0]}. Change that, or set "
            "model.branches=0."
        )
    reasons = obstacles | {name: config.get(name) is not None for name in _KEYS_OF_A_FULL_W}
    reasons |= {
        "model.activation=identity": model.activation == "identity",
        f"model.backend={model.backend}": model.backend in ("fused", "compile"),
        "data.scale=false": not config.data.scale,
        "L-BFGS": bool(own.lbfgs_steps) or own.adam_steps == 0,
        "a cap on trainer.adam_steps": (own.adam_steps or 0) > _MOST_STEPS_IN_EARNEST,
        "trainer.patience": own.patience != GradientTrainer.patience,
        f"under {FEWEST_ROWS_TO_VALIDATE} training rows": rows < FEWEST_ROWS_TO_VALIDATE,
    }
    named = [name for name, holds in reasons.items() if holds]
    if named and model.branches is None:
        log.info("With %s, w is one full matrix (model.branches=0).", named[0])
    defaults.fill(config, {"model.branches": 0 if named else _BRANCHES})
    if config.trainer.sparsity and not model.branches:
        raise InputError(
            f"trainer.sparsity needs branches. Drop it, or set model.branches={_BRANCHES}."
        )
    if model.branches:
        defaults.fill(config, {"model.max_dims": _MOST_INPUTS, "model.pieces": _PIECES})
    return bool(model.branches)


def _possible(config: Config) -> bool:
    model = config.model
    return (model.name, model.field, config.trainer.name) == ("resnet", "layer", "gradient")


def extra_dims(config: Config, rows: int, outputs: int) -> int:
    """Return the extra dimensions of all branches: more rows afford a wider one."""
    width = 8 if rows < 200 else 16 if rows < 1000 else 24 if rows < 4000 else 32
    return chosen(config.model.branches) * max(width, min(outputs, 64))


def fit(run: Run, inputs: Tensor, targets: Tensor, ell: Ell | None) -> Fitted:
    """Tune and train on ``inputs`` ``(M, p)``; return the flow, its read-out and the results."""
    config, own = run.config, Keys.of(run.config)
    given = zip(Setting._fields, [config.get(key) for key in _KEYS_OF_A_SETTING], strict=True)
    problem, trainer = _problem(run, inputs, targets.to(inputs), ell)
    particles, space = flows.particle_flow(run), problem.space
    fraction = chosen(own.validation_fraction)
    folds = with_folds(problem, fraction, config.seed) if fraction else problem
    search = Search(
        folds,
        trainer,
        {name: value for name, value in given if value is not None},
        config.seed,
        budget=int(_SEARCH_SECONDS / _step_seconds(folds, trainer.batch_size)),
        most_steps=int(_TRAINING_SECONDS / _step_seconds(problem, trainer.batch_size)),
        report=_report,
    )
    setting, by_logistic, figures = _tuned(run, search) if fraction else (search.guess(), False, {})
    for name, value in zip(_KEYS_OF_A_SETTING, setting, strict=True):
        config.put(name, value)
    run_folder.save_used(run.folder, config)
    problem = replace(problem, ridge=setting.ridge)
    trainer = replace(trainer, sparsity=setting.sparsity, adam_steps=setting.adam_steps)
    log.info(
        "Training %d parameters (pieces=%d, d=%d, %d branches) on all %d training rows.",
        *(space.size, space.pieces, space.dim, space.branches, len(inputs)),
    )
    start = problem.start(config.seed)
    result = run.follow(partial(trainer.fit, problem, start=start, seed=config.seed), space)
    warn_on_bounds(space, result.x)
    with torch.no_grad():
        flow, readout = particles.model(space, result.x), problem.readout(result.x)
        costs = (
            problem.costs(readout.apply(flow(_padded(x, space.dim))), y).sum()
            for x, y in zip(
                inputs.split(ROWS_AT_ONCE), problem.targets.split(ROWS_AT_ONCE), strict=True
            )
        )
        figures = {
            "loss": float(sum(costs)) / len(inputs),
            "evaluations": result.evaluations,
            **figures,
        }
        readout = problem.readout(result.x, by_logistic=True) if by_logistic else readout
    curves = {"loss": run.curve("loss")}
    if fraction:
        curves["validation_loss"] = (curves["loss"][0][-1:], [figures["validation_loss"]])
    run.figure("training", draw_training, curves, result.control)
    if ell is None:
        figures["readout"] = "logistic" if by_logistic else "discriminant"
    return flow, readout, figures | space.named(result.x)


def _problem(
    run: Run, inputs: Tensor, targets: Tensor, ell: Ell | None
) -> tuple[Branches, GradientTrainer]:
    """Complete the config, but for what the search chooses, and build what it describes."""
    config, model, own = run.config, run.config.model, Keys.of(run.config)
    (rows, columns), extra = inputs.shape, chosen(model.extra_dims)
    # Each mini-batch fits a read-out, so it needs several rows for each coordinate.
    batch = max(512, 4 * (columns + extra // chosen(model.branches)))
    if rows > 2 * batch and not own.lbfgs_steps:
        defaults.fill(config, {"trainer.batch_size": batch})
    validates = rows >= FEWEST_ROWS_TO_VALIDATE
    values: dict[str, object] = {
        "model.steps": model.pieces,
        "trainer.learning_rate": 0.07,
        "trainer.lbfgs_steps": 0,
        "trainer.energy_weight": 0.0,
        "trainer.validation_fraction": 0.2 * validates,
    }
    defaults.fill(config, values)
    defaults.fill_plain(config, "model.w_bounds", "model.b_bounds")
    dense = flows.control_space(config, columns + extra)
    space = BranchSpace(**vars(dense), inputs=columns, branches=chosen(model.branches))
    batch_rows = min(rows, config.trainer.batch_size or rows)
    sizes.check_graph(config, chosen(model.steps), batch_rows * extra)
    problem = Branches(space, chosen(model.steps), model.activation, inputs, targets, ell, ridge=1)
    fewest = 150 if ell is None else 250
    affordable = _TRAINING_SECONDS / _step_seconds(problem, config.trainer.batch_size)
    steps = int(round(max(fewest, min(fewest * rows / 1000, affordable)), -1))
    return problem, GradientTrainer(
        steps if own.adam_steps is None else own.adam_steps,
        chosen(own.lbfgs_steps),
        chosen(own.learning_rate),
        config.trainer.batch_size,
        chosen(own.energy_weight),
    )


def _tuned(run: Run, search: Search) -> tuple[Setting, bool, dict[str, Any]]:
    """Return the best setting, whether logistic read-outs suit it better, and its results."""
    if chosen(search.folds.used).all():
        raise InputError("trainer.validation_fraction holds out no row. Raise it, or set it to 0.")
    count = search.folds.space.branches
    log.info("Validating on %d fold%s of the training rows.", count, "s" * (count > 1))
    with torchrun.sharing(run.checkpoint.data_digest):
        best = search.best()
        by_logistic = False
        if search.folds.ell is None and search.folds.allows_logistic():
            by_logistic = search.score(*best.folds.held_out(best.x, by_logistic=True)) < best.score
    return best.setting, by_logistic, {"validation_loss": best.loss}


def _report(trial: Trial) -> None:
    log.info("  sparsity %.1e, ridge %.1e, %d steps: error %.4g", *trial.setting, trial.score)


def _step_seconds(problem: Branches, batch_size: int | None) -> float:
    space, seen = problem.space, problem.space.inputs + problem.space.width
    rows = min(len(problem.inputs), batch_size or math.inf)
    moving = problem.steps * space.width * (13 + 0.15 * seen)
    reading = seen * (8 + 0.1 * seen + 0.3 * problem.targets.shape[1])
    reading *= 1 if problem.ell == "squared" else 3
    return 1.5e-3 + 1e-9 * space.branches * rows * (moving + reading) + 3e-8 * space.size


def _padded(inputs: Tensor, dim: int) -> Tensor:
    return torch.nn.functional.pad(inputs, (0, dim - inputs.shape[1]))
