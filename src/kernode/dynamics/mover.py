"""What the particle models and the density solver share: a field, and the time that it acts."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from kernode.dynamics.holder import TensorHolder
from kernode.dynamics.motion import Field, check_field
from kernode.dynamics.time_grid import Knots, Span, Time, check_ends, plain_time
from kernode.errors import InputError
from kernode.numerics import carries_derivative


class Mover(TensorHolder):
    """Holds a field, the ends of its flow, which may take gradients, and knots to land on."""

    # Whatever the caller passed, with the attributes that it has.
    field: Any
    t_start: Time
    t_final: Time
    breaks: Knots = Knots()

    def __init__(
        self, field: Field, t_start: Time, t_final: Time, knots: Tensor | Sequence[float]
    ) -> None:
        super().__init__()
        self.field = check_field(field)
        self.breaks = Knots.parse(knots, bounding=False) if len(knots) else Knots()
        for name, time in (("t_start", t_start), ("t_final", t_final)):
            if isinstance(time, nn.Parameter) or carries_derivative(time):
                self.hold(name, time)
            else:
                setattr(self, name, check_ends(time)[0])
        self._ends()

    def _ends(self) -> tuple[Time, Time]:
        start, end = check_ends(self.t_start, self.t_final)
        if plain_time(start) == plain_time(end):
            raise InputError(f"t_final must differ from t_start; both are {plain_time(end):g}.")
        return start, end

    def _span(self) -> Span:
        start, end = self._ends()
        return plain_time(start), plain_time(end)
