"""The figures of the paper's surrogate experiments."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from kernode.app.figures.common import array, legend_below, panels


class Curves(NamedTuple):
    """Named curves over a common axis."""

    x_label: str
    y_label: str
    x: Tensor
    curves: dict[str, Tensor]


def draw_landscape(
    figure: Any, points: Tensor, exact: Tensor, guess: Tensor, errors: Tensor, observed: Tensor
) -> None:
    """The loss and its surrogate on the grid, the two together, and their relative error."""
    side = math.isqrt(len(points))
    w, b, loss, fitted, error = (
        array(values).reshape(side, side) for values in (*points.mT, exact, guess, errors)
    )
    first, second, both, last = panels(figure, 4, columns=2, width=5.2)
    finite = loss[np.isfinite(loss)]
    limits = {"vmin": finite.min(), "vmax": finite.max()}
    if finite.min() > 0 and finite.max() > 30 * finite.min():
        limits["norm"] = "log"
    for axes, values, title, style in (
        (first, loss, "True loss", limits),
        (second, fitted, f"Surrogate from {len(observed)} values", limits),
        (
            last,
            np.log10(np.maximum(error, 1e-16)),
            "log10 of the relative error",
            {"cmap": "magma"},
        ),
    ):
        figure.colorbar(axes.pcolormesh(w, b, values, **style), ax=axes, format="{x:g}")
        axes.set(xlabel="w", ylabel="b", title=title)
    for axes in (second, last):
        seen = axes.scatter(*array(observed).T, s=22, c="white", edgecolors="black", clip_on=False)
    lines = both.plot(w, loss, color="C0", linewidth=1)
    dots = both.plot(w, fitted, ".", color="C1", markersize=3)
    legend_below(figure, [lines[0], dots[0], seen], ["true loss", "surrogate", "observed value"])
    both.set(xlabel="w", ylabel="loss", title="Both, one curve for each b")


def draw_descent(figure: Any, path: Tensor, cost: Tensor, outcome: Curves) -> None:
    """The true loss against ``w`` and ``b`` along the descent, and what the controls do."""
    *slices, last = panels(figure, 3)
    for axes, name, values in zip(slices, "wb", array(path).T, strict=True):
        axes.plot(values, array(cost), ".-")
        axes.plot(values[0], float(cost[0]), "s", color="C1", label="first iterate")
        axes.plot(values[-1], float(cost[-1]), "*", color="C2", markersize=13, label="last iterate")
        axes.set(xlabel=name, ylabel="true loss")
        axes.locator_params(axis="x", nbins=5)
    styles = [("C7", ":"), ("C1", "-"), ("C2", "-"), ("black", "--")][-len(outcome.curves) :]
    for (name, values), (colour, line) in zip(outcome.curves.items(), styles, strict=True):
        last.plot(array(outcome.x), array(values), line, color=colour, label=name)
    last.set(xlabel=outcome.x_label, ylabel=outcome.y_label)
    slices[0].set_title("The descent, in w")
    slices[1].set_title("The descent, in b")
    last.set_title("What the controls do")
    entries = zip(*(axes.get_legend_handles_labels() for axes in (slices[0], last)), strict=True)
    legend_below(figure, *(first + second for first, second in entries))
