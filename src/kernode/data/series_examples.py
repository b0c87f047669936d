"""A simulated pendulum, so that learning and steering need no file."""

import math

import numpy as np

SERIES_TABLES = ("pendulum", "pendulum_wishes")
INTERVAL, NOISE = 0.05, 0.02
_ROWS, _SUBSTEPS, _HISTORY = 1500, 4, 10


def swing(angle: float, speed: float, torque: float) -> tuple[float, float]:
    """Return the state after one ``INTERVAL`` of ``θ'' = -9.81 sin θ - 0.8 θ' + torque``."""
    x, size = np.array([angle, speed]), INTERVAL / _SUBSTEPS

    def rate(x: np.ndarray) -> np.ndarray:
        return np.array([x[1], torque - 9.81 * math.sin(x[0]) - 0.8 * x[1]])

    for _ in range(_SUBSTEPS):
        first = rate(x)
        second = rate(x + size / 2 * first)
        third = rate(x + size / 2 * second)
        x = x + size / 6 * (first + 2 * second + 2 * third + rate(x + size * third))
    return float(x[0]), float(x[1])


def series_columns(name: str, seed: int = 0) -> dict[str, np.ndarray]:
    """Return the columns ``time``, ``torque`` and ``angle`` of one of ``SERIES_TABLES``."""
    # RandomState, unlike Generator, promises the same stream in every version of NumPy.
    random = np.random.RandomState(seed)
    if name == "pendulum":
        torque = np.repeat(random.uniform(-5, 5, _ROWS), random.randint(3, 25, _ROWS))[:_ROWS]
        state, angle = (0.0, 0.0), np.empty(_ROWS)
        for row, push in enumerate(torque):
            angle[row], state = state[0], swing(*state, push)
        angle += random.normal(0, NOISE, _ROWS)
    else:
        # From rest: hold an angle, then swing past any that the torque could hold.
        torque, angle = np.full((2, 131), np.nan)
        torque[:_HISTORY], angle[:_HISTORY] = 0.0, random.normal(0, NOISE, _HISTORY)
        angle[35:56], angle[90], angle[120:] = 0.4, -1.0, 0.0
    time = (INTERVAL * np.arange(len(angle))).round(2)
    return {"time": time, "torque": torque.round(4), "angle": angle.round(4)}
