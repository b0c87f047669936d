"""The user's table as an experiment needs it: named columns, and complete rows."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from kernode.app.schema import DataConfig, keys
from kernode.app.summary import some
from kernode.data import Table, builtin_table, read_table
from kernode.errors import DataError, InputError

log = logging.getLogger(__name__)
READER_KEYS = keys("data", "delimiter decimal encoding header sheet missing dates")
TABLE_KEYS = READER_KEYS | keys("data", "path builtin inputs")
_LINES_SHOWN = 10
_DOUBTS_SHOWN = 3


@contextmanager
def open_table(data: DataConfig, path: str | None = None) -> Iterator[Table]:
    """Read ``path``, or else the config's table; afterwards log all that was guessed or skipped."""
    if path is None and data.path is not None and data.builtin is not None:
        raise InputError(f"Both data.path and data={data.builtin} are given. Drop one of them.")
    if path := path or data.path:
        table = read_table(
            path,
            delimiter=data.delimiter,
            decimal=data.decimal,
            encoding=data.encoding,
            header=data.header,
            sheet=data.sheet,
            missing=data.missing,
            dates=data.dates,
        )
    elif data.builtin is not None:
        table = builtin_table(data.builtin)
    else:
        raise InputError(
            "This experiment needs a table. Give data.path=FILE, or a built-in one such as "
            "data=iris or data=diabetes."
        )
    log.info("%s", table.summary())
    try:
        yield table
    finally:
        _report_notes(table)


def _report_notes(table: Table) -> None:
    """Print the first guesses to check; the other notes go to the log alone."""
    shown = table.doubts[:_DOUBTS_SHOWN]
    others = [note for note in table.notes if note not in shown]
    for logger, notes in ((log, shown), (logging.getLogger("kernode.notes"), others)):
        for note in notes:
            logger.info("Note: %s", note)
    if others:
        log.info("The run's log has %d note(s) on what was skipped or retyped.", len(others))


def columns(table: Table, key: str, names: Sequence[str] | None) -> list[str]:
    """Return the table's own spelling of the names that the required config ``key`` lists."""
    if not names:
        raise InputError(f"Set {key}. The columns of {table.path} are: {', '.join(table.columns)}.")
    resolved = [table.resolve(name) for name in names]
    if len(set(resolved)) < len(resolved):
        raise InputError(f"{key} names a column twice: {list(names)}. List each once.")
    return resolved


def input_columns(table: Table, names: Sequence[str] | None, outputs: Sequence[str]) -> list[str]:
    """Return the named inputs, or else every numeric column that is no output."""
    if names is None:
        names = [name for name in table.numeric_columns() if name not in outputs]
        if not names:
            raise DataError(f"{table.path} has no numeric column to use as input. Set data.inputs.")
        log.info("Inputs: %s.", some(names))
    inputs = columns(table, "data.inputs", names)
    if both := [name for name in inputs if name in outputs]:
        raise InputError(f"{both[0]!r} is both an input and an output. Take it out of data.inputs.")
    return inputs


def complete_rows(table: Table, missing: Tensor, fewest: int) -> Tensor:
    """Return the indices of the rows that ``missing`` ``(rows,)`` spares, and report the others."""
    if dropped := int(missing.sum()):
        log.warning(
            "Dropped %d of %d rows of %s for missing values (%s).",
            *(dropped, len(table), table.path, name_lines(table, missing)),
        )
    kept = torch.nonzero(~missing).flatten()
    if len(kept) < fewest:
        raise DataError(
            f"{table.path} has {len(kept)} complete rows, and this needs at least {fewest}. Add "
            "rows, or leave out the columns that have gaps."
        )
    return kept


def name_lines(table: Table, rows: Tensor) -> str:
    """Name the first lines of the file that the mask ``rows`` picks."""
    picked = torch.nonzero(rows).flatten()
    lines = ", ".join(str(table.line(row)) for row in picked[:_LINES_SHOWN].tolist())
    return f"line{'s' * (len(picked) > 1)} {lines}{', ...' * (len(picked) > _LINES_SHOWN)}"
