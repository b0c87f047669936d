"""From series to a simulator."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from kernode.data.series import Series, as_runs
from kernode.errors import DataError, DivergenceError, InputError, Remedy
from kernode.systems import greybox, guesses, networks, searching
from kernode.systems.fitting import Fit, Journal
from kernode.systems.model import SystemModel
from kernode.systems.newton import GaussNewton
from kernode.systems.selection import Selection
from kernode.systems.settings import Settings
from kernode.systems.thinning import thinned
from kernode.systems.uncertainty import parameter_report
from kernode.training.base import Callback, State, derive_seed
from kernode.training.gradient import GradientTrainer

FEWEST_ROWS = 4
# The last stage of a long record reads this many times the rows of the search.
_LAST_STAGE = 4


def learn(
    series: Series | Sequence[Series],
    field: nn.Module | None = None,
    *,
    seed: int = 0,
    callback: Callback | None = None,
    state: State | None = None,
    **settings: Any,
) -> SystemModel:
    """Fit a system to one run or several, on their device, by multiple shooting.

    Args:
        series: The measurements. Outputs may have gaps; a gap in an input is bridged by the hold.
        field: Your equations ``f(t, x)`` or ``f(t, x, u)`` in the data's units, on states
            ``(M, d)`` that begin with the outputs. Their parameters are fitted in a copy, and need
            no gradient. ``None`` learns a network.
        seed: Fixes every random choice.
        callback: Receives each step's ``Progress``.
        state: A ``Progress.state`` of an earlier call with the same arguments.
        settings: See ``Settings``.

    Example:
        >>> class Decay(nn.Module):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.rate = nn.Parameter(torch.tensor(1.0))
        ...     def forward(self, t, x):
        ...         return -self.rate * x
        >>> t = torch.linspace(0, 2, 9)
        >>> round(learn(Series(t, torch.exp(-0.7 * t)), Decay()).report["parameters"]["rate"], 4)
        0.7
    """
    chosen, journal = Settings(**settings), Journal(seed, callback, state)
    with torch.no_grad():
        runs = _usable(as_runs(series), chosen.hold)
        chosen = chosen.completed(runs[0], field)
        fit, report = _fitted(runs, field, chosen, journal)
        if fit.loss == math.inf:
            raise DivergenceError(
                "No model gave a finite course over this record.",
                remedies=[Remedy("raise {}", "steps"), Remedy("look for wild values in the data")],
            )
        model = fit.model()
        model.interval = guesses.typical_interval(runs)
        inputs = torch.cat([run.inputs for run in runs])
        model.seen.lowest.copy_(inputs.amin(0))
        model.seen.highest.copy_(inputs.amax(0))
        model.report = {
            "loss": fit.loss,
            "evaluations": journal.evaluations,
            "rows_fitted": sum(map(len, fit.runs)),
            **report,
            **parameter_report(fit),
        }
        if journal.stop_reason:
            model.report["stop_reason"] = journal.stop_reason
        if model.report["rows_fitted"] == sum(map(len, runs)) and len(fit.runs) == len(runs):
            firsts = model.state_scale * torch.stack([states[0] for states in fit.by_run()])
            model.report["initial_states"] = (model.state_mean + firsts).tolist()
        if field is not None:
            model.report["steps_too_long"] = greybox.steps_matter(fit)
    return model


def _fitted(
    runs: list[Series], field: nn.Module | None, settings: Settings, journal: Journal
) -> tuple[Fit, dict[str, Any]]:
    units, report = guesses.units_of(runs, settings.saturation), dict[str, Any]()
    # Adam takes a batch of windows from the whole record.
    batches = not settings.newton_steps and getattr(settings.trainer, "batch_size", None)
    searched = runs if batches else thinned(runs, units, settings.rows, settings.hold)
    more = bool(settings.newton_steps) and sum(map(len, searched)) < sum(map(len, runs))
    if field is None:
        # An average cannot be trained further.
        fit, report = Selection(searched, units, settings, journal).best(
            not (more or settings.trainer)
        )
    elif isinstance(field, nn.Module):
        own = deepcopy(field).to(runs[0].times).eval()
        fit = greybox.Calibration(settings, journal, units, own).run(searched)
        if settings.correction:
            fit = networks.with_correction(fit, settings, derive_seed(journal.seed, 1))
            fit = networks.refined(fit, journal, settings.newton_steps or 0)
    else:
        raise InputError(f"field must be an instance of nn.Module, not {field!r}.")
    if more:
        fit = _on_more_rows(fit, runs, settings, journal)
    if (trainer := settings.trainer) is None:
        return fit, report
    if not isinstance(trainer, GradientTrainer):
        return searching.searched(fit, journal, trainer, settings.radius), report
    if settings.newton_steps:
        problem = fit.solution[0]
    else:
        problem = fit.problem(min(max(round(4 * fit.pace), 16), 128), 3.0)
    return fit.after(journal, trainer, replace(problem, law=fit.law)), report


def _on_more_rows(fit: Fit, runs: list[Series], settings: Settings, journal: Journal) -> Fit:
    if fit.loss == math.inf:
        return fit
    more = thinned(runs, fit.law.units, _LAST_STAGE * settings.rows, settings.hold)
    last, fit = fit.solution[0], fit.on(more, journal)
    trainer = GaussNewton(max(1, (settings.newton_steps or 0) // 2), 1e-4)
    problem = fit.problem(len(last.windows.nodes), float(last.stiffness))
    return fit.after(journal, trainer, problem)


def _usable(runs: list[Series], hold: str) -> list[Series]:
    device = runs[0].times.device
    runs = [run.to(device).with_inputs_filled(hold) for run in runs if len(run) > 1]
    runs = [run for run in runs if not bool(run.outputs.isnan().all())]
    if sum(map(len, runs)) < FEWEST_ROWS:
        raise DataError(
            f"Learning needs at least {FEWEST_ROWS} rows with outputs, in runs of two or more. "
            "Add rows, or check what tells the runs apart."
        )
    counts = (~torch.cat([run.outputs for run in runs]).isnan()).sum(0)
    if int(counts.min()) < 2:
        name = runs[0].output_names[int(counts.argmin())]
        raise DataError(f"The output {name!r} has fewer than two values to learn from. Drop it.")
    return runs
