import copy
import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import kernode as kn
from kernode.dynamics import ACTIVATIONS
from kernode.errors import InputError, LimitError
from kernode.meanfield import BOUNDARIES, Grid, MeanFieldSolver, marching, mass
from kernode.meanfield.mesh import Mesh
from kernode.meanfield.problem import Problem
from kernode.meanfield.readers import reader_for
from kernode.meanfield.schemes import SCHEMES_BY_NAME
from kernode.meanfield.timeline import Timeline

LINE = Grid([-1], [1], [8])


@given(
    cells=st.lists(st.integers(1, 6), min_size=1, max_size=3),
    boundary=st.sampled_from(BOUNDARIES),
    activation=st.sampled_from(list(ACTIVATIONS)),
    at_limit=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_rough_densities_keep_their_mass_and_their_sign(
    scheme, cells, boundary, activation, at_limit, seed
):
    torch.manual_seed(seed)
    dim, cfl = len(cells), SCHEMES_BY_NAME[scheme].cfl_limit if at_limit else None
    field = kn.VectorField(
        kn.ConstantControl(torch.randn(2, dim, dim), torch.randn(dim)), activation
    )
    grid, density = Grid([-1] * dim, [1] * dim, cells), torch.randn(2, *cells).relu() ** 3
    solution = MeanFieldSolver(field, grid, 0.5, scheme, boundary=boundary, cfl=cfl).solve(density)
    assert solution.density.min() >= 0 and solution.outflow.min() >= 0
    assert boundary == "outflow" or not solution.outflow.any()
    balance = mass(grid, solution.density) + solution.outflow - mass(grid, density)
    assert (balance.abs() <= 1e-12 * mass(grid, density)).all()


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-14), (torch.float32, 1e-5)])
def test_mass_does_not_drift_over_many_steps(constant, dtype, tolerance):
    grid, density = Grid([0], [1], [50]), torch.rand(50, dtype=dtype)
    moved = MeanFieldSolver(constant(0.0, 0.37), grid, steps=5000, boundary="periodic")(density)
    assert moved.dtype == dtype
    assert abs(moved.sum() / density.sum() - 1) < tolerance


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_units_of_the_density_do_not_matter(constant, scheme, scale):
    solver, density = MeanFieldSolver(constant(0.5, 0.2), LINE, scheme=scheme), torch.rand(8)
    torch.testing.assert_close(solver(density * scale) / scale, solver(density))


def test_controls_and_densities_form_an_outer_product(constant, scheme):
    w, density = torch.randn(2, 3), torch.rand(4, 2, 8)
    solution = MeanFieldSolver(constant(w, 0.1), LINE, scheme=scheme).solve(density)
    assert [part.shape for part in solution] == [(2, 3, 4, 2, 8), (2, 3, 4, 2), (2, 3)]
    alone = MeanFieldSolver(constant(w[1, 2], 0.1), LINE, scheme=scheme)(density[3, 0])
    torch.testing.assert_close(solution.density[1, 2, 3, 0], alone)


@pytest.mark.parametrize("classes", [(), (2,)])
def test_paired_gives_each_control_its_own_density(make_control, classes):
    field = kn.VectorField(make_control(torch.randn(3, 2, 1, 1), torch.randn(3, 2, 1)))
    density = torch.rand(3, *classes, 8)
    outer = MeanFieldSolver(field, LINE)(density)
    paired = MeanFieldSolver(field, LINE, paired=True)
    torch.testing.assert_close(paired(density), outer[range(3), range(3)])
    with pytest.raises(InputError, match="paired"):
        paired(torch.rand(8))


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("chunk", [18, 54])
def test_chunks_change_nothing(make_control, monkeypatch, paired, chunk):
    w, b = torch.randn(5, 2, 1, 1, requires_grad=True), torch.randn(5, 2, 1)
    b[1] = math.nan
    field = kn.VectorField(make_control(w, b))
    solver = MeanFieldSolver(field, LINE, paired=paired, on_divergence="nan")
    density, results = torch.rand(5, 3, 8) if paired else torch.rand(3, 8), []
    for _ in range(2):
        moved = solver(density)
        results.append([moved, *torch.autograd.grad(moved.nan_to_num().square().sum(), w)])
        monkeypatch.setattr(marching, "_CPU_CHUNK", chunk)
    torch.testing.assert_close(*results, equal_nan=True)


def test_empty_batches_give_empty_results(constant):
    assert MeanFieldSolver(constant([], []), LINE)(torch.ones(8)).shape == (0, 8)
    assert MeanFieldSolver(constant(1.0, 0.0), LINE).solve(torch.ones(0, 8)).outflow.shape == (0,)


def test_a_trajectory_passes_through_the_solutions(make_control, scheme):
    field = kn.VectorField(make_control(torch.randn(2, 2, 1, 1), torch.randn(2, 2, 1)))
    density = torch.rand(8)
    times, states = MeanFieldSolver(field, LINE, scheme=scheme, steps=20).trajectory(density)
    torch.testing.assert_close(times, torch.linspace(0, 1, 11))
    torch.testing.assert_close(states[0], density.expand(2, 8))
    torch.testing.assert_close(states[3], MeanFieldSolver(field, LINE, 0.3, scheme, 6)(density))
    rest = MeanFieldSolver(field, LINE, 1.0, scheme, 14, t_start=0.3, paired=True)
    torch.testing.assert_close(states[-1], rest(states[3]), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("steps", [None, 13])
def test_a_trajectory_lands_on_any_time(constant, steps):
    grid, times = Grid([-20], [20], [200]), [-0.95, -0.123, 0.4]
    solver = MeanFieldSolver(constant(0.0, 1.0), grid, 1.0, steps=steps, t_start=-1.0)
    states = solver.trajectory(torch.eye(200)[100], times).states
    torch.testing.assert_close(states @ grid.centres(0), torch.tensor(times) + 1.1)


def test_face_velocities_are_not_recomputed_at_each_step(constant):
    calls = []

    def activation(z):
        calls.append(z.shape)
        return z

    with torch.no_grad():
        MeanFieldSolver(constant(0.5, 0.1, activation), LINE, steps=200)(torch.ones(8))
    assert len(calls) == 4  # Two to see that it is not random, one to plan, and one to step.


@pytest.mark.parametrize(
    ("scheme", "boundary", "steps"),
    [
        ("upwind", "wall", 2),
        ("upwind", "periodic", None),
        ("muscl", "outflow", None),
        ("weno5", "outflow", 1),
    ],
)
def test_the_loops_read_no_values_and_keep_to_the_device(make_control, scheme, boundary, steps):
    w = torch.randn(2, 2, 2, 2) * torch.tensor([0.1, 1.0]).view(2, 1, 1, 1)
    field = kn.VectorField(make_control(w.requires_grad_(), torch.zeros(2, 2)))
    grid, density = Grid([-9, -9], [9, 9], 4), torch.ones(1, 3, 4, 4)
    method = SCHEMES_BY_NAME[scheme]
    solver = MeanFieldSolver(field, grid, 1.0, scheme, steps, boundary=boundary)
    motion = solver._bind(density, None)

    def problem_on(device):
        timeline = Timeline((0.0, 1.0), motion.knots, None)
        reader = reader_for(motion, Mesh(grid, boundary, density.to(device)), timeline, half=False)
        return Problem(reader, timeline, method, method.cfl)

    # Meta tensors hold no values, so any read on the host raises.
    plan, problem = solver._plan(problem_on("cpu")), problem_on("meta")
    for leg in plan.legs:
        leg.problem, leg.planned = problem, None
    execution = marching.Execution("torch", gradients=True)
    states = marching.march(problem, plan, density.to("meta"), execution)
    assert states.is_meta and states.shape == (1, 2, 3, *problem.mesh.shape)


@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu(make_control, scheme):
    w, b, density = torch.randn(3, 2, 2, 2, requires_grad=True), torch.randn(2, 2), torch.rand(8, 8)
    field = kn.VectorField(make_control(w, b))
    solver, results = MeanFieldSolver(field, Grid([-1, -1], [1, 1], 8), scheme=scheme), []
    for device in ("cpu", "cuda"):
        moved = solver(density.to(device))
        assert moved.device.type == device
        results.append([moved.cpu(), *torch.autograd.grad(moved.square().sum(), w)])
    torch.testing.assert_close(*results)


def test_is_an_ordinary_module():
    control = kn.ConstantControl(nn.Parameter(torch.ones(1, 1)), nn.Parameter(torch.ones(1)))
    solver, density = kn.MeanFieldSolver(kn.VectorField(control), LINE), torch.rand(8)
    assert len(list(solver.parameters())) == 2
    assert list(solver.state_dict()) == ["field.control.w", "field.control.b"]
    for twin in (copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        assert torch.equal(nn.Sequential(twin, twin)(density), solver(solver(density)))
    with torch.inference_mode():
        expected = solver(density)
    torch.testing.assert_close(solver.float()(density.float()), expected.float())


def test_a_grid_too_large_is_refused_before_any_allocation(scheme):
    field = kn.VectorField(kn.ConstantControl(torch.eye(3), torch.zeros(3)))
    with pytest.raises(LimitError, match="particles"):
        MeanFieldSolver(field, Grid([0] * 3, [1] * 3, 20_000), scheme=scheme)


def test_a_batch_too_large_is_refused(constant):
    solver = MeanFieldSolver(constant(torch.zeros(1).expand(10**6), 0.0), LINE)
    with pytest.raises(LimitError, match="smaller batch"):
        solver(torch.ones(8).expand(10**7, 8))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "weno"}, "weno5"),
        ({"boundary": "walls"}, "'wall'"),
        ({"on_divergence": "ignore"}, "nan"),
        ({"backend": "fuse"}, "fused"),
        ({"steps": 0}, "steps"),
        ({"max_steps": 0}, "max_steps"),
        ({"t_final": 0.0}, "t_final"),
        ({"cfl": 1.5}, "cfl"),
        ({"cfl": 0.5, "steps": 10}, "steps=None"),
        ({"grid": Grid([0, 0], [1, 1], 4)}, "dimensions"),
        ({"grid": [0, 1, 4]}, "Grid"),
    ],
)
def test_bad_options_are_refused(constant, options, message):
    with pytest.raises(InputError, match=message):
        MeanFieldSolver(constant(1.0, 0.0), **{"grid": LINE, **options})


@pytest.mark.parametrize(
    ("density", "message"),
    [
        (torch.ones(8, 1), "shape"),
        (torch.full((8,), math.nan), "NaN"),
        (torch.linspace(-1, 1, 8), "negative"),
    ],
)
def test_bad_densities_are_refused(constant, density, message):
    with pytest.raises(InputError, match=message):
        MeanFieldSolver(constant(1.0, 0.0), LINE)(density)


def test_a_hook_on_the_control_is_read_at_each_time():
    control = kn.ConstantControl(torch.zeros(1, 1), torch.ones(1))
    control.register_forward_hook(lambda _, times, value: (value[0], value[1] * times[0]))
    grid = Grid([-20], [20], 200)
    solver = MeanFieldSolver(kn.VectorField(control, "identity"), grid, 2.0, steps=20)
    # Euler steps sum t dt from the left.
    assert (solver(torch.eye(200)[100]) @ grid.centres(0)).item() == pytest.approx(0.1 + 1.9)


def test_a_hook_on_the_field_is_not_skipped_silently(constant):
    field, batch, density = constant(1.0, 0.0), constant([1.0, 2.0], 0.0), torch.rand(8)
    for hooked in (field, batch):
        hooked.register_forward_hook(lambda _module, _inputs, velocity: -velocity)
    expected = MeanFieldSolver(constant(-1.0, 0.0), LINE, steps=9)(density)
    torch.testing.assert_close(MeanFieldSolver(field, LINE, steps=9)(density), expected)
    with pytest.raises(InputError, match="velocity"):
        MeanFieldSolver(batch, LINE)(density)


def test_a_control_must_cover_the_interval():
    field = kn.VectorField(kn.PiecewiseControl(torch.ones(1, 1, 1), torch.ones(1, 1), [0, 1]))
    with pytest.raises(InputError, match="defined on"):
        MeanFieldSolver(field, LINE, t_final=2.0)(torch.ones(8))
