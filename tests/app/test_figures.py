"""No legend covers a panel, and no text leaves the picture."""

import pytest
import torch
from matplotlib.text import Text

import kernode as kn
from kernode.app.figures import canvas, control, paper, supervised, training
from kernode.training import Predictor

LONG = [f"A MEASUREMENT WITH A WIDE NAME, NUMBER {n} (mm)" for n in "ab"]
X = torch.randn(30, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
LABELS, CURVES = (X[:, 0] > 0).long(), {"loss": ([0, 1], [9.0, 0.1])}


def pieces(dim):
    return kn.PiecewiseControl(torch.ones(2, dim, dim), torch.ones(2, dim), [0.0, 0.5, 1.0])


MODEL = Predictor(kn.ResNet(kn.VectorField(pieces(2)), steps=2), LONG, LONG, LONG)
FIGURES = {
    "fit": (supervised.draw_fit, MODEL, X, X, X + 2, {"test": torch.arange(30)}),
    "regions": (supervised.draw_regions, MODEL, X, LABELS),
    "paths": (supervised.draw_trajectories, MODEL, X, LABELS),
    "confusion": (supervised.draw_confusion, torch.eye(2).long(), LONG, "test"),
    "lines": (training.draw_training, CURVES, pieces(3)),
    "matrices": (training.draw_training, CURVES, pieces(4)),
    "energies": (control.draw_energies, X[:, 0].abs(), X[:, 1].abs()),
    "descent": (paper.draw_descent, X, X[:, 0], paper.Curves("t", "x", X[:, 0], {"a": X[:, 1]})),
}


@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_hides_and_clips_nothing(name, tmp_path):
    (draw, *data), drawn = FIGURES[name], []
    canvas.render(tmp_path / "f.png", lambda figure: drawn.append(figure) or draw(figure, *data))
    [figure] = drawn
    panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in panels))]
    labels = [axis.label for axes in panels for axis in (axes.xaxis, axes.yaxis)]
    assert all(map(Text.get_text, labels))
    for part in [*legends, *labels, *(axes.title for axes in panels)]:
        box = part.get_window_extent()
        assert figure.bbox.count_contains(box.corners()) == 4, part
        assert not any(box.overlaps(axes.bbox) for axes in panels), part
    if name == "fit":
        assert panels[0].get_title().startswith("test RMSE 2,")
