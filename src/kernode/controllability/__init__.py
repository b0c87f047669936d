"""Exact control of the linear flow ``x' = w(t) x + b``, for samples and for measures."""

from kernode.controllability.coupling import Coupling, couple, steer_samples
from kernode.controllability.extended import ExtendedDensity, ExtendedFlow
from kernode.controllability.gaussian import gaussian_control
from kernode.controllability.hum import steer
from kernode.controllability.plan import Plan
from kernode.controllability.replay import replay
from kernode.controllability.static import static_control
from kernode.controllability.system import LinearSystem
from kernode.controllability.weights import exponential_weight, power_weight

__all__ = [
    "Coupling",
    "ExtendedDensity",
    "ExtendedFlow",
    "LinearSystem",
    "Plan",
    "couple",
    "exponential_weight",
    "gaussian_control",
    "power_weight",
    "replay",
    "static_control",
    "steer",
    "steer_samples",
]
