"""Write CSV files that read back exactly and that a spreadsheet does not run."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from numbers import Integral

from kernode.errors import DataError
from kernode.files import atomic_write

Cell = str | float | int | None

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]\s*\S")
_SIGNED_NUMBER = re.compile(r" *[+-][.,]?[0-9][0-9.,]*([eE][+-]?[0-9]+)? *")
# Other delimiters too: where a spreadsheet splits at semicolons, "a;=1" would start a formula.
_NEEDS_QUOTES = re.compile(r'[,;|"\t\r\n]|^[\s#%]|\s$')


def write_csv(
    path: str | os.PathLike[str], columns: Sequence[str], rows: Iterable[Sequence[Cell]]
) -> None:
    """Write a UTF-8 CSV file atomically, with floats that read back exactly.

    ``None`` and NaN become empty cells. Text that a spreadsheet would run as a formula gets a
    leading apostrophe; signed numbers do not.

    Example:
        >>> path = getfixture("tmp_path") / "out.csv"
        >>> write_csv(path, ["name", "x"], [["=1+1", -0.1], ["-1.5", None]])
        >>> path.read_text().split()
        ['name,x', "'=1+1,-0.1", '-1.5,']
    """
    if len(columns) == 0:
        raise DataError(f"Cannot write {path} without columns. Name at least one.")
    with atomic_write(path) as file:
        file.write(_line(columns))
        for number, row in enumerate(rows, 2):
            if len(row) != len(columns):
                raise DataError(
                    f"Cannot write {path}, line {number}: {len(row)} cells for {len(columns)} "
                    "columns. Give every row one cell for each column."
                )
            file.write(_line(row))


def _line(row: Sequence[Cell]) -> bytes:
    cells = [_format(cell) for cell in row]
    if not any(cells):
        cells[0] = '""'  # Tells a row of missing values from a blank line or padding.
    return (",".join(cells) + "\n").encode("utf-8", "backslashreplace")


def _format(cell: Cell) -> str:
    if cell is None:
        return ""
    if isinstance(cell, str):
        if _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell):
            cell = "'" + cell
        return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell
    if not isinstance(cell, float) and isinstance(cell, Integral):
        return str(cell)
    value = float(cell)
    return "" if math.isnan(value) else repr(value)
