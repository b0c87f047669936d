"""Calls of the library that take a device, and return tensors that must lie on it."""

from functools import partial

import torch
from torch import nn

import kernode as kn
from kernode import controllability as exact
from kernode import losses, training
from kernode.meanfield import density_from_samples

CPU = torch.device("cpu")
LINE = kn.Grid([-3.0], [3.0], [12])


def numbers(device, *shape, k=1.0):
    count = torch.Size(shape).numel()
    return (k * torch.arange(1.0, count + 1).double() ** 1.5).sin().reshape(shape).to(device)


def field(device, kind=kn.PiecewiseControl, dim=2):
    count = 2 if kind is kn.PiecewiseControl else 3
    w, b = (nn.Parameter(numbers(device, count, *shape)) for shape in ((dim, dim), (dim,)))
    return kn.VectorField(kind(w, b, [0.0, 0.5, 1.0]))


def weight(make, device_numbers, device):
    omega = torch.tensor(-1.0, device=device) if device_numbers else -1.0
    w, x = make(omega, 2.0), numbers(device, 3, 1)
    return w(torch.tensor(0.5, device=device)), kn.steer(w, x, x + 1).energy


def flow(build, control_on_cpu, device):
    model = build(field(CPU if control_on_cpu else device))
    x = numbers(device, 3, 2).requires_grad_()
    y = model(x)
    slopes = torch.autograd.grad(y.square().sum(), [x, *model.parameters()])
    return y, slopes[0], *(slope.to(device) for slope in slopes[1:])


def solve(control_on_cpu, device):
    solver = kn.MeanFieldSolver(field(CPU if control_on_cpu else device, dim=1), LINE)
    density = solver(density_from_samples(LINE, numbers(device, 9, 1)))
    slopes = torch.autograd.grad(density.square().sum(), list(solver.parameters()))
    return density, *(slope.to(device) for slope in slopes)


def solve_network(device):
    network, end = kn.MLPField(1, 4, 1, inputs=1), torch.tensor(-0.5, requires_grad=True)
    for parameter in network.double().parameters():
        parameter.data = numbers(CPU, parameter.numel()).view_as(parameter)
    solver = kn.MeanFieldSolver(network.to(device), LINE, end, checkpoint=True)
    inputs = kn.Signal([-1.0, -0.2], numbers(CPU, 2, 1))
    path = solver.trajectory(density_from_samples(LINE, numbers(device, 9, 1)), [-0.1], inputs)
    slopes = torch.autograd.grad(path.states.square().sum(), [end, *network.parameters()])
    return path.states, *(slope.to(device) for slope in slopes)


def distance(loss, dim, device):
    x = numbers(device, 6, dim).requires_grad_()
    value = loss(x, numbers(device, 6, dim, k=0.7))
    return value, *torch.autograd.grad(value, x)


def fit_list_bounds(trainer, device):
    x = numbers(device, 4, 1)
    parts = training.ParticleFlow(steps=2), x, training.Regression(x.cpu() + 1, ridge=0.1)
    objective = training.FlowObjective(training.ControlSpace(1), *parts)
    result = trainer.fit(objective, [-1.0, -1.0], [1.0, 1.0])
    return result.x, result.control.w


class Bowl(nn.Module):
    def __init__(self, device):
        super().__init__()
        self.register_buffer("centre", numbers(device, 2))

    def forward(self, x):
        return (x - self.centre).square().sum(-1)


def fit_function(placed, device):
    given = {"lower": [-1.0, -1.0], "upper": [1.0, 1.0], "start": [0.0, 0.0]}
    if placed in given:
        given[placed] = torch.tensor(given[placed], device=device)
    bowl = Bowl(device)
    return (DESCENT.fit(bowl if placed == "module" else bowl.forward, **given).x,)


DESCENT = training.GradientTrainer(2, 2)
TRAINERS = (
    DESCENT,
    training.PaperTrainer(observations=4, iterations=2),
    training.SurrogateTrainer(budget=4, outputs=False),
    training.MPCTrainer(DESCENT),
)
FIXED_STEPS = {
    "resnet": kn.ResNet,
    **{method: partial(kn.NeuralODE, method=method) for method in ("euler", "midpoint", "rk4")},
}
FLOWS = {
    "resnet": partial(kn.ResNet, steps=4),
    "rk4": partial(kn.NeuralODE, method="rk4", steps=4),
    "rk4 adjoint": partial(kn.NeuralODE, method="rk4", steps=4, adjoint=True),
    "dopri5": partial(kn.NeuralODE, rtol=1e-3),
    "dopri5 adjoint": partial(kn.NeuralODE, rtol=1e-3, adjoint=True),
}
PLACES = {"device": False, "CPU": True}
CALLS = {
    **{
        f"{make.__name__} of {kind}": partial(weight, make, kind == "tensors")
        for make in (exact.power_weight, exact.exponential_weight)
        for kind in ("floats", "tensors")
    },
    **{
        f"{name}, {place} control": partial(flow, build, on_cpu)
        for name, build in FLOWS.items()
        for place, on_cpu in PLACES.items()
    },
    **{f"solver, {place} control": partial(solve, on_cpu) for place, on_cpu in PLACES.items()},
    "solver, network": solve_network,
    **{
        f"{loss.__name__} in {dim}D": partial(distance, loss, dim)
        for loss, dim in (
            (losses.paired_loss, 2),
            (losses.wasserstein, 1),
            (losses.sliced_wasserstein, 2),
            (losses.energy_distance, 2),
        )
    },
    **{f"{type(one).__name__}, list bounds": partial(fit_list_bounds, one) for one in TRAINERS},
    "SurrogateTrainer, outputs": partial(fit_list_bounds, training.SurrogateTrainer(budget=5)),
    **{
        f"fit, placed by {placed}": partial(fit_function, placed)
        for placed in ("lower", "upper", "start", "module")
    },
}


def march(build, kind, device, steps):
    build(field(device, kind), steps=steps)(numbers(device, 3, 2)).sum().backward()


MARCHES = {
    f"{name}, {kind.__name__}": partial(march, build, kind)
    for name, build in FIXED_STEPS.items()
    for kind in (kn.PiecewiseControl, kn.PiecewiseLinearControl)
}
