"""Learning, against closed forms and SciPy's least squares."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, curve_fit
from torch import nn

import kernode as kn
from kernode.data import Series, builtin_table, read_series
from kernode.data.series_examples import NOISE
from kernode.errors import DataError, InputError
from kernode.systems import Settings, guesses, learn, networks
from kernode.systems.fitting import Journal
from kernode.training import GradientTrainer, SurrogateTrainer, save


class Equations(nn.Module):
    def __init__(self, rates, **values):
        super().__init__()
        self.rates = rates
        for name, value in values.items():
            setattr(self, name, nn.Parameter(torch.tensor(value, dtype=torch.float64)))

    def forward(self, t, x, *u):
        return self.rates(self, t, x, *u)


def decay(noise=0.02, rows=30):
    random = np.random.default_rng(0)
    t = np.sort(random.uniform(0, 4, rows))
    return Series(t - t[0], 3 * np.exp(-0.8 * (t - t[0])) + noise * random.normal(size=rows))


def test_a_pendulum_is_learned_from_its_angle_alone():
    (run,) = read_series(builtin_table("pendulum"), ["angle"], ["torque"], time="time")
    model = learn(run[:500], newton_steps=10, validation_fraction=0.5)
    error = (model.predict(run[1200:], history=20) - run.outputs[1200:]).square().mean().sqrt()
    assert model.dim == 2
    assert float(error) < 1.5 * NOISE


def test_parameters_and_standard_errors_are_scipys():
    run, field = decay(), Equations(lambda m, t, x: -m.k * x, k=2.0)
    report = learn(run, field, guesses=1).report
    t, y = run.times.numpy(), run.outputs[:, 0].numpy()
    (k, first), covariance = curve_fit(lambda t, k, y0: y0 * np.exp(-k * t), t, y)
    assert report["parameters"]["k"] == pytest.approx(k, rel=1e-4)
    assert report["initial_states"][0][0] == pytest.approx(first, rel=1e-4)
    assert report["standard_errors"]["k"] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-3)
    assert (report["confounded"], field.k.item()) == ([], 2.0)


def test_hidden_states_groups_gaps_and_the_time_reach_the_equations():
    def rates(m, t, x):
        return torch.stack([x[:, 1], -m.k * x[:, 0] + m.push * torch.sin(t)], 1)

    runs = []
    for t, first in ((np.linspace(0, 5, 21), [1, 0]), (np.linspace(2, 6, 14), [0, -2])):
        rate = lambda t, x: [x[1], -4 * x[0] + 1.5 * np.sin(t)]  # noqa: E731
        y = solve_ivp(rate, t[[0, -1]], first, t_eval=t, rtol=1e-10, atol=1e-10).y[0]
        y[3] = np.nan
        runs.append(Series(t, y))
    model = learn(runs, Equations(rates, k=3.0, push=1.0), guesses=1, steps=3, newton_steps=8)
    assert model.report["parameters"] == pytest.approx({"k": 4, "push": 1.5}, rel=1e-3)
    np.testing.assert_allclose(model.report["initial_states"], [[1, 0], [0, -2]], atol=2e-3)


def test_parameters_that_the_data_cannot_tell_are_named():
    field = Equations(lambda m, t, x: m.c - m.a * m.b * x, a=1.0, b=2.0, c=0.1, idle=1.0)
    report = learn(decay(), field, guesses=1).report
    assert (report["confounded"], report["undetermined"]) == ([["a", "b"]], ["idle"])
    assert [math.isfinite(error) for error in report["standard_errors"].values()] == [0, 0, 1, 0]


def test_bounds_hold():
    field = Equations(lambda m, t, x: -m.k * x, k=2.0)
    field.bounds = {"k": (1.0, 5.0)}
    report = learn(decay(), field, guesses=1).report
    assert (report["parameters"], report["on_bounds"]) == ({"k": 1.0}, ["k"])


@pytest.mark.parametrize("trainer", [None, SurrogateTrainer(budget=25)])
def test_equations_need_no_gradient(trainer):
    def rates(m, t, x):
        rate = brentq(lambda r: r**3 - m.cube.item(), 0, 9, xtol=1e-14)
        return torch.from_numpy(-rate * x.numpy())

    model = learn(decay(0, 12), Equations(rates, cube=1.0), guesses=1, trainer=trainer)
    assert model.report["parameters"]["cube"] == pytest.approx(0.8**3, rel=1e-2)


def test_a_correction_learns_what_the_equations_lack(tmp_path):
    t = np.linspace(0, 4, 30)
    runs = [Series(t, 1 / (1 + (1 / first - 1) * np.exp(-t))) for first in (0.1, 0.5, 1.8)]
    field = Equations(lambda m, t, x: m.k * x, k=1.0).requires_grad_(False)
    model = learn(runs, field, correction=True, width=4, guesses=1, newton_steps=10)
    save(model, tmp_path / "model.pt")
    x = torch.tensor([[0.3], [1.4]]).double()
    torch.testing.assert_close(kn.load(tmp_path, field=field)(0.0, x), x - x**2, atol=0.02, rtol=0)


def test_a_dose_at_the_first_time_is_not_mistaken_for_a_first_state():
    t = np.array([0, 0.25, 0.5, 1, 2, 3, 4, 6])

    def subject(dose):
        answer = lambda t: 1 - 2 * np.exp(-t / 2) + np.exp(-t)  # noqa: E731
        return Series(t, dose * (answer(t) - answer((t - 0.25).clip(0))), dose * (t == 0))

    model = learn([*map(subject, (2, 3, 4, 5, 6))], extra_dims=1, depth=0, validation_fraction=0)
    new = subject(2.5)
    torch.testing.assert_close(model.predict(new, history=1), new.outputs, atol=0.01, rtol=0)


def test_adam_takes_batches_of_windows():
    t = torch.arange(300.0) / 10
    run, field = Series(t, t.sin(), t.cos()), Equations(lambda m, t, x, u: m.k * u, k=0.5)
    adam = GradientTrainer(200, 0, 0.05, batch_size=3)
    model = learn(run, field, newton_steps=0, trainer=adam, method="euler", hold="linear", steps=1)
    assert model.report["parameters"]["k"] == pytest.approx(1, abs=0.05)


def test_a_fit_goes_on_from_a_state_bit_for_bit():
    run, reports = decay(rows=40), []
    settings = {"extra_dims": 0, "width": 2, "newton_steps": 2, "guesses": 2, "activation": "tanh"}
    whole = learn(run, callback=reports.append, validation_fraction=0.5, **settings)
    for index in (2, len(reports) - 2):
        later, state = [], reports[index].state
        model = learn(run, callback=later.append, state=state, validation_fraction=0.5, **settings)
        assert [(r.step, r.loss) for r in later] == [(r.step, r.loss) for r in reports[index + 1 :]]
        assert torch.equal(model.law().parameters(), whole.law().parameters())


@torch.no_grad()
def test_averaging_undoes_a_change_of_the_hidden_state():
    t = torch.arange(40.0) / 4
    runs, settings = [Series(t, t.sin(), t.cos())], Settings(extra_dims=1, width=3)
    fit = networks.first_guess(runs, guesses.units_of(runs, False), settings, 0)
    other = networks.first_guess(runs, guesses.units_of(runs, False), settings, 0)
    (inner, outer), skip = other.law.network.layers, other.law.network.skip
    for flipped in (other.states.T, inner.weight.T, outer.weight, outer.bias, skip.weight):
        flipped[1] *= -1
    skip.weight[:, 1] *= -1
    point = t, fit.states, torch.ones(40, 1)
    torch.testing.assert_close(networks.averaged([fit, other])(*point), fit.law(*point))


def test_a_model_is_a_field_and_gradients_reach_its_arguments(pendulum):
    t, state = torch.linspace(0, 0.5, 11).double(), torch.tensor([0.3, 0.1]).double()
    u = t[:, None].cos()
    flow = kn.NeuralODE(pendulum, 0.5)(state[None], kn.Signal(t, u))
    torch.testing.assert_close(pendulum.simulate(state, t, u)[-1:], flow, atol=1e-4, rtol=0)
    arguments = state.requires_grad_(), u[:4].requires_grad_()
    assert torch.autograd.gradcheck(lambda x, u: pendulum.simulate(x, t[:4], u), arguments)


def test_mistakes_are_explained(pendulum):
    with pytest.raises(DataError, match="at least 4 rows"):
        learn(Series([0, 1], [0, 1]))
    with pytest.raises(InputError, match="nothing to fit"):
        learn(decay(), Equations(lambda m, t, x: -x))
    with pytest.raises(InputError, match=r"returns the shape \(\)"):
        learn(decay(), Equations(lambda m, t, x: m.k, k=1.0))
    with pytest.raises(InputError, match="outputs \\['angle'\\]"):
        pendulum.predict(decay())
    with pytest.raises(DataError, match="newer release"):
        Journal(0, None, {"version": 99})
