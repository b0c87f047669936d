"""Refuse sizes whose product cannot fit in memory. Each estimate is low, to spare what works."""

import torch
from torch import Tensor

from kernode.app.schema import Config, chosen
from kernode.errors import LimitError, Remedy
from kernode.limits import check_fits
from kernode.training import DensityFlow
from kernode.training.space import Space

# The copies of a state or of the parameters that one evaluation holds, and of a density.
_COPIES, _DENSITY_COPIES = 8, 20
# What autograd keeps for one step beside its tensors, in numbers.
_GRAPH_NUMBERS = 250
# A grid of up to this many cells along an axis is never the one to blame.
_ORDINARY_CELLS = 400


def check_numbers(config: Config, work: str, numbers: float, *causes: str) -> None:
    """Raise unless so many float64 numbers fit; ``causes`` are the keys to lower."""
    named = [name for name in causes if (config.get(name) or 0) > 1]
    values = " and ".join(f"{name}={config.get(name)}" for name in named)
    remedies = [Remedy(f"lower {' or '.join(named)}" if named else "use less data")]
    check_fits(f"{work}, with {values}," if named else work, 8 * numbers, remedies)


def check_rows(config: Config, rows: int, dim: int, *causes: str) -> None:
    """Raise unless the states of ``rows`` samples fit."""
    check_numbers(config, f"Moving {rows:,} rows in d={dim}", _COPIES * rows * dim, *causes)


def check_model(config: Config, dim: int, rows: int) -> None:
    """Raise unless the parameters, the grid and the loss of a completed config fit."""
    model, loss = config.model, config.loss
    if model.field == "layer":  # A module's space checks itself.
        size = chosen(model.pieces) * dim * (dim + 1)
        causes = "model.pieces", "model.extra_dims"
        check_numbers(config, f"Training {size:,} parameters", _COPIES * size, *causes)
    if model.name == "meanfield" and dim <= 3:
        rows = chosen(model.cells) ** dim
        check_numbers(config, f"A grid of {rows:,} cells", _DENSITY_COPIES * rows, "model.cells")
    if loss.name == "sampled":
        draws = _COPIES * loss.samples * loss.repeats * dim
        check_numbers(config, "One sampled loss", draws, "loss.samples", "loss.repeats")
    if loss.name in ("w1", "w2") and dim > 1 and model.name != "meanfield":
        rows = min(rows, config.trainer.batch_size or rows)
        check_numbers(config, "A sliced distance", 4 * loss.projections * rows, "loss.projections")


def check_graph(config: Config, steps: float, numbers: int) -> None:
    """Raise unless autograd can keep a state of so many ``numbers`` for each of ``steps``."""
    kept = steps * (_GRAPH_NUMBERS + 2 * numbers)
    check_numbers(config, "One gradient", kept, "model.steps", "trainer.batch_size")


def check_paths(config: Config, numbers: int) -> None:
    """Raise unless a figure can follow a state of so many ``numbers`` through every step."""
    if config.figures:
        kept = (config.model.steps or 0) * numbers
        check_numbers(config, "Drawing the paths (figures=true)", kept, "model.steps")


def fine_grid(config: Config) -> bool:
    """Return whether the cells are so narrow that they may be why a solve needs too many steps."""
    return config.model.name == "meanfield" and chosen(config.model.cells) > _ORDINARY_CELLS


@torch.no_grad()
def check_cells(config: Config, flow: DensityFlow, space: Space, x: Tensor) -> None:
    """Raise if the control ``x`` ``(n,)`` crosses more cells than the solver may take steps."""
    if not fine_grid(config):
        return
    solver, grid, cells = flow.model(space, x), flow.grid, chosen(config.model.cells)
    lower, upper = x.new_tensor(grid.lower), x.new_tensor(grid.upper)
    points = torch.lerp(lower, upper, torch.linspace(0, 1, 9).to(x)[:, None])
    times = (torch.arange(16).to(x) + 0.5) / 16 * space.t_final
    speeds = torch.stack([solver.field(t, points).abs().amax(0) for t in times]).mean(0)
    crossings = float((speeds / (upper - lower)).max()) * space.t_final
    limit = max(solver.max_steps, flow.steps or 0)
    if crossings * _ORDINARY_CELLS <= limit < crossings * cells:
        raise LimitError(
            f"model.cells={cells} is too fine. A step moves mass by one cell at most, so one solve "
            f"would take over {crossings * cells:,.0f} steps, and the limit is {limit:,}. Lower "
            "model.cells, or shorten model.t_final."
        )
