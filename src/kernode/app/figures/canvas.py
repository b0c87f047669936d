"""Makes figures and saves them, with no pyplot state and no display."""

import logging
import warnings
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.image import imsave
from matplotlib.ticker import MaxNLocator

from kernode.files import atomic_write, writing

log = logging.getLogger(__name__)
# DejaVu has no East Asian letters; these fill in where they are installed.
_FALLBACK_FONTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Arial Unicode MS", "Microsoft YaHei")


def render(file: Path, draw: Callable[..., None], *data: Any) -> np.ndarray:
    """Call ``draw(figure, *data)``, save the PNG, and return its ``(H, W, 3)`` pixels."""
    installed = {font.name for font in fontManager.ttflist}
    style = matplotlib.rc_context(
        {
            # A column called "$ per $" is text, not a formula.
            "text.parse_math": False,
            "text.usetex": False,
            "axes.formatter.use_mathtext": False,
            "font.family": [
                "DejaVu Sans",
                *(name for name in _FALLBACK_FONTS if name in installed),
            ],
            "font.size": 10,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "legend.fontsize": 9,
        }
    )
    with style, warnings.catch_warnings(record=True) as caught, torch.no_grad():
        warnings.simplefilter("always")
        figure = Figure(dpi=110, layout="constrained")
        canvas = FigureCanvasAgg(figure)
        draw(figure, *data)
        canvas.draw()
        if sum(map(_thin_ticks, figure.axes)):
            canvas.draw()
    if any("missing from font" in str(warning.message) for warning in caught):
        log.warning("%s shows some letters as boxes. Install a font that has them.", file.name)
    pixels = np.asarray(canvas.buffer_rgba())[..., :3].copy()
    with writing(file):
        file.parent.mkdir(exist_ok=True)
    with atomic_write(file) as stream:
        imsave(stream, pixels, format="png")
    return pixels


def _thin_ticks(axes: Any) -> bool:
    """Use fewer automatic x ticks while their labels touch, as long numbers do; say if so."""
    locator = axes.xaxis.get_major_locator()
    if not (isinstance(locator, MaxNLocator) and _crowded(axes)):
        return False
    for bins in range(len(locator()) - 2, 1, -1):
        locator.set_params(nbins=bins)
        if not _crowded(axes):
            break
    return True


def _crowded(axes: Any) -> bool:
    boxes = [
        text.get_window_extent().padded(3) for text in axes.get_xticklabels() if text.get_text()
    ]
    return any(left.overlaps(right) for left, right in pairwise(boxes))
