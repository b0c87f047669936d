"""What every file format is reduced to, before any cell is interpreted."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# The line on which a row starts, and its cells. A blank line has none.
Row = tuple[int, list[str]]


class Block(NamedTuple):
    """Rows that fill one line each, from ``line`` on, as columns of text."""

    line: int
    columns: list[pa.ChunkedArray]


class ExplicitCells(list[str]):
    """Empty cells written in quotes: a row of missing values, never a spreadsheet's padding."""


class StoredNumber(str):
    """The text of a number that a workbook holds as a number: no decimal mark applies to it."""

    __slots__ = ()


@dataclass
class Column:
    """The cells that a file holds as text, and those it holds as numbers, NaN in other rows."""

    written: pa.ChunkedArray | None = None
    stored: np.ndarray | None = None

    @classmethod
    def of(cls, array: np.ndarray) -> Self:
        """Wrap an array of numbers or of text."""
        if array.dtype.kind in "fiu":
            return cls(stored=array)
        cells = array.tolist()
        stored = [cell if type(cell) is StoredNumber else "nan" for cell in cells]
        return cls(as_text(cells), np.array(stored, float) if array.dtype.kind == "O" else None)

    def __len__(self) -> int:
        return len(self.cells if self.stored is None else self.stored)

    def __getitem__(self, row: int) -> str:
        return str(self.cells[int(row)].as_py())

    def pick(self, rows: np.ndarray) -> list[str]:
        """The cells of a few ``rows``, in rising order."""
        return self.cells[: rows[-1] + 1].take(rows).to_pylist() if len(rows) else []

    @cached_property
    def cells(self) -> pa.ChunkedArray:
        """Every cell as text."""
        if self.stored is None or self.written is not None:
            return self.written
        return as_text(["" if value != value else str(value) for value in self.stored])

    @cached_property
    def typed(self) -> pa.ChunkedArray:
        """The cells to which a decimal mark applies; the others are empty."""
        if self.stored is None or self.written is None:
            return as_text([]) if self.written is None else self.written
        return pc.if_else(np.isnan(self.stored), self.written, "")

    def distinct(self) -> tuple["Column", np.ndarray]:
        """The different cells, and for each row the position of its own among them."""
        cells, codes = distinct(self.cells)
        if self.stored is None:
            return Column(as_text(cells)), codes
        # By way of their text, so that 0.1 in float32 stays 0.1.
        numeric = ~np.isnan(self.stored[np.unique(codes, return_index=True)[1]])
        return Column(as_text(cells), np.where(numeric, cells, "nan").astype(float)), codes


@dataclass
class Grid:
    """Columns of equal length. ``jumps`` pairs rows with lines wherever the two part company."""

    columns: list[Column]
    names: list[str] | None
    line_word: str = "row"
    jumps: list[tuple[int, int]] = field(default_factory=lambda: [(0, 1)])
    delimiter: str | None = None
    index_columns: list[int] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if lines := state.pop("lines", None):  # Older pickles hold arrays, and each row's line.
            state |= {
                "columns": list(map(Column.of, state["columns"])),
                "jumps": [*enumerate(lines)],
            }
        vars(self).update(state)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def line(self, row: int) -> int:
        """Look up the line on which a row starts."""
        row = range(len(self))[row]
        start, line = self.jumps[bisect_right(self.jumps, (row + 1,)) - 1]
        return line + row - start


def as_text(cells: Sequence[str]) -> pa.ChunkedArray:
    """Store strings as Arrow does, in a tenth of the memory that Python takes."""
    return pa.chunked_array([cells], pa.string())


def distinct(cells: pa.ChunkedArray) -> tuple[list[str], np.ndarray]:
    """The different cells in their order, and for each row the position of its own."""
    encoded = cells.dictionary_encode().combine_chunks()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def quote(text: str, limit: int = 60) -> str:
    """Show a cell or a line in a message, cut to a readable length."""
    return repr(text[:limit] + "…" if len(text) > limit else str(text))


def list_some(items: Sequence[object], limit: int = 5) -> str:
    """Join the first few items, and count the rest."""
    rest = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(map(str, items[:limit])) + rest
