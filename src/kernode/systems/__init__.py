"""Learn a system from its measurements, then steer it."""

from kernode.systems.controller import Controller
from kernode.systems.learning import learn
from kernode.systems.model import SystemModel
from kernode.systems.planning import InputPlan, plan
from kernode.systems.settings import Settings

__all__ = ["Controller", "InputPlan", "Settings", "SystemModel", "learn", "plan"]
