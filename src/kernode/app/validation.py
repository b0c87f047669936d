"""Checks on a composed config, and which of its keys a run reads."""

import math
from dataclasses import fields, is_dataclass
from types import ModuleType
from typing import Any, TypeVar, cast

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from kernode.app import catalogue
from kernode.app.schema import Config, OwnKeys, is_list
from kernode.errors import InputError, check_choice, check_count

T = TypeVar("T")


def typed(schema: type[T], values: Any, prefix: str = "") -> T:
    """Return ``values``, a dictionary or Hydra's config, as an instance of ``schema``."""
    try:
        if OmegaConf.is_config(values):
            values = OmegaConf.to_container(values, resolve=True)
        return cast(T, OmegaConf.to_object(OmegaConf.merge(schema, values)))
    except OmegaConfBaseException as error:
        raise InputError(
            f"Cannot use {prefix}{error.full_key}: {str(error).splitlines()[0]}. `kernode --cfg "
            "job` lists the keys."
        ) from error


def validate(config: Config) -> None:
    """Raise ``InputError`` for the first value that no run could use."""
    check_section(config)  # Before any module loads torch.
    for name in catalogue.choices("trainer"):
        check_own_keys(config, catalogue.module("trainer", name))
    check_own_keys(config, catalogue.module("experiment", config.task))


def check_own_keys(config: Config, module: ModuleType) -> None:
    """Convert the keys that the module's ``OwnKeys`` declare to their types, and check them."""
    for own in vars(module).values():
        if isinstance(own, type) and OwnKeys in own.__bases__ and issubclass(own, OwnKeys):
            prefix = f"{own.section}."
            given = {name.removeprefix(prefix): config.get(name) for name in own.names()}
            for entry in fields(cast(type[Config], own)):
                if is_list(entry.type) and isinstance(given[entry.name], str | int | float):
                    given[entry.name] = [given[entry.name]]
            converted = typed(own, given, prefix)
            check_section(converted, prefix)
            vars(own.of(config)).update(vars(converted))


def check_section(section: Any, prefix: str = "") -> None:
    """Check a dataclass's values against the rules that its keys declare."""
    for entry in fields(section):
        name, value, declared = prefix + entry.name, getattr(section, entry.name), entry.metadata
        if is_dataclass(value):
            check_section(value, f"{name}.")
        elif isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"{name}={value} is not possible. It must be a finite number.")
        elif value is not None and declared:
            for wanted, holds in declared["rules"]:
                if not holds(value):
                    raise InputError(f"{name}={value} is not possible. It must be {wanted}.")
            if declared["among"]:
                check_choice(name, value, declared["among"])
            if declared["most"]:
                check_count(name, value, 0, declared["most"])


def keys_in_use(config: Config) -> set[str]:
    """Return the dotted keys whose values can change this run's result."""
    return {"task", "seed", *catalogue.module("experiment", config.task).reads(config)}


def check_supported(config: Config) -> None:
    """Refuse a field or a precision that the experiment would pass over."""
    used = keys_in_use(config)
    if config.model.field != "layer" and "model.field" not in used:
        raise only_the_layer(config)
    # A saved model brings its own precision.
    if config.dtype == "float32" and not used & {"dtype", "checkpoint"}:
        raise InputError(f"experiment={config.task} works in float64 only. Drop dtype=float32.")


def only_the_layer(config: Config) -> InputError:
    """Return the error for another field in an experiment on the paper's."""
    return InputError(
        f"experiment={config.task} is about the w and b of model.field=layer, so it cannot take "
        f"model.field={config.model.field}. Drop that, or use experiment=regress or classify."
    )
