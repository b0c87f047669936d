"""Small objects that users store, each with a use whose outputs a later release must repeat.

A case builds its object from a number ``k``. Another ``k`` gives the same shapes with other values,
which loading a ``state_dict`` must replace.
"""

from functools import partial

import torch
from torch import nn

import kernode as kn
from kernode import controllability as exact
from kernode import losses, surrogate, training
from kernode.data import Scaler, builtin_table


def numbers(*shape, k=1.0):
    count = torch.Size(shape).numel()
    return (k * torch.arange(1, count + 1, dtype=torch.float64) ** 1.5).sin().reshape(shape) / 2


X, Y = numbers(5, 2), numbers(5, 2, k=0.7) + 1
LINE, PLANE = kn.Grid([-2.0], [2.0], [12]), kn.Grid([-2.0, -2.0], [2.0, 2.0], [6, 5])
KNOTS = [0.0, 0.25, 1.0]


def bump(grid):
    return (-2 * grid.points().square().sum(-1)).exp()


def constant(k, dim=2):
    return kn.ConstantControl(nn.Parameter(numbers(dim, dim, k=k)), nn.Parameter(numbers(dim, k=k)))


def piecewise(k, dim=2, batch=()):
    w, b = numbers(*batch, 2, dim, dim, k=k), numbers(*batch, 2, dim, k=k)
    return kn.PiecewiseControl(nn.Parameter(w), b, KNOTS)


def linear(k, dim=2):
    return kn.PiecewiseLinearControl(numbers(3, dim, dim, k=k), numbers(3, dim, k=k), KNOTS)


def function(k):
    return kn.FunctionControl(exact.power_weight(-1.0, 2), numbers(1, k=k))


def model(kind, *arguments, control=piecewise, activation="tanh", **options):
    return lambda k: kind(kn.VectorField(control(k), activation), *arguments, **options)


def solver(grid, *arguments, control=piecewise, **options):
    control = partial(control, dim=grid.dim)
    return model(kn.MeanFieldSolver, grid, *arguments, control=control, **options)


def with_gradients(module, output):
    learned = [tensor for tensor in module.parameters() if tensor.requires_grad]
    return output, torch.autograd.grad(output.square().sum(), learned) if learned else ()


def read_control(control):
    return control(0.1), control(0.6), kn.ResNet(kn.VectorField(control), steps=4)(start(control))


def start(control):
    return X[:, : control.dim]


def move(flow):
    return with_gradients(flow, flow(X)), flow.trajectory(X)[-1]


def transport(flow):
    density = bump(flow.grid)
    return with_gradients(flow, flow(density)), flow.solve(density).outflow


def read_plan(plan):
    along = plan.state(0.4), plan.bias(0.4), plan.input(0.4), plan(0.4)
    return along, plan.reached, plan.energy, plan.distance, plan.subset(slice(1)).state(0.4)


def predictor(k, flow=model(kn.ResNet, steps=4)):  # noqa: B008
    parts = {"mean": numbers(2, k=k), "weight": numbers(2, 3, k=k), "bias": numbers(3, k=k)}
    return training.Predictor(flow(k), ["a", "b"], ["kind"], ["p", "q", "r"], **parts)


def process(k, slopes=False, **options):
    points = numbers(9, 2, k=k)
    fitted = kn.LossSurrogate([-1.0, -1.0], [1.0, 1.0], **options)
    return fitted.fit(points, (3 * points).sin().sum(1), 3 * (3 * points).cos() if slopes else None)


def read_process(gp):
    return gp.predict(Y - 1), gp.variance(Y - 1), gp.length_scales, gp.leave_one_out()


def objective(criterion, flow=training.ParticleFlow(steps=4), initial=X):  # noqa: B008
    space = training.ControlSpace(2, pieces=2, w_bounds=(-1, 1), b_bounds=(-1, 1))
    return lambda k: training.FlowObjective(space, flow, initial, criterion)


def score(task):
    return task(numbers(3, 12))


def bowl(x):
    return (x - 0.3).square().sum(-1)


def train(trainer):
    result = trainer.fit(objective(training.Regression(Y))(1.0))
    return result.x, result.loss


DESCENT = training.GradientTrainer(adam_steps=3, lbfgs_steps=2)
LABELS = torch.tensor([0, 1, 0, 1, 1])

CASES = {
    "constant_control": (constant, read_control),
    "piecewise_control": (piecewise, read_control),
    "batched_control": (partial(piecewise, batch=(3,)), read_control),
    "linear_control": (linear, read_control),
    "function_control": (function, read_control),
    "gaussian_control": (
        lambda k: exact.gaussian_control([0.0], [[1.0]], [k], [[4.0 * k]]),
        read_control,
    ),
    "field": (lambda k: kn.VectorField(piecewise(k), "gcu"), lambda field: field(0.5, X)),
    "resnet": (model(kn.ResNet, steps=8), move),
    "resnet_torch": (model(kn.ResNet, 0.9, 5, t_start=0.1, backend="torch", control=linear), move),
    "resnet_fused": (model(kn.ResNet, steps=8, backend="fused", control=constant), move),
    "resnet_module_activation": (model(kn.ResNet, steps=4, activation=nn.Softplus()), move),
    "neural_ode": (model(kn.NeuralODE, rtol=1e-10, atol=1e-12), move),
    "neural_ode_adjoint": (model(kn.NeuralODE, rtol=1e-10, atol=1e-12, adjoint=True), move),
    "neural_ode_rk4": (model(kn.NeuralODE, method="rk4", steps=4, control=linear), move),
    "general_resnet": (
        lambda k: kn.GeneralResNet(
            [nn.Parameter(numbers(3, 2, k=k)), numbers(1, 3, k=k)],
            [numbers(3, k=k), numbers(1, k=k)],
            [numbers(3, 2), numbers(1, 3)],
            step_size=0.5,
        ),
        lambda flow: with_gradients(flow, flow(X)),
    ),
    "solver": (solver(LINE), transport),
    "solver_muscl": (solver(PLANE, 1.0, "muscl", 8, checkpoint=True, backend="torch"), transport),
    "solver_fused": (solver(LINE, control=constant, backend="fused"), transport),
    "solver_periodic": (solver(LINE, steps=8, control=linear, boundary="periodic"), transport),
    "grid": (lambda k: PLANE, lambda grid: (grid.points(), grid.cell_volume)),
    "plan": (lambda k: kn.steer(numbers(2, 2, k=k), X, k * Y), read_plan),
    "plan_shared": (
        lambda k: kn.steer(numbers(2, 2), X, k * Y, shared=True, closest=True),
        read_plan,
    ),
    "plan_varying": (
        lambda k: kn.steer(exact.exponential_weight(-1.0, 0.5), X[:, :1], k * Y[:, :1]),
        read_plan,
    ),
    "plan_static": (lambda k: exact.static_control(numbers(2, 2), X, k * Y), read_plan),
    "linear_system": (
        lambda k: exact.LinearSystem([[0, 1], [0, 0]], [[0], [1]], t_final=k),
        lambda system: (system.gramian, system.resolvent(0.5), system.control(X, Y).energy),
    ),
    "extended_flow": (
        lambda k: exact.ExtendedFlow(numbers(2, 2)),
        lambda flow: flow.particles(X, Y, 0.5),
    ),
    "coupling": (lambda k: exact.couple(X, Y), tuple),
    "samples": (lambda k: losses.Samples(X, Y[:, 0]), lambda m: losses.energy_distance(m, Y)),
    "grid_measure": (
        lambda k: losses.GridMeasure(LINE, bump(LINE) / (bump(LINE).sum() * LINE.cell_volume)),
        lambda measure: losses.wasserstein(measure, X[:, :1]),
    ),
    "loss_surrogate": (process, read_process),
    "loss_surrogate_noisy": (partial(process, kernel="matern", noise=0.1), read_process),
    "loss_surrogate_slopes": (partial(process, slopes=True), read_process),
    "kernel_interpolant": (
        lambda k: surrogate.KernelInterpolant(gamma=0.1).fit(X, Y[:, 0]),
        lambda fit: (fit.predict(Y - 1), fit.alpha),
    ),
    "search_result": (
        lambda k: kn.minimize(bowl, [0.0], [1.0], budget=5),
        lambda found: (found.x, found.loss, found.points, found.values),
    ),
    "predictor": (predictor, lambda fitted: with_gradients(fitted, fitted(X))),
    "predictor_ode": (
        partial(predictor, flow=model(kn.NeuralODE, method="rk4", steps=4)),
        lambda fitted: fitted(X),
    ),
    "scaler": (lambda k: Scaler.fit(k * X), lambda scaler: (scaler(Y), scaler.inverse(Y))),
    "table": (lambda k: builtin_table("iris"), lambda t: t.numbers(t.numeric_columns())[:3]),
    "regression": (objective(training.Regression(Y, ridge=0.1)), score),
    "classification": (objective(training.Classification(LABELS, 2)), score),
    "matching": (
        objective(
            training.Matching(Y, losses.energy_distance, PLANE),
            training.DensityFlow(PLANE),
            bump(PLANE) / (bump(PLANE).sum() * PLANE.cell_volume),
        ),
        score,
    ),
    "gradient_trainer": (lambda k: DESCENT, train),
    "minibatch_trainer": (
        lambda k: training.GradientTrainer(4, 0, batch_size=2, energy_weight=0.1),
        train,
    ),
    "mpc_trainer": (lambda k: training.MPCTrainer(DESCENT, look_ahead=1), train),
    "paper_trainer": (lambda k: training.PaperTrainer(observations=4, iterations=3), train),
    "surrogate_trainer": (lambda k: training.SurrogateTrainer(budget=9), lambda t: t.budget),
    "result": (
        lambda k: DESCENT.fit(objective(training.Regression(Y))(k)),
        lambda result: (result.x, result.loss, result.control(0.5)),
    ),
    "progress": (
        lambda k: training.Progress(3, X[0], 0.5),
        lambda progress: (progress.step, progress.x, len(repr(progress)) > 0),
    ),
}


def flat(outputs):
    """Return nested outputs as one list of tensors."""
    if isinstance(outputs, tuple | list):
        return [tensor for part in outputs for tensor in flat(part)]
    return [torch.as_tensor(outputs, dtype=torch.float64).detach().clone()]
