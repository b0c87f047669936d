"""From a table's columns, with their categories, dates and gaps, to plain numbers."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol, Self

import torch
from torch import Tensor

from kernode.errors import check_choice

KINDS = ("number", "category", "date", "time", "ignored")
#: A column keeps this many of its commonest categories.
MOST_LEVELS = 200
#: The code of a category that the model does not know.
UNSEEN = -1
_DAY = 86_400.0
_PERIODS = {"year": 365.2425 * _DAY, "week": 7 * _DAY, "day": _DAY, "half day": _DAY / 2}


class Cells(Protocol):
    """What is needed of a ``kernode.data.Table``."""

    def __len__(self) -> int: ...
    def numbers(self, names: str, /) -> Tensor: ...
    def labels(self, name: str, /) -> list[str | None]: ...
    def seconds(self, name: str, /, *, local: bool = False) -> Tensor: ...


@dataclass(frozen=True)
class Column:
    """How one input becomes features. The field names are a stored format.

    Attributes:
        name: The column's name in training.
        kind: ``number``, ``category``, ``date``, ``time``, or ``ignored``, which has no feature.
        levels: The known categories. A category's value is its position here.
        origin: The seconds from which a date or a time is counted.
        span: The unit of that count.
        cycles: Those of ``year``, ``week``, ``day`` and ``half day`` whose phase is a feature.
        fill: The features of a gap, and of an unseen category.
        gaps: Whether gaps are expected, and marked by one more feature.
    """

    name: str
    kind: str = "number"
    levels: Sequence[str] = ()
    origin: float = 0.0
    span: float = 1.0
    cycles: Sequence[str] = ()
    fill: Sequence[float] = ()
    gaps: bool = False

    def __post_init__(self) -> None:
        check_choice("column kind", self.kind, KINDS)

    def read(self, table: Cells, name: str | None = None) -> Tensor:
        """Return the values ``(rows,)`` of the table's column ``name``, NaN in its gaps."""
        name = self.name if name is None else name
        if self.kind == "ignored":
            return torch.zeros(len(table), dtype=torch.float64)
        if self.kind == "number":
            return table.numbers(name)[:, 0]
        if self.kind != "category":
            return table.seconds(name, local=True)
        labels = table.labels(name)
        codes: dict[str | None, float] = {None: math.nan}
        codes.update({level: code for code, level in enumerate(self.levels)})
        folded = {level.casefold(): codes[level] for level in reversed(self.levels)}
        codes.update({n: folded.get(str(n).casefold(), UNSEEN) for n in set(labels) - set(codes)})
        return torch.tensor([codes[label] for label in labels], dtype=torch.float64)

    def fitted(self, table: Cells, rows: Tensor) -> Self:
        """Take the categories, the cycles and the filling from the training ``rows``."""
        column = self
        if self.kind == "category":
            labels = table.labels(self.name)
            counts = Counter(labels[row] for row in rows.tolist())
            # A category of one row could only learn that row by heart.
            common = [n for n, count in counts.most_common() if n is not None and count > 1]
            column = replace(self, levels=tuple(common[:MOST_LEVELS]))
        values = column.read(table)[rows]
        values = values[column._known(values)]
        if self.kind in ("date", "time") and len(values):
            origin, span = float(values.mean()), float(values.std(correction=0)) or _DAY
            column = replace(self, origin=origin, span=span, cycles=_cycles(values, self.kind))
        features = column._features(values)
        if not len(values):
            fill = features.sum(0)
        else:
            fill = values.median()[None] if self.kind == "number" else features.mean(0)
        return replace(column, fill=tuple(fill.tolist()))

    def names(self) -> list[str]:
        """Name the features."""
        if self.kind == "category":
            names = [f"{self.name}={level}" for level in self.levels[self._first_level :]]
        else:
            names = [] if self.kind == "ignored" else [self.name]
            names += [f"{self.name}: {f}({cycle})" for cycle in self.cycles for f in ("sin", "cos")]
            names += [f"{self.name}: weekend"] * ("week" in self.cycles)
        return names + [f"{self.name}: missing"] * self.gaps

    def expand(self, values: Tensor) -> Tensor:
        """Map values ``(...,)`` to features ``(..., k)``. A gap that is not expected stays NaN."""
        known, missing = self._known(values)[..., None], values.isnan()[..., None]
        features = self._features(values.nan_to_num(0, math.inf, -math.inf))
        features = features.where(known, values.new_tensor(self.fill))
        if self.gaps:
            return torch.cat([features, missing.to(values)], -1)
        return features.masked_fill(missing, math.nan)

    @property
    def typical(self) -> float:
        """The value that stands in for a gap that is not expected."""
        if self.kind == "number":
            return self.fill[0]
        return UNSEEN if self.kind == "category" else self.origin

    @property
    def _first_level(self) -> int:
        """Of two categories, one says it all."""
        return int(len(self.levels) == 2)

    def _known(self, values: Tensor) -> Tensor:
        if self.kind == "category":
            return (values >= 0) & (values < len(self.levels))
        return ~values.isnan()

    def _features(self, values: Tensor) -> Tensor:
        values = values[..., None]
        if self.kind == "category":
            codes = torch.arange(self._first_level, len(self.levels), device=values.device)
            return (values == codes).to(values)
        if self.kind in ("number", "ignored"):
            return values[..., : int(self.kind == "number")]
        parts = [(values - self.origin) / self.span]
        for cycle in self.cycles:
            angle = values % _PERIODS[cycle] * (2 * math.pi / _PERIODS[cycle])
            parts += [angle.sin(), angle.cos()]
        if "week" in self.cycles:
            # 1970 began on a Thursday.
            parts.append(((values / _DAY + 3) % 7 >= 5).to(values))
        return torch.cat(parts, -1)


def _cycles(seconds: Tensor, kind: str) -> tuple[str, ...]:
    """Return the cycles that the moments go round, and within which they differ."""
    moments = seconds.unique()
    span, step = float(moments[-1] - moments[0]), float(moments.diff().median().nan_to_num())
    wanted = {
        "year": kind == "date" and span > 0.75 * _PERIODS["year"] and step < 300 * _DAY,
        # The weekday of a monthly record is an accident.
        "week": kind == "date" and span > 6 * _DAY and step < 27 * _DAY,
        "day": span > 0.75 * _DAY,
        "half day": span > 0.75 * _DAY,
    }
    return tuple(
        cycle
        for cycle, holds in wanted.items()
        if holds and len((moments % _PERIODS[cycle]).unique()) > 1
    )


@dataclass(frozen=True)
class Features:
    """Maps a table's values ``(..., M, columns)`` to finite features ``(..., M, len(names))``.

    Among the values, a category is its position in ``levels``, a date is seconds since 1970 on its
    own clock, and a gap is NaN. ``read`` returns a table in that form.

    Example:
        >>> from kernode.data import builtin_table
        >>> table, kinds = builtin_table("iris"), {"petal_width": "number", "label": "category"}
        >>> features = Features.fit(table, kinds, rows=torch.arange(100))
        >>> features.names, features(features.read(table))[[0, 50, 100], 1].tolist()
        (['petal_width', 'label=versicolor'], [0.0, 1.0, 0.5])
    """

    columns: Sequence[Column]

    @classmethod
    def fit(
        cls, table: Cells, kinds: Mapping[str, str], rows: Tensor, gaps: Sequence[str] = ()
    ) -> Self:
        """Fit the columns in ``kinds`` to the training ``rows``; ``gaps`` lists those with any."""
        blank = (Column(name, kind, gaps=name in gaps) for name, kind in kinds.items())
        return cls([column.fitted(table, rows) for column in blank])

    @property
    def names(self) -> list[str]:
        """The features' names, in order."""
        return [name for column in self.columns for name in column.names()]

    def read(self, table: Cells, names: Sequence[str] | None = None) -> Tensor:
        """Return the table's values ``(rows, columns)``; ``names`` stand for the columns' own."""
        pairs = zip(self.columns, names or [c.name for c in self.columns], strict=True)
        return torch.stack([column.read(table, name) for column, name in pairs], 1)

    def __call__(self, x: Tensor) -> Tensor:
        if all(column.kind == "number" and not column.gaps for column in self.columns):
            return x
        pairs = zip(self.columns, x.unbind(-1), strict=True)
        return torch.cat([column.expand(values) for column, values in pairs], -1)

    def filled(self, x: Tensor) -> Tensor:
        """Fill the gaps that were not expected: by the training median, or the mean date."""
        typical = [column.typical for column in self.columns]
        expected = torch.tensor([column.gaps for column in self.columns], device=x.device)
        return x.where(expected | ~x.isnan(), x.new_tensor(typical))

    def stored(self) -> list[dict[str, Any]]:
        """Return the columns as primitives."""
        return [asdict(column) for column in self.columns]

    @classmethod
    def restored(cls, stored: list[dict[str, Any]]) -> Self:
        """Undo ``stored``."""
        return cls([Column(**column) for column in stored])
