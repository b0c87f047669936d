"""What an older ``run.json`` meant by a ``null``, or by a key that it lacks. It never changes."""

import math
from collections.abc import Collection

from kernode.app.schema import Config

_PAPER = ("micro", "meanfield")
_LOSS = {"meanfield": "absolute", "classify": "cross_entropy", "transport": "w2"}
# The values of later keys under which a run behaves as it did before they existed.
_BEFORE = {
    "data.gaps": "drop",
    "data.row_numbers": True,
    "data.remember": False,
    "model.branches": 0,
    "trainer.outputs": False,
}


def add_keys(config: Config, stored: Collection[str]) -> None:
    """Set the dotted keys that are not among those ``stored``."""
    for name, value in _BEFORE.items():
        if name not in stored:
            config.put(name, value)


def upgrade(config: Config) -> None:
    """Fill in what version 1 left open, and does not depend on the data."""
    model, on_grid = config.model, config.model.name == "meanfield"
    if config.loss.name == "auto":
        config.loss.name = _LOSS.get(config.task, "squared")
    if config.task in ("regress", "classify"):
        roomy = _by_gradient(config) and not on_grid
        padded = roomy and (config.task, model.readout) != ("regress", "none")
        _fill(model, max_dims=32 if roomy else 2 if on_grid else 4, extra_dims=2 * padded)


def complete(config: Config, dim: int, rows: int) -> None:
    """Fill in the rest, for ``rows`` samples of ``dim`` coordinates."""
    task, model, trainer = config.task, config.model, config.trainer
    by_gradient, planned, paper = _by_gradient(config), trainer.name == "mpc", task in _PAPER
    on_grid, supervised = model.name == "meanfield", task in ("regress", "classify")
    if task == "transport":
        _fill(model, pieces=8 if by_gradient or planned else 2 if dim == 1 else 1)
    _fill(model, pieces=4 if planned or (supervised and by_gradient) else 1)
    pieces, each = model.pieces or 1, 10 if task == "transport" else 5
    if on_grid:
        _fill(model, cells=400 if paper else {1: 128, 2: 32}.get(dim, 16))
    elif paper:
        _fill(model, steps=pieces * math.ceil(model.t_final / 1e-2 / pieces - 1e-9))
    else:
        _fill(model, steps=max(20, each * pieces) if model.name == "resnet" else max(8, 2 * pieces))
    side = math.inf if by_gradient else 3.0
    _fill(model, w_bounds=[-side, side], b_bounds=[-side, side])
    _fill(model, ridge=1e-2 if task == "classify" else 1e-6)
    reach = min(config.get("trainer.look_ahead"), pieces) if planned else pieces
    _fill(trainer, budget=30 if paper else min(40 + 10 * dim * (dim + 1) * reach, 200))
    if not by_gradient:
        return
    if not on_grid and rows > 5000:
        _fill(trainer, batch_size=512, lbfgs_steps=0, adam_steps=300 if planned else 2000)
    if paper:
        _fill(trainer, adam_steps=0, lbfgs_steps=50, learning_rate=0.05)
    if on_grid and dim > 1:
        _fill(trainer, learning_rate=0.05, energy_weight=3e-4)
    if supervised:
        lbfgs_steps = 0 if on_grid or planned or task == "classify" else 200
        _fill(trainer, lbfgs_steps=lbfgs_steps, learning_rate=min(0.05, 0.2 / dim))
    if on_grid:
        _fill(trainer, adam_steps=60 if planned else 200, lbfgs_steps=30 if planned else 100)
    _fill(trainer, adam_steps=100 if planned else 400, lbfgs_steps=100 if planned else 1000)
    energy = {"regress": 1e-3, "classify": 3e-3}.get(task, 0.0) * (model.activation != "identity")
    validates = supervised and not on_grid and not planned and rows >= 50
    _fill(trainer, learning_rate=0.1, energy_weight=energy, validation_fraction=0.2 * validates)


def _by_gradient(config: Config) -> bool:
    name = config.trainer.name
    return (config.get("trainer.inner") if name == "mpc" else name) == "gradient"


def _fill(section: object, **values: object) -> None:
    for name, value in values.items():
        if getattr(section, name) is None:
            setattr(section, name, value)
