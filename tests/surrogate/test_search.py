import io
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import kernode as kn
from kernode.surrogate import KERNELS

BOX = [-1.0, -1.0], [1.0, 1.0]


def bowl(p):
    return (p - 0.4).square().sum(1)


def test_the_microscopic_minimum_takes_few_evaluations(micro):
    needed = []
    for seed in range(10):
        values = kn.minimize(micro, micro.lower, micro.upper, budget=16, seed=seed).values
        arrived = (values <= micro.minimum + 1e-6).nonzero()
        needed.append(int(arrived[0]) + 1 if len(arrived) else math.inf)
    assert np.median(needed) <= 15 and max(needed) <= 16


def test_the_minimiser_matches_an_independent_value(micro):
    best = kn.minimize(micro, micro.lower, micro.upper)
    assert best.x.tolist() == pytest.approx([0.12092654711144005, 0.0025], rel=1e-4)
    assert best.loss == pytest.approx(micro.minimum, rel=1e-9)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("use_gradients", [False, True])
def test_every_kernel_converges(kernel, use_gradients):
    assert kn.minimize(bowl, *BOX, 25, kernel=kernel, use_gradients=use_gradients).loss < 1e-5


def test_a_curved_valley():
    def rosenbrock(p):
        return 100 * (p[:, 1] - p[:, 0] ** 2) ** 2 + (1 - p[:, 0]) ** 2

    assert kn.minimize(rosenbrock, [-2, -2], [2, 2], 70).loss < 1e-4


def test_twenty_parameters_go_in_batches():
    sizes = []

    def objective(p):
        sizes.append(len(p))
        return bowl(p)

    assert kn.minimize(objective, [-1] * 20, [1] * 20, 110).loss < 1e-2
    assert sum(sizes) == 110 and len(sizes) < 55


@pytest.mark.parametrize("seed", range(3))
def test_restarts_leave_a_poor_basin(seed):
    def wells(p):
        return torch.minimum(1 + 4 * p.square().sum(1), 8 * (p - 0.7).square().sum(1))

    assert kn.minimize(wells, *BOX, 80, seed).loss < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_a_flat_start_is_left(seed):
    def dead(p):
        return ((p.sum(1) - 0.8).relu() - 0.5).square()

    assert kn.minimize(dead, *BOX, 40, seed).loss < 1e-6


@pytest.mark.parametrize("failure", [math.nan, math.inf, -math.inf, 1e200])
@pytest.mark.parametrize("use_gradients", [False, True])
def test_failed_evaluations_are_avoided(failure, use_gradients):
    def cliff(p):
        return bowl(p).where((p[:, 0] > 0.1) & (p[:, 1] < 0.5), failure)

    assert 0 <= kn.minimize(cliff, *BOX, 40, use_gradients=use_gradients).loss < 1e-6


def test_no_finite_value_raises():
    with pytest.raises(kn.DivergenceError, match="All 12"):
        kn.minimize(lambda p: bowl(p) * math.nan, *BOX, 12)


@pytest.mark.parametrize("noise", [0.02, None])
def test_a_noisy_loss_is_minimised_below_its_noise(noise):
    def noisy(p):
        return bowl(p) + 0.02 * torch.randn(len(p))

    found = torch.stack([kn.minimize(noisy, *BOX, 40, seed, noise=noise).x for seed in range(5)])
    assert bowl(found).median() < 0.005


@settings(max_examples=8)
@given(st.integers(1, 4), st.integers(1, 14), st.integers(0, 99), st.sampled_from([None, 1, 3]))
def test_box_budget_and_record_are_honoured(dim, budget, seed, batch_size):
    lower, upper = [0.5] * dim + [2.0], [0.75] * dim + [2.0]
    best = kn.minimize(bowl, lower, upper, budget, seed, batch_size=batch_size)
    assert best.evaluations == len(best.points) == budget
    assert (best.points >= torch.tensor(lower)).all() and (best.points <= torch.tensor(upper)).all()
    assert torch.equal(best.values, bowl(best.points))
    assert best.loss == float(bowl(best.x[None])) == float(best.values.min())


@pytest.mark.parametrize("options", [{}, {"batch_size": 2, "use_gradients": True}, {"noise": None}])
def test_a_stored_state_ends_as_the_unbroken_search(options):
    states, generator = [], torch.get_rng_state()
    whole = kn.minimize(bowl, *BOX, 12, callback=lambda now: states.append(now.state), **options)
    assert torch.equal(generator, torch.get_rng_state())
    for state in states[::3]:
        torch.save(state, file := io.BytesIO())
        state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        assert torch.equal(kn.minimize(bowl, *BOX, 12, state=state, **options).points, whole.points)
    with pytest.raises(kn.InputError, match="seed=0, not 1"):
        kn.minimize(bowl, *BOX, 12, seed=1, state=states[0], **options)


def test_a_numpy_objective_and_repeated_starts():
    best = kn.minimize(lambda p: np.cosh(p.numpy() - 0.4).sum(1), *BOX, start=[[0.9, 0.9]] * 2)
    assert best.points[:2].tolist() == [[0.9, 0.9]] * 2
    assert best.loss == pytest.approx(2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"upper": [1, math.inf]}, "finite"),
        ({"upper": [1, -2]}, "lower <= upper"),
        ({"budget": 0}, "budget"),
        ({"start": [5, 0]}, "outside"),
        ({"kernel": "gauss"}, "gaussian"),
        ({"noise": -1}, "noise"),
        ({"objective": torch.square}, "one loss for each point"),
        ({"objective": lambda p: bowl(p).detach(), "use_gradients": True}, "autograd"),
        ({"state": {"format_version": 99}}, "format 99"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(kn.InputError, match=message):
        kn.minimize(**{"objective": bowl, "lower": BOX[0], "upper": BOX[1], **change})
