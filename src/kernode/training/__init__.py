"""Objectives, the trainers that minimise them, and the trained model."""

from kernode.training.base import Progress, Result, Trainer
from kernode.training.criteria import Classification, Matching, Regression
from kernode.training.flows import DensityFlow, ParticleFlow
from kernode.training.gradient import GradientTrainer
from kernode.training.model_file import load, save
from kernode.training.module_space import ModuleSpace
from kernode.training.mpc import MPCTrainer
from kernode.training.objective import FlowObjective
from kernode.training.paper import PaperTrainer
from kernode.training.predictor import Predictor
from kernode.training.problem import Objective
from kernode.training.sharding import sharded
from kernode.training.space import ControlSpace
from kernode.training.surrogate import SurrogateTrainer

__all__ = [
    "Classification",
    "ControlSpace",
    "DensityFlow",
    "FlowObjective",
    "GradientTrainer",
    "MPCTrainer",
    "Matching",
    "ModuleSpace",
    "Objective",
    "PaperTrainer",
    "ParticleFlow",
    "Predictor",
    "Progress",
    "Regression",
    "Result",
    "SurrogateTrainer",
    "Trainer",
    "load",
    "save",
    "sharded",
]
