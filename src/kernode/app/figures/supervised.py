"""Figures of regression and classification."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernode.app.encoding import informative_directions
from kernode.app.figures.common import array, label, legend, panels, thin
from kernode.training import Predictor

_MOST_POINTS = 3000
_MOST_PATHS = 200
_MOST_TARGETS = 8
_MOST_NAMED_CLASSES = 20


def draw_fit(
    figure: Any, model: Predictor, x: Tensor, y: Tensor, splits: dict[str, Tensor]
) -> None:
    """For each target: the fitted curve if there is one input, else prediction against truth."""
    names = model.outputs[:_MOST_TARGETS]
    shown = {
        split: rows[thin(len(rows), _MOST_POINTS)] for split, rows in splits.items() if len(rows)
    }
    line = torch.linspace(0, 1, 200).to(x)[:, None] * (x.amax(0) - x.amin(0)) + x.amin(0)
    for index, (axes, name) in enumerate(zip(panels(figure, len(names)), names, strict=True)):
        for split, rows in shown.items():
            across = x[rows, 0] if x.shape[1] == 1 else model(x[rows])[:, index]
            axes.scatter(array(across), array(y[rows, index]), s=12, alpha=0.6, label=split)
        if x.shape[1] == 1:
            axes.plot(array(line), array(model(line)[:, index]), color="black", label="model")
            axes.set_xlabel(label(model.inputs[0]))
        else:
            ends = [float(y[:, index].min()), float(y[:, index].max())]
            axes.plot(ends, ends, color="black", linewidth=1, label="perfect fit")
            axes.set_xlabel(f"predicted {label(name)}")
        axes.set_ylabel(label(name))
        axes.legend()


def draw_trajectories(figure: Any, model: Predictor, x: Tensor, labels: Tensor) -> None:
    """The rows before, along and after the flow, in the plane that best parts the classes."""
    rows = thin(len(x), _MOST_PATHS)
    times, states = model.flow.trajectory(model.encode(x[rows]))
    if states.shape[-1] == 1:
        [axes] = panels(figure, 1)
        for path, number in zip(array(states[..., 0]).T, labels[rows].tolist(), strict=True):
            axes.plot(array(times), path, color=_colour(number), linewidth=0.7)
        axes.set(xlabel="t", ylabel="state")
        _class_legend(axes, model.classes)
        return
    plane = array(states @ _separating_plane(model.weight, states[-1]))
    colours = [_colour(number) for number in labels[rows].tolist()]
    before, along, after = panels(figure, 3)
    for path, colour in zip(plane.swapaxes(0, 1), colours, strict=True):
        along.plot(*path.T, color=colour, linewidth=0.5, alpha=0.6)
    for axes, points, title in (
        (before, plane[0], "Input"),
        (along, plane[-1], "Paths"),
        (after, plane[-1], "Output"),
    ):
        axes.scatter(*points.T, c=colours, s=10)
        axes.set(title=title, xlabel="state, first direction", ylabel="state, second direction")
    _class_legend(before, model.classes)


def _separating_plane(weight: Tensor, final: Tensor) -> Tensor:
    scores = weight - weight.mean(1, keepdim=True)
    directions = torch.linalg.svd(scores).U
    if weight.shape[1] > 2:
        return directions[:, :2]
    # Two classes fix one direction; take the widest of the others.
    others = directions[:, 1:]
    widest = torch.linalg.svd((final - final.mean(0)) @ others, full_matrices=False).Vh[0]
    return torch.stack([directions[:, 0], others @ widest], dim=1)


def draw_regions(figure: Any, model: Predictor, x: Tensor, labels: Tensor) -> None:
    """The predicted class over one or two inputs, or else over the most telling plane."""
    [axes] = panels(figure, 1, width=6.4)
    origin, basis = torch.zeros_like(x[0]), torch.eye(2, x.shape[1]).to(x)
    names, plane = [*map(label, model.inputs), ""], x @ basis.mT
    if x.shape[1] > 2:
        origin = x.mean(0)
        scaled, members = (x - origin) / model.scale, torch.nn.functional.one_hot(labels).to(x)
        directions = informative_directions(scaled, members, 2)
        plane = torch.nn.functional.pad(scaled @ directions, (0, 2 - directions.shape[1]))
        basis = plane.mT @ (x - origin) / len(x)
        names = ["first discriminant direction", "second direction"]
        axes.set_title("A slice through the mean; rows are projected onto it", fontsize=10)
    elif x.shape[1] == 1:
        plane[:, 1], names[1] = labels, "class number"
    margin = 0.08 * (plane.amax(0) - plane.amin(0))
    margin = margin.where(margin > 0, 1.0)
    sides = torch.lerp(
        plane.amin(0) - margin, plane.amax(0) + margin, torch.linspace(0, 1, 120).to(x)[:, None]
    )
    mesh = torch.cartesian_prod(sides[:, 0], sides[:, 1])
    regions = array(model(origin + mesh @ basis).argmax(1).view(120, 120).mT)
    tints = np.array([_colour(number) for number in range(len(model.classes))])[regions]
    axes.pcolormesh(*array(sides).T, 0.75 + 0.25 * tints)
    rows = thin(len(x), _MOST_POINTS)
    axes.scatter(*array(plane[rows]).T, c=[_colour(n) for n in labels[rows].tolist()], s=12)
    axes.set(xlabel=names[0], ylabel=names[1])
    _class_legend(axes, model.classes)


def draw_confusion(figure: Any, confusion: Tensor, classes: list[str], split: str) -> None:
    """Counts of rows by true and predicted class."""
    [axes] = panels(figure, 1)
    figure.set_size_inches(6.4, 5.2)
    counts = array(confusion)
    image = axes.imshow(counts, cmap="Blues", vmin=0)
    axes.set(xlabel="predicted", ylabel="true", title=f"Confusion on the {split} rows")
    if len(classes) > _MOST_NAMED_CLASSES:
        figure.colorbar(image, ax=axes)
        return
    names = [label(name) for name in classes]
    axes.set_xticks(range(len(names)), names, rotation=30, ha="right")
    axes.set_yticks(range(len(names)), names)
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if count > counts.max() / 2 else "black"
        axes.text(column, row, str(count), ha="center", va="center", color=colour)


def _colour(number: int) -> tuple[float, ...]:
    from matplotlib import colormaps

    # Ten strong colours first, then their pale partners.
    return colormaps["tab20"](2 * (number % 10) + number // 10 % 2)[:3]


def _class_legend(axes: Any, classes: list[str]) -> None:
    if len(classes) <= _MOST_NAMED_CLASSES:
        handles = [axes.scatter([], [], color=_colour(n), s=20) for n in range(len(classes))]
        legend(axes, handles, classes)
