"""Read one sheet of an Excel workbook."""

import io
import warnings
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from kernode.data.cells import is_number
from kernode.data.files import choose_part
from kernode.data.grid import Grid, Row, StoredNumber, list_some, quote
from kernode.data.header import HEAD_ROWS, filled_width
from kernode.data.layout import build_grid
from kernode.data.source import Source
from kernode.errors import DataError


def read_workbook(source: Source, data: bytes) -> Grid:
    """Read the sheet ``sheet``, or else the only one that holds a table."""
    try:
        import openpyxl
    except ImportError as error:
        raise DataError(
            f'Reading {source.path} needs openpyxl. Run `pip install ".[tables]"` in the kernode '
            "checkout, or save the file as CSV."
        ) from error

    def load(values: bool) -> Any:
        return closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values))

    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        with load(values=True) as book:
            name = _choose_sheet(source, book)
            gaps: set[tuple[int, int]] = set()
            try:
                return build_grid(source, _rows(book[name], gaps), None)
            finally:
                # Also after an error, of which formulas without values may be the cause.
                if gaps:
                    with load(values=False) as formulas:
                        _refuse_uncomputed(source.path, formulas[name], gaps)


def _choose_sheet(source: Source, book: Any) -> str:
    names = [worksheet.title for worksheet in book.worksheets]
    if source.sheet is not None:
        return choose_part(source.path, "sheet", names, source.sheet)
    if len(names) == 1:
        return str(names[0])
    tops = {
        name: [cells for _, cells in islice(_rows(book[name], set()), HEAD_ROWS) if cells]
        for name in names
    }
    filled = [name for name in names if tops[name]]
    tables = [name for name in filled if sum(any(map(is_number, row)) for row in tops[name]) > 1]
    candidates = tables or filled or names[:1]
    if len(candidates) > 1:
        raise DataError(
            f"{source.path} has data on several sheets. Set data.sheet to one of "
            f"{list_some([quote(name) for name in candidates], 20)}."
        )
    if others := [quote(name) for name in filled if name != candidates[0]]:
        chosen = quote(candidates[0])
        source.note(f"read the sheet {chosen}, not {list_some(others)}; data.sheet picks another")
    return str(candidates[0])


def _rows(worksheet: Any, gaps: set[tuple[int, int]]) -> Iterator[Row]:
    """Yield the rows as text, and record in ``gaps`` the stored cells that have no value."""
    worksheet.reset_dimensions()  # Some programs state a wrong size, and openpyxl would obey it.
    for line, row in enumerate(worksheet.iter_rows(), 1):
        cells: list[str] = []
        for cell in row:
            value = cell.value
            if value is None and cell.data_type == "n" and hasattr(cell, "row"):
                gaps.add((cell.row, cell.column))
            if isinstance(value, int | float) and not isinstance(value, bool):
                cells.append(StoredNumber(value))
            else:
                cells.append("" if value is None else str(value))
        yield line, cells[: filled_width(cells)]


def _refuse_uncomputed(path: Path, worksheet: Any, gaps: set[tuple[int, int]]) -> None:
    worksheet.reset_dimensions()
    for row in worksheet.iter_rows(max_row=max(gaps)[0]):
        for cell in row:
            if cell.data_type == "f" and (cell.row, cell.column) in gaps:
                raise DataError(
                    f"{path}, row {cell.row}, column {cell.column_letter}: the formula has no "
                    "stored result. Open the workbook in a spreadsheet and save it again."
                )
