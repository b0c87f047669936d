"""The paper's first figure: a constant bias steers a scalar linear flow to its target."""

from typing import Any

import torch

from kernode.app.figures.control import draw_static_control
from kernode.app.run import Run
from kernode.app.schema import NOT_NEGATIVE, Config, OwnKeys, key
from kernode.controllability import exponential_weight, power_weight, static_control
from kernode.dynamics.time_grid import uniform_times
from kernode.errors import UnreachableError


class Keys(OwnKeys, section="static"):
    x0: float
    y: float
    omega: float
    alpha: float = key(NOT_NEGATIVE)


def reads(config: Config) -> set[str]:
    return Keys.names() | {"model.t_final"}


def execute(run: Run) -> dict[str, Any]:
    setup, t_final = Keys.of(run.config), run.config.model.t_final
    x0, y = (
        torch.tensor([[v]], dtype=torch.float64, device=run.device) for v in (setup.x0, setup.y)
    )
    weights = {
        "constant": (f"w = {setup.omega:g}", power_weight(setup.omega, 0.0)),
        "power": (f"w = {setup.omega:g} t^{setup.alpha:g}", power_weight(setup.omega, setup.alpha)),
        "exponential": (
            f"w = {setup.omega:g} exp({setup.alpha:g} t)",
            exponential_weight(setup.omega, setup.alpha),
        ),
    }
    times = uniform_times(0.0, t_final, 100).tolist()
    cases: dict[str, Any] = {}
    for name, (formula, weight) in weights.items():
        try:
            plan = static_control(weight, x0, y, t_final)
        except UnreachableError as refusal:
            refusal.cause = f"With {formula}: {refusal.cause}"
            raise
        bias, states = float(plan.bias(0.0)), [float(plan.state(t)) for t in times]
        cases[name] = {"formula": formula, "b": bias, "state": states}
        for step, (t, state) in enumerate(zip(times, states, strict=True)):
            w = float(weight(torch.tensor(t, dtype=torch.float64)))
            curves = {"state": state, "loss": abs(state - setup.y), "w": w, "b": bias}
            run.board.scalars(step, {f"{name}/{key}": value for key, value in curves.items()})
    run.figure("static_control", draw_static_control, times, list(cases.values()), setup.y)

    error = max(abs(case["state"][-1] - setup.y) for case in cases.values())
    fastest = min(cases, key=lambda name: sum(abs(x - setup.y) for x in cases[name]["state"]))
    return {
        "terminal_error": error,
        "b": [case["b"] for case in cases.values()],
        "times": times,
        "cases": cases,
        "paper": [
            {"figure": "distance to the target at T", "kernode": error, "paper": "0"},
            {"figure": "fastest decay", "kernode": fastest, "paper": "exponential"},
        ],
    }
