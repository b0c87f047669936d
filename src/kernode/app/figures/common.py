"""Small pieces that the figures share."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

_LONGEST_LABEL, _LONGEST_LINE = 40, 26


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


def legend_below(figure: Any, handles: Sequence[Any], names: Sequence[str]) -> None:
    """Add a legend under the figure, which grows to hold it. Names may start with ``_``."""
    width, height = figure.get_size_inches()
    entry = 0.7 + 0.08 * max(len(label(name)) for name in names)
    columns = max(1, min(len(names), int(width / entry)))
    figure.set_size_inches(width, height + 0.22 * math.ceil(len(names) / columns))
    place = {"loc": "outside lower center", "ncols": columns, "frameon": False}
    _rename(figure.legend(handles, ["x"] * len(names), **place), names)


def shared_legend(axes: Any) -> None:
    """Put the labels of these axes under their figure."""
    legend_below(axes.figure, *axes.get_legend_handles_labels())


def _rename(box: Any, names: Sequence[str]) -> None:
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(label(name))


def axis_label(text: str) -> str:
    """Return a user's name, wrapped to the height of a panel."""
    return textwrap.fill(label(text), _LONGEST_LINE)


def log_scale(axes: Any) -> None:
    """Make the y axis logarithmic, with plain ticks: the default ones are formulas."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_formatter("{x:g}")
    digits = "123456789" if high < 10 * low else "25" if high < 100 * low else ""
    axes.yaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in digits else "")


def thin(count: int, most: int) -> Tensor:
    """Return up to ``most`` evenly spread row indices."""
    return torch.linspace(0, count - 1, min(count, most), dtype=torch.float64).round().long()
