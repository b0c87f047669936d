"""Markdown tables and the figures that go into them."""

from collections.abc import Sequence

import numpy as np


def header(*names: str) -> None:
    print("\n| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|", flush=True)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def spread(values: Sequence[float], style: str = ".3g") -> str:
    """Return the median, then the least and the greatest in brackets."""
    return f"{np.median(values):{style}} ({min(values):{style}} to {max(values):{style}})"


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def fitted_order(sizes: Sequence[float], errors: Sequence[float]) -> float:
    """Return the slope at which the errors fall, on logarithmic axes."""
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]
