"""The choices of a fit."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

from torch import nn

from kernode.data.series import Series
from kernode.dynamics import Activation
from kernode.dynamics.runge_kutta import FIXED_STEP_METHODS
from kernode.dynamics.signal import HOLDS
from kernode.errors import InputError, check_choice, check_count
from kernode.training.base import Trainer
from kernode.training.gradient import GradientTrainer

MOST_HIDDEN = 64
_WIDTH, _NEWTON_STEPS, _MOST_FOR_NEWTON = 12, 25, 1000


@dataclass(frozen=True)
class Settings:
    """The keyword arguments of ``learn``. ``None`` leaves a choice to the data.

    Args:
        extra_dims: The states beyond the outputs. A network's are chosen on validation rows.
        width: The units in each hidden layer of the network.
        depth: Its hidden layers; 0 gives a linear state-space model.
        activation: Its activation; by default ``tanh`` or ``relu``, whichever validates better.
        correction: Whether to add a network to your equations.
        hold: ``zero`` keeps an input until the next row; ``linear`` interpolates.
        method: A fixed-step Runge–Kutta method.
        steps: Its steps in the usual time between two rows.
        scale: ``False`` sums the outputs' squared errors in the data's units.
        saturation: Whether to take an output that runs into its greatest or least value, and
            sticks there, for a sensor at its limit. The state may then go beyond.
        newton_steps: The most Gauss–Newton steps in each stage; 0 leaves all to ``trainer``. By
            default 25, or Adam in their place beyond 1,000 parameters.
        guesses: The first guesses to try.
        validation_fraction: The share of the rows in each block that is left out in turn, to
            choose among networks. With 0, the training error and the parameters spent choose.
        rows: The most rows that a Gauss–Newton step reads.
        trainer: Any ``Trainer``, to run last.
        radius: How far a ``SurrogateTrainer`` may move a parameter that has no bounds; by default
            to within a factor of 4.
    """

    extra_dims: int | None = None
    width: int | None = None
    depth: int = 1
    activation: str | Activation | None = None
    correction: bool = False
    hold: str = "zero"
    method: str = "rk4"
    steps: int | None = None
    scale: bool = True
    saturation: bool = True
    newton_steps: int | None = None
    guesses: int = 8
    validation_fraction: float = 0.25
    rows: int = 4096
    trainer: Trainer | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        check_choice("hold", self.hold, HOLDS)
        check_choice("method for a series", self.method, FIXED_STEP_METHODS)
        for name, least, most in (
            ("extra_dims", 0, MOST_HIDDEN),
            ("width", 1, 10**6),
            ("depth", 0, 1000),
            ("steps", 1, 10**4),
            ("newton_steps", 0, 10**6),
            ("guesses", 1, 1000),
            ("rows", 32, 10**7),
        ):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least, most)
        if not 0 <= self.validation_fraction < 1:
            raise InputError("validation_fraction must be at least 0 and below 1.")

    def completed(self, run: Series, field: nn.Module | None) -> Self:
        """Return the settings with the choices made that follow from the model's size."""
        if self.correction and field is None:
            raise InputError("A correction adds to your own equations. Give them as the field.")
        width, dim = self.width or _WIDTH, len(run.output_names) + (self.extra_dims or 1)
        sizes = [dim + len(run.input_names), *[width] * self.depth, dim]
        size = sum((n + 1) * m for n, m in pairwise(sizes)) * (field is None or self.correction)
        if isinstance(field, nn.Module):
            # Each of these costs two passes over the record, where a network's cost far less.
            size += 5 * sum(p.numel() for p in field.parameters() if p.requires_grad)
        steps, trainer = self.newton_steps, self.trainer
        if steps is None:
            searches = trainer is not None and not isinstance(trainer, GradientTrainer)
            steps = 0 if searches or size > _MOST_FOR_NEWTON else _NEWTON_STEPS
        if trainer is None and not steps:
            trainer = GradientTrainer(2000, 0, 0.003, batch_size=128)
        return replace(self, width=width, newton_steps=steps, trainer=trainer)
