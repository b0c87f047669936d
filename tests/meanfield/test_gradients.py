import weakref

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import kernode as kn
from kernode.errors import LimitError
from kernode.meanfield import Grid, MeanFieldSolver, mass


def random_inputs(dim, cells):
    w, b = torch.randn(2, 2, dim, dim), torch.randn(2, 2, dim)
    return [part.requires_grad_() for part in (w, b, torch.rand(*[cells] * dim) + 0.1)]


@pytest.mark.parametrize(("dim", "steps"), [(1, None), (1, 6), (2, None)])
def test_gradcheck(make_control, scheme, dim, steps):
    def solve(w, b, density):
        field = kn.VectorField(make_control(w, b), "tanh")
        grid = Grid([-3] * dim, [3] * dim, 6)
        return MeanFieldSolver(field, grid, scheme=scheme, steps=steps).solve(density)[:2]

    assert torch.autograd.gradcheck(solve, random_inputs(dim, 6), fast_mode=True)


def test_full_gradcheck_through_checkpoints_on_each_boundary(boundary):
    def solve(w, b, density):
        field = kn.VectorField(kn.PiecewiseControl(w, b, [0, 0.4, 1]), "tanh")
        grid = Grid([-1], [1], 5)
        return MeanFieldSolver(field, grid, boundary=boundary, checkpoint=True)(density)

    assert torch.autograd.gradcheck(solve, random_inputs(1, 5))
    assert torch.autograd.gradgradcheck(solve, random_inputs(1, 5), fast_mode=True)


@pytest.mark.parametrize("activation", ["tanh", "module"])
def test_checkpoints_change_no_value_and_no_gradient(make_control, scheme, activation):
    w, b, density = inputs = random_inputs(1, 12)
    field = kn.VectorField(make_control(w, b), nn.PReLU() if activation == "module" else activation)
    results = []
    for checkpoint in (False, True):
        solver = MeanFieldSolver(field, Grid([-1], [1], 12), scheme=scheme, checkpoint=checkpoint)
        states = solver.trajectory(density, [0.2, 1.0]).states
        gradients = torch.autograd.grad(states.square().sum(), [*inputs, *field.parameters()])
        results.append([states, *gradients])
    torch.testing.assert_close(*results, rtol=1e-10, atol=1e-12)


def test_training_can_start_from_rest(constant, scheme):
    grid, b = Grid([-5], [5], [160]), torch.zeros((), requires_grad=True)
    density = (-grid.centres(0).square()).exp()
    moved = MeanFieldSolver(constant(0.0, b, "tanh"), grid, 2.0, scheme)(density)
    mean = mass(grid, moved * grid.centres(0)) / mass(grid, density)
    assert torch.autograd.grad(mean, b)[0].item() == pytest.approx(2.0, rel=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_stay_finite_around_a_spike(constant, scheme, dtype):
    w = torch.tensor(0.7, requires_grad=True)
    density = (1e6 * torch.eye(100, dtype=dtype)[50]).requires_grad_()
    solver = MeanFieldSolver(constant(w, 0.3, "tanh"), Grid([-2], [2], 100), scheme=scheme)
    gradients = torch.autograd.grad(solver(density).square().sum(), (w, density))
    assert all(gradient.isfinite().all() for gradient in gradients)


class PeakMemory(TorchDispatchMode):
    """Follows the bytes in the storages that torch's operations return."""

    def __init__(self):
        super().__init__()
        self.live, self.total, self.peak = set(), 0, 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            storage = result.untyped_storage()
            if id(storage) not in self.live:
                self.live.add(id(storage))
                self.total += storage.nbytes()
                self.peak = max(self.peak, self.total)
                weakref.finalize(storage, self.release, id(storage), storage.nbytes())
        return result

    def release(self, key, size):
        self.live.discard(key)
        self.total -= size


def peak_bytes(make_control, steps, gradients, cells=500):
    w, b = torch.full((2, 1, 1), 0.01), torch.full((2, 1), 0.01, requires_grad=gradients)
    field = kn.VectorField(make_control(w, b))
    solver = MeanFieldSolver(field, Grid([-9], [9], cells), steps=steps)
    with PeakMemory() as memory:
        loss = solver(torch.ones(cells)).square().sum()
        if gradients:
            loss.backward()
    return memory.peak


def test_memory_with_gradients_grows_as_the_root_of_the_steps(make_control):
    assert peak_bytes(make_control, 1200, True) <= 2.1 * peak_bytes(make_control, 300, True)


def test_memory_without_gradients_does_not_grow(make_control):
    assert peak_bytes(make_control, 600, False) <= 1.05 * peak_bytes(make_control, 200, False)


def test_a_backward_pass_that_cannot_fit_is_refused(constant):
    field = constant(0.0, torch.zeros((), requires_grad=True))
    options = {"steps": 2000, "max_bytes": 2**20}
    grid, density = Grid([0], [1], [100]), torch.ones(100)
    with pytest.raises(LimitError):
        MeanFieldSolver(field, grid, checkpoint=False, **options)(density)
    assert MeanFieldSolver(field, grid, **options)(density).requires_grad
