"""One Hydra job: claim the folder, settle the config, run the experiment, record the outcome."""

import logging
import math
import shlex
import sys
from contextlib import suppress
from dataclasses import asdict, replace
from importlib import import_module
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from kernode.app import run_folder
from kernode.app.schema import PAPER_TASKS, PATH_KEYS, Config, flatten
from kernode.app.summary import describe
from kernode.app.validation import keys_in_use, validate
from kernode.errors import InputError, KernodeError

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
            results = _run(_settle(composed, folder, overridden), folder, overridden)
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


def _settle(composed: DictConfig, folder: Path, overridden: list[str]) -> Config:
    """Return the config to run: the composed one, or the saved one when resuming."""
    try:
        # `+key=value` gets past the schema at composition, so merge once more.
        plain = OmegaConf.to_container(composed, resolve=True)
        config = OmegaConf.to_object(OmegaConf.merge(Config, plain))
    except OmegaConfBaseException as error:
        raise InputError(
            f"Cannot use {error.full_key}: {str(error).splitlines()[0]}. `kernode --cfg job` "
            "lists the keys."
        ) from error
    assert isinstance(config, Config)
    validate(config)
    for key in PATH_KEYS:
        group, _, name = key.rpartition(".")
        owner = getattr(config, group) if group else config
        if getattr(owner, name) is not None:
            setattr(owner, name, str(Path(getattr(owner, name)).expanduser().absolute()))
    if config.resume is None and not run_folder.holds_work(folder):
        run_folder.save_config(folder, config)
        return config
    # Without `resume`, this is a requeued job or a repeated sweep, and must match throughout.
    saved = run_folder.load_config(folder)
    named = {"task" if key == "experiment" else key for key in overridden}
    named |= {f"{key}.name" for key in named} | ({"data.builtin"} if "data" in named else set())
    for key, (old, new) in run_folder.differences(saved, config).items():
        if config.resume is None or key in named:
            raise InputError(
                f"{folder} holds a run with {key}={old}, not {new}. A run keeps its config: drop "
                "the override, or start a new run in another folder."
            )
    execution = [key for key in run_folder.EXECUTION_KEYS if key in overridden]
    return replace(saved, **{key: getattr(config, key) for key in execution})


def _run(config: Config, folder: Path, overridden: list[str]) -> dict[str, Any]:
    if (finished := run_folder.load_results(folder)) is not None:
        log.info("This run has already finished.")
        return finished
    idle = set(flatten(asdict(config))) - keys_in_use(config) - set(run_folder.EXECUTION_KEYS)
    for key in sorted(idle.intersection(overridden)):
        log.warning("Warning: %s has no effect with this experiment, model and trainer.", key)

    from kernode.app.run import Run

    module = "paper" if config.task in PAPER_TASKS else config.task
    with Run(config, folder) as run:
        results = run.conclude(import_module(f"kernode.app.experiments.{module}").execute(run))
    run_folder.save_results(folder, results)
    return results
