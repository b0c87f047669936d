"""Exact control under the features of torch, in half precision and at extreme scales."""

import pytest
import torch
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import kernode as kn
from kernode import controllability as kc
from kernode.errors import LimitError, UnsupportedError

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*deprecated")
F64 = {"dtype": torch.float64}
X = torch.tensor([[0.3, -1.1], [0.9, 0.2], [-0.7, 0.5]], **F64)
Y = X.flip(0, 1) * 1.7
W = torch.tensor([[0.3, 1.1], [-0.6, 0.2]], **F64)


def gaussian(w):
    identity = torch.eye(2).to(w)
    return kc.gaussian_control(w[0], identity, w[1], identity + w * w.mT)(0.3)[1]


CALLS = {
    "steer": lambda w: kn.steer(w, X.to(w), Y.to(w)).state(0.3),
    "static": lambda w: kc.static_control(w, X.to(w), Y.to(w)).bias(0.3),
    "samples": lambda w: kc.steer_samples(w, X.to(w), Y.to(w))[0].energy,
    "rank_one": lambda w: kc.LinearSystem(w * 0, w[:, :1], 1.0).distance(X.to(w), Y.to(w)),
    "adjoint": lambda w: kc.LinearSystem(w, None, 1.0).adjoint(X.to(w), 0.3),
    "extended": lambda w: kc.ExtendedFlow(w)(0.3, X.to(w).reshape(1, 6)),
    "gaussian": gaussian,
}


@pytest.fixture(params=CALLS)
def call(request):
    return CALLS[request.param]


def test_every_kind_of_derivative_agrees_with_differences(call):
    push = W.flip(0)
    right = (call(W + 1e-6 * push) - call(W - 1e-6 * push)) / 2e-6
    with forward_ad.dual_level():
        slopes = [forward_ad.unpack_dual(call(forward_ad.make_dual(W, push))).tangent]
    slopes += [(j(call)(W) * push).sum((-2, -1)) for j in (torch.func.jacfwd, torch.func.jacrev)]
    saving = torch.autograd.functional.jvp(
        lambda w: checkpoint(call, w, use_reentrant=False), W, push
    )
    torch.testing.assert_close([*slopes, saving[1]], [right] * 4, rtol=1e-6, atol=1e-7)


def test_forward_mode_of_a_large_system_at_rest():
    zero, push = torch.zeros(32, 32, **F64), torch.randn(32, 32, **F64)

    def slope(w):
        return torch.func.jvp(lambda v: kc.LinearSystem(v, None, 1.0).resolvent(), (w,), (push,))[1]

    torch.testing.assert_close(torch.func.jvp(slope, (zero,), (push,))[1], push @ push)


def test_autocast_and_half_precision(call):
    jacobian = torch.func.jacrev(call)
    with torch.autocast("cpu", torch.bfloat16):
        got, slope = call(W.float()), jacobian(W.float())
    torch.testing.assert_close([got, slope], [call(W.float()), jacobian(W.float())])
    torch.testing.assert_close(call(W.half()), call(W).half(), rtol=5e-3, atol=5e-3)


def test_autocast_does_not_reach_a_weight_function():
    def weight(t):
        return W.float() @ W.float() * t.float()

    with torch.autocast("cpu", torch.bfloat16):
        got = kc.replay(kn.steer(weight, X, Y))
    torch.testing.assert_close(got, Y, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    "function",
    [
        *CALLS.values(),
        lambda w: kc.couple(w, Y).target,
        lambda w: kc.replay(kn.steer(w, X, Y)),
    ],
)
def test_recording_and_vmap_are_refused(function):
    with pytest.raises(UnsupportedError, match="beforehand"):
        torch.jit.trace(function, W)
    with pytest.raises(UnsupportedError, match="beforehand"):
        torch.vmap(function)(torch.stack([W, 2 * W]))


def test_compiled_code_may_steer():
    compiled = torch.compile(CALLS["steer"], backend="eager")
    for w in (W, 2 * W):
        torch.testing.assert_close(compiled(w), CALLS["steer"](w))


def test_a_plan_is_differentiable_in_time_and_a_horizon_is_refused():
    plan, t = kn.steer(W, X, Y), torch.tensor(0.4, **F64)
    velocity = plan.state(t) @ W.mT + plan.bias(t)
    for jacobian in (torch.func.jacfwd, torch.func.jacrev):
        torch.testing.assert_close(jacobian(plan.state)(t), velocity)
    with pytest.raises(UnsupportedError, match="Python number"):
        torch.jit.trace(lambda time: plan.bias(time), t)
    with pytest.raises(UnsupportedError, match="t_final"):
        kn.steer(W, X, Y, t.requires_grad_())


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_reach_is_judged_at_any_scale(scale):
    system = kc.LinearSystem(W * 0, [[1.0], [0.0]], 1.0)
    torch.testing.assert_close(system.distance(X * scale, Y * scale) / scale, (X - Y)[:, 1].abs())
    assert not system.reachable(X * scale, Y * scale).any()
    with pytest.raises(kn.UnreachableError):
        kn.steer(W, X * scale, Y * scale, shared=True)
    identity = torch.eye(2, **F64)
    control = kc.gaussian_control(X[0], scale * identity, X[0], 4 * scale * identity)
    torch.testing.assert_close(control.map, 2 * identity)


def test_half_precision_keeps_a_weak_coupling():
    A, B = torch.tensor([[1.0, 0.03], [0.0, 1.0]]), torch.tensor([[0.0], [1.0]])
    assert kc.LinearSystem(A.bfloat16(), B.bfloat16(), 1.0).controllable


def test_a_function_in_half_precision_is_followed_closely():
    A = torch.tensor([[0.0, 64.0], [-64.0, 0.0]])
    got = kc.LinearSystem(lambda t: A.half(), None, 4.0).resolvent()
    torch.testing.assert_close(got, torch.matrix_exp(4 * A.double()).half(), rtol=0, atol=2e-3)


def test_absurd_sizes_are_refused():
    with pytest.raises(LimitError, match="limit is 2,000"):
        kc.LinearSystem(torch.zeros(2001, 2001), None, 1.0)
    with pytest.raises(LimitError, match="GiB"):
        kc.LinearSystem(torch.zeros(1000, 1000), None, 1.0, knots=torch.linspace(0, 1, 10**4))
