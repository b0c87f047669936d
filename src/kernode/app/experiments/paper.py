"""What ``micro`` and ``meanfield``, the paper's two surrogate experiments, share.

Both make a target with the control at the centre of the box, and take any model and trainer.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from kernode import losses
from kernode.app import components, defaults, fitting, flows, sizes
from kernode.app.figures.paper import Curves, draw_descent, draw_landscape
from kernode.app.run import Run
from kernode.app.sampled_loss import true_objective
from kernode.app.schema import Config, DataConfig, keys
from kernode.app.trainers.gradient import VALIDATION
from kernode.app.verdicts import warn_if_worse
from kernode.errors import InputError
from kernode.meanfield import density_from_distribution, density_from_samples, moments
from kernode.training import (
    DensityFlow,
    FlowObjective,
    Matching,
    ParticleFlow,
    Predictor,
    Result,
    save,
)
from kernode.training.base import generator

_TIME_STEP = 1e-2
# The paper names no start; ours lies this far along each side of the box.
_START_SHARES = (0.8, 0.2)
_PATH_SAMPLES = 60
# The numbers that the comparison holds for each point of the grid.
_NUMBERS_AT_A_POINT = 16


class Study(NamedTuple):
    """The initial law, whether the aim is the target's mean, and the paper's range of errors."""

    law: Callable[..., Distribution]
    parameters: Callable[[DataConfig], list[float]]
    to_mean: bool
    errors: tuple[float, float]


def reads(config: Config) -> set[str]:
    own = keys("data", "samples random") | {"trainer.grid_points"}
    return own | (fitting.reads(config) - VALIDATION)


def complete(config: Config) -> None:
    """Fill in the defaults, and refuse sizes that cannot fit."""
    model, samples = config.model, config.data.samples
    defaults.fill_plain(config, "loss.name", "model.pieces")
    pieces = model.pieces or 1
    if model.name != "meanfield":
        steps = pieces * math.ceil(min(model.t_final / _TIME_STEP / pieces, 1e18) - 1e-9)
        defaults.fill(config, {"model.steps": steps})
    defaults.complete(config, dim=1, rows=samples)
    sizes.check_rows(config, samples, 1, "data.samples")
    sizes.check_paths(config, 3 * samples * (pieces == 1))
    numbers = _NUMBERS_AT_A_POINT * config.trainer.grid_points**2
    sizes.check_numbers(config, "The loss on the whole grid", numbers, "trainer.grid_points")


def execute(run: Run, study: Study) -> dict[str, Any]:
    config = run.config
    complete(config)
    objective, centre = build_objective(run, study)
    constant = replace(objective, space=replace(objective.space, pieces=1))
    lower, upper = constant.space.box(run.device)
    start = torch.lerp(lower, upper, lower.new_tensor(_START_SHARES)).repeat(objective.space.pieces)
    result, figures = fitting.fit(run, objective, start)
    flow = flows.particle_flow(run).model(objective.space, result.x)
    save(Predictor(flow, ["x"], ["y"]), run.folder / "model.pt")

    with torch.no_grad():
        figures.update(_compare_on_grid(run, true_objective(constant), result, figures["loss"]))
        figures["target_w"], figures["target_b"] = centre.tolist()
        if objective.space.pieces == 1:
            _show_descent(run, true_objective(objective), result, centre, study)
    if config.trainer.name == "paper":
        figures["paper"] = _beside_the_paper(config, figures, study)
    return figures


def build_objective(run: Run, study: Study) -> tuple[FlowObjective, Tensor]:
    """Return the objective of a completed config, and the ``(w, b)`` that made its target."""
    config, data = run.config, run.config.data
    space = flows.control_space(config, dim=1)
    constant = replace(space, pieces=1)
    lower, upper = constant.box(run.device)
    if not bool(((upper - lower).isfinite() & (upper > lower)).all()):
        raise InputError(
            "This experiment lays a grid over model.w_bounds and model.b_bounds. Give each two "
            "finite bounds that differ."
        )
    centre, law = (lower + upper) / 2, study.law(*lower.new_tensor(study.parameters(data)))
    levels = (torch.arange(data.samples, dtype=torch.float64) + 0.5) / data.samples
    if data.random:
        levels = torch.rand(data.samples, generator=generator(config.seed, 3), dtype=torch.float64)
    initial = law.icdf(levels.to(lower))[:, None]
    flow: ParticleFlow | DensityFlow = flows.particle_flow(run)
    grid = None
    if config.model.name == "meanfield":
        reach = flow.advance(constant, torch.stack([lower, upper]), initial).flatten(0, 1)
        flow = flows.density_flow(run, initial, reach, margin=0.05)
        sizes.check_cells(config, flow, constant, centre)
        grid = flow.grid
        initial = (
            density_from_samples(grid, initial)
            if data.random
            else density_from_distribution(grid, law)
        )
    made = flow.advance(constant, centre[None], initial)[0]
    target: Tensor | losses.GridMeasure = made if grid is None else losses.GridMeasure(grid, made)
    if study.to_mean:
        target = (made.mean(0) if grid is None else moments(grid, made)[0])[None]
    criterion = Matching(target, components.distribution_loss(config), grid)
    return FlowObjective(space, flow, initial, criterion), centre


def _compare_on_grid(
    run: Run, constant: FlowObjective, result: Result, loss: float
) -> dict[str, Any]:
    """Evaluate the true loss on the whole grid; these evaluations are not part of training."""
    lower, upper = constant.space.box(run.device)
    count = run.config.trainer.grid_points
    shares = torch.arange(count).to(lower) / max(count - 1, 1)
    points = torch.lerp(lower, upper, torch.cartesian_prod(shares, shares))
    exact = constant(points)
    best = int(exact.nan_to_num(torch.inf).argmin())
    figures = {"grid_min_loss": float(exact[best]), "grid_min_w": float(points[best, 0])}
    tie, advice = 1e-6 * float(exact.nanmedian()), "Train longer, or use trainer=gradient."
    warn_if_worse("loss", loss, "the grid's best point", float(exact[best]), advice, tie)
    if "points" not in result.details or len(result.x) != 2:
        return figures
    observed, values = result.details["points"], result.details["values"]
    surrogate = result.details.get("surrogate")
    if surrogate is None:
        from kernode.surrogate import LossSurrogate

        surrogate = LossSurrogate(lower, upper).fit(
            observed[values.isfinite()], values[values.isfinite()]
        )
    guess = surrogate.predict(points).to(exact)
    # A distance vanishes at the target's own control, where a relative error means nothing.
    defined = exact.abs() > 1e-9 * exact[exact.isfinite()].abs().max()
    errors = ((guess - exact) / exact).abs().where(defined & exact.isfinite(), torch.nan)
    run.figure("landscape", draw_landscape, points, exact, guess, errors, observed)
    if len(known := errors[~errors.isnan()]):
        figures["surrogate_max_rel_error"] = float(known.max())
        figures["surrogate_min_rel_error"] = float(known.min())
    return figures


def _show_descent(
    run: Run, objective: FlowObjective, result: Result, centre: Tensor, study: Study
) -> None:
    steps, w = run.curve("w")
    path = centre.new_tensor([w, run.curve("b")[1]]).mT
    # The descent slows as it goes, so space the samples geometrically.
    picked = (torch.logspace(0, 1, _PATH_SAMPLES, base=len(steps) + 0.5).long() - 1).unique()
    path = path[picked.clamp(0, len(steps) - 1)]
    cost = objective(path)
    if run.config.trainer.name == "paper":
        for index, value in zip(picked.tolist(), cost.tolist(), strict=True):
            run.board.scalars(steps[index], {"train/loss": value})
    if not run.config.figures:
        return
    controls = torch.stack([path[0], result.x, centre])
    model, flow = objective.flow.model(objective.space, controls), objective.flow
    times, states = model.trajectory(objective.initial)
    grid = flow.grid if isinstance(flow, DensityFlow) else None
    names = ["first control", "trained control", "target's control"]
    if study.to_mean or grid is None:
        means = states.mean(-2) if grid is None else moments(grid, states)[0]
        curves = Curves(
            "t", "mean of the data", times, dict(zip(names, means[..., 0].mT, strict=True))
        )
    else:
        finals = {"initial density": objective.initial, **dict(zip(names, states[-1], strict=True))}
        curves = Curves("x", "density", grid.centres(0), finals)
    run.figure("descent", draw_descent, path, cost, curves)


def _beside_the_paper(
    config: Config, figures: dict[str, Any], study: Study
) -> list[dict[str, Any]]:
    smallest, largest = study.errors
    rows = [
        (
            "largest relative error of the surrogate",
            figures.get("surrogate_max_rel_error"),
            largest,
        ),
        ("smallest relative error", figures.get("surrogate_min_rel_error"), smallest),
        ("observations", config.get("trainer.observations"), 20),
        (
            "final loss over the grid's least",
            figures["loss"] / (figures["grid_min_loss"] or torch.nan),
            "not given",
        ),
    ]
    return [dict(zip(("figure", "kernode", "paper"), row, strict=True)) for row in rows]
