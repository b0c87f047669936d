"""Fit the label column of a table to its input columns."""

import logging
from collections import Counter
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kernode.app import branching, components, encoding, fitting, flows, samples, sizes, tables
from kernode.app.figures.supervised import draw_confusion, draw_regions, draw_trajectories
from kernode.app.run import Run
from kernode.app.schema import Config
from kernode.app.verdicts import warn_if_worse
from kernode.data import split_rows
from kernode.errors import DataError, LimitError
from kernode.meanfield import density_from_samples
from kernode.training import Classification, FlowObjective, Predictor, save
from kernode.training.readout import Readout, logistic

log = logging.getLogger(__name__)
MOST_CLASSES = 1000


def reads(config: Config) -> set[str]:
    own = {"dtype", "data.label", "model.ridge"}
    return own | samples.KEYS | encoding.KEYS | branching.keys(config) | fitting.reads(config)


def execute(run: Run) -> dict[str, Any]:
    config = run.config
    components.loss_name(config, "cross_entropy", importable=False)
    with tables.open_table(config.data) as table:
        named = None if config.data.label is None else [config.data.label]
        [label] = tables.columns(table, "data.label=COLUMN", named)
        names = table.labels(label)
        unlabelled = torch.tensor([name is None for name in names], dtype=torch.bool)
        chosen = samples.select(config, table, [label], unlabelled)
        lost = samples.lost_classes(chosen, names)
        row_names = [str(names[row]) for row in chosen.kept.tolist()]
        classes = _classes(row_names, label)
        number = {name: index for index, name in enumerate(classes)}
        labels = torch.tensor([number[name] for name in row_names])
        train, test = split_rows(len(labels), config.data.test_fraction, config.seed, labels)
        features, values = chosen.encode(config, train)
    run.depends_on(values, labels)
    x, labels = features(values).to(run.device), labels.to(run.device)

    members = torch.nn.functional.one_hot(labels[train], len(classes)).to(x)
    encoder = encoding.fit_encoder(config, features.names, x[train], members)
    initial = encoder(x[train]).to(run.dtype)
    if encoder.branch_dims:
        mover, readout, figures = branching.fit(run, initial, members, ell=None)
    else:
        mover, readout, figures = _fit_full(run, initial, labels[train], members)

    with torch.no_grad():
        model = Predictor(
            mover,
            features.names,
            [label],
            classes,
            weight=readout.weight,
            bias=readout.bias[0],
            **encoder.parts(),
        )
        save(samples.for_columns(model, features), run.folder / "model.pt", reading=table.options)
        predicted = samples.predictions(model, x).argmax(1)
        shown, rows = ("test", test) if len(test) else ("train", train)
        pairs = labels[rows] * len(classes) + predicted[rows]
        confusion = pairs.bincount(minlength=len(classes) ** 2).view(len(classes), -1)
        run.figure("trajectories", draw_trajectories, model, x[train], labels[train])
        run.figure("decision_regions", draw_regions, model, x, labels)
        run.figure("confusion", draw_confusion, confusion, classes, shown)
    for name, rows in (("train", train), ("test", test)):
        if len(rows):
            figures[f"{name}_accuracy"] = float((predicted == labels)[rows].double().mean())
    guessed = float((labels[rows] != labels[train].bincount().argmax()).double().mean())
    missed, advice = 1 - figures[f"{shown}_accuracy"], "Train longer, or check the inputs."
    warn_if_worse(f"the {shown} error rate", missed, "the commonest class", guessed, advice)
    figures.update(chosen.results(features), lost_classes=lost)
    return {**figures, "classes": classes, "confusion": confusion}


def _fit_full(run: Run, initial: Tensor, labels: Tensor, members: Tensor) -> branching.Fitted:
    config = run.config
    sizes.check_paths(config, initial[:100].numel())
    criterion = Classification(labels, members.shape[1], config.model.ridge or 0.0)
    space, particles = flows.space(run, initial), flows.particle_flow(run)
    objective = FlowObjective(space, particles, initial, criterion)
    if config.model.name == "meanfield":
        flow = flows.density_flow(run, initial)
        densities = [density_from_samples(flow.grid, initial[member > 0]) for member in members.mT]
        objective = FlowObjective(
            space, flow, torch.stack(densities), replace(criterion, grid=flow.grid)
        )
    result, figures = fitting.fit(run, objective, extra_dims=config.model.extra_dims or 0)
    with torch.no_grad():
        # New rows are particles, so the saved read-out is fitted to particles too.
        mover = particles.model(space, result.x)
        figures["readout"], readout = _best_readout(criterion, mover(initial))
    return mover, readout, figures


def _best_readout(criterion: Classification, final: Tensor) -> tuple[str, Readout]:
    """Keep the discriminant unless logistic regression, which suits skewed classes, errs less."""
    readouts = {"discriminant": criterion.fit(final), "logistic": logistic(final, criterion.labels)}
    return min(
        readouts.items(),
        key=lambda item: int((item[1].apply(final).argmax(1) != criterion.labels).sum()),
    )


def _classes(names: list[str], label: str) -> list[str]:
    counts = Counter(names)
    if len(counts) < 2:
        raise DataError(
            f"Every row has the same {label}, {names[0]!r}, so there is nothing to tell apart. "
            "Choose another data.label."
        )
    if len(counts) > MOST_CLASSES or len(counts) > max(20, len(names) // 2):
        raise LimitError(
            f"{label} has {len(counts)} different values in {len(names)} rows, too many to be "
            "classes. Choose another data.label, or use experiment=regress."
        )
    if single := [name for name, count in counts.items() if count == 1]:
        log.warning("These classes have one row, which trains but is not tested: %s.", single)
    try:
        return sorted(counts, key=float)
    except ValueError:
        return sorted(counts)
