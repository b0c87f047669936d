"""Learn a flow that carries one unpaired sample onto another."""

import logging
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from kernode import losses
from kernode.app import components, defaults, fitting, flows, populations, sizes, tables
from kernode.app.encoding import fit_scaler
from kernode.app.figures.common import thin
from kernode.app.figures.populations import draw_transport
from kernode.app.figures.transport import MOST_POINTS, draw_densities, draw_samples
from kernode.app.populations import CouplingKeys  # noqa: F401  (Its keys are checked from here.)
from kernode.app.run import Run
from kernode.app.schema import Config, keys
from kernode.app.summary import some
from kernode.data import transport_example
from kernode.errors import DataError, InputError
from kernode.losses.coupling import exact_wasserstein
from kernode.meanfield import density_from_samples, mass
from kernode.populations import scores
from kernode.training import DensityFlow, FlowObjective, Matching, Predictor, save
from kernode.training.base import generator

log = logging.getLogger(__name__)
# Exact W2 in several dimensions needs a cost matrix, so it is reported up to this many entries.
_LARGEST_COUPLING = 3000**2
_LOST_MASS_WARNING = 1e-3
# A W2 on training rows of this many sampling floors is a miss.
_FAR = 2.5


def reads(config: Config) -> set[str]:
    own = keys("data", "source target inputs targets exclude scale samples") | {"loss.projections"}
    return own | tables.READER_KEYS | (populations if _by_paths(config) else fitting).reads(config)


def execute(run: Run) -> dict[str, Any]:
    config, data = run.config, run.config.data
    components.distribution_loss(config)  # A wrong name is refused before the files are read.
    if data.source is None:
        sizes.check_rows(config, 2 * data.samples, 1, "data.samples")
    (inputs, outputs), samples, reading = _samples(config)
    run.depends_on(*samples)
    samples = [sample.to(run.device) for sample in samples]
    counts = {"rows_used": sum(map(len, samples)), "inputs": inputs}
    if _by_paths(config):
        return _along_paths(run, samples, inputs=inputs, outputs=outputs, reading=reading) | counts
    return _as_one_map(run, samples[0], samples[1], inputs, outputs) | counts


def _by_paths(config: Config) -> bool:
    """Return whether the rows are coupled first. MPC and densities need a plain objective."""
    plain = config.model.name == "meanfield" or config.trainer.name == "mpc"
    return config.trainer.name == "matching" or not (plain or config.model.field == "layer")


def _along_paths(run: Run, samples: list[Tensor], **names: Any) -> dict[str, Any]:
    """Fit a ``PopulationFlow``, and score it on rows that were held out. Empties ``samples``."""
    # Each sample is let go once it is shuffled, so that memory holds it only once.
    train, test = zip(
        *(populations.split(run.config, samples.pop(0), n) for n in (0, 1)), strict=True
    )
    model, figures = populations.fit(run, train, (0, 1), **names)
    unseen = all(map(len, test))
    if not unseen:
        log.info("No rows are held out on both sides, so the scores are those of training rows.")
    source, target = test if unseen else train
    with torch.no_grad():
        figures |= scores.transport(model, source, target)
        others = train[1][: len(source)]
        floor = scores.distance(others, target, 2) if unseen else scores.floor(target, 2)
        figures |= {"w2_floor": floor, "test_rows": sum(map(len, test)) * unseen}
        shown = [torch.cat([b, a[: scores.MOST_ROWS]]) for a, b in zip(train, test, strict=True)]
        reached = model(shown[0][: scores.MOST_ROWS])
        if reached.isfinite().all() and scores.misses(reached, shown[1]):
            _warn_of_miss(run.config, floor)
        run.figure("evolution", draw_transport, model, *shown)
    return figures


def _warn_of_miss(config: Config, floor: float | None) -> None:
    advice = "Try trainer=matching, with a model that moves rows."
    if config.trainer.name == "matching":
        advice = "Look for outliers and repeated rows, or raise trainer.matching_steps."
    if config.model.field == "layer":
        advice = "The layer field may be too simple for these shapes. Try model.field=mlp."
    log.warning(
        "Warning: the moved rows end far above the sampling floor: two samples of the target "
        "differ by a W2 of only %.3g. %s",
        *(floor, advice),
    )


def _as_one_map(
    run: Run, source: Tensor, target: Tensor, inputs: list[str], outputs: list[str]
) -> dict[str, Any]:
    """Fit a ``Predictor`` to a distance between all rows."""
    config, data, distance = run.config, run.config.data, components.distribution_loss(run.config)
    # One scaling for both, so that the flow and not the scaler does the transport.
    scaler = fit_scaler(torch.cat([source, target]), data.scale and data.source is not None)
    start, goal = scaler(source), scaler(target)

    if len(inputs) == 1 and config.trainer.name in ("surrogate", "paper"):
        # A search without gradients affords few parameters, but on a line a piece has only two.
        defaults.fill(config, {"model.pieces": 2})
    elif len(inputs) == 1 and _is_plain_descent(config):
        # With 8 pieces, some starts end in a local minimum that cannot part two modes cleanly.
        defaults.fill(config, {"model.pieces": 16})
        defaults.fill(config, {"model.steps": 80} if config.model.name == "resnet" else {})
    defaults.complete(config, len(inputs), len(source), layers_in_a_piece=10)
    sizes.check_paths(config, start[:MOST_POINTS].numel())
    space, particles = flows.space(run, start), flows.particle_flow(run)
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
        reached, target = (
            rows[torch.randperm(len(rows), generator=generator(config.seed, 7))]
            for rows in (reached, target)
        )
        figures["w2_floor"] = floor = scores.floor(target, 2)
        # These rows were trained on, so the luck of a sample excuses less than `misses` allows.
        far = floor and figures.get("w2", 0) > _FAR * floor
        if far or (reached.isfinite().all() and scores.misses(reached, target)):
            _warn_of_miss(config, floor)
    return figures


def _is_plain_descent(config: Config) -> bool:
    """Return whether gradients train the layer on particles, and no key counts pieces."""
    model = config.model
    sized = model.pieces or model.steps or config.trainer.start or config.stored_version == 1
    return not sized and config.trainer.name == "gradient" and model.name != "meanfield"


def _samples(config: Config) -> tuple[list[list[str]], list[Tensor], dict[str, Any]]:
    """Return the columns and the complete rows of both samples, and how the source was read."""
    data = config.data
    if data.source is None and data.target is None:
        if data.path is not None:
            raise InputError("transport reads two files. Give data.source and data.target.")
        return [["x"], ["x"]], list(transport_example(data.samples)), {}
    if data.source is None or data.target is None:
        raise InputError("Give both data.source and data.target, or neither for the example.")
    found: set[str] = set()
    inputs, source, headed, reading = _read(config, data.source, data.inputs, found)
    like = inputs if headed and data.targets is None else None
    outputs, target, _, _ = _read(config, data.target, data.targets or data.inputs, found, like)
    if unknown := [name for name in data.exclude if name not in found]:
        raise DataError(
            f"data.exclude names {unknown[0]!r}, which is a column of neither {data.source} nor "
            f"{data.target}. Check its spelling: the columns in use are {some(inputs)}."
        )
    if len(inputs) != len(outputs):
        raise DataError(
            f"{data.source} gives {len(inputs)} columns and {data.target} {len(outputs)}. Pick "
            "equally many with data.inputs and data.targets, or drop some with data.exclude."
        )
    return [inputs, outputs], [source, target], reading


def _read(
    config: Config,
    path: str,
    named: list[str] | None,
    found: set[str],
    like: list[str] | None = None,
) -> tuple[list[str], Tensor, bool, dict[str, Any]]:
    """Return a file's columns, ordered as ``like``, its rows, ``has_header`` and ``options``.

    Only one of two files need have an excluded column: those that this one has join ``found``.
    """
    with tables.open_table(config.data, path) as table:
        exclude = []
        for name in config.data.exclude:
            with suppress(DataError):
                exclude.append(table.resolve(name))
                found.add(name)
        names = populations.coordinates(
            table, named, exclude, keep_row_numbers=not _by_paths(config)
        )
        names = _align(like, names) if like and table.has_header else names
        values = table.numbers(names)
        kept = tables.complete_rows(table, values.isnan().any(1), 1)
    return (
        names,
        values if len(kept) == len(values) else values[kept],
        table.has_header,
        table.options,
    )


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
    return {"w2": exact_wasserstein(reached, target)}
