"""Gather the rows of a text file or a worksheet into columns."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kernode.data import limits
from kernode.data.cells import is_missing, is_quantity, trim
from kernode.data.comments import Commented, is_comment
from kernode.data.grid import (
    Block,
    Column,
    ExplicitCells,
    Grid,
    Row,
    StoredNumber,
    list_some,
    quote,
)
from kernode.data.header import HeaderSearch, Heading, filled_width, take_head, usual_width
from kernode.data.numeric import NumberReader
from kernode.data.source import Source
from kernode.errors import DataError

_PENDING_CELLS = 2**18
_NOTES = {
    "blank": "skipped blank {word}s inside the data, which do not count as rows {lines}",
    "comments": "skipped comments {lines}",
    "ends": "skipped comments that end a line {lines}",
    "padding": "skipped rows of bare delimiters below the data {lines}",
    "marked": "kept rows that start like a comment {lines}; remove them if they are no data",
}
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average)\W*", re.IGNORECASE)


def build_grid(
    source: Source,
    rows: Iterator[Row],
    delimiter: str | None,
    body: Callable[[int], Iterator[Row | Block]] | None = None,
    line_count: int = 0,
) -> Grid:
    """Find the header in the first ``rows``, and collect the data below it.

    A worksheet has no ``delimiter``. Given the table's width, ``body`` yields the rows still to
    come more quickly. ``line_count`` lets a huge file be refused before it is read.
    """
    head = take_head(rows, lambda row: " ".join(row[1]))
    if delimiter is None:  # A worksheet does not store the empty cells that end a row.
        width = max((len(cells) for _, cells in head), default=0)
        head = [(line, cells and cells + [""] * (width - len(cells))) for line, cells in head]
    heading = HeaderSearch(source, _without_comments(head), delimiter).find(source.header)
    limits.check_size(source.path, line_count - len(head), heading.width)
    rest = body(heading.width) if body else rows
    grid = _collect(source, chain(head[heading.start :], rest), heading, delimiter)
    if len(grid):
        _drop_empty_columns(source, grid)
        _drop_totals(source, grid)
    return grid


def _without_comments(head: list[Row]) -> list[Row]:
    """Cut the comments off the first lines, so that the header is judged without them."""
    whole = [cells for _, cells in head if cells and not is_comment(cells[0])]
    if not any(isinstance(cells, Commented) for cells in whole):
        return head
    cut, half = [getattr(cells, "before", cells) for cells in whole], len(whole) // 2

    def gain(start: int) -> int:
        even = [list(map(len, rows[start:])).count(usual_width(rows)) for rows in (cut, whole)]
        return even[0] - even[1]

    # Comments on most lines decide the width, if cutting them leaves the rows no less even.
    usual = all(getattr(cells, "likely", False) for cells in whole[half:])
    width = usual_width(cut if gain(0) >= 0 and (gain(half) > 0 or usual) else whole)
    used = any(
        isinstance(row, Commented) and row.likely and len(row.before) == width for row in whole
    )

    def bare(cells: list[str]) -> list[str]:
        if not isinstance(cells, Commented) or len(cells.before) != width:
            return cells
        surplus = filled_width(cells) > width
        named = cells.spaced and used and cells is whole[0]
        return cells.before if cells.likely or surplus or named else cells

    return [(line, bare(cells)) for line, cells in head]


def _ends_in_comment(cells: Commented, heading: Heading) -> bool:
    """Whether a row is right without its end, and wrong or unlike the others with it."""
    if not filled_width(cells.before) <= heading.width <= len(cells.before):
        return False
    last = trim(cells.before[heading.width - 1])
    if cells.plainly or (heading.ends_with_number and (is_quantity(last) or is_missing(last))):
        return True
    return cells.spaced and (filled_width(cells) > heading.width or last in heading.last_words)


def _collect(
    source: Source, rows: Iterator[Row | Block], heading: Heading, delimiter: str | None
) -> Grid:
    width, word = heading.width, "line" if delimiter else "row"
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    stored: list[float] = []
    pending: list[str] = []
    jumps: list[tuple[int, int]] = []
    noted: dict[str, list[int]] = defaultdict(list)
    total = kept = expected = last_line = 0

    def flush() -> None:
        limits.check_size(source.path, total, width)
        for position, column in enumerate(chunks if pending else ()):
            column.append(pa.array(pending[position::width], pa.string()))
        if delimiter is None:
            stored.extend(float(c) if type(c) is StoredNumber else math.nan for c in pending)
        pending.clear()

    for row in rows:
        line, cells = row
        if not cells:
            noted["blank"].append(line)
            continue
        if isinstance(row, Block):
            flush()
            for column, part in zip(chunks, row.columns, strict=True):
                column += part.chunks
            size, has_content = len(cells[0]), True
        else:
            if cells[0][:1] in "#%`/! " and delimiter and is_comment(cells[0]):
                remark = _is_remark(cells, heading, delimiter)
                noted["comments" if remark else "marked"].append(line)
                if remark:
                    continue
            if isinstance(cells, Commented) and _ends_in_comment(cells, heading):
                noted["ends"].append(line)
                cells = cells.before
            size, has_content = 1, bool(cells[0].strip() or "".join(cells).strip())
            has_content |= type(cells) is ExplicitCells
            if len(cells) != width:
                short = len(cells) < width and delimiter and has_content
                if short or filled_width(cells) > width:
                    raise _wrong_width(source.path, line, cells, width, delimiter)
                cells = (cells + [""] * width)[:width]
            pending += cells
        if line != expected:
            jumps.append((total, line))
        total, expected = total + size, line + size
        if has_content:
            kept, last_line = total, expected
            noted["padding"].clear()
        else:
            noted["padding"].append(line)
        if len(pending) >= _PENDING_CELLS:
            flush()
    flush()

    noted["blank"] = [line for line in noted["blank"] if line < last_line]
    for what, text in _NOTES.items():
        if noted[what]:
            source.note(text.format(word=word, lines=f"({word} {list_some(noted[what])})"))
    columns = [
        Column(
            pa.chunked_array(column, pa.string())[:kept],
            np.array(stored[position::width][:kept]) if stored else None,
        )
        for position, column in enumerate(chunks)
    ]
    return Grid(columns, heading.names, word, jumps, delimiter)


def _is_remark(cells: list[str], heading: Heading, delimiter: str) -> bool:
    """Whether a line that starts like a comment is one, rather than a row such as ``#fff,1``."""
    if delimiter == " " and not cells[0].strip("#%/!"):
        return True
    spaced = cells[0].lstrip().startswith(("# ", "% ", "// ", "! ", "```"))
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


def _drop_empty_columns(source: Source, grid: Grid) -> None:
    empty = [
        not (grid.names and grid.names[position])
        and not trim(column[0])
        and not any(map(trim, column.cells.unique().to_pylist()))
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
        source.note(f"skipped {sum(empty)} column(s) with neither a name nor values")
        kept = [position for position, gone in enumerate(empty) if not gone]
        grid.columns = [grid.columns[position] for position in kept]
        grid.names = grid.names and [grid.names[position] for position in kept]


def _drop_totals(source: Source, grid: Grid) -> None:
    """Skip a last row that says it is a total or a mean, if the arithmetic bears it out."""
    if len(grid) < 3:
        return
    last = [trim(column[-1]) for column in grid.columns]
    position = next((position for position, cell in enumerate(last) if cell), 0)
    word, above = last[position], grid.columns[position].cells[:-1]
    if not _SUMMARY.fullmatch(word) or pc.any(pc.equal(above, word)).as_py():
        return
    where = f"{source.path}, {grid.line_word} {grid.line(-1)}"
    reader = NumberReader(grid, source.decimal, set())
    if any(_sums_up(reader, column) for column in grid.columns):
        source.notes.append(f"{where}: skipped the {quote(word)} row, which sums up the rest.")
        grid.columns = [
            Column(column.cells[:-1], None if column.stored is None else column.stored[:-1])
            for column in grid.columns
        ]
    else:
        source.notes.append(f"{where}: kept the {quote(word)} row as data; remove it if not.")


def _sums_up(reader: NumberReader, column: Column) -> bool:
    plain = reader.numbers(column)
    values = (reader.amounts(column, plain) or plain).values
    numbers, last = values[:-1][np.isfinite(values[:-1])].tolist(), values[-1]
    if not last or len(set(numbers)) < 2:
        return False
    return any(math.isclose(last, sum(numbers) / by, rel_tol=1e-6) for by in (1, len(numbers)))
