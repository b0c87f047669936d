"""Free runs of a learned system: its scores, and ``experiment=predict``."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from kernode.app import series
from kernode.app.figures.systems import Course, draw_simulation
from kernode.app.run import Run
from kernode.data import Series
from kernode.errors import DivergenceError
from kernode.systems import SystemModel
from kernode.systems.planning import unfamiliar

log = logging.getLogger(__name__)
_USUAL_HISTORY = 5


def usual_history(model: SystemModel) -> int:
    """Return five rows, or more where they lie so close that five show no motion."""
    return max(_USUAL_HISTORY, round(model.time_scale / model.interval / 8))


def scored_history(run: Series, wanted: int) -> int:
    """Return ``wanted`` rows, but at most half the run, and enough to hold an output."""
    first = int((~run.outputs.isnan().all(1)).long().argmax())
    return min(first + max(1, min(wanted, len(run) // 2)), len(run))


def courses(model: SystemModel, runs: Sequence[Series], histories: Sequence[int]) -> list[Course]:
    """Return the free run of each series after its history."""
    runs = [model.checked(run) for run in runs]
    return list(map(partial(Course.of, model), runs, model.free_runs(runs, histories), histories))


def scores(name: str, found: Sequence[Course]) -> dict[str, Any]:
    """Return the RMS error on the measurements after the history, if there are any."""
    errors = torch.cat([course.errors() for course in found])
    if bool(errors.isnan().all()):
        return {}
    squares = errors.square()
    return {name: float(squares.nanmean().sqrt()), f"{name}_by_target": squares.nanmean(0).sqrt()}


def predict(run: Run, model: SystemModel) -> dict[str, Any]:
    """Fill in the targets of a table."""
    found, given = series.for_model(run.config, model), run.config.get("data.history")
    series.report_gaps(found, model.scheme.hold)
    histories = [min(given, len(one)) if given else model.history_of(one) for one in found.runs]
    if not given and all(one.leading_complete_rows() == len(one) for one in found.runs):
        histories = [scored_history(one, usual_history(model)) for one in found.runs]
        log.info(
            "No target is blank, so the first %d rows are history and the rest is a free run. "
            "data.history sets that number.",
            max(histories),
        )
    simulated = courses(model, found.runs, histories)
    outputs = [course.outputs.where(course.outputs.isfinite(), torch.nan) for course in simulated]
    file = run.folder / "predictions.csv"
    series.write_beside(file, found, series.named("predicted", model.outputs, outputs))
    if (row := found.first_row([part.isnan().any(1) for part in outputs])) is not None:
        raise DivergenceError(
            f"The simulation diverged at {found.table.where(row)}, and has no prediction in "
            f"{file} from there. Check that the units are those of the training data."
        )
    strange = [_unfamiliar(model, course) for course in simulated]
    warn_if_unfamiliar("simulation", found, strange)
    figures = scores("rmse", simulated)
    run.figure("simulation", draw_simulation, {"Prediction": (simulated, [])})
    counts = {"rows_used": int((found.places >= 0).sum()), "rows_history": sum(histories)}
    return counts | {"rows_unfamiliar": sum(int(mask.sum()) for mask in strange)} | figures


def warn_if_unfamiliar(what: str, found: series.SeriesTable, strange: Sequence[Tensor]) -> None:
    """Name the first row that the runs' masks ``strange`` pick."""
    if (row := found.first_row(strange)) is not None:
        log.warning(
            "Warning: the %s leaves the states and inputs seen in training, in %d rows from %s. "
            "The model may be wrong there.",
            *(what, sum(int(mask.sum()) for mask in strange), found.table.where(row)),
        )


def _unfamiliar(model: SystemModel, course: Course) -> Tensor:
    scaled = (course.states - model.state_mean) / model.state_scale
    return unfamiliar(model, scaled, course.series.inputs)
