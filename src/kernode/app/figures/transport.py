"""Figures of a distribution on its way to a target, in the data's own units."""

from typing import Any

import numpy as np
from torch import Tensor

from kernode.app.figures.common import array, label, panels, shared_legend, thin
from kernode.app.figures.populations import Plane
from kernode.dynamics import Trajectory
from kernode.meanfield import Grid
from kernode.training import Predictor

MOST_POINTS = 4000
_SNAPSHOTS = 4


def draw_samples(figure: Any, model: Predictor, path: Trajectory, target: Tensor) -> None:
    """Paths and histograms in one dimension; snapshots in more, on principal axes if d > 2."""
    times, states = path.times, model.decode(path.states)
    goal, names = target[thin(len(target), MOST_POINTS)], [*map(label, model.inputs)]
    if len(names) == 1:
        paths, ends = panels(figure, 2, width=5.2)
        picked = states[0, :, 0].argsort()[thin(states.shape[1], 80)]
        paths.plot(array(times), array(states[:, picked, 0]), color="C0", linewidth=0.6)
        paths.set(xlabel="t", ylabel=names[0], title="Paths of evenly spaced quantiles")
        first, last, wanted = (array(values[:, 0]) for values in (states[0], states[-1], goal))
        bins = np.histogram_bin_edges(np.concatenate([first, last, wanted]), 50)
        ends.hist(first, bins, density=True, histtype="step", color="C7", label="source")
        ends.hist(last, bins, density=True, color="C0", alpha=0.6, label="transported")
        ends.hist(wanted, bins, density=True, histtype="step", color="C1", lw=1.5, label="target")
        ends.set(xlabel=names[0], ylabel="density", title="Distributions")
        shared_legend(ends)
        return
    plane, moments = Plane(model.inputs, [states[0], goal]), thin(len(times), _SNAPSHOTS)
    frames = panels(figure, len(moments), width=3.5)
    for axes, index in zip(frames, moments, strict=True):
        axes.scatter(*plane(goal).T, s=5, color="C1", alpha=0.4, label="target")
        axes.scatter(*plane(states[index]).T, s=5, color="C0", alpha=0.6, label="source")
        axes.set(xlabel=plane.names[0], ylabel=plane.names[1], title=f"t = {times[index]:.3g}")
    for axes in frames[1:]:
        axes.sharex(frames[0])
        axes.sharey(frames[0])
    frames[0].autoscale()
    shared_legend(frames[0])


def draw_densities(
    figure: Any, grid: Grid, path: Trajectory, target: Tensor, model: Predictor
) -> None:
    """The solver's density at several times, beside the target's samples."""
    mean, scale, names = array(model.mean), array(model.scale), [*map(label, model.inputs)]
    edges = [array(grid.edges(axis)) * scale[axis] + mean[axis] for axis in range(grid.dim)]
    densities, times = array(path.states) / scale.prod(), path.times.tolist()
    if grid.dim == 1:
        course, end = panels(figure, 2, width=5.2)
        centres = (edges[0][1:] + edges[0][:-1]) / 2
        figure.colorbar(course.pcolormesh(times, centres, densities.T), ax=course, label="density")
        course.set(xlabel="t", ylabel=names[0], title="Evolution")
        end.hist(array(target[:, 0]), edges[0], density=True, color="C1", alpha=0.5, label="target")
        end.stairs(densities[0], edges[0], color="C7", label="source")
        end.stairs(densities[-1], edges[0], color="C0", linewidth=1.5, label="transported")
        end.set(xlabel=names[0], ylabel="density", title="Densities")
        shared_legend(end)
        return
    goal = array(target[thin(len(target), 500)])
    frames = panels(figure, _SNAPSHOTS, width=3.5)
    for axes, index in zip(frames, thin(len(times), _SNAPSHOTS).tolist(), strict=False):
        axes.pcolormesh(*edges, densities[index].T, cmap="Blues")
        axes.scatter(*goal.T, s=2, color="C1", alpha=0.5, label="target")
        axes.set(xlabel=names[0], ylabel=names[1], title=f"t = {times[index]:.3g}")
    shared_legend(frames[0])
