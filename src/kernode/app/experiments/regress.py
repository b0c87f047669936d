"""Fit the target columns of a table to its input columns."""

import logging
from typing import Any

import torch
from torch import Tensor

from kernode.app import branching, components, encoding, fitting, flows, samples, tables
from kernode.app.figures.supervised import draw_fit
from kernode.app.run import Run
from kernode.app.schema import Config
from kernode.app.verdicts import root_mean_square, warn_if_worse
from kernode.data import constant_columns, split_rows
from kernode.errors import InputError
from kernode.losses.pointwise import Ell
from kernode.training import FlowObjective, Predictor, Regression, save
from kernode.training.readout import least_squares

log = logging.getLogger(__name__)


def reads(config: Config) -> set[str]:
    own = {"dtype", "data.targets", "model.ridge", "model.readout"}
    return own | samples.KEYS | encoding.KEYS | branching.keys(config) | fitting.reads(config)


def execute(run: Run) -> dict[str, Any]:
    config = run.config
    if config.model.name == "meanfield":
        raise InputError(
            "A density forgets which input belongs to which target, so model=meanfield cannot "
            "regress. Use model=resnet or model=neural_ode, or experiment=transport."
        )
    ell = components.pointwise_loss(config)
    with tables.open_table(config.data) as table:
        targets = tables.columns(table, "data.targets=[COLUMN,...]", config.data.targets)
        y = table.numbers(targets)
        chosen = samples.select(config, table, targets, y.isnan().any(1))
        train, test = split_rows(len(chosen.kept), config.data.test_fraction, config.seed)
        features, values = chosen.encode(config, train)
    y = y[chosen.kept]
    run.depends_on(torch.cat([values, y], 1))
    x, y = features(values).to(run.device), y.to(run.device)
    for index in constant_columns(y[train]):
        log.warning("The target %s is constant over the training rows.", targets[index])

    scaler = encoding.fit_scaler(y[train], config.data.scale)
    goal = scaler(y[train])
    encoder = encoding.fit_encoder(config, features.names, x[train], goal)
    initial = encoder(x[train]).to(run.dtype)
    if encoder.branch_dims:
        config.model.readout = "linear"
    train_flow = branching.fit if encoder.branch_dims else _fit_full
    flow, readout, figures = train_flow(run, initial, goal, ell)

    with torch.no_grad():
        model = Predictor(
            flow,
            features.names,
            targets,
            weight=readout.weight * scaler.scale,
            bias=scaler.inverse(readout.bias)[0],
            **encoder.parts(),
        )
        save(samples.for_columns(model, features), run.folder / "model.pt", reading=table.options)
        predicted = samples.predictions(model, x)
        linear = scaler.inverse(
            least_squares(encoder.scaler(x[train]), goal, 1e-12).apply(encoder.scaler(x))
        )
        run.figure("fit", draw_fit, model, x, y, predicted, {"train": train, "test": test})
    figures.update(chosen.results(features), targets=targets)
    for name, rows in (("train", train), ("test", test)):
        if len(rows):
            figures[f"{name}_rmse"] = float(root_mean_square((predicted - y)[rows].flatten()))
            figures[f"{name}_rmse_by_target"] = root_mean_square((predicted - y)[rows])
            figures[f"least_squares_{name}_rmse"] = float(
                root_mean_square((linear - y)[rows].flatten())
            )
    score = "test_rmse" if len(test) else "train_rmse"
    rival, tie = figures[f"least_squares_{score}"], 1e-5 * float(scaler.scale.max())
    advice = "The relation may be linear; if not, train longer or with another trainer."
    warn_if_worse(score, figures[score], "least squares", rival, advice, tie)
    return figures


def _fit_full(run: Run, initial: Tensor, goal: Tensor, ell: Ell) -> branching.Fitted:
    config = run.config
    ridge = config.model.ridge if _reads_out(config, initial, goal) else None
    criterion, space = Regression(goal.to(initial), ell, ridge), flows.space(run, initial)
    objective = FlowObjective(space, flows.particle_flow(run), initial, criterion)
    result, figures = fitting.fit(run, objective, extra_dims=config.model.extra_dims or 0)
    with torch.no_grad():
        flow = flows.particle_flow(run).model(space, result.x)
        return flow, criterion.fit(objective.final(result.x[None])[0]), figures


def _reads_out(config: Config, initial: Tensor, goal: Tensor) -> bool:
    """Settle ``model.readout=auto``: none only if the flow alone can be the least-squares fit."""
    model = config.model
    if model.readout == "auto":
        # A flow keeps its dimension and orientation, so it cannot follow a falling line.
        square = initial.shape == goal.shape and not model.extra_dims
        alone = square and float(least_squares(initial, goal, 1e-12).weight.det()) > 0
        linear = model.activation == "identity" and model.field == "layer"
        model.readout = "none" if alone and linear else "linear"
    return model.readout == "linear"
