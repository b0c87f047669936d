"""Replace a file in one step, so that a kill leaves either the old content or the new."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from kernode.errors import DataError


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of ``path`` once the block ends without error.

    Missing folders are made, a symbolic link is written through, and a file that is replaced
    keeps its permissions. A failure to write raises ``DataError``.

    Example:
        >>> path = getfixture("tmp_path") / "state.bin"
        >>> with atomic_write(path) as file:
        ...     _ = file.write(b"done")
        >>> path.read_bytes()
        b'done'
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))  # noqa: PTH111 (never raises)
    if target.exists() and not target.is_file():
        raise DataError(f"Cannot write {path}: it is a folder or a device. Give a file's name.")
    # Not tempfile, whose files only their owner may read.
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("xb") as file:
            with suppress(OSError):
                shutil.copymode(target, temporary)
            yield file
            if not file.closed:
                file.flush()
        # Reopened, because a wrapper such as TextIOWrapper closes the file that it was given.
        _sync(temporary, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        temporary.replace(target)
    except OSError as error:
        raise DataError(
            f"Cannot write {path}: {error.strerror or error}. Check the folder, its permissions "
            "and the free space."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder.
        _sync(target.parent, os.O_RDONLY)


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
