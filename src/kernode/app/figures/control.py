"""Figures of exact control."""

from typing import Any

from kernode.app.figures.common import panels


def draw_static_control(figure: Any, times: list[float], cases: list[Any], target: float) -> None:
    """The state in time under each family of weights."""
    [axes] = panels(figure, 1)
    for case, style in zip(cases, ("-", "--", ".-"), strict=True):
        axes.plot(times, case["state"], style, label=f"{case['formula']},  b = {case['b']:.3g}")
    axes.axhline(target, color="C7", linewidth=0.8)
    axes.set(xlabel="t", ylabel="state", title="A constant bias reaches the target")
    axes.legend()
