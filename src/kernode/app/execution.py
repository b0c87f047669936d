"""Settle a job's config against its folder, and run its experiment."""

import logging
from dataclasses import asdict, replace
from importlib import import_module
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from kernode.app import run_folder
from kernode.app.schema import PAPER_TASKS, PATH_KEYS, Config, flatten
from kernode.app.validation import keys_in_use, validate
from kernode.errors import InputError

log = logging.getLogger(__name__)


def settle(composed: DictConfig, folder: Path, overridden: list[str]) -> Config:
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


def execute(config: Config, folder: Path, overridden: list[str]) -> dict[str, Any]:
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
