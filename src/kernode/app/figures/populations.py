"""Figures of populations and their paths, in the data's units; on principal axes if d > 2."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from kernode.app.figures.common import array, label, legend_below, panels, thin
from kernode.populations import PopulationFlow

_MOST_POINTS, _PATHS, _PATH_POINTS, _MOST_PANELS = 2000, 50, 41, 12


class Plane:
    """Shows rows on their own axes, or else on the two principal axes of all ``samples``."""

    def __init__(self, names: Sequence[str], samples: Collection[Tensor]) -> None:
        self.dim, self.names = len(names), [*map(label, names)]
        self._centre, self._axes = np.zeros(self.dim), np.eye(self.dim)
        self._handles: dict[str, Any] = {}
        if self.dim > 2:
            rows = np.concatenate([array(sample[:_MOST_POINTS]) for sample in samples])
            self._centre = rows.mean(0)
            centred = (rows - self._centre) / (np.ptp(rows, axis=0).max() or 1.0)
            variances, axes = np.linalg.eigh(centred.T @ centred)
            self._axes, shares = axes[:, :-3:-1], variances[:-3:-1] / (variances.sum() or 1.0)
            self.names = [f"principal axis {n} ({s:.0%})" for n, s in enumerate(shares, 1)]

    def __call__(self, rows: Tensor) -> np.ndarray:
        return (array(rows) - self._centre) @ self._axes

    def show(self, axes: Any, samples: Mapping[str, tuple[Tensor, Any]], title: str) -> None:
        """Draw named samples in their colours: as histograms on a line, else as points."""
        shown = [(self(rows[:_MOST_POINTS]), colour) for rows, colour in samples.values()]
        if self.dim == 1:
            bins = np.histogram_bin_edges(np.concatenate([rows for rows, _ in shown]), 50)
            style = {"density": True, "histtype": "stepfilled", "alpha": 0.5, "linewidth": 1}
            drawn = [axes.hist(x[:, 0], bins, color=c, ec=c, **style)[2][0] for x, c in shown]
        else:
            size = min(24, max(5, 12_000 / sum(len(x) for x, _ in shown)))
            for rows, colour in shown:
                axes.scatter(*rows.T, s=size, color=colour, alpha=0.6, linewidths=0)
            drawn = [axes.scatter([], [], color=colour) for _, colour in shown]
        axes.set(xlabel=self.names[0], ylabel=[*self.names, "density"][1], title=title)
        self._handles |= dict(zip(samples, drawn, strict=True))

    def explain(self, figure: Any) -> None:
        """Name the samples that were shown, or some of them if they are many."""
        names = list(self._handles)
        if names := [names[k] for k in thin(len(names), _MOST_PANELS).tolist()]:
            legend_below(figure, [self._handles[name] for name in names], names)


def draw_transport(figure: Any, model: PopulationFlow, source: Tensor, target: Tensor) -> None:
    """The two populations, the paths between them, and the moved rows on the target."""
    plane, moved = Plane(model.inputs, [source, target]), model(source[:_MOST_POINTS])
    before, between, after = panels(figure, 3, width=4.4)
    plane.show(before, {"source": (source, "C7"), "target": (target, "C1")}, "Before")
    _paths(between, plane, model, {"source": (source, "C7"), "moved": (moved, "C0")})
    plane.show(after, {"target": (target, "C1"), "moved": (moved, "C0")}, "After")
    plane.explain(figure)


def draw_paths(
    figure: Any, model: PopulationFlow, seen: Mapping[float, Tensor], labels: Mapping[float, str]
) -> None:
    """All snapshots, coloured by time, and paths from the first that was fitted."""
    from matplotlib import colormaps

    figure.set_size_inches(7.5, 5.5)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(seen)))
    shown = {labels[t]: (x, colour) for (t, x), colour in zip(seen.items(), colours, strict=True)}
    plane, axes = Plane(model.inputs, seen.values()), figure.add_subplot()
    _paths(axes, plane, model, shown, seen[model.times[0]])
    if plane.dim == 1:
        ticks = [list(labels)[k] for k in thin(len(labels), 6).tolist()]
        axes.set_xticks(ticks, [labels[time] for time in ticks], rotation=20)
    plane.explain(figure)


def draw_snapshots(
    figure: Any,
    model: PopulationFlow,
    seen: Mapping[float, Tensor],
    moved: Mapping[float, Tensor],
    labels: Mapping[float, str],
) -> None:
    """Each snapshot beside the one before it as the model moves it; left-out times come first."""
    plane, fitted = Plane(model.inputs, seen.values()), [t for t in seen if t in model.times]
    times = [time for time in seen if time not in fitted][: _MOST_PANELS - 2]
    times += [fitted[k] for k in thin(len(fitted), _MOST_PANELS - len(times)).tolist()]
    frames = panels(figure, len(times), width=3.9)
    for axes, time in zip(frames, sorted(times), strict=True):
        shown = {"data": (seen[time], "C1")} | (
            {"model": (moved[time], "C0")} if time in moved else {}
        )
        plane.show(axes, shown, f"t = {labels[time]}" + ", left out" * (time not in fitted))
    for axes in frames[1:]:
        axes.sharex(frames[0])
        axes.sharey(frames[0])
    frames[0].autoscale()
    plane.explain(figure)


def _paths(
    axes: Any,
    plane: Plane,
    model: PopulationFlow,
    samples: Mapping[str, tuple[Tensor, Any]],
    start: Tensor | None = None,
) -> None:
    start = next(iter(samples.values()))[0] if start is None else start
    knots, count = model.times, max(_PATH_POINTS, 8 * len(model.times))
    times = np.interp(np.linspace(0, len(knots) - 1, count), np.arange(len(knots)), knots)
    lines = plane(model.trajectory(start[:_PATHS], times.tolist()))
    if plane.dim == 1:
        axes.plot(times, lines[..., 0], color="C0", linewidth=0.6)
        axes.set(xlabel="t", ylabel=plane.names[0], title="Paths")
        return
    plane.show(axes, samples, "Paths")
    axes.plot(lines[..., 0], lines[..., 1], color="black", linewidth=0.6, alpha=0.5)
