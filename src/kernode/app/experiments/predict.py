"""Apply a saved model to a table, row for row."""

import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from kernode.app import catalogue, components, fields, tables
from kernode.app.run import Run
from kernode.app.schema import Config
from kernode.app.validation import check_own_keys
from kernode.data import Table, write_csv
from kernode.errors import DataError, DivergenceError, InputError
from kernode.training import Predictor, load

log = logging.getLogger(__name__)
_ROWS_AT_ONCE = 65_536


class Kind(NamedTuple):
    """Another class of saved model. The experiment that saves it offers this as ``PREDICTS``."""

    model: type
    apply: Callable[[Run, Any], dict[str, Any]]
    reads: set[str]


def _kinds() -> dict[str, Kind]:
    modules = {n: catalogue.module("experiment", n) for n in catalogue.choices("experiment")}
    return {n: module.PREDICTS for n, module in modules.items() if hasattr(module, "PREDICTS")}


def reads(config: Config) -> set[str]:
    own = tables.TABLE_KEYS | {"checkpoint", "model.activation", "model.field"}
    return own.union(*(kind.reads for kind in _kinds().values()))


def execute(run: Run) -> dict[str, Any]:
    config = run.config
    if config.checkpoint is None:
        raise InputError("Set checkpoint=RUN_FOLDER/model.pt, the model to apply.")
    # Only the command line, never the model file, can name code to import.
    name = config.model.activation
    custom = components.activation(name, run.device) if "." in name else None
    activation = None if isinstance(custom, str) else custom
    model = load(config.checkpoint, run.device, activation, field=fields.own_class(config))
    for experiment, kind in _kinds().items():
        if isinstance(model, kind.model):
            check_own_keys(config, catalogue.module("experiment", experiment))
            return kind.apply(run, model)
    with tables.open_table(config.data) as table:
        x = table.numbers(_input_columns(table, model, config.data.inputs))
        echoed = [table.text(column) for column in table.columns]

    missing = x.isnan().any(1)
    with torch.no_grad():
        outputs = x.new_full((len(x), len(model.classes or model.outputs)), torch.nan)
        outputs[~missing] = torch.cat([model(rows) for rows in x[~missing].split(_ROWS_AT_ONCE)])
    diverged = ~missing & ~outputs.isfinite().all(1)
    outputs[diverged] = torch.nan
    names = [f"predicted_{output}" for output in model.outputs]
    cells: list[list[Any]] = outputs.tolist()
    if model.classes:
        names += [f"probability_{name}" for name in model.classes]
        known = (~missing & ~diverged).tolist()
        scored = zip(known, outputs.argmax(1).tolist(), outputs.softmax(1).tolist(), strict=True)
        cells = [
            [model.classes[best] if found else None, *shares] for found, best, shares in scored
        ]
    while set(names) & set(table.columns):
        names = [f"new_{name}" for name in names]
    file = run.folder / "predictions.csv"
    rows = ([*given, *new] for *given, new in zip(*echoed, cells, strict=True))
    write_csv(file, [*table.columns, *names], rows)

    log.info("Wrote %d rows to %s.", len(x), file)
    if missing.any():
        log.warning(
            "Rows with a missing input have no prediction (%s).", tables.name_lines(table, missing)
        )
    if diverged.any():
        raise DivergenceError(
            f"The flow diverged for {int(diverged.sum())} rows of {table.path} "
            f"({tables.name_lines(table, diverged)}), which have no prediction in {file}. Check "
            "that their units are those of the training data."
        )
    return {"rows_used": int((~missing).sum()), "rows_missing": int(missing.sum())}


def _input_columns(table: Table, model: Predictor, named: Sequence[str] | None) -> list[str]:
    wanted = len(model.inputs)
    if named is None and not table.has_header and len(table.columns) == wanted:
        log.info("The table has no header, so its columns are taken as %s.", model.inputs)
        return list(table.columns)
    remedy = (
        f"The model takes {model.inputs}; data.inputs names {wanted} columns to stand for them."
    )
    if named is not None and len(named) != wanted:
        raise InputError(f"data.inputs has {len(named)} columns. {remedy}")
    # A column that the model knows as "1" must not silently become the second column.
    if named is None and table.has_header:
        for name in model.inputs:
            if name.isdecimal() and name not in table.columns:
                raise DataError(f"{table.path} has no column {name!r}. {remedy}")
    try:
        return tables.columns(table, "data.inputs", named or model.inputs)
    except DataError as error:
        raise DataError(f"{error} {remedy}") from error
