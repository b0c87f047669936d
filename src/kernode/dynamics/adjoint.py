"""Gradients through many steps in little memory: keep a few states, and repeat the steps.

Solving the flow backwards would need no stored state, but a flow that contracts forgets where it
came from. Repeating the steps gives the exact gradient of the forward pass, of any order. Each
level of repetition costs one more forward pass, and holds at most ``_CHECKPOINTS`` states.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from kernode.dynamics.snapshot import Snapshot, random_state, set_random_state
from kernode.errors import DivergenceError, UnsupportedError
from kernode.numerics import (
    has_tangent,
    is_recording,
    map_tensors,
    transforms,
    uncompiled,
    without_autocast,
)

_CHECKPOINTS = 16


class Move(NamedTuple):
    """One step of a walk: how to take it again, where it led, and whether that is an output."""

    repeat: Callable[[Tensor], Tensor]
    state: Tensor
    wanted: bool


Walk = Callable[[Tensor], Iterable[Move]]


def outputs(walk: Walk, x: Tensor) -> Tensor:
    """Return the wanted states of ``walk(x)``, stacked, with every step on autograd's record."""
    return torch.stack([move.state for move in walk(x) if move.wanted])


@uncompiled
def outputs_by_adjoint(walk: Walk, x: Tensor, field: object, *, finite: bool = False) -> Tensor:
    """Return ``outputs(walk, x)``, with gradients for ``x`` and every tensor that a step reads.

    The backward pass sees the tensors, training flags and random numbers that ``field`` had in
    the forward pass. With ``finite``, it raises where its result is not.
    """
    # Transforms and tracers cannot look into the steps that a backward pass repeats.
    if not torch.is_grad_enabled() or transforms() or is_recording() or has_tangent(x):
        return outputs(walk, x)
    tape = _Tape(field, x.device, finite)
    result, checkpoints = tape.record(walk, x)
    if has_tangent(result):
        set_random_state(tape.marks[0][1], x.device)
        return outputs(walk, x)
    return _Adjoint.apply(tape, result, checkpoints, x, *tape.sources)


class _Watch(TorchFunctionMode):
    """Passes each tensor from outside that requires a gradient through ``meet``."""

    def __init__(self, meet: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.meet = meet
        self.made: WeakValueDictionary[int, Tensor] = WeakValueDictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given: set[int] = set()

        def incoming(tensor: Tensor) -> Tensor:
            outside = tensor.requires_grad and id(tensor) not in self.made
            tensor = self.meet(tensor) if outside else tensor
            given.add(id(tensor))
            return tensor

        def outgoing(tensor: Tensor) -> Tensor:
            if id(tensor) not in given:
                self.made[id(tensor)] = tensor
            return tensor

        result = func(*map_tensors(incoming, args), **map_tensors(incoming, kwargs or {}))
        map_tensors(outgoing, result)
        return result


class _Tape:
    """The steps of one forward pass, and the tensors that they read."""

    def __init__(self, field: object, device: torch.device, finite: bool) -> None:
        self.snapshot, self.device, self.finite = Snapshot(field), device, finite
        self.moves: list[Callable[[Tensor], Tensor]] = []
        # The output that each boundary is, if any.
        self.wanted: dict[int, int] = {}

    def record(self, walk: Walk, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Take the steps, and return the outputs and the states at ``marks``."""
        found = {id(t): t for t in self.snapshot.tensors if t.requires_grad}
        kept, spacing = {0: (x.detach(), random_state(self.device))}, 1
        results: list[Tensor] = []
        with torch.no_grad(), _Watch(lambda tensor: found.setdefault(id(tensor), tensor)):
            for number, move in enumerate(walk(kept[0][0].clone()), 1):
                self.moves.append(move.repeat)
                if move.wanted:
                    self.wanted[number] = len(results)
                    results.append(move.state)
                if number % spacing == 0:
                    kept[number] = move.state.detach(), random_state(self.device)
                if len(kept) > _CHECKPOINTS:
                    spacing *= 2
                    kept = {n: held for n, held in kept.items() if n % spacing == 0}
            kept[number] = move.state.detach(), []
            result = torch.stack(results)
        self.sources = list(found.values())
        self.marks = [(number, draws) for number, (_, draws) in kept.items()]
        return result, [state for state, _ in kept.values()]


class _Reversal:
    """One backward pass over a tape."""

    def __init__(self, tape: _Tape, gradient: Tensor) -> None:
        self.tape, self.gradient = tape, gradient
        with torch.enable_grad():
            # Gradients stop at these views, although one source may depend on another.
            self.views = {id(source): source.view_as(source) for source in tape.sources}
        self.ends = {view.grad_fn: key for key, view in self.views.items()}
        self.watch = _Watch(self._swap)
        self.totals: dict[int, Tensor] = {}
        self.changed = torch.zeros((), dtype=torch.bool, device=gradient.device)

    def gradients(self, x: Tensor, checkpoints: Sequence[Tensor]) -> list[Tensor | None]:
        """Return the gradient of ``x``, then of each source."""
        tape = self.tape
        with self._as_it_was():
            if torch.is_grad_enabled():
                adjoint = self._pull(0, len(tape.moves), x, checkpoints[-1], self.gradient)
            else:
                marks = [(*mark, at) for mark, at in zip(tape.marks, checkpoints, strict=True)]
                adjoint = self._undo(marks, torch.zeros_like(x))
        if self.changed:
            raise UnsupportedError(
                "The backward pass repeated the steps and got other states, so the field has "
                "changed since the forward pass, or draws from a generator of its own. Call "
                "backward first, or record the steps with adjoint=False or checkpoint=False."
            )
        found = [adjoint, *(self.totals.get(key) for key in self.views)]
        if tape.finite:
            check_finite(found)
        return found

    def _undo(self, marks: list[tuple[int, list[Tensor], Tensor]], adjoint: Tensor) -> Tensor:
        """Carry ``adjoint`` from the last mark to the first."""
        tape = self.tape
        for (first, draws, x), (stop, _, reached) in reversed([*pairwise(marks)]):
            set_random_state(draws, tape.device)
            if stop == first + 1:
                if stop in tape.wanted:
                    adjoint = adjoint + self.gradient[tape.wanted[stop]]
                adjoint = self._pull(first, stop, x, reached, adjoint)
                continue
            spacing, inner = -((first - stop) // _CHECKPOINTS), [(first, draws, x)]
            for number in range(first + 1, stop - (stop - first - 1) % spacing):
                x = tape.moves[number - 1](x)
                if (number - first) % spacing == 0:
                    inner.append((number, random_state(tape.device), x.detach()))
            adjoint = self._undo([*inner, (stop, [], reached)], adjoint)
        return adjoint

    def _pull(self, first: int, stop: int, x: Tensor, reached: Tensor, gradient: Tensor) -> Tensor:
        """Pull ``gradient`` through one step, or through all if it is to be differentiated."""
        whole = torch.is_grad_enabled()
        with torch.enable_grad():
            start = x.view_as(x) if whole and x.requires_grad else x.detach().requires_grad_()
            self.watch.made[id(start)], states = start, [start]
            with self.watch:
                for repeat in self.tape.moves[first:stop]:
                    states.append(repeat(states[-1]))
            result = torch.stack([states[n] for n in self.tape.wanted]) if whole else states[-1]
        if reached.numel():
            slack = torch.finfo(x.dtype).eps ** 0.5 * reached.abs().max()
            self.changed |= ((states[-1].detach() - reached).abs() > slack).any()
        keys = self._sources_of(result, start)
        targets = [start, *(self.views[key] for key in keys)]
        adjoint, *parts = torch.autograd.grad(
            result, targets, gradient, create_graph=whole, materialize_grads=True
        )
        for key, part in zip(keys, parts, strict=True):
            self.totals[key] = self.totals[key] + part if key in self.totals else part
        return adjoint

    def _sources_of(self, result: Tensor, start: Tensor) -> list[int]:
        """Return the sources that the graph reaches, and refuse a gradient that would be lost."""
        keys, pending, seen = [], [result.grad_fn], {None, start.grad_fn}
        while pending:
            node: Any = pending.pop()
            if node in seen:
                continue
            seen.add(node)
            if node in self.ends:
                keys.append(self.ends[node])
            elif hasattr(node, "variable") and id(node.variable) not in self.watch.made:
                raise UnsupportedError(
                    "The field reads a tensor that the backward pass cannot follow. Make it a "
                    "parameter of the field, or use adjoint=False or checkpoint=False."
                )
            else:
                pending.extend(parent for parent, _ in node.next_functions)
        return keys

    def _swap(self, value: Any) -> Any:
        return self.views.get(id(value), value)

    @contextmanager
    def _as_it_was(self) -> Iterator[None]:
        device, draws = self.tape.device, random_state(self.tape.device)
        set_random_state(self.tape.marks[0][1], device)
        try:
            with self.tape.snapshot.restored(self._swap), without_autocast(device):
                yield
        finally:
            set_random_state(draws, device)


def check_finite(gradients: Sequence[Tensor | None]) -> None:
    """Raise unless the gradients that a backward pass found are finite."""
    if not all(_is_finite(part) for part in gradients if part is not None):
        raise DivergenceError(
            "The adjoint diverged in the backward pass. Look for NaN in the loss and in the "
            "field's derivative, or shorten the flow, whose sensitivity may overflow."
        )


def _is_finite(tensor: Tensor) -> bool:
    try:
        return bool(tensor.isfinite().all())
    except RuntimeError:  # A batched gradient has no one answer.
        return True


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, tape: _Tape, result: Tensor, checkpoints: list[Tensor], *tensors: Tensor
    ) -> Tensor:
        # Saving the sources lets autograd notice one that is changed in place.
        ctx.save_for_backward(*tensors, *checkpoints)
        ctx.tape = tape
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, *saved = ctx.saved_tensors
        checkpoints = saved[len(ctx.tape.sources) :]
        return None, None, None, *_Reversal(ctx.tape, gradient).gradients(x, checkpoints)
