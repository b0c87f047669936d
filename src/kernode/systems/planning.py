"""The inputs that bring a system's outputs to the wishes."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kernode.data.series import Series
from kernode.errors import DataError, DivergenceError, InputError, Remedy, check_count
from kernode.limits import check_fits
from kernode.systems.law import Law
from kernode.systems.model import SystemModel
from kernode.systems.newton import GaussNewton, LeastSquares, Quadratic
from kernode.systems.stepping import Scheme, Track
from kernode.training.base import generator

#: Beyond this many blank inputs, neighbouring rows share a value.
MOST_UNKNOWNS = 600
_FAINT_CHANGE = 1e-6
# A state is unfamiliar this far, in spreads, from all those of training.
_FAMILIAR = 0.5


@dataclass(frozen=True)
class Steering(LeastSquares):
    """The mean square miss of a track's outputs, plus penalties, by its blank inputs.

    Attributes:
        track: Its outputs are the wishes, and its inputs are NaN where they are to be chosen.
        start: The state at its first node.
        before: The inputs that held until then ``(k,)``.
        push: What adds to the inputs before they act ``(k,)``.
        effort: The factor on the mean square of the inputs, each in units of its spread.
        change: Likewise on that of their changes from row to row.
        most: The most unknowns, about.
    """

    law: Law
    scheme: Scheme
    track: Track
    start: Tensor
    before: Tensor
    push: Tensor
    effort: float
    change: float
    most: int = MOST_UNKNOWNS
    _last: list[Tensor] = field(default_factory=list, init=False, repr=False, compare=False)

    @cached_property
    def basis(self) -> Tensor:
        """Which unknown each input is, as zeros and ones ``(T, k, n)``."""
        blank = self.track.inputs.isnan()
        block = math.ceil(int(blank.sum()) / self.most)
        numbers = (blank.cumsum(0) - 1) // block
        counts = numbers[-1] + 1
        numbers = (numbers + counts.cumsum(0) - counts)[..., None]
        size = int(counts.sum())
        needed = 32 * len(self.track) * (self.law.dim + blank.shape[1]) * size
        check_fits("The plan", needed, [Remedy("plan fewer rows at once")], blank.device)
        return ((numbers == torch.arange(size, device=blank.device)) & blank[..., None]).double()

    def inputs(self, x: Tensor) -> Tensor:
        """Return all inputs ``(T, k)``."""
        return self.track.inputs.nan_to_num() + self.basis @ x

    def unknowns(self, inputs: Tensor) -> Tensor:
        """Return the vector nearest to ``inputs``, which broadcast to ``(T, k)``."""
        return (self.basis * inputs[..., None]).sum((0, 1)) / self.basis.sum((0, 1))

    def states(self, x: Tensor) -> Tensor:
        """Return the states ``(N, d)`` at the track's nodes."""
        if not (self._last and torch.equal(self._last[0], x)):
            steps = self.track.steps(self.law.units, (self.inputs(x) + self.push)[:, None])
            self._last[:] = x, self.scheme.march(self.law, self.start[None], steps)[:-1, 0]
        return self._last[1]

    def misses(self, x: Tensor) -> Tensor:
        """Return the outputs less the wishes, for each wish."""
        wishes = self.track.outputs
        return (self.states(x)[:, : wishes.shape[1]] - wishes)[~wishes.isnan()]

    def residuals(self, x: Tensor) -> Tensor:
        units, inputs = self.law.units, self.inputs(x)
        effort = inputs + units.input_mean / units.input_scale
        return self._weighed(self.misses(x), effort, inputs.diff(dim=0, prepend=self.before[None]))

    def __call__(self, x: Tensor) -> Tensor:
        return torch.stack([self.residuals(row).square().sum() for row in x])

    def quadratic(self, x: Tensor) -> Quadratic:
        track, basis = self.track, self.basis
        steps = track.steps(self.law.units, (self.inputs(x) + self.push)[:, None]).flattened()
        found = self.scheme.slopes(self.law, self.states(x), steps)
        early, late = track.shares.T[..., None, None]
        onward = found.first * early + found.last * late
        direct = (found.first + found.last - onward) @ basis[track.rows]
        carried = (direct + onward @ basis[track.next_rows]).roll(1, 0)
        carried[0] = 0
        rows = carried.unbind()
        for step, by_state in enumerate(found.state[:-1]):
            rows[step + 1].addmm_(by_state, rows[step])
        misses = carried[:, : track.outputs.shape[1]][~track.outputs.isnan()]
        changes = basis.diff(dim=0, prepend=torch.zeros_like(basis[:1]))
        return Quadratic.of(self._weighed(misses, basis, changes), self.residuals(x))

    def _weighed(self, misses: Tensor, effort: Tensor, changes: Tensor) -> Tensor:
        blank = self.track.inputs.isnan()
        moving = torch.cat([blank[:1], blank[1:] | blank[:-1]])
        parts = (misses, 1.0), (effort[blank], self.effort), (changes[moving], self.change)
        return torch.cat([part * math.sqrt(weight / max(len(part), 1)) for part, weight in parts])


class InputPlan(NamedTuple):
    """What ``plan`` returns, in the data's units.

    Attributes:
        inputs: The given and the planned ones ``(T, k)``.
        outputs: What the model expects of them ``(T, p)``.
        miss: Those less the wishes, NaN where there is none.
        missed: The wishes ``(T, p)`` that are missed by more than the tolerance.
        reachable: ``False`` if none of the plans tried meets all wishes, even with no penalty.
        unfamiliar: The rows ``(T,)`` whose state or input is unlike any of training.
        history: The number of rows that fixed the state.
    """

    inputs: Tensor
    outputs: Tensor
    miss: Tensor
    missed: Tensor
    reachable: bool
    unfamiliar: Tensor
    history: int


@torch.no_grad()
def plan(
    model: SystemModel,
    series: Series,
    *,
    lower: Any = None,
    upper: Any = None,
    effort: float = 0.0,
    change: float = 1e-3,
    tolerance: float = 0.05,
    starts: int = 4,
    seed: int = 0,
) -> InputPlan:
    """Fill in the blank inputs of ``series``, so that its outputs after the history come true.

    Args:
        model: The system.
        series: Its leading complete rows are history. After them, an output is a wish, a NaN
            output is free, and a NaN input is planned.
        lower: The least value of each input ``(k,)``; by default that of training.
        upper: Likewise the greatest.
        effort: The weight of the inputs' mean square against the wishes' mean square miss. Each
            input and output counts in units of its spread in training.
        change: Likewise of the inputs' changes from row to row.
        tolerance: A wish is missed beyond this share of its output's spread.
        starts: The most first guesses to try; one is enough if it meets the wishes.
        seed: Fixes them.

    Example:
        >>> from kernode.systems import learn
        >>> u = torch.arange(40.0).sin()
        >>> model = learn(Series(range(40), u.cumsum(0) - u, u), extra_dims=0, depth=0)
        >>> wish = Series([0, 1, 2], [0, math.nan, 0.5], inputs=[0, math.nan, math.nan])
        >>> round(float(plan(model, wish).inputs[1]), 2)
        0.5
    """
    check_count("starts", starts, 1, 1000)
    check_penalties(model, effort=effort, change=change, tolerance=tolerance)
    series, units = model.checked(series, gaps=True), model.units
    history, count = model.history_of(series), len(model.outputs)
    _check_request(series, history)
    past = model.free_runs([series[:history]], [history])[0]
    wishes = series.outputs.clone()
    wishes[:history] = torch.nan
    track = model.scheme.track(replace(series, outputs=wishes)[history - 1 :], units)
    start, before = (past[-1] - units.state_mean) / units.state_scale, track.inputs[0]
    problem = Steering(model.law(), model.scheme, track, start, before, 0 * before, effort, change)
    least, most = input_bounds(model, lower, upper)
    box = [(bound - units.input_mean) / units.input_scale for bound in (least, most)]
    x = _best(problem, box, tolerance, starts, seed)
    reachable = _meets(problem, x, tolerance)
    if not reachable and (effort or change > _FAINT_CHANGE):
        free = replace(problem, effort=0.0, change=_FAINT_CHANGE)
        reachable = _meets(free, _solved(free, box, x), tolerance)
    states = problem.states(x)[track.nodes]
    planned = (units.input_mean + problem.inputs(x) * units.input_scale).clamp(least, most)
    inputs = torch.cat([series.inputs[:history], planned[1:]])
    inputs = inputs.where(series.inputs.isnan(), series.inputs)
    outputs = units.measured(torch.cat([past, units.state_mean + states[1:] * units.state_scale]))
    strange = unfamiliar(model, states[1:], inputs[history:])
    strange = torch.cat([strange.new_zeros(history), strange])
    miss = outputs - wishes
    missed = miss.abs() > tolerance * units.state_scale[:count]
    past_limits = (wishes - units.measured(wishes)).abs() > tolerance * units.state_scale[:count]
    reachable = reachable and not bool(past_limits.any())
    return InputPlan(inputs, outputs, miss, missed, reachable, strange, history)


def unfamiliar(model: SystemModel, states: Tensor, inputs: Tensor) -> Tensor:
    """Return which scaled ``states`` ``(T, d)``, or ``inputs`` ``(T, k)``, training never met."""
    seen, slack = model.seen, 0.05 * model.units.input_scale
    scale = seen.states.std(0, correction=0).clamp_min(0.05)
    known, (lowest, highest) = seen.states / scale, seen.states.aminmax(dim=0)
    # Where training's own states lie far apart, a gap between them is nothing new.
    spacing = torch.cdist(known, known).kthvalue(2, 1).values.quantile(0.99)
    nearest = torch.cat([torch.cdist(z, known).amin(1) for z in (states / scale).split(4096)])
    far = ~(nearest <= (2 * spacing).clamp_min(_FAMILIAR))
    beyond = (states < lowest - 0.25 * scale) | (states > highest + 0.25 * scale)
    outside = (inputs < seen.lowest - slack) | (inputs > seen.highest + slack)
    return far | beyond.any(1) | outside.any(1)


def input_bounds(model: SystemModel, lower: Any, upper: Any) -> tuple[Tensor, Tensor]:
    """Return the bounds ``(k,)`` in the data's units; ``None`` or NaN stands for training's."""
    bounds = []
    for name, given, usual in (
        ("lower", lower, model.seen.lowest),
        ("upper", upper, model.seen.highest),
    ):
        values = usual if given is None else model.vector(name, given, len(usual), gaps=True)
        bounds.append(values.where(~values.isnan(), usual))
    if not bool((bounds[0] <= bounds[1]).all()):
        raise InputError(
            f"The lower bounds of {model.inputs}, {bounds[0].tolist()}, exceed the upper ones, "
            f"{bounds[1].tolist()}.",
            remedies=[Remedy("change {}", "lower"), Remedy("change {}", "upper")],
        )
    return bounds[0], bounds[1]


def check_penalties(model: SystemModel, **weights: float) -> None:
    """Raise unless the model can be steered and each weight is finite and 0 or more."""
    if not isinstance(model, SystemModel):
        raise InputError(
            f"A {type(model).__name__} cannot be steered. Use a model from kernode.systems.learn "
            "or experiment=dynamics."
        )
    if not model.inputs:
        raise InputError("This system has no inputs to steer by. Learn it again with inputs.")
    for name, weight in weights.items():
        if not 0 <= weight < math.inf:
            raise InputError(f"{name} must be finite and 0 or more, not {weight}.")


def _check_request(series: Series, history: int) -> None:
    which = f" of {series.name!r}" if series.name else ""
    if not bool(series.inputs[history:].isnan().any()):
        raise DataError(f"No input{which} is blank, so nothing can be planned. Leave some blank.")
    if bool(series.outputs[history:].isnan().all()):
        raise DataError(
            f"No row{which} after the history has a wish. Write what you want of "
            f"{', '.join(series.output_names)} in a later row."
        )


def _best(problem: Steering, box: list[Tensor], tolerance: float, starts: int, seed: int) -> Tensor:
    found, rows = [], len(problem.track.inputs)
    for start in range(starts):
        guess = problem.before
        if start:
            pieces = torch.rand(3 * start, len(guess), generator=generator(seed, start)).to(guess)
            index = torch.arange(rows, device=guess.device) * len(pieces) // rows
            guess = box[0] + (box[1] - box[0]) * pieces[index]
        x = _solved(problem, box, problem.unknowns(guess))
        if math.isfinite(loss := float(problem(x[None]))):
            found.append((loss, start, x))
            if _meets(problem, x, tolerance):
                break
    if not found:
        raise DivergenceError(
            "The model diverges under every plan tried. Check that the history is in the units "
            "of the training data, or plan over a shorter time."
        )
    return min(found)[2]


def _solved(problem: Steering, box: list[Tensor], x: Tensor) -> Tensor:
    return GaussNewton(60, 1e-3).fit(problem, *map(problem.unknowns, box), start=x).x


def _meets(problem: Steering, x: Tensor, tolerance: float) -> bool:
    return bool((problem.misses(x).abs() <= tolerance).all())
