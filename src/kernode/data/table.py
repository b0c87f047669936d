"""A table whose columns are interpreted on request, so that an unused one can never fail."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernode.data.cells import MARK_WORDS, fold, is_adorned_number, is_number, split_amount, trim
from kernode.data.dates import moment_kind, parse_moments
from kernode.data.grid import Grid, list_some, quote
from kernode.data.labels import parse_labels
from kernode.data.names import Names
from kernode.data.numeric import SAMPLE_ROWS, NumberReader, Numbers, doubts
from kernode.errors import DataError

_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?")
_INDEX_NAME = re.compile(r"#|id|idx|index|level_0|row|row[ _.]?(id|names?|number)|(no|nr)\.")
# A note on a guess ends by saying what to do if the guess is wrong.
_DOUBT = re.compile(r"\b[Ii]f (it|they|not|commas|')")


class Table:
    """Named columns, as ``read_table`` and ``builtin_table`` return them.

    Attributes:
        path: The file, or the name of a built-in table.
        columns: The trimmed names; ``"0"``, ``"1"``, … without a header.
        has_header: Whether the names came from the file.
        notes: All that was skipped, guessed or retyped. Later calls add to it.
        options: The keywords given to ``read_table``, and ``dates`` once a column has proved it.

    Example:
        >>> from kernode.data import builtin_table
        >>> table = builtin_table("iris")
        >>> table.numbers(["Sepal_Length", 1])[0], table.labels("label")[0]
        (tensor([5.1000, 3.5000], dtype=torch.float64), 'setosa')
    """

    def __init__(
        self,
        path: Path,
        grid: Grid,
        *,
        decimal: str | None = None,
        missing: Iterable[str] = (),
        notes: Iterable[str] = (),
        options: dict[str, Any] | None = None,
    ) -> None:
        if not len(grid):
            raise DataError(f"{path} has no data rows. Check that it was saved completely.")
        self.path, self.notes, self.options = path, list(notes), dict(options or {})
        self._grid, self._order = grid, self.options.get("dates")
        self._names = Names(path, grid, self.notes)
        self.columns, self.has_header = list(self._names.distinct), grid.names is not None
        self._missing = {unicodedata.normalize("NFC", trim(word)) for word in missing}
        self._reader = NumberReader(grid, decimal, self._missing)
        self._parsed: dict[int, tuple[Numbers, Numbers | None]] = {}
        self._noted: set[str] = set()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_names" not in state:  # An older pickle, whose columns are parsed anew.
            marks = {"decimal": state["_decimal"], "missing": state["_missing"]}
            kept = {"notes": state["notes"], "_noted": state["_noted"]}
            state = vars(Table(state["path"], state["_grid"], **marks)) | kept
        vars(self).update(state)

    def __len__(self) -> int:
        return len(self._grid)

    def __repr__(self) -> str:
        return f"Table({str(self.path)!r}, {len(self)} rows: {list_some(self.columns, 10)})"

    def summary(self) -> str:
        """Say in one line what was read."""
        size = f"{len(self):,} row{'s' * (len(self) > 1)} of {len(self.columns):,} column"
        lines = f", lines {self.line(0)} to {self.line(-1)}" if self._grid.delimiter else ""
        return f"Read {size}{'s' * (len(self.columns) > 1)} from {self.path}{lines}."

    @property
    def doubts(self) -> list[str]:
        """The notes on guesses that the user may have to overrule."""
        return list(filter(_DOUBT.search, self.notes))

    def line(self, row: int) -> int:
        """Return the line, counting from 1, on which the 0-based data ``row`` starts."""
        return self._grid.line(row)

    def where(self, row: int, name: str | int | None = None) -> str:
        """Return the start of a message about a row or a cell: ``f.csv, line 7, column 'x'``."""
        column = "" if name is None else f", column {quote(self.resolve(name))}"
        return f"{self.path}, {self._grid.line_word} {self.line(row)}{column}"

    def resolve(self, name: str | int) -> str:
        """Return the column meant by ``name``, whatever its case, spaces and Unicode form.

        A whole number that is no column's name is a position, counting from 0.
        """
        return self.columns[self._names.position(name)]

    def kind(self, name: str | int) -> str:
        """Return what most cells are: number, amount, date, time or text; or else empty."""
        position = self._names.position(name)
        numbers, amounts = self._parse(position)
        if amounts:
            return "amount"
        if self._word(position) is None:
            return "number" if numbers.count or numbers.text.size else "empty"
        return Counter(map(moment_kind, self._sample(position))).most_common(1)[0][0] or "text"

    def is_index(self, name: str | int) -> bool:
        """Whether a column is a leading one without a name, or named and filled like ``id``."""
        position, written = self._names.position(name), self._names.written
        leading = all(map(_UNNAMED.fullmatch, islice(written, position + 1)))
        if leading or position in self._grid.index_columns:
            return True
        if not _INDEX_NAME.fullmatch(fold(written[position])):
            return False
        values = self._parse(position)[0].values
        return bool((values == values.round()).all()) and len(np.unique(values)) == len(self)

    def numbers(self, names: Iterable[str | int] | str | int) -> Tensor:
        """Return float64 values ``(rows, k)``, NaN where missing. Text or an infinity raises."""
        names = [names] if isinstance(names, str | int) else list(names)
        values = np.empty((len(self), len(names)))
        for target, position in enumerate(map(self._names.position, names)):
            plain, amounts = self._parse(position)
            self._check(position, numbers := amounts or plain)
            self._remark(position, numbers.remarks)
            self._remark(position, doubts(numbers.values, self._grid.columns[position]))
            values[:, target] = numbers.values
        return torch.from_numpy(values)

    def labels(self, name: str | int) -> list[str | None]:
        """Return each row's class as trimmed text, or ``None``. ``1`` and ``1.0`` are one class."""
        position = self._names.position(name)
        different, codes = self._grid.columns[position].distinct()
        cells, numbers = different.cells.to_pylist(), self._reader.numbers(different)
        classes, remarks = parse_labels(cells, numbers, self._missing)
        self._remark(position, remarks)
        return np.array(classes, object)[codes].tolist()

    def text(self, name: str | int) -> list[str]:
        """Return the cells of a column as they were written."""
        return self._grid.columns[self._names.position(name)].cells.to_pylist()

    def dates(self, name: str | int, *, local: bool = False) -> np.ndarray:
        """Return ``datetime64[us]`` values ``(rows,)``, NaT where missing.

        Cells with a time zone become UTC, unless ``local`` keeps the time on their clock. Times
        without a date fall on 1 January 1970.
        """
        position = self._names.position(name)
        moments = parse_moments(self._grid.columns[position].cells, self._order, self._missing)
        if moments.fault:
            raise self._error(position, *moments.fault)
        if moments.order:
            self.options.setdefault("dates", moments.order)
        self._remark(position, moments.remarks)
        return moments.local if local else moments.local - moments.offsets

    def seconds(self, name: str | int, *, local: bool = False) -> Tensor:
        """Return ``dates`` as float64 seconds since 1970 ``(rows,)``, NaN where missing."""
        elapsed = self.dates(name, local=local) - np.datetime64(0, "us")
        return torch.from_numpy(elapsed / np.timedelta64(1, "s"))

    def numeric_columns(
        self, exclude: Iterable[str | int] = (), *, amounts: bool = False
    ) -> list[str]:
        """Return the columns that serve as inputs by default, without looking at ``exclude``.

        Text, empty and index columns are left out with a note, and so are ``amounts`` such as $5
        unless asked for. A column of which at least half is numbers raises for its stray text.
        """
        skipped, names = set(map(self._names.position, exclude)), []
        for position, name in enumerate(self.columns):
            if position in skipped:
                continue
            numbers, signed = self._parse(position)
            if self.is_index(name):
                reason = "it is an index"
            elif signed and not amounts and not np.nan_to_num(numbers.values).any():
                reason = f"it holds amounts, such as {quote(self._sample(position)[0])}"
            elif not signed and (word := self._word(position)):
                reason = f"it holds text, such as {quote(word)}"
            elif not numbers.count and not numbers.text.size:
                reason = "it has no values"
            else:
                if (numbers := signed if signed and amounts else numbers).text.size:
                    way = "To read it as amounts, or to" if signed and not amounts else "To"
                    self._check(position, numbers, f" {way} do without it, set data.inputs.")
                names.append(name)
                continue
            self._remark(position, [f"not a default input, as {reason}"])
        return names

    def _parse(self, position: int) -> tuple[Numbers, Numbers | None]:
        """A column as plain numbers and, if it has a currency or a unit, as amounts."""
        if position not in self._parsed:
            plain = self._reader.numbers(column := self._grid.columns[position])
            self._parsed[position] = plain, self._reader.amounts(column, plain)
        return self._parsed[position]

    def _sample(self, position: int) -> list[str]:
        rows = self._parse(position)[0].text[:SAMPLE_ROWS]
        return [cell.strip() for cell in self._grid.columns[position].pick(rows)]

    def _word(self, position: int) -> str | None:
        """The first word of a column that is mostly words."""
        numbers = self._parse(position)[0]
        cells = self._sample(position) if len(numbers.text) > numbers.count else []
        # Beside plain numbers, cells such as (3) and <0.1 are measurements, not words.
        measured = sum(map(is_adorned_number if numbers.count else is_number, cells))
        return cells[0] if cells and 2 * measured <= len(cells) else None

    def _check(self, position: int, numbers: Numbers, way_out: str = "") -> None:
        if (rows := numbers.text).size:
            cell, fault = self._grid.columns[position][rows[0]].strip(), "is not a number"
            if is_number(cell) and self._reader.decimal:
                fault = f"is no number with a decimal {MARK_WORDS[self._reader.decimal]}"
                remedy = "Correct it, or change data.decimal."
            elif is_number(cell):
                fault = "has another decimal mark than the rest of the column"
                remedy = "Write them all alike."
            elif split_amount(cell):
                remedy = "Give all the column's numbers the same currency or unit, or none."
            elif re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", cell):
                remedy = "If it is negative, write it with a minus in front."
            elif numbers.count == 0:
                remedy = "Choose a column of numbers."
            else:
                remedy = "Correct or remove it or, if it means missing, add it to data.missing."
                if rows[0] == 0 and self.has_header and cell[:1].isalpha():
                    remedy += (
                        " If this is the header, put a blank line above it; if it gives units, put "
                        "them in brackets."
                    )
        elif (rows := numbers.ambiguous).size:
            fault = "could have a decimal mark or a thousands separator"
            remedy = "Name the decimal mark: set data.decimal=point or data.decimal=comma."
        elif (rows := np.flatnonzero(np.isinf(numbers.values))).size:
            fault = "is infinite"
            remedy = "Correct it, or add it to data.missing to treat it as missing."
        else:
            return
        raise self._error(position, rows.tolist(), fault, remedy + way_out)

    def _error(self, position: int, rows: Sequence[int], fault: str, remedy: str) -> DataError:
        cell = quote(self._grid.columns[position][rows[0]].strip())
        others = f" ({len(rows) - 1:,} more below)" if len(rows) > 1 else ""
        where = self.where(rows[0], self.columns[position])
        return DataError(f"{where}: {cell} {fault}{others}. {remedy}")

    def _remark(self, position: int, remarks: list[str]) -> None:
        for remark in remarks:
            note = f"{self.path}, column {quote(self.columns[position])}: {remark}."
            if note not in self._noted:
                self._noted.add(note)
                self.notes.append(note)
