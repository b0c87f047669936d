"""The course of training and the control that it found."""

from typing import Any

import numpy as np

from kernode.app.figures.common import array, log_scale, panels
from kernode.dynamics import PiecewiseControl

_DASHES = ("-", "--", ":")
_MOST_DRAWN_AS_LINES = len(_DASHES)


def draw_training(
    figure: Any, curves: dict[str, tuple[list[int], list[float]]], control: PiecewiseControl | None
) -> None:
    """Loss curves by step, then any control's ``w`` and ``b`` in time."""
    losses, *entries = panels(figure, 1 if control is None else 3)
    shown = {name: curve for name, curve in curves.items() if curve[0]}
    for name, (steps, values) in shown.items():
        marker = "o" if len(steps) == 1 else "." * (len(steps) < 50)
        losses.plot(steps, values, marker=marker, label=name.replace("_", " "))
    values = [value for _, curve in shown.values() for value in curve]
    if values and min(values) > 0 and max(values) > 10 * min(values):
        log_scale(losses)
    losses.set(xlabel="step", ylabel="loss", title="Training")
    losses.locator_params("x", integer=True, nbins=6, min_n_ticks=1)
    if shown:
        losses.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, frameon=False)
    if control is None:
        return
    if control.dim > _MOST_DRAWN_AS_LINES:
        _draw_matrices(figure, entries, control)
        return
    for axes, name, tensor in zip(entries, "wb", (control.w, control.b), strict=True):
        for index in np.ndindex(*tensor.shape[1:]):
            # One colour for each coordinate that is driven, and one dash for each that drives it.
            style = {"color": f"C{index[0]}", "linestyle": _DASHES[index[-1] * (name == "w")]}
            named = f"{name}[{','.join(map(str, index))}]"
            entry = array(tensor[:, *index])
            axes.stairs(
                entry, array(control.knots), baseline=None, linewidth=1.5, label=named, **style
            )
        axes.set(xlabel="t", ylabel=name, title=f"{name}(t)")
        if control.dim > 1:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)


def _draw_matrices(figure: Any, both: list[Any], control: PiecewiseControl) -> None:
    """Too many entries for lines: the size of each weight over all time, and the bias in time."""
    from matplotlib.colors import PowerNorm

    weights, biases = both
    knots, b = array(control.knots), array(control.b)
    sizes = np.average(np.abs(array(control.w)), axis=0, weights=np.diff(knots))
    image = weights.imshow(sizes, cmap="Blues", norm=PowerNorm(0.5, vmin=0), aspect="auto")
    figure.colorbar(image, ax=weights, label="mean |w| over time")
    weights.set(xlabel="from coordinate", ylabel="to coordinate", title="w")
    reach = np.abs(b).max() or 1.0
    edges = np.arange(control.dim + 1) - 0.5
    image = biases.pcolormesh(knots, edges, b.T, cmap="RdBu_r", vmin=-reach, vmax=reach)
    figure.colorbar(image, ax=biases, label="b")
    biases.set(xlabel="t", ylabel="coordinate", title="b(t)", ylim=edges[[-1, 0]])
    weights.locator_params(integer=True)
    biases.locator_params("y", integer=True)
