"""Small pieces that the figures share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

_LONGEST_LABEL = 40


def array(tensor: Tensor) -> np.ndarray:
    """Return the values as NumPy, from any device."""
    return tensor.detach().cpu().numpy()


def panels(figure: Any, count: int, columns: int = 4, width: float = 4.2) -> list[Any]:
    """Size the figure and return ``count`` axes, ``columns`` to a row."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure.set_size_inches(max(width * columns, 5.6), 3.7 * rows)
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def label(text: str) -> str:
    """Return a user's name on one line, shortened to fit."""
    text = " ".join(text.split())
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def legend(axes: Any, handles: Sequence[Any], names: Sequence[str]) -> None:
    """Add a legend that keeps every name; matplotlib hides those that start with ``_``."""
    texts = axes.legend(handles, ["x"] * len(names)).get_texts()
    for text, name in zip(texts, names, strict=True):
        text.set_text(label(name))


def log_scale(axes: Any) -> None:
    """Make the y axis logarithmic, with plain ticks: the default ones are formulas."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("{x:g}" if high < 10 * low else "")


def thin(count: int, most: int) -> Tensor:
    """Return up to ``most`` evenly spread row indices."""
    return torch.linspace(0, count - 1, min(count, most), dtype=torch.float64).round().long()
