"""A file on its way to a table: its path, the user's options, and the notes taken so far."""

import codecs
import io
from dataclasses import dataclass, field
from pathlib import Path

from kernode.errors import DataError

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_DECIMALS = {"point": ".", "dot": ".", "period": ".", "comma": ","}
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "colon": ":"}
_DELIMITERS |= {"space": " ", "whitespace": " "}


@dataclass
class Source:
    """The arguments of ``read_table``, checked, with marks in place of their names."""

    path: Path
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | int | None = None
    missing: list[str] = field(default_factory=list)
    dates: str | None = None

    def __post_init__(self) -> None:
        self.given = {k: v for k, v in vars(self).items() if k != "path" and v not in (None, [])}
        self.notes: list[str] = []
        if self.delimiter is not None:
            mark = self.delimiter = _DELIMITERS.get(
                str(self.delimiter).lower(), str(self.delimiter)
            )
            if len(mark) != 1 or mark in '"\r\n.+-' or mark.isalnum():
                self._refuse(
                    "delimiter", "comma, semicolon, tab, space, pipe or a punctuation mark"
                )
        self.decimal = _DECIMALS.get(str(self.decimal).lower(), self.decimal)
        if self.decimal not in (None, ".", ","):
            self._refuse("decimal", "point or comma")
        if self.dates not in (None, *ORDERS):
            self._refuse("dates", "dmy, mdy or ymd")
        if not isinstance(self.header, bool | None):
            self._refuse("header", "true or false")
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), str(self.encoding))  # Unlike lookup, refuses hex.
                self.encoding = codecs.lookup(self.encoding).name
            except (LookupError, ValueError):
                self._refuse("encoding", "one such as utf-8 or cp1252")

    def note(self, text: str) -> None:
        """Record something about the file as a whole."""
        self.notes.append(f"{self.path}: {text}.")

    def _refuse(self, option: str, wanted: str) -> None:
        raise DataError(f"Unknown {option} {self.given[option]!r}. Set data.{option} to {wanted}.")
