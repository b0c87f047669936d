"""From samples and a config to a saved ``PopulationFlow``, for transport and for snapshots."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kernode.app import components, defaults, flows, run_folder, sizes, tables
from kernode.app.figures.training import draw_training
from kernode.app.run import Run
from kernode.app.schema import (
    NOT_NEGATIVE,
    POSITIVE,
    Config,
    OwnKeys,
    chosen,
    key,
    keys,
)
from kernode.app.trainers import gradient, recipe
from kernode.app.verdicts import warn_on_bounds
from kernode.data import Table
from kernode.data.inputs import numbers_rows
from kernode.dynamics.runge_kutta import FIXED_STEP_METHODS
from kernode.errors import InputError, check_choice
from kernode.losses.coupling import MAX_BLOCK, MAX_ROUNDS
from kernode.populations import Paths, PopulationFlow, PopulationObjective
from kernode.populations.fitting import DEPTH, default_width, model_of
from kernode.populations.scores import MOST_ROWS
from kernode.training import save
from kernode.training.base import generator

log = logging.getLogger(__name__)
# Fewer test rows than the first say nothing of a distribution; small samples aim at the second.
_FEWEST_TEST_ROWS, _USEFUL_TEST_ROWS = 10, 50


class CouplingKeys(OwnKeys, section="coupling"):
    block_size: int = key(POSITIVE, most=MAX_BLOCK)
    rounds: int | None = key(NOT_NEGATIVE, most=MAX_ROUNDS)
    bend: bool | None = key()


def reads(config: Config) -> set[str]:
    """Return the dotted keys that ``split`` and ``fit`` read."""
    model = flows.reads(config) - keys("model", "t_final rtol atol adjoint")
    trainer = (recipe(config).reads() - gradient.VALIDATION) | {"trainer.name"}
    own = keys("data", "scale test_fraction exclude") | keys("loss", "name projections") | {"dtype"}
    return model | trainer | own | CouplingKeys.names()


def coordinates(
    table: Table,
    named: Sequence[str] | None,
    exclude: Sequence[str],
    taken: Sequence[str] = (),
    keep_row_numbers: bool = False,
) -> list[str]:
    """Return the columns ``named``, or else the numeric ones but for row numbers; less ``exclude``.

    ``keep_row_numbers`` only warns of them, for models whose commands must keep their inputs.
    """
    excluded = [table.resolve(name) for name in exclude]
    if named is not None:
        kept = [name for name in named if table.resolve(name) not in excluded]
        return tables.input_columns(table, kept, taken)
    skipped = [*taken, *excluded]
    for name in table.numeric_columns():
        if name in skipped or not numbers_rows(table, name):
            continue
        if keep_row_numbers:
            log.warning(
                "Warning: %r seems only to number the rows, yet is moved and scored as a "
                "coordinate. Name it in data.exclude.",
                name,
            )
        else:
            log.warning("%r only numbers the rows, and is left out. data.inputs can name it.", name)
            skipped.append(name)
    return tables.input_columns(table, None, skipped)


def split(config: Config, sample: Tensor, number: int) -> tuple[Tensor, Tensor]:
    """Shuffle snapshot ``number`` ``(M, d)``, and return its training rows and its test rows."""
    shuffled = sample[torch.randperm(len(sample), generator=generator(config.seed, 7, number))]
    fraction, size = config.data.test_fraction, len(sample)
    count = max(round(fraction * size), min(_USEFUL_TEST_ROWS, size // 5)) if fraction else 0
    count = min(count, MOST_ROWS, size - 1)
    count *= count >= _FEWEST_TEST_ROWS
    return shuffled[count:], shuffled[:count]


def fit(
    run: Run,
    samples: Sequence[Tensor],
    times: Sequence[float],
    reading: dict[str, Any],
    **names: Any,
) -> tuple[PopulationFlow, dict[str, Any]]:
    """Train and save the model, and return it with its entries for ``results.json``."""
    config, method, given_steps = run.config, recipe(run.config), run.config.model.steps
    if config.model.name == "meanfield" or "mpc" in method.names():
        raise InputError(
            "Coupled rows move along one field, so this takes neither model=meanfield nor "
            "trainer=mpc. Drop that, or use experiment=transport without trainer=matching."
        )
    objective = _objective(run, samples, times)
    space, work = objective.space, method.work(objective.space.size)
    if work.rows is None:
        objective = replace(objective, most_rows=objective.count_rows())
    if work.gradients:
        rows = min(objective.count_rows(), work.rows or objective.most_rows)
        sizes.check_graph(config, objective.steps * (len(times) - 1), rows * samples[0].shape[1])
    trainer = method.build(objective, None)  # type: ignore[arg-type]
    run_folder.save_used(run.folder, config)
    log.info("Training %d parameters with trainer=%s.", space.size, config.trainer.name)
    result = run.train(trainer, objective, None)  # type: ignore[arg-type]
    warn_on_bounds(space, result.x)
    model = model_of(objective, result.x, settle=given_steps is None, **names)
    save(model, run.folder / "model.pt", reading=reading)
    curves = {name: run.curve(name) for name in ("loss", "matching_loss", "refining_loss")}
    run.figure("training", draw_training, curves, result.control)
    figures = {"loss": result.loss, "evaluations": result.evaluations}
    listed = {} if result.control is None else space.named(result.x)
    return model, figures | listed | {"parameter_count": space.size, "solver_steps": model.steps}


def _objective(run: Run, samples: Sequence[Tensor], times: Sequence[float]) -> PopulationObjective:
    config, model, coupling = run.config, run.config.model, CouplingKeys.of(run.config)
    distance = components.distribution_loss(config)
    solver = "euler" if model.name == "resnet" else model.method
    check_choice("model.method for populations", solver, FIXED_STEP_METHODS)
    recipe(config).complete(samples[0].shape[1], max(map(len, samples)))
    if model.field == "mlp":
        defaults.fill(
            config, {"model.width": default_width(samples[0].shape[1]), "model.depth": DEPTH}
        )
    if config.trainer.name == "gradient":
        defaults.fill(config, {"trainer.batch_size": 512})
    defaults.fill_plain(config)
    defaults.fill(config, {"coupling.bend": False})
    # Built before the coupling, so that a faulty field fails at once.
    space = flows.space(run, torch.zeros_like(samples[0][:1], dtype=run.dtype))
    log.info("Coupling %s rows.", ", ".join(f"{len(sample):,}" for sample in samples))
    paths = Paths.through(
        samples,
        times,
        bend=chosen(coupling.bend),
        scale=config.data.scale,
        block_size=coupling.block_size,
        rounds=coupling.rounds,
        dtype=run.dtype,
        seed=config.seed,
    )
    first, *_, last = paths.frame.clock.tolist()
    return PopulationObjective(
        replace(space, t_start=first, t_final=last),  # type: ignore[type-var]
        paths,
        distance,
        model.steps or (20 if solver == "euler" else PopulationObjective.steps),
        solver,
        components.activation(model.activation, run.device, run.dtype),
        model.backend,
    )
