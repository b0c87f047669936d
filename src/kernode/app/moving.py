"""Times in tables, and ``experiment=predict`` for a model of populations."""

import logging
import re
import warnings
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

import torch
from torch import Tensor

from kernode.app import tables
from kernode.app.predictions import input_columns, write_predictions
from kernode.app.run import Run
from kernode.data import Table
from kernode.errors import DataError, InputError
from kernode.populations import PopulationFlow
from kernode.populations.flow import Extrapolation, as_time

log = logging.getLogger(__name__)
# Such as day3 or E7.5. A hyphen could be a minus or a dash, so it does not count.
_LABELLED = re.compile(r"([^\W\d]+ ?)([0-9]{1,15}(?:\.[0-9]+)?)")


def read_times(table: Table, column: str) -> Tensor:
    """Return a column's times ``(rows,)``; dates and times of day count in seconds."""
    kind = table.kind(column)
    if kind in ("date", "time"):
        return table.seconds(column)
    try:
        return table.numbers([column])[:, 0]
    except DataError as error:
        labels = table.labels(column)
        found = {label: _LABELLED.fullmatch(label) for label in set(labels) if label}
        if None in found.values() or len({match[1] for match in found.values() if match}) != 1:
            raise DataError(f"{error} A time is a number, a date, or a label like day3.") from error
    log.info("The times are the numbers in the labels of %r.", column)
    numbers = {label: float(match[2]) for label, match in found.items() if match}
    return torch.tensor(
        [numbers.get(label or "", torch.nan) for label in labels], dtype=torch.float64
    )


def spell(time: float, kind: str) -> str:
    """Write a time as a column of that ``kind`` would."""
    if kind == "date":
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=time)
        return moment.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")
    return str(timedelta(seconds=time)) if kind == "time" else f"{time:.12g}"


def parse_time(key: str, text: str) -> float:
    """Return the number, date or time of day that the config's ``key`` holds."""
    if labelled := _LABELLED.fullmatch(text):
        return float(labelled[2])
    with suppress(ValueError):
        hours, minutes, seconds = map(float, f"{text}:0".split(":")[:3])
        return as_time(3600 * hours + 60 * minutes + seconds)
    try:
        return as_time(text)
    except InputError as error:
        raise InputError(f"Cannot use {key}: {error}") from error


def move_table(
    run: Run, model: PopulationFlow, column: str | None, start: str | None, end: str | None
) -> dict[str, Any]:
    """Move each row from ``start``, or from its own time, to ``end``; write ``predictions.csv``."""
    if column is not None and start is not None:
        raise InputError("Both data.time and data.start say when the rows were seen. Drop one.")
    first, *_, last = model.times
    goal = last if end is None else parse_time("data.end", end)
    origin = first if start is None else parse_time("data.start", start)
    with tables.open_table(run.config.data) as table:
        x = table.numbers(_columns(table, model, run.config.data.inputs, origin == last))
        if column is None and start is None and model.time_column is not None:
            with suppress(DataError):
                column = table.resolve(model.time_column)
        if column is None:
            seen = x.new_full((len(x),), origin)
        else:
            seen = read_times(table, table.resolve(column))
    log.info(
        "Moving the rows from %s to time %s. data.start and data.end set other times.",
        f"their times in {column!r}" if column else f"time {start or format(first, '.12g')}",
        end or format(last, ".12g"),
    )
    missing, moved = x.isnan().any(1) | seen.isnan(), torch.full_like(x, torch.nan)
    times, sizes = seen[~missing].unique(return_counts=True)
    rows = (~missing).nonzero().flatten()[seen[~missing].argsort()].split(sizes.tolist())
    with torch.no_grad(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Extrapolation)
        for time, some in zip(times.tolist(), rows, strict=False):
            moved[some] = model.move(x[some], time, goal)
    for message in {str(warning.message) for warning in caught}:
        log.warning("Warning: %s", message)
    names = [f"predicted_{name}" for name in (model.outputs if goal == last else model.inputs)]
    return write_predictions(run, table, names, moved, missing)


def _columns(
    table: Table, model: PopulationFlow, named: list[str] | None, at_end: bool
) -> list[str]:
    """Return the columns to move. Rows ``at_end`` go by the target's names, if they have them."""
    if at_end and model.outputs != model.inputs:
        with suppress(DataError):
            return input_columns(table, model.outputs, named)
    return input_columns(table, model.inputs, named)
