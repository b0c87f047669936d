"""Read a text file, finding its delimiter if need be."""

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count, takewhile
from pathlib import Path

from kernode.data import limits
from kernode.data.cells import is_missing, is_number, is_quantity
from kernode.data.comments import is_comment
from kernode.data.decoding import find_encoding
from kernode.data.grid import Grid, quote
from kernode.data.header import take_head, usual_width
from kernode.data.layout import build_grid
from kernode.data.rows import Splitter
from kernode.data.source import Source
from kernode.errors import DataError

# Stands for the delimiter of a file with one column.
_NO_DELIMITER = "\x1f"
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
# A comment, or a line with the further lines that its quoted cells run over.
_RECORD = re.compile(r'# .*\n?|(?:(?<![^,;\t| \n])"(?:[^"]|"")*+"(?![^,;\t| \n])|[^\n"]+|")*+\n?')
_END_COMMENT = re.compile(r"^([-+.\deE ]+\d +[-+.\deE]+)\s+(#|//) .*")
_GLUED_NAMES = re.compile(r"[-+.,?\w ]+")
_TELEPHONE = re.compile(r"(0\d\d|\+\d)\d* \d+( |$)")
_TWO_NUMBERS = re.compile(r"^[-+\d][-+\deE]* +[-+]?\d+( |$)")
_STRUCTURED = re.compile(r'\s*(\{\s*"|\[\s*[\[{]|<(\?xml|!doctype|html|table))', re.IGNORECASE)


def read_delimited(source: Source, data: bytes) -> Grid:
    """Read CSV, TSV or whitespace-separated text."""
    path, delimiter, encoding = source.path, source.delimiter, find_encoding(source, data)
    if not encoding.startswith(("utf-16", "utf-32")):
        data = data.rstrip(b"\x1a")  # The end-of-file mark of DOS.

    def lines() -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(data), encoding, newline=None)

    top = _top(lines())
    head = list(top.values())
    if _STRUCTURED.match("".join(head[:2])):
        raise DataError(f"{path} looks like JSON, XML or HTML, not a table. Save it as CSV.")
    stream, numbers = lines(), count(1)
    numbered = zip(stream, numbers, strict=False)
    if head and (declared := _SEPARATOR_LINE.fullmatch(head[0])):
        delimiter = delimiter or declared[1]
        number = next(number for line, number in numbered if line.strip())
        source.note(f"skipped line {number}, {quote(head[0].strip())}")
    splitter = Splitter(path, delimiter or _find_delimiter(source, top), source.notes)
    if delimiter is None and splitter.delimiter == "\t":
        splitter.glued = _try([line for line in head if not is_comment(line)], "\t").glued
    rows = len(data) / max(min(map(len, head[-20:]), default=1), 1)
    large = 2 * rows > limits.MAX_ROWS or len(data) > 2 * limits.MAX_CELLS
    body, line_count = (
        partial(splitter.body, stream, numbers),
        large and _count_lines(data, encoding),
    )
    return build_grid(source, splitter.rows(numbered), splitter.delimiter, body, line_count)


def _top(lines: Iterator[str]) -> dict[int, str]:
    """The first rows that are not blank, by line, without what would mislead about delimiters."""
    top, number = {}, 1
    for record in _RECORD.findall("".join(take_head(lines, str))):
        if record.strip():
            top[number] = _END_COMMENT.sub(r"\1", record.rstrip("\n").replace("\n", " "))
        number += record.count("\n")
    return top


def _count_lines(data: bytes, encoding: str) -> int:
    """Estimate, without decoding, how many lines are not blank."""
    end = "\n" if b"\n" in data[: 2**20] else "\r"
    mark = len("".encode(encoding))
    lines, *gaps = (data.count(text.encode(encoding)[mark:]) for text in (end, end * 2, "\n\r\n"))
    return lines - 2 * sum(gaps)  # count() misses up to half of a run of blank lines.


@dataclass
class _Trial:
    """How the top of a file looks when split at one delimiter."""

    delimiter: str
    rows: list[list[str]]
    width: int

    @property
    def fitting(self) -> list[list[str]]:
        return [cells for cells in self.rows if len(cells) == self.width]

    @property
    def body(self) -> list[list[str]]:
        """Rows from well below any title or header."""
        return self.rows[len(self.rows) // 2 :][-40:]

    @property
    def regular(self) -> bool:
        return all(len(cells) == self.width for cells in self.body)

    @cached_property
    def numeric_share(self) -> float:
        """The share of the digits that end up in numbers: a wrong delimiter strands some."""
        total = in_numbers = 0
        for cell in (cell for cells in self.body for cell in cells[:50]):
            digits = sum(map(str.isdigit, cell))
            total += digits
            # The pieces of "1, 2" and "1 ,2" do not count.
            in_numbers += digits * (is_quantity(cell) and cell == cell.strip(","))
        return in_numbers / max(total, 1)

    @cached_property
    def glued(self) -> frozenset[int]:
        """The columns whose cells are each the same count of numbers, with spaces between."""
        found = set()
        for position, (first, *below) in enumerate(zip(*self.fitting, strict=True)):
            cells, size = below[-40:] or [first], len(first.split())
            if (
                size > 1
                and _GLUED_NAMES.fullmatch(first)
                and all(len(cell.split()) == size for cell in cells)
            ):
                numbers = all(
                    is_number(part) or is_missing(part) for part in " ".join(cells).split()
                )
                whole = all(map(is_number, cells)) or any(map(_TELEPHONE.match, cells))
                found |= {position} if numbers and not whole else set()
        return frozenset(found)

    @property
    def merit(self) -> tuple[bool, bool, int]:
        # Commas rank last, as the likeliest to stand inside cells.
        numeric = self.numeric_share > 0
        return numeric and self.regular and self.delimiter != ",", numeric, len(self.fitting)


def _try(head: Iterable[str], delimiter: str) -> _Trial:
    rows = []
    with suppress(DataError):  # The sample may end inside quotes; the real pass reports faults.
        for _, cells in Splitter(Path(), delimiter).rows(zip(head, count())):
            if cells:
                rows.append(cells)
    return _Trial(delimiter, rows, usual_width(rows))


def _find_delimiter(source: Source, top: dict[int, str]) -> str:
    names = list(takewhile(is_comment, top.values()))[-1:]
    top = {number: line for number, line in top.items() if not is_comment(line)} or top
    head = list(top.values())
    trials = [_try(head, mark) for mark in "\t;|," if any(mark in line for line in head)]
    best = max(
        (trial for trial in trials if trial.width > 1),
        key=lambda trial: trial.merit,
        default=None,
    )
    spaced = _try(head, " ")
    if _spaces_win(spaced, best):
        return " "
    if best is None:
        return _NO_DELIMITER
    if _either_fits(spaced, best):
        number = next(number for number, line in top.items() if "," in line)
        raise DataError(
            f"{source.path}, line {number}: {quote(top[number].strip())} could be split at its "
            "commas or at its spaces. Set data.delimiter=comma or data.delimiter=space."
        )
    named_twice = any("," in line for line in names)
    if best.delimiter == "," and not named_twice and _is_one_column(source, head):
        return _NO_DELIMITER
    return best.delimiter


def _spaces_win(spaced: _Trial, rival: _Trial | None) -> bool:
    """Spaces also stand inside names and labels, so it takes numbers between them to convince."""
    if spaced.width < 2 or spaced.numeric_share == 0:
        return False
    if rival is None:  # Unless it is one name above labels such as "class 1".
        numbered = all(cells[0].isalpha() and cells[-1].isdigit() for cells in spaced.rows[1:])
        return not (spaced.width == 2 and len(spaced.rows[0]) == 1 and numbered)
    more_rows = len(spaced.fitting) - len(rival.fitting)
    if more_rows < 0 or not spaced.regular:
        return False
    if rival.delimiter == "\t":  # Aligned by runs of tabs, or by tabs and spaces.
        better = spaced.numeric_share == 1 or spaced.numeric_share > rival.numeric_share
        return better and (not rival.regular or (bool(rival.glued) and more_rows > 0))
    if rival.numeric_share == 0:
        torn = any('"' in cell for cells in rival.body for cell in cells)  # Split inside quotes.
        return more_rows > 0 or not rival.regular or torn
    # "1,5 2,5" has decimal commas, but "Group 1,5" is a label and a number.
    glued = any(_TWO_NUMBERS.search(cell) for cells in rival.body for cell in cells)
    better = rival.delimiter == "," and spaced.numeric_share > rival.numeric_share
    return better and (glued or more_rows > 0)


def _either_fits(spaced: _Trial, rival: _Trial) -> bool:
    """Whether lines such as ``Group 1,5`` have no header to tell 1,5 from 5."""
    return (
        rival.delimiter == ","
        and spaced.width > 1
        and len(spaced.fitting) == len(rival.fitting)
        and spaced.numeric_share > rival.numeric_share
        and all(any(map(is_number, cells)) for cells in spaced.fitting)
    )


def _is_one_column(source: Source, head: list[str]) -> bool:
    """Whether lines such as ``1,5`` are one number each rather than two."""
    lines = [line.strip() for line in head]
    start = next((row for row, line in enumerate(lines) if is_quantity(line)), len(lines))
    above, body = lines[:start], [line for line in lines[start:] if not is_missing(line)]
    if not body or not all(map(is_quantity, body)):
        return False
    if above and _try(above[-1:], ",").width > 1:
        return False
    if source.decimal is not None and not above:
        return source.decimal == ","
    # Two columns of whole numbers would have no 05, no -0 and no line without a comma.
    # The last line proves nothing, as it may have been cut off.
    commaless = any("," not in line for line in lines[start:-1])
    if above or commaless or any(re.search(r"^-0,|,0\d", line) for line in body):
        source.note(
            f"read {quote(body[0])} and the like as one column. If commas separate "
            "columns, set data.delimiter=comma"
        )
        return True
    if source.decimal is None:
        source.note(
            f"read {quote(body[0])} and the like as separate columns. If it is one "
            "number with a decimal comma, set data.decimal=comma"
        )
    return False
