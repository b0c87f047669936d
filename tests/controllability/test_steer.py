import copy
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad_vec
from torch.utils._python_dispatch import TorchDispatchMode

import kernode as kn
from kernode.controllability import LinearSystem, replay, static_control, steer


def test_five_dimensions_with_weights_that_do_not_commute(twisting, integrate, randn):
    w, (x0, y) = twisting(5), randn(2, 6, 5)
    early, late = w(torch.tensor(0.1)), w(torch.tensor(0.8))
    assert (early @ late - late @ early).norm() > 1
    plan = kn.steer(w, x0, y, t_final=1.0)
    assert (integrate(w, plan.bias, x0) - y).norm(dim=-1).max() < 1e-8
    torch.testing.assert_close(
        plan.state(0.3), integrate(w, plan.bias, x0, (0, 0.3)), rtol=0, atol=1e-10
    )
    energy = quad_vec(lambda t: plan.bias(t).square().sum(-1).numpy(), 0, 1, epsrel=1e-12)[0]
    assert plan.energy.tolist() == pytest.approx(energy, rel=1e-10)


@pytest.mark.parametrize("rate", [-1e6, -3.0, 2.0, 12.0])
def test_the_scalar_closed_form(rate):
    plan = steer([[rate]], [[2.0]], [[1.0]], 3.5, t_start=2.5)
    gramian, gap = math.expm1(2 * rate) / (2 * rate), 1 - 2 * math.exp(rate)
    assert float(plan.energy) == pytest.approx(gap**2 / gramian, rel=1e-11)
    # The bias changes by this share from one float64 time to the next.
    tick = abs(rate) * math.ulp(3.5)
    for left in (0.0, 2**-20, 0.7):
        expected = math.exp(rate * left) * gap / gramian
        assert float(plan.bias(3.5 - left)) == pytest.approx(expected, rel=1e-11 + 16 * tick)


@given(seed=st.integers(0, 10**6), dim=st.integers(1, 4), t_final=st.floats(0.1, 1.5))
def test_hum_never_needs_more_energy_than_the_static_control(twisting, randn, seed, dim, t_final):
    torch.manual_seed(seed)
    w, (x0, y) = twisting(dim), randn(2, 5, dim)
    least, constant = (solve(w, x0, y, t_final).energy for solve in (steer, static_control))
    assert (least <= constant * (1 + 1e-12)).all()


def test_without_weights_the_static_control_is_the_best(randn):
    w, (x0, y) = torch.zeros(3, 3), randn(2, 4, 3)
    torch.testing.assert_close(steer(w, x0, y).bias(0.3), static_control(w, x0, y).bias(0.9))


@pytest.mark.parametrize("knots", [[0.37], []])
def test_a_jump_in_the_weights_is_followed_whether_declared_or_not(randn, integrate, knots):
    (first, second), (x0, y) = randn(2, 3, 3), randn(2, 2, 3)
    plan = steer(lambda t: first if t < 0.37 else second, x0, y, knots=knots)
    halfway = integrate(first, plan.bias, x0, (0, 0.37))
    assert (integrate(second, plan.bias, halfway, (0.37, 1)) - y).abs().max() < 1e-9
    assert (replay(plan) - y).abs().max() < 1e-9


def test_many_dimensions_take_the_iterative_path(twisting, integrate, randn):
    wild, (x0, y) = twisting(40), randn(2, 2, 40)
    plan = steer(lambda t: wild(t) / 6, x0, y)
    assert (integrate(lambda t: wild(t) / 6, plan.bias, x0) - y).abs().max() < 1e-9


def test_a_plan_drives_both_models(twisting, randn):
    w, (x0, y) = twisting(2), randn(2, 3, 2)
    field = kn.VectorField(steer(w, x0, y), "identity")
    assert (kn.NeuralODE(field, rtol=1e-10, atol=1e-12)(x0) - y).abs().max() < 1e-8
    coarse, fine = ((kn.ResNet(field, steps=n)(x0) - y).norm() for n in (100, 400))
    assert math.log(coarse / fine, 4) == pytest.approx(1, abs=0.05)
    with pytest.raises(kn.InputError, match="each of 3 samples"):
        kn.ResNet(field)(x0[:2])


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("varying", [False, True])
def test_gradcheck(randn, shared, varying):
    def outputs(first, second, x0, y):
        w = (lambda t: first + t * second) if varying else first + second
        plan = steer(w, x0, y, shared=shared, closest=True)
        return (
            plan.bias(0.3),
            plan.state(0.6),
            plan.energy,
            plan.gramian,
            plan.distance + plan.energy,
        )

    inputs = [t.clone().requires_grad_() for t in (*randn(2, 2, 2), *randn(2, 3, 2))]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


@pytest.mark.parametrize("dim", [2, 32])
def test_the_gradient_at_zero_weights(randn, dim):
    w, (x0, y) = torch.zeros(dim, dim, dtype=torch.float64, requires_grad=True), randn(2, 3, dim)
    (gradient,) = torch.autograd.grad(steer(w, x0, y).energy.sum(), w)
    torch.testing.assert_close(gradient, -(y - x0).mT @ (x0 + y))


@pytest.mark.parametrize("adjoint", [False, True])
def test_gradients_pass_through_the_neural_ode(randn, adjoint):
    w, x0, y = (t.requires_grad_() for t in (randn(2, 2), randn(3, 2), randn(3, 2)))
    field = kn.VectorField(steer(w, x0, y), "identity")
    final = kn.NeuralODE(field, rtol=1e-9, atol=1e-11, adjoint=adjoint)(x0)
    # The end is y whatever the weights and the start.
    expected = (torch.zeros_like(w), torch.zeros_like(x0), torch.ones_like(y))
    found = torch.autograd.grad(final.sum(), [w, x0, y])
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-6)


def test_no_tensor_is_larger_than_the_pairs(randn):
    sizes = []

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    w, (x0, y) = randn(3, 3), randn(2, 5000, 3)
    with Record():
        steer(w, x0, y).bias(0.5)
    assert max(sizes) == x0.numel()


def test_one_bias_for_all_reaches_what_it_can(twisting, integrate, randn):
    w, x0, push = twisting(3), randn(4, 3), randn(3)
    y = integrate(w, lambda t: push * math.cos(5 * t), x0)
    plan = steer(w, x0, y, shared=True)
    assert torch.equal(plan.bias(0.4)[0], plan.bias(0.4)[3])
    assert (integrate(w, plan.bias, x0) - y).abs().max() < 1e-9
    other = kn.NeuralODE(kn.VectorField(plan, "identity"))(x0[:2])
    torch.testing.assert_close(other, y[:2], rtol=0, atol=1e-5)


def test_one_bias_for_all_agrees_with_the_stacked_system(twisting, integrate, randn):
    w, (x0, y), identity = twisting(3), randn(2, 5, 3), torch.eye(3, dtype=torch.float64)
    stacked = LinearSystem(lambda t: torch.block_diag(*[w(t)] * 5), identity.repeat(5, 1), 1.0)
    assert (stacked.rank, stacked.dim) == (3, 15)
    reference = stacked.control(x0.view(1, -1), y.view(1, -1), closest=True)
    with pytest.raises(kn.UnreachableError, match=r"Drop shared=True.*closest=True") as error:
        steer(w, x0, y, shared=True)
    assert error.value.distance == pytest.approx(float(reference.distance))
    plan = steer(w, x0, y, shared=True, closest=True)
    torch.testing.assert_close(integrate(w, plan.bias, x0), reference.reached.view(5, 3))
    torch.testing.assert_close(plan.energy, reference.energy.expand(5))


@pytest.mark.parametrize(("offset", "scale"), [(1e8, 1.0), (0.0, 1e-12)])
def test_neither_offset_nor_units_hide_an_unreachable_target(offset, scale):
    x0, y = torch.tensor([[[0.0], [1.0]], [[5.0], [6.01]]], dtype=torch.float64) * scale + offset
    with pytest.raises(kn.UnreachableError):
        steer([[0.0]], x0, y, shared=True)


def test_a_control_that_rounding_would_spoil_is_refused():
    with pytest.raises(kn.UnreachableError, match="ill-conditioned"):
        steer([[40.0]], [[1.0]], [[2.0]])
    with pytest.raises(kn.DivergenceError, match="outgrows"):
        steer([[1000.0]], [[1.0]], [[2.0]])
    with pytest.raises(kn.DivergenceError, match="Rescale"):
        steer([[0.0]], [[1e200]], [[0.0]])


@pytest.mark.parametrize("shared", [False, True])
def test_a_subset_keeps_its_pairs_biases(randn, shared):
    plan = steer(randn(2, 2), *randn(2, 5, 2), shared=shared, closest=True)
    for rows in ([3, 0], slice(1, 4), plan.x0[:, 0] > plan.x0[:, 0].median()):
        part = plan.subset(rows)
        torch.testing.assert_close(part.bias(0.2), plan.bias(0.2)[rows])
        torch.testing.assert_close(part.energy, plan.energy[rows])
        torch.testing.assert_close(replay(part), plan.reached[rows])
    assert len(plan.x0) == 5


def test_a_plan_is_an_ordinary_module_that_owns_its_numbers(randn):
    w, (x0, y) = randn(2, 2).requires_grad_(), randn(2, 3, 2)
    plan, other, goal = steer(w, x0, y), steer(w, y, x0), y.clone()
    with torch.no_grad():
        for tensor in (w, x0, y):
            tensor.zero_()
    other.load_state_dict(copy.deepcopy(plan).state_dict())
    torch.testing.assert_close(replay(other), goal)
    assert other.float().bias(0.1).dtype == torch.float32
    torch.testing.assert_close(replay(plan), goal)


def test_float32_stays_float32(twisting, randn):
    w, (x0, y) = twisting(3), randn(2, 4, 3).float()
    plan = steer(lambda t: w(t).float(), x0, y)
    assert {t.dtype for t in (plan.bias(0.5), plan.state(0.5), plan.energy)} == {torch.float32}
    torch.testing.assert_close(replay(plan), y, rtol=0, atol=1e-4)


def test_weights_may_be_lists_arrays_or_modules(randn):
    class Weight(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.turn = torch.nn.Parameter(torch.tensor([[0, 1], [-1, 0]], dtype=torch.float64))

        def forward(self, t):
            return t * self.turn

    module, (x0, y) = Weight(), randn(2, 3, 2)
    energy = steer(module, x0, y).energy
    assert torch.autograd.grad(energy.sum(), module.turn)[0].any()
    for w in (lambda t: [[0, t], [-t, 0]], lambda t: module(t).detach().numpy()):
        torch.testing.assert_close(steer(w, x0, y).energy, energy.detach())


W, X = torch.zeros(2, 2), torch.ones(3, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: steer(torch.zeros(2, 3), X, X), "square"),
        (lambda: steer(1.0, X, X), "one matrix"),
        (lambda: steer(W, X[0], X[0]), "one row for each"),
        (lambda: steer(W, X, X[:2]), "steer_samples"),
        (lambda: steer(W, X, X * torch.nan), "y holds NaN"),
        (lambda: steer(lambda t: W + torch.log(t - 0.2), X, X), "NaN or infinity between"),
        (lambda: steer(lambda t: W if t < 0.9 else X, X, X), "keep the shape"),
        (lambda: steer(W, X, X, t_final=0.0), "later than"),
        (lambda: steer(W, X, X, rtol=0.0), "positive"),
        (lambda: steer(W, X, X).bias(torch.ones(2)), "one number"),
        (lambda: steer(W, X, X).state(1.5), r"in \[0, 1\]"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(kn.InputError, match=message):
        call()


@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu(randn):
    w, (x0, y) = randn(3, 3), randn(2, 4, 3)
    plan = steer(w.cuda(), x0.cuda(), y.cuda())
    assert plan.bias(0.3).is_cuda
    torch.testing.assert_close(plan.bias(0.3).cpu(), steer(w, x0, y).bias(0.3))
    torch.testing.assert_close(replay(plan).cpu(), y)
