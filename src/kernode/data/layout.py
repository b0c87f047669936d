"""Gather the rows of a text file or a worksheet into columns."""

import math
import re
from array import array
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from kernode.data import limits
from kernode.data.cells import mark_shown, parse_number, trim
from kernode.data.grid import ExplicitCells, Grid, Row, list_some, quote
from kernode.data.header import (
    HEAD_LINES,
    HeaderSearch,
    Heading,
    filled_width,
    head_is_full,
    is_comment,
)
from kernode.errors import DataError

_BLOCK_CELLS = 2**16
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average)\W*", re.IGNORECASE)


def build_grid(
    path: Path,
    rows: Iterator[Row],
    notes: list[str],
    *,
    header: bool | None,
    delimiter: str | None,
    missing: list[str],
    line_count: int = 0,
) -> Grid:
    """Find the header and collect the data below it.

    A worksheet has no ``delimiter``. ``line_count`` lets a huge file be refused before it is read.
    """
    head, filled, characters = [], 0, 0
    for row in rows:
        head.append(row)
        filled += any(row[1]) and not is_comment(row[1][0])
        characters += sum(map(len, row[1])) + len(row[1])
        if head_is_full(filled, characters) or (filled and len(head) >= HEAD_LINES):
            break
    if delimiter is None:  # A worksheet does not store the empty cells that end a row.
        width = max((len(cells) for _, cells in head), default=0)
        head = [(line, cells and cells + [""] * (width - len(cells))) for line, cells in head]
    heading = HeaderSearch(path, head, notes, delimiter, missing).find(header)
    limits.check_size(path, line_count - len(head), heading.width)
    grid = _collect(path, chain(head[heading.start :], rows), heading, delimiter, notes)
    if grid.lines:
        _drop_empty_columns(path, grid, notes)
        _drop_totals(path, grid, notes)
    return grid


def _collect(
    path: Path, rows: Iterator[Row], heading: Heading, delimiter: str | None, notes: list[str]
) -> Grid:
    width, word = heading.width, "line" if delimiter else "row"
    # NumPy's strings take a third of the memory of Python's; objects keep StoredNumber's type.
    dtype = np.dtypes.StringDType() if delimiter else np.dtype(object)
    blocks, block, lines = [], [], array("q")
    blank, comments, marked, kept = [], [], [], 0
    for line, cells in rows:
        if not cells:
            blank.append(line)
            continue
        first = cells[0]
        if first[:1] in "#%` " and delimiter and is_comment(first):
            if _is_remark(cells, heading, delimiter):
                comments.append(line)
                continue
            marked.append(line)
        has_content = first.strip() or "".join(cells).strip() or isinstance(cells, ExplicitCells)
        if len(cells) != width:
            if filled_width(cells) > width or (len(cells) < width and delimiter and has_content):
                raise _wrong_width(path, line, cells, width, delimiter)
            cells = (cells + [""] * width)[:width]
        block += cells
        lines.append(line)
        if has_content:
            kept = len(lines)
        if len(block) >= _BLOCK_CELLS:
            limits.check_size(path, len(lines), width)
            blocks.append(np.array(block, dtype))
            block = []
    limits.check_size(path, len(lines), width)
    table = np.concatenate([*blocks, np.array(block, dtype)]).reshape(len(lines), width)[:kept]

    inside = [line for line in blank if kept and line < lines[kept - 1]]
    for what, skipped in (
        (f"blank {word}s inside the data, which do not count as rows", inside),
        ("comments", comments),
        ("rows of bare delimiters below the data", lines[kept:]),
    ):
        if skipped:
            notes.append(f"{path}: skipped {what} ({word} {list_some(skipped)}).")
    if marked:
        notes.append(
            f"{path}: kept rows that start like a comment (line {list_some(marked)}); remove them "
            "if they are no data."
        )
    return Grid(list(table.T), heading.names, lines[:kept], word, delimiter)


def _is_remark(cells: list[str], heading: Heading, delimiter: str) -> bool:
    """Whether a line that starts like a comment is one, rather than a row such as ``#fff,1``."""
    if delimiter == " " and not cells[0].strip("#%"):
        return True
    spaced = cells[0].lstrip().startswith(("# ", "% ", "```"))
    no_label = heading.width == 1 or heading.starts_with_number or len(cells) > heading.width
    return len(cells) < heading.width or (spaced and no_label)


def _wrong_width(
    path: Path, line: int, cells: list[str], width: int, delimiter: str | None
) -> DataError:
    if delimiter is None:
        return DataError(
            f"{path}, row {line}, column {filled_width(cells)}: "
            f"{quote(cells[filled_width(cells) - 1])} lies to the right of the table. Remove it, "
            "or give its column a name."
        )
    remedy = (
        "Write NA for a missing value, and remove the line if it is a footer or was cut off."
        if len(cells) < width
        else "Put quotes around a cell that holds the delimiter, or set data.delimiter."
    )
    return DataError(
        f"{path}, line {line}, column {min(len(cells), width) + 1}: {quote(delimiter.join(cells))} "
        f"has {len(cells)} cells where the table has {width}. {remedy}"
    )


def _drop_empty_columns(path: Path, grid: Grid, notes: list[str]) -> None:
    empty = [
        not (grid.names and grid.names[position]) and not any(map(trim, column))
        for position, column in enumerate(grid.columns)
    ]
    if grid.names is None:
        if all(empty):
            return
        # Positions are all that such columns have, so only a margin may go.
        first = empty.index(False) if grid.delimiter is None else 0
        last = len(empty) - empty[::-1].index(False)
        empty = [not first <= position < last for position in range(len(empty))]
    if any(empty):
        notes.append(f"{path}: skipped {sum(empty)} column(s) with neither a name nor values.")
        kept = [position for position, gone in enumerate(empty) if not gone]
        grid.columns = [grid.columns[position] for position in kept]
        grid.names = grid.names and [grid.names[position] for position in kept]


def _drop_totals(path: Path, grid: Grid, notes: list[str]) -> None:
    """Skip a last row that says it is a total or a mean, if the arithmetic bears it out."""
    if len(grid.lines) < 3 or not grid.columns:
        return
    last = [trim(column[-1]) for column in grid.columns]
    position = next((position for position, cell in enumerate(last) if cell), 0)
    if not _SUMMARY.fullmatch(last[position]) or last[position] in grid.columns[position][:-1]:
        return
    where = f"{path}, {grid.line_word} {grid.lines[-1]}"
    if any(_sums_up(column.tolist()) for column in grid.columns):
        notes.append(f"{where}: skipped the {quote(last[position])} row, which sums up the rest.")
        grid.columns = [column[:-1] for column in grid.columns]
        grid.lines = grid.lines[:-1]
    else:
        notes.append(f"{where}: kept the {quote(last[position])} row as data; remove it if not.")


def _sums_up(cells: list[str]) -> bool:
    mark = mark_shown(cells) or "."
    *values, last = (parse_number(cell, mark) for cell in cells)
    numbers = [value for value in values if value is not None]
    if not last or len(set(numbers)) < 2:
        return False
    return any(math.isclose(last, sum(numbers) / by, rel_tol=1e-6) for by in (1, len(numbers)))
