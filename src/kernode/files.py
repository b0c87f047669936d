"""Atomic writes and version checks, shared by every stored format. Imports no torch."""

import io
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, Self

from kernode.errors import DataError


class WriteError(DataError):
    """A file could not be written."""

    @classmethod
    def of(cls, path: str | os.PathLike[str], error: OSError) -> Self:
        """Return the error that names ``path`` and the system's reason."""
        return cls(
            f"Cannot write {path}: {error.strerror or error}. Check that its folder exists, is "
            "writable and has room."
        )


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn an ``OSError`` into a ``WriteError`` that names ``path``."""
    try:
        yield
    except OSError as error:
        raise WriteError.of(path, error) from error


class _WatchedFile(io.FileIO):
    """Remembers a failed write, which ``torch.save`` hides behind an error of its own."""

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            self.failure = error
            raise


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a binary file that replaces ``path`` only once it is whole and on the disk.

    A symbolic link is written through, and a file that is replaced keeps its permissions. A
    failure to write raises ``WriteError``.

    Example:
        >>> path = getfixture("tmp_path") / "state.bin"
        >>> with atomic_write(path) as file:
        ...     _ = file.write(b"done")
        >>> path.read_bytes()
        b'done'
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))  # noqa: PTH111 (never raises)
    # Not tempfile, whose files only their owner may read.
    draft = target.parent / f".{target.name[:40]}.{secrets.token_hex(6)}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise WriteError(
                f"Cannot write {path}: it is a folder or a device. Give a file's name."
            )
        # The second descriptor outlives a wrapper, such as TextIOWrapper, that closes its file.
        with draft.open("xb", buffering=0) as held:
            with suppress(OSError):
                shutil.copymode(target, draft)
            watched = _WatchedFile(os.dup(held.fileno()), "wb")
            try:
                with io.BufferedWriter(watched) as file:
                    yield file
            finally:
                if watched.failure:
                    raise watched.failure
            os.fsync(held.fileno())
        draft.replace(target)
    except OSError as error:
        raise WriteError.of(path, error) from error
    finally:
        with suppress(OSError):
            draft.unlink()
    _sync_folder(target.parent)


def _sync_folder(folder: Path) -> None:
    """Make a renaming survive a power cut, except on Windows and some network file systems."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def check_format(payload: Any, file: Path, kind: str, newest: int) -> dict[str, Any]:
    """Return ``payload`` if it is of the format ``kind``, in a version that this release reads."""
    found = payload.get("format") if isinstance(payload, dict) else None
    if found != kind or not isinstance(payload.get("format_version"), int):
        other = f" but a {found} file" if isinstance(found, str) and found != kind else ""
        raise DataError(f"{file} is no {kind} file{other}. Check the path.")
    if payload["format_version"] > newest:
        raise DataError(
            f"{file} has format version {payload['format_version']}, and this release reads up "
            f"to {newest}. Upgrade kernode."
        )
    return payload
