"""Apply a saved model to a table, row for row."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kernode.app import catalogue, components, fields, recall, samples, tables
from kernode.app.predictions import input_columns, write_predictions
from kernode.app.run import Run
from kernode.app.schema import Config, DataConfig
from kernode.app.summary import some
from kernode.app.validation import check_own_keys
from kernode.app.verdicts import root_mean_square
from kernode.data import Table
from kernode.errors import DataError, InputError
from kernode.training import Predictor, load
from kernode.training.features import UNSEEN

log = logging.getLogger(__name__)


class Kind(NamedTuple):
    """Another class of saved model. The experiment that saves it offers this as ``PREDICTS``."""

    model: type
    apply: Callable[[Run, Any], dict[str, Any]]
    reads: set[str]


def _kinds() -> dict[str, Kind]:
    modules = {n: catalogue.module("experiment", n) for n in catalogue.choices("experiment")}
    return {n: module.PREDICTS for n, module in modules.items() if hasattr(module, "PREDICTS")}


def reads(config: Config) -> set[str]:
    own = (
        tables.TABLE_KEYS
        | recall.KEYS
        | {"checkpoint", "data.gaps", "model.activation", "model.field"}
    )
    return own.union(*(kind.reads for kind in _kinds().values()))


def load_model(run: Run) -> Any:
    """Return the model that ``checkpoint`` names."""
    config = run.config
    if config.checkpoint is None:
        raise InputError("Set checkpoint=RUN_FOLDER/model.pt, the model to apply.")
    # Only the command line, never the model file, can name code to import.
    name = config.model.activation
    custom = components.activation(name, run.device) if "." in name else None
    activation = None if isinstance(custom, str) else custom
    return load(config.checkpoint, run.device, activation, field=fields.own_class(config))


def execute(run: Run) -> dict[str, Any]:
    config, model = run.config, load_model(run)
    _refuse_times(config, model)
    for experiment, kind in _kinds().items():
        if isinstance(model, kind.model):
            check_own_keys(config, catalogue.module("experiment", experiment))
            return recall.as_in_training(config.data, model, partial(kind.apply, run, model))
    table, columns, x = recall.as_in_training(config.data, model, lambda: _read(config.data, model))
    x, missing, counts = _settle_gaps(config.data, table, model, columns, x)
    outputs = x.new_full((len(x), len(model.classes or model.outputs)), torch.nan)
    outputs[~missing] = samples.predictions(model, x[~missing])
    names = [f"predicted_{output}" for output in model.outputs]
    written = write_predictions(run, table, names, outputs, missing, model.classes)
    return written | counts | _scores(table, model, outputs, columns)


def _refuse_times(config: Config, model: Any) -> None:
    """Refuse times that this kind of model would pass over, answering another question."""
    own = [kind.reads for kind in _kinds().values() if isinstance(model, kind.model)]
    for name in sorted({"data.start", "data.end"}.difference(*own)):
        if config.get(name) is not None:
            raise InputError(
                f"This model cannot move rows between chosen times. Drop {name}, or train with "
                "experiment=snapshots, or with experiment=transport model.field=mlp."
            )


def _read(data: DataConfig, model: Predictor) -> tuple[Table, list[str], Tensor]:
    with tables.open_table(data) as table:
        known = model.features.columns if model.features else ()
        ignored = [column.name for column in known if column.kind == "ignored"]
        columns = input_columns(table, model.inputs, data.inputs, ignored)
        return table, columns, model.read(table, columns)


def _settle_gaps(
    data: DataConfig, table: Table, model: Predictor, columns: Sequence[str], x: Tensor
) -> tuple[Tensor, Tensor, dict[str, int]]:
    """Return the values, the rows that get no prediction, and counts of those with a stand-in."""
    gaps, features = x.isnan(), model.features
    if features is None:
        if data.gaps == "fill":
            raise InputError("This model stores no fillings. Drop data.gaps=fill, or train again.")
        return x, gaps.any(1), {}
    used = [column.kind != "ignored" for column in features.columns]
    refused = [data.gaps == "drop" or not (c.gaps or data.gaps) for c in features.columns]
    empty = gaps[:, used].all(1)
    missing = empty | gaps[:, refused].any(1)
    if data.gaps is None and (missing & ~empty).any():
        log.info("Training saw no gaps in some columns that have them. data.gaps=fill fills those.")
    if (filled := gaps.any(1) & ~missing).any():
        log.warning("Filled gaps from the training rows (%s).", tables.name_lines(table, filled))
    coded = torch.tensor([column.kind == "category" for column in features.columns])
    unseen = (x == UNSEEN) & coded & ~missing[:, None]
    for index in unseen.any(0).nonzero().flatten().tolist():
        labels, rows = table.labels(columns[index]), unseen[:, index].nonzero().flatten().tolist()
        log.warning(
            "Warning: the model does not know these values of %s, which count as the average "
            "category: %s (%s).",
            columns[index],
            some(list(dict.fromkeys(repr(labels[row]) for row in rows))),
            tables.name_lines(table, unseen[:, index]),
        )
    counts = {"rows_filled": int(filled.sum()), "rows_unseen": int(unseen.any(1).sum())}
    return features.filled(x), missing, counts


def _scores(
    table: Table, model: Predictor, outputs: Tensor, inputs: Sequence[str]
) -> dict[str, Any]:
    """Score the predictions against those of the model's targets that the table has."""
    found = {}
    for index, name in enumerate(model.outputs):
        # A position that stood for the target in a table without a header means nothing here.
        with suppress(DataError):
            if (column := table.resolve(name)) not in inputs and (
                column == name or not name.isdecimal()
            ):
                found[index] = column
    if not found:
        return {}
    predicted = ~outputs.isnan().any(1)
    if model.classes:
        pairs = zip(
            table.labels(found[0]), outputs.argmax(1).tolist(), predicted.tolist(), strict=True
        )
        known = [(label, model.classes[best]) for label, best, ok in pairs if ok and label]
        if strange := sorted({str(label) for label, _ in known} - set(model.classes)):
            log.warning(
                "Warning: the model lacks these classes, which count as errors: %s.", some(strange)
            )
        hits = sum(label == guess for label, guess in known)
        return {"rows_scored": len(known), "accuracy": hits / len(known)} if known else {}
    try:
        errors = outputs[:, list(found)] - table.numbers(list(found.values()))
    except DataError as error:
        log.warning("The predictions are not scored. %s", error)
        return {}
    errors = errors[~errors.isnan().any(1)]
    if not len(errors):
        return {}
    return {
        "rows_scored": len(errors),
        "rmse": float(root_mean_square(errors.flatten())),
        "rmse_by_target": root_mean_square(errors),
        "targets": list(found.values()),
    }
