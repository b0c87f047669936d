"""A learned system: measured against simulated, its phase portrait, and a plan."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernode.app.figures.common import array, label, thin
from kernode.data import Series
from kernode.systems import InputPlan, SystemModel

_MOST_ROWS, _MOST_RUNS, _MOST_POINTS, _GRID = 6, 8, 4000, 21
_MEASURED, _SIMULATED, _INPUT, _WISH = "0.25", "tab:blue", "tab:green", "tab:red"
_STYLES = {"zero": "steps-post", "linear": "default"}


class Course(NamedTuple):
    """A series, its simulated states ``(T, d)`` and outputs, and its number of rows of history."""

    series: Series
    states: Tensor
    outputs: Tensor
    history: int
    hold: str

    @classmethod
    def of(cls, model: SystemModel, series: Series, states: Tensor, history: int) -> "Course":
        return cls(series, states, model.units.measured(states), history, model.scheme.hold)

    def errors(self) -> Tensor:
        """Return those after the history: NaN where nothing was measured, infinite if diverged."""
        outputs = self.outputs.nan_to_num(torch.inf, torch.inf, -torch.inf)
        return (outputs - self.series.outputs)[self.history :]


def draw_simulation(figure: Any, parts: dict[str, tuple[list[Course], list[Course]]]) -> None:
    """A column for each part of the data, with our free runs and any of the linear model."""
    first = next(iter(parts.values()))[0][0].series
    grid = _grid(figure, first, len(parts))
    outputs = min(len(first.output_names), _MOST_ROWS)
    for column, (part, (ours, linear)) in zip(grid.T, parts.items(), strict=True):
        clocks = _end_to_end([course.series for course in ours])
        for index, axes in enumerate(column[:outputs]):
            for times, course in zip(clocks, ours, strict=False):
                rows, y = thin(len(times), _MOST_POINTS), array(course.series.outputs[:, index])
                size = 2.5 if len(times) > 150 else 6
                axes.plot(times[rows], y[rows], ".", c=_MEASURED, ms=size, label="measured")
                simulated = array(course.outputs[rows, index]).clip(-1e100, 1e100)
                axes.plot(times[rows], simulated, c=_SIMULATED, lw=1.3, label="simulated")
                if course.history > 1:
                    axes.axvspan(times[0], times[course.history - 1], fc="0.88", label="history")
            _keep_in_view(axes, torch.cat([c.series.outputs[:, index] for c in ours]))
            for times, course in zip(clocks, linear, strict=False):
                rows = thin(len(times), _MOST_POINTS)
                simulated = array(course.outputs[rows, index]).clip(-1e100, 1e100)
                axes.plot(times[rows], simulated, c="tab:orange", lw=0.8, zorder=1, label="linear")
            errors = [
                f"{w} {e:.3g}"
                for w, c in (("RMSE", ours), ("linear", linear))
                for e in _rmse(c, index)
            ]
            axes.set_title(", ".join([part, *errors]).replace(",", ":", 1))
        for index, axes in enumerate(column[outputs:]):
            for times, course in zip(clocks, ours, strict=False):
                rows = thin(len(times), _MOST_POINTS)
                u = array(course.series.inputs[rows, index])
                axes.plot(times[rows], u, ds=_STYLES[course.hold], c=_INPUT, lw=1)
        column[-1].set_xlabel(_time_label([course.series for course in ours]))
    _legend(figure)


def draw_phase_portrait(figure: Any, model: SystemModel, parts: dict[str, list[Course]]) -> None:
    """The free runs in the first two states, over the field there."""
    figure.set_size_inches(6.2, 5.2)
    axes, units = figure.add_subplot(), model.units
    seen = units.state_mean + model.seen.states * units.state_scale
    low, high = seen.amin(0) - 0.3 * units.state_scale, seen.amax(0) + 0.3 * units.state_scale
    lines = [np.linspace(float(a), float(b), _GRID) for a, b in zip(low[:2], high[:2], strict=True)]
    plane = seen.new_tensor(np.stack(np.meshgrid(*lines), -1)).flatten(0, -2)
    x = torch.cat([plane, seen.mean(0)[2:].expand(len(plane), -1)], 1)
    times = next(iter(parts.values()))[0].series.times[:1].expand(len(x))
    z, v = (x - units.state_mean) / units.state_scale, x.new_zeros(len(x), len(model.inputs))
    rates = array(model.law()(times, z, v) * units.state_scale / units.time)
    names = [*map(label, model.outputs), "hidden state"]
    if model.dim == 1:
        axes.plot(lines[0], rates[:, 0], c=_SIMULATED)
        axes.axhline(0, c="0.7", lw=0.8)
        axes.set(xlabel=names[0], ylabel=f"rate of {names[0]}")
    else:
        flow = np.ma.masked_invalid(rates[:, :2].T.reshape(2, _GRID, _GRID))
        axes.streamplot(*lines, *flow, color="0.75", linewidth=0.7, density=1.1)
        for colour, (part, courses) in zip((_SIMULATED, _WISH), parts.items(), strict=False):
            for course in courses[:_MOST_RUNS]:
                states = array(course.states[:_MOST_POINTS, :2]).clip(-1e100, 1e100)
                axes.plot(*states.T, c=colour, lw=0.9, label=f"simulated: {part}")
        if len(model.outputs) > 1:
            measured = torch.cat([c.series.outputs for part in parts.values() for c in part])
            shown = array(measured[thin(len(measured), 500), :2])
            axes.plot(*shown.T, ".", c=_MEASURED, ms=4, label="measured")
        axes.set(xlabel=names[0], ylabel=names[1])
        axes.set(xlim=lines[0][[0, -1]], ylim=lines[1][[0, -1]])
        _legend(figure)
    held = ["inputs"] * bool(model.inputs) + ["other states"] * (model.dim > 2)
    axes.set_title("Phase portrait" + f", {' and '.join(held)} at their means" * bool(held))


def draw_plan(
    figure: Any,
    runs: Sequence[Series],
    plans: Sequence[InputPlan],
    bounds: Sequence[Tensor],
    hold: str,
) -> None:
    """The wishes with the expected outputs, then the inputs within their bounds."""
    column, outputs = _grid(figure, runs[0], 1)[:, 0], min(len(runs[0].output_names), _MOST_ROWS)
    for times, run, made in zip(_end_to_end(runs), runs, plans, strict=False):
        past, later = slice(made.history), slice(made.history, None)
        for index, axes in enumerate(column[:outputs]):
            given, expected = array(run.outputs[:, index]), array(made.outputs[:, index])
            axes.plot(times[past], given[past], ".", c=_MEASURED, label="measured")
            axes.plot(times[later], given[later], "o", c=_WISH, mfc="none", ms=5, label="wish")
            axes.plot(times, expected, c=_SIMULATED, label="expected")
            if (strange := array(made.unfamiliar)).any():
                axes.plot(times[strange], expected[strange], "kx", label="unlike training")
        for index, axes in enumerate(column[outputs:]):
            axes.plot(times, array(made.inputs[:, index]), ds=_STYLES[hold], c=_INPUT, label="plan")
            for bound in bounds:
                axes.axhline(float(bound[index]), c="0.5", ls=":", label="bounds")
    misses = torch.cat([made.miss for made in plans]).square().nanmean(0).sqrt().tolist()
    for axes, miss in zip(column[:outputs], misses, strict=False):
        axes.set_title("No wish" if np.isnan(miss) else f"Expected miss {miss:.3g} (RMS)")
    column[-1].set_xlabel(_time_label(runs))
    _legend(figure)


def _grid(figure: Any, run: Series, columns: int) -> Any:
    """Return axes with a tall row for each output and a flat one for each input."""
    outputs, inputs = run.output_names[:_MOST_ROWS], run.input_names[:_MOST_ROWS]
    heights = [2.6] * len(outputs) + [1.4] * len(inputs)
    figure.set_size_inches(2.5 + 5.5 * columns, sum(heights) + 1)
    grid = figure.subplots(
        len(heights), columns, sharex="col", squeeze=False, height_ratios=heights
    )
    for axes, name in zip(grid[:, 0], outputs + inputs, strict=True):
        axes.set_ylabel(label(name))
    return grid


def _end_to_end(runs: Sequence[Series]) -> list[np.ndarray]:
    """Return the times of the first few runs, laid one after another if there are several."""
    clocks, end = [array(run.times) for run in runs[:_MOST_RUNS]], 0.0
    if len(runs) == 1 and not _far_from_zero(runs[0]):
        return clocks
    gap = 0.1 * float(np.mean([np.ptp(times) for times in clocks]))
    for index, times in enumerate(clocks):
        clocks[index] = times - times[0] + end
        end = clocks[index][-1] + gap
    return clocks


def _far_from_zero(run: Series) -> bool:
    return float(run.times[0].abs()) > 1e4 and bool(
        run.times[0].abs() > 5 * (run.times[-1] - run.times[0])
    )


def _time_label(runs: Sequence[Series]) -> str:
    if len(runs) > 1:
        return f"time, with {min(len(runs), _MOST_RUNS)} of {len(runs)} runs end to end"
    return "time since the first row" if _far_from_zero(runs[0]) else "time"


def _rmse(courses: Sequence[Course], index: int) -> list[float]:
    errors = [course.errors()[:, index] for course in courses]
    found = float(torch.cat(errors).square().nanmean().sqrt()) if errors else np.nan
    return [] if np.isnan(found) else [found]


def _keep_in_view(axes: Any, measured: Tensor) -> None:
    """Fix the vertical range, so that a run which diverges cannot flatten the measurements."""
    known, (low, high) = measured[~measured.isnan()], axes.get_ylim()
    if 2 * len(known) > len(measured) and (span := float(known.max() - known.min())) > 0:
        low, high = max(low, float(known.min()) - span), min(high, float(known.max()) + span)
    axes.set_ylim(low, high)


def _legend(figure: Any) -> None:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        entries |= {
            name: line for line, name in zip(*axes.get_legend_handles_labels(), strict=True)
        }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=6, frameon=False)
