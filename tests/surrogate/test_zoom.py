"""``minimize`` in boxes that are far too wide."""

import io
from pathlib import Path

import pytest
import torch

import kernode as kn

LEAST = torch.tensor([0.3, -0.3], dtype=torch.float64)


def square(p):
    return (p - LEAST).square().sum(1)


# Each has the minimum 0.
LOSSES = {
    "valley": lambda p: 100 * (p[:, 1] - p[:, 0] ** 2) ** 2 + (1 - p[:, 0]) ** 2,
    "logarithm": lambda p: square(p).log1p(),
    "plateau": lambda p: 1 - (-square(p)).exp(),
    "overflow": lambda p: (p - LEAST).cosh().sum(1) - 2,
    "cone": lambda p: (1 + square(p)).sqrt() - 1,
}
BOXES = {
    "centred": lambda w: ([-w, -w], [w, w]),
    "lopsided": lambda w: ([-2, -w], [w, 3 * w]),
    "one axis": lambda w: ([-w, -2], [w, 2]),
}


@pytest.mark.parametrize("width", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("box", BOXES)
def test_a_bowl_is_found(box, width):
    lower, upper = torch.tensor(BOXES[box](width), dtype=torch.float64)
    best = kn.minimize(lambda p: 1 + square(p), lower, upper, 30)
    assert best.loss < 1 + 1e-6
    assert ((lower <= best.points) & (best.points <= upper)).all()


@pytest.mark.parametrize("name", LOSSES)
def test_other_shapes_are_found(name):
    assert kn.minimize(LOSSES[name], *BOXES["lopsided"](1e9), 70).loss < 1e-6


@pytest.mark.parametrize("at_centre", [0, 1e4])
def test_the_level_of_the_loss_does_not_matter(at_centre):
    best = kn.minimize(lambda p: square(p) - square(0 * p) + at_centre, *BOXES["centred"](1e9), 45)
    assert square(best.x[None]) < 1e-6


def test_a_minimum_far_from_both_zero_and_the_centre():
    shift = torch.tensor([1.37e11, -2.11e11], dtype=torch.float64)
    assert kn.minimize(lambda p: 1 + square(p - shift), *BOXES["centred"](1e12), 80).loss < 1 + 1e-6


def test_tiny_parameters_in_a_unit_box_with_a_fixed_one():
    best = kn.minimize(lambda p: 1 + square(1e9 * p[:, ::2]), [-1, 5, -1], [1, 5, 1], 30)
    assert best.loss < 1 + 1e-6 and best.x[1] == 5


def test_a_minimum_on_a_bound_is_met_exactly():
    best = kn.minimize(lambda p: square(p + 2), [0, -1e12], [1e12, 1e12], 30)
    assert best.x[0] == 0 and best.x[1] == pytest.approx(-2.3, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"batch_size": 1, "use_gradients": True}])
def test_a_search_resumes_exactly_from_within_a_zoom(options):
    states, arguments = [], (LOSSES["cone"], *BOXES["lopsided"](1e9), 22)
    whole = kn.minimize(*arguments, callback=lambda now: states.append(now.state), **options)
    assert any("target" in state["trial"] for state in states) and len(states[-1]["frame"])
    for state in states[::3]:
        torch.save(state, file := io.BytesIO())
        state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        assert torch.equal(kn.minimize(*arguments, state=state, **options).points, whole.points)


@pytest.mark.parametrize("version", [1, 2])
def test_stored_formats_open_and_converge(version):
    """Each was written after 12 evaluations of this search; the first had not left the centre."""
    state = torch.load(Path(__file__).parent / f"state_{version}.pt", weights_only=True)
    best = kn.minimize(lambda p: 1 + square(p), *BOXES["centred"](1e6), 70, state=state)
    assert state["format_version"] == version
    assert torch.equal(best.points[:12], state["points"]) and best.loss < 1 + 1e-6
