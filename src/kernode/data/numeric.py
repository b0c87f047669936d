"""Read columns as numbers: Arrow converts the plain cells, and the rest are judged one by one."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kernode.data import cells as cell_rules
from kernode.data.cells import AMBIGUOUS, OTHER_MARK, is_missing, parse_number, split_amount, trim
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
        if mark is not None or not (doubtful := _matching(column.typed, AMBIGUOUS.pattern)).size:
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
        if not any(split_amount(column[row]) for row in plain.text[:SAMPLE_ROWS]):
            return None
        cells, codes = distinct(column.cells)
        parts = [None if trim(cell) in self.missing else split_amount(cell) for cell in cells]
        signs = {part[1] for part in parts if part}
        money = any(map(cell_rules.CURRENCY.fullmatch, signs))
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
        values = np.concatenate([_plain_floats(chunk, mark) for chunk in column.typed.chunks])
        if column.stored is not None:
            values = np.where(np.isnan(column.stored), values, column.stored)
        unusual = np.flatnonzero(left := np.isnan(values))
        rest = pc.ascii_trim_whitespace(column.cells.filter(left))
        different = rest.unique()
        hopeless = pc.match_substring_regex(different, _NO_NUMBER)
        listed = pc.is_in(different, pa.array(self.missing, pa.string()))
        judged = different.filter(pc.invert(pc.and_not(hopeless, listed)))
        # The code after those of the judged cells stands for all the others.
        cells, codes = judged.to_pylist(), pc.index_in(rest, judged).fill_null(-1).to_numpy()
        absent = [is_missing(cell) or trim(cell) in self.missing for cell in cells]
        meant = [
            None if gone else parse_number(c, mark) for c, gone in zip(cells, absent, strict=True)
        ]
        words = [trim(cell).lower() for cell, gone in zip(cells, absent, strict=True) if not gone]
        only_words = len(unusual) == len(values) and (codes >= 0).all()
        if truth := only_words and words and set(words) <= _TRUTH.keys():
            meant = [
                _TRUTH.get(trim(c).lower()) if not gone else None
                for c, gone in zip(cells, absent, strict=True)
            ]
        values[unusual] = np.array([*meant, None], float)[codes]
        read = ~np.isnan(values[unusual])
        result = Numbers(values, unusual[~read & ~np.array([*absent, False])[codes]])

        grouped = [
            i for i, cell in enumerate(cells) if OTHER_MARK[mark] in cell and meant[i] is not None
        ]
        # Thousands need proof, such as 1,234.5: a slip of the finger must not multiply by 1000.
        if grouped and not proved and all(AMBIGUOUS.fullmatch(cells[i]) for i in grouped):
            result.ambiguous = unusual[np.isin(codes, grouped)]
        elif truth:
            result.remarks.append("read true as 1 and false as 0")
        elif read.any():
            row = unusual[read.argmax()]
            example = f"{quote(column[row])} as {values[row].item()!r}"
            result.remarks.append(f"read {example} ({read.sum():,} such cells)")
        if mark == "," and not self.decimal:
            result.remarks.append("read with a decimal comma")
        if spellings := [quote(c) for c, gone in zip(cells, absent, strict=True) if gone and c]:
            result.remarks.append(f"read {list_some(spellings)} as missing")
        return self._blank_codes(result, mark, float)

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
    votes, asked = {".": 0, ",": 0}, 0
    for chunk in (chunk for chunk in cells.chunks if len(chunk)):
        if b"." not in (data := chunk.buffers()[2].to_pybytes()) and b"," not in data:
            continue
        for piece in (chunk[:SAMPLE_ROWS], chunk[SAMPLE_ROWS:]):
            doubtful = pc.match_substring_regex(piece, AMBIGUOUS.pattern)
            telling = piece.filter(pc.and_not(pc.match_substring_regex(piece, "[.,]"), doubtful))
            for cell in telling[:SAMPLE_ROWS].to_pylist():
                asked += 1
                for mark in votes:
                    votes[mark] += parse_number(cell, mark) is not None
                if abs(votes["."] - votes[","]) >= 10 or asked == SAMPLE_ROWS:
                    return max(votes, key=votes.__getitem__) if any(votes.values()) else None
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def doubts(values: np.ndarray, column: Column) -> list[str]:
    """Remark on ``values`` that may not be what the ``column`` they came from means."""
    remarks = []
    floats = (
        column.written is None and column.stored is not None and column.stored.dtype.kind == "f"
    )
    if not floats and (large := np.flatnonzero(np.abs(values) >= 2.0**53)).size:
        for row in large[_matching(column.cells.take(large), r"^\s*[+-]?\d{1,399}\s*$")]:
            if int(text := trim(column[row])) != int(values[row]):
                remarks.append(f"rounded whole numbers such as {quote(text)} to fit a float64")
                break
    lowest = np.fmin.reduce(values)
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
    _, offsets, data = (cells := pc.ascii_trim_whitespace(cells)).buffers()
    if mark == ",":
        data = pa.py_buffer(data.to_pybytes().translate(_SWAP_MARKS))

    def convert(chosen: pa.BooleanArray) -> np.ndarray:
        masked = pa.StringArray.from_buffers(len(cells), offsets, data, chosen.buffers()[1])
        masked[:20].cast(pa.float64())  # Failing takes ten times as long as succeeding.
        return masked.cast(pa.float64()).to_numpy(zero_copy_only=False)

    # In most columns, whatever ends in a digit is a number, and no pattern need be matched.
    ends = np.frombuffer(offsets, np.int32, len(cells) + 1)
    with suppress(pa.ArrowInvalid, IndexError):
        last = np.frombuffer(data, np.uint8)[ends[1:] - 1]
        return convert(pa.array((last >= ord(".")) & (last <= ord("9")) & (ends[1:] > ends[:-1])))
    return convert(pc.match_substring_regex(cells, _PLAIN.replace("\\.", f"[{mark}]")))
