"""Fill in what ``null`` stands for. The first value that a key is offered stays.

Values that depend on the data come from the experiment's module, then the trainer's. Plain ones
come from the ``auto`` table of the experiment's YAML file, then of the trainer's.
"""

from copy import deepcopy

from kernode.app import catalogue, migration, sizes
from kernode.app.schema import Config, chosen
from kernode.app.trainers import recipe
from kernode.app.validation import check_section

# Cells along each axis, by dimension.
_CELLS = {1: 128, 2: 32}


def fill(config: Config, values: dict[str, object]) -> None:
    """Set those of the dotted keys that neither the user nor a stored run has set."""
    for name, value in values.items():
        if name not in config.fixed and config.get(name) in (None, "auto"):
            config.put(name, deepcopy(value))


def fill_plain(config: Config, *only: str) -> None:
    """Fill the keys named, or all, from the ``auto`` tables."""
    trainers = recipe(config).names()
    files = [catalogue.choices("experiment")[config.task]]
    files += [catalogue.choices("trainer")[name] for name in trainers]

    def holds(condition: str) -> bool:
        name, _, wanted = condition.partition("=")
        if name.endswith("!"):
            return not holds(f"{name[:-1]}={wanted}")
        if name == "trainer":
            return wanted in trainers
        return name == "always" or config.get("model.name" if name == "model" else name) == wanted

    for file in files:
        for conditions, values in reversed(file.get("auto", {}).items()):
            if all(map(holds, conditions.split())):
                fill(config, {name: v for name, v in values.items() if name in only or not only})


def complete(config: Config, dim: int, rows: int, layers_in_a_piece: int = 5) -> None:
    """Fill every gap that training needs, for ``rows`` samples of ``dim`` coordinates."""
    if config.stored_version == 1:
        migration.complete(config, dim, rows)
    recipe(config).complete(dim, rows)
    fill_plain(config)
    model, pieces = config.model, chosen(config.model.pieces)
    if model.name == "meanfield":
        fill(config, {"model.cells": _CELLS.get(dim, 16)})
    elif model.name == "resnet":
        fill(config, {"model.steps": max(20, layers_in_a_piece * pieces)})
    else:
        # A Runge-Kutta step does the work of several layers.
        fill(config, {"model.steps": max(8, 2 * pieces)})
    check_section(model, "model.")  # A derived size has the same limit as a given one.
    sizes.check_model(config, dim, rows)
