"""What every kind of model shares in ``predict``: finding its columns, and writing its rows."""

import logging
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from kernode.app import tables
from kernode.app.run import Run
from kernode.data import Table, write_csv
from kernode.errors import DataError, DivergenceError, InputError

log = logging.getLogger(__name__)


def input_columns(
    table: Table, inputs: Sequence[str], named: Sequence[str] | None, ignored: Collection[str] = ()
) -> list[str]:
    """Return the table's column for each of a model's ``inputs``; those ``ignored`` need none."""
    wanted = len(inputs)
    if named is None and not table.has_header and len(table.columns) == wanted:
        log.info("The table has no header, so its columns are taken as %s.", inputs)
        return list(table.columns)
    remedy = f"The model takes {inputs}; data.inputs names {wanted} columns to stand for them."
    if named is not None and len(named) != wanted:
        raise InputError(f"data.inputs has {len(named)} columns. {remedy}")
    needed = [name for name in inputs if name not in ignored]
    # A column that the model knows as "1" must not silently become the second column.
    if named is None and table.has_header:
        for name in needed:
            if name.isdecimal() and name not in table.columns:
                raise DataError(f"{table.path} has no column {name!r}. {remedy}")
    try:
        found = tables.columns(table, "data.inputs", named or needed)
    except DataError as error:
        raise DataError(f"{error} {remedy}") from error
    return found if named else [name if name in ignored else found.pop(0) for name in inputs]


def write_predictions(
    run: Run,
    table: Table,
    names: Sequence[str],
    outputs: Tensor,
    missing: Tensor,
    classes: Sequence[str] = (),
) -> dict[str, Any]:
    """Write the table with the columns ``names`` for ``outputs``, blank in the rows ``missing``.

    With ``classes``, the outputs are their scores: the best is named, and probabilities follow.
    """
    diverged = ~missing & ~outputs.isfinite().all(1)
    outputs = outputs.masked_fill((missing | diverged)[:, None], torch.nan)
    cells: list[list[Any]] = outputs.tolist()
    if classes:
        names = [*names, *(f"probability_{name}" for name in classes)]
        known = (~missing & ~diverged).tolist()
        scored = zip(known, outputs.argmax(1).tolist(), outputs.softmax(1).tolist(), strict=True)
        cells = [[classes[best] if found else None, *shares] for found, best, shares in scored]
    while set(names) & set(table.columns):
        names = [f"new_{name}" for name in names]
    file = run.folder / "predictions.csv"
    echoed = [table.text(column) for column in table.columns]
    rows = ([*given, *new] for *given, new in zip(*echoed, cells, strict=True))
    write_csv(file, [*table.columns, *names], rows)

    log.info("Wrote %d rows to %s.", len(table), file)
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
