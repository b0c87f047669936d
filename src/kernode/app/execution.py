"""Settle a job's config against its folder, and run its experiment."""

import json
import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from kernode.app import catalogue, run_folder, torchrun
from kernode.app.schema import PATH_KEYS, Config, flatten
from kernode.app.validation import check_supported, keys_in_use, typed, validate
from kernode.errors import InputError, KernodeError

log = logging.getLogger(__name__)


def settle(composed: DictConfig, folder: Path, overridden: list[str]) -> Config:
    """Return the config to run: the composed one, or the saved one when resuming."""
    # `+key=value` gets past the schema at composition, so merge once more.
    config = typed(Config, composed)
    # The tables that count are those of `task` and `trainer.name`, which a user can override.
    for group, key in (("experiment", "auto"), ("trainer", "trainer.auto")):
        packaged = [file.get("auto") for file in catalogue.choices(group).values()]
        if config.get(key) not in (None, *packaged):
            raise InputError(f"{key} only shows kernode's defaults. Set the key itself instead.")
        config.put(key, None)
    validate(config)
    for key in PATH_KEYS:
        if config.get(key) is not None:
            config.put(key, str(Path(str(config.get(key))).expanduser().absolute()))
    if config.resume is None and not run_folder.holds_work(folder):
        run_folder.save_config(folder, config)
        return config
    # Without `resume`, this is a requeued job or a repeated sweep, and must match throughout.
    saved = run_folder.load_config(folder)
    named = {"task" if key == "experiment" else key for key in overridden}
    named |= {f"{key}.name" for key in named} | ({"data.builtin"} if "data" in named else set())
    for key, (old, new) in run_folder.differences(folder, config).items():
        if config.resume is None or key in named:
            raise InputError(
                f"{folder} holds a run with {key}={old}, not {new}. A run keeps its config: drop "
                "the override, or start a new run in another folder."
            )
    for key in set(run_folder.EXECUTION_KEYS).intersection(overridden):
        saved.put(key, config.get(key))
    return saved


def execute(config: Config, folder: Path, overridden: list[str]) -> dict[str, Any]:
    """Return the results of the run in ``folder``, running it unless it has finished."""
    if (finished := run_folder.load_results(folder)) is not None:
        log.info("This run has already finished.")
        return finished
    check_supported(config)
    idle = set(flatten(asdict(config))) - keys_in_use(config) - set(run_folder.EXECUTION_KEYS)
    for key in sorted(idle.intersection(overridden)):
        log.warning("Warning: %s has no effect with this experiment, model and trainer.", key)

    torchrun.invite(config if "trainer.name" in keys_in_use(config) else None, folder)

    from kernode.app.run import Run

    try:
        with Run(config, folder) as run:
            results = run.conclude(catalogue.module("experiment", config.task).execute(run))
    except KernodeError as error:
        error.args = (error.explain(lambda *remedy: _as_override(config, *remedy)),)
        raise
    run_folder.save_used(folder, config)
    run_folder.save_results(folder, results)
    return results


def _as_override(config: Config, argument: str, value: object) -> str | None:
    """Spell a library's argument as the key of that name which this run reads, if there is one."""
    for key in sorted(keys_in_use(config)):
        if f".{key}".endswith(f".{argument}"):
            return key if value is None else f"{key}={json.dumps(value, default=str)}"
    return None
