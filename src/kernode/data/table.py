"""A table whose columns are interpreted on request, so that an unused one can never fail."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernode.data.cells import (
    AMBIGUOUS,
    MARK_WORDS,
    fold,
    is_adorned_number,
    is_missing,
    is_number,
    mark_shown,
    trim,
)
from kernode.data.dates import Moments, moment_kind, parse_moments
from kernode.data.grid import Grid, StoredNumber, list_some, quote
from kernode.data.labels import parse_labels
from kernode.data.numeric import Numbers, blank_codes, doubts, parse_column
from kernode.errors import DataError

_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?")
_INDEX_NAME = re.compile(r"#|id|idx|index|level_0|row|row[ _.]?(id|names?|number)|(no|nr)\.")
_SAMPLE_ROWS = 200


class Table:
    """Named columns, as ``read_table`` and ``builtin_table`` return them.

    Attributes:
        path: The file, or the name of a built-in table.
        columns: The trimmed names; ``"0"``, ``"1"``, … without a header.
        has_header: Whether the names came from the file.
        notes: All that was skipped, guessed or retyped. Later calls add to it.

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
        options: dict[str, Any] | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        if not grid.columns or not grid.lines:
            raise DataError(f"{path} has no data rows. Check that it was saved completely.")
        self.path = path
        self.has_header = grid.names is not None
        self.notes = list(notes)
        self.options = dict(options or {})
        self._order = self.options.get("dates")
        self._noted: set[str] = set()
        self._grid, self._decimal = grid, decimal
        self._missing = {unicodedata.normalize("NFC", trim(word)) for word in missing}
        self._parsed: dict[int, Numbers] = {}
        self._written = [trim(name) for name in grid.names or map(str, range(len(grid.columns)))]
        self.columns = self._distinct_names()
        self._positions = {name: position for position, name in enumerate(self.columns)}

    def __len__(self) -> int:
        return len(self._grid.lines)

    def __repr__(self) -> str:
        return f"Table({str(self.path)!r}, {len(self)} rows: {list_some(self.columns, 10)})"

    def line(self, row: int) -> int:
        """Return the line, counting from 1, on which the 0-based data ``row`` starts."""
        return self._grid.lines[row]

    def where(self, row: int, name: str | int | None = None) -> str:
        """Return the start of a message about a row or a cell: ``f.csv, line 7, column 'x'``."""
        column = "" if name is None else f", column {quote(self.resolve(name))}"
        return f"{self.path}, {self._grid.line_word} {self.line(row)}{column}"

    def summary(self) -> str:
        """Say in one line what was read."""
        return f"Read {len(self):,} rows and {len(self.columns):,} columns from {self.path}."

    @property
    def doubts(self) -> list[str]:
        """The notes on guesses that the user may have to overrule."""
        return [note for note in self.notes if re.search(r"\b[Ii]f (it|they|not|commas|')", note)]

    def kind(self, name: str | int) -> str:
        """Return ``number``, ``amount``, ``date``, ``time``, ``text`` or ``empty``."""
        position = self._position(name)
        numbers = self._parse(position)
        if len(numbers.text) <= numbers.count:
            return "number" if numbers.count else "empty"
        kinds = Counter(moment_kind(self._cell(position, row)) for row in numbers.text[:200])
        return kinds.most_common(1)[0][0] or "text"

    def is_index(self, name: str | int) -> bool:
        """Whether a column is a leading one without a name, or named and filled like ``id``."""
        return self._reason_to_leave_out(self._position(name)) == "it is an index"

    def dates(self, name: str | int, *, local: bool = False) -> np.ndarray:
        """Return ``datetime64[us]`` values ``(rows,)``, NaT where missing.

        Cells with a time zone become UTC, unless ``local`` keeps the time on their clock.
        """
        return self._moments(name, local)[0].view("datetime64[us]")

    def seconds(self, name: str | int, *, local: bool = False) -> Tensor:
        """Return float64 seconds ``(rows,)`` since 1970, or for times of day since midnight."""
        elapsed = self._moments(name, local)[0].view("timedelta64[us]")
        return torch.from_numpy(elapsed / np.timedelta64(1, "s"))

    def _moments(self, name: str | int, local: bool) -> tuple[np.ndarray, Moments]:
        cells = [trim(cell) for cell in self.text(name)]
        rows = [row for row, c in enumerate(cells) if not is_missing(c) and c not in self._missing]
        moments = parse_moments([cells[row] for row in rows], self._order)
        if moments.fault:
            (first, *_), fault, remedy = moments.fault
            raise DataError(
                f"{self.where(rows[first], name)}: {quote(cells[rows[first]])} {fault}. {remedy}"
            )
        if moments.order:
            self.options.setdefault("dates", moments.order)
        self._remark(self._position(name), moments.remarks)
        values = np.full(len(self), np.iinfo(np.int64).min)
        values[rows] = moments.local - (0 if local else moments.offsets)
        return values, moments

    def resolve(self, name: str | int) -> str:
        """Return the column meant by ``name``, whatever its case, spaces and Unicode form.

        A whole number that is no column's name is a position, counting from 0.
        """
        text = trim(str(name))
        if text in self._positions:
            return text
        matches = self._by_key.get(fold(text), [])
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise DataError(
                f"{self.path}: {quote(text)} could be any of the columns "
                f"{list_some([quote(match) for match in matches])}. Give its exact name or its "
                f"position: {list_some([self._positions[match] for match in matches])}."
            )
        if re.fullmatch(r"-?[0-9]{1,18}", text):
            if 0 <= int(text) < len(self.columns):
                return self.columns[int(text)]
            hint = f"Positions run from 0 to {len(self.columns) - 1}. "
        elif not self.has_header:
            hint = "No header was read: give positions, or set data.header=true. "
        else:
            nearest = get_close_matches(fold(text), self._by_key, n=1)
            nearest = nearest or [key for key in self._by_key if fold(text) in key]
            hint = f"Did you mean {quote(self._by_key[nearest[0]][0])}? " if nearest else ""
        raise DataError(
            f"{self.path} has no column {quote(text)}. {hint}"
            f"Its columns are {list_some([quote(column) for column in self.columns], 20)}."
        )

    def numbers(self, names: Iterable[str | int] | str | int) -> Tensor:
        """Return float64 values ``(rows, k)``, NaN where missing. Text or an infinity raises."""
        names = [names] if isinstance(names, str | int) else list(names)
        values = np.empty((len(self), len(names)))
        for target, name in enumerate(names):
            position = self._position(name)
            numbers = self._parse(position)
            self._check(position, numbers)
            self._remark(position, numbers.remarks)
            self._remark(position, doubts(numbers.values, self._grid.columns[position]))
            values[:, target] = numbers.values
        return torch.from_numpy(values)

    def labels(self, name: str | int) -> list[str | None]:
        """Return each row's class as trimmed text, or ``None``. ``1`` and ``1.0`` are one class."""
        position = self._position(name)
        column = self._grid.columns[position]
        cells = column.tolist() if column.dtype.kind in "OTU" else self.text(name)
        distinct = list(dict.fromkeys(cells))
        if column.dtype.kind not in "OTU":
            distinct = [StoredNumber(cell) for cell in distinct]
        classes, remarks = parse_labels(distinct, self._parse_text(distinct), self._missing)
        self._remark(position, remarks)
        return [classes[cell] for cell in cells]

    def text(self, name: str | int) -> list[str]:
        """Return the cells of a column as they were written."""
        column = self._grid.columns[self._position(name)]
        if column.dtype.kind == "f":
            return ["" if np.isnan(value) else str(value) for value in column]
        return [str(cell) for cell in column.tolist()]

    def numeric_columns(
        self, exclude: Iterable[str | int] = (), *, amounts: bool = False
    ) -> list[str]:
        """Return the columns that serve as inputs by default, without looking at ``exclude``.

        Text, empty and index columns are left out with a note. A column of which at least half
        is numbers raises for its stray text.
        """
        skipped = {self._position(name) for name in exclude}
        names = []
        for position, name in enumerate(self.columns):
            if position in skipped:
                continue
            if reason := self._reason_to_leave_out(position):
                self._remark(position, [f"not a default input, as {reason}"])
                continue
            if self._parse(position).text:
                self._check(
                    position, self._parse(position), " To do without the column, set data.inputs."
                )
            names.append(name)
        return names

    def _reason_to_leave_out(self, position: int) -> str | None:
        name = self._written[position]
        leading = all(_UNNAMED.fullmatch(other) for other in self._written[: position + 1])
        if position in self._grid.index_columns or leading:
            return "it is an index"
        numbers = self._parse(position)
        if len(numbers.text) > numbers.count:
            cells = [self._cell(position, row) for row in numbers.text[:_SAMPLE_ROWS]]
            # Beside plain numbers, cells such as (3) and <0.1 are measurements, not words.
            if 2 * sum(map(is_adorned_number if numbers.count else is_number, cells)) <= len(cells):
                return f"it holds text, such as {quote(cells[0])}"
        elif numbers.count == 0:
            return "it has no values"
        values = numbers.values
        named_as_index = _INDEX_NAME.fullmatch(fold(name)) and (values == values.round()).all()
        return "it is an index" if named_as_index and len(np.unique(values)) == len(self) else None

    def _distinct_names(self) -> list[str]:
        counts, names = Counter(self._written), []
        for position, written in enumerate(self._written):
            name = written
            if not written or counts[written] > 1:
                name = f"{written}_{position}" if written else f"Unnamed: {position}"
                while name in counts:
                    name += "_"
                counts[name] = 1
                fault = f"shares the name {quote(written)}" if written else "has no name"
                self.notes.append(
                    f"{self.path}: the column at position {position} {fault}, so it is called "
                    f"{quote(name)}."
                )
            names.append(name)
        return names

    @cached_property
    def _by_key(self) -> dict[str, list[str]]:
        names = defaultdict(list)
        for name, written in zip(self.columns, self._written, strict=True):
            for key in {fold(name), fold(written or name)}:
                names[key].append(name)
        return dict(names)

    @cached_property
    def _marks_shown(self) -> set[str | None]:
        """The decimal marks that the tops of the columns give away."""
        texts = (column for column in self._grid.columns if column.dtype.kind in "OTU")
        return {mark_shown(column[:_SAMPLE_ROWS].tolist()) for column in texts} - {None}

    def _parse(self, position: int) -> Numbers:
        if position not in self._parsed:
            column = self._grid.columns[position]
            if column.dtype.kind in "OTU":
                numbers = self._parse_text(column.tolist())
            else:
                stored = column.dtype.type if column.dtype.kind == "f" else float
                numbers = blank_codes(Numbers(column.astype(float)), self._missing, stored=stored)
            self._parsed[position] = numbers
        return self._parsed[position]

    def _parse_text(self, cells: list[str]) -> Numbers:
        mark, doubtful = self._decimal or mark_shown(cells), []
        if mark is None:
            # Only cells such as 1.234 are left, so the other columns have to decide.
            marked = (
                row
                for row, cell in enumerate(cells)
                if ("." in cell or "," in cell) and type(cell) is not StoredNumber
            )
            doubtful = [row for row in marked if AMBIGUOUS.fullmatch(cells[row])]
            mark = "," if doubtful and self._marks_shown == {","} else "."
        numbers = parse_column(cells, mark, declared=bool(self._decimal), missing=self._missing)
        if doubtful and mark == ".":
            # Semicolons come from the countries that write 1.234 for a thousand and more.
            if "," in self._marks_shown or (self._grid.delimiter == ";" and not self._marks_shown):
                numbers.ambiguous = doubtful
            elif not self._marks_shown and self._grid.delimiter != ",":
                numbers.remarks.append(
                    f"took the point in {quote(cells[doubtful[0]])} for a decimal mark; if it "
                    "groups thousands, set data.decimal=comma"
                )
        return numbers

    def _check(self, position: int, numbers: Numbers, way_out: str = "") -> None:
        if numbers.text:
            rows = numbers.text
            cell = self._cell(position, rows[0])
            if is_number(cell) and self._decimal:
                fault = f"is no number with a decimal {MARK_WORDS[self._decimal]}"
                remedy = "Correct it, or change data.decimal."
            elif is_number(cell):
                fault = "has another decimal mark than the rest of the column"
                remedy = "Write them all alike."
            elif numbers.count == 0:
                fault = "is not a number"
                remedy = "Choose a column of plain numbers, without units or signs such as %."
            else:
                fault = "is not a number"
                remedy = "Correct or remove it or, if it means missing, add it to data.missing."
                if rows[0] == 0 and self.has_header and cell[:1].isalpha():
                    remedy += (
                        " If this is the header, put a blank line above it; if it gives units, put "
                        "them in brackets."
                    )
        elif numbers.ambiguous:
            rows = numbers.ambiguous
            fault = "could have a decimal mark or a thousands separator"
            remedy = "Name the decimal mark: set data.decimal=point or data.decimal=comma."
        elif rows := np.flatnonzero(np.isinf(numbers.values)).tolist():
            fault = "is infinite"
            remedy = "Correct it, or add it to data.missing to treat it as missing."
        else:
            return
        others = f" ({len(rows) - 1:,} more below)" if len(rows) > 1 else ""
        raise DataError(
            f"{self.path}, {self._grid.line_word} {self.line(rows[0])}, column "
            f"{quote(self.columns[position])}: {quote(self._cell(position, rows[0]))} "
            f"{fault}{others}. {remedy}{way_out}"
        )

    def _position(self, name: str | int) -> int:
        return self._positions[self.resolve(name)]

    def _cell(self, position: int, row: int) -> str:
        return str(self._grid.columns[position][row]).strip()

    def _remark(self, position: int, remarks: list[str]) -> None:
        for remark in remarks:
            note = f"{self.path}, column {quote(self.columns[position])}: {remark}."
            if note not in self._noted:
                self._noted.add(note)
                self.notes.append(note)
