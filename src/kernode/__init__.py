"""Learn a flow from data, then steer it.

Example:
    >>> import torch, kernode as kn
    >>> control = kn.ConstantControl(torch.zeros(1, 1), torch.ones(1))
    >>> kn.ResNet(kn.VectorField(control, "identity"), t_final=2.0, steps=4)(torch.zeros(1, 1))
    tensor([[2.]])
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kernode.errors import DivergenceError, InputError, KernodeError, UnreachableError
from kernode.version import __version__ as __version__

if TYPE_CHECKING:
    from kernode.controllability import steer
    from kernode.dynamics import (
        ConstantControl,
        FunctionControl,
        GeneralResNet,
        MLPField,
        NeuralODE,
        PiecewiseControl,
        PiecewiseLinearControl,
        ResNet,
        Signal,
        VectorField,
    )
    from kernode.meanfield import Grid, MeanFieldSolver
    from kernode.surrogate import LossSurrogate, minimize
    from kernode.training import load

__all__ = [
    "ConstantControl",
    "DivergenceError",
    "FunctionControl",
    "GeneralResNet",
    "Grid",
    "InputError",
    "KernodeError",
    "LossSurrogate",
    "MLPField",
    "MeanFieldSolver",
    "NeuralODE",
    "PiecewiseControl",
    "PiecewiseLinearControl",
    "ResNet",
    "Signal",
    "UnreachableError",
    "VectorField",
    "load",
    "minimize",
    "steer",
]

_SUBPACKAGES = (
    "dynamics",
    "meanfield",
    "controllability",
    "losses",
    "surrogate",
    "training",
    "populations",
    "data",
    "systems",
)
_HOMES = {
    "Grid": "meanfield",
    "MeanFieldSolver": "meanfield",
    "steer": "controllability",
    "LossSurrogate": "surrogate",
    "minimize": "surrogate",
    "load": "training",
}

if not TYPE_CHECKING:
    # Names load on first use, so that `kernode --help` does not wait for torch.
    def __getattr__(name: str) -> Any:
        if name in _SUBPACKAGES:
            return import_module(f"kernode.{name}")
        if name in __all__:
            return getattr(import_module(f"kernode.{_HOMES.get(name, 'dynamics')}"), name)
        raise AttributeError(f"module 'kernode' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, *_SUBPACKAGES]
