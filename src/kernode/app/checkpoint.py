"""``checkpoint.pt``: a trainer's state and the curves so far."""

import hashlib
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from kernode import __version__
from kernode.files import atomic_write
from kernode.training.model_file import read_tensor_file

FORMAT = "kernode.checkpoint"
FORMAT_VERSION = 1
# However large the state, saving takes at most one part in this many of the run's time.
_SAVE_SHARE = 20


class Checkpoint:
    """Collects reports, and saves the newest state at most every ``seconds``.

    Attributes:
        state: The newest state of the trainer, or ``None`` before the first.
        history: One ``(step, scalars)`` for each report.
        data_digest: The digest of the data that was trained on.
    """

    def __init__(self, file: Path, seconds: float) -> None:
        self._file, self._seconds = file, seconds
        saved = read_tensor_file(file, FORMAT, FORMAT_VERSION) if file.exists() else {}
        self.history: list[tuple[int, dict[str, float]]] = saved.get("history", [])
        self.data_digest: str | None = saved.get("data_digest")
        # One attribute, so that Ctrl-C cannot part a state from the length of its history.
        self._newest: tuple[dict[str, Any] | None, int] = (saved.get("state"), len(self.history))
        self._due = 0.0

    @property
    def state(self) -> dict[str, Any] | None:
        return self._newest[0]

    def record(self, step: int, scalars: dict[str, float], state: dict[str, Any] | None) -> None:
        """Take one report, and save if a save is due."""
        self.history.append((step, scalars))
        if state is not None:
            self._newest = (state, len(self.history))
            if time.monotonic() >= self._due:
                self.save()

    def save(self) -> None:
        """Write the newest state, with the curves up to it."""
        began = time.monotonic()
        state, length = self._newest
        if state is None:
            return
        payload = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "kernode_version": __version__,
            "data_digest": self.data_digest,
            "state": state,
            "history": self.history[:length],
        }
        with atomic_write(self._file) as stream:
            torch.save(payload, stream)
        pause = max(self._seconds, _SAVE_SHARE * (time.monotonic() - began))
        self._due = began + (pause if self._seconds else 0.0)


def digest(*tensors: Tensor) -> str:
    """Return a hash of the tensors' shapes and values."""
    hasher = hashlib.sha256()
    for tensor in tensors:
        hasher.update(repr(tuple(tensor.shape)).encode())
        hasher.update(tensor.detach().cpu().contiguous().numpy().reshape(-1).data)
    return hasher.hexdigest()
