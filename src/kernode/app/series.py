"""Series as the experiments read them, and the files that answer them row for row."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from kernode.app import tables
from kernode.app.schema import Config, keys
from kernode.data import Series, Table, write_csv
from kernode.data.series_table import SeriesTable
from kernode.errors import DataError, InputError
from kernode.systems import SystemModel
from kernode.systems.guesses import typical_interval

log = logging.getLogger(__name__)
KEYS = tables.TABLE_KEYS | keys("data", "targets time step group time_unit")
_CLOCK = ("time", "step", "group", "time_unit")
_OTHER_PACE = 20


def for_learning(
    config: Config, path: str | None = None
) -> tuple[list[Series], dict[str, Any], dict[str, Any]]:
    """Return the runs of the training file, or of ``path``, its clock and its reader's options."""
    data = config.data
    with tables.open_table(data, path) as table:
        targets = tables.columns(table, "data.targets=[COLUMN,...]", data.targets)
        clock = {name: config.get(f"data.{name}") for name in _CLOCK}
        clock |= {n: table.resolve(clock[n]) for n in ("time", "group") if clock[n] is not None}
        clock["time_unit"] = clock["time_unit"] or "seconds"
        found = _read(table, targets, data.inputs or [], clock)
    others = [n for n in table.columns if n not in (*targets, clock["time"], clock["group"])]
    if others and not data.inputs and path is None:
        log.warning(
            "Warning: data.inputs is not set, so nothing drives the system. Not used: %s.",
            ", ".join(others),
        )
    started = [(~run.inputs.isnan()).cummax(0).values.all(1) for run in found.runs]
    if (row := found.first_row([~mask for mask in started])) is not None:
        log.warning(
            "Warning: %s comes before the first value of an input, so such rows are left out.",
            table.where(row),
        )
    _report_gaps(found, config.get("data.hold"), started)
    pairs = zip(found.runs, started, strict=True)
    runs = [run[int((~mask).sum()) :] for run, mask in pairs if mask.any()]
    if not runs:
        raise DataError(f"{table.path} has an input with no value. Take it out of data.inputs.")
    return runs, clock | {"dated": found.dated}, table.options


def for_model(config: Config, model: SystemModel) -> SeriesTable:
    """Read the config's table as the model's training file was read, unless keys say otherwise."""
    data, stored = config.data, model.clock
    clock = {name: config.get(f"data.{name}") for name in _CLOCK}
    if clock["time"] is None and clock["step"] is None:
        clock |= {name: stored.get(name) for name in ("time", "step")}
    clock["time_unit"] = clock["time_unit"] or stored.get("time_unit", "seconds")
    with tables.open_table(data) as table:
        if clock["group"] is None and stored.get("group") is not None:
            clock["group"] = _if_present(table, stored["group"])
        for key, given, own in (
            ("targets", data.targets, model.outputs),
            ("inputs", data.inputs, model.inputs),
        ):
            if given is not None and len(given) != len(own):
                raise InputError(f"data.{key} must name {len(own)} columns, to stand for {own}.")
        found = _read(table, data.targets or model.outputs, data.inputs or model.inputs, clock)
    warn_of_other_clock(model, found.runs, found.dated, str(table.path))
    for index, run in enumerate(found.runs):
        if bool(run.inputs[0].isnan().any() | run.outputs[0].isnan().all()):
            firsts = [(torch.arange(len(r)) == 0) & (i == index) for i, r in enumerate(found.runs)]
            raise DataError(
                f"{table.where(found.first_row(firsts) or 0)} begins a run but has blanks, so the "
                "state is unknown. Begin each run with a few rows of history that give all of "
                f"{', '.join([*run.output_names, *run.input_names])}."
            )
    return found


def warn_of_other_clock(model: SystemModel, runs: Sequence[Series], dated: bool, file: str) -> None:
    """Say so if a file's times seem to be in another unit than those of training."""
    if model.clock.get("dated", False) != dated:
        log.warning(
            "Warning: only one of %s and the training file has dates or times of day. They count "
            "in %s, so the other's numbers must too.",
            *(file, model.clock.get("time_unit", "seconds")),
        )
    elif any(len(run) > 1 for run in runs):
        interval = typical_interval(runs)
        if not 1 / _OTHER_PACE < interval / model.interval < _OTHER_PACE:
            log.warning(
                "Warning: the rows of %s are %.3g apart, and those of training %.3g. Check that "
                "the unit of time is the same.",
                *(file, interval, model.interval),
            )


def report_gaps(found: SeriesTable, hold: str) -> None:
    """Say how blank inputs are bridged, if there are any."""
    _report_gaps(found, hold, [torch.ones(len(run), dtype=torch.bool) for run in found.runs])


def write_beside(file: Path, found: SeriesTable, columns: dict[str, Sequence[Tensor]]) -> None:
    """Write the table as it was, and beside it new columns, given as one ``(T,)`` for each run."""
    table, names = found.table, list(columns)
    while set(names) & set(table.columns):
        names = [f"new_{name}" for name in names]
    echoed = [table.text(column) for column in table.columns]
    added = [found.by_row([part[:, None] for part in parts])[:, 0] for parts in columns.values()]
    rows = zip(*echoed, *(column.tolist() for column in added), strict=True)
    write_csv(file, [*table.columns, *names], rows)
    log.info("Wrote %d rows to %s.", len(table), file)


def named(
    prefix: str, names: Sequence[str], values: Sequence[Tensor]
) -> dict[str, Sequence[Tensor]]:
    """Return the columns ``prefix_NAME`` of the runs' ``values`` ``(T, len(names))``."""
    return {f"{prefix}_{name}": [v[:, index] for v in values] for index, name in enumerate(names)}


def _read(
    table: Table, targets: Sequence[str], inputs: Sequence[str], clock: dict[str, Any]
) -> SeriesTable:
    found = SeriesTable.of(table, targets, inputs, **clock)
    for doubt in found.doubts:
        log.warning("Warning: %s", doubt)
    return found


def _report_gaps(found: SeriesTable, hold: str, among: Sequence[Tensor]) -> None:
    gaps = [run.inputs.isnan().any(1) & mask for run, mask in zip(found.runs, among, strict=True)]
    for mask in gaps if hold == "zero" else ():
        mask[-1] = False  # The last row's input never acts.
    if (row := found.first_row(gaps)) is not None:
        log.warning(
            "Warning: %s has a blank input (%d rows in all). %s",
            found.table.where(row),
            sum(int(mask.sum()) for mask in gaps),
            "The value before it holds." if hold == "zero" else "It is interpolated.",
        )


def _if_present(table: Table, name: str) -> str | None:
    try:
        return table.resolve(name)
    except DataError:
        return None
