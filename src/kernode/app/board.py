"""TensorBoard output."""

import os
import socket
import textwrap
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from kernode.files import writing

# HParams shows the first five tags in alphabetical order, so these must not crowd out the results.
_BOOKKEEPING = ("evaluations", "rows_used", "rows_dropped", "rows_missing", "seconds")


class Board:
    """Writes a run's events, starting clean.

    A killed run loses the events that it had not flushed, and has written others past its
    checkpoint. So the checkpoint keeps the curves, and a resumed run writes them all anew.
    ``SummaryWriter`` is not used: its thread meets a failed write with a traceback or a hang.
    """

    def __init__(self, folder: Path) -> None:
        name = f"events.out.tfevents.{int(time.time()):010}.{socket.gethostname()}.{os.getpid()}.0"
        self._file = folder / name
        with writing(self._file):
            for stale in folder.glob("events.out.tfevents.*"):
                stale.unlink()
            self._writer = RecordWriter(self._file.open("wb"))
        # The start of a session tells a TensorBoard that is open to forget the old events too.
        start = SessionLog(status=SessionLog.START)
        self._append(Event(file_version="brain.Event:2"), Event(step=0, session_log=start))

    def scalars(self, step: int, values: dict[str, float]) -> None:
        """Add one point to each named curve."""
        self._append(*(Event(step=step, summary=summary.scalar(*item)) for item in values.items()))

    def image(self, name: str, pixels: np.ndarray) -> None:
        """Add an ``(H, W, 3)`` picture."""
        self._append(Event(summary=summary.image(f"figures/{name}", pixels, dataformats="HWC")))

    def text(self, tag: str, text: str) -> None:
        """Add text as a code block, so that nothing in it is read as Markdown or HTML."""
        block = textwrap.indent(text, "    ", lambda line: True)
        self._append(Event(summary=summary.text(tag, block)))

    def hyperparameters(self, settings: dict[str, Any], results: dict[str, float]) -> None:
        """Fill the HParams view."""
        primitives = {
            key: value if isinstance(value, int | float | str) else str(value)
            for key, value in settings.items()
            if value is not None
        }
        # Without the first summary, a list of columns, TensorBoard takes those of all runs.
        _, start, end = summary.hparams(primitives, {})
        self._append(Event(summary=start), Event(summary=end))
        groups = {key: "run" if key in _BOOKKEEPING else "final" for key in results}
        self.scalars(0, {f"{groups[key]}/{key}": value for key, value in results.items()})

    def close(self) -> None:
        """Close the event file."""
        # Only what a write has already failed on is left to flush.
        with suppress(OSError):
            self._writer.close()

    def _append(self, *events: Event) -> None:
        with writing(self._file):
            for event in events:
                event.wall_time = time.time()
                self._writer.write(event.SerializeToString())
            self._writer.flush()
