"""One Hydra job: claim the folder, run the experiment, and record the outcome."""

import logging
import math
import shlex
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from kernode.app import run_folder
from kernode.app.execution import execute, settle
from kernode.app.summary import describe
from kernode.errors import KernodeError

log = logging.getLogger(__name__)
failure_log = logging.getLogger("kernode.failure")


def run_job(composed: DictConfig) -> float | None:
    """Run the job and return its loss, which is what a Hydra sweeper optimises."""
    hydra = HydraConfig.get()
    folder, in_sweep = Path(hydra.runtime.output_dir), hydra.mode == RunMode.MULTIRUN
    overrides: Any = OmegaConf.to_container(hydra.overrides, resolve=False)
    overridden = [override.partition("=")[0].lstrip("+~") for override in overrides["task"]]
    try:
        with run_folder.claim(folder):
            results = execute(settle(composed, folder, overridden), folder, overridden)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"Go on with: kernode resume={shlex.quote(str(folder))}") from None
    except Exception as error:
        expected = isinstance(error, KernodeError | OSError)
        failure_log.error("%s", error, exc_info=not expected)
        # A full disk must not hide the first error behind a second.
        with suppress(OSError):
            (folder / run_folder.ERROR_FILE).write_text(f"{error}\n", encoding="utf-8")
        if expected and not in_sweep:
            # Hydra would put a line of its own before any ordinary exception.
            sys.exit(f"kernode: {error}")
        if not in_sweep:
            raise
        # The other jobs go on; the sweep's summary lists this one and exits non-zero.
        print(f"kernode: job {hydra.job.num} failed: {error}", file=sys.stderr)
        return math.inf
    (folder / run_folder.ERROR_FILE).unlink(missing_ok=True)
    log.info("%s\nRun folder: %s", describe(results), folder)
    return results.get("loss")
