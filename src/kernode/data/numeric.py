"""Read columns as numbers: Arrow converts the plain cells, and the rest are judged one by one."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import filterfalse, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kernode.data.cells import (
    AMBIGUOUS,
    CURRENCY,
    OTHER_MARK,
    is_missing,
    parse_number,
    split_amount,
    trim,
)
from kernode.data.grid import Column, Grid, as_text, distinct, list_some, quote

SAMPLE_ROWS = 200
_TRUTH = {"true": 1.0, "false": 0.0}
_USUAL_CODES = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999, -999999)
_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
# Dates, codes and sentences: sparing Python these keeps a column without repeats quick.
_NO_NUMBER = r"(?i)^[^#]*(\d[-:/]\d|\d[^#]*[a-cf-z]|[a-cf-z][^#]*\d|[a-z][a-z ]{12})"
_SWAP_MARKS = bytes.maketrans(b".,", b",.")


@dataclass
class Numbers:
    """A column's values, NaN where missing and in the rows listed as ``text``."""

    values: np.ndarray
    text: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    # Rows such as 1,234 that nothing in the file settles.
    ambiguous: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    remarks: list[str] = field(default_factory=list)

    @property
    def count(self) -> int:
        """How many cells hold a number."""
        return int((~np.isnan(self.values)).sum())


@dataclass
class NumberReader:
    """Parses the columns of a ``grid``, whose ``decimal`` mark the user may have declared."""

    grid: Grid
    decimal: str | None
    missing: set[str]

    def numbers(self, column: Column, *, money: bool = False) -> Numbers:
        """Parse a column with the mark that it shows, or else the one that the others show."""
        if column.written is None and column.stored is not None:
            kind = column.stored.dtype.type if column.stored.dtype.kind == "f" else float
            return self._blank_codes(Numbers(column.stored.astype(float)), ".", kind)
        mark, delimiter = self.decimal or mark_shown(column.typed), self.grid.delimiter
        marked = mark is None and any(map(_has_marks, column.typed.chunks))
        if not marked or not (doubtful := _matching(column.typed, AMBIGUOUS.pattern)).size:
            return self._parse(column, mark or ".", proved=bool(self.decimal))
        # Only cells such as 1.234 are left. Semicolons come from where that is over a thousand.
        shown, example = self._marks_shown, column[doubtful[0]]
        continental = "," in shown or (delimiter == ";" and not shown)
        groups = money and (
            "." in example if shown == {","} else "," in example and not continental
        )
        numbers = self._parse(column, "," if shown == {","} else ".", proved=groups)
        if groups:
            numbers.remarks.append(f"read {quote(example)} as thousands; if not, set data.decimal")
        elif (continental and shown != {","}) or (money and not shown):
            numbers.ambiguous = doubtful
        elif not shown and delimiter != ",":
            numbers.remarks.append(
                f"took the point in {quote(example)} for a decimal mark; if it groups thousands, "
                "set data.decimal=comma"
            )
        return numbers

    def amounts(self, column: Column, plain: Numbers) -> Numbers | None:
        """Parse a column whose numbers all have one currency or unit; else return ``None``."""
        if not any(map(split_amount, column.pick(plain.text[:SAMPLE_ROWS]))):
            return None
        cells, codes = distinct(column.cells)
        parts = [None if trim(cell) in self.missing else split_amount(cell) for cell in cells]
        signs = {part[1] for part in parts if part}
        money = any(map(CURRENCY.fullmatch, signs))
        # A bare 0.05 beside 5% may be the same or a hundredth of it.
        if len(signs) != 1 or (not money and np.nan_to_num(plain.values).any()):
            return None
        bare = [part[0] if part else cell for part, cell in zip(parts, cells, strict=True)]
        numbers = self.numbers(Column(as_text(bare).take(codes), column.stored), money=money)
        numbers.remarks.insert(0, f"read amounts in {quote(signs.pop())} without that sign")
        return numbers if numbers.count >= len(numbers.text) else None

    @cached_property
    def _marks_shown(self) -> set[str | None]:
        return {mark_shown(column.typed[:SAMPLE_ROWS]) for column in self.grid.columns} - {None}

    def _parse(self, column: Column, mark: str, *, proved: bool) -> Numbers:
        values, end = np.empty(len(column)), 0
        for chunk in column.typed.chunks:
            values[end : (end := end + len(chunk))] = _plain_floats(chunk, mark)
        if column.stored is not None:
            values = np.where(np.isnan(column.stored), values, column.stored)
        remarks = ["read with a decimal comma"] * (mark == "," and not self.decimal)
        if not (unusual := np.flatnonzero(left := np.isnan(values))).size:
            return self._blank_codes(Numbers(values, remarks=remarks), mark, float)
        cells, codes = self._worth_judging(column.cells.filter(left))
        absent = {cell for cell in cells if is_missing(cell) or trim(cell) in self.missing}
        meant = {cell: parse_number(cell, mark) for cell in cells if cell not in absent}
        truth = {cell: _TRUTH.get(trim(cell).lower()) for cell in meant}
        if truth and left.all() and codes.min() >= 0 and None not in truth.values():
            meant = truth
        values[unusual] = np.array([*map(meant.get, cells), None], float)[codes]
        read = ~np.isnan(values[unusual])
        blank = np.array([*map(absent.__contains__, cells), False])[codes]
        result = Numbers(values, unusual[~read & ~blank], remarks=remarks)

        grouped = {cell for cell in meant if OTHER_MARK[mark] in cell and meant[cell] is not None}
        # Thousands need proof, such as 1,234.5: a slip of the finger must not multiply by 1000.
        if grouped and not proved and all(map(AMBIGUOUS.fullmatch, grouped)):
            result.ambiguous = unusual[np.array([*map(grouped.__contains__, cells), False])[codes]]
        elif meant is truth:
            result.remarks.append("read true as 1 and false as 0")
        elif read.any():
            row = unusual[read.argmax()]
            example = f"{quote(column[row])} as {values[row].item()!r}"
            result.remarks.append(f"read {example} ({read.sum():,} such cells)")
        if spellings := [quote(cell) for cell in cells if cell and cell in absent]:
            result.remarks.append(f"read {list_some(spellings)} as missing")
        return self._blank_codes(result, mark, float)

    def _worth_judging(self, cells: pa.ChunkedArray) -> tuple[list[str], np.ndarray]:
        """The different cells that may be numbers or missing, and each row's among them, or -1."""
        different = (cells := pc.ascii_trim_whitespace(cells)).unique()
        listed = pc.is_in(different, pa.array(self.missing, pa.string()))
        hopeless = pc.and_not(pc.match_substring_regex(different, _NO_NUMBER), listed)
        judged = different.filter(pc.invert(hopeless))
        return judged.to_pylist(), pc.index_in(cells, judged).fill_null(-1).to_numpy()

    def _blank_codes(self, numbers: Numbers, mark: str, stored: type) -> Numbers:
        """Blank codes such as -999 by value, rounded to the type that the file ``stored``."""
        for spelling in sorted(self.missing):
            code = parse_number(spelling, mark)
            code = parse_number(spelling, OTHER_MARK[mark]) if code is None else code
            with np.errstate(over="ignore"):
                found = numbers.values == float(stored(math.nan if code is None else code))
            if found.any():
                numbers.values[found] = math.nan
                numbers.remarks.append(f"read {quote(spelling)} as missing ({found.sum():,} cells)")
        return numbers


def mark_shown(cells: pa.ChunkedArray) -> str | None:
    """Return the decimal mark of most cells that can be read in only one way, if there are any."""
    votes = {".": 0, ",": 0}
    for cell in islice(_telling(cells), SAMPLE_ROWS):
        for mark in votes:
            votes[mark] += parse_number(cell, mark) is not None
        if abs(votes["."] - votes[","]) >= 10:
            break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _telling(cells: pa.ChunkedArray) -> Iterator[str]:
    for chunk in filter(_has_marks, cells.chunks):
        # The first few mostly suffice, and then no pattern has to be compiled.
        marked = (cell for cell in chunk[:20].to_pylist() if "." in cell or "," in cell)
        yield from filterfalse(AMBIGUOUS.fullmatch, marked)
        doubtful = pc.match_substring_regex(rest := chunk[20:], AMBIGUOUS.pattern)
        yield from map(
            str, rest.filter(pc.and_not(pc.match_substring_regex(rest, "[.,]"), doubtful))
        )


def _has_marks(cells: pa.StringArray) -> bool:
    return len(cells) > 0 and (b"." in (data := cells.buffers()[2].to_pybytes()) or b"," in data)


def doubts(values: np.ndarray, column: Column) -> list[str]:
    """Remark on ``values`` that may not be what the ``column`` they came from means."""
    remarks = []
    exact = column.stored is not None and column.written is None and column.stored.dtype.kind == "f"
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    if not exact and max(-lowest, highest) >= 2.0**53:
        large = np.flatnonzero(np.abs(values) >= 2.0**53)
        for row in large[_matching(column.cells.take(large), r"^\s*[+-]?\d{1,399}\s*$")]:
            if int(text := trim(column[row])) != int(values[row]):
                remarks.append(f"rounded whole numbers such as {quote(text)} to fit a float64")
                break
    for code in _USUAL_CODES:
        if math.isclose(lowest, code, rel_tol=1e-7):
            others = values[values > lowest]
            if others.size and others.min() > code / 2:
                remarks.append(f"kept {code} as a number; if it means missing, set data.missing")
    return remarks


def _matching(cells: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return np.flatnonzero(pc.match_substring_regex(cells, pattern).to_numpy())


def _plain_floats(cells: pa.StringArray, mark: str) -> np.ndarray:
    """Convert, correctly rounded, cells such as programs write; NaN for the rest."""
    if not len(cells):
        return np.zeros(0)
    if cells.offset or np.frombuffer(cells.buffers()[2], np.uint8).min(initial=255) <= ord(" "):
        cells = pc.ascii_trim_whitespace(cells)
    _, offsets, data = cells.buffers()
    if mark == ",":
        data = pa.py_buffer(data.to_pybytes().translate(_SWAP_MARKS))

    def convert(chosen: np.ndarray) -> np.ndarray:
        valid = pa.py_buffer(np.packbits(chosen, bitorder="little"))
        masked = pa.StringArray.from_buffers(len(cells), offsets, data, valid)
        masked[:20].cast(pa.float64())  # Failing takes ten times as long as succeeding.
        return masked.cast(pa.float64()).to_numpy(zero_copy_only=False)

    # In most columns, whatever ends in a digit is a number, and no pattern need be matched.
    ends = np.frombuffer(offsets, np.int32, len(cells) + 1)
    with suppress(pa.ArrowInvalid, IndexError):
        last = np.frombuffer(data, np.uint8).take(ends[1:] - 1)
        return convert((last >= ord(".")) & (last <= ord("9")) & (ends[1:] > ends[:-1]))
    plain = pc.match_substring_regex(cells, _PLAIN.replace("\\.", f"[{mark}]"))
    return convert(plain.to_numpy(zero_copy_only=False))
