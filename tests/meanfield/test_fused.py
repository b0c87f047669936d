import math
import subprocess
import sys
import tracemalloc

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.autograd import forward_ad

import kernode as kn
from kernode.dynamics import ACTIVATIONS
from kernode.errors import InputError
from kernode.kernels import threads as fused_threads
from kernode.kernels.compile import compiled
from kernode.kernels.density import autograd as fused_autograd
from kernode.meanfield import BOUNDARIES, Grid, MeanFieldSolver, marching, mass

LINE = Grid([-1], [1], 21)
# Each pair is two compiled kernels. More axes than two only repeat the first axis's code.
KERNELS = [("upwind", 1), ("muscl", 1), ("weno5", 1), ("upwind", 2), ("muscl", 2), ("weno5", 3)]


def assert_agree(found, expected, tolerance=1e-12):
    for ours, theirs in zip(found, expected, strict=True):
        assert torch.equal(ours.isnan(), theirs.isnan())
        ours, theirs = ours.nan_to_num(), theirs.nan_to_num()
        assert (ours - theirs).abs().max() <= tolerance * theirs.abs().max()


def results(field, grid, density, inputs, backend, **options):
    """Return the solution, and the gradient of a fixed rough function of it as one vector."""
    moved, outflow, _ = MeanFieldSolver(field, grid, backend=backend, **options).solve(density)
    weights = torch.arange(moved.numel()).sin().view_as(moved).to(moved)
    gradients = torch.autograd.grad((moved * weights).sum() + outflow.sum(), inputs)
    return [moved, outflow, torch.cat([gradient.flatten() for gradient in gradients])]


def compare(field, grid, density, inputs, tolerance=1e-12, **options):
    both = (results(field, grid, density, inputs, name, **options) for name in ("fused", "torch"))
    assert_agree(*both, tolerance)


def random_field(dim=1, controls=3, activation="tanh"):
    w, b = torch.randn(controls, 2, dim, dim), torch.randn(controls, 2, dim)
    control = kn.PiecewiseControl(nn.Parameter(w), nn.Parameter(b), [0, 0.1, 1])
    return kn.VectorField(control, activation)


@pytest.fixture
def kernel_calls(monkeypatch):
    calls, run_tasks = [], fused_autograd.run_tasks
    monkeypatch.setattr(fused_autograd, "run_tasks", lambda *a: calls.append(run_tasks(*a)))
    return calls


@pytest.mark.parametrize(("scheme", "dim"), KERNELS)
@settings(max_examples=12)
@given(
    sizes=st.lists(st.integers(1, 40), min_size=3, max_size=3),
    boundary=st.sampled_from(BOUNDARIES),
    activation=st.sampled_from(list(ACTIVATIONS)),
    classes=st.sampled_from([1, 2, 11]),
    seed=st.integers(0, 1000),
)
def test_values_and_gradients_match_torch(scheme, dim, sizes, boundary, activation, classes, seed):
    torch.manual_seed(seed)
    cells = [math.ceil(size / dim**2) for size in sizes[:dim]]
    field, grid = random_field(dim, 2, activation), Grid([-1] * dim, [1] * dim, cells)
    # Empty cells put the limiters on their ties.
    density = torch.randn(classes, *cells).relu().requires_grad_()
    inputs = [density, *field.parameters()]
    compare(field, grid, density, inputs, t_final=0.25, scheme=scheme, boundary=boundary)


@settings(max_examples=30)
@given(
    cells=st.integers(1, 90),
    boundary=st.sampled_from(["outflow", "wall"]),
    steps=st.integers(140, 150),
    seed=st.integers(0, 1000),
)
def test_long_upwind_runs_match_torch_wherever_the_flow_turns(cells, boundary, steps, seed):
    torch.manual_seed(seed)
    # Sources, ends and still faces in any order, up to the CFL limit.
    speeds = torch.randint(-2, 3, (2, cells + 1, 1)) * steps / 4
    grid, density = Grid([0], [cells], cells), torch.randn(3, cells).relu()
    inputs = kn.Signal([0.0, 0.5], speeds[..., 0] * torch.tensor([[0.05], [1.0]]))
    found, expected = (
        MeanFieldSolver(
            lambda t, x, u: u[x.round().long().clamp(0, cells)],
            grid,
            steps=steps + steps % 2,
            boundary=boundary,
            backend=backend,
        ).solve(density, inputs)
        for backend in ("fused", "torch")
    )
    assert_agree(found, expected)
    assert found.density.min() >= 0


@pytest.mark.parametrize(("steps", "checkpoint"), [(None, None), (9, None), (None, True)])
def test_every_kind_of_control_matches_torch(make_control, scheme, steps, checkpoint):
    w, b = torch.randn(3, 2, 1, 1, requires_grad=True), torch.randn(2, 1, requires_grad=True)
    field, density = kn.VectorField(make_control(w, b)), torch.rand(3, 9, requires_grad=True)
    options = {"scheme": scheme, "steps": steps, "checkpoint": checkpoint, "paired": True}
    compare(field, Grid([-3], [3], 9), density, [w, b, density], **options)


def test_a_custom_activation_gets_its_own_gradient():
    field = random_field(activation=nn.PReLU())
    compare(field, LINE, torch.rand(21), list(field.parameters()), scheme="muscl", checkpoint=True)


def test_the_gradient_at_rest_matches_torch(constant, scheme):
    w, b = torch.zeros((), requires_grad=True), torch.zeros((), requires_grad=True)
    compare(constant(w, b, "tanh"), LINE, torch.randn(21).relu(), [w, b], scheme=scheme)


def test_float32_matches_torch():
    field = random_field().float()
    compare(field, LINE, torch.rand(21).float(), list(field.parameters()), tolerance=1e-5)


def test_a_long_solve_matches_torch_and_keeps_its_mass(constant, scheme, boundary):
    grid, density = Grid([-1], [1], 203), torch.randn(203).relu()
    field = constant([0.4, -2.0], 0.3, "tanh")

    def solve(t_final, backend):
        solver = MeanFieldSolver(field, grid, t_final, scheme, boundary=boundary, backend=backend)
        return solver.solve(density)

    assert_agree(solve(0.5, "fused")[:1], solve(0.5, "torch")[:1])
    moved, outflow, steps = solve(50.0, "fused")
    assert steps.min() > 1000 and moved.min() >= 0
    assert ((mass(grid, moved) + outflow) / mass(grid, density) - 1).abs().max() < 1e-12


def test_gradcheck_and_second_derivatives(scheme):
    def solve(w, b, density):
        field = kn.VectorField(kn.PiecewiseControl(w, b, [0, 0.4, 1]))
        return MeanFieldSolver(field, Grid([-3], [3], 6), scheme=scheme, backend="fused")(density)

    inputs = [torch.rand(shape, requires_grad=True) for shape in ((2, 1, 1), (2, 1), (6,))]
    assert torch.autograd.gradcheck(solve, inputs)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


def test_a_forward_mode_tangent_is_not_dropped(constant):
    tangents = []
    for backend in ("fused", "torch"):
        with forward_ad.dual_level():
            field = constant(0.3, forward_ad.make_dual(torch.tensor(0.2), torch.tensor(1.0)))
            moved = MeanFieldSolver(field, LINE, backend=backend)(torch.arange(21.0))
            tangents.append([forward_ad.unpack_dual(moved).tangent])
    assert_agree(*tangents)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_nan_spoils_its_own_density_and_no_other(scheme, bad):
    field, density = random_field(controls=4), torch.rand(4, 21)
    field.control.b.data[2, 1], density[0, 7] = bad, bad
    options = {"scheme": scheme, "paired": True, "on_divergence": "nan"}
    inputs = [density.requires_grad_()]
    moved, outflow, gradient = results(field, LINE, density, inputs, "fused", **options)
    expected = results(field, LINE, density, inputs, "torch", **options)
    assert moved[::2].isnan().all() and moved[1::2].isfinite().all()
    assert_agree([moved, outflow], expected[:2])
    assert_agree([gradient.view(4, 21)[1::2]], [expected[2].view(4, 21)[1::2]])


def test_results_depend_on_neither_threads_nor_batch(monkeypatch, scheme):
    field, density, found = random_field(controls=5), torch.rand(11, 21), []
    monkeypatch.setattr(fused_threads, "_SMALLEST_SHARE_SECONDS", 1e-9)
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        found.append(results(field, LINE, density, [field.control.w], "fused", scheme=scheme))
    assert_agree(*found, tolerance=0)
    control = kn.PiecewiseControl(field.control.w[3], field.control.b[3], [0, 0.1, 1])
    alone = MeanFieldSolver(kn.VectorField(control), LINE, scheme=scheme, backend="fused")
    assert torch.equal(alone(density[4]), found[0][0][3, 4])


def kernel_bytes(constant, steps, gradients):
    """Return the peak of NumPy's memory, which holds the kernels' scratch and tape."""
    b = torch.tensor(0.01, requires_grad=gradients)
    solver = MeanFieldSolver(constant(0.0, b), Grid([0], [1], 2000), steps=steps, backend="fused")

    def solve():
        moved = solver(torch.ones(2000))
        return torch.autograd.grad(moved.sum(), b) if gradients else moved

    solve()  # It may compile.
    tracemalloc.start()
    solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def test_memory_is_flat_without_gradients_and_grows_as_a_root_with_them(constant):
    assert kernel_bytes(constant, 10_000, False) <= 1.05 * kernel_bytes(constant, 100, False)
    assert kernel_bytes(constant, 10_000, True) <= 2.1 * kernel_bytes(constant, 2500, True)


def test_auto_fuses_one_large_solve_at_once(constant, kernel_calls):
    MeanFieldSolver(constant(0.5, 0.1), LINE, steps=100)(torch.ones(21))
    assert kernel_calls


def test_a_small_solve_does_not_import_numba():
    code = (
        "import sys, torch, kernode as kn;"
        "field = kn.VectorField(kn.ConstantControl(torch.eye(1), torch.ones(1)));"
        "kn.MeanFieldSolver(field, kn.Grid([0], [3], 30))(torch.ones(30));"
        "print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_fused_names_its_obstacle_where_auto_falls_back(constant, kernel_calls):
    solver, density = MeanFieldSolver(constant(0.5, 0.1), LINE, steps=100), torch.ones(21)
    torch.func.jacrev(solver)(density)
    assert not kernel_calls
    solver.backend = "fused"
    with pytest.raises(InputError, match=r"transforming.*'auto'"):
        torch.func.jacrev(solver)(density)


def test_chunks_change_nothing(monkeypatch):
    field, density = random_field(controls=5), torch.rand(3, 21)
    whole = results(field, LINE, density, [field.control.w], "fused")
    monkeypatch.setattr(marching, "_FUSED_CHUNK", 44)
    assert_agree(results(field, LINE, density, [field.control.w], "fused"), whole)


def test_compile_traces_a_step_and_not_the_loop(monkeypatch, constant):
    graphs, original = [], torch.compile

    def keep(graph, _examples):
        graphs.append(graph)
        return graph

    # The real code generator takes most of a minute to start.
    monkeypatch.setattr(torch, "compile", lambda step: original(step, backend=keep))
    compiled.cache_clear()
    field, density = constant(0.5, 0.1), torch.rand(21)
    found = [
        [MeanFieldSolver(field, LINE, steps=steps, backend=name)(density) for steps in (10, 30)]
        for name in ("compile", "torch")
    ]
    compiled.cache_clear()
    assert_agree(*found)
    assert 1 <= len(graphs) <= 2
