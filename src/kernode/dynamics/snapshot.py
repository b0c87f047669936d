"""What a field was during a forward pass, so that a backward pass can repeat it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from operator import getitem, setitem
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn


class _Slot(NamedTuple):
    read: Callable[[], Any]
    write: Callable[[Any], None]
    value: Any


class Snapshot:
    """The tensors and training flags that can be reached from ``owner``, and where they stand.

    By the time of a backward pass, ``functional_call`` has put other tensors there, or the user
    has called ``eval()`` or given the field its next batch of context.
    """

    def __init__(self, owner: object) -> None:
        self._slots: list[_Slot] = []
        self._seen: set[int] = set()
        self._visit(owner)

    @property
    def tensors(self) -> list[Tensor]:
        """Every tensor that was found."""
        return [slot.value for slot in self._slots if isinstance(slot.value, Tensor)]

    @contextmanager
    def restored(self, swap: Callable[[Any], Any]) -> Iterator[None]:
        """Put ``swap(value)`` in the place of each value, for the duration of the context."""
        current = []
        try:
            for slot in self._slots:
                with suppress(KeyError, ValueError):  # The place has been deleted since.
                    current.append((slot, slot.read()))
                    slot.write(swap(slot.value))
            yield
        finally:
            for slot, value in reversed(current):
                slot.write(value)

    def _visit(self, item: Any) -> None:
        if id(item) in self._seen or isinstance(item, type) or not callable(item):
            return
        self._seen.add(id(item))
        if isinstance(item, nn.Module):
            for table in (vars(item), item._parameters, item._buffers):
                self._note(table, [name for name, _ in table.items()])
            for child in item.children():
                self._visit(child)
        elif isinstance(item, MethodType):
            self._visit(item.__self__)
        elif isinstance(item, partial):
            for part in (item.func, *item.args, *item.keywords.values()):
                self._visit(part)
        elif isinstance(item, FunctionType):
            self._visit_function(item)
        elif hasattr(item, "__dict__"):
            self._note(vars(item), list(vars(item)))

    def _visit_function(self, function: FunctionType) -> None:
        if (function.__module__ or "").partition(".")[0] == "torch":
            return
        names = [name for name in function.__code__.co_names if name in function.__globals__]
        self._note(function.__globals__, names)
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # An empty cell.
                access = (
                    partial(getattr, cell, "cell_contents"),
                    partial(setattr, cell, "cell_contents"),
                )
                self._keep(_Slot(*access, cell.cell_contents))

    def _note(self, table: Any, names: list[str]) -> None:
        for name in names:
            slot = _Slot(partial(getitem, table, name), partial(setitem, table, name), table[name])
            if name == "training":
                self._slots.append(slot)
            else:
                self._keep(slot)

    def _keep(self, slot: _Slot) -> None:
        if isinstance(slot.value, Tensor):
            self._slots.append(slot)
        else:
            self._visit(slot.value)


def random_state(device: torch.device) -> list[Tensor]:
    """Return the states of torch's generators that work on ``device`` draws from."""
    on_gpu = [torch.cuda.get_rng_state(device)] if device.type == "cuda" else []
    return [torch.get_rng_state(), *on_gpu]


def set_random_state(state: list[Tensor], device: torch.device) -> None:
    """Undo every draw since ``random_state`` returned ``state``."""
    torch.set_rng_state(state[0])
    if state[1:]:
        torch.cuda.set_rng_state(state[1], device)
