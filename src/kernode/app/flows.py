"""The space of fields and the flows that a completed config describes."""

import math

from torch import Tensor

from kernode.app import components, fields
from kernode.app.run import Run
from kernode.app.schema import Config, chosen, keys
from kernode.app.validation import only_the_layer
from kernode.errors import InputError
from kernode.meanfield import Grid
from kernode.training import ControlSpace, DensityFlow, ModuleSpace, ParticleFlow
from kernode.training.space import Space

_RK4_STEPS_FOR_EACH_PIECE = 20
_READ_BY_MODEL = {
    "resnet": "backend",
    "neural_ode": "backend method rtol atol adjoint",
    "meanfield": "backend scheme boundary cells domain",
}


def reads(config: Config) -> set[str]:
    """Return the dotted keys that the model reads."""
    own = keys("model", f"name field t_final steps pieces {_READ_BY_MODEL[config.model.name]}")
    if config.model.field == "layer":
        return own | keys("model", "activation w_bounds b_bounds")
    return own | fields.reads(config) | {"model.radius"}


def space(run: Run, initial: Tensor) -> Space:
    """Return the space of ``model.field``, for states like ``initial`` ``(M, d)``."""
    model, dim = run.config.model, initial.shape[-1]
    if model.field == "layer":
        return control_space(run.config, dim)
    module = fields.build(run, dim, time_dependent=True)
    fields.try_out(run, module, initial)
    return ModuleSpace(module, chosen(model.pieces), model.t_final, model.radius or math.inf)


def control_space(config: Config, dim: int) -> ControlSpace:
    """Return the space of controls."""
    if config.model.field != "layer":
        raise only_the_layer(config)
    model = config.model
    w, b = chosen(model.w_bounds), chosen(model.b_bounds)
    return ControlSpace(dim, chosen(model.pieces), model.t_final, (w[0], w[1]), (b[0], b[1]))


def particle_flow(run: Run) -> ParticleFlow:
    """Return the particle model; for ``model=meanfield``, one that follows its characteristics."""
    model = run.config.model
    activation = components.activation(model.activation, run.device, run.dtype)
    if model.name == "meanfield":
        return ParticleFlow(activation, _RK4_STEPS_FOR_EACH_PIECE * chosen(model.pieces), "rk4")
    steps = chosen(model.steps)
    if model.name == "resnet":
        return ParticleFlow(activation, steps, adjoint=model.adjoint, backend=model.backend)
    solving = model.method, model.rtol, model.atol, model.adjoint, model.backend
    return ParticleFlow(activation, steps, *solving)


def density_flow(run: Run, *samples: Tensor, margin: float = 0.25) -> DensityFlow:
    """Return the solver's recipe, on ``model.domain`` or else on a domain around ``samples``."""
    model, dim, cells = run.config.model, samples[0].shape[-1], chosen(run.config.model.cells)
    if dim > 3:
        raise InputError(
            f"model=meanfield works in up to 3 dimensions, and the state has {dim}. Use "
            "model=resnet, or fewer inputs."
        )
    if model.domain is None:
        grid = Grid.around(*samples, cells=cells, margin=margin)
    else:
        grid = Grid([model.domain[0]] * dim, [model.domain[1]] * dim, [cells] * dim)
    activation = components.activation(model.activation, run.device, run.dtype)
    return DensityFlow(grid, activation, model.steps, model.scheme, model.boundary, model.backend)
