"""Shows how far a run has come: a bar on a terminal, and lines in the log elsewhere."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import monotonic

from tqdm import tqdm

from kernode.files import WriteError

log = logging.getLogger(__name__)
_TICK_SECONDS = 1.0
# Lines come a tenth of the run's age apart, within these bounds.
_PAUSE_SECONDS = (10.0, 300.0)


class Meter:
    """Reports from a thread of its own, so that one long step is not silent either."""

    def __init__(self) -> None:
        self.failure: WriteError | None = None
        self._began = monotonic()
        self._bar: tqdm | None = None
        self._stage = "working"
        # The step and the time from which the pace is measured; then the newest, with the total.
        self._origin, self._reports = (0, self._began), 0
        self._newest: tuple[int, float, int | None, float | None] | None = None
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    @contextmanager
    def training(self, name: str, step: int) -> Iterator[None]:
        """Follow a trainer that goes on after ``step``."""
        self._stage, self._origin = "training, in the first step", (step, monotonic())
        self._bar = tqdm(desc=name, unit=" steps", initial=step, disable=None, leave=False)
        try:
            yield
        finally:
            self._bar.close()
            self._stage, self._newest, self._reports = "finishing", None, 0

    def advance(self, step: int, total: int | None, scalars: dict[str, float]) -> None:
        """Take a trainer's report."""
        if self.failure:
            raise self.failure
        self._reports += 1
        if self._reports == 2 and self._newest:
            # The first step also pays for compiling, so it counts only while it is alone.
            self._origin = self._newest[:2]
        self._newest = (step, monotonic(), total, scalars.get("loss"))
        if self._bar is not None:
            self._bar.total = total
            self._bar.set_postfix(scalars, refresh=False)
            self._bar.update(step - self._bar.n)

    def line(self) -> str:
        """Return the progress in words."""
        now, newest, (first, since) = monotonic(), self._newest, self._origin
        text = f"After {tqdm.format_interval(now - self._began)}: "
        if newest is None:
            return f"{text}{self._stage}."
        step, then, total, loss = newest
        text += f"step {step}" + (f" of {total}" if total else "")
        text += "" if loss is None else f", loss {loss:.6g}"
        if total and first < step < total:
            pace = (then - since) / (step - first)
            left = pace * (total - step) - min(now - then, pace)
            text += f", about {tqdm.format_interval(left)} left"
        return f"{text}."

    def close(self) -> None:
        """Stop reporting."""
        self._closed.set()
        self._thread.join()

    def _watch(self) -> None:
        least, most = _PAUSE_SECONDS
        due = self._began + least
        while not self._closed.wait(_TICK_SECONDS):
            with suppress(MemoryError):
                if self._bar is not None:
                    self._bar.refresh()
                if (now := monotonic()) >= due and not (
                    sys.stdout.isatty() and sys.stderr.isatty()
                ):
                    due = now + min(max((now - self._began) / 10, least), most)
                    try:
                        log.info("%s", self.line())
                    except WriteError as error:
                        self.failure = error
