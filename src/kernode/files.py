"""Atomic writes and version checks, shared by every stored format. Imports no torch."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from kernode.errors import DataError


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a binary file that replaces ``path`` only once it is whole and on the disk."""
    target = Path(path).expanduser()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise DataError(
            f"Cannot write {target}: {error.strerror or error}. Check that its folder exists, is "
            "writable and has room."
        ) from error
    finally:
        if draft.exists():
            draft.unlink()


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
