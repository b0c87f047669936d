"""The course of training and the control that it found."""

from typing import Any

from kernode.app.figures.common import array, log_scale, panels
from kernode.dynamics import PiecewiseControl

_MOST_ENTRIES = 40


def draw_training(
    figure: Any, curves: dict[str, tuple[list[int], list[float]]], control: PiecewiseControl | None
) -> None:
    """Loss curves by step, then any control's ``w`` and ``b`` in time."""
    losses, *entries = panels(figure, 1 if control is None else 3)
    shown = {name: curve for name, curve in curves.items() if curve[0]}
    for name, (steps, values) in shown.items():
        losses.plot(steps, values, marker="." * (len(steps) < 50), label=name.replace("_", " "))
    values = [value for _, curve in shown.values() for value in curve]
    if values and min(values) > 0 and max(values) > 10 * min(values):
        log_scale(losses)
    losses.set(xlabel="step", title="Training")
    losses.legend()
    if control is None:
        return
    for axes, name, tensor in zip(entries, "wb", (control.w, control.b), strict=True):
        columns = array(tensor.flatten(1)).T
        for column in columns[:_MOST_ENTRIES]:
            axes.stairs(column, array(control.knots), baseline=None, linewidth=1.5)
        cut = f", first {_MOST_ENTRIES} entries" * (len(columns) > _MOST_ENTRIES)
        axes.set(xlabel="t", title=f"{name}(t){cut}")
