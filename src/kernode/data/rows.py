"""Split text into cells: regular stretches in bulk by Arrow, and any other line by line."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from kernode.data.comments import split_commented
from kernode.data.grid import Block, ExplicitCells, Row, quote
from kernode.errors import DataError

BLOCK_CHARACTERS = 2**21
_BETWEEN_SPACES = re.compile(r"[^ \t]+")
# First and last cells that may belong to a comment.
_OPENS = r"^\s*([%`!]|//|#([^N\d]|N[^/]|$))"
_CLOSES = r".#(\D|$)|[^a-z]\s#|\s(%\s*\w|//|! )"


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
            elif "#" in line or "%" in line or "//" in line or "!" in line:
                split = partial(self._cells, number=number, following=following)
                yield number, split_commented(line, delimiter, split)
            else:
                yield number, self._cells(line, number, following)

    def body(self, stream: IO[str], numbers: Iterator[int], width: int) -> Iterator[Row | Block]:
        """Yield the rest of a file whose table has ``width`` columns."""
        size = BLOCK_CHARACTERS * (1 + width // 400)  # Arrow pays for each column of a block.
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
        if self.glued:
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
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter, quote_char=quoted and '"', newlines_in_values=quoted
                ),
                pyarrow.csv.ConvertOptions(column_types=types, check_utf8=False),
            )
        except (pa.ArrowException, ValueError):
            return None
        if not width <= table.num_columns <= most or table.num_rows != lines:
            return None  # Blank lines, line breaks in quotes, or a fault to report.
        checks = [(column, ".") for column in table.columns[width:]]
        if width == 1:
            checks.append((table[0], r"^[\s\pZ]*$"))
        if any(sign in text for sign in "#%`!") or ("/" in text and "//" in text):
            checks += [(table[0], _OPENS), (table[width - 1], _CLOSES)]
        if quoted and " " in text:  # Arrow would miss a quotation mark after a space.
            checks += [(column, "^ ") for column in table.columns]
        last = "".join(column[-1].as_py() for column in table.columns)
        odd = any(pc.any(pc.match_substring_regex(*check)).as_py() for check in checks)
        return None if odd or not last.strip() or "\n" in last else table.columns[:width]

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
    codes = np.frombuffer(data := data.replace(b"\t", b" "), np.uint8)
    gap = codes <= ord(" ")
    if not (gap[0] or (gap[1:] & gap[:-1]).any()):
        return data
    space = codes == ord(" ")
    if b'"' in data:
        space &= ~np.logical_xor.accumulate(codes == ord('"'))
    codes = codes[~(space & np.roll(space | (codes == ord("\n")), 1))]
    return codes[~((codes == ord(" ")) & np.roll(codes == ord("\n"), -1))].tobytes()
