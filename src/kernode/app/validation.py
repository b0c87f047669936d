"""Checks on a composed config, and which of its keys a run reads."""

import math
from dataclasses import asdict
from typing import Any

from kernode.app.schema import PAPER_TASKS, TASKS, TRAINING_TASKS, Config, flatten
from kernode.errors import InputError, check_choice

_CHOICES = {
    "task": TASKS,
    "model.name": ("resnet", "neural_ode", "meanfield"),
    "model.readout": ("auto", "linear", "none"),
    "trainer.name": ("paper", "surrogate", "gradient", "mpc"),
    "trainer.inner": ("gradient", "surrogate"),
}


def _keys(group: str, names: str) -> set[str]:
    return {f"{group}.{name}" for name in names.split()}


_POSITIVE = {
    "threads",
    *_keys("model", "t_final steps pieces max_dims ridge atol cells"),
    *_keys("data", "samples std"),
    *_keys("loss", "samples repeats projections"),
    *_keys("trainer", "observations grid_points gamma step_size budget batch_size"),
    *_keys("trainer", "learning_rate patience look_ahead"),
}
_NOT_NEGATIVE = {
    "seed",
    "save_seconds",
    "static.alpha",
    *_keys("model", "extra_dims rtol"),
    *_keys("trainer", "iterations noise adam_steps lbfgs_steps energy_weight"),
}
_FRACTIONS = {"data.test_fraction", "trainer.validation_fraction"}
_BOUNDS = _keys("model", "w_bounds b_bounds")
_INTERVALS = {"model.domain", "data.interval"}

_READER = _keys("data", "delimiter decimal encoding header sheet missing")
_TABLE = _READER | _keys("data", "path builtin inputs")
_SUPERVISED = _TABLE | _keys("data", "test_fraction scale")
_SUPERVISED |= _keys("model", "extra_dims max_dims ridge")
_READ_BY_TASK = {
    "static_control": _keys("static", "x0 y omega alpha") | {"model.t_final"},
    "micro": _keys("data", "samples interval random") | {"trainer.grid_points"},
    "meanfield": _keys("data", "samples mean std random") | {"trainer.grid_points"},
    "hum": _TABLE | _keys("hum", "w shared closest") | {"data.targets", "model.t_final"},
    "regress": _SUPERVISED | {"data.targets", "model.readout"},
    "classify": _SUPERVISED | {"data.label"},
    "transport": _READER | _keys("data", "source target inputs targets scale samples"),
    "predict": _TABLE | {"checkpoint", "model.activation"},
}
_READ_BY_MODEL = {
    "resnet": "backend",
    "neural_ode": "method rtol atol adjoint",
    "meanfield": "backend scheme boundary cells domain",
}
_READ_BY_TRAINER = {
    "paper": "observations grid_points gamma step_size iterations noise",
    "surrogate": "budget kernel use_gradients batch_size noise",
    "gradient": "adam_steps lbfgs_steps learning_rate batch_size energy_weight",
    "mpc": "inner horizon look_ahead disturbance",
}


def validate(config: Config) -> None:
    """Raise ``InputError`` for the first value that no run could use."""
    for key, value in flatten(asdict(config)).items():
        if key in _CHOICES:
            check_choice(key, value, _CHOICES[key])
        wanted = None if value is None else _violation(key, value)
        if wanted:
            raise InputError(f"{key}={value} is not possible. It must be {wanted}.")


def _violation(key: str, value: Any) -> str | None:
    if isinstance(value, float) and not math.isfinite(value):
        return "a finite number"
    if key in _POSITIVE and value <= 0:
        return "above 0"
    if key in _NOT_NEGATIVE and value < 0:
        return "0 or more"
    if key == "seed" and value >= 2**32:
        return "below 2^32"
    if key in _FRACTIONS and not 0 <= value < 1:
        return "at least 0 and below 1"
    if key in _BOUNDS and not (len(value) == 2 and value[0] <= value[1]):
        return "[lower,upper] with lower <= upper"
    if key in _INTERVALS and not (len(value) == 2 and -math.inf < value[0] < value[1] < math.inf):
        return "[lower,upper], finite, with lower < upper"
    if key in ("data.inputs", "data.targets") and not (
        value and all(isinstance(name, str) for name in value)
    ):
        return "a list of one or more columns, such as [a,b]"
    return None


def keys_in_use(config: Config) -> set[str]:
    """Return the dotted keys whose values can change this run's result."""
    keys = {"task", "seed"} | _READ_BY_TASK[config.task]
    if config.task not in TRAINING_TASKS:
        return keys
    trainer = config.trainer
    keys |= _keys("model", "name activation t_final steps pieces w_bounds b_bounds")
    keys |= _keys("model", _READ_BY_MODEL[config.model.name])
    keys |= _keys("trainer", "name start " + _READ_BY_TRAINER[trainer.name])
    if trainer.name == "mpc":
        keys |= _keys("trainer", _READ_BY_TRAINER[trainer.inner])
    if trainer.name == "gradient" and config.task not in PAPER_TASKS:
        keys |= _keys("trainer", "validation_fraction patience")
    if config.loss.name == "sampled":
        keys |= _keys("loss", "samples repeats")
    return keys | {"loss.name"} | ({"loss.projections"} if config.task == "transport" else set())
