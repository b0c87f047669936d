"""Figures of regression and classification."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernode.app.encoding import informative_directions
from kernode.app.figures.common import (
    array,
    axis_label,
    label,
    legend_below,
    panels,
    shared_legend,
    thin,
)
from kernode.app.verdicts import root_mean_square
from kernode.training import Predictor
from kernode.training.readout import least_squares

_MOST_POINTS = 3000
_MOST_PATHS = 200
_MOST_TARGETS = 8
_MOST_NAMED_CLASSES = 20


def draw_fit(
    figure: Any,
    model: Predictor,
    x: Tensor,
    y: Tensor,
    predicted: Tensor,
    splits: dict[str, Tensor],
) -> None:
    """For each target: the fitted curve if there is one input, else prediction against truth."""
    names = model.outputs[:_MOST_TARGETS]
    splits = {split: rows for split, rows in splits.items() if len(rows)}
    line = torch.linspace(0, 1, 200).to(x)[:, None] * (x.amax(0) - x.amin(0)) + x.amin(0)
    every = panels(figure, len(names))
    for index, (axes, name) in enumerate(zip(every, names, strict=True)):
        truth, guess = y[:, index], predicted[:, index]
        for split, rows in splits.items():
            shown, across = (
                rows[thin(len(rows), _MOST_POINTS)],
                x[:, 0] if x.shape[1] == 1 else guess,
            )
            axes.scatter(array(across[shown]), array(truth[shown]), s=12, alpha=0.6, label=split)
        if x.shape[1] == 1:
            axes.plot(array(line), array(model(line)[:, index]), color="black", label="model")
            axes.set_xlabel(axis_label(model.inputs[0]))
        else:
            ends = [float(truth.min()), float(truth.max())]
            axes.plot(ends, ends, color="black", linewidth=1, label="perfect fit")
            axes.set_xlabel(f"predicted {axis_label(name)}")
        scores = [_score(split, truth[rows], guess[rows]) for split, rows in splits.items()]
        axes.set_title("\n".join(reversed(scores)), fontsize=10)
        axes.set_ylabel(axis_label(name))
        axes.locator_params("x", nbins=6)
    if len(names) < len(model.outputs):
        figure.suptitle(f"The first {len(names)} of {len(model.outputs)} targets")
    shared_legend(every[0])


def _score(split: str, truth: Tensor, guess: Tensor) -> str:
    error, spread = (float(root_mean_square(truth - other)) for other in (guess, truth.mean()))
    explained = f", R² {1 - min(error / spread, 1e9) ** 2:.3f}" if spread else ""
    return f"{split} RMSE {error:.4g}{explained}"


def draw_trajectories(figure: Any, model: Predictor, x: Tensor, labels: Tensor) -> None:
    """The rows before, along and after the flow, in the plane that best parts the classes."""
    rows = thin(len(x), _MOST_PATHS)
    times, states = model.flow.trajectory(model.encode(x[rows]))
    if states.shape[-1] == 1:
        [axes] = panels(figure, 1)
        for path, number in zip(array(states[..., 0]).T, labels[rows].tolist(), strict=True):
            axes.plot(array(times), path, color=_colour(number), linewidth=0.7)
        axes.set(xlabel="t", ylabel="state", title="Paths")
        _class_legend(axes, model.classes)
        return
    plane = array(states @ _separating_plane(model.weight, states))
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


def _separating_plane(weight: Tensor, states: Tensor) -> Tensor:
    scores = weight - weight.mean(1, keepdim=True)
    directions = torch.linalg.svd(scores).U
    if weight.shape[1] > 2:
        return directions[:, :2]
    # Two classes fix one direction. Take the widest spread that it leaves, of the inputs above all.
    first, ends = directions[:, :1], states[[0, -1]] - states[[0, -1]].mean(1, keepdim=True)
    points = torch.cat([ends[0], 0.1 * ends[1]])
    rest = (
        torch.eye(len(first)).to(first)
        - first @ least_squares(points @ first, points, 1e-12).weight
    )
    widest = torch.linalg.svd(points @ rest, full_matrices=False).Vh[0]
    return torch.cat([first, rest @ widest[:, None]], dim=1)


def draw_regions(figure: Any, model: Predictor, x: Tensor, labels: Tensor) -> None:
    """The predicted class over one or two inputs, or else over the most telling plane."""
    [axes] = panels(figure, 1, width=6.4)
    axes.set_title("Predicted class")
    origin, basis = torch.zeros_like(x[0]), torch.eye(2, x.shape[1]).to(x)
    names, plane = [*map(axis_label, model.inputs), ""], x @ basis.mT
    if x.shape[1] > 2:
        origin = x.mean(0)
        scaled, members = (x - origin) / model.scale, torch.nn.functional.one_hot(labels).to(x)
        directions = informative_directions(scaled, members, 2)
        plane = torch.nn.functional.pad(scaled @ directions, (0, 2 - directions.shape[1]))
        basis = plane.mT @ (x - origin) / len(x)
        names = ["first discriminant direction", "second direction"]
        axes.set_title(
            "Predicted class on a slice through the mean; rows are projected", fontsize=10
        )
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
    # Long names and many classes need room, or the matrix would shrink to nothing.
    named = classes if len(classes) <= _MOST_NAMED_CLASSES else []
    side, longest = max(4.6, 0.42 * len(named)), max((len(label(n)) for n in named), default=0)
    figure.set_size_inches(side + 1 + 0.08 * longest, side + 0.04 * longest)
    counts = array(confusion)
    image = axes.imshow(counts, cmap="Blues", vmin=0)
    axes.set(
        xlabel="predicted",
        ylabel="true",
        title=f"{counts.trace() / counts.sum():.1%} of {counts.sum():,} {split} rows are right",
    )
    if len(classes) > _MOST_NAMED_CLASSES:
        figure.colorbar(image, ax=axes)
        return
    names = [label(name) for name in classes]
    axes.set_xticks(
        range(len(names)),
        names,
        rotation=30 * (longest > 3),
        ha="right" if longest > 3 else "center",
    )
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
        legend_below(axes.figure, handles, classes)
