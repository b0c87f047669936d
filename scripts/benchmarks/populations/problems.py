"""Simulated populations. Each maps a generator, a size and a time to a fresh sample."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from sklearn.datasets import make_moons

Draw = Callable[[Generator, int], np.ndarray]


class Pair(NamedTuple):
    source: Draw
    target: Draw
    sizes: tuple[int, int] = (10_000, 10_000)


def normal(dim: int) -> Draw:
    return lambda random, rows: random.normal(size=(rows, dim))


def moons(random: Generator, rows: int) -> np.ndarray:
    return make_moons(rows, noise=0.05, random_state=int(random.integers(2**31)))[0]


def eight(random: Generator, rows: int) -> np.ndarray:
    angle = random.integers(8, size=rows) * np.pi / 4
    return 2 * np.c_[np.cos(angle), np.sin(angle)] + 0.1 * random.normal(size=(rows, 2))


def spirals(random: Generator, rows: int) -> np.ndarray:
    angle, side = 3 * np.pi * np.sqrt(random.random(rows)), random.choice([-1, 1], (rows, 1))
    arm = angle[:, None] * np.c_[np.cos(angle), np.sin(angle)] / 4
    return side * arm + 0.05 * random.normal(size=(rows, 2))


def clusters(dim: int) -> Draw:
    centres = np.random.default_rng(0).normal(size=(4, dim))
    spreads = np.linspace(0.1, 0.6, dim)
    return lambda r, rows: centres[r.integers(4, size=rows)] + spreads * r.normal(size=(rows, dim))


def stretched(draw: Draw, scale: object, offset: object) -> Draw:
    return lambda random, rows: draw(random, rows) * scale + offset


PAIRS = {
    "moons": Pair(normal(2), moons),
    "eight": Pair(normal(2), eight),
    "eight_to_moons": Pair(eight, moons),
    "spirals": Pair(normal(2), spirals),
    "unequal_sizes": Pair(normal(2), moons, (5000, 300)),
    "unequal_scales": Pair(
        stretched(normal(2), [1, 0.01], [1e6, 0]), stretched(moons, [100, 0.1], [0, 5])
    ),
    "clusters_10": Pair(normal(10), clusters(10), (1000, 1000)),
    "clusters_50": Pair(normal(50), clusters(50)),
}


def orbit(random: Generator, rows: int, time: float) -> np.ndarray:
    """An ellipse that turns as it goes round a circle."""
    cos, sin = np.cos(0.6 * time), np.sin(0.6 * time)
    return (random.normal(size=(rows, 2)) * [0.5, 0.15] + [2, 0]) @ [[cos, sin], [-sin, cos]]


def fork(random: Generator, rows: int, time: float) -> np.ndarray:
    """A cloud in five dimensions that drifts and splits ever faster."""
    x = 0.2 * random.normal(size=(rows, 5))
    x[:, 0] += 0.5 * time
    x[:, 1] += 0.1 * time**2 * random.choice([-1, 1], rows)
    return x


def horseshoe(random: Generator, rows: int, time: float) -> np.ndarray:
    """Cells that follow one arc, each at its own pace."""
    angle = 0.9 * time * random.random(rows)
    return np.c_[np.cos(angle), np.sin(angle)] + 0.07 * random.normal(size=(rows, 2))


# The process, the times that are fitted, and the one that is left out.
SERIES = {
    "orbit": (orbit, (0, 0.5, 2, 4, 5), 3),
    "fork": (fork, (0, 1, 3.5, 5), 2),
    "horseshoe": (horseshoe, (0, 5), 3),
}
