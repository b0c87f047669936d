"""Fit one field through unpaired samples at two or more times, and move any rows along it."""

from kernode.populations.fitting import fit
from kernode.populations.flow import PopulationFlow
from kernode.populations.matching import MatchingTrainer
from kernode.populations.objective import PopulationObjective
from kernode.populations.paths import Paths

__all__ = ["MatchingTrainer", "Paths", "PopulationFlow", "PopulationObjective", "fit"]
