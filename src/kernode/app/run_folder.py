"""A run's folder: who holds it, its saved config and its results. Imports no torch."""

import json
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from kernode.app import migration
from kernode.app.schema import Config, flatten
from kernode.errors import DataError, InputError
from kernode.files import atomic_write, check_format
from kernode.version import __version__

CONFIG_FILE = "run.json"
RESULTS_FILE = "results.json"
CHECKPOINT_FILE = "checkpoint.pt"
ERROR_FILE = "error.txt"
_FORMATS = {CONFIG_FILE: ("kernode.run", 2), RESULTS_FILE: ("kernode.results", 1)}
# These say where and how a run executes, not what it computes, so a resumed run may change them.
EXECUTION_KEYS = ("device", "threads", "figures", "save_seconds", "resume")

log = logging.getLogger(__name__)


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Hold ``folder`` against other processes; the system lets go if this one is killed."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another run is working in {folder}. Wait for it, or choose another folder."
        ) from None
    except (NotImplementedError, OSError) as error:
        # Some cluster file systems have no locks; default folder names are unique anyway.
        log.warning("Cannot lock %s (%s), so make sure that no other run uses it.", folder, error)
    try:
        yield
    finally:
        lock.release()


def holds_work(folder: Path) -> bool:
    """Return whether a new run in ``folder`` would overwrite something of value."""
    return any((folder / name).exists() for name in (RESULTS_FILE, CHECKPOINT_FILE, "model.pt"))


def save_config(folder: Path, config: Config) -> None:
    """Write ``run.json`` for a new run, whose automatic values are still open."""
    # Infinite bounds become strings, which JSON allows and the schema reads back.
    _write(folder / CONFIG_FILE, {"config": _finite(asdict(config), str), "automatic": None})


def save_used(folder: Path, config: Config) -> None:
    """Put the values that the run chose into ``run.json``, unless it has them already."""
    stored = _read(folder / CONFIG_FILE)
    if stored["format_version"] == 1 or stored["automatic"] is not None:
        return
    used, asked = _finite(asdict(config), str), flatten(stored["config"])
    used.update({key: asked[key] for key in EXECUTION_KEYS})
    automatic = {k: asked[k] for k, v in flatten(used).items() if asked.get(k, v) != v}
    _write(folder / CONFIG_FILE, {"config": used, "automatic": automatic})


def load_config(folder: Path) -> Config:
    """Read ``run.json``; keys that a later release added change nothing in the run."""
    if not (folder / CONFIG_FILE).is_file():
        raise DataError(
            f"{folder} holds no {CONFIG_FILE}, so there is nothing to resume. Give the folder of "
            "one run, or start the run afresh if it stopped at its very start."
        )
    stored = _read(folder / CONFIG_FILE)
    try:
        config = OmegaConf.to_object(OmegaConf.merge(Config, stored["config"]))
        settled = stored["format_version"] == 1 or stored["automatic"] is not None
    except (OmegaConfBaseException, KeyError, TypeError, ValueError) as error:
        cause = str(error).splitlines()[0]
        raise DataError(f"Cannot use {folder / CONFIG_FILE}: {cause}. Upgrade kernode.") from error
    assert isinstance(config, Config)
    config.stored_version = stored["format_version"]
    migration.add_keys(config, flatten(stored["config"]))
    if settled:
        config.fixed = frozenset(flatten(stored["config"]))
    if config.stored_version == 1:
        migration.upgrade(config)
    return config


def differences(folder: Path, wanted: Config) -> dict[str, tuple[Any, Any]]:
    """Return both values of each key, execution aside, that the run neither asked for nor used."""
    stored = _read(folder / CONFIG_FILE)
    used, new = flatten(stored["config"]), flatten(_finite(asdict(wanted), str))
    asked = {**used, **(stored.get("automatic") or {})}
    keys = (key for key in used if key in new and key not in EXECUTION_KEYS)
    return {key: (used[key], new[key]) for key in keys if new[key] not in (used[key], asked[key])}


def save_results(folder: Path, results: dict[str, Any]) -> None:
    """Write ``results.json``, which also marks the run as finished."""
    _write(folder / RESULTS_FILE, _finite(results, lambda number: None))


def load_results(folder: Path) -> dict[str, Any] | None:
    """Return the results of a finished run, or ``None``."""
    return _read(folder / RESULTS_FILE) if (folder / RESULTS_FILE).is_file() else None


def _finite(value: Any, replacement: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item, replacement) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item, replacement) for item in value]
    return replacement(value) if isinstance(value, float) and not math.isfinite(value) else value


def _write(file: Path, content: dict[str, Any]) -> None:
    kind, version = _FORMATS[file.name]
    payload = {"format": kind, "format_version": version, "kernode_version": __version__, **content}
    with atomic_write(file) as stream:
        stream.write(json.dumps(payload, indent=2, allow_nan=False).encode() + b"\n")


def _read(file: Path) -> dict[str, Any]:
    try:
        payload = json.loads(file.read_bytes())
    except (ValueError, OSError) as error:
        raise DataError(f"Cannot read {file}: {error}. Restore it from a copy.") from error
    return check_format(payload, file, *_FORMATS[file.name])
