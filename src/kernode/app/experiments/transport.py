"""Learn a flow that carries one unpaired sample onto another."""

import logging
from typing import Any

import torch
from torch import Tensor

from kernode import losses
from kernode.app import components, defaults, fitting, flows, sizes, tables
from kernode.app.encoding import fit_scaler
from kernode.app.figures.common import thin
from kernode.app.figures.transport import MOST_POINTS, draw_densities, draw_samples
from kernode.app.run import Run
from kernode.app.schema import Config, DataConfig, keys
from kernode.data import transport_example
from kernode.errors import DataError, InputError
from kernode.meanfield import density_from_samples, mass
from kernode.training import DensityFlow, FlowObjective, Matching, Predictor, save

log = logging.getLogger(__name__)
# Exact W2 in several dimensions needs a cost matrix, so it is reported up to this many entries.
_LARGEST_COUPLING = 3000**2
_LOST_MASS_WARNING = 1e-3


def reads(config: Config) -> set[str]:
    own = keys("data", "source target inputs targets scale samples") | {"loss.projections"}
    return own | tables.READER_KEYS | fitting.reads(config)


def execute(run: Run) -> dict[str, Any]:
    config, data = run.config, run.config.data
    distance = components.distribution_loss(config)
    if data.source is None:
        sizes.check_rows(config, 2 * data.samples, 1, "data.samples")
    (inputs, source), (outputs, target) = _samples(data)
    run.depends_on(source, target)
    source, target = source.to(run.device), target.to(run.device)
    # One scaling for both, so that the flow and not the scaler does the transport.
    scaler = fit_scaler(torch.cat([source, target]), data.scale and data.source is not None)
    start, goal = scaler(source), scaler(target)

    if len(inputs) == 1 and config.trainer.name in ("surrogate", "paper"):
        # A search without gradients affords few parameters, but on a line a piece has only two.
        defaults.fill(config, {"model.pieces": 2})
    defaults.complete(config, len(inputs), len(source), layers_in_a_piece=10)
    sizes.check_paths(config, start[:MOST_POINTS].numel())
    space, particles = flows.control_space(config, len(inputs)), flows.particle_flow(run)
    objective = on_samples = FlowObjective(space, particles, start, Matching(goal, distance))
    if config.model.name == "meanfield":
        flow = flows.density_flow(run, start, goal)
        # In several dimensions a loss between two densities is far cheaper than a mixed one.
        binned = losses.GridMeasure(flow.grid, density_from_samples(flow.grid, goal))
        criterion = Matching(goal if len(inputs) == 1 else binned, distance, flow.grid)
        objective = FlowObjective(space, flow, density_from_samples(flow.grid, start), criterion)
    result, figures = fitting.fit(run, objective)

    with torch.no_grad():
        model = Predictor(
            particles.model(space, result.x),
            inputs,
            outputs,
            mean=scaler.mean,
            scale=scaler.scale,
            weight=scaler.scale.diag(),
            bias=scaler.mean,
        )
        save(model, run.folder / "model.pt")
        if isinstance(objective.flow, DensityFlow):
            grid = objective.flow.grid
            kept = float(mass(grid, fitting.reached(config, objective, result.x)))
            figures["lost_mass"] = lost = max(0.0, 1 - kept)
            if lost > _LOST_MASS_WARNING:
                log.warning("%.2g of the mass left the grid. Widen model.domain.", lost)
            if grid.dim <= 2 and config.figures:
                path = fitting.course(config, objective, result.x)
                run.figure("densities", draw_densities, grid, path, target, model)
        if config.figures:
            shown = on_samples.subset(thin(len(start), MOST_POINTS))
            path = fitting.course(config, shown, result.x)
            run.figure("evolution", draw_samples, model, path, target)
        reached = model.decode(fitting.reached(config, on_samples, result.x))
        figures["sliced_w2"] = float(losses.sliced_wasserstein(reached, target))
        figures.update(_exact_w2(reached, target))
    return {**figures, "rows_used": len(source) + len(target), "inputs": inputs}


def _samples(data: DataConfig) -> list[tuple[list[str], Tensor]]:
    """Return the names and complete rows of the source, then of the target."""
    if data.source is None and data.target is None:
        if data.path is not None:
            raise InputError("transport reads two files. Give data.source and data.target.")
        return [(["x"], sample) for sample in transport_example(data.samples)]
    if data.source is None or data.target is None:
        raise InputError("Give both data.source and data.target, or neither for the example.")
    with (
        tables.open_table(data, data.source) as first,
        tables.open_table(data, data.target) as second,
    ):
        inputs = tables.input_columns(first, data.inputs, [])
        outputs = tables.input_columns(second, data.targets or data.inputs, [])
        if data.targets is None and first.has_header and second.has_header:
            outputs = _align(inputs, outputs)
        if len(inputs) != len(outputs):
            raise DataError(
                f"{first.path} gives {len(inputs)} columns and {second.path} {len(outputs)}. Pick "
                "equally many with data.inputs and data.targets."
            )
        samples = []
        for table, names in ((first, inputs), (second, outputs)):
            values = table.numbers(names)
            samples.append((names, values[tables.complete_rows(table, values.isnan().any(1), 1)]))
    return samples


def _align(inputs: list[str], outputs: list[str]) -> list[str]:
    """Order the target's columns as the source's, if they have the same names."""
    by_name = {name.casefold(): name for name in outputs}
    shared = [by_name[name.casefold()] for name in inputs if name.casefold() in by_name]
    if len(shared) == len(inputs) == len(outputs):
        return shared
    if shared and len(inputs) == len(outputs):
        raise DataError(
            f"The columns {inputs} and {outputs} share only some names. Say which go together "
            "with data.inputs and data.targets."
        )
    return outputs


def _exact_w2(reached: Tensor, target: Tensor) -> dict[str, float]:
    if reached.shape[1] == 1:
        return {"w2": float(losses.wasserstein(reached, target))}
    if len(reached) * len(target) > _LARGEST_COUPLING:
        log.info("The samples are too large for the exact W2; sliced_w2 is a lower bound on it.")
        return {}
    import ot

    costs = torch.cdist(reached, target, compute_mode="donot_use_mm_for_euclid_dist").square()
    unit = float(costs.max()) or 1.0
    return {
        "w2": float(unit * ot.emd2([], [], costs.cpu().numpy() / unit, numItermax=10**8)) ** 0.5
    }
