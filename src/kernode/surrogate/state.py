"""All that a search knows, and the plain dict that stores it."""

from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from torch import Tensor

from kernode.errors import InputError

_FORMAT = 3


@dataclass(frozen=True)
class SearchState:
    """A search between two batches. Its tensors are float64, on the CPU, and never written to.

    There is no generator to store: each proposal seeds one from the seed and ``len(values)``.

    Attributes:
        settings: The bounds and options, which a resumed search must repeat.
        points: All the evaluated points ``(N, n)``.
        values: Their losses ``(N,)``, finite or not.
        gradients: ``(N, n)``, or ``(N, 0)`` if they are not used.
        outputs: ``(N, m)``, or ``(N, 0)`` if the loss itself is modelled.
        pending: Points ``(P, n)`` that are chosen but not yet evaluated.
        origin: The index of the first point since the last restart.
        radius: The trust region's size, in the frame's coordinates.
        frame: The anchor and widths ``(2, free)`` of a zoomed search, or of a descent that
            models outputs; empty in the whole box.
        hyperparameters: The last GP's, from which the next one starts; empty after a restart.
        trial: What the GP said of the points last proposed, until they are judged. While
            the scales are probed, it holds their ``centre`` and the probing's progress instead.
    """

    settings: dict[str, Any]
    points: Tensor
    values: Tensor
    gradients: Tensor
    outputs: Tensor
    pending: Tensor
    origin: int
    radius: float
    frame: Tensor
    hyperparameters: Tensor
    trial: dict[str, float]

    def to_dict(self) -> dict[str, Any]:
        """Return a copy that ``torch.load(weights_only=True)`` can read back."""
        entries = {field.name: _copy(getattr(self, field.name)) for field in fields(self)}
        return {"format_version": _FORMAT, **entries}

    def resume(self, stored: Any) -> Self:
        """Return the stored state, or raise unless it belongs to the same search as this one."""
        names = [field.name for field in fields(self)]
        version = stored.get("format_version") if isinstance(stored, dict) else None
        if version == 1:
            stored = {**stored, "frame": self.frame}
        if version in (1, 2) and isinstance(values := stored.get("values"), Tensor):
            stored = {**stored, "outputs": values.new_zeros(values.numel(), 0)}
        elif version not in (None, 1, 2, _FORMAT):
            raise InputError(
                f"state has format {version}, but this kernode reads formats up to {_FORMAT}. Use "
                "the version that wrote it, or start afresh."
            )
        if version is None or not all(
            isinstance(stored.get(name), type(getattr(self, name))) for name in names
        ):
            raise InputError("state must be the progress.state that minimize gave a callback.")
        settings = {"outer": False, **stored["settings"]}
        if settings["outer"] != self.settings["outer"]:
            raise InputError(
                f"state comes from a search {'with' if settings['outer'] else 'without'} outer. "
                "Pass the same arguments, or start afresh."
            )
        for name, value in self.settings.items():
            if (before := settings.get(name)) != value:
                raise InputError(
                    f"state comes from a search with {name}={before!r}, not {value!r}. Pass the "
                    "same arguments, or start afresh."
                )
        stored = {**stored, "settings": settings}
        state = type(self)(**{name: _copy(stored[name]) for name in names})
        shapes = {
            "points": (state.values.numel(), self.points.shape[1]),
            "gradients": (state.values.numel(), self.gradients.shape[1]),
            "outputs": (state.values.numel(), state.outputs[:1].numel()),
            "frame": (2 if state.frame.numel() else 0, self.frame.shape[1]),
        }
        for name, shape in shapes.items():
            tensor = getattr(state, name)
            if tensor.shape != shape or tensor.dtype != torch.float64:
                raise InputError(f"state is damaged: its {name} must be float64 {tuple(shape)}.")
        return state


def _copy(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.to("cpu", copy=True)
    if isinstance(value, dict):
        return {key: _copy(entry) for key, entry in value.items()}
    return list(value) if isinstance(value, list) else value
