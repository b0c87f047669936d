"""One Hydra job: claim the folder, run the experiment, and record the outcome."""

import logging
import math
import secrets
import shlex
import sys
from contextlib import suppress
from pathlib import Path

from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from kernode.app import run_folder
from kernode.app.execution import execute, settle
from kernode.app.failures import explain, raise_log_errors
from kernode.app.schema import Config
from kernode.app.summary import describe
from kernode.files import WriteError

log = logging.getLogger(__name__)
failure_log = logging.getLogger("kernode.failure")


def register() -> None:
    """Tell Hydra of the schema and of the resolver that keeps run folders apart."""
    ConfigStore.instance().store(name="schema", node=Config)
    OmegaConf.register_new_resolver(
        "unique_id", lambda: secrets.token_hex(3), use_cache=True, replace=True
    )


def run_job(composed: DictConfig) -> float | None:
    """Run the job and return its loss, which is what a Hydra sweeper optimises."""
    hydra = HydraConfig.get()
    folder, in_sweep = Path(hydra.runtime.output_dir), hydra.mode == RunMode.MULTIRUN
    overrides = OmegaConf.to_container(hydra.overrides.task, resolve=False) or ()
    overridden = [str(override).partition("=")[0].lstrip("+~") for override in overrides]
    raise_log_errors()
    try:
        with run_folder.claim(folder):
            results = execute(settle(composed, folder, overridden), folder, overridden)
        (folder / run_folder.ERROR_FILE).unlink(missing_ok=True)
        log.info("%s\nRun folder: %s", describe(results), folder)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(_run_advice(folder)) from None
    except Exception as error:
        message = explain(error, sweep_advice(hydra.sweep.dir) if in_sweep else _run_advice(folder))
        reason = message or f"{type(error).__name__}: {error}"
        # A full disk must not hide the first error behind a second.
        with suppress(WriteError):
            failure_log.error("%s", reason, exc_info=message is None)
        record_failure(folder, reason, hydra.job.num if in_sweep else None)
        if in_sweep:
            # The other jobs go on; the sweep's summary lists this one and exits non-zero.
            return math.inf
        if message is None:
            raise
        # Hydra would put a line of its own before any ordinary exception.
        sys.exit(f"kernode: {message}")
    return results.get("loss")


def record_failure(folder: Path, reason: str, number: int | None) -> None:
    """Write ``error.txt`` if that is possible, and tell of it if it is a sweep's job."""
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / run_folder.ERROR_FILE).write_text(f"{reason}\n", "utf-8", "backslashreplace")
    if number is not None:
        with suppress(OSError):
            print(f"kernode: job {number} failed: {reason}", file=sys.stderr)


def sweep_advice(sweep: str) -> str:
    """Say how to finish a sweep."""
    return f"To finish the sweep, repeat its command with hydra.sweep.dir={shlex.quote(sweep)}"


def _run_advice(folder: Path) -> str:
    if not (folder / run_folder.CONFIG_FILE).exists():
        return "Nothing is saved yet, so repeat the command."
    return f"Go on with: kernode resume={shlex.quote(str(folder))}"
