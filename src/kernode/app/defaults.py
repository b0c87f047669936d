"""The values that ``null`` stands for; they depend on the experiment, model and trainer."""

import math
from typing import Any

from kernode.app.schema import PAPER_TASKS, Config

_PAPER_STEP = 1e-2
_SEARCH_BOX = [-3.0, 3.0]
# Cells along each axis, by dimension.
_CELLS = {1: 128, 2: 32, 3: 16}
# Above this many rows, Adam takes mini-batches and L-BFGS, which cannot, is left out.
_FULL_BATCH_ROWS = 5000
_FEWEST_ROWS_TO_VALIDATE = 50
_ENERGY = {"regress": 1e-3, "classify": 3e-3}


def optimiser(config: Config) -> str:
    """Return the trainer that evaluates the loss: MPC's inner one, or the trainer itself."""
    return config.trainer.inner if config.trainer.name == "mpc" else config.trainer.name


def complete_dimensions(config: Config, by_default_plain: bool = False) -> None:
    """Choose how many dimensions a table's state has; a grid or a GP can afford few."""
    roomy = optimiser(config) == "gradient" and config.model.name != "meanfield"
    largest = 32 if roomy else 2 if config.model.name == "meanfield" else 4
    _fill(config.model, max_dims=largest, extra_dims=2 if roomy and not by_default_plain else 0)


def complete(config: Config, dim: int, rows: int) -> None:
    """Fill every gap that training needs, for ``rows`` samples of ``dim`` coordinates."""
    task, model, trainer = config.task, config.model, config.trainer
    by_gradient, planned = optimiser(config) == "gradient", trainer.name == "mpc"
    on_grid, supervised = model.name == "meanfield", task in ("regress", "classify")

    if task == "transport":
        _fill(model, pieces=8 if by_gradient or planned else 2 if dim == 1 else 1)
    else:
        _fill(model, pieces=4 if planned or (supervised and by_gradient) else 1)
    pieces = model.pieces or 1
    if on_grid:
        _fill(model, cells=400 if task in PAPER_TASKS else _CELLS.get(dim, 16))
    elif task in PAPER_TASKS:
        _fill(model, steps=pieces * math.ceil(model.t_final / _PAPER_STEP / pieces - 1e-9))
    else:
        each = 10 if task == "transport" else 5
        # A Runge-Kutta step does the work of several layers.
        _fill(model, steps=max(20, each * pieces) if model.name == "resnet" else max(8, 2 * pieces))
    box = [-math.inf, math.inf] if by_gradient else _SEARCH_BOX
    _fill(model, w_bounds=list(box), b_bounds=list(box))
    _fill(model, ridge=1e-2 if task == "classify" else 1e-6)

    searched = dim * (dim + 1) * (min(trainer.look_ahead, pieces) if planned else pieces)
    _fill(trainer, budget=30 if task in PAPER_TASKS else min(40 + 10 * searched, 200))
    if not by_gradient:
        return
    if not on_grid and rows > _FULL_BATCH_ROWS:
        _fill(trainer, batch_size=512, lbfgs_steps=0, adam_steps=300 if planned else 2000)
    if task in PAPER_TASKS:
        _fill(trainer, adam_steps=0, lbfgs_steps=50)
    elif on_grid:
        _fill(trainer, adam_steps=60 if planned else 200)
        _fill(trainer, lbfgs_steps=0 if supervised else 30 if planned else 100)
        if dim > 1:
            # Coarse cells blur a steep field, and training would come to rely on the blur.
            _fill(trainer, learning_rate=0.05, energy_weight=3e-4)
    elif planned:
        _fill(trainer, adam_steps=100, lbfgs_steps=0 if supervised else 100)
    elif supervised:
        _fill(trainer, adam_steps=400, lbfgs_steps=0 if task == "classify" else 200)
    else:
        _fill(trainer, adam_steps=400, lbfgs_steps=1000)
    if supervised:
        # Adam moves each entry of w alike, so a step's effect on the field grows with dim.
        _fill(trainer, learning_rate=min(0.05, 0.2 / dim))
    _fill(trainer, learning_rate=0.05 if task in PAPER_TASKS else 0.1)
    # A linear flow cannot overfit, and a penalty would keep it from the least-squares fit.
    _fill(trainer, energy_weight=0.0 if model.activation == "identity" else _ENERGY.get(task, 0.0))
    validates = supervised and not on_grid and not planned and rows >= _FEWEST_ROWS_TO_VALIDATE
    _fill(trainer, validation_fraction=0.2 if validates else 0.0)


def _fill(section: Any, **values: Any) -> None:
    for name, value in values.items():
        if getattr(section, name) is None:
            setattr(section, name, value)
