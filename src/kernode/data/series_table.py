"""Series from a table as people record it: in any order, in groups, with repeats and gaps."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from kernode.data.reader import read_table
from kernode.data.series import Series
from kernode.data.table import Table
from kernode.errors import DataError, InputError, Remedy, check_choice

TIME_UNITS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}
_DAY = TIME_UNITS["days"]
# More rows than this share that contradict another are several runs, and no slip of a logger.
_MOST_CONFLICTS = 0.1


@dataclass(frozen=True)
class SeriesTable:
    """The runs of a table, and where each of its rows went.

    Attributes:
        places: For each row of the table, its place in the runs laid end to end; -1 if it has no
            time.
        doubts: What was merged, guessed or left out, naming a line.
        dated: Whether the times are dates or times of day.
    """

    table: Table
    runs: list[Series]
    places: Tensor
    doubts: list[str]
    dated: bool

    @classmethod
    def of(
        cls,
        table: Table,
        targets: Sequence[str],
        inputs: Sequence[str] = (),
        time: str | None = None,
        step: float | None = None,
        group: str | None = None,
        time_unit: str = "seconds",
    ) -> Self:
        """Take the arguments of ``read_series``."""
        targets, inputs = ([table.resolve(n) for n in _listed(part)] for part in (targets, inputs))
        named = [*targets, *inputs, *(table.resolve(n) for n in (time, group) if n is not None)]
        if twice := [name for name in named if named.count(name) > 1]:
            raise InputError(
                f"The column {twice[0]!r} is named twice among the time, the group, the inputs "
                "and the targets. Give it one role."
            )
        values, doubts = table.numbers([*targets, *inputs]), list[str]()
        names, groups = _groups(table, group, values)
        check_choice("time_unit", time_unit, TIME_UNITS)
        times, dated = _times(table, time, step, groups, doubts)
        times = times / TIME_UNITS[time_unit] if dated else times
        rows = torch.nonzero(~times.isnan() & (groups >= 0))[:, 0]
        if not len(rows):
            raise DataError(f"{table.path} has no row with a time. Check the column {time!r}.")
        if len(lost := torch.nonzero(times.isnan() & ~values.isnan().all(1))):
            where = table.where(int(lost[0]), time)
            doubts.append(f"{where} has no time, so the row is left out ({len(lost)} in all).")
        rows = rows[times[rows].argsort(stable=True)]
        rows = rows[groups[rows].argsort(stable=True)]
        opens = torch.ones_like(rows, dtype=torch.bool)
        opens[1:] = (times[rows].diff() != 0) | (groups[rows].diff() != 0)
        places = torch.full_like(groups, -1)
        places[rows] = opens.cumsum(0) - 1
        merged = _merged(table, values, rows, places[rows], len(targets), doubts)
        found, counts = groups[rows[opens]].unique_consecutive(return_counts=True)
        parts = (part.split(counts.tolist()) for part in (times[rows[opens]], merged))
        runs = [
            Series(t, v[:, : len(targets)], v[:, len(targets) :], targets, inputs, names[index])
            for index, t, v in zip(found.tolist(), *parts, strict=True)
        ]
        return cls(table, runs, places, doubts, dated)

    def by_row(self, values: Sequence[Tensor]) -> Tensor:
        """Lay out one ``(T, c)`` for each run by the table's rows, NaN where one has no time."""
        joined = torch.cat([part.cpu() for part in values]).double()
        return joined[self.places].where(self.places[:, None] >= 0, torch.nan)

    def first_row(self, masks: Sequence[Tensor]) -> int | None:
        """Return the table's first row that one of the runs' masks ``(T,)`` picks."""
        picked = torch.nonzero(self.by_row([mask[:, None] for mask in masks])[:, 0] == 1)
        return int(picked[0]) if len(picked) else None


def read_series(
    source: str | os.PathLike[str] | Table,
    targets: Sequence[str],
    inputs: Sequence[str] = (),
    *,
    time: str | None = None,
    step: float | None = None,
    group: str | None = None,
    time_unit: str = "seconds",
) -> list[Series]:
    """Return one ``Series`` for each run in a file or a ``Table``, as they first appear.

    Rows are sorted by time. Those that repeat one are merged: outputs by their mean, inputs by the
    last. A ``Table``'s ``notes`` tell of that, and of rows without a time, which are left out.

    Args:
        source: A table, or a file for ``read_table``.
        targets: The columns that are measured.
        inputs: The columns that drive the system.
        time: A column of numbers, dates or times of day.
        step: In its place, the time between two rows.
        group: A column that tells runs or subjects apart.
        time_unit: What 1 is for dates, which count from 1970, and for times of day.

    Example:
        >>> from kernode.data import builtin_table
        >>> (run,) = read_series(builtin_table("pendulum"), ["angle"], ["torque"], time="time")
        >>> run.inputs.shape
        torch.Size([1500, 1])
    """
    table = source if isinstance(source, Table) else read_table(source)
    found = SeriesTable.of(table, targets, inputs, time, step, group, time_unit)
    table.notes.extend(found.doubts)
    return found.runs


def _listed(names: Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else names


def _groups(table: Table, column: str | None, values: Tensor) -> tuple[list[str], Tensor]:
    if column is None:
        return [""], torch.zeros(len(table), dtype=torch.long)
    labels = table.labels(column)
    names = [name for name in dict.fromkeys(labels) if name is not None]
    numbers: dict[str | None, int] = {name: index for index, name in enumerate(names)}
    groups = torch.tensor([numbers.get(label, -1) for label in labels])
    if len(lost := torch.nonzero((groups < 0) & ~values.isnan().all(1))):
        raise DataError(
            f"{table.where(int(lost[0]), column)} is blank, so the row belongs to no run. Name "
            "the run in every row."
        )
    return names, groups


def _times(
    table: Table, column: str | None, step: float | None, groups: Tensor, doubts: list[str]
) -> tuple[Tensor, bool]:
    """Return each row's time, and whether it counts the seconds of a date or a time of day."""
    if (column is None) == (step is None):
        raise InputError(
            f"A series needs either a column of times or a step. The columns of {table.path} "
            f"are: {', '.join(table.columns)}.",
            remedies=[Remedy("set {} to a column", "time"), Remedy("else {} to a number", "step")],
        )
    if column is not None:
        times, dated = _clock(table, column, doubts)
        return _followed(table, column, times, groups, doubts), dated
    if step is None or not 0 < step < math.inf:
        raise InputError(f"step must be above 0 and finite, not {step}.")
    ordered, order = groups.sort(stable=True)
    times = torch.empty(len(groups), dtype=torch.float64)
    times[order] = (torch.arange(len(groups)) - torch.searchsorted(ordered, ordered)).double()
    return times * step, False


def _clock(table: Table, column: str, doubts: list[str]) -> tuple[Tensor, bool]:
    if table.kind(column) in ("date", "time"):
        return table.seconds(column), True
    times = table.numbers([column])[:, 0]
    # As numbers, 20240131 and 20240201 would be 70 days apart.
    if bool((((times > 19e6) & (times < 21e6) & (times % 1 == 0)) | times.isnan()).all()):
        with suppress(DataError):
            times = table.seconds(column)
            doubts.append(f"{table.where(0, column)} and those below are taken for dates.")
            return times, True
    return times, False


def _followed(
    table: Table, column: str, times: Tensor, groups: Tensor, doubts: list[str]
) -> Tensor:
    """Look at the few places where a record that is otherwise in order goes back in time."""
    rows = torch.nonzero(~times.isnan())[:, 0]
    rows = rows[groups[rows].argsort(stable=True)]
    same, gaps = groups[rows].diff() == 0, times[rows].diff()
    back = same & (gaps < 0)
    if not 0 < 4 * int(back.sum()) <= int(same.sum()):
        return times
    where = table.where(int(rows[1:][back][0]), column)
    if table.kind(column) == "time" and bool(
        (gaps[back] < -_DAY / 2).all() & (times[rows] < _DAY).all()
    ):
        doubts.append(f"{where} is taken for the next day. Give dates if it is not.")
        days = torch.cat([back.new_zeros(1), back]).cumsum(0)
        days = days - days[torch.searchsorted(groups[rows], groups[rows])]
        return times.index_add(0, rows, _DAY * days.double())
    doubts.append(
        f"{where} goes back in time, and the rows are sorted. If a new run begins there, name a "
        "column that tells the runs apart as the group."
    )
    return times


def _merged(
    table: Table, values: Tensor, rows: Tensor, places: Tensor, outputs: int, doubts: list[str]
) -> Tensor:
    """Return one row of values for each place; ``rows`` are sorted by their ``places``."""
    values, count = values[rows], int(places[-1]) + 1
    if count == len(rows):
        return values
    known, index = ~values.isnan(), places[:, None].expand_as(values)
    order = torch.arange(len(rows))[:, None].where(known, -1)
    latest = order.new_full((count, values.shape[1]), -1).scatter_reduce(0, index, order, "amax")
    merged = values.gather(0, latest.clamp_min(0)).where(latest >= 0, torch.nan)
    differs = known & (values != merged[places])
    if not (conflicts := int(differs.any(1).sum())):
        return merged
    first, column = differs.nonzero()[0].tolist()
    other = table.line(int(rows[latest[places[first], column]]))
    clash = f"{table.where(int(rows[first]))} has the time of line {other}, with other values"
    if conflicts > max(1, _MOST_CONFLICTS * len(rows)):
        raise DataError(
            f"{clash}, as have {conflicts:,} of {len(rows):,} rows.",
            remedies=[
                Remedy("set {} to the column that tells the runs apart", "group"),
                Remedy("write the times more exactly"),
                Remedy("average the repeats"),
            ],
        )
    doubts.append(f"{clash} ({conflicts} in all). Outputs are averaged, and the last input holds.")
    totals, counts = (
        torch.zeros_like(merged).index_add(0, places, part.double())
        for part in (values.nan_to_num(), known)
    )
    merged[:, :outputs] = (totals / counts)[:, :outputs]
    return merged
