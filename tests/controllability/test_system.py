import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec
from scipy.linalg import expm

import kernode as kn
from kernode.controllability import LinearSystem, replay, static_control, steer


@pytest.fixture
def rotated(randn):
    """Return a builder of a symmetric matrix with given eigenvalues, and its eigenvectors."""

    def build(*rates):
        vectors = torch.linalg.qr(randn(len(rates), len(rates))).Q
        return vectors * vectors.new_tensor(rates) @ vectors.mT, vectors

    return build


@pytest.mark.parametrize("inputs", [1, 4])
def test_the_gramian_agrees_with_van_loans_matrix_exponential(randn, inputs):
    a, b = randn(4, 4).numpy(), randn(4, inputs).numpy()
    blocks = expm(1.5 * np.block([[-a, b @ b.T], [np.zeros((4, 4)), a.T]]))
    gramian = blocks[4:, 4:].T @ blocks[:4, 4:]
    system = LinearSystem(a, b, 2.0, 0.5)
    assert np.abs(system.gramian.numpy() - gramian).max() < 1e-12 * np.abs(gramian).max()
    assert system.spectrum.tolist() == pytest.approx(np.linalg.eigvalsh(gramian)[::-1], rel=1e-7)
    assert system.condition == pytest.approx(np.linalg.cond(gramian), rel=1e-7)
    np.testing.assert_allclose(system.resolvent(), expm(1.5 * a), atol=1e-12)


@pytest.mark.parametrize("rates", [(-1e6, -1.0, 2.0), (100.0, 1.0, -100.0)])
def test_stiff_and_unstable_gramians(rotated, rates):
    a, vectors = rotated(*rates)
    exact = a.new_tensor([math.expm1(2 * rate) / (2 * rate) for rate in rates])
    error = LinearSystem(a, None, 1.0).gramian - vectors * exact @ vectors.mT
    assert error.norm() < 1e-9 * exact.max()


def test_eigenvalues_that_rounding_hides_are_nan(rotated):
    system = LinearSystem(rotated(60.0, 1.0, -1.0)[0], None, 1.0)
    assert system.spectrum.isnan().tolist() == [False, True, True]
    assert (system.rank, system.condition) == (3, math.inf)
    spectrum = LinearSystem(rotated(20.0, 1.0, -1.0)[0], None, 1.0).spectrum
    assert float(spectrum[-1]) == pytest.approx(-math.expm1(-2) / 2, rel=1e-6)


def test_the_resolvent_of_a_rotating_frame(randn):
    # With A(t) = exp(tS) C exp(−tS), R(t, s) = exp(tS) exp((t − s)(C − S)) exp(−sS).
    spin, core = randn(2, 3, 3).numpy()
    spin = spin - spin.T
    system = LinearSystem(lambda t: expm(float(t) * spin) @ core @ expm(-float(t) * spin), None, 1)
    for t, s in ((1.0, 0.0), (0.2, 0.9), (0.5, 0.5)):
        exact = expm(t * spin) @ expm((t - s) * (core - spin)) @ expm(-s * spin)
        np.testing.assert_allclose(system.resolvent(t, s), exact, atol=1e-12)


def test_the_duality_identity_with_its_initial_term(twisting, integrate, randn):
    a, b, (x0, final) = twisting(4), randn(4, 2), randn(2, 3, 4)
    system = LinearSystem(a, lambda t: (1 + t) * b, 1.0)

    def push(t):
        return (1 + t) * b @ b.new_tensor([math.cos(7 * t), t**3])

    change = (integrate(a, push, x0) * final - x0 * system.adjoint(final, 0.0)).sum(-1)
    work = quad_vec(lambda t: (system.adjoint(final, t) @ push(t)).numpy(), 0, 1, epsrel=1e-12)[0]
    assert change.tolist() == pytest.approx(work, abs=1e-10)


def test_one_varying_input_steers_three_states(twisting, integrate, randn):
    a, b, (x0, y) = twisting(3), randn(2, 3, 1), randn(2, 2, 3)
    system = LinearSystem(a, lambda t: b[0] + t * b[1], 1.0)
    plan = system.control(x0, y)
    final = integrate(a, lambda t: plan.input(t) @ (b[0] + t * b[1]).mT, x0)
    assert system.reachable(x0, y).all()
    assert max((final - y).abs().max(), (replay(plan) - y).abs().max()) < 1e-8
    gap = y - x0 @ system.resolvent().mT
    torch.testing.assert_close(plan.energy, (gap @ system.gramian.inverse() * gap).sum(-1))


@pytest.mark.parametrize("rates", [(-1e6, -1.0, 1.0), (12.0, 0.0, -12.0)])
def test_stiff_and_unstable_systems_arrive(rotated, randn, rates):
    (a, _), twist, (x0, y) = rotated(*rates), randn(3, 3), randn(2, 2, 3)
    plan = steer(lambda t: a + torch.sin(3 * t) * twist, x0, y)
    assert (replay(plan) - y).abs().max() < 1e-7


def test_stiffness_along_an_axis_does_not_stop_the_static_control():
    plan = static_control([[-1e9, 0.0], [0.0, 0.0]], [[1.0, 1.0]], [[2.0, 4.0]])
    assert plan.bias(0.0)[0].tolist() == pytest.approx([2e9, 3.0], rel=1e-12)


@pytest.mark.parametrize("varying", [False, True])
def test_a_mode_without_input_is_out_of_reach(rotated, randn, varying):
    (a, vectors), (x0, y) = rotated(1.0, -2.0, 0.5), randn(2, 4, 3)
    rate = (lambda t: 2 * t * a) if varying else a
    system = LinearSystem(rate, vectors[:, :2].sum(1, keepdim=True), 1.0)
    assert (system.rank, system.controllable, system.condition) == (2, False, math.inf)
    assert system.spectrum[-1] == 0
    missing = ((y - math.exp(0.5) * x0) @ vectors[:, 2]).abs()
    torch.testing.assert_close(system.distance(x0, y), missing)
    with pytest.raises(kn.UnreachableError, match=r"2 of 3 directions.*closest=True") as error:
        system.control(x0, y)
    assert error.value.distance == pytest.approx(float(missing.norm()))
    nearest = replay(system.control(x0, y, closest=True))
    torch.testing.assert_close((nearest - y).norm(dim=-1), missing)
    mixed = torch.cat([nearest[:2], y[2:]])
    assert system.reachable(x0, mixed).tolist() == [True, True, False, False]


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("modes", [1, 3, 4])
def test_an_unstable_mode_does_not_hide_the_rank(rotated, varying, modes):
    a, vectors = rotated(60.0, 1.0, -1.0, -10.0)
    rate = (lambda t: (1 + t) * a) if varying else a
    assert LinearSystem(rate, vectors[:, :modes].sum(1, keepdim=True), 1.0).rank == modes


def test_an_input_that_turns_reaches_more_than_at_any_one_time():
    system = LinearSystem(torch.zeros(2, 2).double(), lambda t: [[1], [t]], 1.0)
    assert system.controllable
    assert system.gramian.flatten().tolist() == pytest.approx([1, 1 / 2, 1 / 2, 1 / 3])


def test_no_input_reaches_only_the_free_flow():
    system = LinearSystem([[1.0]], [[0.0]], 1.0)
    assert system.rank == 0
    plan = system.control([[1.0]], [[5.0]], closest=True)
    assert (float(plan.reached), float(plan.energy)) == (pytest.approx(math.e), 0)


def test_gradcheck(randn):
    def outputs(a, b, x0, y):
        system = LinearSystem(a, b, 1.0)
        plan = system.control(x0, y)
        return system.spectrum, system.resolvent(0.2, 0.7), system.adjoint(y, 0.4), plan.input(0.3)

    inputs = [t.requires_grad_() for t in (randn(2, 2), randn(2, 1), randn(2, 2), randn(2, 2))]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


def test_gradcheck_where_the_reachable_set_turns_with_the_input(randn):
    def outputs(b, x0, y):
        system = LinearSystem(torch.eye(3, dtype=torch.float64), b, 1.0)
        plan = system.control(x0, y, closest=True)
        return system.distance(x0, y), plan.energy, plan.reached

    inputs = [t.requires_grad_() for t in (randn(3, 2), randn(2, 3), randn(2, 3))]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


def test_bad_input_is_named():
    with pytest.raises(kn.InputError, match=r"B must have shape \(2, m\)"):
        LinearSystem(torch.eye(2), torch.ones(1, 2), 1.0)
    with pytest.raises(kn.InputError, match=r"in \[0, 1\]"):
        LinearSystem(torch.eye(2), None, 1.0).resolvent(2.0)
    with pytest.raises(kn.DivergenceError, match=r"outgrows torch\.float32"):
        LinearSystem(100 * torch.eye(1), None, 1.0).resolvent()
