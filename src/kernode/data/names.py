"""Give every column a name of its own, and find the column that a user means."""

import re
from collections import Counter, defaultdict
from difflib import get_close_matches
from pathlib import Path

from kernode.data.cells import fold, trim
from kernode.data.grid import Grid, list_some, quote
from kernode.errors import DataError


class Names:
    """The names of a grid's columns, as ``written`` and made ``distinct``."""

    def __init__(self, path: Path, grid: Grid, notes: list[str]) -> None:
        self.path, self.has_header = path, grid.names is not None
        self.written = [trim(name) for name in grid.names or map(str, range(len(grid.columns)))]
        self.distinct: dict[str, int] = {}
        self._by_key: dict[str, list[str]] = defaultdict(list)
        counts = Counter(self.written)
        for position, written in enumerate(self.written):
            name = written
            if not written or counts[written] > 1:
                name = f"{written}_{position}" if written else f"Unnamed: {position}"
                while name in counts:
                    name += "_"
                counts[name] = 1
                fault = f"shares the name {quote(written)}" if written else "has no name"
                notes.append(
                    f"{path}: the column at position {position} {fault}, so it is called "
                    f"{quote(name)}."
                )
            self.distinct[name] = position
            for key in {fold(name), fold(written or name)}:
                self._by_key[key].append(name)

    def position(self, name: str | int) -> int:
        """Find a column by its name, however spelt, or else by its position."""
        text = trim(str(name))
        matches = [text] if text in self.distinct else self._by_key.get(fold(text), [])
        if len(matches) == 1:
            return self.distinct[matches[0]]
        if matches:
            raise DataError(
                f"{self.path}: {quote(text)} could be any of the columns "
                f"{list_some([quote(match) for match in matches])}. Give its exact name or its "
                f"position: {list_some([self.distinct[match] for match in matches])}."
            )
        if re.fullmatch(r"-?[0-9]{1,18}", text):
            if 0 <= int(text) < len(self.written):
                return int(text)
            hint = f"Positions run from 0 to {len(self.written) - 1}. "
        elif not self.has_header:
            hint = "No header was read: give positions, or set data.header=true. "
        else:
            nearest = get_close_matches(fold(text), self._by_key, n=1)
            nearest = nearest or [key for key in self._by_key if fold(text) in key]
            hint = f"Did you mean {quote(self._by_key[nearest[0]][0])}? " if nearest else ""
        raise DataError(
            f"{self.path} has no column {quote(text)}. {hint}"
            f"Its columns are {list_some([quote(column) for column in self.distinct], 20)}."
        )
