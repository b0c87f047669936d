"""Learn a system from series of its inputs and outputs."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from torch import nn

from kernode.app import components, defaults, fields, run_folder, series, simulating
from kernode.app.experiments.predict import Kind
from kernode.app.figures.systems import Course, draw_phase_portrait, draw_simulation
from kernode.app.figures.training import draw_training
from kernode.app.run import Run
from kernode.app.schema import CAP, NOT_NEGATIVE, POSITIVE, Config, OwnKeys, key, keys
from kernode.app.summary import table
from kernode.app.trainers import recipe
from kernode.app.verdicts import warn_if_worse
from kernode.data import Series, split_series
from kernode.data.series import FEWEST_SCORED
from kernode.data.series_table import TIME_UNITS
from kernode.dynamics.signal import HOLDS
from kernode.errors import DataError, DivergenceError, InputError
from kernode.systems import Settings, SystemModel, learn
from kernode.training import Trainer, save

log = logging.getLogger(__name__)
# Beyond this, errors that persist make the standard errors notably too small.
_PERSISTENT = 4.0
# Where rows of history cost no test row, this many times the usual number are taken.
_EARLIER = 10


class DataKeys(OwnKeys, section="data"):
    step: float | None = key(POSITIVE)
    group: str | None = key()
    time_unit: str | None = key(among=tuple(TIME_UNITS))
    hold: str = key(among=HOLDS)
    saturation: bool = key()
    test_path: str | None = key()
    history: int | None = key(POSITIVE, most=CAP)


class ModelKeys(OwnKeys, section="model"):
    correction: bool = key()


class TrainerKeys(OwnKeys, section="trainer"):
    newton_steps: int | None = key(NOT_NEGATIVE, most=10**6)
    guesses: int = key(POSITIVE, most=1000)
    rows: int = key(POSITIVE, most=10**7)


PREDICTS = Kind(SystemModel, simulating.predict, series.KEYS | {"data.history"})


def reads(config: Config) -> set[str]:
    own = series.KEYS | DataKeys.names() | TrainerKeys.names() | keys("data", "scale")
    own |= keys("model", "name field method steps extra_dims") | keys("trainer", "name")
    own |= {"data.test_fraction"} if config.get("data.test_path") is None else set()
    own |= {"model.radius"} if config.trainer.name != "gradient" else set()
    own |= keys("model", "correction field_args" if "." in config.model.field else "correction")
    if "." not in config.model.field or config.get("model.correction"):
        own |= keys("model", "width depth activation")
    return own | recipe(config).reads() - {"trainer.patience"}


def execute(run: Run) -> dict[str, Any]:
    config, data = run.config, DataKeys.of(run.config)
    _check_choices(config)
    runs, clock, reading = series.for_learning(config)
    if data.test_path is None:
        train, test = split_series(runs, config.data.test_fraction)
    else:
        train, (test, other, _) = runs, series.for_learning(config, data.test_path)
        if all(bool(one.outputs[1:].isnan().all()) for one in test):
            raise DataError(f"{data.test_path} has no target to score. Give a measured record.")
    run.depends_on(*(part for one in train + test for part in (one.times, one.inputs, one.outputs)))
    train, test = ([one.to(run.device) for one in part] for part in (train, test))
    _describe(config, train, test)

    field = _own_field(run, train[0])
    settings = _settings(run, train, field)
    run_folder.save_used(run.folder, config)
    model = run.follow(partial(learn, train, field, seed=config.seed, **vars(settings)))
    model.clock = clock
    save(model, run.folder / "model.pt", reading=reading)
    run.figure("training", draw_training, {"loss": run.curve("loss")}, None)

    if data.test_path:
        series.warn_of_other_clock(model, test, other["dated"], data.test_path)
    tested = _with_histories(config, model, runs, test)
    ours = _simulated(model, train, tested)
    linear = _simulated(_linear_model(run, train, settings), train, tested)
    figures: dict[str, Any] = {}
    for prefix, found in (("", ours), ("linear_", linear)):
        for name, courses in found.items():
            figures |= simulating.scores(f"{prefix}{name}_rmse", courses)
    shown = {name.title(): (courses, linear.get(name, [])) for name, courses in ours.items()}
    run.figure("simulation", draw_simulation, shown)
    run.figure("phase_portrait", draw_phase_portrait, model, ours)
    _note_saturation(model)
    _judge(model, figures)
    return figures | {
        "states": model.dim,
        "time_scale": model.time_scale,
        "history": max((history for _, history in tested), default=None),
        "rows_used": sum(map(len, train + test)),
        "rows_tested": sum(map(len, test)),
        "inputs": model.inputs,
        "targets": model.outputs,
        **model.report,
    }


def _check_choices(config: Config) -> None:
    if config.model.name == "meanfield" or config.model.field == "layer":
        raise InputError(
            "experiment=dynamics moves one state along model.field=mlp or your own module.Class. "
            "Drop model=meanfield and model.field=layer."
        )
    if config.trainer.name not in ("gradient", "surrogate"):
        raise InputError(
            f"trainer={config.trainer.name} cannot fit a series. Use trainer=gradient or "
            "trainer=surrogate; experiment=control steers the result."
        )


def _describe(config: Config, train: Sequence[Series], test: Sequence[Series]) -> None:
    def count(runs: Sequence[Series]) -> str:
        return f"{sum(map(len, runs)):,} rows" + f" in {len(runs)} runs" * (len(runs) > 1)

    log.info("Learning from %s%s.", count(train), f", testing on {count(test)}" * bool(test))
    if not test and config.data.test_fraction:
        log.warning(
            "Warning: data.test_fraction would hold out fewer than %d rows, so all are learned "
            "from and there is no test score. data.test_path gives one.",
            FEWEST_SCORED,
        )


def _own_field(run: Run, first: Series) -> nn.Module | None:
    config = run.config
    if fields.own_class(config) is None:
        return None
    dim = len(first.output_names) + (config.model.extra_dims or 0)
    if "dim" in (config.model.field_args or {}):
        dim = config.model.field_args["dim"]
    return fields.build(run, dim, len(first.input_names))


def _settings(run: Run, train: Sequence[Series], field: nn.Module | None) -> Settings:
    config, model, own = run.config, run.config.model, TrainerKeys.of(run.config)
    defaults.fill_plain(config, "trainer.newton_steps", "trainer.validation_fraction")
    name = model.activation
    settings = Settings(
        extra_dims=model.extra_dims,
        width=model.width,
        depth=1 if model.depth is None else model.depth,
        activation=None if name == "auto" else components.activation(name, run.device),
        saturation=DataKeys.of(config).saturation,
        correction=ModelKeys.of(config).correction,
        hold=DataKeys.of(config).hold,
        method="euler" if model.name == "resnet" else model.method,
        steps=model.steps,
        scale=config.data.scale,
        newton_steps=own.newton_steps,
        guesses=own.guesses,
        validation_fraction=config.get("trainer.validation_fraction"),
        rows=own.rows,
        radius=model.radius,
    ).completed(train[0], field)
    if field is None:
        model.width, model.depth = settings.width, settings.depth
    own.newton_steps, adam = settings.newton_steps, cast(Any, settings.trainer)
    if config.trainer.name == "gradient":
        defaults.fill(config, {"trainer.adam_steps": adam.adam_steps if adam else 0})
        defaults.fill(config, {"trainer.batch_size": adam.batch_size if adam else None})
    defaults.fill_plain(config, *recipe(config).reads())
    return replace(settings, trainer=_trainer(config))


def _trainer(config: Config) -> Trainer | None:
    steps = config.get("trainer.adam_steps") or config.get("trainer.lbfgs_steps")
    if config.trainer.name == "gradient" and not steps and config.get("trainer.newton_steps"):
        return None
    return recipe(config).build(cast(Any, None), None)


def _linear_model(run: Run, train: Sequence[Series], settings: Settings) -> SystemModel | None:
    """Return the baseline, with the hidden states asked for, or those that suit it best."""
    shared = {name: getattr(settings, name) for name in ("hold", "scale", "rows", "extra_dims")}
    # A brief run, made to try a command out, gets a brief baseline.
    steps = min(settings.newton_steps or 10, 10)
    try:
        return learn(train, depth=0, newton_steps=steps, saturation=False, **shared)
    except DivergenceError:
        return None


def _with_histories(
    config: Config, model: SystemModel, runs: Sequence[Series], test: Sequence[Series]
) -> list[tuple[Series, int]]:
    """Return each test run with its rows of history: those before it, or else its own first."""
    data, usual, found = DataKeys.of(config), simulating.usual_history(model), []
    whole = {} if data.test_path else {one.name: one for one in runs}
    for one in test:
        if before := len(whole.get(one.name, one)) - len(one):
            count = min(before, data.history or _EARLIER * usual)
            found.append((whole[one.name][before - count :], count))
        else:
            found.append((one, simulating.scored_history(one, data.history or usual)))
    return found


@torch.no_grad()
def _simulated(
    model: SystemModel | None, train: Sequence[Series], tested: Sequence[tuple[Series, int]]
) -> dict[str, list[Course]]:
    """Return free runs: of the training runs from their fitted states, of others from a history."""
    if model is None:
        return {}
    if len(firsts := model.report.get("initial_states", ())) == len(train):
        pairs = zip(map(model.checked, train), firsts, strict=True)
        own = [
            Course.of(model, one, model.simulate(x, one.times, one.inputs), 0) for one, x in pairs
        ]
    else:
        usual = _EARLIER * simulating.usual_history(model)
        histories = [simulating.scored_history(one, usual) for one in train]
        own = simulating.courses(model, train, histories)
    if not tested:
        return {"train": own}
    return {"train": own, "test": simulating.courses(model, *zip(*tested, strict=True))}


def _note_saturation(model: SystemModel) -> None:
    for limits in (model.units.floor, model.units.ceiling):
        for name, limit in zip(model.outputs, limits.tolist(), strict=True):
            if math.isfinite(limit):
                log.info(
                    "Note: %s sticks at %.6g, which is taken for its sensor's limit. "
                    "data.saturation=false turns that off.",
                    *(name, limit),
                )


def _judge(model: SystemModel, figures: dict[str, Any]) -> None:
    score, report = "test_rmse" if "test_rmse" in figures else "train_rmse", model.report
    spread = float(model.state_scale[: len(model.outputs)].square().mean().sqrt())
    if not figures[score] < 0.7 * spread:
        log.warning(
            "Warning: %s is %.4g, and the targets' own spread is %.4g, so the free run explains "
            "little. An input may be missing, or the system may be chaotic or drifting.",
            *(score, figures[score], spread),
        )
    elif (rival := figures.get("linear_test_rmse")) is not None:
        advice = "The system may be linear (model.depth=0), or the record too short."
        warn_if_worse(
            score, figures[score], "a linear model", rival, advice, 0.1 * rival + 1e-3 * spread
        )
    if "parameters" not in report:
        return
    errors = report["standard_errors"]
    rows = [[name, value, errors[name]] for name, value in report["parameters"].items()]
    log.info("\n%s\n", table([["parameter", "value", "standard error"], *rows]))
    for first, second in report["confounded"][:10]:
        log.warning(
            "Warning: the data cannot tell %s and %s apart. Fix one with requires_grad=False, or "
            "measure more.",
            *(first, second),
        )
    for finding, text in (
        ("undetermined", "the data does not determine %s. Fix it, or measure more."),
        ("on_bounds", "%s ended on a bound, where a standard error does not apply."),
    ):
        if report[finding]:
            log.warning(f"Warning: {text}", ", ".join(report[finding]))
    if (persistence := report["error_persistence"]) > _PERSISTENT:
        log.warning(
            "Warning: the errors persist from row to row, so the equations miss something, and "
            "the standard errors are about %.1f times too small.",
            math.sqrt(persistence),
        )
    if report["steps_too_long"]:
        log.warning("Warning: shorter steps would change the fit. Raise model.steps.")
