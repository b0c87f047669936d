"""Split text into cells: regular stretches in bulk by Arrow, and any other line by line."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, count
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from kernode.data.cells import is_missing, is_quantity
from kernode.data.grid import Block, ExplicitCells, Row, quote
from kernode.errors import DataError

BLOCK_CHARACTERS = 2**20
# Arrow pays for each column of a block, so a wide table takes longer ones.
_FEWEST_BLOCK_ROWS = 200
_BETWEEN_SPACES = re.compile(r"[^ \t]+")
# Starts a comment, at the start of a line or further on, if it stands outside quotes.
_SIGN = re.compile(
    r'"[^"]*"|((?<!\d\.)#(?!N/A|NA\b|NV\b|[A-Z/0]+[!?]|(?<=\S#)\d)|(?<!\S)(?:%(?=\s*\w)|//|! ))'
)
_ANY_SIGN = r"[#`]|(^|[\s\"])(%|//|! )"


class Commented(list[str]):
    """The cells of a line whose end may be a comment. ``before`` has those ahead of it."""

    before: list[str]
    spaced: bool
    # Whether the line alone shows that it is a comment, unlike "Apt #5" and "2 % milk".
    plainly: bool


@dataclass
class Splitter:
    """Splits at ``delimiter``, and the cells at the positions ``glued`` at their spaces too."""

    path: Path
    delimiter: str
    notes: list[str] = field(default_factory=list)
    glued: frozenset[int] = frozenset()
    _noted: bool = False

    def rows(
        self, lines: Iterator[tuple[str, int]], further: Iterable[tuple[str, int]] = ()
    ) -> Iterator[Row]:
        """Yield the rows that start on the numbered ``lines``; the last may go on ``further``."""
        delimiter, following = self.delimiter, chain(lines, further)
        for line, number in lines:
            line = line.rstrip("\n")
            if not line.strip() and (delimiter == " " or delimiter not in line):
                yield number, []
            elif ("#" in line or "%" in line or "//" in line or "!" in line) and (
                commented := self._commented(line, number, following)
            ):
                yield number, commented
            else:
                yield number, self._cells(line, number, following)

    def body(self, stream: IO[str], numbers: Iterator[int], width: int) -> Iterator[Row | Block]:
        """Yield the rest of a file whose table has ``width`` columns."""
        size = max(BLOCK_CHARACTERS, 10 * width * _FEWEST_BLOCK_ROWS * (width > 500))
        while text := stream.read(size) + stream.readline():
            if columns := self._in_bulk(text, width):
                yield Block(first := next(numbers), columns)
                numbers = count(first + len(columns[0]))
            else:
                lines = (zip(part, numbers, strict=False) for part in (io.StringIO(text), stream))
                yield from self.rows(*lines)

    def _in_bulk(self, text: str, width: int) -> list[pa.ChunkedArray] | None:
        """Let Arrow split ``text``, if that is sure to give the cells that ``rows`` would."""
        data, quoted = (text if text[-1] == "\n" else text + "\n").encode(), '"' in text
        if self.delimiter == " ":
            data = _single_spaces(data)
        elif quoted and (f"{self.delimiter} " in text or "\n " in text or text[0] == " "):
            return None
        signs = any(sign in text for sign in ("#", "`", "%", "!")) or ("/" in text and "//" in text)
        if self.glued or (signs and pc.match_substring_regex(text, _ANY_SIGN).as_py()):
            return None
        most = max(width, data[: data.index(b"\n")].count(self.delimiter.encode()) + 1)
        types = {f"f{position}": pa.string() for position in range(most)}
        lines = np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(data), autogenerate_column_names=True
                ),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=quoted),
                pyarrow.csv.ConvertOptions(column_types=types, check_utf8=False),
            )
        except (pa.ArrowException, ValueError):
            return None
        if not width <= table.num_columns <= most or table.num_rows != lines:
            return None  # Blank lines, line breaks in quotes, or a fault to report.
        columns, beyond = table.columns[:width], table.columns[width:]
        last = "".join(column[-1].as_py() for column in table.columns)
        blank = width == 1 and pc.any(pc.equal(pc.utf8_trim_whitespace(columns[0]), "")).as_py()
        spilled = any(pc.max(pc.binary_length(column)).as_py() for column in beyond)
        return None if blank or spilled or not last.strip() or "\n" in last else columns

    def _commented(
        self, line: str, number: int, following: Iterator[tuple[str, int]]
    ) -> Commented | None:
        signs = (match for match in _SIGN.finditer(line) if match[1])
        if (sign := next(signs, None)) is None or not (kept := line[: sign.start()]).strip():
            return None
        if kept.count('"') % 2:
            return None
        gap, remark = kept[len(kept.rstrip()) :], line[sign.end() :]
        ahead = kept.rstrip(" \t".replace(self.delimiter, "")).removesuffix(self.delimiter)
        before = self._cells(ahead, number, iter(()))
        spaced, value = (
            remark[:1] in (" ", "#", ""),
            is_quantity(before[-1]) or is_missing(before[-1]),
        )
        if self.delimiter == " ":
            plainly = bool(gap) and spaced and sign[1] != "%" and bool(remark.strip())
        else:
            inside = bool(gap) and not kept.rstrip(" ").endswith(self.delimiter)
            worded = any(map(str.isalpha, remark)) and sign[1] != "%"
            plainly = inside and worded and (value or (spaced and len(gap) > 1))
        unclosed = remark.count('"') % 2 and (plainly or (value and spaced))
        cells = Commented(before if unclosed else self._cells(line, number, following))
        cells.before, cells.spaced, cells.plainly = before, spaced, plainly
        return cells

    def _cells(self, line: str, number: int, following: Iterator[tuple[str, int]]) -> list[str]:
        if '"' in line and not line.startswith("# "):
            cells = self._quoted(line, number, following)
        elif self.delimiter == " ":
            # str.split is faster, but it also splits at the no-break space in 1 234.
            cells = line.split() if line.isascii() else _BETWEEN_SPACES.findall(line)
        else:
            cells = line.split(self.delimiter)
        if self.glued:
            parts = (cell.split() if i in self.glued else [cell] for i, cell in enumerate(cells))
            return list(chain.from_iterable(parts)) or cells
        return cells

    def _quoted(self, line: str, number: int, following: Iterator[tuple[str, int]]) -> list[str]:
        def pieces() -> Iterator[str]:
            yield (line.replace("\t", " ").strip() if self.delimiter == " " else line) + "\n"
            for further, _ in following:
                yield further.rstrip() + "\n" if self.delimiter == " " else further
            # Left alone, csv would make the rest of the file one cell.
            raise csv.Error

        reader = csv.reader(pieces(), delimiter=self.delimiter, skipinitialspace=True)
        try:
            cells = next(reader)
        except (csv.Error, ValueError):
            raise DataError(
                f"{self.path}, line {number}: a quotation mark in {quote(line)} is not closed "
                f"within {csv.field_size_limit():,} characters. Close or remove it."
            ) from None
        if reader.line_num > 1 and not self._noted:
            self._noted = True
            self.notes.append(
                f"{self.path}, line {number}: a quoted cell runs over several lines. If they are "
                "separate rows, remove the stray quotation mark."
            )
        return cells if any(cells) else ExplicitCells(cells)


def _single_spaces(data: bytes) -> bytes:
    """Leave one space between cells and none around them; what stands in quotes stays."""
    codes = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    space = codes == ord(" ")
    if b'"' in data:
        space &= ~np.logical_xor.accumulate(codes == ord('"'))
    if (surplus := space & np.roll(space | (codes == ord("\n")), 1)).any():
        codes = codes[~surplus]
    trailing = (codes == ord(" ")) & np.roll(codes == ord("\n"), -1)
    return (codes[~trailing] if trailing.any() else codes).tobytes()
