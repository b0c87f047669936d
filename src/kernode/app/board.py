"""TensorBoard output."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

# HParams shows the first five tags in alphabetical order, so these must not crowd out the results.
_BOOKKEEPING = ("evaluations", "rows_used", "rows_dropped", "rows_missing", "seconds")


class Board:
    """Writes a run's events, starting clean.

    A killed run loses the events that it had not flushed, and has written others past its
    checkpoint. So the checkpoint keeps the curves, and a resumed run writes them all anew.
    """

    def __init__(self, folder: Path) -> None:
        for stale in folder.glob("events.out.tfevents.*"):
            stale.unlink()
        # purge_step tells a TensorBoard that is already open to forget the old events too.
        self._writer = SummaryWriter(str(folder), purge_step=0, flush_secs=5)

    def scalars(self, step: int, values: dict[str, float]) -> None:
        """Add one point to each named curve."""
        for tag, value in values.items():
            self._writer.add_scalar(tag, value, step)

    def image(self, name: str, pixels: np.ndarray) -> None:
        """Add an ``(H, W, 3)`` picture."""
        self._writer.add_image(f"figures/{name}", pixels, 0, dataformats="HWC")

    def text(self, tag: str, text: str) -> None:
        """Add text as a code block, so that nothing in it is read as Markdown or HTML."""
        self._writer.add_text(tag, textwrap.indent(text, "    ", lambda line: True), 0)

    def hyperparameters(self, settings: dict[str, Any], results: dict[str, float]) -> None:
        """Fill the HParams view."""
        primitives = {
            key: value if isinstance(value, int | float | str) else str(value)
            for key, value in settings.items()
            if value is not None
        }
        # Without the first summary, a list of columns, TensorBoard takes those of all runs.
        _, start, end = hparams(primitives, {})
        for summary in (start, end):
            self._writer._get_file_writer().add_summary(summary)
        groups = {key: "run" if key in _BOOKKEEPING else "final" for key in results}
        self.scalars(0, {f"{groups[key]}/{key}": value for key, value in results.items()})

    def close(self) -> None:
        """Flush and close the event file."""
        self._writer.close()
