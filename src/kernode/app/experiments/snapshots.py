"""Fit one field through unpaired samples, taken at several times, from one table."""

import logging
import math
import warnings
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from kernode.app import moving, populations, tables
from kernode.app.experiments.predict import Kind
from kernode.app.figures.populations import draw_paths, draw_snapshots
from kernode.app.populations import CouplingKeys  # noqa: F401  (Its keys are checked from here.)
from kernode.app.run import Run
from kernode.app.schema import Config, OwnKeys, key
from kernode.app.summary import table as as_text
from kernode.app.verdicts import warn_if_worse
from kernode.data import Table
from kernode.errors import DataError, InputError
from kernode.populations import PopulationFlow, scores
from kernode.populations.flow import Extrapolation
from kernode.populations.paths import MAX_SNAPSHOTS

log = logging.getLogger(__name__)
# With fewer rows than this at the typical time, the table holds a series and not populations.
_FEWEST_ROWS = 2
_TIMES_SHOWN = 12


class Keys(OwnKeys, section="data"):
    time: str | None = key()
    holdout: list[str] = key()
    start: str | None = key()
    end: str | None = key()


def reads(config: Config) -> set[str]:
    return tables.TABLE_KEYS | {"data.time", "data.holdout"} | populations.reads(config)


def execute(run: Run) -> dict[str, Any]:
    config, own = run.config, Keys.of(run.config)
    with tables.open_table(config.data) as table:
        (column,) = tables.columns(table, "data.time=COLUMN", own.time and [own.time])
        inputs = populations.coordinates(table, config.data.inputs, config.data.exclude, [column])
        values, when = table.numbers(inputs), moving.read_times(table, column)
    kept = tables.complete_rows(table, values.isnan().any(1) | when.isnan(), fewest=2)
    run.depends_on(values, when)
    groups, labels = _snapshots(table, column, when, kept)
    left_out = _left_out(own.holdout or [], labels)
    names: dict[str, Any] = {"inputs": inputs, "time_column": column, "reading": table.options}
    counts = {"rows_used": len(kept), "rows_dropped": len(table) - len(kept)}
    del table  # A large table's text would stay in memory beside its numbers.
    train, test = {}, {}
    for number, (time, rows) in enumerate(groups.items()):
        parts = populations.split(config, rows, number)
        if time in left_out:
            test[time] = values[torch.cat(parts)[: 2 * scores.MOST_ROWS]].to(run.device)
        else:
            train[time], test[time] = (values[part].to(run.device) for part in parts)
    del values

    model, figures = populations.fit(run, list(train.values()), list(train), **names)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", Extrapolation)
        moved, fitted, held = _scored(model, train, test, labels)
        seen = {time: train.get(time, test[time]) for time in groups}
        run.figure("snapshots", draw_snapshots, model, seen, moved, labels)
        run.figure("paths", draw_paths, model, seen, labels)
    for prefix, entries in (("", fitted), ("holdout_", held)):
        for name in ("w1", "w1_floor", "w1_previous", "w1_straight"):
            if entries and all(entry.get(name) is not None for entry in entries):
                figures[prefix + name] = fmean(entry[name] for entry in entries)
    return figures | counts | dict(inputs=inputs, times=list(train), snapshots=fitted, holdout=held)  # noqa: C408


def _snapshots(
    table: Table, column: str, when: Tensor, kept: Tensor
) -> tuple[dict[float, Tensor], dict[float, str]]:
    """Return the rows of each time, in order of time, and each time in words."""
    times, sizes = when[kept].unique(return_counts=True)
    if not 2 <= len(times) <= MAX_SNAPSHOTS or sizes.median() < _FEWEST_ROWS:
        raise DataError(
            f"The column {column!r} of {table.path} has {len(times):,} different times in "
            f"{len(kept):,} rows, and snapshots need 2 to {MAX_SNAPSHOTS:,} times with many rows "
            "at each. Check data.time, and round times that belong together. To follow single "
            "systems through time, use experiment=dynamics."
        )
    rows = kept[when[kept].argsort(stable=True)].split(sizes.tolist())
    labels = {time: moving.spell(time, table.kind(column)) for time in times.tolist()}
    return dict(zip(labels, rows, strict=True)), labels


def _left_out(holdout: list[str], labels: dict[float, str]) -> set[float]:
    found, listed = (
        set(),
        [*labels.values()][:_TIMES_SHOWN] + ["..."] * (len(labels) > _TIMES_SHOWN),
    )
    span = max(labels) - min(labels)
    for text in holdout:
        wanted = moving.parse_time("data.holdout", text)
        nearest = min(labels, key=lambda time: abs(time - wanted))
        # A time that was stored in single precision is not quite the one that is typed.
        if not math.isclose(nearest, wanted, rel_tol=0, abs_tol=1e-6 * span):
            raise InputError(
                f"data.holdout names the time {text}, which no row has. Choose from: "
                f"{', '.join(listed)}."
            )
        found.add(nearest)
    if len(labels) - len(found) < 2:
        raise InputError(
            f"data.holdout leaves {len(labels) - len(found)} of {len(labels)} times, and a flow "
            "needs two. Hold out fewer."
        )
    return found


def _scored(
    model: PopulationFlow,
    train: dict[float, Tensor],
    test: dict[float, Tensor],
    labels: dict[float, str],
) -> tuple[dict[float, Tensor], list[dict[str, Any]], list[dict[str, Any]]]:
    """Return the model's rows at each time, the fitted times' scores, and the left-out times'."""
    moved, fitted, held = {}, [], []
    for time, target in test.items():
        start = max((t for t in train if t < time), default=min(train))
        if start == time:
            continue
        source = torch.cat([test[start], train[start][: scores.MOST_ROWS]])[: scores.MOST_ROWS]
        moved[time] = reached = model.move(source, start, time)
        entry: dict[str, Any] = {"time": time, "from": start}
        if time not in train:
            entry |= _left_out_scores(time, start, source, reached, train, test)
            _judge(entry, labels[time], min(train) < time < max(train))
            held.append(entry)
            continue
        everything = torch.cat([target, train[time][: 2 * scores.MOST_ROWS]])
        if scores.misses(reached, everything):
            log.warning(
                "Warning: at time %s the model ends far above the sampling floor. Raise "
                "trainer.matching_steps or model.width.",
                labels[time],
            )
        # Without test rows on both sides, the scores are those of training rows.
        unseen = len(test[start]) * len(target) > 0
        count, target = (len(test[start]), target) if unseen else (len(source), train[time])
        entry["w1"] = scores.distance(reached[:count], target, 1)
        entry["w1_previous"] = scores.distance(source[:count], target, 1)
        entry["w1_floor"] = (
            scores.distance(train[time][:count], target, 1) if unseen else scores.floor(target, 1)
        )
        fitted.append(entry | {"test_rows": len(target) * unseen})
    columns = "w1", "w1_floor", "w1_previous", "w1_straight"
    lines = [
        [labels[entry["time"]], use, *map(entry.get, columns)]
        for use, entries in (("fitted", fitted), ("left out", held))
        for entry in entries
    ]
    log.info("\n%s", as_text([["time", "snapshot", *columns], *lines]))
    return moved, fitted, held


def _left_out_scores(
    time: float,
    start: float,
    source: Tensor,
    reached: Tensor,
    train: dict[float, Tensor],
    test: dict[float, Tensor],
) -> dict[str, float | None]:
    target = test[time]
    found = {
        "w1": scores.distance(reached, target, 1),
        "w1_previous": scores.distance(source, target, 1),
        "w1_floor": scores.floor(target, 1),
    }
    if start < time < max(train):
        end = min(t for t in train if t > time)
        after = torch.cat([test[end], train[end][: scores.MOST_ROWS]])
        found["w1_straight"] = scores.straight(
            source, after, (time - start) / (end - start), target, 1
        )
    return found


def _judge(entry: dict[str, Any], label: str, enclosed: bool) -> None:
    if not enclosed:
        log.warning("Warning: no two snapshots enclose time %s, so the motion is a guess.", label)
    rivals = {"w1_previous": "the snapshot before", "w1_straight": "straight interpolation"}
    best = min(rivals.keys() & entry.keys(), key=entry.__getitem__)
    advice, tie = (
        "These snapshots may not tell how the population moves.",
        0.1 * (entry["w1_floor"] or 0),
    )
    warn_if_worse(f"W1 at time {label}", entry["w1"], rivals[best], entry[best], advice, tie)


def _predict(run: Run, model: PopulationFlow) -> dict[str, Any]:
    own = Keys.of(run.config)
    return moving.move_table(run, model, own.time, own.start, own.end)


PREDICTS = Kind(PopulationFlow, _predict, {"data.time", "data.start", "data.end"})
