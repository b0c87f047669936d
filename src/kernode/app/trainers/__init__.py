"""One module for each ``conf/trainer/NAME.yaml``; its ``RECIPE`` builds the trainer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from kernode.app import catalogue
from kernode.app.schema import Config
from kernode.training import DensityFlow, FlowObjective, Objective, Trainer
from kernode.training.mpc import Disturbance


class Work(NamedTuple):
    """How often a trainer will call the objective, whether for gradients, and on how many rows."""

    calls: int
    gradients: bool
    rows: int | None = None


@dataclass(frozen=True)
class Recipe(ABC):
    """All that the command knows of one trainer. ``name`` is that of its two files."""

    name: str
    config: Config

    @abstractmethod
    def reads(self) -> set[str]:
        """Return the dotted keys that this trainer reads."""

    @abstractmethod
    def work(self, size: int) -> Work:
        """Return the work for ``size`` parameters, or raise ``LimitError`` if it is too much."""

    @abstractmethod
    def build(self, objective: FlowObjective, validation: Objective | None) -> Trainer:
        """Return the trainer of a completed config."""

    def names(self) -> list[str]:
        """Return this trainer's name, then those of any that it runs."""
        return [self.name]

    def pieces_at_once(self) -> int:
        """Return how many pieces one search spans."""
        return self.config.model.pieces or 1

    def complete(self, dim: int, rows: int) -> None:  # noqa: B027
        """Fill in the defaults that depend on the data."""

    def start(self, guess: Tensor) -> Tensor | None:
        """Return the first parameters, given a random ``guess`` near rest."""
        return guess

    def hold_out(self, objective: FlowObjective) -> tuple[FlowObjective, Objective | None]:
        """Return the objective to train on, and any to validate on."""
        return objective, None

    def disturbance(self, objective: FlowObjective) -> Disturbance | None:
        """Return what pushes the state after each piece, if anything does."""
        return None

    def report(
        self, objective: FlowObjective, start: Tensor | None, loss: float
    ) -> dict[str, float]:
        """Return this trainer's own entries for ``results.json``."""
        return {}


def dimension(objective: FlowObjective[Any]) -> int:
    """Return the number of coordinates that the objective's field moves."""
    flow = objective.flow
    return flow.grid.dim if isinstance(flow, DensityFlow) else objective.initial.shape[-1]


def recipe(config: Config, name: str | None = None) -> Recipe:
    """Return the recipe of the trainer ``name``, or else of the config's."""
    name = name or config.trainer.name
    return catalogue.module("trainer", name).RECIPE(name, config)
