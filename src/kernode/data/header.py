"""Find, among the first rows of a file, the column names and the start of the data."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

from kernode.data import limits
from kernode.data.cells import UNIT, is_missing, is_quantity, parse_number, trim
from kernode.data.comments import is_comment, is_prose
from kernode.data.grid import ExplicitCells, Row, quote
from kernode.data.source import Source
from kernode.errors import DataError

T = TypeVar("T")
HEAD_ROWS = 200
# Comments and blank lines do not count towards HEAD_ROWS, up to this many lines in all.
_HEAD_LINES = 5000
# Of a wide table, judging fewer rows is as sure and much faster.
_HEAD_CHARACTERS = 1_000_000
_FEWEST_HEAD_ROWS = 12

_COMMENT_SIGN = re.compile(r"^\s*#+\s*(?=\S)")
_UNIT = re.compile(rf"[(\[].*[)\]]|(?:1/)?{UNIT}(?:[ *·/]{UNIT}){{0,4}}(?:/\w+)?")
_NAME_OF_TEXT = re.compile(r"id|name|label|class|sample|species|country|group|type|date|time")
_RULE = re.compile(r":?[-=_]{3,}:?")
_BROKEN_NUMBER = re.compile(r"#[A-Z/0]+[!?]|[\W_]*\d[\W\d_]*")
_ASK = "Set data.header=true if it names the columns, or data.header=false if it is data."


def take_head(rows: Iterator[T], text: Callable[[T], str]) -> list[T]:
    """Take as many of the ``rows`` as are needed to judge a file by."""
    head, filled, characters = [], 0, 0
    for row in rows:
        head.append(row)
        filled += bool((line := text(row)).strip()) and not is_comment(line)
        characters += len(line)
        enough = _FEWEST_HEAD_ROWS if characters > _HEAD_CHARACTERS else HEAD_ROWS
        if filled >= enough or (filled and len(head) >= _HEAD_LINES):
            break
    return head


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of cells, where rows with numbers outweigh titles and details."""
    votes: Counter[int] = Counter()
    for cells in rows:
        votes[len(cells)] += 3 if any(map(is_quantity, cells[:20])) else 2
    return max(votes, key=votes.__getitem__, default=0)


def filled_width(cells: list[str]) -> int:
    """The number of cells without the empty ones at the end."""
    return next((end for end in range(len(cells), 0, -1) if trim(cells[end - 1])), 0)


@dataclass
class Heading:
    """The column names if any, and the position among the rows at which the data start."""

    names: list[str] | None
    start: int
    width: int
    starts_with_number: bool
    ends_with_number: bool
    last_words: set[str]


class HeaderSearch:
    """Judges each of the first rows against the columns that hold numbers further down."""

    def __init__(self, source: Source, head: list[Row], delimiter: str | None) -> None:
        self.path, self.notes, self.missing = source.path, source.notes, source.missing
        self.head, self.delimiter = head, delimiter
        self.word = "line" if delimiter else "row"
        self.cells = [[trim(cell) for cell in cells] for _, cells in head]
        self.filled = [
            row
            for row, cells in enumerate(self.cells)
            if any(cells) or isinstance(head[row][1], ExplicitCells)
        ]
        if not self.filled:
            raise DataError(f"{self.path} is empty. Check that it was saved completely.")
        plain = [row for row in self.filled if not is_comment(self.cells[row][0])] or self.filled
        self.width = usual_width([self.cells[row] for row in plain])
        limits.check_size(self.path, 1, self.width)
        fitting = [self.cells[row] for row in plain if len(self.cells[row]) == self.width]
        self.body = fitting[len(fitting) // 2 :]
        self.used = max(map(filled_width, self.body))
        self.numeric, self.dense = [], 0
        for position, column in enumerate(zip(*self.body[-30:], strict=True)):
            numbers = sum(map(is_quantity, column))
            if numbers and numbers >= sum(map(self._is_word, column)):
                self.numeric.append(position)
            self.dense += 2 * sum(map(bool, column)) > len(column)

    def find(self, header: bool | None) -> Heading:
        """Locate the header, which the user may have declared present or absent."""
        top = 0 if header is False else self._end_of_details()
        first = next((row for row in self.filled if row >= top and self._is_data(row)), None)
        above = [row for row in self.filled if first is None or row < first]
        self._split_again(above if first and header is not False else [])
        named = None if header is False else self._best_names(above, first, bool(header))
        if named is None:
            start = next((row for row in self.filled if self._may_be_data(row)), self.filled[0])
            while self.filled[0] < start < self.filled[-1] and not any(self.cells[start]):
                start = next(row for row in self.filled if row > start)  # The gap below a title.
            above = [row for row in self.filled if row < start]
            if header is not False and above and (names := self._odd_names(above[-1], header)):
                self._skip(above[:-1])
                return self._heading(names, above[-1] + 1, len(names))
            if not (header or (header is None and self._numbers_are_names(start))):
                self._skip(above)
                if header is None:
                    self._note(
                        start,
                        "is data, so columns go by position from 0; if it names them, set "
                        "data.header=true",
                    )
                return self._heading(None, self._with_empty_rows(start, above), self.width)
            named = start
        self._skip([row for row in self.filled if row < named])
        names = self._names(named)
        if header is None:
            self._doubt(named, names)
        start, below = named + 1, [row for row in self.filled if row > named]
        if len(below) > 1 and self._is_units(below[0]):
            self._note(below[0], "was skipped as a row of units or a rule")
            start = below[0] + 1
        elif below and set(self.cells[below[0]]) - {""} == {"-"}:
            self._note(below[0], "counts as a row of missing values; remove it if it gives units")
        width = max(filled_width(names), self.used)
        return self._heading((names + [""] * width)[:width], start, width)

    def _heading(self, names: list[str] | None, start: int, width: int) -> Heading:
        last = [cells[min(width, len(cells)) - 1] for cells in self.body]
        words = [cell for cell in last if self._is_word(re.split("[#%]", cell)[0])]
        numeric = width - 1 in self.numeric and 4 * len(words) < len(last)
        return Heading(names, start, width, 0 in self.numeric, numeric, set(words))

    def _split_again(self, above: list[int]) -> None:
        """Part a line of names as its author did, if that is not as the rows below are parted."""
        plain = [row for row in above if not is_comment(self.cells[row][0])]
        fits = [row for row in plain if self._fits(self.cells[row]) and not self._is_units(row)]
        for row in reversed(above[-2:] if self.delimiter and self.used > 1 else ()):
            names, spaces = self._names(row), self.delimiter == " "
            text = " ".join(names)
            if spaces and any(" " in name for name in names):  # Quotes have parted them already.
                return
            splits = [list(map(trim, text.rstrip(mark).split(mark))) for mark in ",;|\t"]
            if spaces:  # "Year, Jan Feb" and "Time (s) Height (m)"
                splits.append([name.rstrip(",;") for name in names])
                splits.append(re.findall(r"[^\s(\[]\S*(?: \([^()]*\)| \[[^\[\]]*\])?", text))
            parts = next((parts for parts in splits if len(parts) == self.used), names)
            title = fits or self._is_parted(row) or re.search(r" \d" if spaces else r"\w \w", text)
            sure = len(names) == self.used if title else len(names) == 1 or spaces
            if parts != names and sure and all(map(self._is_word, parts)) and (spaces or not title):
                self.cells[row] = ["#"] * (spaces and row not in plain) + parts
                return

    def _end_of_details(self) -> int:
        """Find the header of two columns below lines such as ``Rows,344``, which look like data."""
        for row, below in pairwise(self.filled[:20] if self.used == 2 else ()):
            cells = self.cells[row]
            if self._fits(cells) and all(map(self._is_word, cells[:2])):
                parted = row > 0 and not any(self.cells[row - 1])
                return row if parted and self._is_data(below) else 0
            recurs = sum(other[:1] == cells[:1] for other in self.cells) > 1
            if recurs or not self._is_word(cells[0]):
                break
        return 0

    def _doubt(self, row: int, names: list[str]) -> None:
        """Speak up where the header might be a comment, or data with a stray mark."""
        values = self._under_numbers(names)
        if len(values) == self.used == 1 and _BROKEN_NUMBER.fullmatch(values[0]):
            raise DataError(f"{self._cite(row)} is neither a name nor a number. {_ASK}")
        numeral = all(re.search(r"(?<!\w)\d", name) for name in values)  # Or no numbers at all.
        if numeral or self._is_parted(row) or names != self.cells[row]:
            self._note(row, "was taken for the header; if it is not, set data.header=false")

    def _is_word(self, cell: str) -> bool:
        absent = (is_missing(cell) and cell != "Na") or cell in self.missing  # Na is sodium.
        return not absent and not is_quantity(cell)

    def _fits(self, cells: list[str]) -> bool:
        return len(cells) >= self.used and filled_width(cells) <= self.width

    def _under_numbers(self, cells: list[str]) -> list[str]:
        return [cells[position] for position in self.numeric if position < len(cells)]

    def _is_detail(self, row: int) -> bool:
        """Whether a row is like ``Title`` or ``Rows:,344``, perhaps padded to the full width."""
        filled = [cell for cell in self.cells[row] if cell]
        if not filled or len(filled) > 2 or not self._is_word(filled[0]):
            return False
        position = self.cells[row].index(filled[0])
        recurs = any(
            cells is not self.cells[row] and cells[position : position + 1] == filled[:1]
            for cells in self.body
        )
        if recurs:  # A label whose row has lost its numbers.
            return False
        return len(filled) < self.dense or (filled[0].endswith(":") and self.dense > 1)

    def _is_data(self, row: int) -> bool:
        cells = self.cells[row]
        if not self._fits(cells) or is_comment(cells[0]) or self._is_detail(row):
            return False
        values = self._under_numbers(cells)
        # Under "Run 3" or "Rows,344" the header may be still to come.
        return sum(map(is_quantity, values)) > sum(map(self._is_word, values))

    def _may_be_data(self, row: int) -> bool:
        cells = self.cells[row]
        if is_comment(cells[0]):
            return False
        if not any(map(self._is_word, cells)):
            return True  # Even if too short: a broken row of numbers is an error, not a title.
        has_number = any(map(is_quantity, self._under_numbers(cells)))
        title = self._is_detail(row) or (bool(self.numeric) and self._is_parted(row))
        return self._fits(cells) and (has_number or not title)

    def _is_parted(self, row: int) -> bool:
        """Whether an empty row follows, as it would a title."""
        return not any(map(any, self.cells[row + 1 : row + 2]))

    def _is_units(self, row: int) -> bool:
        if all(map(_RULE.fullmatch, filter(None, self.cells[row]))) and any(self.cells[row]):
            return True
        cells = [cell for cell in self.cells[row] if not is_missing(cell)]
        has_unit = not all(map(is_missing, self._under_numbers(self.cells[row])))
        return has_unit and all(_UNIT.fullmatch(cell) for cell in cells)

    def _names(self, row: int) -> list[str]:
        cells = self.cells[row]
        if not is_comment(cells[0]):
            return cells
        if self.delimiter == " " and not cells[0].strip("#%/!"):
            return cells[1:]
        return [_COMMENT_SIGN.sub("", cells[0]), *cells[1:]]

    def _best_names(self, above: list[int], first: int | None, declared: bool) -> int | None:
        """Pick the row of names from the rows above the first data."""
        scores = {}
        for row in above[: 30 if first is None else None]:
            names = self._names(row)
            values = self._under_numbers(names) if self.numeric else names
            distinct = len(set(names) - {""})
            if (
                self._fits(names)
                and not self._is_only_comment(row, declared)
                and any(map(self._is_word, values))
                and not (self.numeric and any(map(is_quantity, values)))
                and (2 * distinct > self.dense or not self._is_detail(row) or not names[0])
            ):
                scores[row] = distinct + (not names[0] and distinct > self.dense / 2)
        if not scores:
            return None
        if not self.numeric:
            return next((row for row in scores if not self._is_detail(row)), min(scores))
        plain = [row for row in scores if not is_comment(self.cells[row][0])]
        if not plain or (len(plain) == 1 < len(scores) and self._has_units_under_comment(plain[0])):
            return max(row for row in scores if row not in plain)
        # A blank line parts a title from the table. Within the last block the first of the
        # fullest rows wins, so that a data row of stray words is reported, not taken for names.
        top = plain[-1]
        while top and any(self.cells[top - 1]):
            top -= 1
        block = [row for row in plain if row >= top]
        block = [row for row in block if row == block[0] or not self._is_units(row)]
        if len(block) > 1 and all(self._reads_as_title(row, block[-1]) for row in block[:-1]):
            return block[-1]
        return max(block, key=lambda row: (not self._is_detail(row), scores[row]))

    def _is_only_comment(self, row: int, declared: bool) -> bool:
        """Whether a comment is prose or a setting, unlike the ``# x y`` of ``numpy.savetxt``."""
        text, names = self.cells[row][0], self._names(row)
        if not is_comment(text):
            return False
        prose = self.used == 1 and " " in "".join(names)
        prose |= not declared and is_prose(
            names, self.delimiter == " " and " " not in "".join(names)
        )
        return prose or text.startswith("```") or any(re.search(r":( |$)|=", n) for n in names)

    def _reads_as_title(self, row: int, below: int) -> bool:
        """Whether, of two rows of words, the upper is a phrase and the lower is plain names."""
        first, *rest = self.cells[row]
        phrase = any(" " in cell.rstrip() for cell in self.head[row][1])
        if self.delimiter == " ":  # The spaces are gone, but a sentence has one capital.
            phrase = first[:1].isupper() and not any(map(str.isupper, "".join(rest)))
        names = [cell for cell in self.head[below][1] if cell]
        plain = all(name[0].isalpha() and " " not in name for name in names)
        dated = any(re.search(r"(^| )\d[-\d:./]*$", cell) for cell in rest)
        telling = self.used == 1 or len(self.numeric) > 1 or dated
        return phrase and plain and telling and len(set(names)) == self.used

    def _has_units_under_comment(self, row: int) -> bool:
        return self._is_units(row) and self.cells[row][-1].startswith(("(", "["))

    def _odd_names(self, row: int, header: bool | None) -> list[str] | None:
        """Make sense of a line above the data that has the wrong number of cells for a header."""
        cells = self.cells[row]
        if is_comment(cells[0]) or (sum(map(bool, cells)) == 1 and not header):
            return None
        keys = [cells[0] for cells in self.cells[row + 1 :] if len(cells) == self.width]
        if len(cells) == self.width - 1 and self.delimiter != "," and len(set(keys)) == len(keys):
            counting = (list(map(str, range(first, first + len(keys)))) for first in (0, 1))
            if len(keys) > 1 and (0 not in self.numeric or keys in counting):
                return ["", *cells]  # R leaves out the name above its row names.
        if self._fits(cells) or not (header or row + 1 in self.filled):
            return None
        raise DataError(
            f"{self._cite(row)} has {len(cells)} cells, but the rows below have {self.width}. If "
            "it is the header, give each column one name (in quotes if it has spaces), or set "
            "data.delimiter. If it is a title, set data.header=false."
        )

    def _numbers_are_names(self, row: int) -> bool:
        """Decide on a first row with numbers in it, and refuse where it could be either."""
        cells = self.cells[row][: max(self.used, 1)]
        values = self._under_numbers(cells)
        below = [self.cells[other] for other in self.filled if other > row]
        if not below or not self._fits(self.cells[row]):
            return False
        # pandas names the columns of a bare array 0, 1, 2, …
        counted = cells[1:] if not cells[0] else cells
        if counted and counted == [str(position) for position in range(len(counted))]:
            if not cells[0] and all(other[0] for other in below):
                return True
            columns = list(zip(*below, strict=False))
            if any(not any(cell.lstrip("-").isdigit() for cell in column) for column in columns):
                if len(counted) < 3:
                    raise DataError(f"{self._cite(row)} could be names or data. {_ASK}")
                return True
        numbers = [value for cell in values if (value := parse_number(cell, ".")) is not None]
        rising = len(numbers) > 1 and all(a < b for a, b in pairwise(numbers))
        # Wavelengths and years make numbers into names, as in "label,400,410" or ",2019,2020".
        titled = any(
            _NAME_OF_TEXT.fullmatch(cell.lower()) and not any(cell in other for other in below)
            for cell in cells
        )
        if any(map(self._is_word, values)) or titled:
            raise DataError(f"{self._cite(row)} mixes names and numbers. {_ASK}")
        if rising and all(map(str.isdigit, filter(None, values))):
            unnamed = not cells[0] and all(other[0] for other in below)
            whole = (cell.isdigit() for other in below[:5] for cell in self._under_numbers(other))
            if unnamed or (len(numbers) > 2 and not any(whole)):
                raise DataError(f"{self._cite(row)} could be names or data. {_ASK}")
        return False

    def _with_empty_rows(self, start: int, above: list[int]) -> int:
        """Without a header or a title, a first line of bare delimiters is a row like any other."""
        while not above and start and self.cells[start - 1]:
            start -= 1
        return start

    def _skip(self, rows: list[int]) -> None:
        for row in rows[:5]:
            self._note(row, "was skipped as a title or comment")
        if len(rows) > 5:
            self.notes.append(f"{self.path}: skipped {len(rows) - 5} more lines above the table.")

    def _cite(self, row: int) -> str:
        joint = self.delimiter if self.delimiter and self.delimiter.isprintable() else " "
        text = joint.join(self.head[row][1][: filled_width(self.cells[row])])
        return f"{self.path}, {self.word} {self.head[row][0]}: {quote(text)}"

    def _note(self, row: int, what: str) -> None:
        self.notes.append(f"{self._cite(row)} {what}.")
