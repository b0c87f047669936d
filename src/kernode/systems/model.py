"""A learned system: a simulator in the data's units."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Self, cast

import torch
from torch import Tensor, nn

from kernode.data.series import Series, as_runs
from kernode.dynamics import MLPField
from kernode.errors import DataError, InputError, check_count
from kernode.systems.equations import Equations
from kernode.systems.estimation import Experience, smoothed
from kernode.systems.law import Law, Units
from kernode.systems.shooting import Windows
from kernode.systems.stepping import Scheme
from kernode.training.stored_fields import OwnCode, restore_field, store_field

if TYPE_CHECKING:
    from kernode.controllability import LinearSystem

# Older rows of a history say little more about the present state.
_LONGEST_HISTORY = 500
_UNITS = Units._fields[:-1]


class SystemModel(nn.Module):
    """What ``learn`` returns, and ``kn.load`` for a run of ``experiment=dynamics``.

    Its ``dim`` states begin with the ``outputs``. As a module it is the field ``f(t, x, u)``, so
    ``kn.NeuralODE`` takes it. It works in float64.

    Attributes:
        outputs: The names of what is measured.
        inputs: The names of what drives it.
        field: A copy of your equations with the fitted parameters, if you gave any.
        network: The ``MLPField`` in scaled units, if there is one.
        interval: The usual time between the rows of the training data.
        report: What learning found; see docs/systems.md.
        clock: The columns and units by which the command read times and runs.

    Example:
        >>> from kernode.systems import learn
        >>> t = torch.linspace(0, 3, 40)
        >>> model = learn(Series(t, torch.exp(-t)), extra_dims=0, depth=0)
        >>> model.simulate([2.0], [0.0, 1.0])[-1].round(decimals=3)
        tensor([0.7360], dtype=torch.float64)
    """

    state_mean: Tensor
    state_scale: Tensor

    def __init__(
        self,
        names: tuple[Sequence[str], Sequence[str]],
        units: Units,
        scheme: Scheme,
        seen: Experience,
        interval: float,
        field: nn.Module | None = None,
        network: MLPField | None = None,
    ) -> None:
        super().__init__()
        self.outputs, self.inputs = list(names[0]), list(names[1])
        self.field, self.network, self.scheme = field, network, scheme
        self.time_scale, self.interval, self.dim = units.time, interval, len(units.state_mean)
        for name, tensor in zip(_UNITS + seen._fields, (*units[:-1], *seen), strict=True):
            self.register_buffer(name, tensor.detach().clone())
        self.report: dict[str, Any] = {}
        self.clock: dict[str, Any] = {}

    @property
    def units(self) -> Units:
        return Units._make([*(getattr(self, name) for name in _UNITS), self.time_scale])

    @property
    def seen(self) -> Experience:
        return Experience(*(getattr(self, name) for name in Experience._fields))

    def law(self) -> Law:
        """Return the field in scaled units, under the module's present parameters."""
        if self.state_mean.dtype != torch.float64:
            raise InputError("A SystemModel works in float64 only. Call its double().")
        field = self.field
        equations = None if field is None else Equations.of(field, *self._usual_point())
        return Law(self.units, equations, self.network)

    def forward(self, t: Any, x: Tensor, u: Tensor | None = None) -> Tensor:
        """Return the rates of the states ``x`` ``(M, dim)`` under inputs ``(k,)`` or ``(M, k)``."""
        units, given = self.units, () if u is None else (u,)
        rate = torch.zeros_like(x) if self.field is None else self.field(t, x, *given)
        if self.network is None:
            return rate
        scaled = [(u - units.input_mean) / units.input_scale for u in given]
        learned = self.network(t, (x - units.state_mean) / units.state_scale, *scaled)
        return rate + (learned * units.state_scale / units.time).to(x)

    def simulate(self, state: Any, times: Any, inputs: Any = None) -> Tensor:
        """Return the states ``(T, dim)`` from ``state`` at ``times[0]``, under ``inputs`` (T, k).

        Gradients reach the state, the inputs and the parameters.
        """
        blank = self.state_mean.new_full((len(times), len(self.outputs)), torch.nan)
        series, units = self.checked(Series(times, blank, inputs), named=False), self.units
        track = self.scheme.track(series, units)
        z = (self.vector("state", state, self.dim) - units.state_mean) / units.state_scale
        states = self.scheme.march(self.law(), z[None], track.steps(units))[track.nodes, 0]
        return units.state_mean + states * units.state_scale

    def estimate(self, history: Series) -> Tensor:
        """Return the state ``(dim,)`` at the last row of ``history``, which may have gaps."""
        track = self.scheme.track(self.checked(history)[-_LONGEST_HISTORY:], self.units)
        (states,) = smoothed(self.law(), self.scheme, self.seen, [track])
        return self.state_mean + states[-1] * self.state_scale

    def predict(self, series: Series, history: int | None = None) -> Tensor:
        """Return the outputs ``(T, p)`` of a free run, which reads none after the history.

        Args:
            series: The times, the inputs, and at least one row of outputs.
            history: The rows that fix the state; by default the leading complete ones. They get
                their smoothed values.
        """
        count = self.history_of(series) if history is None else history
        return self.units.measured(self.free_runs([series], [count])[0])

    def history_of(self, series: Series) -> int:
        """Return the number of leading complete rows; if none, of those that have any output."""
        started = ~(series.outputs.isnan().all(1) | series.inputs.isnan().any(1))
        count = series.leading_complete_rows() or int(started.long().cumprod(0).sum())
        if not count:
            which = f" of {series.name!r}" if series.name else ""
            raise DataError(
                f"The first row{which} is no history, so the state is unknown. Begin with a few "
                f"rows that give all of {', '.join(self.outputs + self.inputs)}."
            )
        return count

    @torch.no_grad()
    def free_runs(self, runs: Sequence[Series], histories: Sequence[int]) -> list[Tensor]:
        """Return all states ``(T, dim)`` of several runs, each from its own rows of history."""
        runs, law, units = [self.checked(run) for run in as_runs(runs)], self.law(), self.units
        pasts, futures = [], []
        for run, count in zip(runs, histories, strict=True):
            check_count("history", count, 1, len(run))
            pasts.append(self.scheme.track(run[:count], units))
            futures.append(self.scheme.track(run[count - 1 :], units))
        before = smoothed(law, self.scheme, self.seen, pasts)
        steps = Windows.of(futures, units, max(map(len, futures))).steps
        after = self.scheme.march(law, torch.stack([states[-1] for states in before]), steps)
        parts = zip(pasts, before, futures, after.unbind(1), strict=True)
        joined = [torch.cat([z[past.nodes[:-1]], later[f.nodes]]) for past, z, f, later in parts]
        return [units.state_mean + states * units.state_scale for states in joined]

    @torch.no_grad()
    def linearise(
        self, state: Any, inputs: Any = (), t_final: float = 1.0, time: float = 0.0
    ) -> "LinearSystem":
        """Return ``δx' = A δx + B δu`` about a state and inputs at ``time``, on ``[0, t_final]``.

        It describes departures from a resting state; elsewhere, from the motion through it.
        """
        from kernode.controllability import LinearSystem

        return LinearSystem(*self.matrices(state, inputs, time), t_final)

    @torch.no_grad()
    def matrices(self, state: Any, inputs: Any = (), time: float = 0.0) -> tuple[Tensor, Tensor]:
        """Return the ``A`` ``(dim, dim)`` and ``B`` ``(dim, k)`` of ``linearise``."""
        units = self.units
        z = (self.vector("state", state, self.dim) - units.state_mean) / units.state_scale
        v = (self.vector("inputs", inputs, len(self.inputs)) - units.input_mean) / units.input_scale
        slope, _ = self.law().linearised(z.new_full((1, 1), time), z[None, None], v[None, None])
        scales = torch.cat([units.state_scale, units.input_scale])
        slope = slope[0, 0] * units.state_scale[:, None] / scales / units.time
        return slope[:, : self.dim], slope[:, self.dim :]

    def checked(self, series: Series, named: bool = True, gaps: bool = False) -> Series:
        """Return ``series`` on the model's device, once sure that its columns are the model's."""
        (series,) = as_runs([series])
        ours, theirs = self.outputs + self.inputs, [*series.output_names, *series.input_names]
        counts = len(series.output_names), len(series.input_names)
        swapped = named and ours != theirs and sorted(ours) == sorted(theirs)
        if counts != (len(self.outputs), len(self.inputs)) or swapped:
            raise InputError(
                f"The model has the outputs {self.outputs} and the inputs {self.inputs}; got "
                f"{list(series.output_names)} and {list(series.input_names)}. Pass those columns, "
                "in that order."
            )
        series = series.to(self.state_mean.device)
        return series if gaps else series.with_inputs_filled(self.scheme.hold)

    def vector(self, what: str, values: Any, size: int, gaps: bool = False) -> Tensor:
        """Return ``size`` numbers on the model's device; with ``gaps``, NaN is one."""
        try:
            found = torch.as_tensor(values, dtype=torch.float64).to(self.state_mean).flatten()
        except (TypeError, ValueError) as error:
            raise InputError(f"{what} must be {size} numbers, not {values!r}.") from error
        if len(found) != size or not bool((found.isfinite() | (found.isnan() & gaps)).all()):
            raise InputError(f"{what} must be {size} finite numbers, not {found.tolist()}.")
        return found

    def stored(self) -> dict[str, Any]:
        t, x, u = self._usual_point()
        probe = (t, x[None], u[None]) if self.inputs else (t, x[None])
        plain = "outputs", "inputs", "time_scale", "interval", "report", "clock"
        return {
            **{name: getattr(self, name) for name in plain},
            **{name: values.cpu() for name, values in self.named_buffers(recurse=False)},
            "scheme": asdict(self.scheme),
            "equations": self.field and store_field(self.field, *probe),
            "network": self.network and store_field(self.network),
        }

    @classmethod
    def restored(cls, stored: dict[str, Any], code: OwnCode) -> Self:
        own, network = stored["equations"], stored["network"]
        rest = OwnCode(code.file, code.activation) if own else code
        model = cls(
            (stored["outputs"], stored["inputs"]),
            Units._make([*(stored[name] for name in _UNITS), stored["time_scale"]]),
            Scheme(**stored["scheme"]),
            Experience(*(stored[name] for name in Experience._fields)),
            stored["interval"],
            own and restore_field(own, code if own["field"] == "own" else OwnCode(code.file)),
            network and cast(MLPField, restore_field(network, rest)),
        )
        model.report, model.clock = stored["report"], stored["clock"]
        return model

    def _usual_point(self) -> tuple[Tensor, Tensor, Tensor]:
        state = self.state_mean + self.state_scale * self.seen.states[len(self.seen.states) // 2]
        return state.new_tensor(self.interval), state, self.units.input_mean

    def extra_repr(self) -> str:
        return f"outputs={self.outputs}, inputs={self.inputs}, dim={self.dim}"
