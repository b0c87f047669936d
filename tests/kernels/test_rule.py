"""The choice of backend, and the features of torch that the kernels must not break."""

import copy
import sys
import weakref
from contextlib import nullcontext

import pytest
import torch
from torch.autograd import forward_ad
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint
from torch.utils.hooks import RemovableHandle

import kernode as kn
from kernode.kernels import BACKENDS, compiled, rule
from kernode.training.flows import ParticleFlow
from kernode.training.module_space import ModuleSpace

F64 = torch.float64
EXACT = {"rtol": 1e-12, "atol": 1e-12}


@pytest.fixture
def inputs():
    shapes = (5, 2), (2, 2, 2), (2, 2)
    return tuple(torch.randn(shape, dtype=F64, requires_grad=True) for shape in shapes)


@pytest.fixture
def keen(monkeypatch):
    """Make ``auto`` take the kernels wherever they apply."""
    monkeypatch.setattr(rule, "_LEAST_SAVING_SECONDS", -1.0)


def network(w, b, backend, steps=3):
    field = kn.VectorField(kn.PiecewiseControl(w, b, [0, 0.5, 1]))
    return kn.ResNet(field, steps=steps, backend=backend)


def flow(backend, steps=3):
    return lambda x, w, b: network(w, b, backend, steps)(x)


def is_fused(y):
    nodes = [y.grad_fn]
    for node in nodes:
        nodes += [parent for parent, _ in node.next_functions[:1] if parent]
    return any("FusedSteps" in node.name() for node in nodes)


def hooked(field):
    field.register_forward_hook(lambda _module, _arguments, velocity: velocity / 2)
    return field


def zero_field(dim, *batch):
    return kn.VectorField(kn.ConstantControl(torch.zeros(*batch, dim, dim), torch.zeros(dim)))


@pytest.mark.parametrize(
    ("samples", "dim", "steps", "expected"),
    [(5, 2, 3, False), (333, 2, 512, True), (1000, 256, 40, False)],
)
def test_auto_chooses_by_size_from_the_first_call(samples, dim, steps, expected):
    x = torch.zeros(samples, dim, dtype=F64, requires_grad=True)
    assert [is_fused(kn.ResNet(zero_field(dim), steps=steps)(x)) for _ in range(2)] == [
        expected
    ] * 2


@pytest.mark.parametrize(
    ("width", "steps", "expected"), [(8, 1, False), (8, 10, True), (128, 10, True), (600, 2, False)]
)
def test_auto_leaves_wide_networks_to_blas(width, steps, expected):
    model = kn.ResNet(kn.MLPField(2, width).double(), steps=steps)
    assert is_fused(model(torch.zeros(64, 2, dtype=F64))) == expected


class Shifted(kn.MLPField):
    def forward(self, t, x):
        return super().forward(t, x) + 1


@pytest.mark.usefixtures("keen")
@pytest.mark.parametrize("method", ["rk4", "dopri5"])
@pytest.mark.parametrize(
    "change",
    [
        lambda field: setattr(field, "__class__", Shifted),
        hooked,
        lambda field: hooked(field.layers[0]),
        lambda field: prune.l1_unstructured(field.layers[0], "weight", 0.5),
        lambda field: parametrizations.orthogonal(field.layers[1]),
        lambda field: setattr(field.layers[1], "bias", None),
        lambda field: setattr(field, "activation", torch.sin),
        lambda field: torch.nn.modules.module.register_module_forward_hook(lambda *_: None),
    ],
)
def test_a_changed_network_is_obeyed(inputs, change, method):
    field, x = kn.MLPField(2, 4, 1).double(), inputs[0]
    handle, steps = change(field), 2 if method == "rk4" else None
    auto, plain, fused = (
        kn.NeuralODE(field, 0.1, method=method, steps=steps, backend=backend)
        for backend in ("auto", "torch", "fused")
    )
    with handle if isinstance(handle, RemovableHandle) else nullcontext():
        assert torch.equal(auto(x), plain(x))
        with pytest.raises(kn.InputError, match="backend='fused' cannot run here"):
            fused(x)


@pytest.mark.parametrize("pieces", [1, 3])
def test_a_network_in_training_is_fused(inputs, pieces):
    space = ModuleSpace(kn.MLPField(2, 4, 1, time_dependent=True).double(), pieces)
    parameters, found = torch.randn(1, space.size, dtype=F64, requires_grad=True), []
    for backend in ("fused", "torch"):
        y = ParticleFlow(steps=4, method="rk4", backend=backend).advance(
            space, parameters, inputs[0]
        )
        found.append([y, *torch.autograd.grad(y.square().sum(), parameters)])
    assert_close(*found, **EXACT)


def test_second_derivatives_of_a_driven_network(inputs):
    field = kn.MLPField(2, 3, 1, inputs=1, time_dependent=True, linear=True).double()
    model = kn.NeuralODE(field, method="midpoint", steps=2, backend="fused")

    def path(x, u):
        return model.trajectory(x, [0.2, 1.0], kn.Signal([0, 0.7, 1], u, "linear")).states

    given = inputs[0], torch.randn(3, 1, dtype=F64, requires_grad=True)
    assert torch.autograd.gradgradcheck(path, given, fast_mode=True)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("steps", [3, 20, 60])
def test_a_recomputed_forward_pass_keeps_its_backend(inputs, steps, reentrant):
    x, w, b = inputs
    model, outputs = network(w, b, "auto", steps), []
    model.register_forward_hook(lambda _module, _arguments, y: outputs.append(y.detach()))
    for _ in range(4):
        checkpoint(model, x, use_reentrant=reentrant).sum().backward()
    assert all(torch.equal(y, outputs[0]) for y in outputs)
    assert_close(w.grad / 4, torch.autograd.grad(flow("torch", steps)(*inputs).sum(), w)[0])


@pytest.mark.usefixtures("keen")
@pytest.mark.parametrize("fault", ["import", "forward_kernel", "reverse_kernel"])
def test_a_broken_numba_leaves_the_torch_loop(inputs, monkeypatch, fault):
    def fail(*_):
        raise RuntimeError("no target")

    monkeypatch.setattr(rule, "_failure", rule._failure.__wrapped__)
    if fault == "import":
        monkeypatch.setitem(sys.modules, "kernode.kernels.flow.autograd", None)
    else:
        monkeypatch.setattr(f"kernode.kernels.flow.kernels.{fault}", fail)
    with pytest.warns(RuntimeWarning, match="Numba cannot compile"):
        assert torch.equal(flow("auto")(*inputs), flow("torch")(*inputs))
    with pytest.raises(kn.InputError, match=r"Numba cannot compile.*Use backend='auto'"):
        flow("fused")(*inputs)


@pytest.mark.usefixtures("keen")
def test_a_torch_without_the_private_names_takes_the_torch_loop(inputs, monkeypatch):
    monkeypatch.setattr("kernode.numerics._private", lambda _: None)
    assert not is_fused(flow("auto")(*inputs))


def test_unknown_backend(inputs):
    with pytest.raises(kn.InputError, match="Did you mean 'fused'"):
        network(*inputs[1:], "fuse")


class Slow(kn.VectorField):
    def velocity(self, x, w, b):
        return super().velocity(x, w, b) / 2


class Halved(kn.VectorField):
    def forward(self, t, x):
        return super().forward(t, x) / 2


class Doubled(kn.ConstantControl):
    def forward(self, t):
        return 2 * self.w, 2 * self.b


def patched(field):
    field.velocity = lambda *arguments: kn.VectorField.velocity(field, *arguments) / 2
    return field


def doubling(control):
    control.register_forward_hook(lambda _module, _arguments, out: (2 * out[0], 2 * out[1]))
    return control


@pytest.mark.usefixtures("keen")
@pytest.mark.parametrize(
    "halved",
    [
        Slow,
        Halved,
        lambda control: hooked(kn.VectorField(control)),
        lambda control: patched(kn.VectorField(control)),
        lambda control: kn.VectorField(control, lambda z: z.tanh() / 2),
    ],
)
def test_a_changed_field_is_obeyed(inputs, halved):
    x, w, b = inputs
    field = halved(kn.PiecewiseControl(w, b, torch.tensor([0, 0.6, 2])))
    plain = kn.VectorField(kn.PiecewiseControl(w, b, [0, 0.3, 1]))
    expected = kn.ResNet(plain, 1.0, 10)(x)
    assert_close(kn.ResNet(field, 2.0, 10)(x), expected, **EXACT)
    assert_close(kn.NeuralODE(field, 2.0, method="euler", steps=10)(x), expected, **EXACT)
    with pytest.raises(kn.InputError, match="backend='fused' cannot run here"):
        kn.ResNet(field, backend="fused")(x)


@pytest.mark.usefixtures("keen")
@pytest.mark.parametrize(
    "doubled",
    [
        Doubled,
        lambda w, b: doubling(kn.ConstantControl(w, b)),
        lambda w, b: kn.FunctionControl(lambda _: 2 * w, lambda _: 2 * b),
    ],
)
def test_a_changed_control_is_obeyed(inputs, doubled):
    x, w, b = inputs
    found = kn.ResNet(kn.VectorField(doubled(w, b)), steps=4)(x)
    expected = kn.ResNet(kn.VectorField(kn.ConstantControl(2 * w, 2 * b)), steps=4)(x)
    assert is_fused(expected)
    assert_close(found, expected, **EXACT)


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (torch.ones(3, 2, device="meta"), "meta"),
        (torch.ones(3, 2).as_subclass(type("Tagged", (torch.Tensor,), {})), "subclass"),
    ],
)
def test_fused_names_what_it_cannot_do(x, cause):
    with pytest.raises(kn.InputError, match=cause):
        kn.ResNet(zero_field(x.shape[1]), backend="fused")(x)


@pytest.mark.parametrize("shape", [(1, 2, 2), (2, 1, 1), (4, 2, 2, 2)])
def test_replaced_weights_are_not_read_out_of_bounds(inputs, shape):
    x, w, b = inputs
    model = network(w, b, "fused")
    model.field.control.w = torch.ones(shape, dtype=F64)
    with pytest.raises(kn.InputError, match="changed shape"):
        model(x)


def test_first_and_second_derivatives(inputs):
    assert torch.autograd.gradcheck(flow("fused"), inputs, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(flow("fused"), inputs)


def hessian(run, x, w, b):
    return torch.autograd.functional.hessian(lambda w: run(x, w, b).square().sum(), w)


def dual(run, x, w, b):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(run(x, forward_ad.make_dual(w, w.detach()), b)).tangent


def checkpointed(run, *inputs):
    return torch.autograd.grad(checkpoint(run, *inputs, use_reentrant=False).sum(), inputs)


def inferred(run, *inputs):
    with torch.inference_mode():
        return run(*inputs)


@pytest.mark.usefixtures("keen")
@pytest.mark.parametrize(
    "use",
    [
        hessian,
        dual,
        checkpointed,
        inferred,
        lambda run, x, w, b: torch.func.jacrev(run, argnums=1)(x, w, b),
        lambda run, x, w, b: torch.func.jacfwd(run, argnums=2)(x, w, b),
        lambda run, x, w, b: torch.vmap(run, (None, 0, None))(x, torch.stack([w, -w]), b),
        lambda run, *inputs: torch.autograd.functional.jacobian(run, inputs, vectorize=True),
    ],
)
def test_autograd_features_work_under_auto(inputs, use):
    assert_close(use(flow("auto"), *inputs), use(flow("torch"), *inputs), **EXACT)


@pytest.mark.usefixtures("keen")
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "trace",
    [
        lambda model, x: torch.compile(model, backend="eager"),
        lambda model, x: torch.export.export(model, (x,)).module(),
        lambda model, x: torch.jit.trace(lambda x: model(x), x),
        lambda model, x: copy.deepcopy(model),
    ],
)
def test_traced_models_follow_new_inputs(inputs, trace):
    x, w, b = (tensor.detach() for tensor in inputs)
    traced = trace(network(w, b, "auto"), x)
    assert_close(traced(x + 1), network(w, b, "torch")(x + 1), **EXACT)


def test_a_weight_changed_before_the_reverse_pass_is_noticed(inputs):
    y = flow("fused")(*inputs)
    with torch.no_grad():
        inputs[1].mul_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        y.sum().backward()


class Watch(TorchDispatchMode):
    """Records the devices of new tensors, and the most that are alive at once."""

    def __init__(self):
        super().__init__()
        self.devices, self.alive, self.most = set(), weakref.WeakValueDictionary(), 0

    def __torch_dispatch__(self, function, _types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.devices.add(result.device.type)
            self.alive[id(result)] = result
            self.most = max(self.most, len(self.alive))
        return result


@pytest.mark.parametrize("kind", [kn.PiecewiseControl, kn.PiecewiseLinearControl])
def test_torch_loop_stays_on_its_device_and_frees_its_layers(kind):
    w, b, x = (torch.empty(shape, device="meta") for shape in ((3, 2, 2), (3, 2), (5, 2)))
    field = kn.VectorField(kind(w, b, torch.linspace(0, 1, 3 + kind.stepwise)))
    watches = Watch(), Watch()
    for watch, steps in zip(watches, (12, 48), strict=True):
        # Reading a meta tensor's value raises, so this also shows that the host never waits.
        with watch:
            kn.ResNet(field, steps=steps)(x)
    assert watches[0].devices == watches[1].devices == {"meta"}
    assert watches[0].most == watches[1].most


@pytest.fixture
def compile_with(monkeypatch):
    """Swap torch.compile's code generator, which takes most of a minute to start."""
    original = torch.compile

    def swap(backend):
        monkeypatch.setattr(torch, "compile", lambda step: original(step, backend=backend))
        compiled.cache_clear()
        torch.compiler.reset()

    yield swap
    compiled.cache_clear()


def test_compile_backend_traces_one_step_for_any_number_of_steps(inputs, compile_with):
    graphs = []
    compile_with(lambda graph, _examples: graphs.append(graph) or graph)
    counts = []
    for steps in (4, 7, 30):
        found, expected = flow("compile", steps)(*inputs), flow("torch", steps)(*inputs)
        assert_close(found, expected, **EXACT)
        assert_close(*(torch.autograd.grad(y.sum(), inputs) for y in (found, expected)), **EXACT)
        counts.append(len(graphs))
    assert 0 < counts[0] == counts[-1]


def test_compile_backend_explains_a_failure(inputs, compile_with):
    def broken(_graph, _examples):
        raise RuntimeError("no compiler")

    compile_with(broken)
    with pytest.raises(kn.InputError, match=r"backend='compile' failed.*C\+\+"):
        flow("compile")(*inputs)


@pytest.mark.cuda
@pytest.mark.parametrize("backend", sorted(set(BACKENDS) - {"fused"}))
def test_cuda_matches_the_cpu(inputs, backend):
    found = flow(backend)(*(tensor.cuda() for tensor in inputs))
    assert_close(found.cpu(), flow("fused")(*inputs), **EXACT)
