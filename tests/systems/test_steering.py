"""Plans and feedback of the learned pendulum, applied to the true one."""

import math

import numpy as np
import pytest
import torch

from kernode.data import Series, builtin_table, read_series
from kernode.data.series_examples import INTERVAL, NOISE, swing
from kernode.errors import DataError, InputError
from kernode.systems import Controller, plan


def wishes(rows, angle):
    torque, angles = np.full((2, rows), np.nan)
    torque[:5], angles[:5], angles[-1] = 0, 0, angle
    return Series(INTERVAL * np.arange(rows), angles, torque)


def test_a_plan_comes_true(pendulum):
    (asked,) = read_series(builtin_table("pendulum_wishes"), "angle", "torque", time="time")
    made, state, angles = plan(pendulum, asked), (0.0, 0.0), []
    for torque in made.inputs[:, 0].tolist():
        angles.append(state[0])
        state = swing(*state, torque)
    misses = (torch.tensor(angles) - asked.outputs[:, 0])[made.history :].nan_to_num()
    assert float(misses.abs().max()) < 0.05 * 1.4
    assert float(made.inputs.abs().max()) <= 5
    assert made.reachable
    assert not made.missed.any()
    assert not made.unfamiliar.any()


def test_a_plan_says_what_it_cannot_do(pendulum):
    short = plan(pendulum, wishes(12, 1.0), lower=[-1], upper=[2], starts=1)
    assert not short.reachable
    assert short.inputs[5:-1, 0].tolist() == pytest.approx([2] * 6)
    assert plan(pendulum, wishes(25, 2.0), upper=[30], starts=1).unfamiliar.any()
    idle = plan(pendulum, wishes(25, 0.4), effort=100.0, starts=1)
    assert idle.reachable
    assert idle.missed.any()


def test_given_inputs_stay(pendulum):
    asked = wishes(25, 0.3)
    asked.inputs[10:13] = -1.25
    made = plan(pendulum, asked)
    assert made.inputs[10:13, 0].tolist() == [-1.25] * 3
    replayed = pendulum.predict(Series(asked.times, asked.outputs, made.inputs))
    torch.testing.assert_close(replayed, made.outputs)
    assert float(replayed[-1]) == pytest.approx(0.3, abs=1e-3)


def test_feedback_leaves_no_offset_under_an_unknown_load(pendulum):
    controller, state, angles = Controller(pendulum, wish=0.4), (0.0, 0.0), []
    for step, noise in enumerate(np.random.default_rng(0).normal(0, NOISE, 160)):
        torque = float(controller(math.nan if step % 10 == 9 else state[0] + noise))
        state = swing(*state, torque + 1.5)
        angles.append(state[0])
    assert np.mean(angles[80:]) == pytest.approx(0.4, abs=0.01)
    assert float(controller.load) == pytest.approx(1.5, abs=0.3)


def test_the_linearisation_is_the_true_one(pendulum):
    rest = pendulum.estimate(Series(INTERVAL * np.arange(40), np.zeros(40), np.zeros(40)))
    a, b = pendulum.matrices(rest, [0.0])
    assert float(torch.det(a)) == pytest.approx(9.81, rel=0.03)
    assert float(a.trace()) == pytest.approx(-0.8, rel=0.1)
    assert float(-torch.linalg.solve(a, b)[0]) == pytest.approx(1 / 9.81, rel=0.05)
    assert pendulum.linearise(rest, [0.0], t_final=1.0).controllable


def test_mistakes_are_explained(pendulum):
    with pytest.raises(DataError, match="has a wish"):
        plan(pendulum, wishes(9, math.nan))
    with pytest.raises(InputError, match="exceed the upper"):
        plan(pendulum, wishes(9, 0.1), lower=[9])
    with pytest.raises(InputError, match="measured must be 1 finite"):
        Controller(pendulum, 0.1)([1.0, 2.0])
