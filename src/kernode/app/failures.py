"""Turn a lack of memory or a failed write into one message with a remedy. Imports no torch."""

import errno
import io
import logging
import os
import re
import sys
import traceback
from functools import partial

from kernode.errors import KernodeError, LimitError, PeerError
from kernode.files import WriteError, writing

# Torch raises a plain RuntimeError on the CPU, and NumPy a ValueError past the address space.
_NO_MEMORY = re.compile(
    r"can(no|')t allocate memory|out of memory|not enough memory|bad.alloc|alloc_failed"
    r"|size calculation overflowed|array is too big|maximum allowed (size|dimension)"
    r"|failed to map segment|can't start new thread",
    re.IGNORECASE,
)
_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT, errno.EROFS)


def explain(error: Exception, go_on: str) -> str | None:
    """Return the message for an error, or ``None`` for a bug; ``go_on`` says how to resume."""
    if not isinstance(error, LimitError) and (shortage := _lack_of_memory(error)):
        return shortage
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        error = WriteError.of(error.filename or _open_file(error), error)
    if isinstance(error, WriteError | PeerError):
        return f"{error} {go_on}"
    return str(error) if isinstance(error, KernodeError | OSError) else None


def _lack_of_memory(error: BaseException | None) -> str | None:
    while error is not None:
        # Our own messages quote the user's text, which may say anything.
        text = str(error) if isinstance(error, RuntimeError | ValueError | ImportError) else ""
        if (
            isinstance(error, MemoryError)
            or getattr(error, "errno", None) == errno.ENOMEM
            or (not isinstance(error, KernodeError) and _NO_MEMORY.search(text))
        ):
            size = re.search(r"allocate ([\d.]+) (bytes|\wiB)", str(error))
            if size and size[2] == "bytes":
                asked = f" when it asked for {float(size[1]) / 2**30:.3g} GiB"
            else:
                asked = f" when it asked for {size[1]} {size[2]}" if size else ""
            gpu = "CUDA" in text
            return (
                f"The run ran out of {'GPU ' * gpu}memory{asked}. Use fewer rows, or lower "
                "trainer.batch_size, model.cells, model.steps or model.pieces, or "
                f"{'use device=cpu' if gpu else 'allow the run more memory'}."
            )
        error = error.__cause__
    return None


def _open_file(error: OSError) -> str:
    """Name the file that a library was writing; the error of a write does not."""
    for frame, _ in reversed(list(traceback.walk_tb(error.__traceback__))):
        for value in frame.f_locals.values():
            if isinstance(value, io.TextIOWrapper | io.BufferedWriter):
                return str(value.name)
    return "the output"


def raise_log_errors() -> None:
    """Make a log that cannot be written end the run; ``logging`` would print tracebacks."""
    for handler in logging.getLogger().handlers:
        if isinstance(handler, logging.StreamHandler):
            handler.handleError = partial(_log_failed, handler)  # type: ignore[method-assign]


def flush_output() -> None:
    """Drop output that cannot be written, which Python would complain of at its exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _log_failed(handler: logging.Handler, record: logging.LogRecord) -> None:
    error = sys.exception()
    if not isinstance(error, OSError):
        logging.Handler.handleError(handler, record)
        return
    flush_output()
    # A reader that left, such as `head`, is no reason to stop.
    if not isinstance(error, BrokenPipeError):
        with writing(getattr(handler, "baseFilename", "the output")):
            raise error
