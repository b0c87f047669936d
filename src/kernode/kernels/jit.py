"""Compile a kernel with Numba, behind a disk cache that cannot give a stale or damaged one.

Numba's own cache misses edits to other files, trusts a damaged file, can mix up entries that two
processes write at once, and raises where no folder is writable. Importing this module imports
Numba, so do it only once a kernel is needed.
"""

import hashlib
import logging
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize

log = logging.getLogger(__name__)

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def jit(function: Callable[..., Any], variant: str = "", **options: Any) -> Any:
    """Return ``function`` as a Numba kernel that releases the GIL and compiles on first use.

    Arithmetic follows IEEE rules, so NaN and infinity propagate. The kernel cannot allocate:
    pass it its scratch arrays. An edit to its own file, or to any of this package,
    renews the cache.

    Args:
        function: The kernel. It may call plain ``numba.njit`` functions.
        variant: Must tell apart all closures made from the same source.
        options: Further options of ``numba.njit``.
    """
    # Kernels loaded from the cache share one table of symbols, so their names must differ.
    function.__qualname__ += f"_{_digest(variant + source_digest(function))}"
    settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    kernel = numba.njit(**settings | options)(function)
    kernel._cache = _CheckedCache(f"{function.__module__}.{function.__qualname__}{options}")
    return kernel


def source_digest(function: Callable[..., Any]) -> str:
    """Return a digest of the file that defines ``function``."""
    return _files_digest([Path(function.__code__.co_filename)])


def cache_folder() -> Path:
    """Return ``kernode`` under ``NUMBA_CACHE_DIR``, ``XDG_CACHE_HOME`` or ``~/.cache``."""
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return (Path(root) if root else Path.home() / ".cache") / "kernode"


class _CheckedCache(caching.NullCache):
    """One checksummed file for each kernel. Any failure only means compiling again."""

    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            path = self._path(signature, context)
            stored = path.read_bytes()
            checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if checksum == _checksum(path, payload):
                # Starting Numba's runtime doubles the time to load, and few kernels link to it.
                if b"NRT_" in payload:
                    context.refresh()
                return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            if result.library.has_dynamic_globals:
                return
            path = self._path(signature, result.target_context)
            payload = serialize.dumps(result._reduce())
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            draft = path.with_suffix(f".{uuid.uuid4().hex}")
            try:
                draft.write_bytes(_checksum(path, payload) + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def _path(self, signature: Any, context: Any) -> Path:
        processor = context.codegen().magic_tuple()
        tools = sys.version, numba.__version__, llvmlite.__version__
        key = self._name, str(signature), processor, tools, _SOURCES
        return cache_folder() / f"{_digest(repr(key))}.kernel"


@cache
def _announce() -> None:
    log.info("Compiling the fused kernels, which takes a few seconds. Later runs load them.")


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _files_digest(files: list[Path]) -> str:
    with suppress(OSError):
        if files:
            return _digest(repr([file.read_bytes() for file in files]))
    # Without sources to read, as in a zipped install, no earlier kernel can be trusted.
    return uuid.uuid4().hex


def _package_digest() -> str:
    return _files_digest(sorted(Path(__file__).parent.rglob("*.py")))


_SOURCES = _package_digest()
