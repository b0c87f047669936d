"""Controls, the vector field σ(w(t) x + b(t)), and the particle models that it drives."""

from kernode.dynamics.activations import ACTIVATIONS, Activation
from kernode.dynamics.controls import (
    ConstantControl,
    Control,
    FunctionControl,
    PiecewiseControl,
    PiecewiseLinearControl,
)
from kernode.dynamics.field import VectorField
from kernode.dynamics.general_resnet import GeneralResNet
from kernode.dynamics.neural_ode import NeuralODE
from kernode.dynamics.resnet import ResNet
from kernode.dynamics.time_grid import Trajectory

__all__ = [
    "ACTIVATIONS",
    "Activation",
    "ConstantControl",
    "Control",
    "FunctionControl",
    "GeneralResNet",
    "NeuralODE",
    "PiecewiseControl",
    "PiecewiseLinearControl",
    "ResNet",
    "Trajectory",
    "VectorField",
]
