"""Figures of exact control."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernode.app.figures.common import array, axis_label, log_scale, panels, shared_legend, thin
from kernode.controllability import Plan

_PATHS, _BIASES, _DOTS, _COORDINATES = 40, 6, 500, 3


def draw_static_control(figure: Any, times: list[float], cases: list[Any], target: float) -> None:
    """The state in time under each family of weights."""
    [axes] = panels(figure, 1)
    for case, style in zip(cases, ("-", "--", ".-"), strict=True):
        axes.plot(times, case["state"], style, label=f"{case['formula']},  b = {case['b']:.3g}")
    axes.axhline(target, color="C7", linewidth=0.8, label="target")
    axes.set(xlabel="t", ylabel="state", title="A constant bias reaches the target")
    shared_legend(axes)


def draw_trajectories(
    figure: Any, plan: Plan, y: Tensor, inputs: Sequence[str], targets: Sequence[str]
) -> None:
    """Paths in the plane of the first two coordinates, and the first coordinates in time."""
    picked, times = thin(len(y), _PATHS), _times(plan)
    states, goals = _in_time(plan.subset(picked).state, times), array(y[picked])
    names = [
        axis_label(start) if start == end else f"{axis_label(start)}\nto {axis_label(end)}"
        for start, end in zip(inputs, targets, strict=True)
    ]
    shown = min(plan.dim, _COORDINATES)
    every = panels(figure, shown + (plan.dim > 1))
    if plan.dim > 1:
        _paths(every[0], states[..., 0], states[..., 1], goals[:, 0], goals[:, 1])
        every[0].set(xlabel=names[0], ylabel=names[1])
    clock = np.broadcast_to(times[:, None], states.shape[:2])
    for index, axes in enumerate(every[-shown:]):
        _paths(axes, clock, states[..., index], clock[-1], goals[:, index])
        axes.set(xlabel="t", ylabel=names[index])
    shared_legend(every[0])
    figure.suptitle(f"Paths of {len(picked)} of {len(y):,} pairs{_of_coordinates(plan)}")


def draw_controls(figure: Any, plan: Plan, static: Plan | None, names: Sequence[str]) -> None:
    """The bias of a few pairs in time, beside the constant one that does the same work."""
    shared = plan.samples is None
    picked, times = thin(len(plan.x0), 1 if shared else _BIASES), _times(plan)
    biases = _in_time(plan.subset(picked).bias, times)
    every = panels(figure, min(plan.dim, _COORDINATES))
    for index, axes in enumerate(every):
        axes.plot(times, biases[..., index])
        # Without 0 in view, a constant bias would fill the axis with its rounding.
        axes.axhline(0, color="C7", linewidth=0.5)
        axes.set(xlabel="t", ylabel=f"b for {axis_label(names[index])}")
    if static is not None:
        for pair, constant in enumerate(array(static.subset(picked).bias(0.0))):
            for axes, value in zip(every, constant, strict=False):
                axes.axhline(value, color=f"C{pair}", linestyle="--", linewidth=0.9)
    whose = "The shared bias" if shared else f"Biases of {len(picked)} of {len(plan.x0):,} pairs"
    styles = "HUM" if static is None else "HUM solid, static dashed"
    figure.suptitle(f"{whose}{_of_coordinates(plan)}: {styles}")


def draw_spectrum(figure: Any, spectrum: Tensor) -> None:
    """The Gramian's eigenvalues; a unit move along an eigenvector costs the inverse."""
    [axes] = panels(figure, 1)
    axes.plot(range(1, len(spectrum) + 1), array(spectrum), "o-")
    axes.set(xlabel="direction, cheapest first", ylabel="eigenvalue", title="Gramian's spectrum")
    known = spectrum[spectrum > 0]
    axes.set(xlim=(0.5, len(spectrum) + 0.5), ylim=(float(known[-1]) / 2, float(known[0]) * 2))
    axes.locator_params("x", integer=True, min_n_ticks=1)
    log_scale(axes)


def draw_energies(figure: Any, energy: Tensor, static: Tensor | None) -> None:
    """Each pair's energy under HUM and under the static control."""
    [axes] = panels(figure, 1)
    places = thin(len(energy), _DOTS)
    picked, ranks = energy.argsort()[places], array(places + 1)
    axes.plot(ranks, array(energy[picked]), ".-", label=f"HUM, mean {float(energy.mean()):.4g}")
    if static is not None:
        axes.plot(ranks, array(static[picked]), "x", label=f"static, mean {static.mean():.4g}")
        if static.mean() > 30 * energy.mean() and energy.min() > 0:
            log_scale(axes)
    title = "Energy of each pair" + (" (no static control arrives)" if static is None else "")
    axes.set(xlabel="pair, cheapest first", ylabel="∫ |b|² dt", title=title)
    axes.locator_params("x", integer=True, min_n_ticks=1)
    shared_legend(axes)


def _times(plan: Plan) -> np.ndarray:
    """Return even times, and more where the solver needed short steps."""
    edges = np.array(plan.flow.edges)
    by_panel = np.interp(np.linspace(0, len(edges) - 1, 400), np.arange(len(edges)), edges)
    return np.union1d(np.linspace(edges[0], edges[-1], 101), by_panel)


def _in_time(function: Callable[[float], Tensor], times: np.ndarray) -> np.ndarray:
    return array(torch.stack([function(t) for t in times.tolist()]))


def _paths(axes: Any, x: np.ndarray, y: np.ndarray, *goals: np.ndarray) -> None:
    axes.plot(x, y, color="C7", linewidth=0.6)
    axes.plot(x[0], y[0], "o", color="C0", markersize=4, label="start")
    axes.plot(*goals, "o", color="C1", markerfacecolor="none", markersize=7, label="target")
    axes.plot(x[-1], y[-1], ".", color="C2", label="end")


def _of_coordinates(plan: Plan) -> str:
    return f", in {_COORDINATES} of {plan.dim} coordinates" if plan.dim > _COORDINATES else ""
