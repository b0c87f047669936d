"""Plan the blank inputs of a table, so that a learned system meets its wishes."""

import logging
from typing import Any

import torch

from kernode.app import catalogue, recall, series, simulating
from kernode.app.experiments.predict import load_model
from kernode.app.figures.systems import draw_plan
from kernode.app.run import Run
from kernode.app.schema import NOT_NEGATIVE, Config, OwnKeys, key, keys
from kernode.app.validation import check_own_keys
from kernode.systems import InputPlan, plan
from kernode.systems.planning import check_penalties, input_bounds

log = logging.getLogger(__name__)


class Keys(OwnKeys, section="control"):
    lower: list[float] | None = key()
    upper: list[float] | None = key()
    effort: float = key(NOT_NEGATIVE)
    change: float = key(NOT_NEGATIVE)
    tolerance: float = key(NOT_NEGATIVE)


def reads(config: Config) -> set[str]:
    return (
        series.KEYS
        | recall.KEYS
        | Keys.names()
        | {"checkpoint"}
        | keys("model", "activation field")
    )


def execute(run: Run) -> dict[str, Any]:
    config, own = run.config, Keys.of(run.config)
    check_own_keys(config, catalogue.module("experiment", "dynamics"))
    model = load_model(run)
    check_penalties(model)
    found = recall.as_in_training(config.data, model, lambda: series.for_model(config, model))
    plans = [plan(model, one, seed=config.seed, **vars(own)) for one in found.runs]
    columns = series.named("planned", model.inputs, [made.inputs for made in plans])
    columns |= series.named("predicted", model.outputs, [made.outputs for made in plans])
    series.write_beside(run.folder / "plan.csv", found, columns)
    lower, upper = input_bounds(model, own.lower, own.upper)
    run.figure("plan", draw_plan, found.runs, plans, (lower, upper), model.scheme.hold)

    _warn_of_early_wishes(found, plans)
    _warn_of_misses(found, plans, model.outputs)
    simulating.warn_if_unfamiliar("plan", found, [made.unfamiliar for made in plans])
    misses = torch.cat([made.miss for made in plans])
    return {
        "expected_miss": float(misses.square().nanmean().sqrt()),
        "expected_miss_by_target": misses.square().nanmean(0).sqrt(),
        "largest_miss": float(misses.nan_to_num().abs().max()),
        "reachable": all(made.reachable for made in plans),
        "wishes": int((~misses.isnan()).sum()),
        "wishes_missed": sum(int(made.missed.sum()) for made in plans),
        "rows_history": sum(made.history for made in plans),
        "rows_unfamiliar": sum(int(made.unfamiliar.sum()) for made in plans),
        "lower": lower,
        "upper": upper,
    }


def _warn_of_early_wishes(found: series.SeriesTable, plans: list[InputPlan]) -> None:
    """A gap in the measurements ends the history, and makes wishes of the rest of them."""
    early = [
        ~made.miss.isnan() & (one.inputs.isnan().any(1).cumsum(0) == 0).to(made.missed)[:, None]
        for one, made in zip(found.runs, plans, strict=True)
    ]
    rows = (found.by_row(early) == 1).any(1).nonzero()
    if len(rows):
        log.warning(
            "Warning: the targets of %d rows, such as %s, count as wishes, though no input before "
            "them is planned. The history ends at the first row with a blank. If they are "
            "measurements, fill or remove the blank rows among them.",
            *(len(rows), found.table.where(int(rows[0]))),
        )


def _warn_of_misses(found: series.SeriesTable, plans: list[InputPlan], names: list[str]) -> None:
    missed = found.by_row([made.missed for made in plans]) == 1
    if not bool(missed.any()):
        return
    misses = found.by_row([made.miss for made in plans]).where(missed, 0)
    row, column = divmod(int(misses.abs().argmax()), len(names))
    if all(made.reachable for made in plans):
        cause = "are missed for the penalties' sake", "Lower control.effort or control.change."
    else:
        cause = "are out of reach", "Allow more time, or widen control.lower and control.upper."
    log.warning(
        "Warning: %d wishes %s. At worst, %s misses by %.4g at %s. %s",
        *(int(missed.sum()), cause[0], names[column], float(misses[row, column])),
        *(found.table.where(row), cause[1]),
    )
