"""What every file format is reduced to, before any cell is interpreted."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

# The line on which a row starts, and its cells. A blank line has none.
Row = tuple[int, list[str]]


class ExplicitCells(list[str]):
    """Empty cells written in quotes: a row of missing values, never a spreadsheet's padding."""


class StoredNumber(str):
    """The text of a number that a workbook holds as a number: no decimal mark applies to it."""

    __slots__ = ()


@dataclass
class Grid:
    """Columns of equal length, each an array of numbers or of text."""

    columns: list[np.ndarray]
    names: list[str] | None
    lines: Sequence[int]
    line_word: str = "line"
    delimiter: str | None = None
    index_columns: list[int] = field(default_factory=list)

    @classmethod
    def from_arrays(cls, columns: list[np.ndarray], names: list[str] | None) -> Self:
        """Wrap columns that have no lines, and so are cited by row, counting from 1."""
        return cls(columns, names, range(1, len(columns[0]) + 1 if columns else 1), "row")


def quote(text: str, limit: int = 60) -> str:
    """Show a cell or a line in a message, cut to a readable length."""
    return repr(text[:limit] + "…" if len(text) > limit else str(text))


def list_some(items: Sequence[object], limit: int = 5) -> str:
    """Join the first few items, and count the rest."""
    rest = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(map(str, items[:limit])) + rest
