"""Fields, their controls and inputs, and the particle models that they drive."""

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
from kernode.dynamics.mlp import MLPField
from kernode.dynamics.neural_ode import NeuralODE
from kernode.dynamics.resnet import ResNet
from kernode.dynamics.signal import Signal
from kernode.dynamics.time_grid import Trajectory

__all__ = [
    "ACTIVATIONS",
    "Activation",
    "ConstantControl",
    "Control",
    "FunctionControl",
    "GeneralResNet",
    "MLPField",
    "NeuralODE",
    "PiecewiseControl",
    "PiecewiseLinearControl",
    "ResNet",
    "Signal",
    "Trajectory",
    "VectorField",
]
